"""Who gets the envelope and who earns what, by distance from the root."""

from collections.abc import Iterator

import numpy as np

from feedermarket_core.record.fairness import per_home
from feedermarket_core.views.aggregator import earnings_c
from feedermarket_core.views.blocks import BLUE, PALETTE, Axis, Block, Chart, Series, Table, figure
from feedermarket_core.views.history import Choice, History

_COLUMNS = {
    "distance_ohm": "Distance (Ω)",
    "envelope_kw_per_home": "Export limit (kW)",
    "income_c_per_home": "Earned (c)",
}


def fairness(history: History, choice: Choice) -> Iterator[Block]:
    nodes, figures = history.market_nodes, history.summary()["fairness"]
    lead = (
        f"Means for one home. Jain's index of the export limits is {figures['envelope_jain_index']:.3f}, where 1 is "
        "equal for all."
    )
    if history.context.traits.has_envelopes and not history.context.envelopes_are_limits:
        lead += " An envelope that allows no power counts as zero."
    rows = [(f"The {half} half", *(figure(figures[half][key]) for key in _COLUMNS)) for half in ("near", "far")]
    yield Table("fairness", "Near the root, and far from it", ("Homes", *_COLUMNS.values()), rows, 1, lead, wide=True)

    counted = (history.by_step("nodes", key)[history.counted.start :] for key in ("envelope_kw", "income_c"))
    limit_kw, _ = per_home(nodes, *counted)
    order = np.argsort(nodes.distance_ohm, kind="stable")
    axis = Axis.of("Node, from the root outwards", [nodes.names[at] for at in order])
    bars = [Series("Export limit", limit_kw[order], BLUE, "bar")]
    yield Chart("envelopes", "Mean export limit of a home, by node", axis, "Power (kW)", bars)
    earned_c = earnings_c(history, lambda name: history.totals("dispatch", (name,))[name])
    series = [
        Series(name, (np.bincount(nodes.of_aggregator, cents) / nodes.homes)[order], colour, "bar")
        for (name, cents), colour in zip(earned_c.items(), PALETTE, strict=False)
    ]
    yield Chart("incomes", "Earnings of a home, by node", axis, "Earned (c)", series)
