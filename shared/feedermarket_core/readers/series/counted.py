"""Times for the rows of a file that has none: they follow one another from the user's `start`."""

from datetime import datetime

import numpy as np

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import DAY
from feedermarket_core.model.timeline import on_the_clock
from feedermarket_core.readers.series.clock import wall_text
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.labels import Group
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.readings import check_span
from feedermarket_core.readers.series.spacing import usual_distance
from feedermarket_core.readers.series.stamps import Stamps
from feedermarket_core.readers.series.time_columns import TimeColumns
from feedermarket_core.readers.series.zones import file_clock
from feedermarket_core.readers.table import InputTable

ASSUMED_START, _ASSUMED_STEP = datetime(2001, 1, 1), 60


def counted_stamps(
    cells: InputTable,
    own: Stamps | None,
    found: TimeColumns,
    groups: list[Group],
    empty_lines: Ints | None,
    context: Context,
) -> Stamps:
    """The start of each row's interval, counted from the setting `start`.

    If the file has its `own` times, they must have the same even spacing. For a table with one series, `empty_lines`
    counts the empty lines above each row, since a missing value is often saved as one.
    """
    settings, section = context.settings, context.section
    step = 60 * settings.interval_minutes if settings.interval_minutes else None
    if own is not None and not own.has_dates:
        step = step or usual_distance(own.wall)
    if own is not None and settings.start:
        _check_own_times(cells, own, groups, step, settings.start, context)
    elif own is not None:
        doubt = f"{cells.source}: {own.name!r} has times of day, but no column has dates."
        context.questions.ask_for("start", doubt, f"Set {section}.start to the start of the first interval.")
    elif not (settings.start and step):
        _ask_for_times(cells, found, context)

    clock = file_clock(None, cells.source, context)
    start = on_the_clock(settings.start or ASSUMED_START, clock.name, f"{section}.start")
    step = step or _ASSUMED_STEP
    instants = np.zeros(len(cells), np.int64) + round(start.timestamp())
    for group in groups:
        instants[group.rows] += step * np.arange(len(group.rows))
    if own is None and empty_lines is not None and _has_irregular_empty_lines(empty_lines):
        instants += step * empty_lines
        place = cells.place(int(np.argmax(empty_lines > 0)))
        warning = f"{place}: follows an empty line, which is taken for a missing value."
        context.notes.warn("empty lines", f"{warning} Delete any that is not, as it delays the rows below it.")
    check_span(instants, cells.lines, cells.place_prefix)
    context.notes.say(f"The rows are taken as {step // 60}-minute intervals from {start.isoformat(' ', 'minutes')}.")
    if len(counts := sorted({len(group.rows) for group in groups})) > 1:
        warning = (
            f"{cells.source}: its series have from {counts[0]:,} to {counts[-1]:,} rows. If one lacks a row in the "
            f"middle, its later rows are read too early, since {section}.start gives their times."
        )
        context.notes.warn("counted rows", warning)
    return Stamps(instants, np.zeros_like(instants), clock, "", stamp="start")


def _has_irregular_empty_lines(empty_lines: Ints) -> bool:
    """Whether there are empty lines, and not just one after every row."""
    between = np.diff(empty_lines)
    return bool(empty_lines[-1] and not between.all())


def _check_own_times(
    cells: InputTable, own: Stamps, groups: list[Group], step: int | None, start: datetime, context: Context
) -> None:
    """Refuse to count rows whose own times show a gap or another order, or where `start` may be meant for the run."""
    section = context.section
    cure = f'To count the rows regardless, set {own.key!r} to "ignore" in {section}.columns.'
    if step is None:
        raise InputError(
            f"{section}.start: is for a file without dates, and {cells.source} has them in {own.name!r}. Did you mean "
            f"time.start? To move the file's times, also set {section}.interval_minutes."
        )
    for group in groups:
        moves = np.diff(own.seconds[group.rows])
        if len(odd := np.flatnonzero((moves if own.has_dates else moves % DAY) != step)):
            place = cells.place(group.rows[odd[0] + 1])
            raise InputError(f"{place}: is not {step / 60:g} minutes after the row before it. {cure}")
    if not own.has_dates and (own.wall[0] - 3600 * start.hour - 60 * start.minute) % DAY > step:
        first = wall_text(own.wall[0])[11:]
        raise InputError(f"{cells.place(0)}: is at {first}, but {section}.start is at {start:%H:%M}. {cure}")


def _ask_for_times(cells: InputTable, found: TimeColumns, context: Context) -> None:
    section, questions = context.section, context.questions
    lacking = [setting for setting in ("start", "interval_minutes") if not getattr(context.settings, setting)]
    count_rows = " and ".join(f"{section}.{setting}" for setting in lacking)
    if found.unreadable and len(lacking) == 2:
        column = found.unreadable[0]
        doubt = f"{cells.place(0, column.index)}: {column.first[:60]!r} is not a usual date or time."
        advice = f"Set {section}.time_format to its spelling. If it has no year, set {count_rows} instead."
        questions.ask_for("time_format", doubt, advice)
        for setting in lacking:
            questions.offer(setting, Entry(is_optional=True))
        return
    header = f"Its columns are {listed(map(repr, cells.names))}." if any(cells.names) else "It has no header either."
    advice = f"If the rows follow one another evenly, set {count_rows}."
    questions.ask("start", f"{cells.source}: no column holds dates or times. {header}", advice)
    for setting in lacking:
        questions.offer(setting)
