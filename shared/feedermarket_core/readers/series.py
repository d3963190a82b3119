"""A table's rows as consecutive intervals of time, and their means over a run's steps."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.readers.meters import names
from feedermarket_core.readers.meters.clock import DAY, ZoneClock
from feedermarket_core.readers.meters.stamps import usual_distance
from feedermarket_core.readers.table import InputTable, Times


def time_column(table: InputTable, is_time: Callable[[str], bool]) -> int:
    """The one column of times. Where there are a start and an end, it is the start."""
    columns = [column for column, name in enumerate(table.names) if is_time(name)]
    columns = [column for column in columns if names.stamp_in(table.names[column]) == "start"] or columns
    if len(columns) != 1:
        raise InputError(
            f"{table.source}: needs one column with the date and time, such as interval_start. Its columns are "
            f"{', '.join(table.names[:20])}."
        )
    return columns[0]


def intervals(
    table: InputTable, times: Times, stamp: Literal["start", "end"], timezone: str, noun: str
) -> tuple[Ints, Ints]:
    """The intervals' edges in seconds since 1970, [rows + 1], and the row of each interval. A gap is refused.

    `timezone` is the clock of times without an offset, and `noun` says what a row holds.
    """
    early, late = ZoneClock(timezone).instants(times.wall)
    repeated = np.ones(len(table), bool)  # whether an earlier interval has the same wall time
    rows = np.arange(len(table))[:: -1 if times.wall[-1] < times.wall[0] else 1]
    repeated[rows[np.unique(times.wall[rows], return_index=True)[1]]] = False
    local = np.where(repeated & (early < late), late, early)
    instants = np.where(np.isnan(times.offset), local, times.wall - np.nan_to_num(times.offset)).astype(np.int64)
    if not (step := usual_distance(instants)) or step % 60 or step > DAY:
        raise InputError(f"{table.source}: its times must be whole minutes apart, and at most a day.")
    starts = instants - step if stamp == "end" else instants
    order = rising_order(table, starts)
    if len(odd := np.flatnonzero(np.diff(starts[order]) != step)):
        before, row = order[odd[0] : odd[0] + 2]
        cure = table.options.cure("timezone", "Give each time its offset, as +10:00.").lower()
        raise InputError(
            f"{table.place(row)}: comes {(starts[row] - starts[before]) // 60} minutes after the {noun} before it, "
            f"where the others are {step // 60} apart. Fill the gap, or if the clock differs {cure}"
        )
    return np.append(starts[order], starts.max() + step), order


def rising_order(table: InputTable, times: Ints) -> Ints:
    """The rows in the order of their times. A time that comes twice is refused."""
    order = np.argsort(times, kind="stable")
    if len(same := np.flatnonzero(np.diff(times[order]) == 0)):
        before, row = order[same[0] : same[0] + 2]
        raise InputError(f"{table.place(row)}: has the time of {table.line_word} {table.lines[before]}. Keep one.")
    return order


def means_by_step(source: str, edges: Ints, values: Floats, timeline: Timeline, noun: str) -> tuple[Floats, list[str]]:
    """The mean of each row of `values` [rows, intervals] over each step, and notes for the user.

    Past the last edge, the last day repeats.
    """
    clock = ZoneClock(timeline.timezone)
    first, end = edges[[0, -1]]
    minutes = round(timeline.start.timestamp()) + 60 * np.arange(timeline.steps * timeline.step_minutes)
    notes = []
    beyond = minutes >= end
    if not first <= minutes[0] < end or (beyond.any() and end - first < DAY):
        raise InputError(
            f"{source} covers {clock.text(first)} to {clock.text(end)}, and the run needs {noun}s from "
            f"{clock.text(minutes[0])} to {clock.text(minutes[-1] + 60)}. Set time.start, or give more {noun}s."
        )
    if beyond.any():
        minutes[beyond] = end - DAY + (minutes[beyond] - end) % DAY
        notes.append(f"The {noun}s end at {clock.text(end)}; their last 24 hours repeat from there.")
    by_minute = values[:, np.searchsorted(edges, minutes, "right") - 1]
    return by_minute.reshape(len(values), timeline.steps, -1).mean(axis=2), notes
