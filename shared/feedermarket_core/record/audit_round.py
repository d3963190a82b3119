"""The audit of one round's messages: the physics, and the market's rules."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from feedermarket_core.designs.design import ExecutedStep
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW, device_errors, upstream_excess_kw
from feedermarket_core.protocol.envelope_notices import classes_in
from feedermarket_core.protocol.grid_state import settings_after
from feedermarket_core.protocol.notices import incomes_in
from feedermarket_core.record.audit_ac import check_ac_safety, check_ac_state, check_inverters, check_kw_limits
from feedermarket_core.record.round import Round
from feedermarket_core.record.tolerances import AC_ROUNDING, differ


def check_round(settled: Round, previous: Round | None) -> Iterator[str]:
    """Each way in which a round's messages break the physics or the market's rules."""
    if settled.tick.time.timestamp() != settled.setup.timeline.time_of(settled.step).timestamp():
        yield "the tick has the wrong time"
    yield from (f"the prices were not certified: {cause}" for cause in settled.posted.certificate.failures())
    yield from _check_power(settled)
    yield from check_ac_state(settled, previous)
    yield from check_ac_safety(settled, previous)
    yield from _check_homes(settled, previous)
    yield from check_inverters(settled, previous)
    if settled.request and settled.envelopes:
        classes = settled.classes[0]
        asked = classes_in(settled.request, settled.network)
        pairs = [(values, getattr(classes, name)) for name, values in vars(asked).items() if values is not None]
        if any(differ(*pair) for pair in pairs) or settled.envelopes.node != settled.request.node:
            yield "the envelopes are not for the capability that was offered"
            return
        shared_out = settled.request.bound
        if shared_out is not None:
            steps = slice(shared_out.shape[1])
            window = settled.public_window
            if differ(shared_out, window.bound[:, steps], AC_ROUNDING * window.scale[:, steps]):
                yield "the bounds that were shared out are not the grid's limits"
        if settled.context.issues_kw_limits:
            yield from check_kw_limits(settled, settled.envelopes, previous)
    yield from _check_market_rules(settled)


def _check_power(settled: Round) -> Iterator[str]:
    """Checks the balances and the network's constraints, and that the logged totals and voltages fit the trades."""
    window, dispatch, settlement = settled.window, settled.dispatch, settled.settlement
    point_kw, point_kvar = window.by_point(dispatch.p_kw), window.by_point(dispatch.q_kvar)
    upstream, traded = settled.traded_upstream, (settled.traded.p_kw[:, 0], settled.traded.q_kvar[:, 0])
    yield from settled.context.design.certify_trades(window, *traded, *upstream).failures()
    if upstream_excess_kw(window, *np.array(upstream)[:, None]) > DEVICE_LIMIT_KW:
        yield "the upstream grid's limits are broken"
    if differ(settlement.node_kw, point_kw[:, 0]) or differ(settlement.node_kvar, point_kvar[:, 0]):
        yield "the settlement's nodal totals are not the sums of the trades"
    linear_pu = settled.network.voltages_from(settled.step, point_kw, point_kvar, settings_after(settled.grid_state))
    if differ(settled.grid_state.v_pu, linear_pu[:, 0]):
        yield "the linear voltages do not follow from the trades"


def _check_homes(settled: Round, previous: Round | None) -> Iterator[str]:
    """Checks each aggregator's device limits, and that its stored energy carries over from the round before."""
    fleet, dispatch, hours = settled.window.fleet, settled.traded, settled.setup.step_hours
    errors = device_errors(fleet, dispatch, hours)
    due_kwh = fleet.stored_kwh(dispatch.u_kw, hours, dispatch.missed_kwh)[:, 0]
    errors["has stored energy that does not follow from its trade"] = fleet.by_owner(abs(due_kwh - settled.stored_kwh))
    for what, error in errors.items():
        if error.max() > DEVICE_LIMIT_KW:
            yield f"{settled.setup.aggregators[error.argmax()]} {what}, by {error.max():.4g}"
    if previous is None:
        return
    for offer, state in zip(settled.offers, previous.states, strict=True):
        never_offered = not state.stored_kwh and state.sender in previous.notice.held
        if never_offered or offer.x0_kwh == state.stored_kwh:
            continue
        if differ(offer.x0_kwh, state.stored_kwh, DEVICE_LIMIT_KW):
            yield f"{offer.sender} does not start with the stored energy that it ended the last step with"


def _check_market_rules(settled: Round) -> Iterator[str]:
    """Checks each income and network charge against the market design, and runs the design's own audit."""
    design = settled.context.design
    names = settled.setup.aggregators
    booked = incomes_in(settled.ledger)
    shares, p_kw, q_kvar = settled.shares, settled.traded.p_kw[:, 0], settled.traded.q_kvar[:, 0]
    settle = partial(design.settle, settled.public_window, settled.prices, 0, shares)
    # The design's rules are for the trades. What the inverters then changed is only billed.
    of_trades = settle(p_kw, q_kvar) if settled.inverters else booked
    upstream = settled.traded_upstream
    yield from design.audit(
        ExecutedStep(settled.window, settled.posted, shares, p_kw, q_kvar, *upstream, of_trades, names)
    )
    due = settle(settled.dispatch.p_kw[:, 0], q_kvar)
    booked_c, due_c = (np.array([each.energy_c, each.reactive_c, each.limit_c]) for each in (booked, due))
    if differ(booked_c, due_c):
        yield f"the income booked to {names[np.abs(booked_c - due_c).max(axis=0).argmax()]} is not what its trade earns"
    booked_c, due_c = booked.charges_c(), due.charges_c()
    if differ(booked_c, due_c):
        yield f"the network charge booked to {names[np.abs(booked_c - due_c).argmax()]} is not what the rates give"
