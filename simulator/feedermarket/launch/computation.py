"""The threads in which services compute when they share the caller's process, and the limit on their BLAS threads."""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures import wait as wait_for_futures
from importlib import import_module
from typing import Any, TypeVar

from threadpoolctl import LibController, ThreadpoolController

Result = TypeVar("Result")

_MODULES_WITH_BLAS = ("numpy", "scipy.linalg", "scs")  # each brings its own, and a solver may import one as it runs
_SHUTDOWN_PATIENCE_S = 3.0


class BlasLimit:
    """Limits every BLAS library of the process to one thread, since more threads can change the order of a sum."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._original: dict[str, tuple[LibController, int]] | None = None  # by file; None while the limit is off
        self._modules_seen = 0

    def __enter__(self) -> None:
        for module in _MODULES_WITH_BLAS:
            import_module(module)
        with self._lock:
            self._original, self._modules_seen = {}, 0
        self.cover_new_libraries()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            for library, threads in (self._original or {}).values():
                library.set_num_threads(threads)
            self._original = None

    def cover_new_libraries(self) -> None:
        """Limit the libraries that imports have loaded since the last call, such as those of a custom participant."""
        with self._lock:
            if self._original is None or self._modules_seen == len(sys.modules):
                return
            self._modules_seen = len(sys.modules)
            for library in ThreadpoolController().select(user_api="blas").lib_controllers:
                if library.filepath not in self._original:
                    self._original[library.filepath] = library, library.num_threads
                    library.set_num_threads(1)


class ComputeThreads(ThreadPoolExecutor):
    """The executor behind `asyncio.to_thread`, which must be a ThreadPoolExecutor. Each call gets a daemon thread.

    A thread cannot be stopped, so a pool's would keep an interrupted program alive until its solver had finished.
    """

    def __init__(self, blas_limit: BlasLimit) -> None:
        super().__init__()
        self._blas_limit = blas_limit
        self._calls: list[Future[Any]] = []  # only the event loop's thread changes this

    def is_computing(self) -> bool:
        return not all(call.done() for call in self._calls)

    def submit(self, function: Callable[..., Result], /, *arguments: Any, **keywords: Any) -> Future[Result]:
        call: Future[Result] = Future()
        call.set_running_or_notify_cancel()

        def compute() -> None:
            try:
                self._blas_limit.cover_new_libraries()
                call.set_result(function(*arguments, **keywords))
            except BaseException as error:
                call.set_exception(error)

        self._calls = [*(earlier for earlier in self._calls if not earlier.done()), call]
        threading.Thread(target=compute, name="feedermarket-compute", daemon=True).start()
        return call

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Wait a little for calls that are under way, and leave longer ones behind. Their results are not used."""
        if wait:
            wait_for_futures(self._calls, _SHUTDOWN_PATIENCE_S)
