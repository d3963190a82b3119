"""The certificate: proof that a cleared window is an equilibrium, whatever its solver reported.

The dispatch is made of the aggregators' responses to the posted prices. If it is feasible and balanced, and its
welfare meets the dual bound at those prices, then by weak duality it solves (6).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Dispatch, Prices, Window

DEVICE_LIMIT_KW = 1e-3
BALANCE_SHARE = 1e-5  # of all connections' capacity
CONSTRAINT_SHARE = 1e-4  # of `Window.scale`, which is the size of the bound in force
GAP_SHARE = 1e-6  # of |welfare| + turnover
DUAL_C_PER_KWH = 5e-3  # between the price that is posted, and that at which an aggregator's plan is its best


@dataclass(frozen=True)
class Certificate:
    """The largest error of each kind. The fields' names are those of the table `metrics`.

    Private clearing cannot know the aggregators' limits or the duality gap, and has the dual residual instead.
    """

    own_limits_kw: float | None = None
    balance_share: float = np.inf
    row_share: float = np.inf
    gap_share: float | None = None
    dual_c_per_kwh: float | None = None

    def known(self) -> dict[str, float]:
        return {name: error for name, error in vars(self).items() if error is not None}

    def failures(self, strictness: float = 1.0) -> Iterator[str]:
        """Each error that is above its tolerance divided by `strictness`, or is not a number, in words."""
        for error, allowed, what in (
            (self.own_limits_kw, DEVICE_LIMIT_KW, "a participant's own limit is broken by {} kW or kWh"),
            (self.balance_share, BALANCE_SHARE, "the balance is off by {} of the connections' capacity"),
            (self.row_share, CONSTRAINT_SHARE, "a grid limit is exceeded by {} of its bound"),
            (self.gap_share, GAP_SHARE, "the duality gap is {} of welfare and turnover"),
            (self.dual_c_per_kwh, DUAL_C_PER_KWH, "the dual residual is {} c/kWh"),
        ):
            if error is not None and not error <= allowed / strictness:
                yield f"{what.format(f'{error:.3g}')} ({allowed / strictness:g} is allowed)"


def capacity_kw(window: Window) -> float:
    """The fleet's export capacity, against which an imbalance is measured.

    It is capped, so that a huge connection limit that stands for "no limit" does not loosen the tolerance.
    """
    unit_kw = window.power_unit_kw
    return min(float(window.fleet.p_max_kw.sum()), 50 * unit_kw * len(window.fleet)) or unit_kw


def welfare_c(window: Window, dispatch: Dispatch, upstream_kw: Floats) -> float:
    """The objective of (6): utility, less the upstream grid's bill and all network charges."""
    utility_c = window.fleet.utility_c(
        dispatch.u_kw, dispatch.shed_kw, window.step_hours, window.lost_load_c_per_kwh, dispatch.missed_kwh
    )
    upstream_c = window.upstream.cost_c(upstream_kw, window.step_hours)
    return float(utility_c.sum() - upstream_c.sum() - window.charges_c(dispatch.p_kw).sum())


