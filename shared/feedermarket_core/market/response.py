"""Problem (4): what each aggregator does at the posted prices, using only its private data.

Storage power is unique. The payoff is linear in p and q, so those have optimal ranges, and the posted tie-break levels
pick a point in each.
"""

import logging
from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW, plan_excess
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Dispatch, LocalPrices, Plan

logger = logging.getLogger(__name__)

_GAP_SHARE = 1e-8  # the duality gap that is allowed, as a share of the size of an aggregator's payoff


@dataclass(frozen=True)
class Response:
    """The set of optimal solutions of (4), for each aggregator."""

    fleet: Fleet
    u_kw: Floats  # [S, T]
    missed_kwh: Floats  # [S, T]
    p_kw: tuple[Floats, Floats]  # lowest and highest, each [N, T]
    q_kvar: tuple[Floats, Floats]
    best_payoff_c: Floats  # [N], an upper bound that holds whatever the solver did

    def at_levels(self, p_level: Floats, q_level: Floats) -> Dispatch:
        """The tie-break: the optimal p and q that are nearest to the level [N, T'] times the width of their range."""
        fleet = self.fleet
        steps = p_level.shape[1]
        p_kw = np.clip(p_level * (fleet.p_max_kw - fleet.p_min_kw)[:, None], *(end[:, :steps] for end in self.p_kw))
        q_kvar = q_level * (fleet.q_max_kvar - fleet.q_min_kvar)[:, None]
        return self.at(p_kw, np.clip(q_kvar, *(end[:, :steps] for end in self.q_kvar)))

    def at(self, p_kw: Floats, q_kvar: Floats) -> Dispatch:
        """The dispatch in which each trades p and q [N, T']. Shed and spill follow from the supply equation."""
        steps = p_kw.shape[1]
        u_kw = self.u_kw[:, :steps]
        spare_kw = self.fleet.net_supply_kw[:, :steps] - self.fleet.by_owner(u_kw) - p_kw
        shed_kw = np.clip(-spare_kw, 0, self.fleet.sheddable_kw[:, :steps])
        return Dispatch(p_kw, q_kvar, shed_kw, np.maximum(spare_kw, 0), u_kw, self.missed_kwh[:, :steps])


def respond(fleet: Fleet, local_prices: LocalPrices) -> Response:
    """Solve (4) by the fast method, and again by Clarabel for any aggregator whose duality gap is too large."""
    parts = [_respond(part, local_prices.some(batch)) for batch, part in fleet.batches()]
    if len(parts) == 1:
        return parts[0]
    by_part = ((part.u_kw, part.missed_kwh, *part.p_kw, *part.q_kvar, part.best_payoff_c) for part in parts)
    u_kw, missed_kwh, low_kw, high_kw, low_kvar, high_kvar, best_c = map(np.concatenate, zip(*by_part, strict=True))
    return Response(fleet, u_kw, missed_kwh, (low_kw, high_kw), (low_kvar, high_kvar), best_c)


def _respond(fleet: Fleet, local_prices: LocalPrices) -> Response:
    from feedermarket_core.solvers.fast import aggregators as fast  # slow to import

    plan = fast.respond(fleet, local_prices)
    best_c = _best_payoff_c(fleet, local_prices, plan)
    unproven = np.flatnonzero(~_is_proven(fleet, local_prices, plan, best_c))
    for i in unproven.tolist():
        from feedermarket_core.solvers import reference  # slow to import, and seldom needed

        logger.info("an aggregator's response was not proven optimal; solving it again with Clarabel")
        again = reference.respond(fleet.part(i, i + 1), local_prices.part(i, i + 1))
        stores = slice(*fleet.first_storage[i : i + 2])
        plan.u_kw[stores] = again.u_kw
        plan.missed_kwh[stores] = again.missed_kwh
        plan.stored_value_c_per_kwh[stores] = again.stored_value_c_per_kwh
        plan.supply_value_c_per_kwh[i : i + 1] = again.supply_value_c_per_kwh
    if len(unproven):
        best_c = _best_payoff_c(fleet, local_prices, plan)

    tie = local_prices.tie_c_per_kwh
    reactive = local_prices.reactive_c_per_kvarh
    q_min, q_max = fleet.q_range_kvar()
    if local_prices.stiffness is not None:  # the payoff is then strictly concave, so p and q are unique
        p_kw = best_sale_kw(fleet, local_prices, plan.u_kw, 0.0)
        q_kvar = np.clip(reactive / local_prices.stiffness[1], q_min, q_max)
        best_c += local_prices.step_hours * (q_kvar * (reactive - local_prices.stiffness[1] * q_kvar / 2)).sum(axis=1)
        return Response(fleet, plan.u_kw, plan.missed_kwh, (p_kw, p_kw), (q_kvar, q_kvar), best_c)
    return Response(
        fleet,
        plan.u_kw,
        plan.missed_kwh,
        p_kw=(best_sale_kw(fleet, local_prices, plan.u_kw, -tie), best_sale_kw(fleet, local_prices, plan.u_kw, tie)),
        q_kvar=(np.where(reactive > tie, q_max, q_min), np.where(reactive < -tie, q_min, q_max)),
        best_payoff_c=best_c + local_prices.step_hours * np.maximum(reactive * q_min, reactive * q_max).sum(axis=1),
    )


