"""Check a run from its message log, and then its tables and summary against that log."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import RunError
from feedermarket_core.designs.design import ExecutedStep
from feedermarket_core.market.certificate import (
    DEVICE_LIMIT_KW,
    device_errors,
    upstream_excess_kw,
)
from feedermarket_core.market.metering import made_up_upstream, planned_solar_kw
from feedermarket_core.market.worst_use import worst_excess
from feedermarket_core.network.model import NetworkModel
from feedermarket_core.protocol.grid_state import grid_state_of, output_on_curves, settings_after
from feedermarket_core.protocol.issuing import bound_for_limits
from feedermarket_core.protocol.messages.dnsp import EnvelopeNotice
from feedermarket_core.protocol.notices import classes_in, incomes_in
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.round import Round
from feedermarket_core.record.tables import table_names, tables_of

Check = Callable[[Round, Round | None], Iterable[str]]  # the problems of a round, given the one before it

_ROUNDING = 1e-9
_AC_ROUNDING = 1e-6
_AC_BEYOND_PU, _AC_BEYOND_RATING = 1e-3, 1e-2  # how far an AC-safe step may be past a limit
_ROWS_AT_ONCE = 10_000


def audit(folder: RunFolder, more: Sequence[Check] = ()) -> Iterator[str]:
    """Every problem found in a run, in words. The checks in `more` run on each round that is otherwise sound."""
    try:
        setup = folder.context.setup
    except RunError as error:
        yield str(error)
        return
    rounds = folder.log.rounds()
    previous = None
    sound = True
    stored = {name: _RowsByStep(folder.pieces(name)) for name in table_names(setup)}
    for step in range(min(rounds, setup.steps)):
        try:
            settled = folder.round(step)
            problems = [*check_round(settled, previous)]
            if not problems:
                problems = [*_check_tables(settled, stored)]
            if not problems:
                problems = [problem for check in more for problem in check(settled, previous)]
            yield from (f"step {step}: {problem}." for problem in problems)
            previous = settled
            sound = sound and not problems
        except RunError as error:
            yield str(error)
            previous = None
            sound = False
        if not sound:
            for rows in stored.values():
                rows.skip(step)
    if rounds < setup.steps:
        yield f"step {rounds} of {setup.steps} is missing from the log. Is the run unfinished?"
    elif sound:
        yield from (
            f"the table {name} has rows that the log does not." for name, rows in stored.items() if rows.any_left()
        )
        try:
            stated = folder.summary()
            figures = json.loads(json.dumps(folder.figures()))
            yield from (
                f"summary.json: {key} is not what the log gives."
                for key in figures
                if not _alike(stated.get(key), figures[key])
            )
        except RunError as error:
            yield str(error)


def check_round(settled: Round, previous: Round | None) -> Iterator[str]:
    """Each way in which a round's messages break the physics or the market's rules."""
    if settled.tick.time.timestamp() != settled.setup.timeline.time_of(settled.step).timestamp():
        yield "the tick has the wrong time"
    yield from (f"the prices were not certified: {cause}" for cause in settled.posted.certificate.failures())
    yield from _check_power(settled)
    yield from _check_ac_state(settled, previous)
    yield from _check_ac_safety(settled, previous)
    yield from _check_homes(settled, previous)
    yield from _check_inverters(settled)
    if settled.request and settled.envelopes:
        classes = settled.classes[0]
        asked = classes_in(settled.request, settled.network)
        traits = [(values, getattr(classes, name)) for name, values in vars(asked).items() if values is not None]
        if any(_differ(*pair) for pair in traits) or settled.envelopes.node != settled.request.node:
            yield "the envelopes are not for the capability that was offered"
            return
        shared_out = settled.request.bound
        if shared_out is not None:
            steps = slice(shared_out.shape[1])
            window = settled.public_window
            if _differ(shared_out, window.bound[:, steps], _AC_ROUNDING * window.scale[:, steps]):
                yield "the bounds that were shared out are not the grid's limits"
        if settled.context.issues_kw_limits:
            yield from _check_kw_limits(settled, settled.envelopes, previous)
    yield from _check_market_rules(settled)


def _check_kw_limits(settled: Round, issued: EnvelopeNotice, previous: Round | None) -> Iterator[str]:
    """The executed step's limits in kW are safe in AC. Where they bind, everyone keeps inside."""
    context, classes, step = settled.context, settled.classes[0], settled.step
    limits_kw = np.array([issued.export_limit_kw, issued.import_limit_kw])[:, :, :1]
    if limits_kw.min() < 0:
        yield "an export or import limit is negative"
    if context.envelopes_are_limits and _differ(issued.p_kw, issued.export_limit_kw):
        yield "the shares do not follow from the export limits"
    if not (context.traits.has_prices and context.traits.trades_limits):
        p_kw = (settled.traded if context.traits.has_prices else settled.dispatch).p_kw[:, 0]
        beyond_kw = np.maximum(p_kw - settled.limits_kw[0], -p_kw - settled.limits_kw[1])
        if beyond_kw.max() > DEVICE_LIMIT_KW:
            yield f"{settled.setup.aggregators[beyond_kw.argmax()]} is outside its limits, by {beyond_kw.max():.4g} kW"
    if step and previous is None:
        return
    settings = settings_after(previous.grid_state) if previous else None
    beyond = worst_excess(
        context.network,
        context.run_flow(step),
        np.array([step]),
        settings,
        classes.point,
        classes.size,
        limits_kw[0],
        limits_kw[1],
        bound_for_limits(context, step, classes)[:, :1],
        context.safe_for,
    )[:, 0]
    if name := _most_exceeded(context.network, beyond):
        yield f"the export and import limits are not safe at {context.safe_for.replace('_', ' ')}: {name}"


