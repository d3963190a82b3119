"""The steps of a run. They are of equal length in absolute time, also across a clock change."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import zone_named


@dataclass(frozen=True)
class Timeline:
    """The start, the time zone, and the length and number of the steps of a run."""

    start: datetime  # with its UTC offset
    timezone: str
    step_minutes: int
    steps: int

    def time_of(self, step: int) -> datetime:
        """The start of a step, on the wall clock."""
        moment = self.start.astimezone(UTC) + timedelta(minutes=step * self.step_minutes)
        return moment.astimezone(zone_named(self.timezone))

    @cached_property
    def wall_minutes(self) -> Ints:
        """[steps]: each step's start on the wall clock, in minutes since the midnight before the run."""
        times = [self.time_of(step) for step in range(self.steps)]
        return np.array([(at.date() - times[0].date()).days * 1440 + at.hour * 60 + at.minute for at in times])

    def mean_of_bands(self, bands: dict[str, float]) -> Floats:
        """[steps]: the mean of a time-of-use series over each step.

        `bands` maps each band's "HH:MM" start to its value.
        """
        starts = [int(start[:2]) * 60 + int(start[3:]) for start in bands]
        by_minute = np.array(list(bands.values()))[np.searchsorted(starts, np.arange(1440), side="right") - 1]
        return by_minute[(self.wall_minutes[:, None] + np.arange(self.step_minutes)) % 1440].mean(axis=1)


def on_the_clock(start: datetime, timezone: str, setting: str = "time.start") -> datetime:
    """Gives a wall-clock time its UTC offset. Raises InputError if a clock change skips or repeats that time."""
    if start.tzinfo is not None:
        return start
    first, second = (start.replace(tzinfo=zone_named(timezone), fold=fold) for fold in (0, 1))
    if first.utcoffset() != second.utcoffset():
        raise InputError(
            f"{setting}: {start.isoformat()} is skipped or repeated by a clock change in {timezone}. "
            f"Give its offset, as {first.isoformat()}."
        )
    return first
