"""Tables with a row per meter and day and a column per time of day. Ausgrid's two layouts are of this kind."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters import names
from feedermarket_core.readers.meters.clock import DAY, ZoneClock
from feedermarket_core.readers.meters.clock_changes import WallTimeConverter
from feedermarket_core.readers.meters.columns import Labels, Quantity, check_widths, group_meaning, use_of
from feedermarket_core.readers.meters.names import Meaning
from feedermarket_core.readers.meters.readings import Notes, Readings, check_span, check_step
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.table import InputTable, name_key
from feedermarket_core.readers.table.times import is_date, time_of_day

_FEWEST_TIME_COLUMNS = 12
_AUSGRID_ZONE = "Australia/Sydney"


@dataclass(frozen=True, eq=False)
class _Slots:
    """The intervals of a day, and the column that holds each."""

    columns: list[int]
    starts: Ints  # [columns] seconds after the midnight that begins the row's date
    step: int
    stamp: str


def _time_columns(table: InputTable) -> dict[int, tuple[int, bool]]:
    """The columns that are named by a time of day: its seconds, and whether it starts a range like 0:00-0:30."""
    found = {}
    for column, name in enumerate(table.names):
        ends = [time_of_day(end) for end in re.split(r"\s*(?:-|–|to)\s*", name)]
        if len(ends) <= 2 and ends[0] and ends[-1]:
            found[column] = (ends[0][0], len(ends) == 2)
    return found


def has_day_rows(table: InputTable) -> bool:
    return len(_time_columns(table)) >= _FEWEST_TIME_COLUMNS


def read_day_rows(table: InputTable, settings: MeterSettings, timezone: str, notes: Notes) -> Iterator[list[Readings]]:
    labels = Labels.of(table, settings)
    by_customer = labels.meter is not None and name_key(table.names[labels.meter]) == "customer"
    published = by_customer and table.find("Consumption Category") is not None
    slots = _slots(table, settings, published)
    ausgrid = by_customer and slots.step == 1800 and slots.stamp == "end"
    clock = ZoneClock(settings.timezone or (_AUSGRID_ZONE if published else timezone))
    layout = "Ausgrid's layout" if ausgrid else "A table"
    notes.say(f"{layout} with a row per day; columns mark the {slots.stamp} of {slots.step // 60}-minute intervals.")
    notes.say(f"Times are on the clock of {clock.name}.")

    check_widths(table, max(slots.columns), min(slots.columns), "readings")
    dates = _dates(table, settings, labels.columns | set(slots.columns), ausgrid, notes)
    labels.tell_quality(table, notes)
    values = table.matrix(slots.columns)

    source = f"{table.source} {table.line_word}"
    converter = WallTimeConverter(clock, notes)
    for meter in labels.by_meter(table):
        parts = []
        for group in meter:
            name = group.channel or "readings"
            place = table.place(group.rows[0])
            meaning = group_meaning(group, Meaning(), table, settings)
            if meaning.other:
                notes.gather("Left out, as not active power or energy", repr(name))
                continue
            if ausgrid and not meaning.unit and not settings.unit:
                meaning = replace(meaning, unit="kWh")
            if ausgrid and not group.channel and not settings.sign:
                meaning = replace(meaning, sign="import")
            quantity = Quantity.of(name, meaning, place, settings, notes)
            kwh = quantity.kwh(values[group.rows].ravel(), slots.step, place, settings, notes)
            starts = (dates[group.rows, None] + slots.starts).ravel()
            lines = np.repeat(table.lines[group.rows], len(slots.columns))
            extra = name.upper() == "CL"
            readings = Readings(group.meter, name, quantity.role, slots.step, starts, kwh, lines, source, extra)
            parts.append(converter.from_day_rows(readings, clock_is_known=ausgrid))
        yield parts


def _slots(table: InputTable, settings: MeterSettings, published: bool) -> _Slots:
    """The day's intervals, from the header. `published` is Ausgrid's published layout, whose times mark ends."""
    found = _time_columns(table)
    columns = list(found)
    times = np.array([time for time, _ in found.values()])
    ordered = np.sort(times % DAY)
    step = int(np.median(np.diff(ordered)))
    if not step or not np.array_equal(ordered, np.arange(0, DAY, step)):
        odd = np.setxor1d(ordered, np.arange(0, DAY, step or DAY))
        at = int(odd[0] if len(odd) else ordered[np.argmin(np.diff(ordered))])
        raise InputError(
            f"{table.source}: the header's {len(times)} times do not divide a day evenly. "
            f"Is the column {at // 3600}:{at // 60 % 60:02} missing, misspelt or there twice?"
        )
    check_step(step, table.source)

    rising = bool((np.diff(times[:-1]) > 0).all())
    stated = None
    if any(is_range for _, is_range in found.values()):
        stated = "start"
    elif published or DAY in times or (rising and times[-1] == 0):
        stated = "end"
    if stated and settings.stamp not in (None, stated):
        raise InputError(f"{table.source}: the header marks each interval's {stated}. Remove meters.stamp.")
    stamp = stated or settings.stamp or ("start" if rising and times[0] == 0 else None)
    if not stamp:
        raise InputError(
            f'{table.source}: the times in the header are not in order. Set meters.stamp to "start" or "end".'
        )
    if stamp == "end":
        times = np.where((times == 0) & (settings.midnight_ends_date is not False), DAY, times) - step
    order = np.argsort(times)
    return _Slots([columns[at] for at in order], times[order], step, stamp)


def _dates(table: InputTable, settings: MeterSettings, taken: set[int], ausgrid: bool, notes: Notes) -> Ints:
    """Find the column of dates, and return each row's midnight in wall time."""
    free = [column for column in range(len(table.names)) if column not in taken]
    uses = {column: use_of(table.names[column], settings) for column in free}
    chosen = [column for column in free if uses[column] in ("date", "time")]
    free = [column for column in free if not uses[column]]
    named = [column for column in free if names.names_time(table.names[column])]
    dated = [column for column in free if is_date(table.columns[column][0].as_py())]
    candidates = chosen or [column for column in named if column in dated] or named or dated
    if len(candidates) != 1:
        raise InputError(f'{table.source}: cannot tell which column has the date. Set it to "date" in meters.columns.')
    column = candidates[0]
    times = table.times(column, usually_day_first=ausgrid)
    if len(timed := np.flatnonzero(times.wall % DAY)):
        cell = table.columns[column][timed[0]].as_py()
        raise InputError(f"{table.place(timed[0], column)}: {cell!r} should be a date alone, as the row holds a day.")
    check_span(times.wall, table.lines, f"{table.source} {table.line_word}")
    notes.say(times.note)
    return times.wall
