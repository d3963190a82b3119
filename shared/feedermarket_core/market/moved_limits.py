"""The report of the limits that were relaxed ("moved") in an executed step, since the homes could not meet them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.window import Window
from feedermarket_core.network.phased.network import PhasedNetwork


@dataclass(frozen=True)
class MovedLimit:
    """A voltage limit at one port, or the rating of one meter."""

    kind: Literal["v_max", "v_min", "thermal"]
    element: str  # the customer, or the rated element
    phase: str | None
    node: str
    stated: float  # in pu, or for a rating in kVA
    moved_to: float
    cause: Literal["street", "controls"]  # the rest of the street, or what acts by itself, such as a regulator


def moved_limits(window: Window, point_kw: Floats, point_kvar: Floats, ratings_kva: Floats) -> list[MovedLimit]:
    """The limits that are relaxed in the window's first step. Injections are [K], and ratings [branches, 1]."""
    network = window.network
    if not isinstance(network, PhasedNetwork) or window.allowance is None:
        return []
    limits, allowance = network.limits, window.allowance[:, 0]
    # An AC correction is cut short where homes could not comply with it. `lift` is what that adds to each bound, and
    # it counts as a relaxation only as far as the dispatch uses it.
    lift = np.zeros_like(allowance) if window.lift is None else window.lift[:, 0]
    unused = window.bound[:, 0] - network.usage(point_kw, point_kvar)
    used_lift = limits.worst_side(np.clip(lift - unused, 0, lift)[:, None])[:, 0]
    meter_ratings_kva = limits.meters.ratings_at(ratings_kva)[:, 0]
    return [
        MovedLimit(
            constraint.kind,
            constraint.element,
            constraint.phase,
            constraint.node,
            *limits.moved_to(at, allowance[at] + used_lift[at], meter_ratings_kva),
            "street" if allowance[at] > 0 else "controls",
        )
        for at in np.flatnonzero(allowance + used_lift > 1e-9 * limits.per_pu).tolist()
        if not (constraint := network.constraints[at]).side
    ]
