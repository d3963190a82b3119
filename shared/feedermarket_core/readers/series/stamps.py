"""Each row's time, from the columns of dates and times of a table."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.clock import ZoneClock
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.numbered import starts_of_numbered
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.readings import check_span
from feedermarket_core.readers.series.time_columns import TimeCells, TimeColumns
from feedermarket_core.readers.series.zones import file_clock, zone_in
from feedermarket_core.readers.table import InputTable, Times
from feedermarket_core.readers.table.rows import DoubtError
from feedermarket_core.readers.table.times import time_of_day


@dataclass(frozen=True, eq=False)
class Stamps:
    """The time of each row of a table, with its clock."""

    wall: Ints  # [rows] seconds since 1970, as written; since midnight if there are no dates
    offset: Ints | None  # [rows] seconds ahead of UTC, where the cells say
    clock: ZoneClock  # of times without an offset
    name: str  # of the column, or of both where the date stands apart
    key: str = ""  # how the settings name the column
    is_stated: bool = False  # the user has given the column its role
    stamp: str | None = None  # where the layout leaves no doubt, as numbered or counted intervals do
    has_dates: bool = True
    date_apart: bool = False  # the date has a column of its own
    find_spans: Callable[[], Ints | None] = lambda: None  # [rows] seconds to each row's end, if the file has that
    find_other_walls: Callable[[], list[Ints]] = list  # the same times on other clocks

    @cached_property
    def seconds(self) -> Ints:
        """[rows] seconds since 1970: in UTC where the file gives offsets, and else on its wall clock."""
        return self.wall if self.offset is None else self.wall - self.offset

    @cached_property
    def spans(self) -> Ints | None:
        return self.find_spans()

    def roughly_absolute(self, times: Ints) -> Ints:
        """Convert some of the `seconds` to UTC. A time in a repeated hour is taken as its first pass."""
        return times if self.offset is not None else self.clock.instants(times)[0]


def read_stamps(cells: InputTable, found: TimeColumns, zone: str | None, context: Context) -> Stamps | None:
    """Parse the times of a table, or give None if it has none. `zone` is what its remarks say about the clock."""
    if not found.dates and not found.clocks:
        return None
    main = choose_times(cells, _varying_columns(found.dates or found.clocks, found), context)
    chosen = [main]
    if found.dates:
        times = parse_dates(cells, main, context)
        wall, offset = times.wall, times.offset
    else:
        wall, offset = _times_of_day(cells, main)
    date_apart = bool(found.dates and (found.clocks or found.numbers)) and not (wall % DAY).any()
    if date_apart:
        chosen.append(choose_times(cells, _varying_columns(found.clocks or found.numbers, found), context))
        found.used.add(chosen[1].column.index)
    name = " ".join(each.name for each in chosen)
    others = [each for each in (*found.dates, *found.clocks) if each not in chosen]
    ends = [each.name for each in others if names.stamp_in(each.name) == "end" and names.stamp_in(name) == "start"]
    texts = [" ".join([name, *(each.column.legend for each in chosen)]).strip(), *ends]
    named_zone = next(filter(None, map(zone_in, texts)), zone)
    is_numbered = date_apart and not found.clocks
    if date_apart and not is_numbered:
        seconds, offset = _times_of_day(cells, chosen[1])
        wall = wall + seconds
    if found.offsets is not None and np.isnan(offset).all():
        offset = found.offsets
    if found.dates:
        check_span(wall, cells.lines, cells.place_prefix)
    has_offsets = not is_numbered and not np.isnan(offset).any()
    clock = context.run_clock if has_offsets else file_clock(named_zone, cells.source, context)
    last = chosen[-1]
    stamps = Stamps(
        wall,
        offset.astype(np.int64) if has_offsets else None,
        clock,
        name,
        key=last.column.key,
        is_stated=bool(last.column.role),
        has_dates=bool(found.dates),
        date_apart=date_apart,
    )
    if is_numbered:
        return replace(stamps, wall=starts_of_numbered(cells, wall, last, clock, context), stamp="start")
    if not has_offsets and not np.isnan(offset).all():
        stamps = _with_some_offsets(cells, stamps, offset, last, context)
    return replace(
        stamps,
        find_spans=partial(_row_lengths, cells, stamps, others),
        find_other_walls=partial(_other_wall_times, cells, [each for each in others if each in found.dates]),
    )


def _varying_columns(candidates: list[TimeCells], found: TimeColumns) -> list[TimeCells]:
    """The columns of times, without any that hardly changes from row to row, such as the time of the download."""
    if len(candidates) == 1:
        return candidates
    counts = {each: len(pc.unique(each.cells[:5000])) for each in (*found.dates, *found.clocks, *found.numbers)}
    is_steady = {each: 4 * counts[each] < max(counts.values()) and not each.column.role for each in candidates}
    kept = [each for each in candidates if not is_steady[each] or (each in found.dates and ":" not in each.first)]
    return kept or candidates


def choose_times(cells: InputTable, candidates: list[TimeCells], context: Context) -> TimeCells:
    """Choose among columns of times.

    It prefers, in turn, the user's, one with a time of day, a start, one that names a time zone, and one in UTC.
    """
    tests: tuple[Callable[[TimeCells], object], ...] = (
        lambda each: each.column.role,
        lambda each: ":" in each.first,
        lambda each: names.stamp_in(each.name) == "start",
        lambda each: zone_in(f"{each.name} {each.column.legend}".strip()),
        lambda each: zone_in(f"{each.name} {each.column.legend}") == "UTC",
    )
    for test in tests:
        candidates = [each for each in candidates if test(each)] or candidates
    if len(candidates) > 1:
        doubt = f"{cells.source}: {listed(each.column.label for each in candidates)} all hold times."
        advice = f'In {context.section}.columns, set the one that counts to "time", and the others to "ignore".'
        context.questions.ask("time column", doubt, advice)
        for each in candidates:
            context.questions.offer_in("columns", each.column.key, Entry(comment='"time" or "ignore"'))
    return candidates[0]


def parse_dates(cells: InputTable, dates: TimeCells, context: Context, usually_day_first: bool = False) -> Times:
    """Parse a column of dates. If they are ambiguous, ask, and go on with the likeliest reading."""
    try:
        times = cells.times(dates.cells, usually_day_first)
    except DoubtError as doubt:
        advice = f"Or set {context.section}.time_format." if doubt.setting == "time_format" else ""
        context.questions.ask_for(doubt.setting, str(doubt), advice)
        # The order that packs the dates closer leads to the fewest false questions.
        readings = []
        for day_first in (True, False):
            with suppress(InputError):
                readings.append(replace(cells, options=replace(cells.options, day_first=day_first)).times(dates.cells))
        return min(readings, key=lambda times: np.ptp(times.wall))
    except InputError as error:
        if str(error).startswith(f"{cells.place(0)}:") and not context.settings.time_format:
            advice = f"If all are spelled so, set {context.section}.time_format."
            context.questions.ask_for("time_format", str(error), advice)
        raise
    context.notes.say(times.note)
    return times


def _times_of_day(cells: InputTable, clocks: TimeCells) -> tuple[Ints, Floats]:
    """Seconds after midnight, and the UTC offset or NaN."""
    coded = pc.dictionary_encode(clocks.cells)
    texts, index = coded.dictionary.to_pylist(), coded.indices.to_numpy()
    times = [time_of_day(text[:100]) for text in texts]
    if None in times:
        odd = times.index(None)
        place = cells.place(int(np.argmax(index == odd)), clocks.column.index)
        raise InputError(f"{place}: {texts[odd][:60]!r} is not a time of day. Write it like 13:30.")
    seconds, offset = np.array(times).T
    return seconds.astype(np.int64)[index], offset[index]


def _with_some_offsets(cells: InputTable, stamps: Stamps, offset: Floats, times: TimeCells, context: Context) -> Stamps:
    """The stamps, with the few times that have a UTC offset moved to the wall clock of the others."""
    zoned = np.flatnonzero(~np.isnan(offset))
    wall = stamps.wall.copy()
    wall[zoned] = stamps.clock.wall(wall[zoned] - offset[zoned].astype(np.int64))
    if stamps.clock is context.run_clock and (wall != stamps.wall).any() and not context.first_release:
        doubt = (
            f"{cells.place(int(np.isnan(offset).argmax()), times.column.index)}: has no UTC offset, but "
            f"{cells.line_word} {cells.lines[(wall != stamps.wall).argmax()]} has one that is not the run's."
        )
        context.questions.ask_for("timezone", doubt, f"Set {context.section}.timezone to the clock of such times.")
        return stamps
    return replace(stamps, wall=wall)


def _row_lengths(cells: InputTable, stamps: Stamps, others: list[TimeCells]) -> Ints | None:
    """[rows]: the seconds from each row's start to its end, if the table has a column of end times."""
    ends = [each for each in others if names.stamp_in(each.name) == "end" and ":" in each.first]
    if names.stamp_in(stamps.name) != "start" or not ends:
        return None
    end = ends[-1]
    with suppress(InputError):
        if time_of_day(end.first):
            return (_times_of_day(cells, end)[0] - stamps.wall - 1) % DAY + 1
        times = cells.times(end.cells)
        if stamps.offset is None or np.isnan(times.offset).any():
            return times.wall - stamps.wall
        return times.wall - times.offset.astype(np.int64) - stamps.seconds
    return None


def _other_wall_times(cells: InputTable, others: list[TimeCells]) -> list[Ints]:
    """The wall times in the table's other columns of dates and times, which may be on another clock."""
    walls = []
    for other in others:
        if ":" in other.first and not names.stamp_in(other.name):
            with suppress(InputError):
                walls.append(cells.times(other.cells).wall)
    return walls
