"""Ranks among the variants of one seed. A difference within the solver's accuracy is a tie."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from feedermarket_core.market.certificate import BALANCE_SHARE

RANKED = {"welfare_c": -1, "spill_kwh": 1, "bills_c": 1, "violation_steps": 1}  # the sign that makes less better
_SMALLEST_SHOWN = 0.005


def ranks(table: pd.DataFrame, seeds: Sequence[int]) -> pd.DataFrame:
    """Each variant's rank by each figure: one more than the number of variants that are clearly better.

    A variant that failed has no rank.
    """
    table = table.reindex(columns=[*RANKED, "traded_kwh", "mean_c_per_kwh"]).astype(float)
    found = pd.DataFrame(index=table.index, columns=[f"rank_by_{name}" for name in RANKED], dtype="Int64")
    for _, rivals in table.groupby(np.array(seeds)):
        rivals = rivals.dropna(subset="welfare_c")
        turnover = {"kwh": rivals.traded_kwh.max(), "c": (rivals.traded_kwh * rivals.mean_c_per_kwh.abs()).max()}
        for name, sign in RANKED.items():
            cost = sign * rivals[name].to_numpy()
            noise = max(_SMALLEST_SHOWN, BALANCE_SHARE * turnover.get(name.rpartition("_")[2], 0))
            found.loc[rivals.index, f"rank_by_{name}"] = 1 + np.searchsorted(np.sort(cost), cost - noise)
    return found
