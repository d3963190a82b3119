"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit, types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import cpu_target
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's cache notices a change to a function's own file, but not to the files whose kernels it calls.
_CALLED_FILES = ("barrier.py", "riccati.py", "physical.py", "tariff.py", "jit.py")
_CALLED = b"".join(Path(__file__).with_name(name).read_bytes() for name in _CALLED_FILES)
_VERSION = hashlib.sha256(_CALLED).hexdigest()[:8]

# Sums may be reordered, which lets them vectorise. The order is fixed at compile time, so results still repeat.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}, "no_cfunc_wrapper": True}


class _SelfContainedLibrary(JITCodeLibrary):
    """A kernel's machine code, which calls only its private copies of other compiled functions.

    Numba copies each callee into its caller and optimises it again, so the copies order their sums differently. It
    leaves them as weak symbols of one name, and the copy that a process loads first would then serve every kernel.
    The last bits of a result would depend on the order of loading, and on whether the cache was used.
    """

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"


class _KernelCompiler(Compiler):
    """Numba's usual pipeline, writing into a `_SelfContainedLibrary`."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _SelfContainedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def prepare_numba() -> None:
    """Load the rest of Numba now, which it otherwise does when the first kernel is called."""
    cpu_target.target_context.refresh()
    import_module("numba.np.arraymath")


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: on first use, cached on disk, and run without the interpreter's lock."""
    function.__qualname__ += f"_{_VERSION}"
    options = _OPTIONS | {"nogil": True, "pipeline_class": _KernelCompiler}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the home folder can be written to
        return cast(Function, njit(**options)(function))


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. It has no reference counts: it must not allocate or return arrays."""
    return cast(Function, njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Like `inner`, but always inlined into its caller, where constant arguments are propagated."""
    return cast(Function, njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


@intrinsic(prefer_literal=True)
def _on_stack(_: Any, count: Any) -> Any:
    def build(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(types.float64), size=count.literal_value)

    return types.CPointer(types.float64)(count), build


# Allocates a constant number of floats on the stack. Unlike an array they alias nothing, so they can stay in registers.
on_stack: Callable[[int], Any] = _on_stack
