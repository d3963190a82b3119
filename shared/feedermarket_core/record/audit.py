"""Check a run from its message log, and then its tables and summary against that log."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import RunError
from feedermarket_core.market.certificate import (
    BALANCE_SHARE,
    CONSTRAINT_SHARE,
    DEVICE_LIMIT_KW,
    Certificate,
    capacity_kw,
    certify_feasible,
)
from feedermarket_core.network.individual import own_scale
from feedermarket_core.protocol.messages.dnsp import Envelopes
from feedermarket_core.protocol.rules import incomes
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.round import Round
from feedermarket_core.record.tables import TABLES, tables_of

Check = Callable[[Round, Round | None], Iterable[str]]  # of a round, with the one before

_ROUNDING = 1e-9


def audit(folder: RunFolder, more: Sequence[Check] = ()) -> Iterator[str]:
    """Every problem found, in words. Each of `more` is asked about every round that is otherwise sound."""
    try:
        setup = folder.setup
    except RunError as error:
        yield str(error)
        return
    rounds, previous, sound = folder.log.rounds(), None, True
    stored = {name: _RowsByStep(folder.pieces(name)) for name in TABLES}
    for step in range(min(rounds, setup.steps)):
        try:
            played = folder.round(step)
            problems = [*check_round(played, previous)]
            problems = problems or [*_check_tables(played, stored)]
            problems = problems or [problem for check in more for problem in check(played, previous)]
            yield from (f"step {step}: {problem}." for problem in problems)
            previous, sound = played, sound and not problems
        except RunError as error:
            yield str(error)
            previous, sound = None, False
    if rounds < setup.steps:
        yield f"step {rounds} of {setup.steps} is missing from the log. Is the run unfinished?"
    elif sound:
        yield from (
            f"the table {name} has rows that the log does not." for name, rows in stored.items() if rows.any_left()
        )
        try:
            stated, figures = folder.summary(), json.loads(json.dumps(folder.figures()))
            yield from (
                f"summary.json: {key} is not what the log gives."
                for key in figures
                if not _alike(stated.get(key), figures[key])
            )
        except RunError as error:
            yield str(error)


def check_round(played: Round, previous: Round | None) -> Iterator[str]:
    if played.tick.time.timestamp() != played.setup.timeline.time_of(played.step).timestamp():
        yield "the tick has the wrong time"
    yield from (
        f"the prices were not certified: {cause}" for cause in Certificate(**played.notice.certificate).failures()
    )
    yield from _check_power(played)
    yield from _check_homes(played, previous)
    if played.request and played.envelopes:
        classes, asked = played.classes[0], played.request.classes(played.setup)
        traits = [(getattr(asked, name), values) for name, values in vars(classes).items() if values is not None]
        if any(_differ(*pair) for pair in traits) or played.envelopes.node != played.request.node:
            yield "the envelopes are not for the capability that was offered"
            return
        yield from _check_limits(played, played.envelopes)
    yield from _check_money(played)


def _differ(stated: Any, expected: Any, allowed: float | None = None) -> bool:
    stated, expected = np.asarray(stated, float), np.asarray(expected, float)
    allowed = _ROUNDING * np.abs(expected).max(initial=1e-3) if allowed is None else allowed
    return stated.shape != expected.shape or not (np.abs(stated - expected) <= allowed).all()


def _check_power(played: Round) -> Iterator[str]:
    window, dispatch, settlement = played.window, played.dispatch, played.settlement
    upstream, point_kw, point_kvar = window.upstream, window.by_point(dispatch.p_kw), window.by_point(dispatch.q_kvar)
    traded = np.array([settlement.upstream_kw]), np.array([settlement.upstream_kvar])
    yield from certify_feasible(window, dispatch, *traded).failures()
    if (np.concatenate([traded[0], -traded[0], abs(traded[1])]) > upstream.limits()[:, 0] + DEVICE_LIMIT_KW).any():
        yield "the upstream grid's limits are broken"
    if _differ(settlement.node_kw, point_kw[:, 0]) or _differ(settlement.node_kvar, point_kvar[:, 0]):
        yield "the settlement's nodal totals are not the sums of the trades"
    if _differ(played.grid_state.v_pu, window.grid.voltages_pu(point_kw, point_kvar)[:, 0]):
        yield "the linear voltages do not follow from the trades"


def _check_homes(played: Round, previous: Round | None) -> Iterator[str]:
    fleet, dispatch, ids = played.window.fleet, played.dispatch, played.setup.aggregators
    p_kw, q_kvar, shed_kw, spill_kw, u_kw, _ = (values[:, 0] for values in vars(dispatch).values())

    def outside(values: Floats, low: Any, high: Any) -> Floats:
        return np.maximum(np.maximum(low - values, values - high), 0)

    errors = {
        "trades outside its own limits": outside(p_kw, fleet.p_min_kw, fleet.p_max_kw)
        + outside(q_kvar, fleet.q_min_kvar, fleet.q_max_kvar),
        "charges outside its own limits": fleet.by_owner(outside(u_kw, fleet.u_min_kw[:, 0], fleet.u_max_kw[:, 0])),
        "sheds or spills what it cannot": outside(shed_kw, 0, fleet.sheddable_kw[:, 0]) + outside(spill_kw, 0, np.inf),
        "does not conserve power": abs(fleet.net_supply_kw[:, 0] + shed_kw - fleet.by_owner(u_kw) - spill_kw - p_kw),
        "has stored energy that does not follow from its trade": fleet.by_owner(
            abs(fleet.stored_kwh(dispatch.u_kw, played.setup.step_hours, dispatch.missed_kwh)[:, 0] - played.stored_kwh)
        ),
    }
    for what, error in errors.items():
        if error.max() > DEVICE_LIMIT_KW:
            yield f"{ids[error.argmax()]} {what}, by {error.max():.4g}"
    for offer, state in zip(played.offers, previous.states, strict=True) if previous else ():
        never_offered = not state.stored_kwh and previous and state.sender in previous.notice.held
        if (
            offer.x0_kwh != state.stored_kwh
            and not never_offered
            and _differ(offer.x0_kwh, state.stored_kwh, DEVICE_LIMIT_KW)
        ):
            yield f"{offer.sender} does not start with the stored energy that it ended the last step with"


def _check_limits(played: Round, envelopes: Envelopes) -> Iterator[str]:
    window, prices, grid, (classes, member_of) = played.window, played.prices, played.setup.grid, played.classes
    shares = envelopes.first_step(played.setup).shares(grid, 0)
    if _differ(classes.size @ shares / grid.bound, window.bound[:, 0] / grid.bound, CONSTRAINT_SHARE):
        yield "limit trades do not balance: the envelopes do not add up to the grid's limits"
    at_points = prices.at_points(grid, window.step_hours)
    if prices.limit_c.min() < 0 or _differ([played.notice.node_c_per_kwh, played.notice.node_c_per_kvarh], at_points):
        yield "the nodal prices do not follow from the prices of energy, reactive power and limits"
    if not played.setup.limit_trading:
        used = grid.usage_of_each(window.point, played.dispatch.p_kw[:, 0], played.dispatch.q_kvar[:, 0])
        beyond = ((used - shares[member_of]) / own_scale(grid, len(used))).max(axis=1) * (member_of >= 0)
        if beyond.max() > CONSTRAINT_SHARE:
            yield f"{played.setup.aggregators[beyond.argmax()]} is outside its envelope, which cannot be traded"


def _check_money(played: Round) -> Iterator[str]:
    window, prices, dispatch, ledger = played.window, played.prices, played.dispatch, played.ledger
    traded, hours = (dispatch.p_kw[:, 0], dispatch.q_kvar[:, 0]), window.step_hours
    due = list(vars(incomes(played.setup, played.public_window, played.notice, played.envelopes, *traded)).values())
    booked = np.array([ledger.energy_income_c, ledger.reactive_income_c, ledger.limit_income_c])
    if _differ(booked, due):
        worst = played.setup.aggregators[np.abs(booked - due).max(axis=0).argmax()]
        yield f"the income booked to {worst} is not what its trade earns"
    if not played.envelopes:  # the retailer keeps what neighbours would have traded
        return
    energy, reactive = prices.energy_c_per_kwh[0], prices.reactive_c_per_kvarh[0]
    upstream_kw = played.settlement.upstream_kw - window.bought_losses_kw[0]
    upstream_c = hours * (energy * upstream_kw + reactive * played.settlement.upstream_kvar)
    allowed_c = hours * (abs(energy) + abs(reactive)) * BALANCE_SHARE * capacity_kw(window)
    if (
        abs(left_c := booked.sum() + upstream_c)
        > allowed_c + CONSTRAINT_SHARE * prices.limit_c[:, 0] @ window.bound[:, 0]
    ):
        yield f"the money does not add up: {left_c:.4g} c are left over"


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

    def any_left(self) -> bool:
        return bool(self.take(1))


def _check_tables(played: Round, stored: dict[str, _RowsByStep]) -> Iterator[str]:
    for name, expected in tables_of(played).items():
        found = stored[name].take(len(expected))
        for key in expected.column_names if len(expected) else []:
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
