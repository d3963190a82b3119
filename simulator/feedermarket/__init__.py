"""Simulate a local electricity market on a radial feeder.

>>> import feedermarket
>>> day = feedermarket.run(settings={"fleet.aggregators": 30})  # doctest: +SKIP
>>> day.prices, day.dispatch, day.voltages, day.summary  # doctest: +SKIP
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from feedermarket_core.base.errors import FeedermarketError, InputError, RunError

if TYPE_CHECKING:
    from feedermarket.explanation import PriceExplanation
    from feedermarket.inputs import inspect
    from feedermarket.results import Run
    from feedermarket.runs import open_run, resume, run
    from feedermarket.studies.comparison import Comparison, compare
    from feedermarket_core.model.participant import Dynamics, Model, Participant, Steps

__all__ = [
    "Comparison",
    "Dynamics",
    "FeedermarketError",
    "InputError",
    "Model",
    "Participant",
    "PriceExplanation",
    "Run",
    "RunError",
    "Steps",
    "compare",
    "inspect",
    "open_run",
    "resume",
    "run",
]

_MODULE_OF = {
    "PriceExplanation": "feedermarket.explanation",
    "inspect": "feedermarket.inputs",
    "Run": "feedermarket.results",
    **dict.fromkeys(("open_run", "resume", "run"), "feedermarket.runs"),
    **dict.fromkeys(("Comparison", "compare"), "feedermarket.studies.comparison"),
    **dict.fromkeys(("Dynamics", "Model", "Participant", "Steps"), "feedermarket_core.model.participant"),
}


def __getattr__(name: str) -> Any:
    """The numerical libraries load on first use, so that the command line and the services start quickly."""
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'feedermarket' has no attribute {name!r}")
    return getattr(import_module(_MODULE_OF[name]), name)


def __dir__() -> list[str]:
    return __all__
