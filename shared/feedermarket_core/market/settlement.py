"""Settlement: each aggregator's income in one step, Δ(λp + γq) + β·l, less its network charges."""

from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.market.envelopes import Shares
from feedermarket_core.model.window import Prices, Window


@dataclass(frozen=True)
class Incomes:
    """What each aggregator earns in one step, by product, and the network charges that it pays."""

    energy_c: Floats  # [N]
    reactive_c: Floats  # [N]
    limit_c: Floats  # [N]
    charge_c: Floats | None = None  # [N], the network charges that each pays

    def from_trade_c(self) -> Floats:
        return self.energy_c + self.reactive_c + self.limit_c

    def charges_c(self) -> Floats:
        """[N]: the network charges, which are zero where no rate applies."""
        return np.zeros_like(self.energy_c) if self.charge_c is None else self.charge_c

    def total_c(self) -> Floats:
        return self.from_trade_c() - self.charges_c()


def charges_in(window: Window, t: int, p_kw: Floats) -> Floats | None:
    """[N]: the network charges on the trades of step t, or None where the window has none."""
    if window.charges is None:
        return None
    return window.charges.during(t, t + 1).cost_c(p_kw[:, None], window.step_hours)[:, 0]


def limit_sold(window: Window, t: int, shares: Shares, p_kw: Floats, q_kvar: Floats, constraints: Ints) -> Floats:
    """The part of its envelope that each aggregator sells in step t, l = w - g - s/N, as [N, constraints].

    Here w is its share, g its usage, and s the constraint's slack, which finds no buyer and so is split equally.
    """
    used = window.network.usage_of_each(window.point, p_kw, q_kvar, constraints)
    present = shares.member_of >= 0
    slack = window.bound[constraints, t] - used.sum(axis=0)
    return present[:, None] * (shares.of(constraints)[shares.member_of] - used - slack / present.sum())


def settle(window: Window, prices: Prices, t: int, shares: Shares, p_kw: Floats, q_kvar: Floats) -> Incomes:
    """Each aggregator's income in step t for its trade [N]."""
    priced = np.flatnonzero(prices.limit_c[:, t])
    return Incomes(
        window.step_hours * prices.energy_c_per_kwh[t] * p_kw,
        window.step_hours * prices.reactive_c_per_kvarh[t] * q_kvar,
        limit_sold(window, t, shares, p_kw, q_kvar, priced) @ prices.limit_c[priced, t],
        charges_in(window, t, p_kw),
    )
