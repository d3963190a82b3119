"""Find the columns of a table that hold dates, times of day or the numbers of intervals."""

import re
from dataclasses import dataclass, field, replace
from datetime import timedelta, timezone

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.clock import wall_text
from feedermarket_core.readers.series.columns import Column
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.shapes import COLUMNS_SEARCHED, shape_of
from feedermarket_core.readers.series.zones import zone_column
from feedermarket_core.readers.table import InputTable, name_key
from feedermarket_core.readers.table.times import in_format, is_date, time_of_day

_PARTS = ("year", "month", "day")
_MOST_JOINED = 6
_NUMBER_NAME = (
    r"(settlement|trading|delivery)?(period|interval|halfhour|hour|hr|he|tp|sp|slot)(ending|beginning|number|no|id)?"
)
_BETWEEN_ENDS = r"\s+(?:-|–|~|to|bis)\s+"
_HOURS = r"^(\d\d?)[^\w]?[-–][^\w]?(\d\d?)$"  # as 00 - 01
_RANGES = (
    rf"^(?P<start>.*\d[:.]\d\d.*?){_BETWEEN_ENDS}(?P<end>.*\d[:.]\d\d.*)$",
    r"^(?P<start>\d{4}-.*:.*)/(?P<end>\d{4}-.*)$",
    r"^(?P<start>.*\d:\d\d(?: ?[aApP][mM])?) ?(?:-|–|to) ?(?P<end>\d\d?:\d\d(?::\d\d)?(?: ?[aApP][mM])?)$",
)


@dataclass(frozen=True, eq=False)
class TimeCells:
    """The cells of one column of times, in a usual spelling."""

    column: Column
    name: str
    cells: pa.Array

    @property
    def first(self) -> str:
        return self.cells[0].as_py()


@dataclass
class TimeColumns:
    """The columns of a table that have to do with time, by kind."""

    dates: list[TimeCells] = field(default_factory=list)  # with or without times of day
    clocks: list[TimeCells] = field(default_factory=list)  # times of day
    numbers: list[TimeCells] = field(default_factory=list)  # of the intervals of a day, if the dates stand alone
    unreadable: list[Column] = field(default_factory=list)  # meant as times
    offsets: Floats | None = None  # [rows] seconds ahead of UTC, from a column of their own
    used: set[int] = field(default_factory=set)


def find_time_columns(cells: InputTable, columns: list[Column], context: Context) -> TimeColumns:
    """Sort out which of `columns` hold times. A column of ranges, such as 0:00-0:30, gives a start and an end."""
    columns = [column for column in columns if column.role in (None, "date", "time")]
    found = TimeColumns()
    if zones := zone_column(columns):
        found.used.add(zones.index)
        found.offsets = _offsets(cells, zones)
    candidates = _in_stated_format(cells, columns, found, context) or _from_parts(cells, columns, found)
    top = [cells.row(row) for row in range(min(3, len(cells)))]
    for column in columns:
        texts = [row[column.index] for row in top if row[column.index]]
        if column.index in found.used or not texts:
            continue
        if not any(shape_of(text) == "number" for text in texts):
            if any(map(str.isdigit, texts[0])):
                candidates += _split_ranges(TimeCells(column, column.name, cells.columns[column.index]))
        elif (re.match(r"\d{5}", texts[0]) and _is_meant_as_time(column)) or _is_unix_time(column, texts):
            found.dates.append(TimeCells(column, column.name, cells.columns[column.index]))
        elif texts[0].isdigit() and (column.role or re.fullmatch(_NUMBER_NAME, name_key(column.name))):
            found.numbers.append(TimeCells(column, column.name, cells.columns[column.index]))
    for candidate in candidates:
        column = candidate.column
        texts = [text for text in candidate.cells[:3].to_pylist() if text]
        if any(map(time_of_day, texts)):
            found.clocks.append(candidate)
        elif any(map(is_date, texts)):
            found.dates.append(candidate)
        elif column.role or names.names_time(column.name):
            found.unreadable.append(column)
    if not found.clocks and not any(":" in each.first for each in found.dates):
        _find_by_numbers(cells, [column for column in columns if column.index not in found.used], found)
    found.used.update(each.column.index for each in (*found.dates, *found.clocks))
    return found


