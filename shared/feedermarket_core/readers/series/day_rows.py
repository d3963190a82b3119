"""Tables with a row per day and a column per time of day. Ausgrid's two layouts are of this kind."""

import re
from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.clock import ZoneClock
from feedermarket_core.readers.series.clock_changes import WallTimeConverter
from feedermarket_core.readers.series.columns import Column
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.counted import ASSUMED_START
from feedermarket_core.readers.series.labels import Group, Labels
from feedermarket_core.readers.series.layout import Layout, Series, as_log, numbers_of
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.readings import Readings, check_span, check_step
from feedermarket_core.readers.series.shapes import shape_of
from feedermarket_core.readers.series.stamps import choose_times, parse_dates
from feedermarket_core.readers.series.time_columns import TimeColumns
from feedermarket_core.readers.series.zones import file_clock, tell_clock, zone_in
from feedermarket_core.readers.table import InputTable, name_key
from feedermarket_core.readers.table.table import check_widths
from feedermarket_core.readers.table.times import time_of_day

_FEWEST_TIME_COLUMNS = 12
_TIME = r"\d\d?(?:[:.]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\b\.?)?|\s*[ap]\.?m\b\.?)"
_TIMES_IN_A_NAME = rf"(?i)(?<![\d.:]){_TIME}(?:\s*(?:-|–|to)\s*{_TIME})?(?![\d.:])"
_AUSGRID_ZONE = "Australia/Sydney"


@dataclass(frozen=True, eq=False)
class Days:
    """Each row's date, and the intervals of a day with the column that holds each."""

    dates: Ints  # [rows] each midnight in wall time
    clock: ZoneClock
    columns: list[int]
    starts: Ints  # [columns] seconds after the midnight that begins the row's date
    step: int
    stamp: str
    is_ausgrid: bool  # in either layout. Its readings are kWh, and import is positive


def columns_of_the_day(columns: list[Column], source: str, context: Context) -> dict[int, tuple[int, bool]]:
    """The columns named by a time of day, by index: the time in seconds, and whether it is a range like 0:00-0:30.

    Empty if they are too few to make a table of days.
    """
    by_words: dict[str, dict[int, tuple[int, bool]]] = {}
    for column in columns:
        if column.role != "ignore" and (times := re.search(_TIMES_IN_A_NAME, column.name[:200])):
            ends = [time_of_day(end) for end in re.split(r"\s*(?:-|–|to)\s*", times[0])]
            if ends[0] and ends[-1] and shape_of(column.name) != "date":
                by_words.setdefault(words_beside_the_time(column.name), {})[column.index] = ends[0][0], len(ends) == 2
    if len(sets := [words for words, found in by_words.items() if len(found) >= _FEWEST_TIME_COLUMNS]) > 1:
        doubt = f"{source}: each row has the times of a day more than once, for {listed(map(repr, sets))}."
        raise InputError(f'{doubt} Set all but one of them to "ignore", with a * for the time{context.see("columns")}.')
    # Names such as 1.01 and 1.02 number meters.
    found = by_words[sets[0]] if sets else {}
    return found if found and max(time for time, _ in found.values()) > DAY / 2 else {}


def words_beside_the_time(name: str) -> str:
    """A column's name without its time of day: `kWh 0:30` gives `kWh`."""
    return " ".join(re.sub(_TIMES_IN_A_NAME, " ", name[:200], count=1).split())


