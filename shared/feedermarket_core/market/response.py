"""Problem (4): what each aggregator does at the posted prices, from its own data alone.

Storage power is unique. The payoff is linear in p and q, so those have optimal ranges, and the posted levels pick a
point in each.
"""

import logging
from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW, plan_excess
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Dispatch, LocalPrices, Plan

logger = logging.getLogger(__name__)

_OWN_GAP = 1e-8


@dataclass(frozen=True)
class Response:
    """All of each aggregator's optimal choices."""

    fleet: Fleet
    u_kw: Floats  # [S, T]
    missed_kwh: Floats  # [S, T]
    p_kw: tuple[Floats, Floats]  # lowest and highest, each [N, T]
    q_kvar: tuple[Floats, Floats]
    best_payoff_c: Floats  # [N], an upper bound that holds whatever the solver did

    def at_levels(self, p_level: Floats, q_level: Floats) -> Dispatch:
        """The tie-break: the optimal point nearest to the level [N, T'] times the aggregator's size."""
        steps, fleet = p_level.shape[1], self.fleet
        p_kw = np.clip(p_level * (fleet.p_max_kw - fleet.p_min_kw)[:, None], *(end[:, :steps] for end in self.p_kw))
        q_kvar = q_level * (fleet.q_max_kvar - fleet.q_min_kvar)[:, None]
        return self.at(p_kw, np.clip(q_kvar, *(end[:, :steps] for end in self.q_kvar)))

    def at(self, p_kw: Floats, q_kvar: Floats) -> Dispatch:
        steps = p_kw.shape[1]
        u_kw = self.u_kw[:, :steps]
        spare_kw = self.fleet.net_supply_kw[:, :steps] - self.fleet.by_owner(u_kw) - p_kw
        shed_kw = np.clip(-spare_kw, 0, self.fleet.sheddable_kw[:, :steps])
        return Dispatch(p_kw, q_kvar, shed_kw, np.maximum(spare_kw, 0), u_kw, self.missed_kwh[:, :steps])


def respond(fleet: Fleet, terms: LocalPrices) -> Response:
    from feedermarket_core.solvers.fast import aggregators as fast  # slow to import

    plan = fast.respond(fleet, terms)
    best_c = _best_payoff_c(fleet, terms, plan)
    doubtful = np.flatnonzero(~_is_proven(fleet, terms, plan, best_c))
    for i in doubtful.tolist():
        from feedermarket_core.solvers import reference  # slow to import, and seldom needed

        logger.info("an aggregator's response was not proven optimal; solving it again with Clarabel")
        own, stores = slice(i, i + 1), slice(*fleet.first_storage[i : i + 2])
        again = reference.respond(fleet.part(i, i + 1), terms.part(i, i + 1))
        plan.u_kw[stores], plan.stored_value_c_per_kwh[stores] = again.u_kw, again.stored_value_c_per_kwh
        plan.supply_value_c_per_kwh[own], plan.missed_kwh[stores] = again.supply_value_c_per_kwh, again.missed_kwh
    if len(doubtful):
        best_c = _best_payoff_c(fleet, terms, plan)

    tie, reactive = terms.tie_c_per_kwh, terms.reactive_c_per_kvarh
    q_min, q_max = fleet.q_min_kvar[:, None], fleet.q_max_kvar[:, None]
    if terms.stiffness is not None:  # then nothing is tied
        p_kw, q_kvar = best_sale_kw(fleet, terms, plan.u_kw, 0.0), np.clip(reactive / terms.stiffness[1], q_min, q_max)
        best_c += terms.step_hours * (q_kvar * (reactive - terms.stiffness[1] * q_kvar / 2)).sum(axis=1)
        return Response(fleet, plan.u_kw, plan.missed_kwh, (p_kw, p_kw), (q_kvar, q_kvar), best_c)
    return Response(
        fleet,
        plan.u_kw,
        plan.missed_kwh,
        p_kw=(best_sale_kw(fleet, terms, plan.u_kw, -tie), best_sale_kw(fleet, terms, plan.u_kw, tie)),
        q_kvar=(np.where(reactive > tie, q_max, q_min), np.where(reactive < -tie, q_min, q_max)),
        best_payoff_c=best_c + terms.step_hours * np.maximum(reactive * q_min, reactive * q_max).sum(axis=1),
    )


def compile_response(physical: bool = False) -> None:
    """Load or compile the solver now, so that it does not happen between a price and the trade that answers it."""
    respond(Fleet.empty(1, 2, physical), LocalPrices(np.ones((1, 2)), np.ones((1, 2)), 1e-6, 1.0, 1.0))


