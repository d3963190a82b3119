"""A comparison's figures as tables of text, which the terminal and the report both show."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.studies.tables import Tables
from feedermarket_core.views.blocks import Table, figure

_SIDE_BY_SIDE = 4  # variants
# By each table's key and title: its columns of comparison.csv, with their labels and their decimals.
_DETAILS = {
    ("network", "The grid"): {
        "unsolved_steps": ("Steps left out: no AC solution", 0),
        "customers_outside_band": ("Customers outside the band", 0),
        "customer_hours_outside_band": ("Customer-hours outside", 1),
        "longest_hours_outside_band": ("Longest outside (h)", 1),
        "v_min_volts": ("Lowest voltage (V)", 1),
        "v_max_volts": ("Highest voltage (V)", 1),
        "v_min_pu": ("Lowest voltage (pu)", 3),
        "v_max_pu": ("Highest voltage (pu)", 3),
        "worst_unbalance_percent": ("Worst unbalance (%)", 1),
        "worst_loading_percent": ("Worst loading (%)", 1),
        "peak_import_kw": ("Peak import at the root (kW)", 1),
        "peak_export_kw": ("Peak export at the root (kW)", 1),
    },
    ("energy", "Energy"): {
        "load_kwh": ("Load (kWh)", 1),
        "shed_kwh": ("Load shed (kWh)", 1),
        "missed_kwh": ("Charge missed (kWh)", 1),
        "solar_kwh": ("Solar (kWh)", 1),
        "curtailed_percent": ("Solar curtailed (% of available)", 1),
        "curtailed_kwh": ("Solar curtailed (kWh)", 1),
        "solar_spilled_kwh": ("By export limits or choice (kWh)", 1),
        "volt_watt_kwh": ("By Volt-Watt (kWh)", 1),
        "rating_kwh": ("By inverters' ratings (kWh)", 1),
        "self_consumption_percent": ("Self-consumption (% of solar)", 1),
        "self_sufficiency_percent": ("Self-sufficiency (% of use)", 1),
        "traded_locally_percent": ("Bought locally (% of purchases)", 1),
        "start_stored_kwh": ("Stored at the start (kWh)", 1),
        "end_stored_kwh": ("Stored at the end (kWh)", 1),
    },
    ("money", "Money"): {
        "account_homes_c": ("Homes get (c)", 2),
        "account_upstream_c": ("The upstream grid gets (c)", 2),
        "account_retailer_margin_c": ("The retailer keeps (c)", 2),
        "account_network_charges_c": ("Network: charges (c)", 2),
        "account_congestion_rent_c": ("Network: congestion rent (c)", 2),
        "account_losses_c": ("Network: losses (c)", 2),
        "bill_per_home_c": ("Bill of a home (c)", 1),
        "saving_percent_of_bills": ("Saving (% of the first's bills)", 1),
        "saving_min_dollars_per_home_day": ("Least saving of a home ($/day)", 2),
        "saving_median_dollars_per_home_day": ("Median saving ($/day)", 2),
        "saving_max_dollars_per_home_day": ("Most saving ($/day)", 2),
        "open_price_stake_c": ("At stake: price not unique (c)", 2),
        "gain_c": ("Gain in welfare (c)", 2),
    },
}
_HIDDEN_IF_ZERO = (
    "unsolved_steps",
    "shed_kwh",
    "missed_kwh",
    "volt_watt_kwh",
    "rating_kwh",
    "account_network_charges_c",
    "account_congestion_rent_c",
    "open_price_stake_c",
)
_MAIN = {
    "saving_c": "Saving (c)",
    "benefit_c": "Benefit (c)",
    "saving_dollars_per_home_day": "Homes ($)",
    "retailer_dollars_per_home_day": "Retailer ($)",
    "network_dollars_per_home_day": "Network ($)",
}


def figure_tables(tables: Tables) -> Iterator[Table]:
    yield _main(tables)
    if tables.seeds.seeds.max() > 1:
        yield _over_seeds(tables.seeds)
    for (key, title), figures in _DETAILS.items():
        yield from _side_by_side(key, title, figures, tables.done)


def _main(tables: Tables) -> Table:
    rows = [
        [
            row["variant"],
            _cell(row["rank"], 0),
            *(_cell(row[key], 2) for key in _MAIN),
            _cell(row["losers_by_benefit"], 0),
            _safety(row),
        ]
        for row in tables.table.to_dict("records")
    ]
    first = " with the same seed" if tables.seeds.seeds.max() > 1 else ""
    lead = (
        f"Gains against the first variant{first}. The saving and the benefit are those of all homes together. "
        "Dollars are what each party gains, for a home and a day. Losers are the aggregators that are worse off."
    )
    columns = "Variant", "Rank", *_MAIN.values(), "Losers", "Breach of limits"
    return Table("variants", "The variants", columns, rows, 1, lead, wide=True)


def _safety(row: dict[str, Any]) -> str:
    """The length and the size of a variant's breach."""
    if row["status"] == "failed":
        return "failed"
    if row["unsolved_steps"]:
        return "no AC solution"
    if not row["breach_hours"]:
        return "none"
    sizes = [f"{row['breach_hours']:g} h"]
    if row["breach_pu"]:
        sizes.append(f"{row['breach_pu']:.4f} pu")
    if row["breach_overload_percent"]:
        sizes.append(f"{row['breach_overload_percent']:,.1f}% over a rating")
    return ", ".join(sizes)


def _over_seeds(seeds: pd.DataFrame) -> Table:
    def with_range(row: dict[str, Any], name: str) -> str:
        mean, least, most = (row[f"{figure}_{name}"] for figure in ("mean", "min", "max"))
        return "" if np.isnan(mean) else f"{figure(mean)} ({figure(least)} to {figure(most)})"

    names = "saving_c", "benefit_c", "saving_dollars_per_home_day"
    rows = [
        [
            row["variant"],
            *(with_range(row, name) for name in names),
            *(str(row[name]) for name in ("seeds", "seeds_with_breach", "seeds_unsolved")),
        ]
        for row in seeds.to_dict("records")
    ]
    columns = "Variant", *(_MAIN[name] for name in names), "Seeds", "With a breach", "Unsolved"
    return Table("seeds", "Over the seeds", columns, rows, 1, "Each gain's mean, and its range.", wide=True)


def _side_by_side(key: str, title: str, figures: dict[str, tuple[str, int]], done: pd.DataFrame) -> Iterator[Table]:
    """The figures with a column for each variant, in as many tables as that takes."""
    if done.empty:
        return
    shown = {name: (label, digits) for name, (label, digits) in figures.items() if _is_shown(done, name, digits)}
    for number, first in enumerate(range(0, len(done), _SIDE_BY_SIDE), 1):
        some = done.iloc[first : first + _SIDE_BY_SIDE]
        rows = [[label, *(_cell(value, digits) for value in some[name])] for name, (label, digits) in shown.items()]
        yield Table(f"{key}_{number}", title, ["", *some.variant], rows, 1, wide=True)


def _is_shown(done: pd.DataFrame, name: str, digits: int) -> bool:
    """Whether any variant has something to say in this column."""
    if name not in done:
        return False
    if name in _HIDDEN_IF_ZERO:
        return bool(done[name].round(digits).any())
    return bool(done[name].notna().any())


def _cell(value: Any, digits: int) -> str:
    return "" if pd.isna(value) else figure(value, digits)
