"""The game (7)-(8): nobody regrets a logged trade, and the price player has no better move."""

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
from feedermarket_core.model.window import TIE_SHARE, LocalPrices, SolverError
from feedermarket_core.record.round import Round
from feedermarket_core.scenario.custom_participants import CustomParticipant
from feedermarket_core.solvers import reference

_OFF_A_TIE = 0.02  # of the tolerance of a tie. There a small error in the price moves power only a little
_AT_ONCE = 50  # aggregators


class Equilibrium:
    """A check of each round, which remembers every aggregator's largest regret."""

    def __init__(self, count: int, guests: Mapping[str, CustomParticipant]) -> None:
        self.regret_c, self.allowed_c, self.step = np.zeros(count), np.zeros(count), np.full(count, -1)
        self._guests = guests

    def __call__(self, played: Round, previous: Round | None) -> Iterator[str]:
        setup = played.setup
        terms = played.context.design.local_prices(played.window, played.posted, slice(None))
        largest = max(float(np.abs(terms.energy_c_per_kwh).max()), played.window.price_unit_c_per_kwh)
        within = DUAL_C_PER_KWH if played.context.traits.is_private else TIE_SHARE * largest
        allowed_c = _allowed_c(played, terms, within)
        try:
            regret_c = self._regret_c(played, previous, terms)
        except SolverError as error:
            raise RunError(f"step {played.step}: the regrets could not be found: Clarabel failed: {error}.") from None
        worse = (regret_c > self.regret_c) | (self.step < 0)
        self.regret_c[worse], self.allowed_c[worse], self.step[worse] = regret_c[worse], allowed_c[worse], played.step
        if count := int((~(regret_c <= allowed_c)).sum()):
            i = (regret_c / allowed_c).argmax()
            yield (
                f"{count:,} of the aggregators could have done better at the posted prices, {setup.aggregators[i]} by "
                f"{regret_c[i]:.3g} c ({allowed_c[i]:.2g} c is allowed)"
            )
        yield from _check_price_player(played, within)

    def _regret_c(self, played: Round, previous: Round | None, terms: LocalPrices) -> Floats:
        """[N]. Reactive power is linear, so its part needs no solver."""
        setup, fleet, p_kw = played.setup, played.window.fleet, played.dispatch.p_kw[:, 0]
        reactive, q_kvar = terms.reactive_c_per_kvarh[:, 0], played.dispatch.q_kvar[:, 0]
        regret_c = setup.step_hours * (
            np.maximum(reactive * fleet.q_min_kvar, reactive * fleet.q_max_kvar) - reactive * q_kvar
        )
        built_in = len(fleet) - len(setup.guests)
        for start in range(0, built_in, _AT_ONCE):
            stop = min(start + _AT_ONCE, built_in)
            own = fleet.part(start, stop), terms.part(start, stop)
            regret_c[start:stop] += _best_c(*own, None) - _best_c(*own, p_kw[start:stop])
        for i, name in enumerate(setup.guests, built_in):
            with (guest := self._guests[name]).blamed():
                window = guest.problem(setup.timeline, played.step, fleet.steps, _state_before(guest, previous))
                regret_c[i] += window.respond(terms.part(i, i + 1)).payoff_c
                regret_c[i] -= window.respond(terms.part(i, i + 1), p_kw[i]).payoff_c
        return regret_c


def _allowed_c(played: Round, terms: LocalPrices, within_c_per_kwh: float) -> Floats:
    """[N]: what it costs to be indifferent over a whole range, at a price that is off by so much."""
    setup, fleet, price = played.setup, played.window.fleet, terms.energy_c_per_kwh[:, 0]
    tied = np.minimum(np.abs(price), np.abs(price - setup.lost_load_c_per_kwh)) <= 2 * within_c_per_kwh
    tied[len(fleet) - len(setup.guests) :] = True  # their payoff may be linear anywhere
    range_kw = (fleet.p_max_kw - fleet.p_min_kw) * np.where(tied, 1, _OFF_A_TIE) + fleet.q_max_kvar - fleet.q_min_kvar
    return setup.step_hours * within_c_per_kwh * np.maximum(range_kw, 1)


