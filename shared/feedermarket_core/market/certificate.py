"""Proof that a cleared window is an equilibrium, whatever its solver reported.

The dispatch is the aggregators' own answers to the posted prices. If it is feasible and balanced, and its welfare
meets the bound that those prices give, then weak duality says that it solves (6).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Dispatch, Prices, Window

DEVICE_LIMIT_KW = 1e-3
BALANCE_SHARE = 1e-5  # of all connections' capacity
CONSTRAINT_SHARE = 1e-4  # of the row's bound
GAP_SHARE = 1e-6  # of |welfare| + turnover
DUAL_C_PER_KWH = 5e-3  # between the price that is posted, and that at which an aggregator's plan is its best


@dataclass(frozen=True)
class Certificate:
    """Whoever is not told the aggregators' data cannot know the first or the gap, and has the dual residual instead."""

    own_limits_kw: float | None = None
    balance_share: float = np.inf
    row_share: float = np.inf
    gap_share: float | None = None
    dual_c_per_kwh: float | None = None

    def known(self) -> dict[str, float]:
        return {name: error for name, error in vars(self).items() if error is not None}

    def failures(self, strictness: float = 1.0) -> Iterator[str]:
        for error, allowed, what in (
            (self.own_limits_kw, DEVICE_LIMIT_KW, "an aggregator's own limit is broken by {} kW or kWh"),
            (self.balance_share, BALANCE_SHARE, "the balance is off by {} of the connections' capacity"),
            (self.row_share, CONSTRAINT_SHARE, "a grid limit is exceeded by {} of its bound"),
            (self.gap_share, GAP_SHARE, "the duality gap is {} of welfare and turnover"),
            (self.dual_c_per_kwh, DUAL_C_PER_KWH, "the dual residual is {} c/kWh"),
        ):
            if error is not None and not error <= allowed / strictness:
                yield f"{what.format(f'{error:.3g}')} ({allowed / strictness:g} is allowed)"


def capacity_kw(window: Window) -> float:
    """What the balance is measured against. A connection limit written as "no limit" does not widen it."""
    unit_kw = window.power_unit_kw
    return min(float(window.fleet.p_max_kw.sum()), 50 * unit_kw * len(window.fleet)) or unit_kw


def device_limit_excess(fleet: Fleet, u_kw: Floats, missed_kwh: Floats, p_kw: Floats, step_hours: float) -> Floats:
    """[N]: by how much stored energy leaves its band (kWh), or a sale exceeds all that could be spared (kW)."""
    stored, steps = fleet.stored_kwh(u_kw, step_hours, missed_kwh), u_kw.shape[1]
    outside = np.maximum(fleet.floor_kwh[:, :steps] - stored, stored - fleet.band_kwh()[1][:, None])
    if fleet.is_physical:
        outside = np.maximum(outside, np.maximum(-missed_kwh, missed_kwh - fleet.most_missed_kwh[:, :steps]))
    oversold = p_kw + fleet.by_owner(u_kw) - (fleet.net_supply_kw + fleet.sheddable_kw)[:, :steps]
    return np.maximum(fleet.by_owner(outside.max(axis=1, initial=0)), oversold.max(axis=1))


def welfare_c(window: Window, dispatch: Dispatch, upstream_kw: Floats) -> float:
    utility_c = window.fleet.utility_c(
        dispatch.u_kw, dispatch.shed_kw, window.step_hours, window.lost_load_c_per_kwh, dispatch.missed_kwh
    )
    return float(utility_c.sum() - window.upstream.cost_c(upstream_kw, window.step_hours).sum())


def certify_trades(
    window: Window, p_kw: Floats, q_kvar: Floats, upstream_kw: Floats, upstream_kvar: Floats
) -> Certificate:
    """The balances and the grid's rows, for as many first steps as are given. It needs no private data."""
    point_kw, point_kvar, steps = window.by_point(p_kw), window.by_point(q_kvar), len(upstream_kw)
    surplus_kw = point_kw.sum(axis=0) + upstream_kw - window.bought_losses_kw[:steps]
    excess = window.grid.usage(point_kw, point_kvar) - window.bound[:, :steps]
    return Certificate(
        balance_share=float(np.abs([surplus_kw, point_kvar.sum(axis=0) + upstream_kvar]).max() / capacity_kw(window)),
        row_share=float((excess / window.grid.bound[:, None]).max(initial=0)),
    )


def certify_feasible(window: Window, dispatch: Dispatch, upstream_kw: Floats, upstream_kvar: Floats) -> Certificate:
    """The part that holds step by step, for as many first steps as the dispatch has."""
    excess = device_limit_excess(window.fleet, dispatch.u_kw, dispatch.missed_kwh, dispatch.p_kw, window.step_hours)
    traded = certify_trades(window, dispatch.p_kw, dispatch.q_kvar, upstream_kw, upstream_kvar)
    return replace(traded, own_limits_kw=float(excess.max()))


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
    bound_c -= hours * energy @ window.bought_losses_kw

    reached_c = welfare_c(window, dispatch, upstream_kw)
    scale_c = abs(reached_c) + hours * np.abs(energy * dispatch.p_kw).sum()
    idle_c = 1e-3 * hours * window.price_unit_c_per_kwh * window.power_unit_kw * dispatch.p_kw.size
    reached_c += hours * energy @ (dispatch.p_kw.sum(axis=0) + upstream_kw - window.bought_losses_kw)
    reached_c += hours * reactive @ (dispatch.q_kvar.sum(axis=0) + upstream_kvar)
    gap_share = float(abs(bound_c - reached_c) / max(scale_c, idle_c))
    return replace(certify_feasible(window, dispatch, upstream_kw, upstream_kvar), gap_share=gap_share)
