"""Checks that a run is an equilibrium of the game (7)-(8).

An aggregator's regret is how much more it could have earned at the posted prices than with its logged trade. In an
equilibrium every regret is zero, and the player who sets the prices cannot gain by changing them.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import RunError
from feedermarket_core.market.certificate import (
    BALANCE_SHARE,
    CONSTRAINT_SHARE,
    DEVICE_LIMIT_KW,
    DUAL_C_PER_KWH,
    capacity_kw,
)
from feedermarket_core.market.response import best_sale_kw
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import TIE_SHARE, LocalPrices, Plan, SolverError
from feedermarket_core.record.round import Round
from feedermarket_core.scenario.custom_participants import CustomParticipant
from feedermarket_core.solvers import reference

# Away from a tie, a small error in the price moves power only a little, so only this share of the tolerance applies.
_OFF_A_TIE = 0.02
_AT_ONCE = 100  # aggregators whose best responses are solved together
_NEGLIGIBLE = 0.1  # of the regret that is allowed. A smaller upper bound is not narrowed further


class Equilibrium:
    """The equilibrium check of each round. It keeps every aggregator's largest regret, and the step it was in."""

    def __init__(self, count: int, participants: Mapping[str, CustomParticipant]) -> None:
        self.regret_c, self.allowed_c, self.step = np.zeros(count), np.zeros(count), np.full(count, -1)
        self._participants = participants

    def __call__(self, settled: Round, previous: Round | None) -> Iterator[str]:
        setup = settled.setup
        posted = settled.context.design.local_prices(settled.window, settled.posted, slice(None))
        local_prices = posted.after(settled.window.charges)
        largest = max(float(np.abs(posted.energy_c_per_kwh).max()), settled.window.price_unit_c_per_kwh)
        within = DUAL_C_PER_KWH if settled.context.traits.is_private else TIE_SHARE * largest
        allowed_c = _allowed_c(settled, local_prices, within)
        try:
            regret_c = self._regret_c(settled, previous, local_prices, allowed_c)
        except SolverError as error:
            raise RunError(f"step {settled.step}: the regrets could not be found: Clarabel failed: {error}.") from None
        worse = (regret_c > self.regret_c) | (self.step < 0)
        self.regret_c[worse], self.allowed_c[worse], self.step[worse] = regret_c[worse], allowed_c[worse], settled.step
        count = int((~(regret_c <= allowed_c)).sum())  # a regret of NaN counts too
        if count:
            i = (regret_c / allowed_c).argmax()
            yield (
                f"{count:,} of the aggregators could have done better at the posted prices, {setup.aggregators[i]} by "
                f"{regret_c[i]:.3g} c ({allowed_c[i]:.2g} c is allowed)"
            )
        yield from _check_price_player(settled, within)

    def _regret_c(self, settled: Round, previous: Round | None, local_prices: LocalPrices, allowed_c: Floats) -> Floats:
        """[N]: each aggregator's best payoff at the posted prices, less its best with the logged trade fixed.

        The payoff is linear in reactive power, so that part needs no solver.
        """
        setup, fleet, p_kw = settled.setup, settled.window.fleet, settled.traded.p_kw[:, 0]
        reactive, q_kvar = local_prices.reactive_c_per_kvarh[:, 0], settled.traded.q_kvar[:, 0]
        low_kvar, high_kvar = (end[:, 0] for end in fleet.q_range_kvar())
        regret_c = setup.step_hours * (np.maximum(reactive * low_kvar, reactive * high_kvar) - reactive * q_kvar)
        built_in = setup.built_in_count
        for start in range(0, built_in, _AT_ONCE):
            stop = min(start + _AT_ONCE, built_in)
            batch = fleet.part(start, stop), local_prices.part(start, stop), p_kw[start:stop], allowed_c[start:stop]
            regret_c[start:stop] += _regret_of_trades_c(*batch)
        for i, name in enumerate(setup.guests, built_in):
            participant = self._participants[name]
            with participant.naming_errors():
                problem = participant.problem(
                    setup.timeline, settled.step, fleet.steps, _state_before(participant, previous)
                )
                regret_c[i] += problem.respond(local_prices.part(i, i + 1)).payoff_c
                regret_c[i] -= problem.respond(local_prices.part(i, i + 1), p_kw[i]).payoff_c
        return regret_c


def _allowed_c(settled: Round, local_prices: LocalPrices, within_c_per_kwh: float) -> Floats:
    """[N]: the regret that is tolerated, which is what a price error of `within_c_per_kwh` costs over a whole range."""
    setup, fleet = settled.setup, settled.window.fleet
    tied = np.zeros(len(fleet), bool)
    for price, _, _ in local_prices.trades(fleet):
        from_a_tie = np.minimum(np.abs(price[:, 0]), np.abs(price[:, 0] - setup.lost_load_c_per_kwh))
        tied |= from_a_tie <= 2 * within_c_per_kwh
    tied[setup.built_in_count :] = True  # a custom participant's payoff may be linear at any price
    range_kw = (fleet.p_max_kw - fleet.p_min_kw) * np.where(tied, 1, _OFF_A_TIE) + fleet.q_max_kvar - fleet.q_min_kvar
    return setup.step_hours * within_c_per_kwh * np.maximum(range_kw, 1)


