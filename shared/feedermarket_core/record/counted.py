"""The rows of a run's tables that count towards its results, which are all but those of the warm-up."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from feedermarket_core.base.arrays import Floats
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record.columns import ColumnReader, PieceReader
from feedermarket_core.record.extremes import Extremes

# These can be very large. They have the same rows in every step, so their column `step` need not be read.
_EVEN_TABLES = ("dispatch", "connections", "voltages", "nodes", "lines")


class CountedRows:
    """The first `rounds` rounds without the warm-up. `whole` and `pieces` read the tables with the warm-up in them."""

    def __init__(self, setup: Setup, rounds: int, whole: ColumnReader, pieces: PieceReader | None = None) -> None:
        self.steps = range(setup.counted_steps.start, rounds)  # as the run numbers them
        self._whole = whole
        self._pieces = pieces or (lambda table, names: [[whole(table, name) for name in names]])
        self._first_rows: dict[str, int] = {}

    def column(self, table: str, name: str) -> Any:
        """A column without the warm-up's rows. It is a view, not a copy."""
        values = self._whole(table, name)
        if not self.steps.start:
            return values
        if table in _EVEN_TABLES:
            return values[len(values) // self.steps.stop * self.steps.start :]
        if table not in self._first_rows:
            self._first_rows[table] = int(np.searchsorted(self._whole(table, "step"), self.steps.start))
        return values[self._first_rows[table] :]

    def by_step(self, table: str, name: str) -> Floats:
        """A column as [counted steps, rows of one step]."""
        return np.asarray(self.column(table, name)).reshape(len(self.steps), -1)

    def extremes(
        self, table: str, names: list[str], places: int, values: Callable[..., Sequence[Floats]] = lambda *each: each
    ) -> Extremes:
        """Each step's extremes of `values(*columns)`, in a table that has `places` rows in each step.

        The table is read piece by piece, since a year of a large feeder would fill the memory.
        """
        pieces = ([column.reshape(-1, places) for column in piece] for piece in self._pieces(table, names))
        found = [Extremes.of(*values(*piece)) for piece in pieces]
        return Extremes._make(np.concatenate(parts)[self.steps.start :] for parts in zip(*found, strict=True))

    def steps_where(self, found: ArrayLike) -> list[int]:
        """The numbers of the steps in which `found`, [counted steps], is true or not zero."""
        return [self.steps[row] for row in np.flatnonzero(found)]
