"""How evenly envelopes and incomes are distributed among homes, by their distance from the root."""

from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.record.market_nodes import MarketNodes


def per_home(nodes: MarketNodes, envelope_kw: Floats, income_c: Floats) -> tuple[Floats, Floats]:
    """A home's mean export limit and total income at each node, from the nodes' totals [steps, nodes]."""
    return envelope_kw.mean(axis=0) / nodes.homes, income_c.sum(axis=0) / nodes.homes


def fairness(nodes: MarketNodes, envelope_kw: Floats, income_c: Floats) -> dict[str, Any]:
    """Jain's index of the homes' export limits, and the means of the `near` and the `far` half of the homes.

    Homes at one node count as alike. The halves lie on either side of the median distance from the root.
    """
    limit_kw, earned_c = per_home(nodes, envelope_kw, income_c)
    homes, distance_ohm = nodes.homes, nodes.distance_ohm
    order = np.argsort(distance_ohm, kind="stable")
    near = np.zeros(len(homes))  # by node, the homes that are in the near half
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
