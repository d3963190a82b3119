"""Open a table of time series: find its header, its times, the labels of its rows and its columns of numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow.compute as pc

from feedermarket_core.base.arrays import Ints
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.columns import Column, filled_texts, has_numbers, read_columns
from feedermarket_core.readers.series.context import OTHER, Context
from feedermarket_core.readers.series.counted import counted_stamps
from feedermarket_core.readers.series.day_rows import (
    DayRows,
    Days,
    columns_of_the_day,
    read_days,
    words_beside_the_time,
)
from feedermarket_core.readers.series.header import find_table
from feedermarket_core.readers.series.interval_rows import IntervalRows
from feedermarket_core.readers.series.label_search import ask_about_fuels, with_label_by_content
from feedermarket_core.readers.series.labels import Group, Labels
from feedermarket_core.readers.series.layout import Layout
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.stamps import Stamps, read_stamps
from feedermarket_core.readers.series.time_columns import TimeColumns, find_time_columns
from feedermarket_core.readers.series.unpivot import unpivoted
from feedermarket_core.readers.series.zones import zone_beside_the_times
from feedermarket_core.readers.table import InputTable, Rows, name_key
from feedermarket_core.readers.table.files import likely_sheets, several_tables

_MOST_LABELS_FOUND = 2  # by what is in them: a meter and a channel
_UNITS_IN_CELLS = ("kWh", "Wh", "MWh", "kW")  # W alone may be a flag
_ROWS_PER_LABEL = 12  # at least, for a column of whole numbers to pass for labels


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """A table of time series whose numbers have yet to be read."""

    cells: InputTable
    remarks: list[list[str]]  # the rows above and below it
    columns: list[Column]  # of values. A table with a row per day has one, which stands for all times of day
    labels: Labels
    groups: list[Group]
    times: Stamps | Days
    context: Context

    @property
    def is_clock_assumed(self) -> bool:
        """Whether the times are on the run's clock only because nothing names another."""
        has_offsets = isinstance(self.times, Stamps) and self.times.offset is not None
        return self.times.clock is self.context.run_clock and not has_offsets

    def read(self, columns: list[Column], groups: list[Group]) -> Layout:
        """Parse the numbers of these columns and groups. Other cells are not parsed, and so may be invalid."""
        if isinstance(self.times, Days):
            return DayRows(self.cells, self.times, groups, self.context)
        return IntervalRows(self.cells, self.times, columns, groups, self.context)


def open_series(sheets: Sequence[Rows | InputTable], context: Context) -> SeriesTable:
    """Choose a sheet, and work out its layout: the header, the times, the labels and the columns of values."""
    headed = find_table(_choose_sheet(sheets, context), context)
    cells, columns = read_columns(headed, context)
    all_names = list(cells.names)
    if not (day_columns := columns_of_the_day(columns, cells.source, context)):
        cells, columns = unpivoted(cells, columns, context)
    labels = Labels.by_name(cells, columns, context)
    taken = {*labels.columns, *day_columns}
    found = find_time_columns(cells, [column for column in columns if column.index not in taken], context)
    zone = zone_beside_the_times(cells, columns, headed.remarks)
    times: Days | Stamps | None
    if day_columns:
        times = read_days(cells, day_columns, labels, found, zone, context)
    else:
        times = read_stamps(cells, found, zone, context)
    taken |= found.used

    rest = [column for column in _with_their_units(cells, columns) if column.index not in taken]
    values = [column for column in rest if column.is_stacked]
    if not values and not day_columns:
        values = [column for column in rest if _holds_values(cells, column, context)]
    labels = replace(labels, unit=labels.unit or _column_of_units(rest))
    labels, groups = _grouped(cells, labels, rest, values, _time_of_each_row(cells, times, found), context)
    values = [column for column in values if column.index not in labels.columns]
    if day_columns:
        values = [Column(-1, words_beside_the_time(columns[min(day_columns)].name), "", is_stacked=True)]
    context.check_stated(cells.source, all_names, sorted({group.channel for group in groups}))
    labels.tell_quality(cells, context)
    if labels.is_guess and labels.channel:
        context.notes.say(
            f"{labels.channel.label} is taken for the channel, as its texts name flows{context.see('columns')}."
        )
        context.questions.offer_in(
            "columns", labels.channel.key, Entry("channel", "as it is taken to be", is_optional=True)
        )
    if not context.kind.is_level and not context.first_release:
        ask_about_fuels(cells, [column for column in rest if column.index not in labels.columns], context)
    roles = dict.fromkeys(found.used, "time") | labels.columns
    for column in columns:
        if column.key and column.index not in day_columns:
            context.notes.roles[column.key] = roles.get(column.index, "ignore")

    # A level with only times of day holds for every day. Other series need dates.
    lacks_dates = isinstance(times, Stamps) and not times.has_dates and not context.kind.is_level
    if times is None or (isinstance(times, Stamps) and (lacks_dates or context.settings.start)):
        is_whole = len(groups) == 1 and len(cells) == len(headed.empty_lines)
        times = counted_stamps(cells, times, found, groups, headed.empty_lines if is_whole else None, context)
    return SeriesTable(cells, headed.remarks, values, labels, groups, times, context)