def read_days(
    cells: InputTable,
    header: dict[int, tuple[int, bool]],
    labels: Labels,
    found: TimeColumns,
    zone: str | None,
    context: Context,
) -> Days:
    """Read the dates and the intervals of a table with a row per day.

    `header` is from `columns_of_the_day`, and `zone` is any time zone that the remarks name.
    """
    by_customer = labels.meter is not None and name_key(labels.meter.name) == "customer"
    is_published = by_customer and "consumptioncategory" in map(name_key, cells.names)
    columns, starts, step, stamp = _intervals_of_the_day(cells, header, is_published, context)
    is_ausgrid = by_customer and step == 1800 and stamp == "end"
    layout = "Ausgrid's layout" if is_ausgrid else "A table"
    context.notes.say(f"{layout} with a row per day; columns mark the {stamp} of {step // 60}-minute intervals.")
    check_widths(cells, max(columns), min(columns), "readings")

    if context.settings.interval_minutes not in (None, step // 60):
        raise InputError(
            f"{cells.source}: its header has {step // 60}-minute steps. Remove {context.section}.interval_minutes."
        )
    if found.dates:
        wall, name = _dates(cells, found, is_ausgrid, context)
    else:
        wall, name = _counted_dates(cells, labels, found, context), ""
    check_span(wall, cells.lines, cells.place_prefix)
    clock = file_clock(_AUSGRID_ZONE if is_published else zone_in(name) or zone, cells.source, context)
    tell_clock(clock, wall, context)
    return Days(wall, clock, columns, starts, step, stamp, is_ausgrid)


def _dates(cells: InputTable, found: TimeColumns, is_ausgrid: bool, context: Context) -> tuple[Ints, str]:
    """Each row's midnight in wall time, and the name of the column that gives it."""
    if context.settings.start:
        doubt = f"{context.section}.start: is for a file without dates, and {cells.source} has them."
        raise InputError(f"{doubt} Did you mean time.start?")
    named = [each for each in found.dates if each.column.role or names.names_time(each.name)]
    dates = choose_times(cells, named or found.dates, context)
    wall = parse_dates(cells, dates, context, usually_day_first=is_ausgrid).wall
    if len(timed := np.flatnonzero(wall % DAY)):
        place, cell = cells.place(timed[0], dates.column.index), dates.cells[timed[0]].as_py()
        raise InputError(f"{place}: {cell!r} should be a date alone, as the row holds a day.")
    return wall, dates.name


def _counted_dates(cells: InputTable, labels: Labels, found: TimeColumns, context: Context) -> Ints:
    """Each row's midnight in wall time, where the days follow one another from `start`."""
    section, start = context.section, context.settings.start
    if found.unreadable and not start:
        doubt = f"{cells.place(0)}: {found.unreadable[0].first[:60]!r} is not a date."
        context.questions.ask_for("time_format", doubt, f"Correct it, or set {section}.time_format.")
    elif not start:
        advice = f'Set it to "date" in {section}.columns. If the days follow one another, set {section}.start.'
        context.questions.ask_for("start", f"{cells.source}: no column has the date.", advice)
    wall = np.full(len(cells), np.datetime64((start or ASSUMED_START).date(), "s").astype(np.int64))
    for group in labels.groups(cells, None, context):
        wall[group.rows] += DAY * np.arange(len(group.rows))
    return wall


def _intervals_of_the_day(
    cells: InputTable, header: dict[int, tuple[int, bool]], is_published: bool, context: Context
) -> tuple[list[int], Ints, int, str]:
    """The columns in the order of the day, their intervals' starts, the step and the stamp."""
    settings, section = context.settings, context.section
    columns = list(header)
    times = np.array([time for time, _ in header.values()])
    ordered = np.sort(times % DAY)
    step = int(np.median(np.diff(ordered)))
    if not step or not np.array_equal(ordered, np.arange(0, DAY, step)):
        odd = np.setxor1d(ordered, np.arange(0, DAY, step or DAY))
        at = int(odd[0] if len(odd) else ordered[np.argmin(np.diff(ordered))])
        raise InputError(
            f"{cells.source}: the header's {len(times)} times do not divide a day evenly. "
            f"Is the column {at // 3600}:{at // 60 % 60:02} missing, misspelt or there twice?"
        )
    check_step(step, cells.source, context.kind.is_level)

    rising = bool((np.diff(times[:-1]) > 0).all())
    stated = None
    if any(is_range for _, is_range in header.values()):
        stated = "start"
    elif is_published or DAY in times or (rising and times[-1] == 0):
        stated = "end"
    if stated and settings.stamp not in (None, stated):
        raise InputError(f"{cells.source}: the header marks each interval's {stated}. Remove {section}.stamp.")
    stamp = stated or settings.stamp or ("start" if rising and times[0] == 0 else None)
    if not stamp:
        doubt, advice = f"{cells.source}: the times in the header are not in order.", f"Set {section}.stamp."
        context.questions.ask_for("stamp", doubt, advice, Entry(comment='"start" or "end"'))
    if stamp == "end":
        times = np.where((times == 0) & (settings.midnight_ends_date is not False), DAY, times) - step
    order = np.argsort(times)
    return [columns[at] for at in order], times[order], step, stamp or "start"


class DayRows(Layout):
    """The layout with a row per day."""

    def __init__(self, cells: InputTable, days: Days, groups: list[Group], context: Context) -> None:
        self._cells, self._days, self._context = cells, days, context
        self._numbers = numbers_of(cells, days.columns, groups, context)
        self._converter = WallTimeConverter(days.clock, context)

    def values(self, group: Group, column: Column) -> Floats:
        return self._numbers[group.rows].ravel()

    def in_time_order(self, group: Group, values: Floats) -> Floats:
        dates = self._days.dates[group.rows]
        return values if (np.diff(dates) > 0).all() else values.reshape(len(dates), -1)[np.argsort(dates)].ravel()

    def readings(self, group: Group, series: Series, is_mean: bool) -> list[Readings]:
        return [self._converter.from_day_rows(self._in_wall_time(group, series), clock_is_known=self._days.is_ausgrid)]

    def totals(self, group: Group, series: Series) -> tuple[Readings, int]:
        like = self._in_wall_time(group, series)
        wall = like.starts + (like.step if self._days.stamp == "end" else 0)
        log = as_log(like, self._days.clock.instants(wall)[0], self._context)
        return log, int(log.starts[0]) % log.step

    def _in_wall_time(self, group: Group, series: Series) -> Readings:
        days, cells = self._days, self._cells
        starts = (days.dates[group.rows, None] + days.starts).ravel()
        lines = np.repeat(cells.lines[group.rows], len(days.columns))
        return Readings(series.meter, series.name, days.step, starts, series.values, lines, cells.place_prefix)
