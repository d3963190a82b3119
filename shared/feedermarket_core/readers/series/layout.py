"""The interface that the layouts of a table (a row per day, or a row per interval) share, and their helpers."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.series.columns import Column
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.labels import Group
from feedermarket_core.readers.series.readings import Readings, check_magnitude
from feedermarket_core.readers.table import InputTable
from feedermarket_core.readers.table.rows import DoubtError

_SHARE_OF_CORRECTIONS = 0.05  # of the rows. More repeated times are several series


class Series(NamedTuple):
    """The values of one column in one group of rows, in the file's order, and the names to give them."""

    meter: str
    name: str
    values: Floats


class Layout(ABC):
    """Extracts the series of a table.

    The methods that place values in time take the values as an argument, since the caller may have changed their sign.
    """

    @abstractmethod
    def values(self, group: Group, column: Column) -> Floats:
        """A series' values, in the file's order."""

    @abstractmethod
    def in_time_order(self, group: Group, values: Floats) -> Floats:
        """The same values, earliest first."""

    @abstractmethod
    def readings(self, group: Group, series: Series, is_mean: bool) -> list[Readings]:
        """A series in absolute time, with one part for each length of interval.

        `is_mean` says whether its values are means over their intervals, such as kW, or amounts, such as kWh.
        """

    @abstractmethod
    def totals(self, group: Group, series: Series) -> tuple[Readings, int]:
        """A series of running totals, with the rising times at which they were read as its `starts`.

        Also returns the seconds by which the intervals begin after a multiple of its `step`.
        """


def numbers_of(cells: InputTable, columns: list[int], groups: list[Group], context: Context) -> Floats:
    """These columns as numbers, [rows, columns]. Rows outside `groups` are not parsed, and are NaN."""
    if sum(len(group.rows) for group in groups) < len(cells):
        rows = np.sort(np.concatenate([group.rows for group in groups]))
        numbers = np.full((len(cells), len(columns)), np.nan)
        numbers[rows] = _matrix(cells.select(rows), columns, context)
    else:
        numbers = _matrix(cells, columns, context)
    check_magnitude(numbers, lambda at: cells.place(at // len(columns), columns[at % len(columns)]))
    return numbers


def _matrix(cells: InputTable, columns: list[int], context: Context) -> Floats:
    try:
        return cells.matrix(columns)
    except DoubtError as doubt:
        context.questions.ask_for(doubt.setting, str(doubt))
        options = replace(cells.options, decimal="comma" if cells.delimiter == ";" else "point")
        return replace(cells, options=options).matrix(columns)


def as_log(like: Readings, instants: Ints, context: Context) -> Readings:
    """The readings sorted by their `instants`. Where an instant repeats, its last value that is not blank is kept."""
    order = np.lexsort((~np.isnan(like.values), instants))
    is_replaced = np.diff(instants[order]) == 0
    differing = np.flatnonzero(is_replaced & (np.abs(np.diff(like.values[order])) > 0))
    if len(differing) > _SHARE_OF_CORRECTIONS * len(order):
        first, second = order[differing[0] : differing[0] + 2]
        raise InputError(
            f"{like.place(second)}: has the time of {like.place(first)} with another value, as {len(differing):,} rows "
            f"do. Say which column tells them apart{context.see('columns')}."
        )
    context.notes.count("Values replaced by a later row of the same time", like.meter, len(differing))
    order = order[np.append(~is_replaced, True)]
    return replace(like, starts=instants[order], values=like.values[order], lines=like.lines[order])