def compile_response(physical: bool = False) -> None:
    """Load or compile the solver now, so that it does not happen between a price and the trade that answers it."""
    respond(Fleet.empty(1, 2, physical), LocalPrices(np.ones((1, 2)), np.ones((1, 2)), 1e-6, 1.0, 1.0))


def best_sale_kw(fleet: Fleet, local_prices: LocalPrices, u_kw: Floats, nudge_c_per_kwh: float) -> Floats:
    """The optimal p [N, T] for a given u, at the energy price plus `nudge_c_per_kwh`.

    An aggregator sells what it has to spare. Below a price of zero it buys all that it can and spills it, and above the
    value of lost load it sheds load to sell more.
    """
    lost_load, stiffness = local_prices.lost_load_c_per_kwh, local_prices.stiffness
    spare_kw = fleet.net_supply_kw - fleet.by_owner(u_kw)

    def without_limits_kw(price: Floats) -> Floats:
        if stiffness is None:
            return np.where(price < 0, -np.inf, spare_kw + np.where(price > lost_load, fleet.sheddable_kw, 0.0))
        shedding_kw = np.clip((price - lost_load) / stiffness[0], spare_kw, spare_kw + fleet.sheddable_kw)
        return np.minimum(price / stiffness[0], shedding_kw)

    first_kw, *others_kw = (
        np.clip(without_limits_kw(price + nudge_c_per_kwh), low_kw, high_kw)
        for price, low_kw, high_kw in local_prices.trades(fleet)
    )
    return sum(others_kw, first_kw)


def _is_proven(fleet: Fleet, local_prices: LocalPrices, plan: Plan, best_c: Floats) -> Flags:
    """[N]: whether each plan is feasible, with a payoff close enough to the dual bound `best_c` to prove it optimal."""
    hours = local_prices.step_hours
    lost_load = local_prices.lost_load_c_per_kwh
    p_kw = best_sale_kw(fleet, local_prices, plan.u_kw, 0.0)
    shed_kw = np.maximum(p_kw + fleet.by_owner(plan.u_kw) - fleet.net_supply_kw - DEVICE_LIMIT_KW * 1e-3, 0)
    utility_c = fleet.utility_c(plan.u_kw, shed_kw, hours, lost_load, plan.missed_kwh)
    income_c = local_prices.income_c(p_kw)
    scale_c = np.abs(utility_c) + np.abs(income_c).sum(axis=1) + local_prices.price_unit_c_per_kwh * fleet.steps
    feasible = plan_excess(fleet, plan.u_kw, plan.missed_kwh, p_kw, hours) <= DEVICE_LIMIT_KW / 10
    return feasible & (best_c - utility_c - income_c.sum(axis=1) <= _GAP_SHARE * scale_c)


def _best_payoff_c(fleet: Fleet, local_prices: LocalPrices, plan: Plan) -> Floats:
    """An upper bound on each payoff without q, [N]: the Lagrangian dual of (4) at the plan's multipliers.

    The Lagrangian is a sum of functions of one variable each, so its maximum has a closed form.
    """
    hours = local_prices.step_hours
    supply_value = np.maximum(plan.supply_value_c_per_kwh, 0)
    stored_value = plan.stored_value_c_per_kwh
    curvature = 0.0 if local_prices.stiffness is None else local_prices.stiffness[0] / 2
    trade = (
        supply_value * fleet.net_supply_kw
        + np.maximum(supply_value - local_prices.lost_load_c_per_kwh, 0) * fleet.sheddable_kw
    )
    for price, low_kw, high_kw in local_prices.trades(fleet):
        trade += _quadratic_maximum(price - supply_value, curvature, low_kw, high_kw)

    physics = fleet.physics
    wear = fleet.wear_weight[:, None]
    target = fleet.target_kwh[:, None]
    retention = physics.retention[:, None]
    u_range = fleet.u_min_kw, fleet.u_max_kw
    at_storage = supply_value[fleet.owner]
    u_gain = hours * (fleet.efficiency[:, None] * stored_value - at_storage)
    if fleet.is_physical:
        storage = _quadratic_maximum(u_gain, wear, *np.maximum(u_range, 0))
        discharge_gain = hours * (physics.discharge_factor[:, None] * stored_value - at_storage)
        storage += _quadratic_maximum(discharge_gain, wear, *np.minimum(u_range, 0))
        storage += np.maximum(stored_value - physics.missed_c_per_kwh[:, None], 0) * fleet.most_missed_kwh
        storage -= stored_value * (physics.drain_kwh + (1 - retention) * target)
    else:
        storage = _quadratic_maximum(u_gain, wear, *u_range)
    x_gain = -stored_value
    x_gain[:, :-1] += retention * stored_value[:, 1:]
    x_gain[:, -1] += fleet.filled("end_value_c_per_kwh")
    x0, x_max = fleet.x0_kwh[:, None] - target, fleet.band_kwh()[1][:, None] - target
    storage += _quadratic_maximum(x_gain, fleet.later_state_weight(), fleet.floor_kwh - target, x_max)
    storage[:, :1] += stored_value[:, :1] * retention * x0 - fleet.state_weight[:, :1] * x0**2
    return hours * trade.sum(axis=1) + fleet.by_owner(storage.sum(axis=1))


def _quadratic_maximum(gain: Floats, weight: Floats | float, low: Floats, high: Floats) -> Floats:
    """The maximum of gain × y - weight × y² for y between `low` and `high`."""
    best = np.clip(gain / np.maximum(2 * weight, 1e-200), low, high)
    return best * (gain - weight * best)