def _grouped(
    cells: InputTable, labels: Labels, rest: list[Column], values: list[Column], times: Ints | None, context: Context
) -> tuple[Labels, list[Group]]:
    """The labels, with any that are found among the `rest` of the columns, and the groups of rows that they give."""
    groups = labels.groups(cells, times, context)
    if times is None:
        return labels, groups
    holds_values = set(values)
    spare = [each for each in rest if not each.role and (each not in holds_values or _is_code(cells, each, values))]
    wanted = [each for each in values if each.role or context.kind.role_of(each.name) != OTHER]
    for _ in range(_MOST_LABELS_FOUND):
        taken = labels.columns
        spare, wanted = ([each for each in some if each.index not in taken] for some in (spare, wanted))
        if (fuller := with_label_by_content(labels, groups, cells, spare, wanted, times, context)) == labels:
            break
        labels, groups = fuller, fuller.groups(cells, times, context)
    return labels, groups


def _time_of_each_row(cells: InputTable, times: Days | Stamps | None, found: TimeColumns) -> Ints | None:
    """A number that is the same for the rows of one time, even if that is spelled in an unknown way."""
    if isinstance(times, Days):
        return times.dates
    if times is None:
        return cells.labels(found.unreadable[0].index)[1] if found.unreadable else None
    return times.seconds


def _choose_sheet(sheets: Sequence[Rows | InputTable], context: Context) -> Rows | InputTable:
    def is_known(name: str) -> bool:
        return names.is_header_word(name) or (context.kind.is_level and context.kind.role_of(name) not in (None, OTHER))

    sheet, *others = likely_sheets(sheets, is_known)
    if others:
        context.questions.ask_for("sheet", several_tables([sheet, *others], context.options))
    elif len(sheets) > 1:
        context.notes.say(f"Of {len(sheets)} sheets or files, {sheet.source} is read{context.see('sheet')}.")
    context.notes.say(sheet.note)
    return sheet


def _with_their_units(cells: InputTable, columns: list[Column]) -> list[Column]:
    """The columns. If several have a column of units on their right, each gets that unit added to its name."""
    units = [column for column in columns[1:] if name_key(column.name) in names.UNIT_NAMES and not column.role]
    if len(units) < 2:
        return columns
    columns = list(columns)
    for unit in units:
        if len(texts := {text.casefold() for text in filled_texts(cells, unit)}) == 1:
            left = columns[unit.index - 1]
            columns[left.index] = replace(left, name=f"{left.name} {texts.pop()}")
    return columns


def _column_of_units(columns: list[Column]) -> Column | None:
    """The only column whose first cell is a unit such as kWh, if there is exactly one."""
    found = [
        column
        for column in columns
        if not column.role and names.unit_alone(column.first) and names.meaning(column.first).unit in _UNITS_IN_CELLS
    ]
    return found[0] if len(found) == 1 else None


def _holds_values(cells: InputTable, column: Column, context: Context) -> bool:
    if column.role:
        return column.role not in ("ignore", "date", "time")
    if context.kind.role_of(column.name) not in (None, OTHER) or names.meaning(column.name).unit:
        # Faulty numbers under such a name are to be refused, not passed over.
        return has_numbers(cells, column, loosely=True) or not filled_texts(cells, column)
    if not has_numbers(cells, column):
        return False
    is_id = bool(re.fullmatch("[0-9]{7,}", column.first)) and _is_whole(cells, column)
    return not (is_id and len(pc.unique(cells.columns[column.index])) <= max(1, len(cells) // _ROWS_PER_LABEL))


def _is_code(cells: InputTable, column: Column, values: list[Column]) -> bool:
    """Whether a column of numbers may label the rows, as a meter's number or an interval's does."""
    is_one_of_few = 1 < len(values) < _ROWS_PER_LABEL
    return is_one_of_few and not names.meaning(column.name).unit and _is_whole(cells, column)


def _is_whole(cells: InputTable, column: Column) -> bool:
    return column.first.isdecimal() and pc.all(pc.ascii_is_decimal(cells.columns[column.index][:1000])).as_py()
