"""The columns of `comparison.csv` that a variant has by itself, without another to set it against."""

from typing import Any

import numpy as np

from feedermarket.studies.measures import Measured
from feedermarket_core.record.phase_summary import steps_with_moved_limits

_FROM_SUMMARY = (
    "welfare_c",
    "traded_kwh",
    "spill_kwh",
    "shed_kwh",
    "losses_kwh",
    "upstream_cost_c",
    "missed_kwh",
    "loss_cost_c",
    "hours",
)
_ENERGY = ("load_kwh", "solar_kwh", "peak_import_kw", "peak_export_kw", "start_stored_kwh", "end_stored_kwh")
_SHARES = {
    "self_consumption_percent": "self_consumption",
    "self_sufficiency_percent": "self_sufficiency",
    "traded_locally_percent": "local_share",
}


def run_figures(run: Measured) -> dict[str, Any]:
    """A figure that the run lacks is NaN."""
    summary, energy = run.summary, run.summary["energy"]
    figures = {name: summary[name] for name in _FROM_SUMMARY}
    figures["bills_c"] = 0.0 - run.income_c.sum()
    figures["bill_per_home_c"] = figures["bills_c"] / sum(run.setup.homes)
    figures |= {f"account_{party}": money_c for party, money_c in summary["account"].items()}
    figures |= {name: len(summary[name]) for name in ("violation_steps", "priced_steps", "open_price_steps")}
    figures["open_price_stake_c"] = summary["open_prices"]["at_stake_c"]
    figures["mean_c_per_kwh"] = summary["energy_c_per_kwh"]["mean"]
    figures["envelope_jain_index"] = summary["fairness"]["envelope_jain_index"]
    figures |= {name: energy[name] for name in _ENERGY}
    figures |= {name: _percent(energy[share]) for name, share in _SHARES.items()}
    figures |= _network_figures(summary)
    if run.setup.has_phases:
        figures["worst_unbalance_percent"] = (summary["unbalance"] or {}).get("max_pct")
        figures["moved_limit_steps"] = len(steps_with_moved_limits(summary))
    return {name: np.nan if value is None else value for name, value in figures.items()}


def _network_figures(summary: dict[str, Any]) -> dict[str, Any]:
    outside, solar, loading = summary["outside_band"], summary["solar"], summary["worst_loading"]
    voltage, breach = summary["customer_voltage"] or {}, summary["breach"] or {}
    no_breach = None if outside["unsolved_steps"] else 0.0  # a zero would say that the feeder is safe
    return {
        "breach_hours": breach.get("hours", no_breach),
        "breach_pu": breach.get("voltage_pu", no_breach),
        "breach_overload_percent": _percent(breach.get("overload_share", no_breach)),
        "customers_outside_band": outside["customers"],
        "customer_hours_outside_band": outside["customer_hours"],
        "longest_hours_outside_band": outside["longest_hours"],
        "unsolved_steps": outside["unsolved_steps"],
        "v_min_pu": voltage.get("min_pu"),
        "v_max_pu": voltage.get("max_pu"),
        "v_min_volts": voltage.get("min_volts"),
        "v_max_volts": voltage.get("max_volts"),
        "worst_loading_percent": _percent(loading and loading["share"]),
        "solar_available_kwh": solar["available_kwh"],
        "curtailed_kwh": solar["curtailed_kwh"],
        "curtailed_percent": _percent(solar["curtailed_share"]),
        "solar_spilled_kwh": solar["spilled_kwh"],
        "volt_watt_kwh": solar["volt_watt_kwh"],
        "rating_kwh": solar["rating_kwh"],
    }


def _percent(share: float | None) -> float | None:
    return None if share is None else 100 * share
