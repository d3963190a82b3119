"""Logged messages as text and as JSON data."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from feedermarket_core.base.counting import counted
from feedermarket_core.protocol.messages import aggregator, dnsp, iterations, operator
from feedermarket_core.protocol.messages.base import Message
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record.log import Entry
from feedermarket_core.views.words.phrases import listed, printable


def message_line(message: Message, has_prices: bool) -> str:
    """A message as one line of `feedermarket log`."""
    attempt = f".{message.attempt}" if message.attempt else ""
    head = f"step {f'{message.step}{attempt}':<5} {message.kind:<10} {message.sender:<11}"
    return printable(f"{head} {gist(message, has_prices)}")


def message_content(entry: Entry, arrays: bool) -> dict[str, Any]:
    """A logged message as JSON data, with `at`. With `arrays`, packed matrices become rows of numbers."""
    content = {"at": entry.at, **json.loads(entry.payload)}
    return content | {name: value.tolist() for name, value in entry.message if arrays and isinstance(value, np.ndarray)}


def gist(message: Message, has_prices: bool) -> str:
    """What a message says, in a few words. `has_prices` is whether its run has a market."""
    match message:
        case Setup():
            size = f"{counted(len(message.aggregators), 'aggregator')}, {counted(message.steps, 'step')}"
            return f"{size} from {message.start.isoformat()}"
        case operator.Tick():
            return f"{message.time.isoformat()}, window of {counted(message.window_steps, 'step')}"
        case aggregator.DefaultOffer():
            return f"held at a default: {message.reason}"
        case aggregator.Offer() | aggregator.Capability() | aggregator.Trade() | aggregator.State():
            return _workers_total([message])
        case dnsp.Request():
            return f"could export {message.size @ message.capability_kw[:, 0]:,.1f} kW"
        case dnsp.Proposal():
            return f"would inject {np.maximum(message.node_kw[:, 0], 0).sum():,.1f} kW at the nodes that export"
        case dnsp.AcCheck():
            return _ac_check(message)
        case iterations.NodeResult():
            return f"agreed on {message.prices[0, 0]:.4f} c/kWh for {counted(len(message.aggregators), 'aggregator')}"
        case dnsp.EnvelopeNotice():
            return _envelopes(message)
        case PriceNotice() if not has_prices:
            return _tariff(message)
        case PriceNotice():
            priced = [name for name, price in zip(message.priced_limits, message.limit_c[:, 0], strict=True) if price]
            prices = f"energy {message.energy_c_per_kwh[0]:.4f} c/kWh, "
            prices += f"reactive {message.reactive_c_per_kvarh[0]:.4f} c/kvarh"
            return "; ".join(
                [
                    f"{prices}, limits priced: {listed(priced) or 'none'}",
                    *message.failed_solvers,
                    f"by the {message.solver} solver in {counted(message.iterations, 'iteration')}",
                ]
            )
        case operator.Ledger() if not has_prices:
            income_c = np.array(message.energy_income_c)
            paid_c, earned_c = np.maximum(-income_c, 0).sum(), np.maximum(income_c, 0).sum()
            text = f"at the tariff, homes pay {paid_c:z,.1f} c for imports and earn {earned_c:z,.1f} c for exports"
            return text + _charges(message)
        case operator.Ledger():
            paid = (
                sum(max(income, 0) for income in incomes)
                for incomes in (message.energy_income_c, message.reactive_income_c, message.limit_income_c)
            )
            text = "sellers earn {:,.1f} c for energy, {:,.1f} c for reactive power, {:,.1f} c for limits".format(*paid)
            return text + _charges(message)
        case operator.Settlement():
            net_kw = sum(message.node_kw)
            return f"net {net_kw:z,.3f} kW from aggregators, {message.upstream_kw:z,.3f} kW from upstream"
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


def gist_of_group(messages: Sequence[Message], has_prices: bool) -> str:
    """What a round's messages of one kind say together: the workers' total, or else what the last one says."""
    last = messages[-1]
    if len(messages) == 1:
        return gist(last, has_prices)
    if isinstance(last, aggregator.Offer | aggregator.Capability | aggregator.Trade | aggregator.State):
        # A worker answers again in each attempt at a round, and only its last answer counts.
        latest = {message.sender: message for message in sorted(messages, key=lambda message: message.attempt)}
        return f"in total: {_workers_total(list(latest.values()))}"
    return f"the last: {gist(last, has_prices)}"


def _workers_total(messages: Sequence[Message]) -> str:
    """The sums over offers, capabilities, trades or states. All the messages must be of one kind."""

    def total(field: str) -> float:
        return float(sum(sum(getattr(message, field)) for message in messages))

    match messages[0]:
        case aggregator.Offer():
            supply_kw = sum(each.net_supply_kw[:, 0].sum() for each in messages if isinstance(each, aggregator.Offer))
            return f"net supply {supply_kw:z,.2f} kW, stored {total('x0_kwh'):z,.2f} kWh"
        case aggregator.Capability():
            return f"could export {total('capability_kw'):,.1f} kW"
        case aggregator.Trade():
            return f"p {total('p_kw'):z,.3f} kW, q {total('q_kvar'):z,.3f} kvar"
    unused = f"shed {total('shed_kw'):z,.3f} kW, spill {total('spill_kw'):z,.3f} kW"
    return f"storage {total('storage_kw'):z,.3f} kW, stored {total('stored_kwh'):z,.2f} kWh, {unused}"


def _charges(ledger: operator.Ledger) -> str:
    return "" if ledger.network_charge_c is None else f"; network charges are {sum(ledger.network_charge_c):z,.1f} c"


def _ac_check(check: dnsp.AcCheck) -> str:
    if not check.carried:
        return "the proposal has no AC solution"
    text = f"the proposal would lose {check.losses_kw[0]:,.1f} kW in the lines"
    if check.inverter_kvar is None:
        return text
    cut_kw = sum(check.volt_watt_kw or []) + sum(check.rating_kw or [])
    return f"{text}; inverters supply {sum(check.inverter_kvar):z,.1f} kvar, and cut {cut_kw:z,.1f} kW of solar"


def _envelopes(notice: dnsp.EnvelopeNotice) -> str:
    if notice.export_limit_kw is None or notice.import_limit_kw is None:
        return f"allow {notice.size @ notice.p_kw[:, 0]:,.1f} kW of export"
    export_kw, import_kw = (
        notice.size @ limit_kw[:, 0] for limit_kw in (notice.export_limit_kw, notice.import_limit_kw)
    )
    return f"allow {export_kw:,.1f} kW of export and {import_kw:,.1f} kW of import"


def _tariff(notice: PriceNotice) -> str:
    text = f"no market: the import tariff is {notice.energy_c_per_kwh[0]:.4f} c/kWh"
    if notice.export_limit_kw is None:
        return text
    return f"{text}, and limits allow {notice.export_limit_kw[:, 0].sum():,.1f} kW of export"