def _best_c(fleet: Fleet, terms: LocalPrices, first_kw: Floats | None) -> Floats:
    plan = reference.respond(fleet, terms, first_kw)
    p_kw = best_sale_kw(fleet, terms, plan.u_kw, 0.0)
    if first_kw is not None:
        p_kw[:, 0] = first_kw
    shed_kw = np.maximum(p_kw + fleet.by_owner(plan.u_kw) - fleet.net_supply_kw - 2 * reference.FIXED_WITHIN_KW, 0)
    utility_c = fleet.utility_c(plan.u_kw, shed_kw, terms.step_hours, terms.lost_load_c_per_kwh, plan.missed_kwh)
    return utility_c + terms.step_hours * (terms.energy_c_per_kwh * p_kw).sum(axis=1)


def _check_price_player(played: Round, within_c_per_kwh: float) -> Iterator[str]:
    """It could gain from an imbalance, which the audit rules out, or from a price on a limit that is not reached."""
    window, settlement, prices = played.window, played.settlement, played.prices
    slack = window.bound[:, 0] - window.network.usage(np.array(settlement.node_kw), np.array(settlement.node_kvar))
    felt = prices.limit_c[:, 0] * window.network.largest_sensitivity / window.step_hours > within_c_per_kwh
    for row in np.flatnonzero(felt & (slack > 10 * CONSTRAINT_SHARE * window.scale[:, 0]))[:3]:
        name, unused = window.network.constraints[row].name, slack[row] / window.scale[row, 0]
        yield f"{name} has a price, but {unused:.2%} of it is unused"
    upstream, (import_kw, export_kw, reach_kvar) = window.upstream, window.upstream.limits()[:, 0]
    margins = prices.energy_c_per_kwh[0] - np.array([upstream.import_c_per_kwh[0], upstream.export_c_per_kwh[0]])
    for traded, margin, low, high in (
        (max(settlement.upstream_kw, 0), margins[0], 0, import_kw),
        (min(settlement.upstream_kw, 0), margins[1], -export_kw, 0),
        (settlement.upstream_kvar, prices.reactive_c_per_kvarh[0], -reach_kvar, reach_kvar),
    ):
        if abs(margin) > 2 * within_c_per_kwh and abs(
            traded - (high if margin > 0 else low)
        ) > BALANCE_SHARE * capacity_kw(window):
            yield "the upstream grid would trade otherwise at the posted prices"


def _state_before(guest: CustomParticipant, previous: Round | None) -> Floats:
    states = {state.sender: state.own_state for state in previous.states} if previous else {}
    return np.array(states.get(guest.id) or guest.x0)


def check_custom_participants(
    guests: Mapping[str, CustomParticipant], played: Round, previous: Round | None
) -> Iterator[str]:
    """Each of the users' own participants did what its code does."""
    setup = played.setup
    for state in [own for own in played.states if own.sender in guests] if previous or not played.step else []:
        guest, own = guests[state.sender], setup.workers[state.sender]
        with guest.blamed():
            window = guest.problem(setup.timeline, played.step, played.window.steps, _state_before(guest, previous))
            connection = played.context.window_of_some(played.step, guest.connection(played.window.steps), own)
            plan = window.respond(played.context.design.prices_to_answer(connection, played.posted, own))
        due = [plan.p_kw[0], guest.utility_c(setup.timeline, played.step, plan), *plan.next_state]
        logged = [played.dispatch.p_kw[own.start, 0], state.own_utility_c or 0.0, *(state.own_state or [])]
        if len(due) != len(logged) or not np.allclose(logged, due, rtol=1e-5, atol=DEVICE_LIMIT_KW):
            yield f"the trade, state or utility of {guest.id} is not what {guest.model} gives"
