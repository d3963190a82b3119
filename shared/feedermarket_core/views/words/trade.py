"""Prices, trades and payments, as lines of a run's summary. Each is a label and a text."""

from collections.abc import Iterator
from typing import Any

from feedermarket_core.base.counting import counted
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.views.words.money import PARTIES, dollars
from feedermarket_core.views.words.phrases import limit_labels, listed, time_spans

_PRICES = "{min:z.2f} to {max:z.2f} c/kWh, mean {mean:z.2f}"


def trade_lines(summary: dict[str, Any], context: RunContext) -> Iterator[tuple[str, str]]:
    setup = context.setup
    if context.traits.has_prices:
        yield from _market(summary, context)
    elif setup.upstream:
        if setup.is_first_release:  # later runs give the prices that homes paid
            yield "Import tariff", _PRICES.format(**summary["energy_c_per_kwh"])
        yield "Upstream", "{imported_kwh:,.0f} kWh imported, {exported_kwh:,.0f} exported".format(**summary)
    if not setup.is_first_release:
        yield "Net receipts", _account(summary["account"])
    yield "Welfare", f"{summary['welfare_c']:,.0f} c. It is no bill: only its difference from another run's has meaning"


def _market(summary: dict[str, Any], context: RunContext) -> Iterator[tuple[str, str]]:
    setup = context.setup
    yield "Energy price", _PRICES.format(**summary["energy_c_per_kwh"])
    yield "Reactive price", "{min:z.2f} to {max:z.2f} c/kvarh".format(**summary["reactive_c_per_kvarh"])
    traded = f"{summary['traded_kwh']:,.0f} kWh"
    if setup.upstream:
        traded += " ({imported_kwh:,.0f} imported, {exported_kwh:,.0f} exported)".format(**summary)
    yield "Energy traded", traded
    if setup.upstream and not setup.is_first_release and summary["energy"]["local_share"] is not None:
        yield "Bought locally", f"{summary['energy']['local_share']:.0%} of what homes bought"
    if not summary["priced_limits"]:
        yield "Congestion", "none: no network limit had a price"
        return
    yield "Congestion", time_spans(summary["priced_steps"], setup)
    network, steps = context.network, summary["priced_limits"]
    labels = limit_labels([network.constraints[network.constraint_index[name]] for name in steps])
    limits = [f"{label} in {counted(count, 'step')}" for label, count in zip(labels, steps.values(), strict=True)]
    yield "Limits priced", listed(limits)


def _account(account: dict[str, float]) -> str:
    entries = [f"{party} {dollars(account[key] / 100)}" for key, party in PARTIES.items() if round(account[key])]
    return ", ".join(entries) or "$0.00 for the homes together, and for every other party"
