"""Read a table of the source's voltage over time."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.readers.meters import names
from feedermarket_core.readers.meters.clock import DAY
from feedermarket_core.readers.series import intervals, means_by_step, rising_order, time_column
from feedermarket_core.readers.table import InputTable, name_key, read_table
from feedermarket_core.readers.table.times import time_of_day

_ALL_PHASES = "v_pu"
_EACH_PHASE = ("v_a_pu", "v_b_pu", "v_c_pu")
_PLAUSIBLE_PU = 0.5, 1.5
_NOUN = "source voltage"


def read_source_voltage(path: Path, timeline: Timeline) -> tuple[Floats, list[str]]:
    """The mean voltage of the phases a, b and c in each step, [3, steps] in pu, and notes for the user.

    The table has dated intervals, or else times of day that hold for every day.
    """
    keys = set(map(name_key, (_ALL_PHASES, *_EACH_PHASE)))
    table = read_table(path, lambda name: name_key(name) in keys or names.names_time(name))
    v_pu = _voltages(table)
    column = time_column(table, names.names_time)
    name = table.names[column]
    notes = [table.note]
    if not (stamp := names.stamp_in(name)):
        stamp = "start"
        notes.append(f"Each of the source's voltages holds from its {name!r} until the next.")
    if time_of_day(table.row(0)[column]):
        by_step = _by_time_of_day(table, column, stamp, v_pu, timeline)
    else:
        times = table.times(column)
        edges, order = intervals(table, times, stamp, names.zone_in(name) or timeline.timezone, _NOUN)
        by_step, more = means_by_step(table.source, edges, v_pu[:, order], timeline, _NOUN)
        notes += [times.note, *more]
    return by_step, [note for note in notes if note]


def _voltages(table: InputTable) -> Floats:
    """[3, rows]"""
    found = {name: column for name in (_ALL_PHASES, *_EACH_PHASE) if (column := table.find(name)) is not None}
    if tuple(found) not in ((_ALL_PHASES,), _EACH_PHASE):
        raise InputError(
            f"{table.source}: needs either the column v_pu, or all of v_a_pu, v_b_pu and v_c_pu. Its columns are "
            f"{', '.join(table.names[:20])}."
        )
    low, high = _PLAUSIBLE_PU
    rows = []
    for column in found.values():
        # No voltage in pu has a thousands separator, so 1.000 and 1,000 are never in doubt.
        has_commas = any("," in text for text in table.labels(column)[0])
        options = replace(table.options, decimal="comma" if has_commas else "point")
        values = replace(table, options=options).numbers(column)
        if (bad := ~((values >= low) & (values <= high))).any():
            row = int(bad.argmax())
            cause = "has no voltage" if np.isnan(values[row]) else f"is {values[row]:g}"
            raise InputError(f"{table.place(row, column)}: {cause}. Give a voltage in pu, from {low:g} to {high:g}.")
        rows.append(values)
    return np.broadcast_to(rows, (len(_EACH_PHASE), len(table)))


def _by_time_of_day(
    table: InputTable, column: int, stamp: Literal["start", "end"], v_pu: Floats, timeline: Timeline
) -> Floats:
    """[3, steps]. Each voltage holds from its time to the next, or with end stamps from the time before."""
    if names.zone_in(table.names[column]):
        raise InputError(f"{table.source}: times of day follow the run's clock. For another clock, give dates too.")
    seconds = np.empty(len(table), np.int64)
    for row, text in enumerate(table.texts(column)):
        time = time_of_day(text)
        if time is None or time[0] % 60 or not np.isnan(time[1]):
            raise InputError(
                f"{table.place(row, column)}: {text[:60]!r} is not a local time of day. Write it like 13:30."
            )
        seconds[row] = time[0] % DAY
    order = rising_order(table, seconds)
    starts = [f"{second // 3600:02}:{second // 60 % 60:02}" for second in seconds[order]]
    rows = np.roll(order, -1) if stamp == "end" else order
    return np.array([timeline.mean_of_bands(dict(zip(starts, phase[rows], strict=True))) for phase in v_pu])
