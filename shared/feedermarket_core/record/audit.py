"""Check a run from its message log, and then its tables and summary against that log."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from feedermarket_core.base.errors import RunError
from feedermarket_core.record import account
from feedermarket_core.record.agreement import ROUNDING, differ
from feedermarket_core.record.audit_round import check_round
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.round import Round
from feedermarket_core.record.tables import table_names, tables_of

Check = Callable[[Round, Round | None], Iterable[str]]  # the problems of a round, given the one before it

_ROWS_AT_ONCE = 10_000


def audit(
    folder: RunFolder, more: Sequence[Check] = (), on_progress: Callable[[int], None] = lambda _: None
) -> Iterator[str]:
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
            problems = [*check_round(settled, previous), *account.check(settled)]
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
        on_progress(step + 1)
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
    return bool(np.allclose(found.to_numpy(), expected.to_numpy(), rtol=ROUNDING, atol=1e-5, equal_nan=True))


def _alike(stated: Any, expected: Any) -> bool:
    if isinstance(expected, dict) and isinstance(stated, dict):
        return stated.keys() == expected.keys() and all(_alike(stated[key], expected[key]) for key in expected)
    if isinstance(expected, float) and isinstance(stated, float | int):
        return not differ(stated, expected)
    return bool(stated == expected)
