"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's cache notices a change to a function's own file, but not to the files whose kernels it calls.
_CALLED = b"".join(
    Path(__file__).with_name(name).read_bytes() for name in ("barrier.py", "chain.py", "physical.py", "jit.py")
)
_VERSION = hashlib.sha256(_CALLED).hexdigest()[:8]

# Sums may be reordered, which lets them vectorise. The order is fixed at compile time, so results still repeat.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """For callers in Python: compiled on first use, cached on disk, and run without the interpreter's lock."""
    function.__qualname__ += f"_{_VERSION}"
    try:
        return cast(Function, njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the install nor the home folder can be written to
        return cast(Function, njit(nogil=True, **_OPTIONS)(function))


def inner(function: Function) -> Function:
    """Called by kernels alone. It keeps no reference counts, so it must neither allocate nor return an array."""
    return cast(Function, njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Like `inner`, but copied into each caller, where constant arguments fold."""
    return cast(Function, njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


@intrinsic(prefer_literal=True)
def _on_stack(_: Any, count: Any) -> Any:
    def build(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(types.float64), size=count.literal_value)

    return types.CPointer(types.float64)(count), build


# A constant number of floats. Unlike an array they can alias nothing, so the compiler keeps them in registers.
on_stack: Callable[[int], Any] = _on_stack