def _offsets(cells: InputTable, column: Column) -> Floats | None:
    """Each row's offset, if every cell is one, like +10:00, 10 or AEST."""
    texts, index = cells.labels(column.index)
    times = [time_of_day(f"0:00 {'+' if text[:1].isdigit() else ''}{text[:20]}") for text in texts]
    offsets = np.array([time[1] if time else np.nan for time in times])
    return None if np.isnan(offsets).any() else offsets[index]


def usual_count(highest: int) -> int | None:
    """The usual number of intervals in a day (24, 48, 96 or 288), given the most that any day has.

    That day may have 25 hours. None if `highest` fits no usual number.
    """
    return next((count for count in (24, 48, 96, 288) if highest in (count, count * 25 // 24)), None)


def _find_by_numbers(cells: InputTable, columns: list[Column], found: TimeColumns) -> None:
    """Add dates like 20120701, times of day like 1330 and the numbers of a day's intervals, under any name."""
    for column in columns[:COLUMNS_SEARCHED]:
        whole = TimeCells(column, column.name, cells.columns[column.index])
        if not whole.first.isdecimal() or (found.dates and column.index == found.dates[0].column.index):
            continue
        texts = pc.unique(whole.cells[:100_000])
        if not found.dates:
            if _all_match(texts, r"^(19[7-9]|20[0-4])\d[01]\d[0-3]\d$"):
                found.dates.append(whole)
        elif len(texts) <= 1441 and _all_match(texts, r"^[0-9]{1,4}$"):
            numbers = np.sort(pc.cast(texts, "int64").to_numpy())
            steps = np.unique(np.diff(numbers // 100 * 60 + numbers % 100))
            if numbers[-1] in range(2300, 2401) and len(steps) == 1 and len(numbers) >= 24:
                clock = pc.replace_substring_regex(pc.utf8_lpad(whole.cells, 4, "0"), r"^(\d\d)(\d\d)$", r"\1:\2")
                found.clocks.append(replace(whole, cells=clock))
            elif numbers[0] <= 1 and (np.diff(numbers) == 1).all():
                _add_numbers(whole, len(numbers), found)


def _all_match(texts: pa.Array, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(texts, pattern)).as_py()


def _add_numbers(whole: TimeCells, count: int, found: TimeColumns) -> None:
    """Add a column that counts up to `count`, if it numbers the intervals of a day, or those of an hour."""
    named = [each for each in found.numbers if each.column is not whole.column]
    if not found.numbers and usual_count(count):
        found.numbers.append(whole)
    elif count in (2, 4, 6, 12) and len(named) == len(found.numbers) - 1 == 1:
        hours = named[0]
        if _all_match(hours.cells, r"^[0-9]{1,2}$") and _all_match(whole.cells, r"^[0-9]{1,2}$"):
            hour, part = (pc.cast(each.cells, "int64").to_numpy() for each in (hours, whole))
            number = (hour - (hour.min() > 0)) * count + part - part.min() + 1
            found.numbers[:] = [TimeCells(hours.column, "interval", pa.array(number).cast(pa.string()))]
            found.used.add(whole.column.index)


def _is_meant_as_time(column: Column) -> bool:
    """Whether a column of numbers is one of times by its name. `Energy to grid` is not."""
    meaning = names.meaning(column.name)
    return bool(column.role) or (names.names_time(column.name) and not (meaning.role or meaning.unit))


def _is_unix_time(column: Column, texts: list[str]) -> bool:
    """Whether a column without a name holds seconds since 1970. A meter's number would not change."""
    return not column.name and len(set(texts)) > 1 and all(re.fullmatch(r"1\d{9}", text) for text in texts)


def _split_ranges(whole: TimeCells) -> list[TimeCells]:
    if re.fullmatch(_HOURS, whole.first) and len(pc.unique(whole.cells[:100_000])) in range(23, 26):
        whole = replace(whole, cells=pc.replace_substring_regex(whole.cells, _HOURS, r"\1:00 - \2:00"))
    pattern = next((pattern for pattern in _RANGES if re.match(pattern, whole.first[:200])), None)
    if pattern is None:
        return [whole]
    halves = pc.extract_regex(whole.cells, pattern)
    start, end = (pc.if_else(halves.is_valid(), halves.field(half), whole.cells) for half in ("start", "end"))
    if pattern == _RANGES[-1] and re.search(r"\S-\d\d:\d\d$", whole.first):
        # 13:00-05:00 is a time with its offset, which hardly changes from row to row.
        clocks = pc.replace_substring_regex(start[:100], r"^.*[ T]", "")
        if 2 * len(pc.unique(end[:100])) <= max(len(pc.unique(clocks)), 2):
            return [whole]
    return [
        TimeCells(whole.column, _named_as(whole.name, "start"), start),
        TimeCells(whole.column, _named_as(whole.name, "end"), end),
    ]


def _named_as(name: str, stamp: str) -> str:
    """The name for one end of a column of ranges."""
    return " ".join([*(word for word in name.split() if not names.stamp_in(word)), stamp])


def _joined(cells: InputTable, columns: list[Column], separator: str) -> pa.Array:
    return pc.binary_join_element_wise(*(cells.columns[column.index] for column in columns), separator)


def _from_parts(cells: InputTable, columns: list[Column], found: TimeColumns) -> list[TimeCells]:
    """The dates of a table with columns for the year, the month and the day, and its times if it has minutes too."""
    by_name = {name_key(column.name): column for column in columns[:COLUMNS_SEARCHED]}
    if not all(part in by_name for part in _PARTS) or any(shape_of(cell) == "date" for cell in cells.row(0)):
        return []
    parts = [by_name[part] for part in _PARTS]
    joined = [TimeCells(parts[-1], "date", _joined(cells, parts, "-"))]
    if "hour" in by_name and "minute" in by_name and by_name["minute"].first != "60":  # which only closes the hour
        parts += [by_name["hour"], by_name["minute"]]
        clock = pc.replace_substring_regex(_joined(cells, parts[-2:], ":"), r":(\d)$", r":0\1")
        joined.append(TimeCells(by_name["hour"], "time", clock))
    found.used.update(column.index for column in parts)
    return joined


def _in_stated_format(
    cells: InputTable, columns: list[Column], found: TimeColumns, context: Context
) -> list[TimeCells]:
    """The times that are spelled as `time_format` says, in one column or in several."""
    if not (spelling := context.settings.time_format):
        return []
    stated = [column for column in columns if column.role]
    pool = stated or columns[:COLUMNS_SEARCHED]
    sizes = range(1, _MOST_JOINED + 1)
    runs = [pool[at : at + size] for size in sizes for at in range(len(pool) + 1 - size)]
    respelled = []
    for run in runs:
        if found.used & {column.index for column in run}:
            continue
        name, text = " ".join(column.name for column in run), " ".join(column.first for column in run)
        ends = re.split(_BETWEEN_ENDS, text[:200])
        if in_format(text, spelling):
            parts = {name: _joined(cells, run, " ")}
        elif len(ends) == 2 and all(in_format(end, spelling) for end in ends):
            whole = _joined(cells, run, " ")
            cut_off = {"start": f"{_BETWEEN_ENDS}.*", "end": f".*{_BETWEEN_ENDS}"}
            parts = {_named_as(name, end): pc.replace_substring_regex(whole, rest, "") for end, rest in cut_off.items()}
        else:
            continue
        found.used.update(column.index for column in run)
        respelled += [
            TimeCells(run[0], name, _respelled(cells, each, spelling, context)) for name, each in parts.items()
        ]
    if not respelled:
        meant = stated or [column for column in pool if names.names_time(column.name)] or pool[:1]
        text = " ".join(column.first for column in meant)
        raise InputError(f"{cells.place(0)}: {text[:60]!r} does not fit {context.section}.time_format, {spelling!r}.")
    return respelled


def _respelled(cells: InputTable, texts: pa.Array, spelling: str, context: Context) -> pa.Array:
    """Convert times from the `strptime` format `spelling` to the standard spelling."""
    coded = pc.dictionary_encode(texts)
    has_date = bool(re.search("%[Yy]", spelling))
    usual = []
    for at, text in enumerate(coded.dictionary.to_pylist()):
        if not (time := in_format(text, spelling)):
            row = int(np.argmax(coded.indices.to_numpy() == at))
            raise InputError(f"{cells.place(row)}: {text[:60]!r} does not fit {context.section}.time_format.")
        wall, offset = time
        zone = "" if np.isnan(offset) else f" {timezone(timedelta(seconds=offset))}"
        usual.append((wall_text(wall) if has_date else wall_text(wall % DAY)[11:]) + zone)
    return pa.array(usual).take(coded.indices)
