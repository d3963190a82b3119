"""A run's headline figures, from its tables."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from feedermarket_core.protocol.context import RunContext
from feedermarket_core.record import account, breach, energy, open_prices
from feedermarket_core.record.columns import ColumnReader, PieceReader
from feedermarket_core.record.counted import CountedRows
from feedermarket_core.record.extremes import Extremes
from feedermarket_core.record.fairness import fairness
from feedermarket_core.record.market_nodes import MarketNodes
from feedermarket_core.record.network_summary import NOTICEABLE_PU, NetworkFigures
from feedermarket_core.record.phase_summary import PhaseFigures
from feedermarket_core.record.tolerances import AC_BEYOND_RATING

_NOTICEABLE_KWH = 1e-3  # per aggregator and step; less is the solver's rounding


def summarise(
    context: RunContext, rounds: int, column: ColumnReader, pieces: PieceReader | None = None
) -> dict[str, Any]:
    """The summary of the first `rounds` rounds. `column(table, name)` gives a whole column as an array.

    Its figures leave out any warm-up, so it has none until a round after that has been recorded.
    """
    setup = context.setup
    rows = CountedRows(setup, rounds, column, pieces)
    summary: dict[str, Any] = {"steps": rounds, "planned_steps": setup.steps, "aggregators": len(setup.aggregators)}
    summary |= {"start": setup.timeline.time_of(0).isoformat(), "notes": setup.notes}
    if not setup.is_first_release:
        summary |= {
            "hours": len(rows.steps) * setup.step_minutes / 60,
            "warm_up_steps": setup.counted_steps.start,
            "counted_from": setup.timeline.time_of(setup.counted_steps.start).isoformat(),
        }
    if rows.steps:
        summary |= _figures(context, rows)
        summary["warnings"] += _warm_up_warnings(setup.counted_steps.start, column)
    return summary


def _figures(context: RunContext, rows: CountedRows) -> dict[str, Any]:
    """The figures and warnings of the counted steps."""
    setup = context.setup
    summary = _market_figures(context, rows) | _figures_by_node(context, rows)
    grid_figures, grid_warnings = _grid_figures_and_warnings(context, rows)
    summary |= grid_figures
    summary["warnings"] = [*(setup.warnings or []), *grid_warnings, *_market_warnings(context, rows, summary)]
    if not setup.is_first_release:
        for topic in (account, energy, breach, open_prices):
            summary |= topic.summary(context, rows.column)
        for topic in (account, breach, open_prices):
            summary["warnings"] += topic.warnings(context, summary)
    return summary


def _market_figures(context: RunContext, rows: CountedRows) -> dict[str, Any]:
    """The totals, the prices, and the counts of faults and of priced limits."""
    setup, column = context.setup, rows.column
    summary: dict[str, Any] = {}
    for name in (
        "welfare_c",
        "traded_kwh",
        "shed_kwh",
        "spill_kwh",
        "dumped_kwh",
        "upstream_cost_c",
        "losses_kwh",
        "loss_cost_c",
        "driven_kwh",
        "missed_kwh",
        "storage_loss_kwh",
    ):
        summary[name] = _none_if_nan(column("totals", name).sum())
    for name in ("energy_c_per_kwh", "reactive_c_per_kvarh"):
        prices = column("prices", name)
        summary[name] = {"min": prices.min(), "mean": prices.mean(), "max": prices.max()}
    upstream_kwh = setup.step_hours * column("prices", "upstream_kw")
    summary["imported_kwh"] = np.maximum(upstream_kwh, 0).sum()
    summary["exported_kwh"] = np.maximum(-upstream_kwh, 0).sum()
    summary["fallbacks"] = int(column("metrics", "fallback").sum())
    summary["discarded_messages"] = int(column("metrics", "discarded").sum())
    summary["restarts"] = int(column("metrics", "restarts").sum())
    summary["held_steps"] = rows.steps_where(column("totals", "held_aggregators"))
    summary["priced_steps"] = np.unique(column("limits", "step")).tolist()
    summary["priced_limits"] = dict(Counter(column("limits", "limit")).most_common())
    return summary


def _figures_by_node(context: RunContext, rows: CountedRows) -> dict[str, Any]:
    """Where and when load was shed, when cars missed their leaving charge, and how fairly nodes were treated."""
    setup, column = context.setup, rows.column
    summary: dict[str, Any] = {}
    nodes = MarketNodes(context)
    shed_kwh = setup.step_hours * rows.by_step("nodes", "shed_kw")
    noticeable = shed_kwh > _NOTICEABLE_KWH * np.bincount(nodes.of_aggregator)
    summary["shed_steps"] = rows.steps_where(noticeable.any(axis=1))
    by_node = zip(nodes.names, shed_kwh.sum(axis=0), noticeable.sum(axis=0), strict=True)
    summary["shed_kwh_by_node"] = {node: kwh for node, kwh, shown in by_node if shown}

    missed = column("totals", "missed_kwh") > _NOTICEABLE_KWH * len(setup.aggregators)
    summary["missed_steps"] = rows.steps_where(missed)
    summary["fairness"] = fairness(nodes, *(rows.by_step("nodes", name) for name in ("envelope_kw", "income_c")))
    return summary


def _grid_figures_and_warnings(context: RunContext, rows: CountedRows) -> tuple[dict[str, Any], list[str]]:
    """The voltages, the loading of lines, and the violations of their limits."""
    setup = context.setup
    summary: dict[str, Any] = {}
    node_count, line_count = len(context.network.nodes), len(context.network.branches)
    linear_pu, ac_pu = (rows.extremes("voltages", [name], node_count) for name in ("v_pu", "v_ac_pu"))
    summary["v_pu"] = {"min": linear_pu.lowest.min(), "max": linear_pu.highest.max()}
    phases = PhaseFigures(context, rows) if setup.has_phases else None
    summary["v_ac_pu"] = _voltage_extremes(context, rows, phases.node_extremes_pu() if phases else ac_pu)
    if phases:
        summary |= phases.summary()
        loading = rows.extremes("lines", ["loading"], line_count)
    else:
        loading = rows.extremes("lines", ["flow_ac_kva", "limit_kva"], line_count, lambda flow, limit: [flow / limit])
    network = None if setup.is_first_release else NetworkFigures(context, rows, loading)
    if network:
        summary |= network.summary()
    if network and phases:
        out_of_band = (network.outside_pu > NOTICEABLE_PU).any(axis=1)
    else:  # in a balanced model the band holds at every node
        low, high = setup.feeder.v_min_pu, setup.feeder.v_max_pu
        out_of_band = (ac_pu.lowest < low - NOTICEABLE_PU) | (ac_pu.highest > high + NOTICEABLE_PU)
    violations = np.array([out_of_band, loading.highest > 1 + AC_BEYOND_RATING, ac_pu.has_gap])
    summary["violation_steps"] = rows.steps_where(violations.any(axis=0))
    return summary, [
        *(phases.moved_limit_warnings() if phases else []),
        *_violation_warnings(context, network, *violations.sum(axis=1).tolist()),
        *(network.import_warnings() if network else []),
        *(phases.unguarded_node_warnings(summary["v_ac_pu"]) if phases else []),
    ]


def _warm_up_warnings(warm_up_steps: int, column: ColumnReader) -> Iterator[str]:
    """Warns where the warm-up has steps with no AC solution, since the counted steps start from its end."""
    if warm_up_steps and (unsolved := int(np.isnan(column("totals", "losses_kwh")[:warm_up_steps]).sum())):
        yield (
            f"The AC power flow has no solution in {_steps(unsolved)} of the warm-up, so the counted steps start from "
            "a state that the real feeder could not have reached."
        )


def _none_if_nan(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _voltage_extremes(context: RunContext, rows: CountedRows, ac_pu: Extremes) -> dict[str, Any] | None:
    extremes: dict[str, Any] = {}
    for name, found in (("min", ac_pu.least()), ("max", ac_pu.most())):
        if found is None:
            return None
        node, step = context.network.nodes[found.place], rows.steps[found.row]
        extremes |= {name: found.value, f"{name}_node": node, f"{name}_step": step}
    return extremes


def _violation_warnings(
    context: RunContext, network: NetworkFigures | None, out_of_band: int, overloaded: int, unsolved: int
) -> list[str]:
    """A warning for each kind of violation. The arguments count the steps that have it."""
    setup, found = context.setup, []
    if out_of_band and network and setup.has_phases:
        found.append(f"Customers' AC voltages left their band in {_steps(out_of_band)}. {network.worst_voltage()}")
    elif out_of_band:
        band = f"{setup.feeder.v_min_pu:g} to {setup.feeder.v_max_pu:g} pu"
        found.append(f"AC voltages left the band of {band} in {_steps(out_of_band)}.")
    if overloaded:
        worst = f" {network.worst_overload()}" if network else ""
        found.append(f"A line's AC flow was more than 1% above its rating in {_steps(overloaded)}.{worst}")
    if unsolved:
        found.append(
            f"The AC power flow has no solution in {_steps(unsolved)}: the real feeder could not carry that dispatch."
        )
    return [text + _cause_of_violations(context) for text in found]


def _cause_of_violations(context: RunContext) -> str:
    """A sentence on why the run's rules let a limit be broken, with any setting that helps. It starts with a space."""
    setup, traits = context.setup, context.traits
    if not traits.has_envelopes and setup.inverters:
        return " With no market, only the fixed export limit and the inverters' curves protect the grid."
    if not traits.has_envelopes:
        return " With no market, nothing minds the grid."
    if not traits.has_prices and setup.safe_for == "full_use":
        return (
            " The limits are safe only while all homes use them in full, so partial use can be the cause; "
            'envelopes.safe_for = "any_use" allows for it.'
        )
    if traits.has_prices and not setup.ac_safe:
        return " The market sees only the linear model; set envelopes.ac_safe = true to correct it."
    return ""


def _market_warnings(context: RunContext, rows: CountedRows, summary: dict[str, Any]) -> Iterator[str]:
    """Warnings about energy that was wasted, and about participants that missed the deadline."""
    is_dumping = rows.column("totals", "dumped_kwh") > _NOTICEABLE_KWH * len(context.setup.aggregators)
    if dumping_steps := int(is_dumping.sum()):
        decimals = 0 if context.setup.is_first_release else 1  # as stored summaries have it
        yield (
            f"{summary['dumped_kwh']:,.{decimals}f} kWh were bought or discharged only to be wasted, in "
            f"{_steps(dumping_steps)}. The model lets homes dispose of any power, which pays at a negative price."
        )
    if summary["held_steps"]:
        yield f"Silent participants were held at a default in {_steps(len(summary['held_steps']))}."


def _steps(count: int) -> str:
    return f"{count} steps" if count > 1 else "1 step"  # as stored summaries have it, with no thousands separator
