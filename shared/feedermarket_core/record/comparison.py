"""Compares a run's stored tables and summary with those that its log gives."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from feedermarket_core.record.arrow import to_numpy
from feedermarket_core.record.damage import REBUILD, DamageError
from feedermarket_core.record.table_files import TableFiles
from feedermarket_core.record.tolerances import ROUNDING, differ


class TableComparison:
    """Compares the stored tables with the expected rows, round by round. It drops a table at its first fault."""

    def __init__(self, files: TableFiles, names: Iterable[str], steps: range) -> None:
        self._files = files
        self._tables = {name: _RowsByStep(files.read(name, None, steps)) for name in names}

    def faults(self, step: int, expected: Mapping[str, pa.Table] | None) -> list[DamageError]:
        """The faults in the rows of the next step. Where nothing is `expected`, those rows are only read."""
        faults = {}
        for name, rows in self._tables.items():
            try:
                found = rows.take(step)
            except DamageError as error:
                faults[name] = error
                continue
            if expected and (key := _differing_column(found, expected[name])):
                faults[name] = DamageError(
                    f"step {step}: {key} in the table {name} is not what the log gives, so "
                    f"{self._files.source(name, step)} is damaged.",
                    REBUILD,
                )
        for name in faults:
            del self._tables[name]
        return list(faults.values())

    def faults_after(self, last_step: int) -> list[DamageError]:
        """A fault for each table that has rows left when every step has been taken."""
        return [
            DamageError(f"{self._files.source(name, last_step)} has rows that the log does not.", REBUILD)
            for name, rows in self._tables.items()
            if rows.any_left()
        ]


class _RowsByStep:
    """Reads a stored table one step at a time, without holding all of it in memory."""

    def __init__(self, pieces: Iterator[pa.Table]) -> None:
        self._pieces, self._rest = pieces, None

    def take(self, step: int) -> pa.Table | None:
        """The next rows that belong to this step. None if the table has no piece at all."""
        taken: list[pa.Table] = []
        while True:
            if self._rest is not None:
                others = np.flatnonzero(to_numpy(self._rest["step"]) != step)
                count = others[0] if others.size else len(self._rest)
                taken.append(self._rest[:count])
                self._rest = self._rest[count:]
            if self.any_left() or (piece := next(self._pieces, None)) is None:
                return pa.concat_tables(taken) if taken else None
            self._rest = piece

    def any_left(self) -> bool:
        return self._rest is not None and len(self._rest) > 0


def _differing_column(found: pa.Table | None, expected: pa.Table) -> str | None:
    for key in expected.column_names:
        if found is None or found.column_names.count(key) != 1 or not _same_column(found[key], expected[key]):
            return str(key)
    return None


def _same_column(found: pa.ChunkedArray, expected: pa.ChunkedArray) -> bool:
    if found.equals(expected):
        return True
    if not pa.types.is_floating(expected.type) or found.type != expected.type or len(found) != len(expected):
        return False
    return bool(np.allclose(to_numpy(found), to_numpy(expected), rtol=ROUNDING, atol=1e-5, equal_nan=True))


def differing_figures(summary: dict[str, Any], figures: dict[str, Any]) -> list[str]:
    """The keys in which a stored summary differs from `figures`. An unfinished run's summary may lack keys."""
    expected = json.loads(json.dumps(figures))
    stated = {key: value for key, value in summary.items() if key not in ("status", "error")}
    keys = expected | stated if summary["status"] == "complete" else stated
    return [key for key in keys if key not in stated or key not in expected or not _alike(stated[key], expected[key])]


def _alike(stated: Any, expected: Any) -> bool:
    if isinstance(expected, dict) and isinstance(stated, dict):
        return stated.keys() == expected.keys() and all(_alike(stated[key], expected[key]) for key in expected)
    if isinstance(expected, float) and isinstance(stated, float | int):
        return not differ(stated, expected)
    return bool(stated == expected)