def _regret_of_trades_c(fleet: Fleet, local_prices: LocalPrices, first_kw: Floats, allowed_c: Floats) -> Floats:
    """[N]: the regret of selling `first_kw` in the first step, or an upper bound where that is negligible.

    The bound keeps the storage of the best plan, and so needs no second solve.
    """
    best = reference.respond(fleet, local_prices, is_quick=True)
    best_c = _payoff_c(fleet, local_prices, best, None)
    regret_c = best_c - _payoff_c(fleet, local_prices, best, first_kw)
    most_kw = (fleet.net_supply_kw + fleet.sheddable_kw - fleet.by_owner(best.u_kw))[:, 0]
    is_feasible = first_kw <= most_kw + 2 * reference.FIXED_WITHIN_KW
    if len(unclear := np.flatnonzero(~(is_feasible & (np.abs(regret_c) <= _NEGLIGIBLE * allowed_c)))):
        some, their_prices = fleet.some(unclear), local_prices.some(unclear)
        plan = reference.respond(some, their_prices, first_kw[unclear])
        regret_c[unclear] = best_c[unclear] - _payoff_c(some, their_prices, plan, first_kw[unclear])
    return regret_c


def _payoff_c(fleet: Fleet, local_prices: LocalPrices, plan: Plan, first_kw: Floats | None) -> Floats:
    """[N]: the payoff of a plan over the window, with the first step's trade fixed at `first_kw` if that is given."""
    p_kw = best_sale_kw(fleet, local_prices, plan.u_kw, 0.0)
    if first_kw is not None:
        p_kw[:, 0] = first_kw
    shed_kw = np.maximum(p_kw + fleet.by_owner(plan.u_kw) - fleet.net_supply_kw - 2 * reference.FIXED_WITHIN_KW, 0)
    utility_c = fleet.utility_c(
        plan.u_kw, shed_kw, local_prices.step_hours, local_prices.lost_load_c_per_kwh, plan.missed_kwh
    )
    return utility_c + local_prices.income_c(p_kw).sum(axis=1)


def _check_price_player(settled: Round, within_c_per_kwh: float) -> Iterator[str]:
    """Checks that only binding constraints have a price, and that the upstream grid trades as the prices say.

    The price player could also gain from an imbalance, but the audit rules that out.
    """
    window, prices, (upstream_kw, upstream_kvar) = settled.window, settled.prices, settled.traded_upstream
    slack = window.bound[:, 0] - window.network.usage(*settled.traded_at_points)
    priced = prices.limit_c[:, 0] * window.network.largest_sensitivity / window.step_hours > within_c_per_kwh
    for at in np.flatnonzero(priced & (slack > 10 * CONSTRAINT_SHARE * window.scale[:, 0]))[:3]:
        name = window.network.constraints[at].name
        unused = slack[at] / window.scale[at, 0]
        yield f"{name} has a price, but {unused:.2%} of it is unused"
    upstream = window.upstream
    import_kw, export_kw, reach_kvar = upstream.limits()[:, 0]
    margins = prices.energy_c_per_kwh[0] - np.array([upstream.import_c_per_kwh[0], upstream.export_c_per_kwh[0]])
    for traded, margin, low, high in (
        (max(upstream_kw, 0), margins[0], 0, import_kw),
        (min(upstream_kw, 0), margins[1], -export_kw, 0),
        (upstream_kvar, prices.reactive_c_per_kvarh[0], -reach_kvar, reach_kvar),
    ):
        best = high if margin > 0 else low
        if abs(margin) > 2 * within_c_per_kwh and abs(traded - best) > BALANCE_SHARE * capacity_kw(window):
            yield "the upstream grid would trade otherwise at the posted prices"


def _state_before(participant: CustomParticipant, previous: Round | None) -> Floats:
    states = {state.sender: state.own_state for state in previous.states} if previous else {}
    return np.array(states.get(participant.id) or participant.x0)


def check_custom_participants(
    participants: Mapping[str, CustomParticipant], settled: Round, previous: Round | None
) -> Iterator[str]:
    """Checks that each custom participant's logged trade, state and utility are what its code gives."""
    setup = settled.setup
    if settled.step and previous is None:  # the round before is damaged, so the starting states are unknown
        return
    for state in settled.states:
        if state.sender not in participants:
            continue
        participant = participants[state.sender]
        indices = setup.workers[state.sender]
        with participant.naming_errors():
            problem = participant.problem(
                setup.timeline, settled.step, settled.window.steps, _state_before(participant, previous)
            )
            connection = settled.context.window_of_some(
                settled.step, participant.connection(settled.window.steps), indices
            )
            plan = problem.respond(settled.context.design.prices_to_answer(connection, settled.posted, indices))
        due = [plan.p_kw[0], participant.utility_c(setup.timeline, settled.step, plan), *plan.next_state]
        logged = [settled.traded.p_kw[indices.start, 0], state.own_utility_c or 0.0, *(state.own_state or [])]
        if len(due) != len(logged) or not np.allclose(logged, due, rtol=1e-5, atol=DEVICE_LIMIT_KW):
            yield f"the trade, state or utility of {participant.id} is not what {participant.model} gives"
