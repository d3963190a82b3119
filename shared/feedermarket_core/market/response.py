"""Problem (4): what each aggregator does at the posted prices, from its own data alone.

Storage power is unique. The payoff is linear in p and q, so those have optimal ranges, and the posted levels pick a
point in each.
"""

import logging
from dataclasses import dataclass

import numpy as np

from feedermarket_core.arrays import Flags, Floats
from feedermarket_core.market.certificate import OWN_LIMIT_KW, own_limit_excess
from feedermarket_core.market.fast import aggregators as fast
from feedermarket_core.market.fleet import Fleet
from feedermarket_core.market.window import Dispatch, Plan, Terms

logger = logging.getLogger(__name__)

_OWN_GAP = 1e-8


@dataclass(frozen=True)
class Response:
    """All of each aggregator's optimal choices."""

    fleet: Fleet
    u_kw: Floats  # [S, T]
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
        return Dispatch(
            p_kw, q_kvar, np.clip(-spare_kw, 0, self.fleet.sheddable_kw[:, :steps]), np.maximum(spare_kw, 0), u_kw
        )


def respond(fleet: Fleet, terms: Terms) -> Response:
    plan = fast.respond(fleet, terms)
    best_c = _best_payoff_c(fleet, terms, plan)
    doubtful = np.flatnonzero(~_is_proven(fleet, terms, plan, best_c))
    for i in doubtful.tolist():
        from feedermarket_core.market import reference  # slow to import, and seldom needed

        logger.info("an aggregator's response was not proven optimal; solving it again with Clarabel")
        own, stores = slice(i, i + 1), slice(*fleet.first_storage[i : i + 2])
        again = reference.respond(fleet.part(i, i + 1), terms.part(i, i + 1))
        plan.u_kw[stores], plan.stored_value_c_per_kwh[stores] = again.u_kw, again.stored_value_c_per_kwh
        plan.supply_value_c_per_kwh[own] = again.supply_value_c_per_kwh
    if len(doubtful):
        best_c = _best_payoff_c(fleet, terms, plan)

    tie, reactive = terms.tie_c_per_kwh, terms.reactive_c_per_kvarh
    q_min, q_max = fleet.q_min_kvar[:, None], fleet.q_max_kvar[:, None]
    return Response(
        fleet,
        plan.u_kw,
        p_kw=(_sold_kw(fleet, terms, plan.u_kw, -tie), _sold_kw(fleet, terms, plan.u_kw, tie)),
        q_kvar=(np.where(reactive > tie, q_max, q_min), np.where(reactive < -tie, q_min, q_max)),
        best_payoff_c=best_c + terms.step_hours * np.maximum(reactive * q_min, reactive * q_max).sum(axis=1),
    )


def compile_response() -> None:
    """Load or compile the solver now, so that it does not happen between a price and the trade that answers it."""
    fast.respond(Fleet.empty(1, 2), Terms(np.ones((1, 2)), np.ones((1, 2)), 1e-6, 1.0, 1.0))


def _sold_kw(fleet: Fleet, terms: Terms, u_kw: Floats, nudge_c_per_kwh: float) -> Floats:
    """The best p for a given u: buy to waste below a price of zero, and shed load above its value."""
    price = terms.energy_c_per_kwh + nudge_c_per_kwh
    spare_kw = fleet.net_supply_kw - fleet.by_owner(u_kw) + (price > terms.lost_load_c_per_kwh) * fleet.sheddable_kw
    return np.clip(np.where(price < 0, -np.inf, spare_kw), fleet.p_min_kw[:, None], fleet.p_max_kw[:, None])


def _is_proven(fleet: Fleet, terms: Terms, plan: Plan, best_c: Floats) -> Flags:
    p_kw = _sold_kw(fleet, terms, plan.u_kw, 0.0)
    shed_kw = np.maximum(p_kw + fleet.by_owner(plan.u_kw) - fleet.net_supply_kw - OWN_LIMIT_KW * 1e-3, 0)
    utility_c = fleet.utility_c(plan.u_kw, shed_kw, terms.step_hours, terms.lost_load_c_per_kwh)
    income_c = terms.step_hours * terms.energy_c_per_kwh * p_kw
    scale_c = np.abs(utility_c) + np.abs(income_c).sum(axis=1) + terms.price_unit_c_per_kwh * fleet.steps
    feasible = own_limit_excess(fleet, plan.u_kw, p_kw, terms.step_hours) <= OWN_LIMIT_KW / 10
    return feasible & (best_c - utility_c - income_c.sum(axis=1) <= _OWN_GAP * scale_c)


def _best_payoff_c(fleet: Fleet, terms: Terms, plan: Plan) -> Floats:
    """The Lagrangian dual of (4) without its reactive part, [N]. It falls apart into scalars, so it is exact."""
    hours, supply, stored = terms.step_hours, np.maximum(plan.supply_value_c_per_kwh, 0), plan.stored_value_c_per_kwh
    margin = terms.energy_c_per_kwh - supply
    outside = np.maximum(margin * fleet.p_min_kw[:, None], margin * fleet.p_max_kw[:, None])
    outside += supply * fleet.net_supply_kw + np.maximum(supply - terms.lost_load_c_per_kwh, 0) * fleet.sheddable_kw
    u_gain = hours * (fleet.efficiency[:, None] * stored - supply[fleet.owner])
    x_gain = np.diff(stored, append=0, axis=1)
    x0, x_min, x_max = ((x_kwh - fleet.target_kwh)[:, None] for x_kwh in (fleet.x0_kwh, *fleet.band_kwh()))
    storage = _peak(u_gain, fleet.wear_weight[:, None], fleet.u_min_kw, fleet.u_max_kw)
    storage += _peak(x_gain, fleet.later_state_weight(), x_min, x_max)
    storage[:, :1] += stored[:, :1] * x0 - fleet.state_weight[:, :1] * x0**2
    return hours * outside.sum(axis=1) + fleet.by_owner(storage.sum(axis=1))


def _peak(gain: Floats, weight: Floats, low: Floats, high: Floats) -> Floats:
    """The most of gain × y - weight × y² for y between `low` and `high`."""
    best = np.clip(gain / np.maximum(2 * weight, 1e-200), low, high)
    return best * (gain - weight * best)
