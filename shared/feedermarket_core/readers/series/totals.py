"""Running totals (cumulative register readings): recognise them, and convert them to an amount for each interval."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.readings import Readings
from feedermarket_core.readers.series.uneven import LONGEST_SILENCE, onto_steps

_FEWEST_RISES = 6
_LONGEST_DROPOUT = 50  # readings
_RATE_MARGIN = 3.0  # a change is plausible up to this multiple of the usual highest rate

Likeness = Literal["certain", "likely", "ramp", "possible", "no"]


def likeness_to_a_total(values: Floats) -> Likeness:
    """How much values in the order of their times look like a running total.

    Rising values are "certain" if they are far above zero, and "likely" if they start near zero or have resets. A
    "ramp" rises from near zero in equal steps, as made-up readings also do. Values that hardly move are "possible".
    """
    is_blank = np.isnan(values)
    present = values[~is_blank] if is_blank.any() else values
    moves = np.diff(present)
    rises, falls = np.count_nonzero(moves > 0), np.count_nonzero(moves < 0)
    if 3 * falls > rises + 3:
        return "no"
    if rises < _FEWEST_RISES:
        return "possible"
    steps = moves[moves > 0]
    if falls <= rises / 20 + 1 and np.median(present) > 100 * np.median(steps) + np.ptp(present) * (falls == 0) / 2:
        return "certain"
    is_reset = (moves < 0) & (present[1:] < present[:-1] / 2)
    is_too_short = len(present) <= 24 and rises < 2 * _FEWEST_RISES
    if is_too_short or 6 * falls > rises or falls - np.count_nonzero(is_reset) > rises / 50:
        return "possible"
    return "ramp" if np.ptp(steps) <= 1e-6 * steps.max() else "likely"


def amounts_from_totals(
    log: Readings, phase: int, may_fall: bool, most_per_second: float, context: Context
) -> Readings:
    """The amount in each step of `log.step`, from a log whose `starts` are the rising times at which totals were read.

    A net total `may_fall`. A jump of more than `most_per_second`, far beyond all others, is not taken as an amount.
    """
    notes = context.notes
    kept = np.flatnonzero(~np.isnan(log.values))
    if len(kept) > 1:
        dropouts = _dropouts(log.values[kept], log.starts[kept], may_fall)
        notes.count("Totals that are off for a moment, left out", log.meter, int(dropouts.sum()))
        kept = kept[~dropouts]
    if len(kept) < 2:
        return replace(log, starts=log.starts[:1], values=np.full(1, np.nan), lines=log.lines[:1])
    totals, times = log.values[kept], log.starts[kept]
    amounts, lengths = np.diff(totals), np.diff(times)
    ordinary = _highest_rate(amounts, lengths, may_fall) * lengths
    for at in np.flatnonzero(amounts < (-ordinary if may_fall else 0)):
        was_rising = bool(at > 0 and amounts[at - 1] > 0)
        what, amounts[at] = _explain_fall(totals[at], totals[at + 1], ordinary[at], was_rising)
        notes.gather(what, f"{log.name!r} on line {log.lines[kept[at + 1]]}")
    rates = np.abs(np.nan_to_num(amounts)) / lengths
    usual_rate = np.quantile(rates[rates > 0], 0.9) if rates.any() else 0.0
    for at in np.flatnonzero(rates > max(most_per_second, 20 * usual_rate)):
        amounts[at] = np.nan
        notes.gather("Totals that jump, which leaves a gap", f"{log.name!r} on line {log.lines[kept[at + 1]]}")

    usual = max(float(np.median(lengths)), log.step)
    is_small = np.abs(amounts) <= 2 * np.median(np.abs(amounts[amounts > 0])) if (amounts > 0).any() else amounts == 0
    is_outage = (lengths > max(LONGEST_SILENCE, usual)) & ~is_small
    notes.count("Stretches of over 6 hours without a total, left as gaps", log.meter, int(is_outage.sum()))
    is_bridged = ~is_outage & (lengths >= 2 * usual)
    notes.count("Shorter stretches without a total, filled evenly", log.meter, int(is_bridged.sum()))
    amounts[is_outage] = np.nan
    log = replace(log, lines=log.lines[kept[1:]])
    if (lengths == log.step).all() and times[0] % log.step == phase:
        return replace(log, starts=times[:-1], values=amounts)
    return onto_steps(log, times, amounts, as_means=False, phase=phase, context=context)


def _highest_rate(amounts: Floats, lengths: Ints, may_fall: bool) -> float:
    """The fastest plausible change per second. The few highest rates are ignored, as they may be faults."""
    rates = (np.abs(amounts) if may_fall else amounts) / lengths
    return _RATE_MARGIN * float(np.quantile(rates[rates > 0], 0.95, method="lower")) if (rates > 0).any() else 0.0


def _dropouts(totals: Floats, times: Ints, may_fall: bool) -> Flags:
    """Flag the readings at which a total briefly drops or jumps, and then returns to its earlier level."""
    amounts = np.diff(totals)
    rate = _highest_rate(amounts, np.diff(times), may_fall)
    is_dropout = np.zeros(len(totals), bool)
    for at in np.flatnonzero(amounts < (-rate * np.diff(times) if may_fall else 0)):
        if is_dropout[at]:
            continue
        is_spike = at > 0 and totals[at - 1] <= totals[at + 1] and amounts[at - 1] > rate * (times[at] - times[at - 1])
        if is_spike and not may_fall:
            is_dropout[at] = True
            continue
        later = totals[at + 1 : at + 1 + _LONGEST_DROPOUT]
        is_back = later >= totals[at] - (rate * (times[at + 1 : at + 1 + len(later)] - times[at]) if may_fall else 0)
        back = at + 1 + int(is_back.argmax())
        # After a reset, a total climbs back step by step.
        is_sudden = totals[back] - totals[back - 1] > rate * (times[back] - times[back - 1])
        is_sudden &= abs(totals[back - 1] - totals[at + 1]) < 0.1 * (totals[at] - totals[at + 1])
        if is_back.any() and (is_sudden or totals[at + 1] > totals[at] / 2):
            is_dropout[at + 1 : back] = True
    return is_dropout


def _explain_fall(before: float, after: float, ordinary: float, was_rising: bool) -> tuple[str, float]:
    """Classify a fall in a total as a rollover, a reset or a fault. Returns a note, and the amount in that interval."""
    if before > 0 and after >= 0:
        rolled = 10 ** math.ceil(math.log10(before) + 1e-12) - before + after
        if rolled <= (ordinary if after else ordinary / _RATE_MARGIN) and before > 30 * ordinary:
            return "Totals that roll over, counted on", rolled
        # A total that is cleared just as it is read has lost what came since the reading before.
        if after <= ordinary and (after > 0 or not was_rising):
            return "Totals that are reset, counted from zero", after
    return "Totals that fall back, which leaves a gap", math.nan
