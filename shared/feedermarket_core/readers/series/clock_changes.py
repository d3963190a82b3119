"""Move readings from the wall clock to absolute time, keeping their energy across clock changes."""

from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.series.clock import ZoneClock, wall_text
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.readings import Readings


@dataclass(frozen=True, eq=False)
class _Placement:
    """The absolute start times of a channel's readings. Indices count the readings in the file's order."""

    order: Ints  # [placed] indices of the readings, sorted by time and then by their order in the file
    starts: Ints  # [placed]
    skipped: Ints  # readings in an hour that the clock skips, which are not placed
    halved: Ints  # readings that cover both passes of a repeated hour, which are placed twice
    is_halved: Flags  # [placed]

    @classmethod
    def of(cls, before: Ints, after: Ints, halved: Ints) -> "_Placement":
        kept = np.flatnonzero(before <= after)
        order, starts = np.concatenate([kept, halved]), np.concatenate([before[kept], after[halved]])
        by_time = np.argsort(starts, kind="stable")
        is_halved = np.zeros(len(before), bool)
        is_halved[halved] = True
        order = order[by_time]
        return cls(order, starts[by_time], np.flatnonzero(before > after), halved, is_halved[order])


class WallTimeConverter:
    """Converts the start times of readings from a zone's wall clock to absolute time."""

    def __init__(self, clock: ZoneClock, context: Context) -> None:
        self._clock = clock
        self._context = context
        self._notes = context.notes
        self._last: tuple[Ints, _Placement] | None = None  # most series of a file have the same times

    def from_day_rows(self, readings: Readings, clock_is_known: bool) -> Readings:
        """Convert a table with a row per day. A column in a repeated hour stands for both passes of that hour."""
        if not self._last or not np.array_equal(self._last[0], readings.starts):
            before, after = self._clock.instants(readings.starts)
            self._last = readings.starts, _Placement.of(before, after, np.flatnonzero(before < after))
        placement = self._last[1]
        if clock_is_known and len(stray := _with_energy(readings, placement.skipped)):
            readings = replace(readings, values=self._carried_forward(readings, stray))
            what = (
                f"Readings in an hour that {self._clock.name} skips (is that the file's clock?), added to the next hour"
            )
            self._notes.count(what, readings.meter, len(stray))
        return self._place(readings, placement, stamped_at_end=None)

    def from_stamps(self, readings: Readings, stamped_at_end: bool) -> Readings:
        """Convert a table with a row per interval. A time that occurs twice in a repeated hour gives its two passes."""
        if self._last and np.array_equal(self._last[0], readings.starts):
            return self._place(readings, self._last[1], stamped_at_end)
        # The interval that ends as the clock jumps is stamped by the old clock in some files and by the new in others.
        shift = min((0, readings.step), key=lambda shift: self._misfits(readings, shift)) if stamped_at_end else 0
        before, after = (instants - shift for instants in self._clock.instants(readings.starts + shift))
        repeated = np.flatnonzero(before < after)
        moves = np.diff(np.delete(readings.starts, repeated))
        rises, falls = np.count_nonzero(moves > 0), np.count_nonzero(moves < 0)
        values = readings.values.copy()
        is_reusable = not (stamped_at_end and (before > after).any()) and shift == 0  # whatever the values are
        single = []  # readings whose time in a repeated hour comes only once
        for start in np.unique(readings.starts[repeated]):
            passes = repeated[readings.starts[repeated] == start][:: -1 if falls > rises else 1]
            if len(passes) == 1:
                single.append(passes[0])
            elif min(rises, falls) > len(moves) / 10:
                is_reusable = False
                values[passes] = values[passes].mean()
                self._notes.count("Readings of a repeated hour in unsorted rows, averaged", readings.meter, len(passes))
            before[passes[1::2]] = after[passes[1::2]]
        placement = _Placement.of(before, after, np.array(single, np.int64))
        self._last = (readings.starts, placement) if is_reusable else None
        return self._place(replace(readings, values=values), placement, stamped_at_end)

    def from_log(self, wall: Ints) -> Ints:
        """The instants of uneven times. In a repeated hour, the second pass begins where the times jump back."""
        before, after = self._clock.instants(wall)
        direction = -1 if np.sum(np.sign(np.diff(wall))) < 0 else 1
        repeated = np.flatnonzero(before < after)[::direction]
        for hour in np.split(repeated, np.flatnonzero(np.abs(np.diff(wall[repeated])) > DAY) + 1):
            second = hour[1:][np.maximum.accumulate(np.diff(wall[hour]) <= 0)]
            before[second] = after[second]
        return before

    def _carried_forward(self, readings: Readings, stray: Ints) -> Floats:
        """The values, with each `stray` reading of a skipped hour added to the one an hour later in its row."""
        values = readings.values.copy()
        instants = self._clock.instants(readings.starts)[0]
        for index in stray:
            later = np.flatnonzero((instants == instants[index]) & (readings.lines == readings.lines[index]))[-1]
            if later != index and not np.isnan(values[later]):
                values[later], values[index] = values[later] + values[index], 0.0
        return values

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
            self._ask_about_skipped_hour(readings, int(stray[0]), stamped_at_end)
        zone, meter = self._clock.name, readings.meter
        self._notes.count(f"Empty readings in an hour that {zone} skips, dropped", meter, len(placement.skipped))
        values = readings.values[placement.order]
        if self._context.kind.is_level:
            outcome = "used for both of its passes"
            if len(placement.halved) and self._clock is self._context.run_clock:
                doubt = (
                    f"{readings.place(placement.halved[0])}: clocks in {zone} repeat this hour, but it is here once."
                )
                self._ask_for_clock(doubt, readings.starts[placement.halved[0]])
        else:
            outcome = "halved between its two passes"
            values[placement.is_halved] /= 2
        what = f"Readings that stand once for an hour that {zone} repeats, {outcome}"
        self._notes.count(what, meter, len(placement.halved))
        return replace(readings, starts=placement.starts, values=values, lines=readings.lines[placement.order])

    def _ask_about_skipped_hour(self, readings: Readings, index: int, stamped_at_end: bool | None) -> None:
        """Ask about a reading in an hour that the clock skips.

        `stamped_at_end` is None if the layout fixes the stamp.
        """
        section, questions = self._context.section, self._context.questions
        if questions.is_open("day_first", "time_format", "stamp"):
            return
        stamp = wall_text(readings.starts[index] + (readings.step if stamped_at_end else 0))
        doubt = (
            f"{readings.place(index)}: the reading at {stamp} is not zero, but its interval falls in the hour that "
            f"clocks in {self._clock.name} skip."
        )
        if stamped_at_end is False and not self._misfits(readings, -readings.step)[0]:
            advice = (
                "That hour is empty if the times mark the end of each interval. If they do, set "
                f'{section}.stamp = "end", and {section}.midnight_ends_date = true if 0:00 closes the date beside it. '
                f"If not, set {section}.timezone."
            )
            questions.ask_for("stamp", doubt, advice)
            for setting in ("midnight_ends_date", "timezone"):
                questions.offer(setting, Entry(is_optional=True))
        else:
            self._ask_for_clock(doubt, readings.starts[index])

    def _ask_for_clock(self, doubt: str, wall: int) -> None:
        moments = (self._clock.moment(instants[0]) for instants in self._clock.instants(np.array([wall])))
        standard = min(moments, key=lambda moment: moment.utcoffset() or timedelta()).strftime("%z")
        advice = (
            f"Set {self._context.section}.timezone to the file's clock, such as "
            f'"UTC{standard[:3]}:{standard[3:]}" if it keeps standard time all year.'
        )
        self._context.questions.ask_for("timezone", doubt, advice)


def _with_energy(readings: Readings, among: Ints) -> Ints:
    """The indices in `among` whose readings are neither zero nor missing."""
    return among[np.abs(readings.values[among]) > 0]
