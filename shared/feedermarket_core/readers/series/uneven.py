"""Resample values at uneven times to even steps."""

from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.readings import MOST_INTERVALS, Readings

_LEAST_COVER = 0.9  # the share of a step that must have values
LONGEST_SILENCE = 6 * 3600  # a longer one is an outage


def from_uneven_times(log: Readings, is_mean: bool, at_end: bool, context: Context) -> Readings:
    """Resample a log, whose `starts` are its times in rising order, to steps of `log.step`.

    Each value holds until the next time, or with `at_end`, since the previous time.
    """
    times, values = log.starts, log.values
    # The value at one end of the log has no neighbour to bound it, unless the rows there are evenly spaced.
    outermost = np.diff(times[:4] if at_end else times[-4:]) if len(times) > 1 else np.array([log.step])
    margin = int(np.median(outermost)) if np.ptp(outermost) <= 2 else 0
    edges = np.append(times[0] - margin, times) if at_end else np.append(times, times[-1] + margin)
    lengths = np.diff(edges)
    if not context.kind.is_level:
        is_outage = (lengths > max(LONGEST_SILENCE, 20 * np.median(lengths))) & (values != 0)
        values = np.where(is_outage, np.nan, values)
    longest = int(lengths[~np.isnan(values)].max(initial=0))
    context.notes.say(
        f"The rows are averaged over {log.step // 60}-minute intervals. Each value holds "
        f"{'since the row before' if at_end else 'until the next row'}, for up to {longest / 60:.4g} minutes."
    )
    return onto_steps(log, edges, values * lengths if is_mean else values, is_mean, step_phase(log, context), context)


def step_phase(log: Readings, context: Context) -> int:
    """How far after a multiple of the step the intervals begin, so that they begin on the run's hours."""
    return int(log.starts[0] - context.run_clock.wall(log.starts[:1])[0]) % log.step


def onto_steps(log: Readings, edges: Ints, amounts: Floats, as_means: bool, phase: int, context: Context) -> Readings:
    """Spread `amounts` [n] evenly between their `edges` [n + 1], and add them up over steps of `log.step`.

    With `as_means`, the result is each step's mean per second. A step that lacks values for much of its time is NaN,
    and such steps are dropped from both ends.
    """
    step = log.step
    first = (edges[0] - phase) // step * step + phase
    intervals = int(edges[-1] - first) // step
    if intervals > MOST_INTERVALS:
        raise InputError(f"{log.place(0)}: the series has more than the limit of {MOST_INTERVALS:,} intervals.")
    context.evening_out.reserve(intervals, len(amounts), log.place(0))
    grid = np.arange(first, edges[-1] + step, step)

    def per_step(values: Floats) -> Floats:
        return np.diff(np.interp(grid, edges, np.append(0.0, np.cumsum(values))))

    covered = per_step(np.where(np.isnan(amounts), 0.0, np.diff(edges)))
    sums = per_step(np.nan_to_num(amounts))
    is_known = covered >= _LEAST_COVER * step
    values = np.where(is_known, sums / np.maximum(covered, 1) if as_means else sums, np.nan)
    kept = slice(int(is_known.argmax()), len(is_known) - int(is_known[::-1].argmax()))
    rows = np.clip(np.searchsorted(edges, grid[:-1], "right") - 1, 0, len(log.lines) - 1)
    return replace(log, starts=grid[:-1][kept], values=values[kept], lines=log.lines[rows][kept])
