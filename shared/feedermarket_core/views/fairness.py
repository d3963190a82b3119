"""The Fairness view: homes' export limits and earnings, by their electrical distance from the root."""

from collections.abc import Iterator

import numpy as np

from feedermarket_core.record.fairness import per_home
from feedermarket_core.views.aggregator import earnings_c
from feedermarket_core.views.blocks import BLUE, PALETTE, Axis, Block, Chart, Series, Table, figure
from feedermarket_core.views.history import Choice, History

_COLUMNS = {
    "distance_ohm": "Impedance from the root (Ω)",
    "envelope_kw_per_home": "Mean export limit (kW)",
    "income_c_per_home": "Earnings (c)",
}


def fairness(history: History, choice: Choice) -> Iterator[Block]:
    nodes, figures = history.market_nodes, history.summary()["fairness"]
    lead = (
        "The figures are means per home, and do not depend on the chosen step. Jain's fairness index of the export "
        f"limits is {figures['envelope_jain_index']:.3f}: 1 if all homes get the same, and near 0 if one gets all."
    )
    if history.context.traits.has_envelopes and not history.context.envelopes_are_limits:
        lead += " An envelope that allows no power counts as zero."
    rows = [(f"The {half} half", *(figure(figures[half][key]) for key in _COLUMNS)) for half in ("near", "far")]
    yield Table(
        "fairness", "Homes near the root and far from it", ("Homes", *_COLUMNS.values()), rows, 1, lead, wide=True
    )

    counted = (history.by_step("nodes", key)[history.counted.start :] for key in ("envelope_kw", "income_c"))
    limit_kw, _ = per_home(nodes, *counted)
    order = np.argsort(nodes.distance_ohm, kind="stable")
    axis = Axis.of("Node, from the root outwards", [nodes.names[at] for at in order], 13)
    bars = [Series("Export limit", limit_kw[order], BLUE, "bar")]
    yield Chart("envelopes", "Mean export limit of a home, by node", axis, "Power (kW)", bars)
    earned_c = earnings_c(history, lambda name: history.totals("dispatch", (name,))[name])
    series = [
        Series(name, (np.bincount(nodes.of_aggregator, cents) / nodes.homes)[order], colour, "bar")
        for (name, cents), colour in zip(earned_c.items(), PALETTE, strict=False)
    ]
    yield Chart("incomes", "Earnings of a home, by node", axis, "Earned (c)", series)
