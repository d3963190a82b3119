"""How evenly envelopes and incomes fall, by distance from the root."""

from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.protocol.context import RunContext


def per_home(context: RunContext, envelope_kw: Floats, income_c: Floats) -> tuple[Floats, Floats, Floats]:
    """The number of homes at each connection point, and a home's mean export limit and total income there.

    The arguments are [steps, K], and each result is [K].
    """
    homes = context.homes_at_points
    return homes, envelope_kw.mean(axis=0) / homes, income_c.sum(axis=0) / homes


def fairness(context: RunContext, envelope_kw: Floats, income_c: Floats) -> dict[str, Any]:
    """Jain's index of the homes' export limits, and the means of the `near` and the `far` half of the homes.

    Homes at one node count as alike. The halves lie on either side of the median distance from the root.
    """
    homes, limit_kw, earned_c = per_home(context, envelope_kw, income_c)
    distance_ohm = context.network.distance_ohm
    order = np.argsort(distance_ohm, kind="stable")
    near = np.zeros(len(homes))  # [K], the homes that are in the near half
    near[order] = np.diff(np.minimum(np.cumsum(homes[order]), homes.sum() / 2), prepend=0)
    columns = {"distance_ohm": distance_ohm, "envelope_kw_per_home": limit_kw, "income_c_per_home": earned_c}
    square = homes.sum() * (homes @ limit_kw**2)
    return {
        "envelope_jain_index": float((homes @ limit_kw) ** 2 / square) if square else 1.0,
        **{
            half: {name: float(np.average(values, weights=weights)) for name, values in columns.items()}
            for half, weights in (("near", near), ("far", homes - near))
        },
    }
