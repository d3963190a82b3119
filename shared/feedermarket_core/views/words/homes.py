"""What happened to the homes, as lines of a run's summary. Each is a label and a text."""

from collections.abc import Iterator
from typing import Any

from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.views.words.money import dollars, in_dollars
from feedermarket_core.views.words.phrases import listed, time_spans

_SHARES = {"self_consumption": "self-consumption", "self_sufficiency": "self-sufficiency"}


def home_lines(summary: dict[str, Any], setup: Setup) -> Iterator[tuple[str, str]]:
    if setup.is_first_release:  # which kept no bills, and no load or solar
        yield "Spilled", f"{summary['spill_kwh']:,.0f} kWh"
    else:
        yield from _bills(summary)
        yield "Load and solar", _load_and_solar(summary["energy"])
        if summary["solar"]["curtailed_share"] is not None:
            yield "Solar curtailed", _curtailment(summary["solar"])
    yield "Load shed", _shed_load(summary, setup)
    yield from _storage(summary, setup)


def _bills(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if bill_c := summary["home_bill_c"]:
        factor, span = in_dollars(summary)
        mean, low, high = (dollars(factor * bill_c[name]) for name in ("mean", "min", "max"))
        text = f"{mean} {span}"
        if low != high:
            text += f" on average, from {low} to {high}"
        if low.startswith("-"):
            text += " (a negative bill is a credit)"
        yield "A home's bill", text
    paid = summary["paid_c_per_kwh"]
    if prices := [f"{side} at {price:z.2f} c/kWh" for side, price in paid.items() if price is not None]:
        yield "Mean prices", f"homes {' and '.join(prices)}"


def _load_and_solar(energy: dict[str, Any]) -> str:
    if energy["load_kwh"] is None:
        return "unknown, since some meters show only imports and exports"
    text = "{load_kwh:,.0f} and {solar_kwh:,.0f} kWh".format(**energy)
    if shares := [f"{name} {energy[key]:.0%}" for key, name in _SHARES.items() if energy[key] is not None]:
        text += f"; {', '.join(shares)}"
    return text


def _curtailment(solar: dict[str, Any]) -> str:
    text = "{curtailed_kwh:z,.1f} of {available_kwh:,.1f} kWh ({curtailed_share:z.1%})".format(**solar)
    causes = {
        "spilled_kwh": "export limits or choice",
        "volt_watt_kwh": "Volt-Watt",
        "rating_kwh": "inverters' ratings",
    }
    if parts := [f"{solar[key]:,.1f} by {cause}" for key, cause in causes.items() if round(solar[key], 1)]:
        text += f": {', '.join(parts)}"
    return text


def _shed_load(summary: dict[str, Any], setup: Setup) -> str:
    by_node = sorted(summary["shed_kwh_by_node"].items(), key=lambda item: -item[1])
    if not by_node:
        return "none"
    where = listed([f"{kwh:,.1f} at node {node}" for node, kwh in by_node])
    return f"{summary['shed_kwh']:,.1f} kWh; {time_spans(summary['shed_steps'], setup)}; {where}"


def _storage(summary: dict[str, Any], setup: Setup) -> Iterator[tuple[str, str]]:
    energy = summary.get("energy")
    if energy and (energy["start_stored_kwh"] or energy["end_stored_kwh"]):
        yield "Stored", "{start_stored_kwh:,.0f} kWh at the start, {end_stored_kwh:,.0f} at the end".format(**energy)
    if setup.physical_storage:
        yield "Storage", "{driven_kwh:,.0f} kWh used in driving, {storage_loss_kwh:,.0f} kWh lost".format(**summary)
        missed = "none"
        if summary["missed_steps"]:
            missed = f"{summary['missed_kwh']:,.1f} kWh; {time_spans(summary['missed_steps'], setup)}"
        yield "Charge missed", missed
