"""How often Python's garbage collector runs in a process that plays a run."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# Imports and rounds make many objects and few cycles. At Python's default of 700, collecting is a fifth of a round.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 100_000


@contextmanager
def collecting_seldom() -> Iterator[None]:
    before = gc.get_threshold()
    if before[0]:  # or else the caller has turned collection off
        gc.set_threshold(max(before[0], _ALLOCATIONS_BETWEEN_COLLECTIONS))
    try:
        yield
    finally:
        gc.set_threshold(*before)
