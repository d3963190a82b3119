"""A run's summary in words."""

from collections.abc import Iterator
from typing import Any

from feedermarket_core.base.counting import counted
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record.customers import customer_noun
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.phase_summary import steps_with_moved_limits
from feedermarket_core.views.words.phrases import clock, event_in_words, listed, printable, time_spans
from feedermarket_core.views.words.results import energy_headlines, money_headlines

_PRICES = "{min:z.2f} to {max:z.2f} c/kWh, mean {mean:z.2f}"


def summary_text(folder: RunFolder) -> str:
    """The summary that is printed at the end of a run."""
    summary, setup = folder.summary(), folder.setup
    how = ["with an upstream grid" if setup.upstream else "as an island"]
    if rules := folder.context.traits.in_words:
        how.append(rules)
    head = (
        f"Ran {counted(summary['steps'], 'round')} of {counted(summary['aggregators'], 'aggregator')} from "
        f"{setup.timeline.time_of(0):%Y-%m-%d %H:%M}, {', '.join(how)}."
    )
    figures = *network_model(folder), *headlines(summary, folder.context)
    lines = [head, *(f"  {label:<16}{text}" for label, text in figures)]
    lines += [f"Note: {note}" for note in summary["notes"]] + [f"Warning: {text}" for text in summary["warnings"]]
    return "\n".join(map(printable, [*lines, f"Saved in {folder.path}"]))


def network_model(folder: RunFolder) -> Iterator[tuple[str, str]]:
    """Which model ran, as a label and a text. A feeder that is not from a file is balanced unless this says so."""
    if circuit := folder.setup.feeder.circuit:
        size = f"{counted(len(circuit.buses), 'node')} and {counted(len(circuit.customers), 'customer')}"
        part = "in the market" if folder.context.traits.has_prices else "with limits"
        yield "Network model", f"phase by phase: {size}, {len(folder.context.network.point_names):,} {part}"
    elif "feeder.file" in folder.manifest.get("input_sha256", {}):
        yield "Network model", "balanced: one voltage for each node"


def _node_voltages(summary: dict[str, Any], setup: Setup) -> str:
    ac = summary["v_ac_pu"]
    return " to ".join(
        f"{ac[end]:.3f} pu (node {ac[f'{end}_node']}, {clock(ac[f'{end}_step'], setup)})" for end in ("min", "max")
    )


def _phase_headlines(summary: dict[str, Any], context: RunContext) -> Iterator[tuple[str, str]]:
    setup = context.setup
    if seen := summary["customer_voltage"]:
        ends = (
            f"{seen[f'{end}_pu']:.3f} pu ({seen[f'{end}_volts']:,.1f} V, customer {seen[f'{end}_connection']}, "
            f"{clock(seen[f'{end}_step'], setup)})"
            for end in ("min", "max")
        )
        yield "AC voltage", " to ".join(ends)
        yield "At all nodes", _node_voltages(summary, setup)
    if worst := summary["unbalance"]:
        yield "Unbalance", f"at most {worst['max_pct']:.2f}% (node {worst['node']}, {clock(worst['step'], setup)})"
    if context.traits.has_envelopes:
        moved_steps = steps_with_moved_limits(summary)
        yield "Limits moved", f"{time_spans(moved_steps, setup)}; see the warnings" if moved_steps else "none"


def _market_headlines(summary: dict[str, Any], setup: Setup) -> Iterator[tuple[str, str]]:
    yield "Energy price", _PRICES.format(**summary["energy_c_per_kwh"])
    yield "Reactive price", "{min:z.2f} to {max:z.2f} c/kvarh".format(**summary["reactive_c_per_kvarh"])
    upstream = f" ({summary['imported_kwh']:,.0f} imported, {summary['exported_kwh']:,.0f} exported)"
    yield "Energy traded", f"{summary['traded_kwh']:,.0f} kWh{upstream if setup.upstream else ''}"
    limits = listed([f"{name} in {counted(steps, 'step')}" for name, steps in summary["priced_limits"].items()])
    yield "Limits priced", f"{limits}; {time_spans(summary['priced_steps'], setup)}" if limits else "none"


def _tariff_headlines(summary: dict[str, Any], setup: Setup) -> Iterator[tuple[str, str]]:
    if setup.is_first_release:  # later runs give the prices that homes paid
        yield "Import tariff", _PRICES.format(**summary["energy_c_per_kwh"])
    yield "Upstream", f"{summary['imported_kwh']:,.0f} kWh imported, {summary['exported_kwh']:,.0f} exported"


