"""Fill the gaps in a meter's readings."""

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.readers.meters.settings import GapRule
from feedermarket_core.readers.series.clock import DAY, ZoneClock

_LONGEST_NIGHT = 20 * 3600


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


def zero_while_asleep(solar_kwh: Floats, first: int, step: int, clock: ZoneClock) -> int:
    """Fill each night with zeros, in place, if the inverter never reports near midnight. Returns how many nights."""
    gaps = np.isnan(solar_kwh)
    if not gaps.any() or gaps.all():
        return 0
    is_midnight = (clock.wall(first + step * np.arange(len(gaps))) + 3600) % DAY < 2 * 3600
    if not gaps[is_midnight].all():
        return 0
    begins, ends = np.flatnonzero(np.diff(gaps, prepend=False, append=False)).reshape(-1, 2).T
    midnights = np.append(0, np.cumsum(is_midnight))
    is_night = (midnights[ends] > midnights[begins]) & ((ends - begins) * step <= _LONGEST_NIGHT)
    solar_kwh[np.flatnonzero(gaps)[np.repeat(is_night, ends - begins)]] = 0.0
    return int(is_night.sum())
