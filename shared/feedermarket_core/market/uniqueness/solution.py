"""An optimal dispatch of a whole window with its duals, of which a run's log has only a part."""

from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW
from feedermarket_core.market.clearing import Clearing
from feedermarket_core.market.response import Response, best_sale_kw
from feedermarket_core.market.uniqueness.binding import UndecidedError
from feedermarket_core.model.window import Dispatch, LocalPrices, Plan, Prices, Window


@dataclass(frozen=True)
class Solution:
    """A solution of (6) over all T steps, as far as it shows which variables are at their limits."""

    prices: Prices
    local_prices: LocalPrices  # after network charges
    plan: Plan
    dispatch: Dispatch
    upstream_kw: Floats  # [T]
    upstream_kvar: Floats  # [T]

    @classmethod
    def of(cls, window: Window, cleared: Clearing) -> "Solution":
        local_prices = cleared.local_prices.after(window.charges)
        plan = _plan(window, local_prices, cleared.dispatch.u_kw)
        return cls(cleared.prices, local_prices, plan, cleared.dispatch, cleared.upstream_kw, cleared.upstream_kvar)

    @classmethod
    def at_posted_prices(
        cls, window: Window, prices: Prices, posted: LocalPrices, first: Dispatch, upstream: tuple[float, float]
    ) -> "Solution":
        """The `first` step as it was traded, and the best responses to certified prices in the others.

        There, a trader who is indifferent is put in the middle of its range, unless the balance forces it to an end.
        Only whether it is at an end matters to the prices, and taking it to be between them never widens their range.
        """
        fleet, grid = window.fleet, window.upstream
        local_prices, tie = posted.after(window.charges), posted.tie_c_per_kwh
        plan = _plan(window, local_prices, first.u_kw)
        (import_kw, export_kw, reach_kvar), (low_kvar, high_kvar) = grid.limits(), fleet.q_range_kvar()
        ends_kw, ends_kvar = [], []
        for nudge in (-tie, tie):
            energy = prices.energy_c_per_kwh + nudge
            upstream_kw = import_kw * (energy > grid.import_c_per_kwh) - export_kw * (energy < grid.export_c_per_kwh)
            ends_kw.append(np.vstack([best_sale_kw(fleet, local_prices, plan.u_kw, nudge), upstream_kw]))
            q_kvar = np.where(posted.reactive_c_per_kvarh + nudge > 0, high_kvar, low_kvar)
            ends_kvar.append(np.vstack([q_kvar, np.sign(prices.reactive_c_per_kvarh + nudge) * reach_kvar]))
        p_kw, q_kvar = _at_an_end_or_between(ends_kw, window.bought_losses_kw), _at_an_end_or_between(ends_kvar, 0.0)
        p_kw[:, 0], q_kvar[:, 0] = np.append(first.p_kw, upstream[0]), np.append(first.q_kvar, upstream[1])
        fixed = (p_kw[:-1], p_kw[:-1]), (q_kvar[:-1], q_kvar[:-1])
        dispatch = Response(fleet, plan.u_kw, plan.missed_kwh, *fixed, np.zeros(0)).at(p_kw[:-1], q_kvar[:-1])
        return cls(prices, local_prices, plan, dispatch, p_kw[-1], q_kvar[-1])


def _plan(window: Window, local_prices: LocalPrices, u_kw: Floats) -> Plan:
    """The aggregators' plans with their multipliers. They have to agree with the known storage power [S, T']."""
    from feedermarket_core.solvers.fast import aggregators as fast  # slow to import

    plan = fast.respond(window.fleet, local_prices)
    if not np.allclose(plan.u_kw[:, : u_kw.shape[1]], u_kw, rtol=1e-3, atol=10 * DEVICE_LIMIT_KW):
        raise UndecidedError
    return plan


def _at_an_end_or_between(ends: list[Floats], total: Floats | float) -> Floats:
    """[n, T]: the middle of each range, or one of its two `ends` in a step whose `total` [T] leaves no other choice."""
    low, high = ends
    above_lowest, below_highest = total - low.sum(axis=0), high.sum(axis=0) - total
    share = np.select([above_lowest <= DEVICE_LIMIT_KW, below_highest <= DEVICE_LIMIT_KW], [0.0, 1.0], 0.5)
    return low + share * (high - low)
