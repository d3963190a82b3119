"""The money of one step: Δ(λp + γq) + β·l for each aggregator."""

from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.model.window import Prices, Window


@dataclass(frozen=True)
class Incomes:
    energy_c: Floats  # [N]
    reactive_c: Floats  # [N]
    limit_c: Floats  # [N]


def limit_sold(
    window: Window, t: int, shares: Floats, member_of: Ints, p_kw: Floats, q_kvar: Floats, rows: Ints
) -> Floats:
    """l = w - g - s/N in step t, [N, rows], from the classes' `shares` [C, M].

    Everyone sells the limit that they do not use, but for an equal part of the slack s that finds no buyer.
    """
    used = window.grid.usage_of_each(window.point, p_kw, q_kvar, rows)
    here = member_of >= 0
    return here[:, None] * (shares[:, rows][member_of] - used - (window.bound[rows, t] - used.sum(axis=0)) / here.sum())


def settle(
    window: Window, prices: Prices, t: int, shares: Floats, member_of: Ints, p_kw: Floats, q_kvar: Floats
) -> Incomes:
    priced = np.flatnonzero(prices.limit_c[:, t])
    return Incomes(
        window.step_hours * prices.energy_c_per_kwh[t] * p_kw,
        window.step_hours * prices.reactive_c_per_kvarh[t] * q_kvar,
        limit_sold(window, t, shares, member_of, p_kw, q_kvar, priced) @ prices.limit_c[priced, t],
    )
