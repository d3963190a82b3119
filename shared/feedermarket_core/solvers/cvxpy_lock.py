"""The lock that lets only one thread of a process use CVXPY at a time.

CVXPY numbers its expressions with one counter and switches its convexity rules globally, and `warnings.catch_warnings`
swaps the filters of the whole process. So hold the lock while building a problem as well as while solving it.
"""

import threading
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

CVXPY_LOCK = threading.RLock()  # re-entrant, so that a caller may hold it around several calls that take it


def with_cvxpy_lock(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A decorator that holds the lock for the whole call."""

    @wraps(function)
    def locked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with CVXPY_LOCK:
            return function(*args, **kwargs)

    return locked
