"""Convert arrays between wall-clock time and absolute time (instants). Both are in seconds since 1970."""

from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

import numpy as np

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import DAY, zone_named

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ERA = 512 * DAY  # clock changes are looked up, and remembered, in stretches of this length


def wall_text(wall: int) -> str:
    """A wall time as text, such as `2012-07-01 13:30`."""
    return str(np.datetime64(int(wall), "s")).replace("T", " ").removesuffix(":00")


class ZoneClock:
    """The wall clock of one time zone, with its daylight-saving changes."""

    def __init__(self, name: str) -> None:
        try:
            self.zone = zone_named(name)
        except ValueError as error:
            raise InputError(f"time.timezone: {error}") from None
        self.name = name

    def moment(self, instant: int) -> datetime:
        return (_EPOCH + timedelta(seconds=int(instant))).astimezone(self.zone)

    def text(self, instant: int) -> str:
        return self.moment(instant).isoformat(" ", "minutes")

    def wall(self, instants: Ints) -> Ints:
        """The wall time of each instant."""
        changes, offsets = self._changes(instants)
        return instants + offsets[np.searchsorted(changes, instants, "right")]

    def instants(self, wall: Ints) -> tuple[Ints, Ints]:
        """The instant of each wall time, computed twice: with the UTC offset before a clock change, and after it.

        They are equal on ordinary days. The first is earlier in a repeated hour, and later in a skipped one.
        """
        changes, offsets = self._changes(wall)
        begins = changes + np.minimum(offsets[:-1], offsets[1:])
        ends = changes + np.maximum(offsets[:-1], offsets[1:])
        before, after = np.searchsorted(ends, wall, "right"), np.searchsorted(begins, wall, "right")
        return wall - offsets[before], wall - offsets[after]

    def _changes(self, around: Ints) -> tuple[Ints, Ints]:
        """The instants of the clock changes [n], and the offsets between them [n + 1]."""
        eras = range((int(around.min()) - 2 * DAY) // _ERA, (int(around.max()) + 2 * DAY) // _ERA + 1)
        changes = [change for era in eras for change in _changes_in(self.zone, era)]
        offsets = [_offset(self.zone, instant) for instant in (eras[0] * _ERA, *changes)]
        return np.array(changes, np.int64), np.array(offsets, np.int64)


def _offset(zone: tzinfo, instant: int) -> int:
    return int(((_EPOCH + timedelta(seconds=instant)).astimezone(zone).utcoffset() or timedelta()).total_seconds())


@lru_cache(maxsize=256)
def _changes_in(zone: tzinfo, era: int) -> tuple[int, ...]:
    """The instants at which the zone's UTC offset changes in one era, found by bisection."""
    # zoneinfo does not list its changes, and asking it about each of 13 million readings takes too long.
    changes = []
    for day in range(era * _ERA, (era + 1) * _ERA, DAY):
        low, high = day, day + DAY
        offset = _offset(zone, day)
        if _offset(zone, high) != offset:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if _offset(zone, middle) == offset else (low, middle)
            changes.append(high)
    return tuple(changes)
