"""Simulate a local electricity market on a radial feeder.

>>> import feedermarket
>>> day = feedermarket.run(settings={"fleet.aggregators": 30})  # doctest: +SKIP
>>> day.prices, day.dispatch, day.voltages, day.summary  # doctest: +SKIP
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from feedermarket_core.errors import FeedermarketError, InputError, RunError

if TYPE_CHECKING:
    from feedermarket.results import Run
    from feedermarket.runs import open_run, resume, run

__all__ = ["FeedermarketError", "InputError", "Run", "RunError", "open_run", "resume", "run"]

_MODULE_OF = {"Run": "results", "open_run": "runs", "resume": "runs", "run": "runs"}


def __getattr__(name: str) -> Any:
    """The numerical libraries load on first use, so that the command line and the services start quickly."""
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'feedermarket' has no attribute {name!r}")
    return getattr(import_module(f"feedermarket.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