def _network_headlines(summary: dict[str, Any], setup: Setup) -> Iterator[tuple[str, str]]:
    outside, noun = summary["outside_band"], customer_noun(setup)
    text = f"no {noun}"
    if outside["customers"]:
        text = (
            f"{outside['customers']:,} of {counted(outside['all_customers'], noun)}, for "
            f"{outside['customer_hours']:,.1f} {noun}-hours; longest {outside['longest_hours']:,.1f} h "
            f"({outside['longest_connection']})"
        )
    if outside["unsolved_steps"]:
        text += f"; unknown in {counted(outside['unsolved_steps'], 'step')} with no AC solution"
    yield "Outside band", text
    if worst := summary["worst_loading"]:
        place = f"from node {worst['from_node']} to {worst['to_node']}, {clock(worst['step'], setup)}"
        yield "Worst loading", f"{worst['share']:.1%} of a rating ({place})"
    solar = summary["solar"]
    if solar["curtailed_share"] is not None:
        text = "{curtailed_kwh:z,.1f} of {available_kwh:,.1f} kWh ({curtailed_share:z.1%})"
        if round(solar["curtailed_kwh"], 1):
            text += (
                ": {spilled_kwh:z,.1f} by export limits or choice, {volt_watt_kwh:z,.1f} by Volt-Watt, "
                "{rating_kwh:z,.1f} by inverters' ratings"
            )
        yield "Solar curtailed", text.format(**solar)


def _losses(summary: dict[str, Any], context: RunContext) -> str:
    if context.setup.upstream and not context.setup.is_first_release:
        paid = f"for which the network pays {-summary['account']['losses_c']:z,.0f} c"
    elif not context.traits.has_prices:
        paid = "which nobody is billed for"
    elif context.setup.ac_safe and context.setup.upstream:
        paid = f"bought for {summary['loss_cost_c']:,.0f} c"
    else:
        paid = "which the market does not cover"
    return f"{summary['losses_kwh']:,.1f} kWh, {paid}"


def headlines(summary: dict[str, Any], context: RunContext) -> Iterator[tuple[str, str]]:
    """The run's main figures, each as a label and a text."""
    setup = context.setup
    if warm_up_steps := summary.get("warm_up_steps"):
        rest = f"{summary['hours']:,g} h from {clock(warm_up_steps, setup)}"
        yield "Warm-up", f"{counted(warm_up_steps, 'round')}, not counted. These figures are of the {rest}"
    if context.traits.has_prices:
        yield from _market_headlines(summary, setup)
    elif setup.upstream:
        yield from _tariff_headlines(summary, setup)
    if not setup.is_first_release:
        yield from money_headlines(summary)
        yield from energy_headlines(summary, setup, context.traits.has_prices)
    yield "Welfare", f"{summary['welfare_c']:,.0f} c (costs count from zero, so higher is better)"
    if setup.has_phases:
        yield from _phase_headlines(summary, context)
    elif summary["v_ac_pu"]:
        yield "AC voltage", _node_voltages(summary, setup) + "; linear {min:.3f} to {max:.3f}".format(**summary["v_pu"])
    if not setup.is_first_release:
        yield from _network_headlines(summary, setup)
    if summary["losses_kwh"] is not None:
        yield "AC losses", _losses(summary, context)
    if setup.physical_storage:
        yield "Storage", f"{summary['driven_kwh']:,.0f} kWh driven, {summary['storage_loss_kwh']:,.0f} kWh lost"
        missed = f"{summary['missed_kwh']:,.1f} kWh; {time_spans(summary['missed_steps'], setup)}"
        yield "Charge missed", missed if summary["missed_steps"] else "none"
    if setup.events:
        yield "Events", listed([event_in_words(event, setup) for event in setup.events])
    if setup.forecast != "perfect":
        yield "Forecast", f"{setup.forecast}; for the welfare lost, compare --variant forecast.method=perfect"
    yield "Spilled", f"{summary['spill_kwh']:,.0f} kWh"
    by_node = sorted(summary["shed_kwh_by_node"].items(), key=lambda item: -item[1])
    where = listed([f"{kwh:,.1f} at node {node}" for node, kwh in by_node])
    yield (
        "Load shed",
        f"{summary['shed_kwh']:,.1f} kWh; {time_spans(summary['shed_steps'], setup)}; {where}" if where else "none",
    )
    if summary["restarts"] or summary["discarded_messages"]:
        faults = counted(summary["restarts"], "restart"), counted(summary["discarded_messages"], "discarded message")
        yield "Faults survived", ", ".join(faults)
    if summary["fallbacks"]:
        yield "Fallbacks", f"{counted(summary['fallbacks'], 'window')} needed a second solver; see services.log"