def _most_exceeded(network: NetworkModel, beyond: Floats) -> str | None:
    """In words, the constraint that is furthest past the AC-safe tolerances, if any is. `beyond` [M] is in pu."""
    allowed = np.where([constraint.is_thermal for constraint in network.constraints], _AC_BEYOND_RATING, _AC_BEYOND_PU)
    at = (beyond / allowed).argmax()
    if beyond[at] <= allowed[at]:
        return None
    return f"{network.constraints[at].name} is exceeded in AC, by {beyond[at]:.4f} pu"


def _check_inverters(settled: Round) -> Iterator[str]:
    """What the homes' inverters did is what their curves give at the logged voltages."""
    if (output := settled.inverters) is None or settled.grid_state.v_ac_pu is None:
        return
    planned_kw = planned_solar_kw(settled.window.fleet, settled.traded)[:, 0]
    due = output_on_curves(settled.context, settled.grid_state, planned_kw)
    error = np.abs([getattr(output, name) - getattr(due, name) for name in ("q_kvar", "volt_watt_kw", "rating_kw")])
    if (error > DEVICE_LIMIT_KW * np.array(settled.setup.homes)).any():
        yield f"the inverter of {settled.setup.aggregators[error.max(axis=0).argmax()]} is not on its curves"


def _differ(stated: Any, expected: Any, allowed: Floats | float | None = None) -> bool:
    stated, expected = np.asarray(stated, float), np.asarray(expected, float)
    allowed = _ROUNDING * np.abs(expected).max(initial=1e-3) if allowed is None else allowed
    return stated.shape != expected.shape or not (np.abs(stated - expected) <= allowed).all()


def _traded_upstream(settled: Round) -> tuple[float, float]:
    """The upstream grid's kW and kvar, without what it made up for the homes' inverters."""
    more_kw, more_kvar = made_up_upstream(settled.window, settled.inverters)
    return settled.settlement.upstream_kw - more_kw, settled.settlement.upstream_kvar - more_kvar


def _check_power(settled: Round) -> Iterator[str]:
    """The trades balance and keep the network's constraints, and the logged totals and voltages follow from them."""
    window, dispatch, settlement = settled.window, settled.dispatch, settled.settlement
    point_kw, point_kvar = window.by_point(dispatch.p_kw), window.by_point(dispatch.q_kvar)
    upstream, traded = _traded_upstream(settled), (settled.traded.p_kw[:, 0], settled.traded.q_kvar[:, 0])
    yield from settled.context.design.certify_trades(window, *traded, *upstream).failures()
    if upstream_excess_kw(window, *np.array(upstream)[:, None]) > DEVICE_LIMIT_KW:
        yield "the upstream grid's limits are broken"
    if _differ(settlement.node_kw, point_kw[:, 0]) or _differ(settlement.node_kvar, point_kvar[:, 0]):
        yield "the settlement's nodal totals are not the sums of the trades"
    linear_pu = settled.network.voltages_from(settled.step, point_kw, point_kvar, settings_after(settled.grid_state))
    if _differ(settled.grid_state.v_pu, linear_pu[:, 0]):
        yield "the linear voltages do not follow from the trades"


def _check_ac_state(settled: Round, previous: Round | None) -> Iterator[str]:
    """With phases, the logged AC state and controls are what the trades give, from where the controls were left."""
    if not settled.setup.has_phases or (settled.step and previous is None):
        return
    settings = settings_after(previous.grid_state) if previous else None
    logged = settled.grid_state
    due = grid_state_of(settled.context, settled.context.run_flow(settled.step), settled.settlement, settings)
    for name in ("settings", "port_v_pu", "v_ac_pu", "phase_v_pu", "unbalance", "loading", "flow_ac_kva", "losses_kw"):
        stated, expected = getattr(logged, name), getattr(due, name)
        if stated is None and expected is None:
            continue
        if stated is None or expected is None or _differ(stated, expected, _AC_ROUNDING * np.max(expected, initial=1)):
            yield f"{name} in the grid's state is not what an AC power flow of the trades gives"
            return