def _outside(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """[n]: the furthest that each row of `values` [n, T'] lies outside its range."""
    return np.maximum(low - values, values - high).max(axis=1, initial=0)


def _storage_excess_kwh(fleet: Fleet, u_kw: Floats, missed_kwh: Floats, step_hours: float) -> Floats:
    """[N]: by how much stored energy leaves its band, or missed energy its range."""
    stored_kwh, steps = fleet.stored_kwh(u_kw, step_hours, missed_kwh), u_kw.shape[1]
    beyond_band = _outside(stored_kwh, fleet.floor_kwh[:, :steps], fleet.band_kwh()[1][:, None])
    return fleet.by_owner(np.maximum(beyond_band, _outside(missed_kwh, 0.0, fleet.most_missed_kwh[:, :steps])))


def plan_excess(fleet: Fleet, u_kw: Floats, missed_kwh: Floats, p_kw: Floats, step_hours: float) -> Floats:
    """[N]: by how much a plan's storage leaves its band (kWh), or its sale exceeds all that could be spared (kW)."""
    oversold_kw = p_kw + fleet.by_owner(u_kw) - (fleet.net_supply_kw + fleet.sheddable_kw)[:, : u_kw.shape[1]]
    return np.maximum(_storage_excess_kwh(fleet, u_kw, missed_kwh, step_hours), oversold_kw.max(axis=1))


def device_errors(fleet: Fleet, dispatch: Dispatch, step_hours: float) -> dict[str, Floats]:
    """Each way in which an aggregator can break its own limits, in words, and by how much each does: [N], kW or kWh."""
    steps = slice(dispatch.p_kw.shape[1])
    left_kw = fleet.net_supply_kw[:, steps] + dispatch.shed_kw - fleet.by_owner(dispatch.u_kw) - dispatch.p_kw
    return {
        "trades outside its own limits": np.maximum(
            _outside(dispatch.p_kw, *(end[:, steps] for end in fleet.p_range_kw())),
            _outside(dispatch.q_kvar, *(end[:, steps] for end in fleet.q_range_kvar())),
        ),
        "charges outside its own limits": fleet.by_owner(
            _outside(dispatch.u_kw, fleet.u_min_kw[:, steps], fleet.u_max_kw[:, steps])
        ),
        "stores outside its own limits": _storage_excess_kwh(fleet, dispatch.u_kw, dispatch.missed_kwh, step_hours),
        "sheds or spills what it cannot": np.maximum(
            _outside(dispatch.shed_kw, 0.0, fleet.sheddable_kw[:, steps]), (-dispatch.spill_kw).max(axis=1)
        ),
        "does not conserve power": np.abs(left_kw - dispatch.spill_kw).max(axis=1),
    }


def upstream_excess_kw(window: Window, upstream_kw: Floats, upstream_kvar: Floats) -> float:
    """By how much the upstream grid's limits are broken, in as many first steps as are given."""
    asked = np.array([upstream_kw, -upstream_kw, np.abs(upstream_kvar)])
    return float((asked - window.upstream.limits()[:, : len(upstream_kw)]).max(initial=0))


def certify_trades(
    window: Window, p_kw: Floats, q_kvar: Floats, upstream_kw: Floats, upstream_kvar: Floats
) -> Certificate:
    """The balances and the network's constraints, in as many first steps as are given. It needs no private data."""
    point_kw, point_kvar, steps = window.by_point(p_kw), window.by_point(q_kvar), len(upstream_kw)
    surplus_kw = point_kw.sum(axis=0) + upstream_kw - window.bought_losses_kw[:steps]
    surplus_kvar = point_kvar.sum(axis=0) + upstream_kvar
    excess = window.network.usage(point_kw, point_kvar) - window.bound[:, :steps]
    return Certificate(
        balance_share=float(np.abs([surplus_kw, surplus_kvar]).max() / capacity_kw(window)),
        row_share=float((excess / window.scale[:, :steps]).max(initial=0)),
    )


def certify(
    window: Window, prices: Prices, dispatch: Dispatch, upstream_kw: Floats, upstream_kvar: Floats, best_payoff_c: float
) -> Certificate:
    """All checks, over the whole window. `best_payoff_c` bounds the aggregators' payoffs, after their charges."""
    errors = [error.max() for error in device_errors(window.fleet, dispatch, window.step_hours).values()]
    return replace(
        certify_trades(window, dispatch.p_kw, dispatch.q_kvar, upstream_kw, upstream_kvar),
        own_limits_kw=float(np.max([*errors, upstream_excess_kw(window, upstream_kw, upstream_kvar)])),
        gap_share=_gap_share(window, prices, dispatch, upstream_kw, upstream_kvar, best_payoff_c),
    )


def _gap_share(
    window: Window, prices: Prices, dispatch: Dispatch, upstream_kw: Floats, upstream_kvar: Floats, best_payoff_c: float
) -> float:
    """The duality gap, as a share of welfare plus turnover."""
    if prices.limit_c.min() < 0:  # then the dual function is no bound on welfare
        return np.inf
    hours, upstream = window.step_hours, window.upstream
    energy, reactive = prices.energy_c_per_kwh, prices.reactive_c_per_kvarh
    best_upstream = np.maximum(energy - upstream.import_c_per_kwh, 0) * upstream.import_max_kw
    best_upstream += np.maximum(upstream.export_c_per_kwh - energy, 0) * upstream.export_max_kw
    best_upstream += np.abs(reactive) * upstream.q_max_kvar
    dual_bound_c = best_payoff_c + hours * best_upstream.sum() + (prices.limit_c * window.bound).sum()
    dual_bound_c -= hours * energy @ window.bought_losses_kw

    reached_c = welfare_c(window, dispatch, upstream_kw)
    scale_c = abs(reached_c) + hours * np.abs(energy * dispatch.p_kw).sum()
    idle_c = 1e-3 * hours * window.price_unit_c_per_kwh * window.power_unit_kw * dispatch.p_kw.size
    # The balances have tolerances of their own, so what is left of them is valued at its price.
    reached_c += hours * energy @ (dispatch.p_kw.sum(axis=0) + upstream_kw - window.bought_losses_kw)
    reached_c += hours * reactive @ (dispatch.q_kvar.sum(axis=0) + upstream_kvar)
    return float(abs(dual_bound_c - reached_c) / max(scale_c, idle_c))
