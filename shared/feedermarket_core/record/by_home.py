"""Figures by home: totals for each built-in aggregator, and their distribution over the homes."""

import numpy as np
from numpy.typing import ArrayLike

from feedermarket_core.base.arrays import Floats
from feedermarket_core.protocol.messages.setup import Setup

QUANTILES = {"min": 0.0, "p10": 0.1, "median": 0.5, "p90": 0.9, "max": 1.0}


def totals_of_homes(setup: Setup, dispatch_column: Floats) -> Floats:
    """A column of `dispatch` added up over the steps, for each aggregator that is not a custom participant."""
    by_step = np.asarray(dispatch_column).reshape(-1, len(setup.aggregators))
    return by_step.sum(axis=0)[: setup.built_in_count]


def spread(of_one_home: ArrayLike, homes: ArrayLike) -> dict[str, float]:
    """The `QUANTILES` over all homes, given each aggregator's value for one home and its number of homes."""
    values = np.repeat(of_one_home, np.asarray(homes))
    return dict(zip(QUANTILES, np.quantile(values, list(QUANTILES.values())).tolist(), strict=True))