def _check_ac_safety(settled: Round, previous: Round | None) -> Iterator[str]:
    """With phases and AC-safe limits, the trades keep every limit in an AC power flow, as stated or as moved."""
    if not (settled.setup.has_phases and settled.context.corrects_bounds) or (settled.step and previous is None):
        return
    network, window = settled.network, settled.checked_window
    injected = np.array([settled.settlement.node_kw, settled.settlement.node_kvar])[:, :, None]
    settings = settings_after(previous.grid_state) if previous else None
    error, _, is_carried = settled.context.run_flow(settled.step).errors(settled.step, settings, *injected)
    if not is_carried:
        yield "the limits are AC-safe, but the trades have no AC solution"
        return
    unexpected = error - window.correction.error[:, :1] if window.correction else error
    bound = window.bound[:, 0]
    beyond = ((network.usage(*injected) - network.usage_error(unexpected))[:, 0] - bound) / network.usage_per_pu(bound)
    if name := _most_exceeded(network, beyond):
        yield f"the limits are AC-safe, but {name}"


def _check_homes(settled: Round, previous: Round | None) -> Iterator[str]:
    """Every aggregator keeps its device limits, and its stored energy carries over from the round before."""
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
        if _differ(offer.x0_kwh, state.stored_kwh, DEVICE_LIMIT_KW):
            yield f"{offer.sender} does not start with the stored energy that it ended the last step with"


def _check_market_rules(settled: Round) -> Iterator[str]:
    """Each income is what the market design gives, and the design's own checks hold."""
    design = settled.context.design
    names = settled.setup.aggregators
    booked = incomes_in(settled.ledger)
    shares, p_kw, q_kvar = settled.shares, settled.traded.p_kw[:, 0], settled.traded.q_kvar[:, 0]
    settle = partial(design.settle, settled.public_window, settled.prices, 0, shares)
    # The design's rules are for the trades. What the inverters then changed is only billed.
    of_trades = settle(p_kw, q_kvar) if settled.inverters else booked
    upstream = _traded_upstream(settled)
    yield from design.audit(
        ExecutedStep(settled.window, settled.posted, shares, p_kw, q_kvar, *upstream, of_trades, names)
    )
    due = settle(settled.dispatch.p_kw[:, 0], q_kvar)
    booked_c, due_c = (np.array([each.energy_c, each.reactive_c, each.limit_c]) for each in (booked, due))
    if _differ(booked_c, due_c):
        yield f"the income booked to {names[np.abs(booked_c - due_c).max(axis=0).argmax()]} is not what its trade earns"


class _RowsByStep:
    """Hands out a stored table's rows step by step, without holding the whole."""

    def __init__(self, pieces: Iterator[pa.Table]) -> None:
        self._pieces, self._rest = pieces, None

    def take(self, rows: int) -> pa.Table | None:
        while (self._rest is None or len(self._rest) < rows) and (piece := next(self._pieces, None)) is not None:
            self._rest = piece if self._rest is None else pa.concat_tables([self._rest, piece])
        if self._rest is None:
            return None
        taken, self._rest = self._rest[:rows], self._rest[rows:]
        return taken

    def skip(self, step: int) -> None:
        """Drops the rows of a step that was not compared, so that later steps are compared with their own."""
        while (rows := self.take(_ROWS_AT_ONCE)) and "step" in rows.column_names:
            if others := rows.filter(rows["step"].to_numpy() != step):
                self._rest = pa.concat_tables([others, self._rest])
                return

    def any_left(self) -> bool:
        return bool(self.take(1))


def _check_tables(settled: Round, stored: dict[str, _RowsByStep]) -> Iterator[str]:
    for name, expected in tables_of(settled).items():
        found = stored[name].take(len(expected))
        if not len(expected):
            continue
        for key in expected.column_names:
            if found is None or key not in found.column_names or not _same_column(found[key], expected[key]):
                yield f"{key} in the table {name} is not what the log gives"
                break


def _same_column(found: pa.ChunkedArray, expected: pa.ChunkedArray) -> bool:
    if not pa.types.is_floating(expected.type) or found.type != expected.type or len(found) != len(expected):
        return bool(found.equals(expected))
    return bool(np.allclose(found.to_numpy(), expected.to_numpy(), rtol=_ROUNDING, atol=1e-5, equal_nan=True))


def _alike(stated: Any, expected: Any) -> bool:
    if isinstance(expected, dict) and isinstance(stated, dict):
        return stated.keys() == expected.keys() and all(_alike(stated[key], expected[key]) for key in expected)
    if isinstance(expected, float) and isinstance(stated, float | int):
        return not _differ(stated, expected)
    return bool(stated == expected)
