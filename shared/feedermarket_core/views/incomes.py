"""Who earned what."""

from collections.abc import Iterator

import numpy as np

from feedermarket_core.views.aggregator import PRODUCTS
from feedermarket_core.views.blocks import PALETTE, Axis, Block, Chart, Series
from feedermarket_core.views.history import Choice, History


def incomes(history: History, choice: Choice) -> Iterator[Block]:
    setup, totals = history.setup, history.totals_by_aggregator()
    order = np.argsort(setup.grid.distance_ohm[setup.grid.points], kind="stable")
    axis = Axis.of("Node, from the root outwards", [setup.grid.point_names[point] for point in order])
    series = [
        Series(name, (np.bincount(setup.point, totals[column]) / np.bincount(setup.point))[order], colour, "bar")
        for (name, column), colour in zip(PRODUCTS.items(), PALETTE, strict=False)
    ]
    yield Chart("incomes", "Mean earnings of an aggregator, by node", axis, "Earned (c)", series)
