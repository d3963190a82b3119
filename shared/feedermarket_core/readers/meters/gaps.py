"""Fill the gaps in a meter's readings."""

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.meters.settings import GapRule

_SHORTEST_NIGHT, _LONGEST_NIGHT = 4 * 3600, 20 * 3600


def fill(kwh: Floats, gaps: Flags, rule: GapRule, step: int) -> None:
    """Fill gaps in place, by the rule of `meters.gaps`. Those that it cannot fill stay NaN."""
    if rule == "zero":
        kwh[gaps] = 0.0
    elif rule == "interpolate" and not gaps.all():
        kwh[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), kwh[~gaps], left=np.nan, right=np.nan)
    elif rule == "previous_day":
        day = DAY // step
        for start in range(day, len(kwh), day):
            today = kwh[start : start + day]
            np.copyto(today, kwh[start - day : start][: len(today)], where=np.isnan(today))


def zero_the_idle_direction(one: Floats, other: Floats) -> int:
    """If every interval has either an import or an export reading, set the missing one to zero, in place.

    Returns the number of intervals.
    """
    has_one, has_other = ~np.isnan(one), ~np.isnan(other)
    if (has_one & has_other).any() or np.count_nonzero(np.diff(has_one[has_one | has_other])) < 2:
        return 0
    one[has_other] = other[has_one] = 0.0
    return int(np.count_nonzero(has_one | has_other))


def zero_missing_nights(solar_kwh: Floats, step: int) -> int:
    """Fill each night with zeros, in place, for an inverter that reports only by day. Returns how many nights.

    A night is a gap between low readings, over hours of the day that never have a reading.
    """
    gaps = np.isnan(solar_kwh)
    if not gaps.any() or gaps.all():
        return 0
    slot = np.arange(len(gaps)) % (DAY // step)
    is_always_blank = np.bincount(slot, ~gaps) == 0
    if np.count_nonzero(is_always_blank) * step < _SHORTEST_NIGHT:
        return 0
    begins, ends = np.flatnonzero(np.diff(gaps, prepend=False, append=False)).reshape(-1, 2).T
    blank_slots = np.append(0, np.cumsum(is_always_blank[slot]))
    is_low = np.pad(solar_kwh <= 0.4 * np.nanmax(solar_kwh), 1, constant_values=True)
    is_night = (blank_slots[ends] > blank_slots[begins]) & is_low[begins] & is_low[ends + 1]
    is_night &= (ends - begins) * step <= _LONGEST_NIGHT
    solar_kwh[np.flatnonzero(gaps)[np.repeat(is_night, ends - begins)]] = 0.0
    return int(is_night.sum())
