"""How kernels are compiled by Numba, and cached. Numba is slow to import, so import this only where it is used."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

from filelock import FileLock
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_COMPILE_PATIENCE_S = 60.0  # for another process, which may have been suspended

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
    function.__qualname__ += f"_{_version(function.__module__)}"
    options = _OPTIONS | {"nogil": True, "pipeline_class": _KernelCompiler}
    try:
        compiled = njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the home folder can be written to
        return cast(Function, njit(**options)(function))
    compiled.compile = partial(
        _compile_in_turn, compiled.compile, Path(compiled.stats.cache_path, function.__qualname__)
    )
    return cast(Function, compiled)


def _compile_in_turn(load_or_compile: Callable[[Any], Any], name: Path, signature: Any) -> Any:
    """Of the processes that need a kernel at once, one compiles it. The others wait, and then find it in the cache."""
    with global_compiler_lock, ExitStack() as locks:
        with suppress(OSError, NotImplementedError):  # without the lock, each compiles it
            locks.enter_context(FileLock(f"{name}.lock", timeout=_COMPILE_PATIENCE_S))
        return load_or_compile(signature)


@cache
def _version(module: str) -> str:
    """A hash of the files whose compiled functions a module may call. Numba's cache notices only a kernel's own."""
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for called in sorted(_called_modules(module)):
        digest.update(Path(sys.modules[called].__file__ or "").read_bytes() + _version(called).encode())
    return digest.hexdigest()[:8]


def _called_modules(module: str) -> set[str]:
    package, found = module.partition(".")[0], set()
    for imported in vars(sys.modules[module]).values():
        is_ours = isinstance(imported, ModuleType) and imported.__name__.startswith(package)
        members = vars(imported).values() if is_ours else [imported]
        found |= {member.py_func.__module__ for member in members if isinstance(member, Dispatcher)}
    return found - {module}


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


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address, number = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t), cgutils.int32_t
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(function, [address, number(0), number(2), number(1)])  # to be read, in the second cache, as data
        return context.get_dummy_value()

    return types.none(array, types.intp), build


# Asks the processor to fetch an element of a flat array into its cache, without waiting for it.
prefetch: Callable[[Any, int], None] = _prefetch


@intrinsic
def _borrowed(_: Any, array: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        view.meminfo, view.parent = (cgutils.get_null_value(field.type) for field in (view.meminfo, view.parent))
        return view._getvalue()

    return array(array), build


# A kernel's argument without its reference count, which each view of it would change. Threads that share an array
# would otherwise compete for that count. The result must not outlive the call.
borrowed: Callable[[Any], Any] = _borrowed
