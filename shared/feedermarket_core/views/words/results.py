"""A run's account and energy results in words. A run of the first release has neither."""

from collections.abc import Iterator
from typing import Any

from feedermarket_core.protocol.messages.setup import Setup

# Each party, by its key in the account.
PARTIES = {
    "homes_c": "homes",
    "upstream_c": "upstream grid",
    "retailer_margin_c": "retailer's margin",
    "network_charges_c": "network charges",
    "congestion_rent_c": "congestion rent",
    "losses_c": "losses",
}

_SHARES = {"self_consumption": "self-consumption", "self_sufficiency": "self-sufficiency"}


def in_dollars(summary: dict[str, Any]) -> tuple[float, str]:
    """The factor from a home's cents over the run to the dollars that are shown, and the time that those are for.

    Part of a day is not scaled up, since the rest of the day would be unlike it.
    """
    hours = summary["hours"]
    return (0.24 / hours, "a day") if hours >= 24 else (0.01, f"over {hours:.4g} h")


def money_headlines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    paid = summary["paid_c_per_kwh"]
    if prices := [f"{side} at {price:z.2f} c/kWh" for side, price in paid.items() if price is not None]:
        yield "Mean prices", f"homes {' and '.join(prices)}"
    if bill_c := summary["home_bill_c"]:
        factor, span = in_dollars(summary)
        mean, low, high = (_dollars(factor * bill_c[name]) for name in ("mean", "min", "max"))
        yield "A home's bill", f"{mean} {span}" + (f" on average, from {low} to {high}" if low != high else "")
    account = summary["account"]
    entries = [f"{party} {account[key]:+,.0f} c" for key, party in PARTIES.items() if round(account[key])]
    yield "Account", ", ".join(entries) or "0 c for the homes together, and for every other party"


def energy_headlines(summary: dict[str, Any], setup: Setup, has_market: bool) -> Iterator[tuple[str, str]]:
    energy = summary["energy"]
    if energy["load_kwh"] is None:
        yield "Load and solar", "unknown, since some meters show only imports and exports"
    else:
        shares = [f"{name} {energy[key]:.0%}" for key, name in _SHARES.items() if energy[key] is not None]
        text = "{load_kwh:,.0f} and {solar_kwh:,.0f} kWh".format(**energy)
        yield "Load and solar", f"{text}; {', '.join(shares)}" if shares else text
    if has_market and setup.upstream and energy["local_share"] is not None:
        yield "Bought locally", f"{energy['local_share']:.0%} of what homes bought"
    if setup.upstream and energy["peak_import_kw"] is not None:
        yield "Root's peaks", "{peak_import_kw:,.1f} kW of import, {peak_export_kw:,.1f} kW of export".format(**energy)
    if energy["start_stored_kwh"] or energy["end_stored_kwh"]:
        yield "Stored", "{start_stored_kwh:,.0f} kWh at the start, {end_stored_kwh:,.0f} at the end".format(**energy)


def _dollars(value: float) -> str:
    return f"{'-' if round(value, 2) < 0 else ''}${abs(value):,.2f}"
