"""A run and its messages in words."""

import json
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from feedermarket_core.model.events import Event
from feedermarket_core.network.model import Constraint
from feedermarket_core.protocol.messages import aggregator, dnsp, iterations, operator
from feedermarket_core.protocol.messages.base import Message
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.log import Entry

_MOST_LISTED = 4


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
    lines = [head, *(f"  {label:<16}{text}" for label, text in headlines(summary, setup))]
    lines += [f"Note: {note}" for note in summary["notes"]] + [f"Warning: {text}" for text in summary["warnings"]]
    return "\n".join(map(printable, [*lines, f"Saved in {folder.path}"]))


def headlines(summary: dict[str, Any], setup: Setup) -> Iterator[tuple[str, str]]:
    """The run's main figures, each as a label and a text."""
    yield "Energy price", "{min:z.2f} to {max:z.2f} c/kWh, mean {mean:z.2f}".format(**summary["energy_c_per_kwh"])
    yield "Reactive price", "{min:z.2f} to {max:z.2f} c/kvarh".format(**summary["reactive_c_per_kvarh"])
    upstream = f" ({summary['imported_kwh']:,.0f} imported, {summary['exported_kwh']:,.0f} exported)"
    yield "Energy traded", f"{summary['traded_kwh']:,.0f} kWh{upstream if setup.upstream else ''}"
    yield "Welfare", f"{summary['welfare_c']:,.0f} c (costs count from zero, so higher is better)"
    limits = listed([f"{name} in {counted(steps, 'step')}" for name, steps in summary["priced_limits"].items()])
    yield "Limits priced", f"{limits}; {_spans(summary['priced_steps'], setup)}" if limits else "none"
    if ac := summary["v_ac_pu"]:
        ends = (
            f"{ac[end]:.3f} pu (node {ac[f'{end}_node']}, {clock(ac[f'{end}_step'], setup)})" for end in ("min", "max")
        )
        yield "AC voltage", " to ".join(ends) + "; linear {min:.3f} to {max:.3f}".format(**summary["v_pu"])
    if summary["losses_kwh"] is not None:
        bought = f"bought for {summary['loss_cost_c']:,.0f} c"
        paid = bought if setup.ac_safe and setup.upstream else "which the market does not cover"
        yield "AC losses", f"{summary['losses_kwh']:,.1f} kWh, {paid}"
    if setup.physical_storage:
        yield "Storage", f"{summary['driven_kwh']:,.0f} kWh driven, {summary['storage_loss_kwh']:,.0f} kWh lost"
        missed = f"{summary['missed_kwh']:,.1f} kWh; {_spans(summary['missed_steps'], setup)}"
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
        f"{summary['shed_kwh']:,.1f} kWh; {_spans(summary['shed_steps'], setup)}; {where}" if where else "none",
    )
    if summary["restarts"] or summary["discarded_messages"]:
        faults = counted(summary["restarts"], "restart"), counted(summary["discarded_messages"], "discarded message")
        yield "Faults survived", ", ".join(faults)
    if summary["fallbacks"]:
        yield "Fallbacks", f"{counted(summary['fallbacks'], 'window')} needed a second solver; see services.log"


def counted(number: int, noun: str) -> str:
    """A number with its noun, as "1 step" or "48 steps"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def listed(items: Sequence[str]) -> str:
    """The first few items, and how many more there are."""
    text = ", ".join(items[:_MOST_LISTED])
    if len(items) > _MOST_LISTED:
        text += f" and {len(items) - _MOST_LISTED} more"
    return text


def clock(step: int, setup: Setup) -> str:
    """A step's start as a time of day, with the date in a run of more than a day."""
    return f"{setup.timeline.time_of(step):{'%H:%M' if setup.steps * setup.step_minutes <= 1440 else '%d %b %H:%M'}}"


def _spans(steps: Sequence[int], setup: Setup) -> str:
    """Steps as the spans of time that they cover, such as "11:00 to 12:30, 15:00 to 15:30"."""
    consecutive = [
        [step for _, step in group] for _, group in groupby(enumerate(steps), lambda pair: pair[1] - pair[0])
    ]
    if len(steps) == setup.steps:
        return "in every step"
    return listed([f"{clock(span[0], setup)} to {clock(span[-1] + 1, setup)}" for span in consecutive])


def event_in_words(event: Event, setup: Setup) -> str:
    what = {
        "outage": "the upstream grid is lost",
        "derate": f"the line to {event.target} is derated to {event.value or 0:,g} kVA",
        "cloud": f"cloud leaves {event.value or 0:.0%} of the solar",
        "leave": f"{event.target} is away",
    }
    span = _spans(range(event.start, min(event.stop, setup.steps)), setup)
    return f"{what[event.kind]} {span} ({'announced' if event.announced else 'unannounced'})"