def best_sale_kw(fleet: Fleet, terms: LocalPrices, u_kw: Floats, nudge_c_per_kwh: float) -> Floats:
    """The best p for a given u: buy to waste below a price of zero, and shed load above its value."""
    price, spare_kw = terms.energy_c_per_kwh + nudge_c_per_kwh, fleet.net_supply_kw - fleet.by_owner(u_kw)
    if terms.stiffness is None:
        p_kw = np.where(price < 0, -np.inf, spare_kw + (price > terms.lost_load_c_per_kwh) * fleet.sheddable_kw)
    else:
        shedding_kw = np.clip(
            (price - terms.lost_load_c_per_kwh) / terms.stiffness[0], spare_kw, spare_kw + fleet.sheddable_kw
        )
        p_kw = np.minimum(price / terms.stiffness[0], shedding_kw)
    return np.clip(p_kw, fleet.p_min_kw[:, None], fleet.p_max_kw[:, None])


def _is_proven(fleet: Fleet, terms: LocalPrices, plan: Plan, best_c: Floats) -> Flags:
    p_kw, hours, lost_load = best_sale_kw(fleet, terms, plan.u_kw, 0.0), terms.step_hours, terms.lost_load_c_per_kwh
    shed_kw = np.maximum(p_kw + fleet.by_owner(plan.u_kw) - fleet.net_supply_kw - DEVICE_LIMIT_KW * 1e-3, 0)
    shed_kw = np.where(lost_load < 0, fleet.sheddable_kw, shed_kw)
    utility_c = fleet.utility_c(plan.u_kw, shed_kw, hours, lost_load, plan.missed_kwh)
    income_c = (
        hours * (terms.energy_c_per_kwh - (0 if terms.stiffness is None else terms.stiffness[0] * p_kw / 2)) * p_kw
    )
    scale_c = np.abs(utility_c) + np.abs(income_c).sum(axis=1) + terms.price_unit_c_per_kwh * fleet.steps
    feasible = plan_excess(fleet, plan.u_kw, plan.missed_kwh, p_kw, hours) <= DEVICE_LIMIT_KW / 10
    return feasible & (best_c - utility_c - income_c.sum(axis=1) <= _OWN_GAP * scale_c)


def _best_payoff_c(fleet: Fleet, terms: LocalPrices, plan: Plan) -> Floats:
    """The Lagrangian dual of (4) without its reactive part, [N]. It falls apart into scalars, so it is exact."""
    hours, supply, stored = terms.step_hours, np.maximum(plan.supply_value_c_per_kwh, 0), plan.stored_value_c_per_kwh
    curve = 0.0 if terms.stiffness is None else terms.stiffness[0] / 2
    outside = _peak(terms.energy_c_per_kwh - supply, curve, fleet.p_min_kw[:, None], fleet.p_max_kw[:, None])
    outside += supply * fleet.net_supply_kw + np.maximum(supply - terms.lost_load_c_per_kwh, 0) * fleet.sheddable_kw

    own, wear, target, at_storage = (
        fleet.physics,
        fleet.wear_weight[:, None],
        fleet.target_kwh[:, None],
        supply[fleet.owner],
    )
    kept, u_range = own.retention[:, None], (fleet.u_min_kw, fleet.u_max_kw)
    u_gain = hours * (fleet.efficiency[:, None] * stored - at_storage)
    if fleet.is_physical:
        storage = _peak(u_gain, wear, *np.maximum(u_range, 0))
        storage += _peak(hours * (own.discharge_factor[:, None] * stored - at_storage), wear, *np.minimum(u_range, 0))
        storage += np.maximum(stored - own.missed_c_per_kwh[:, None], 0) * fleet.most_missed_kwh
        storage -= stored * (own.drain_kwh + (1 - kept) * target)
    else:
        storage = _peak(u_gain, wear, *u_range)
    x_gain = -stored
    x_gain[:, :-1] += kept * stored[:, 1:]
    x0, x_max = fleet.x0_kwh[:, None] - target, fleet.band_kwh()[1][:, None] - target
    storage += _peak(x_gain, fleet.later_state_weight(), fleet.floor_kwh - target, x_max)
    storage[:, :1] += stored[:, :1] * kept * x0 - fleet.state_weight[:, :1] * x0**2
    return hours * outside.sum(axis=1) + fleet.by_owner(storage.sum(axis=1))


def _peak(gain: Floats, weight: Floats | float, low: Floats, high: Floats) -> Floats:
    """The most of gain × y - weight × y² for y between `low` and `high`."""
    best = np.clip(gain / np.maximum(2 * weight, 1e-200), low, high)
    return best * (gain - weight * best)
