"""Move readings from the wall clock to absolute time, keeping their energy across clock changes."""

from dataclasses import replace

import numpy as np

from feedermarket_core.arrays import Ints
from feedermarket_core.errors import InputError
from feedermarket_core.readers.meters.clock import Clock, wall_text
from feedermarket_core.readers.meters.readings import Notes, Readings


def from_day_rows(readings: Readings, clock: Clock, notes: Notes, clock_is_known: bool) -> Readings:
    """For rows with the same columns every day: a column in a repeated hour holds both passes."""
    before, after = clock.instants(readings.starts)
    skipped = before > after
    if clock_is_known and (stray := skipped & (np.nan_to_num(readings.kwh) != 0)).any():
        readings = _carry_forward(readings, before, np.flatnonzero(stray))
        what = f"Readings in an hour that {clock.name} skips (is that the file's clock?), added to the next hour"
        notes.count(what, readings.meter, int(stray.sum()))
    return _place(readings, before, after, np.flatnonzero(before < after), clock, notes, 0)


def _carry_forward(readings: Readings, before: Ints, stray: Ints) -> Readings:
    kwh = readings.kwh.copy()
    for index in stray:
        later = np.flatnonzero((before == before[index]) & (readings.lines == readings.lines[index]))[-1]
        if later != index and not np.isnan(kwh[later]):
            kwh[later], kwh[index] = kwh[later] + kwh[index], 0.0
    return replace(readings, kwh=kwh)


def from_stamps(readings: Readings, clock: Clock, notes: Notes, stamped_at_end: bool) -> Readings:
    """For a row per interval. A time that comes twice in a repeated hour is its first pass and then its second."""
    # The interval that ends as the clock jumps is stamped by the old clock in some files and by the new in others.
    stamp_shift = readings.step * stamped_at_end
    shift = min(sorted({0, stamp_shift}), key=lambda shift: _misfits(readings.starts + shift, readings, clock))
    before, after = (instants - shift for instants in clock.instants(readings.starts + shift))
    repeated = np.flatnonzero(before < after)
    if not len(repeated):
        return _place(readings, before, after, repeated, clock, notes, stamp_shift)

    moves = np.diff(np.delete(readings.starts, repeated))
    backwards, in_order = bool((moves < 0).sum() > (moves > 0).sum()), min((moves < 0).sum(), (moves > 0).sum())
    kwh, single = readings.kwh.copy(), []
    for start in np.unique(readings.starts[repeated]):
        passes = repeated[readings.starts[repeated] == start][:: -1 if backwards else 1]
        if len(passes) == 1:
            single.append(passes[0])
            continue
        if in_order > len(moves) / 10:
            kwh[passes] = kwh[passes].mean()
            notes.count("Readings of a repeated hour in unsorted rows, averaged", readings.meter, len(passes))
        before[passes[1::2]] = after[passes[1::2]]
    return _place(replace(readings, kwh=kwh), before, after, np.array(single, np.int64), clock, notes, stamp_shift)


def _misfits(wall: Ints, readings: Readings, clock: Clock) -> tuple[int, int]:
    """Readings with energy in a skipped hour; then all others that a true wall clock would not write."""
    before, after = clock.instants(wall)
    skipped = before > after
    passes = np.unique(wall[before < after], return_counts=True)[1]
    return int(np.count_nonzero(np.nan_to_num(readings.kwh[skipped]))), int(skipped.sum() + (passes == 1).sum())


def _place(
    readings: Readings, before: Ints, after: Ints, doubled: Ints, clock: Clock, notes: Notes, stamp_shift: int
) -> Readings:
    """Drop the empty readings of a skipped hour, and halve the `doubled` ones between the passes of a repeated hour."""
    skipped = before > after
    if not skipped.any() and not len(doubled):
        return replace(readings, starts=before)
    if len(stray := np.flatnonzero(skipped & (np.nan_to_num(readings.kwh) != 0))):
        standard = clock.moment(after[stray[0]]).strftime("%z")
        other_end = '"start"' if stamp_shift else '"end" (and meters.midnight_ends_date = true if 0:00 closes its date)'
        raise InputError(
            f"{readings.place(stray[0])}: the reading at {wall_text(readings.starts[stray[0]] + stamp_shift)} is not "
            f"zero, but its interval falls in the hour that clocks in {clock.name} skip. If the file keeps standard "
            f'time all year, set meters.timezone = "UTC{standard[:3]}:{standard[3:]}". If its times mark the other end '
            f"of the interval, set meters.stamp = {other_end}."
        )
    notes.count(f"Empty readings in an hour that {clock.name} skips, dropped", readings.meter, int(skipped.sum()))
    notes.count(
        f"Readings that stand once for an hour that {clock.name} repeats, halved between its two passes",
        readings.meter,
        len(doubled),
    )
    kwh = readings.kwh.copy()
    kwh[doubled] /= 2
    order = np.concatenate([np.flatnonzero(~skipped), doubled])
    starts = np.concatenate([before[~skipped], after[doubled]])
    return replace(readings, starts=starts, kwh=kwh[order], lines=readings.lines[order])
