"""Proof that a cleared window is an equilibrium, whatever its solver reported.

The dispatch is the aggregators' own answers to the posted prices. If it is feasible and balanced, and its welfare
meets the bound that those prices give, then weak duality says that it solves (6).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.arrays import Floats
from feedermarket_core.market.fleet import Fleet
from feedermarket_core.market.window import Dispatch, Prices, Window

OWN_LIMIT_KW = 1e-3
BALANCE_SHARE = 1e-5  # of all connections' capacity
ROW_SHARE = 1e-4  # of the row's bound
GAP_SHARE = 1e-6  # of |welfare| + turnover


@dataclass(frozen=True)
class Certificate:
    own_limits_kw: float
    balance_share: float
    row_share: float
    gap_share: float

    def failures(self) -> Iterator[str]:
        for error, allowed, what in (
            (self.own_limits_kw, OWN_LIMIT_KW, "an aggregator's own limit is broken by {} kW or kWh"),
            (self.balance_share, BALANCE_SHARE, "the balance is off by {} of the connections' capacity"),
            (self.row_share, ROW_SHARE, "a grid limit is exceeded by {} of its bound"),
            (self.gap_share, GAP_SHARE, "the duality gap is {} of welfare and turnover"),
        ):
            if not error <= allowed:
                yield f"{what.format(f'{error:.3g}')} ({allowed:g} is allowed)"


def capacity_kw(window: Window) -> float:
    """What the balance is measured against. A connection limit written as "no limit" does not widen it."""
    return (
        min(float(window.fleet.p_max_kw.sum()), 50 * window.power_unit_kw * len(window.fleet)) or window.power_unit_kw
    )


def own_limit_excess(fleet: Fleet, u_kw: Floats, p_kw: Floats, step_hours: float) -> Floats:
    """[N]: by how much stored energy leaves its band (kWh), or a sale exceeds all that could be spared (kW)."""
    stored, (low, high) = fleet.stored_kwh(u_kw, step_hours), fleet.band_kwh()
    outside = np.maximum(low[:, None] - stored, stored - high[:, None]).max(axis=1, initial=0)
    oversold = p_kw + fleet.by_owner(u_kw) - (fleet.net_supply_kw + fleet.sheddable_kw)[:, : p_kw.shape[1]]
    return np.maximum(fleet.by_owner(outside), oversold.max(axis=1))


def welfare_c(window: Window, dispatch: Dispatch, upstream_kw: Floats) -> float:
    utility_c = window.fleet.utility_c(dispatch.u_kw, dispatch.shed_kw, window.step_hours, window.lost_load_c_per_kwh)
    return float(utility_c.sum() - window.upstream.cost_c(upstream_kw, window.step_hours).sum())


def certify_feasible(window: Window, dispatch: Dispatch, upstream_kw: Floats, upstream_kvar: Floats) -> Certificate:
    """The part that holds step by step, for as many first steps as the dispatch has."""
    point_kw, point_kvar = window.by_point(dispatch.p_kw), window.by_point(dispatch.q_kvar)
    unbalanced = [point_kw.sum(axis=0) + upstream_kw, point_kvar.sum(axis=0) + upstream_kvar]
    excess = window.grid.usage(point_kw, point_kvar) - window.bound[:, : len(upstream_kw)]
    return Certificate(
        own_limits_kw=float(own_limit_excess(window.fleet, dispatch.u_kw, dispatch.p_kw, window.step_hours).max()),
        balance_share=float(np.abs(unbalanced).max() / capacity_kw(window)),
        row_share=float((excess / window.grid.bound[:, None]).max(initial=0)),
        gap_share=0.0,
    )


def certify(
    window: Window, prices: Prices, dispatch: Dispatch, upstream_kw: Floats, upstream_kvar: Floats, best_payoff_c: float
) -> Certificate:
    """`best_payoff_c` bounds what all aggregators together could earn at their nodal prices."""
    hours, upstream = window.step_hours, window.upstream
    energy, reactive = prices.energy_c_per_kwh, prices.reactive_c_per_kvarh
    best_upstream = np.maximum(energy - upstream.import_c_per_kwh, 0) * upstream.import_max_kw
    best_upstream += np.maximum(upstream.export_c_per_kwh - energy, 0) * upstream.export_max_kw
    best_upstream += np.abs(reactive) * upstream.q_max_kvar
    bound_c = best_payoff_c + hours * best_upstream.sum() + (prices.limit_c * window.bound).sum()

    reached_c = welfare_c(window, dispatch, upstream_kw)
    scale_c = abs(reached_c) + hours * np.abs(energy * dispatch.p_kw).sum()
    idle_c = (
        1e-3 * hours * window.price_unit_c_per_kwh * window.power_unit_kw * dispatch.p_kw.size
    )  # if nothing happens
    reached_c += hours * energy @ (dispatch.p_kw.sum(axis=0) + upstream_kw)
    reached_c += hours * reactive @ (dispatch.q_kvar.sum(axis=0) + upstream_kvar)
    gap_share = float(abs(bound_c - reached_c) / max(scale_c, idle_c))
    return replace(certify_feasible(window, dispatch, upstream_kw, upstream_kvar), gap_share=gap_share)
