"""The timestamps of a table with a row per interval: their columns, their spacing, and which end they mark."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters import names
from feedermarket_core.readers.meters.clock import DAY, ZoneClock, wall_text
from feedermarket_core.readers.meters.columns import use_of
from feedermarket_core.readers.meters.readings import Notes, check_span, check_step, some_of
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.table import InputTable
from feedermarket_core.readers.table.times import is_date, time_of_day

_PROOF_OF_SPACING = 12  # this many equal spacings in a row show an interval length, and are not gaps by chance


@dataclass(frozen=True, eq=False)
class Stamps:
    """Each row's timestamp."""

    wall: Ints  # [rows] seconds since 1970, as written
    offset: Ints | None  # [rows] seconds ahead of UTC, where the cells say
    columns: set[int]  # all that hold dates or times, used or not
    name: str  # of the column, or of both where the date stands apart
    date_apart: bool  # the date has a column of its own

    @cached_property
    def seconds(self) -> Ints:
        """[rows] seconds since 1970: in UTC where the file gives offsets, and else on its wall clock."""
        return self.wall if self.offset is None else self.wall - self.offset


def read_stamps(table: InputTable, taken: set[int], settings: MeterSettings, notes: Notes) -> Stamps:
    """Find and parse the date and time columns, among those that are not `taken`."""
    uses = [use_of(name, settings) for name in table.names]
    top = [table.row(row) for row in range(min(3, len(table)))]
    dates, clocks = [], []
    for column, (name, use) in enumerate(zip(table.names, uses, strict=True)):
        if column in taken or use not in (None, "date", "time"):
            continue
        cells = [row[column] for row in top if row[column]]
        named_as_time = bool(use) or names.names_time(name)
        if any(":" in cell or named_as_time for cell in cells if _parse_time_of_day(cell) and not _is_number(cell)):
            clocks.append(column)
        elif use or any(_is_stamp(cell, named_as_time) for cell in cells):
            dates.append(column)
    if not dates:
        raise InputError(
            f"{table.source}: no column holds dates, so this is not a table of meter readings. Its columns are "
            f"{some_of(map(repr, table.names))}. If one does, write its dates like 2012-07-01 13:30."
        )

    column = _choose(table, dates, settings)
    if is_date(table.names[column]):
        raise InputError(f"{table.source}: begins with {table.names[column]!r}, not a header. Add a row of names.")
    times = table.times(column)
    notes.say(times.note)
    wall, offset = times.wall, times.offset
    name = table.names[column]
    date_apart = bool(clocks) and not (wall % DAY).any()
    if date_apart:
        column = _choose(table, clocks, settings)
        seconds, offset, ranges = _times_of_day(table, column)
        wall = wall + seconds
        name = f"{name} {'start' if ranges else table.names[column]}"
    check_span(wall, table.lines, f"{table.source} {table.line_word}")
    unzoned = np.isnan(offset)
    if unzoned.any() and not unzoned.all():
        raise InputError(
            f"{table.place(int(unzoned.argmax()), column)}: has no UTC offset, but {table.line_word} "
            f"{table.lines[unzoned.argmin()]} has one. Give every time an offset, or none."
        )
    return Stamps(wall, None if unzoned.any() else offset.astype(np.int64), {*dates, *clocks}, name, date_apart)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"-?\d+([.,]\d+)?", cell))


def _is_stamp(cell: str, named_as_time: bool) -> bool:
    """Whether a cell is a date. A bare number (20120701, an Excel date, Unix time) is one only in a time column."""
    return named_as_time and bool(re.match(r"\d{5}", cell)) if _is_number(cell) else is_date(cell)


def _parse_time_of_day(cell: str) -> tuple[int, float, bool] | None:
    """Seconds after midnight, the UTC offset, and whether the cell is a range like 0:00-0:30.

    A range gives its start. None if the cell is no time of day.
    """
    ends = re.split(r"\s*(?:-|–|to)\s*", cell)
    first, last = time_of_day(ends[0]), time_of_day(ends[-1])
    # 13:00-05:00 is a time with its offset.
    if len(ends) == 2 and first and last and 0 < (last[0] - first[0]) % DAY <= 3600:
        return *first, True
    return (*single, False) if (single := time_of_day(cell)) else None


def _choose(table: InputTable, columns: list[int], settings: MeterSettings) -> int:
    """Choose among columns of times.

    It prefers, in turn, the one in `meters.columns`, one with a time of day, a start, and one that names a time zone.
    """
    tests = (
        lambda column: use_of(table.names[column], settings) is not None,
        lambda column: ":" in table.columns[column][0].as_py(),
        lambda column: names.stamp_in(table.names[column]) == "start",
        lambda column: names.zone_in(table.names[column]) is not None,
    )
    for test in tests:
        columns = [column for column in columns if test(column)] or columns
    if len(columns) > 1:
        found = some_of(repr(table.names[column]) for column in columns)
        raise InputError(f'{table.source}: {found} all hold times. Set the readings\' own to "time" in meters.columns.')
    return columns[0]


