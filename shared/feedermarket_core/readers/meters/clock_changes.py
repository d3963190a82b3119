"""Move readings from the wall clock to absolute time, keeping their energy across clock changes."""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.clock import ZoneClock, wall_text
from feedermarket_core.readers.meters.readings import Notes, Readings


@dataclass(frozen=True, eq=False)
class _Placement:
    """The absolute start times of a channel's readings. Indices count the readings in the file's order."""

    order: Ints  # [placed] indices of the readings, sorted by time and then by their order in the file
    starts: Ints  # [placed]
    skipped: Ints  # readings in an hour that the clock skips, which are not placed
    halved: Ints  # readings that cover both passes of a repeated hour, which are placed twice

    @classmethod
    def of(cls, before: Ints, after: Ints, halved: Ints) -> "_Placement":
        kept = np.flatnonzero(before <= after)
        order, starts = np.concatenate([kept, halved]), np.concatenate([before[kept], after[halved]])
        by_time = np.argsort(starts, kind="stable")
        return cls(order[by_time], starts[by_time], np.flatnonzero(before > after), halved)


class WallTimeConverter:
    """Converts the start times of readings from a zone's wall clock to absolute time."""

    def __init__(self, clock: ZoneClock, notes: Notes) -> None:
        self._clock = clock
        self._notes = notes
        self._last: tuple[Ints, _Placement] | None = None  # most channels of a file have the same days

    def from_day_rows(self, readings: Readings, clock_is_known: bool) -> Readings:
        """Convert rows that have the same columns every day. A column in a repeated hour holds both passes."""
        if not self._last or not np.array_equal(self._last[0], readings.starts):
            before, after = self._clock.instants(readings.starts)
            self._last = readings.starts, _Placement.of(before, after, np.flatnonzero(before < after))
        placement = self._last[1]
        if clock_is_known and len(stray := _with_energy(readings, placement.skipped)):
            readings = replace(readings, kwh=self._carried_forward(readings, stray))
            what = (
                f"Readings in an hour that {self._clock.name} skips (is that the file's clock?), added to the next hour"
            )
            self._notes.count(what, readings.meter, len(stray))
        return self._place(readings, placement, None)

    def from_stamps(self, readings: Readings, stamped_at_end: bool) -> Readings:
        """Convert a row per interval. A time that comes twice in a repeated hour is its first and second pass."""
        # The interval that ends as the clock jumps is stamped by the old clock in some files and by the new in others.
        shift = min((0, readings.step), key=lambda shift: self._misfits(readings, shift)) if stamped_at_end else 0
        before, after = (instants - shift for instants in self._clock.instants(readings.starts + shift))
        repeated = np.flatnonzero(before < after)
        moves = np.diff(np.delete(readings.starts, repeated))
        rises, falls = np.count_nonzero(moves > 0), np.count_nonzero(moves < 0)
        kwh = readings.kwh.copy()
        single = []  # readings whose time in a repeated hour comes only once
        for start in np.unique(readings.starts[repeated]):
            passes = repeated[readings.starts[repeated] == start][:: -1 if falls > rises else 1]
            if len(passes) == 1:
                single.append(passes[0])
            elif min(rises, falls) > len(moves) / 10:
                kwh[passes] = kwh[passes].mean()
                self._notes.count("Readings of a repeated hour in unsorted rows, averaged", readings.meter, len(passes))
            before[passes[1::2]] = after[passes[1::2]]
        placement = _Placement.of(before, after, np.array(single, np.int64))
        return self._place(replace(readings, kwh=kwh), placement, stamped_at_end)

    def _carried_forward(self, readings: Readings, stray: Ints) -> Floats:
        """The kWh, with each `stray` reading of a skipped hour added to the one an hour later in its row."""
        kwh = readings.kwh.copy()
        instants = self._clock.instants(readings.starts)[0]
        for index in stray:
            later = np.flatnonzero((instants == instants[index]) & (readings.lines == readings.lines[index]))[-1]
            if later != index and not np.isnan(kwh[later]):
                kwh[later], kwh[index] = kwh[later] + kwh[index], 0.0
        return kwh

    def _misfits(self, readings: Readings, shift: int) -> tuple[int, int]:
        """How badly the times fit this clock when moved by `shift` seconds, as two counts to minimise.

        The first counts readings with energy in a skipped hour. The second counts all readings in a skipped hour, and
        the times of a repeated hour that come only once.
        """
        before, after = self._clock.instants(readings.starts + shift)
        skipped = np.flatnonzero(before > after)
        passes = np.unique(readings.starts[before < after], return_counts=True)[1]
        return len(_with_energy(readings, skipped)), len(skipped) + int((passes == 1).sum())

    def _place(self, readings: Readings, placement: _Placement, stamped_at_end: bool | None) -> Readings:
        if len(stray := _with_energy(readings, placement.skipped)):
            raise self._in_skipped_hour(readings, int(stray[0]), stamped_at_end)
        zone, meter = self._clock.name, readings.meter
        self._notes.count(f"Empty readings in an hour that {zone} skips, dropped", meter, len(placement.skipped))
        what = f"Readings that stand once for an hour that {zone} repeats, halved between its two passes"
        self._notes.count(what, meter, len(placement.halved))
        kwh = readings.kwh.copy()
        kwh[placement.halved] /= 2
        return replace(
            readings, starts=placement.starts, kwh=kwh[placement.order], lines=readings.lines[placement.order]
        )

    def _in_skipped_hour(self, readings: Readings, index: int, stamped_at_end: bool | None) -> InputError:
        """The error for energy in a skipped hour. `stamped_at_end` is None where the layout leaves no doubt."""
        stamp = wall_text(readings.starts[index] + (readings.step if stamped_at_end else 0))
        fault = (
            f"{readings.place(index)}: the reading at {stamp} is not zero, but its interval falls in the hour that "
            f"clocks in {self._clock.name} skip."
        )
        if stamped_at_end is False and not self._misfits(readings, -readings.step)[0]:
            return InputError(
                f"{fault} That hour is empty if the times mark the end of each interval. If they do, set "
                'meters.stamp = "end", and meters.midnight_ends_date = true if 0:00 closes the date beside it.'
            )
        standard = self._clock.moment(self._clock.instants(readings.starts)[1][index]).strftime("%z")
        return InputError(
            f"{fault} Set meters.timezone to the file's clock, such as "
            f'"UTC{standard[:3]}:{standard[3:]}" if it keeps standard time all year.'
        )


def _with_energy(readings: Readings, among: Ints) -> Ints:
    return among[np.abs(readings.kwh[among]) > 0]
