"""The charts of a comparison's report, and its table of who gains."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from feedermarket.studies.gains import winners_and_losers
from feedermarket.studies.grid_charts import grid_charts
from feedermarket.studies.tables import Tables
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.views.blocks import BLUE, ORANGE, PALETTE, Axis, Block, Chart, Series, Table, figure
from feedermarket_core.views.history import History


def charts(tables: Tables) -> Iterator[Block]:
    if not tables.runs:
        return
    seeds = tables.seeds
    bars = [
        Series("Saving", seeds.mean_saving_c.to_numpy(), BLUE, "bar"),
        Series("Benefit", seeds.mean_benefit_c.to_numpy(), ORANGE, "bar"),
    ]
    axis = Axis.of("", [row["variant"] + _safety_mark(row) for row in seeds.to_dict("records")])
    yield Chart("gain", "The homes' gain against the first variant", axis, "Gain (c)", bars, sideways=True)
    histories = _over_time(tables)
    yield from grid_charts(histories)
    yield _prices(histories)
    others = [run.variant for at, run in tables.runs.items() if tables.baselines[at] != at]
    kinds = tables.gains.variant.map({variant.label: variant.label_without_seed for variant in others})
    gains = tables.gains.assign(kind=kinds).dropna(subset=["kind", "benefit_c"])
    if len(gains):
        yield _by_node(gains)
        yield _winners(gains)


def _safety_mark(seeds: dict[str, Any]) -> str:
    """A second line for a bar's name, since the chart may be shown without the table."""
    if seeds["seeds_unsolved"]:
        return "\n(no AC solution)"
    return "\n(breaks the limits)" if seeds["seeds_with_breach"] else ""


def _over_time(tables: Tables) -> dict[str, History]:
    """The runs to draw over time, by label: at most one for each colour, and all on the first one's time axis."""
    variants = [run.variant for run in tables.runs.values()][: len(PALETTE)]
    histories = {variant.label: History(RunFolder(variant.path)) for variant in variants}
    axis = histories[variants[0].label].time_axis
    return {label: history for label, history in histories.items() if history.time_axis == axis}


def _prices(histories: dict[str, History]) -> Chart:
    axis = next(iter(histories.values())).time_axis
    prices: list[Series] = []
    tariffs: dict[bytes, Series] = {}  # variants with the same tariff share one band
    for at, (label, history) in enumerate(histories.items()):
        if history.context.traits.has_prices:
            energy = history.column("prices", "energy_c_per_kwh")
            prices.append(Series(label, energy, PALETTE[at], "dash" if at % 2 else "solid"))
        else:
            bought, sold = (history.column("prices", f"{way}_c_per_kwh") for way in ("import", "export"))
            key = bought.tobytes() + sold.tobytes()
            band = tariffs.get(key)
            tariffs[key] = Series(f"{band.name}; {label}" if band else label, bought, PALETTE[at], "band", sold)
    lead = "With no market, a band goes from the price of exports to that of imports." if tariffs else ""
    return Chart("prices", "Energy price at the root", axis, "Price (c/kWh)", [*tariffs.values(), *prices], lead=lead)


def _winners(gains: pd.DataFrame) -> Table:
    rows = []
    for label, group in gains.groupby("variant", sort=False):
        ends = group.loc[[group.benefit_c.idxmax(), group.benefit_c.idxmin()]].itertuples()
        who = (f"{end.aggregator} at node {end.node}: {figure(end.benefit_c)}" for end in ends)
        rows.append([label, *map(str, winners_and_losers(group)), *who])
    columns = "Variant", "Gain", "Lose", "Best off (c)", "Worst off (c)"
    lead = "By each aggregator's benefit. gains.csv has them all."
    return Table("winners", "Who gains and who loses", columns, rows, 1, lead, wide=True)


def _by_node(gains: pd.DataFrame) -> Chart:
    nodes = list(gains.sort_values("distance_ohm", kind="stable").node.unique())
    colours = PALETTE[1:]  # as in the charts over time, without the baseline's colour
    series = [
        Series(label, group.groupby("node").benefit_c.mean().reindex(nodes).to_numpy(), colour, "bar")
        for (label, group), colour in zip(gains.groupby("kind", sort=False), colours, strict=False)
    ]
    axis = Axis.of("Node, from the root outwards", nodes)
    return Chart("gain_by_node", "Mean benefit of an aggregator, by node", axis, "Benefit (c)", series)
