"""How the times of one series are spaced: in even steps, in steps whose length changes, or unevenly."""

import math
from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Flags, Ints
from feedermarket_core.base.zones import DAY

PROOF_OF_SPACING = 12  # fewer rows do not show how a series is spaced
_LEAST_RUN = 6  # this many equal spacings in a row show an interval length, and are not gaps by chance
_BETWEEN_CLOCK_CHANGES = 120 * DAY  # seconds, at least
_LONGEST_CHANGE = 3600  # longer spacings in a row are gaps


@dataclass(frozen=True, eq=False)
class Spacing:
    """The rows of one series that count, and the steps on which their times lie."""

    rows: Ints  # [n] of the table, in its order
    times: Ints  # [n] seconds since 1970, without any jitter
    step: int  # the longest on which all times lie; for uneven times, the usual distance
    odd_row: int | None = None  # the first whose time is off the steps, which makes the series uneven
    is_rounded: bool = False  # the times were a few seconds off
    is_gapless: bool = False  # apart from an hour now and then, as at a clock change


def usual_distance(times: Ints) -> int | None:
    """The most common spacing between consecutive times, or None if all are the same."""
    moves = np.abs(np.diff(times))
    if len(moves) and moves[0] and np.mean(moves == moves[0]) > 0.99 and np.ptp(times) > 0.9 * moves[0] * len(moves):
        return int(moves[0])
    moves = np.diff(np.sort(times))
    distances, counts = np.unique(moves[moves > 0], return_counts=True)
    return int(distances[counts.argmax()]) if len(distances) else None


def find_spacing(rows: Ints, times: Ints, is_blank: Flags, step: int) -> Spacing:
    """The spacing of `times`, which are mostly `step` apart. Blank rows that lie off the steps are dropped."""
    if not (times[0] % 60 or step % 60) and _is_gapless(times, step):
        return Spacing(rows, times, step, is_gapless=True)
    is_used = ~is_blank | is_blank.all()
    is_rounded = False
    if (times[is_used] % 60).any() and (rounded := _without_jitter(times, is_used)):
        times, step = rounded
        is_rounded = True
    distances = np.diff(np.unique(times[is_used])).astype(np.int64)
    step = math.gcd(step, *np.unique(distances[_in_long_runs(distances)]).tolist())
    phases, frequency = np.unique(times[is_used] % step, return_counts=True)
    is_odd = (times % step != phases[frequency.argmax()]) | (times % 60 != 0)
    is_regular = len(distances) < PROOF_OF_SPACING or np.mean(distances[1:] == distances[:-1]) > 0.4
    if (is_odd & is_used).any():
        return Spacing(rows, times, step, int(rows[np.argmax(is_odd & is_used)]))
    if not is_regular and len(times) < 2 * len(distances) and np.mean(distances == step) < 0.5:
        return Spacing(rows, times, step, int(rows[is_used][np.argmax(np.abs(np.diff(times[is_used])) != step) + 1]))
    return Spacing(rows[~is_odd], times[~is_odd], step, is_rounded=is_rounded)


def _is_gapless(times: Ints, step: int) -> bool:
    moves = np.abs(np.diff(times))
    others = moves[(moves != step) & (moves != 0)]
    are_clock_changes = 3600 % step == 0 and len(others) <= 1 + len(moves) * step // _BETWEEN_CLOCK_CHANGES
    return not len(others) or (are_clock_changes and bool(((others == 3600 + step) | (others == 3600 - step)).all()))


def _without_jitter(times: Ints, is_used: Flags) -> tuple[Ints, int] | None:
    """The times on the nearest steps, and the step, if a logger wrote each just a few seconds early or late."""
    distinct = np.unique(times[is_used])
    if len(distinct) < 2 or not (step := 60 * round(float(np.median(np.diff(distinct))) / 60)):
        return None
    for phase in (0, 60 * round(distinct[0] % step / 60)):
        rounded = (times - phase + step // 2) // step * step + phase
        is_near = np.abs(rounded - times) <= max(29, step // 10)
        if is_near[is_used].all() and len(np.unique(rounded[is_used])) == len(distinct):
            return np.where(is_used, rounded, times), step
    return None


def _in_long_runs(distances: Ints) -> Flags:
    """Which distances lie in a run of equal ones that is long enough to show an interval's length."""
    edges = np.flatnonzero(np.diff(distances, prepend=0, append=0))
    sizes = np.diff(edges)
    return np.repeat(sizes >= _LEAST_RUN, sizes) & (distances <= _LONGEST_CHANGE)


def interval_lengths(times: Ints, step: int, at_end: bool, spans: Ints | None) -> Ints:
    """The length of each time's interval, which is `step` unless the series shows that it changes.

    `spans` is the length that the file gives each row, if it does. Otherwise a long run of equal distances shows one,
    which holds on across gaps until the next such run.
    """
    distinct, first, index = np.unique(-times if at_end else times, return_index=True, return_inverse=True)
    distances = np.diff(distinct)
    room = np.append(distances, np.iinfo(np.int64).max)
    lengths = np.full(len(distinct), step)
    if (is_proven := _in_long_runs(distances)).any():
        is_proven |= distances == distances[is_proven].min()  # which cannot be a gap
        latest = np.maximum.accumulate(np.where(is_proven, np.arange(len(distances)), is_proven.argmax()))
        lengths = np.minimum(distances[np.append(latest, latest[-1])], room)
    if spans is not None:
        stated = -(-spans[first] // 60) * 60
        if np.mean(stated + 60 == room) > 0.4:  # as in 0:00 to 0:59
            stated += 60
        fits = (stated > 0) & (stated <= room) & (stated % step == 0)
        if np.mean(fits) > 0.5:
            lengths = np.where(fits, stated, lengths)
    return lengths[index]
