"""The threads that share the solver's work. Work is cut so that their number cannot change the order of a sum."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from feedermarket_core.base.cores import cores

MOST_THREADS = min(cores(), 8)

_LEAST_SHARE = 400_000  # multiplications. Fewer are not worth waking a thread for
_pool = ThreadPoolExecutor(MOST_THREADS, thread_name_prefix="solver")


def threads_for(multiplications: int) -> int:
    return max(1, min(MOST_THREADS, multiplications // _LEAST_SHARE))


def share_out(work: Callable[[int], object], parts: int) -> None:
    """Call `work` with each part's number, all at once."""
    others = [_pool.submit(work, part) for part in range(1, parts)]
    work(0)
    for other in others:
        other.result()
