"""Ranks among the variants of one seed. A difference within the solver's accuracy is a tie."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from feedermarket.studies.end_effect import EndEffects
from feedermarket_core.market.certificate import BALANCE_SHARE, DUAL_C_PER_KWH

RANKED = {"welfare_c": -1, "spill_kwh": 1, "bills_c": 1, "violation_steps": 1}  # the sign that makes less better
_SMALLEST_SHOWN = 0.005
_READ = (*RANKED, "benefit_c", "breach_hours", "traded_kwh", "load_kwh", "mean_c_per_kwh")


def ranks(table: pd.DataFrame, seeds: Sequence[int]) -> pd.DataFrame:
    """Each variant's rank by each of `RANKED`: one more than the number of variants that are clearly better."""
    found = pd.DataFrame(index=table.index, columns=[f"rank_by_{name}" for name in RANKED], dtype="Int64")
    for rivals in _rivals(table, seeds, "welfare_c"):
        for name, sign in RANKED.items():
            cost = sign * rivals[name].to_numpy()
            noise = _noise(rivals, name.rpartition("_")[2])
            found.loc[rivals.index, f"rank_by_{name}"] = 1 + np.searchsorted(np.sort(cost), cost - noise)
    return found


def overall_ranks(table: pd.DataFrame, seeds: Sequence[int], end_effects: EndEffects) -> pd.DataFrame:
    """Each variant's `rank` by safety and then by benefit, and whether it is `tied_by_the_end` with another.

    Of two variants that are both safe, or both not, one is better only if its lead outlasts each end effect.
    """
    found = pd.DataFrame({"rank": pd.Series(index=table.index, dtype="Int64"), "tied_by_the_end": False})
    for rivals in _rivals(table, seeds, "benefit_c"):
        is_safe, noise = rivals.breach_hours.to_numpy() == 0, _noise(rivals, "c")
        benefit_c, rows = rivals.benefit_c.to_numpy(), rivals.index.to_numpy()
        for at, row in enumerate(rows):
            lead_c = np.where(is_safe == is_safe[at], benefit_c - benefit_c[at], 0.0)  # of each rival
            differs = np.abs(lead_c) > noise
            other_lead_c = lead_c + end_effects.on_leads_c(rows, row)
            lasts = (np.sign(lead_c) * other_lead_c > noise).all(axis=0)
            is_better = (is_safe & ~is_safe[at]) | (differs & lasts & (lead_c > 0))
            found.loc[row] = 1 + is_better.sum(), (differs & ~lasts).any()
    return found


def _rivals(table: pd.DataFrame, seeds: Sequence[int], measure: str) -> Iterator[pd.DataFrame]:
    """The variants of each seed that can be ranked: they have that measure, and an AC solution in every step."""
    figures = table.reindex(columns=[*_READ, "unsolved_steps", "is_private"]).astype(float)
    can_rank = figures[measure].notna() & ~(figures.unsolved_steps > 0)
    for _, rivals in figures[can_rank].groupby(np.array(seeds)[can_rank]):
        yield rivals


def _noise(rivals: pd.DataFrame, unit: str) -> float:
    """The largest difference that is a tie, in "kwh" or "c": a share of the energy traded or used, or of its value."""
    energy_kwh = np.fmax(rivals.traded_kwh, rivals.load_kwh)
    turnover = {"kwh": energy_kwh.max(), "c": (energy_kwh * rivals.mean_c_per_kwh.abs()).max()}
    noise = max(_SMALLEST_SHOWN, BALANCE_SHARE * turnover.get(unit, 0))
    if unit == "c" and rivals.is_private.any():  # its prices are only this exact
        noise = max(noise, DUAL_C_PER_KWH * energy_kwh.max())
    return float(noise)