def _times_of_day(table: InputTable, column: int) -> tuple[Ints, Floats, bool]:
    texts, index = table.labels(column)
    clocks = [_parse_time_of_day(text) for text in texts]
    if None in clocks:
        odd = clocks.index(None)
        row = int(np.argmax(index == odd))
        raise InputError(f"{table.place(row, column)}: {texts[odd][:60]!r} is not a time of day. Write it like 13:30.")
    seconds, offset, ranges = np.array(clocks).T
    return seconds.astype(np.int64)[index], offset[index], bool(ranges.all())


def usual_distance(times: Ints) -> int | None:
    """The most common spacing between consecutive times, or None if all are the same."""
    moves = np.diff(np.sort(times))
    distances, counts = np.unique(moves[moves > 0], return_counts=True)
    return int(distances[counts.argmax()]) if len(distances) else None


def find_step(table: InputTable, stamps: Stamps, rows: Ints, file_step: int | None) -> int:
    """The interval length of `rows` in seconds. A meter with few readings takes the file's usual length."""
    times = stamps.seconds[rows]
    step = usual_distance(times)
    if file_step and (step is None or (len(rows) < _PROOF_OF_SPACING and step % file_step == 0)):
        step = file_step
    if step is None:
        raise InputError(f"{table.place(rows[0])}: one time alone does not show how long an interval is.")
    check_step(step, table.place(rows[0]))
    phases, counts = np.unique(times % step, return_counts=True)
    if len(odd := rows[(times % step != phases[counts.argmax()]) | (times % 60 != 0)]):
        raise InputError(
            f"{table.place(odd[0])}: {wall_text(stamps.wall[odd[0]])} is off the {step // 60}-minute steps of the "
            "other readings. Give each meter one interval length, on whole minutes."
        )
    return step


def check_spacing(table: InputTable, stamps: Stamps, rows: Ints, step: int, name: str) -> None:
    """Refuse an interval length that grows part-way. It would pass for gaps, and filling them would add energy."""
    times, first = np.unique(stamps.seconds[rows], return_index=True)
    distances = np.diff(times)
    runs = np.flatnonzero(np.diff(distances, prepend=0, append=0))
    longer = (np.diff(runs) >= _PROOF_OF_SPACING) & (distances[runs[:-1]] > step) & (distances[runs[:-1]] <= 3600)
    if longer.any():
        at = runs[longer.argmax()]
        raise InputError(
            f"{table.place(rows[first[at]])}: from here {name!r} has a reading every {distances[at] // 60} minutes, "
            f"where the table has one every {step // 60}. Give each meter one interval length."
        )


def closing_midnights(wall: Ints, step: int) -> Ints:
    """The rows where 0:00 stands next to the last time of its own date, so that it must mean 24:00."""
    moves = np.diff(wall)
    after_evening = np.concatenate([[False], moves == step - DAY])
    before_evening = np.concatenate([moves == DAY - step, [False]])
    return np.flatnonzero((wall % DAY == 0) & (before_evening if np.sum(np.sign(moves)) < 0 else after_evening))


def find_stamp(
    table: InputTable, stamps: Stamps, step: int, closes: bool, local: ZoneClock, settings: MeterSettings, notes: Notes
) -> str:
    """Whether the times mark the "start" or the "end" of their intervals. `closes` says that a 0:00 means 24:00."""
    stated = names.stamp_in(stamps.name)
    if stated and settings.stamp not in (None, stated):
        raise InputError(f"{table.source}: {stamps.name!r} marks each interval's {stated}. Remove meters.stamp.")
    stamp: str | None = stated or settings.stamp
    reason = ""
    if not stamp:
        # Times with offsets may have been cut into days on the run's clock, and only then converted.
        clocks = [stamps.wall] if stamps.offset is None else [stamps.wall, local.wall(stamps.seconds)]
        edges = {(wall.min() % DAY, (wall.max() + step) % DAY) for wall in clocks} & {(0, 0), (step, step)}
        if closes:
            stamp, reason = "end", ", since 0:00 follows the last time of its date"
        elif len(edges) == 1:
            stamp = "start" if (0, 0) in edges else "end"
            reason = ", since only then does the file hold whole days (meters.stamp overrides this)"
        else:
            raise InputError(
                f"{table.place(0)}: nothing says whether {wall_text(stamps.wall[0])} is the start or the end of its "
                'interval. Set meters.stamp to "start" or "end".'
            )
    notes.say(f"A table with a row per interval; times mark its {stamp}{reason}.")
    return stamp