def limit_in_words(constraint: Constraint) -> str:
    place = f"node {constraint.element}"
    if constraint.phase:
        place += f", phase {constraint.phase}"
    if constraint.is_thermal:
        words = f"the rating of the line to {place}"
        return words if constraint.side is None else f"{words} (side {constraint.side})"
    return f"the {'upper' if constraint.kind == 'v_max' else 'lower'} voltage limit at {place}"


def printable(text: str) -> str:
    """The text with control characters escaped, so that a name from a user's file cannot steer the terminal."""
    return text if text.isprintable() else "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def message_line(message: Message) -> str:
    """A message as one line of `feedermarket log`."""
    attempt = f".{message.attempt}" if message.attempt else ""
    return printable(f"step {f'{message.step}{attempt}':<5} {message.kind:<10} {message.sender:<11} {gist(message)}")


def message_content(entry: Entry, arrays: bool) -> dict[str, Any]:
    """A logged message as JSON data, with `at`. With `arrays`, packed matrices become rows of numbers."""
    content = {"at": entry.at, **json.loads(entry.payload)}
    return content | {name: value.tolist() for name, value in entry.message if arrays and isinstance(value, np.ndarray)}


def gist(message: Message) -> str:
    """What a message says, in a few words."""
    match message:
        case Setup():
            size = f"{counted(len(message.aggregators), 'aggregator')}, {counted(message.steps, 'step')}"
            return f"{size} from {message.start.isoformat()}"
        case operator.Tick():
            return f"{message.time.isoformat()}, window of {counted(message.window_steps, 'step')}"
        case aggregator.DefaultOffer():
            return f"held at a default: {message.reason}"
        case aggregator.Offer():
            return f"net supply {message.net_supply_kw[:, 0].sum():.2f} kW, stored {sum(message.x0_kwh):.2f} kWh"
        case dnsp.Request():
            return f"could export {message.size @ message.capability_kw[:, 0]:,.1f} kW"
        case aggregator.Capability():
            return f"could export {sum(message.capability_kw):,.1f} kW"
        case dnsp.Proposal():
            return f"would inject {np.maximum(message.node_kw[:, 0], 0).sum():,.1f} kW at the nodes that export"
        case dnsp.AcCheck():
            return f"the proposal would lose {message.losses_kw[0]:,.1f} kW in the lines"
        case iterations.NodeResult():
            return f"agreed on {message.prices[0, 0]:.4f} c/kWh for {counted(len(message.aggregators), 'aggregator')}"
        case dnsp.EnvelopeNotice():
            return f"allow {message.size @ message.p_kw[:, 0]:,.1f} kW of export"
        case PriceNotice():
            priced = [name for name, price in zip(message.priced_limits, message.limit_c[:, 0], strict=True) if price]
            prices = f"energy {message.energy_c_per_kwh[0]:.4f} c/kWh, "
            prices += f"reactive {message.reactive_c_per_kvarh[0]:.4f} c/kvarh"
            return "; ".join(
                [
                    f"{prices}, limits priced: {listed(priced) or 'none'}",
                    *message.failed_solvers,
                    f"by {message.solver} in {counted(message.iterations, 'iteration')}",
                ]
            )
        case aggregator.Trade():
            return f"p {sum(message.p_kw):.3f} kW, q {sum(message.q_kvar):.3f} kvar"
        case aggregator.State():
            behind = f"shed {sum(message.shed_kw):.3f} kW, spill {sum(message.spill_kw):.3f} kW"
            return f"storage {sum(message.storage_kw):.3f} kW, stored {sum(message.stored_kwh):.2f} kWh, {behind}"
        case operator.Ledger():
            paid = (
                sum(max(income, 0) for income in incomes)
                for incomes in (message.energy_income_c, message.reactive_income_c, message.limit_income_c)
            )
            return "sellers earn {:,.1f} c for energy, {:,.1f} c for reactive power, {:,.1f} c for limits".format(*paid)
        case operator.Settlement():
            return f"net {sum(message.node_kw):.3f} kW from aggregators, {message.upstream_kw:.3f} kW from upstream"
        case operator.GridState():
            ac = (
                f"AC {min(message.v_ac_pu):.4f} to {max(message.v_ac_pu):.4f} pu"
                if message.v_ac_pu
                else "no AC solution"
            )
            return f"linear {min(message.v_pu):.4f} to {max(message.v_pu):.4f} pu, {ac}"
        case operator.Discarded():
            return f"{message.cause}, on {message.subject}: {message.detail}"
        case operator.Restarted():
            return "was started again"
    return ""
