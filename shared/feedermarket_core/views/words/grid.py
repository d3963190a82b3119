"""What happened to the grid, as lines of a run's summary. Each is a label and a text."""

from collections.abc import Iterator
from typing import Any

from feedermarket_core.base.counting import counted
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record.customers import customer_noun
from feedermarket_core.record.phase_summary import steps_with_moved_limits
from feedermarket_core.views.words.money import dollars
from feedermarket_core.views.words.phrases import clock, time_spans


def grid_lines(summary: dict[str, Any], context: RunContext) -> Iterator[tuple[str, str]]:
    setup = context.setup
    if setup.has_phases:
        yield from _voltages_by_phase(summary, setup)
    elif summary["v_ac_pu"]:
        yield "AC voltage", _node_voltages(summary, setup)
        yield "Linear model", "{min:.3f} to {max:.3f} pu".format(**summary["v_pu"])
    if not setup.is_first_release:
        yield "Outside band", _outside_band(summary["outside_band"], customer_noun(setup))
        yield from _loading(summary, setup)
    if summary["losses_kwh"] is not None:
        yield "AC losses", _losses(summary, context)
    if setup.has_phases and (moved_steps := steps_with_moved_limits(summary)):
        yield "Limits moved", f"{time_spans(moved_steps, setup)}; see the warnings"


def _node_voltages(summary: dict[str, Any], setup: Setup) -> str:
    ac = summary["v_ac_pu"]
    return " to ".join(
        f"{ac[end]:.3f} pu (node {ac[f'{end}_node']}, {clock(ac[f'{end}_step'], setup)})" for end in ("min", "max")
    )


def _voltages_by_phase(summary: dict[str, Any], setup: Setup) -> Iterator[tuple[str, str]]:
    if seen := summary["customer_voltage"]:
        for end, label in (("max", "Highest voltage"), ("min", "Lowest voltage")):
            volts, pu, who, step = (seen[f"{end}_{key}"] for key in ("volts", "pu", "connection", "step"))
            yield label, f"{volts:,.1f} V ({pu:.3f} pu) at customer {who}, {clock(step, setup)}"
        yield "At all nodes", _node_voltages(summary, setup)
    if worst := summary["unbalance"]:
        yield "Unbalance", f"at most {worst['max_pct']:.2f}% (node {worst['node']}, {clock(worst['step'], setup)})"


def _outside_band(outside: dict[str, Any], noun: str) -> str:
    text = f"no {noun}"
    if outside["customers"]:
        text = (
            f"{outside['customers']:,} of {counted(outside['all_customers'], noun)}, for "
            f"{outside['customer_hours']:,.1f} {noun}-hours; longest {outside['longest_hours']:,.1f} h "
            f"({outside['longest_connection']})"
        )
    if outside["unsolved_steps"]:
        text += f"; unknown in {counted(outside['unsolved_steps'], 'step')} with no AC solution"
    return text


def _loading(summary: dict[str, Any], setup: Setup) -> Iterator[tuple[str, str]]:
    if worst := summary["worst_loading"]:
        place = f"from node {worst['from_node']} to {worst['to_node']}, {clock(worst['step'], setup)}"
        yield "Worst loading", f"{worst['share']:.1%} of a rating ({place})"
    energy = summary["energy"]
    if setup.upstream and energy["peak_import_kw"] is not None:
        yield (
            "Feeder's peaks",
            "{peak_import_kw:,.1f} kW of import, {peak_export_kw:,.1f} kW of export".format(**energy),
        )


def _losses(summary: dict[str, Any], context: RunContext) -> str:
    if context.setup.upstream and not context.setup.is_first_release:
        paid = f"for which the network pays {dollars(-summary['account']['losses_c'] / 100)}"
    elif not context.traits.has_prices:
        paid = "which nobody is billed for"
    elif context.setup.ac_safe and context.setup.upstream:
        paid = f"bought for {dollars(summary['loss_cost_c'] / 100)}"
    else:
        paid = "which the market does not cover"
    return f"{summary['losses_kwh']:,.1f} kWh, {paid}"
