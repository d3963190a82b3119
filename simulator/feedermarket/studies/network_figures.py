"""What a network reports of each variant in a comparison."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from feedermarket_core.views.blocks import figure

_SIDE_BY_SIDE = 4  # variants
# Each column of comparison.csv that is shown, with its label and its decimals.
_SHOWN = {
    "unsolved_steps": ("Steps with no AC solution", 0),
    "customers_outside_band": ("Customers outside the band", 0),
    "customer_hours_outside_band": ("Customer-hours outside", 1),
    "longest_hours_outside_band": ("Longest outside (h)", 1),
    "v_min_pu": ("Lowest voltage (pu)", 3),
    "v_max_pu": ("Highest voltage (pu)", 3),
    "worst_loading_percent": ("Worst loading (%)", 1),
    "curtailed_percent": ("Solar curtailed (%)", 1),
    "curtailed_kwh": ("Solar curtailed (kWh)", 1),
    "solar_spilled_kwh": ("By export limits or choice (kWh)", 1),
    "volt_watt_kwh": ("By Volt-Watt (kWh)", 1),
    "rating_kwh": ("By inverters' ratings (kWh)", 1),
    "bill_per_home_c": ("Bill of a home (c)", 1),
}


def network_figures(summary: dict[str, Any]) -> dict[str, Any]:
    """A run's columns of comparison.csv, from its summary. A figure that it lacks is NaN."""
    outside, solar, loading = summary["outside_band"], summary["solar"], summary["worst_loading"]
    voltage, share = summary["customer_voltage"] or {}, solar["curtailed_share"]
    return {
        "customers_outside_band": outside["customers"],
        "customer_hours_outside_band": outside["customer_hours"],
        "longest_hours_outside_band": outside["longest_hours"],
        "unsolved_steps": outside["unsolved_steps"],
        "v_min_pu": voltage.get("min_pu", np.nan),
        "v_max_pu": voltage.get("max_pu", np.nan),
        "worst_loading_percent": 100 * loading["share"] if loading else np.nan,
        "solar_available_kwh": solar["available_kwh"],
        "curtailed_kwh": solar["curtailed_kwh"],
        "curtailed_percent": np.nan if share is None else 100 * share,
        "solar_spilled_kwh": solar["spilled_kwh"],
        "volt_watt_kwh": solar["volt_watt_kwh"],
        "rating_kwh": solar["rating_kwh"],
    }


def as_text(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The figures as text, with a column for each variant in `table`, in as many tables as that takes."""
    shown = {key: look for key, look in _SHOWN.items() if table[key].notna().any()}
    if not table.unsolved_steps.any():
        del shown["unsolved_steps"]
    for first in range(0, len(table), _SIDE_BY_SIDE):
        some = table.iloc[first : first + _SIDE_BY_SIDE]
        rows = {label: [figure(value, digits) for value in some[key]] for key, (label, digits) in shown.items()}
        yield pd.DataFrame.from_dict(rows, orient="index", columns=list(some.variant))
