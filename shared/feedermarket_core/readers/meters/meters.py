"""The contents of a meter file, and their resampling to the steps of a run."""

import math
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.meters.traces import Trace
from feedermarket_core.readers.series.clock import ZoneClock
from feedermarket_core.readers.series.notes import Notes, name_meters

_SMALLEST_CLOCK_CHANGE = 1800
_LEAST_SOLAR_KW = 0.05  # less is a meter's noise


@dataclass(frozen=True, eq=False)
class MeterSeries:
    """Mean power in each step of a run. `meters.scale` is not applied."""

    ids: tuple[str, ...]  # the meters that are usable over the whole span
    net_supply_kw: Floats  # [meters, steps] solar less load; export is positive
    load_kw: Floats  # [meters, steps] gross load where the file has it, and never less than the import
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Meters:
    """Every meter in a file, with notes on how it was read."""

    source: str
    notes: tuple[str, ...]  # how the file was read
    warnings: tuple[str, ...]
    roles: dict[str, str]  # of its columns and channels
    traces: tuple[Trace, ...] = field(repr=False)  # sorted by meter, with numbers in numeric order

    @cached_property
    def ids(self) -> tuple[str, ...]:
        return tuple(trace.meter for trace in self.traces)

    @property
    def step_minutes(self) -> int:
        """The shortest interval of any meter."""
        return min(trace.step for trace in self.traces) // 60

    @property
    def net_import_kwh(self) -> float:
        """The net import of all meters over the whole file, unscaled and without filled gaps."""
        return math.fsum(trace.net_import_kwh for trace in self.traces)

    def peak_solar_kw(self) -> dict[str, float]:
        """The highest generation, or else export, in the whole file, of each meter that shows any."""
        found = {}
        for trace in self.traces:
            load_kwh = 0.0 if trace.load_kwh is None else np.nan_to_num(trace.load_kwh)
            peak_kw = float(np.nan_to_num(load_kwh - trace.net_kwh).max()) * 3600 / trace.step
            if peak_kw > _LEAST_SOLAR_KW:
                found[trace.meter] = peak_kw
        return found

    def span(self, timezone: str) -> tuple[datetime, datetime]:
        """The start of the first reading and the end of the last."""
        clock = ZoneClock(timezone)
        first, end = self._span()
        return clock.moment(first), clock.moment(end)

    def first_midnight(self, timezone: str) -> datetime:
        clock = ZoneClock(timezone)
        first, end = self._span()
        today = clock.wall(np.array([first]))[0] // DAY * DAY
        midnights = clock.instants(today + DAY * np.arange(3))[0]
        midnight = int(midnights[midnights >= first][0])
        if midnight >= end:
            raise InputError(f"{self._covers(clock)}, with no midnight in {timezone}. Set time.start.")
        return clock.moment(midnight)

    def series(self, start: datetime, steps: int, step_minutes: int, timezone: str) -> MeterSeries:
        """Resample to `steps` steps from `start`, keeping energy. A naive `start` is on the clock of `timezone`."""
        clock = ZoneClock(timezone)
        first, end = self._span()
        notes = Notes()
        start = start if start.tzinfo else start.replace(tzinfo=clock.zone)
        begin = round(start.timestamp())
        step = step_minutes * 60
        if not first <= begin < end:
            raise InputError(f"{self._covers(clock)}, and time.start is {start.isoformat(' ', 'minutes')}.")

        # Sampling on a grid that every reading and every step begins on makes the means exact.
        fine = math.gcd(step, _SMALLEST_CLOCK_CHANGE, *(math.gcd(t.step, t.first - begin) for t in self.traces))
        instants = begin + fine * np.arange(steps * step // fine)
        if (beyond := instants >= end).any():
            instants[beyond] = self._on_last_day(instants[beyond], clock)
            notes.say(f"The meter data end at {clock.text(end)}; their last day repeats from there.")
        if resampled := sorted({trace.step // 60 for trace in self.traces} - {step_minutes}):
            lengths = ", ".join(map(str, resampled))
            notes.say(f"Readings of {lengths} minutes are resampled to {step_minutes} minutes, keeping their energy.")

        ids, net_kw, load_kw = [], [], []
        lacking: dict[str, int] = {}  # the first missing instant of each meter that is left out
        for trace in self.traces:
            slots = (instants - trace.first) // trace.step
            inside = np.clip(slots, 0, len(trace.net_kwh) - 1)
            if (absent := (slots != inside) | np.isnan(trace.net_kwh[inside])).any():
                lacking[trace.meter] = int(instants[absent][0])
                continue
            notes.count("Filled intervals in this run", trace.meter, len(np.unique(slots[trace.filled[slots]])))
            net = _mean_kw(trace.net_kwh[slots], trace.step, steps)
            gross = 0.0 if trace.load_kwh is None else _mean_kw(trace.load_kwh[slots], trace.step, steps)
            ids.append(trace.meter)
            net_kw.append(net)
            load_kw.append(np.fmax(gross, np.maximum(net, 0.0)))
        if not ids:
            meter, instant = next(iter(lacking.items()))
            raise InputError(
                f"{self.source}: no meter has every reading from {clock.text(begin)} to "
                f"{clock.text(begin + steps * step)}; meter {meter} lacks the one at {clock.text(instant)}. Choose "
                'another time.start, or fill gaps by setting meters.gaps to "zero", "interpolate" or "previous_day".'
            )
        if lacking:
            notes.say(
                f"{len(lacking):,} of {len(self.ids):,} meters lack readings in this run and are left out "
                f"(see meters.gaps): {name_meters(lacking)}."
            )
        return MeterSeries(tuple(ids), 0.0 - np.array(net_kw), np.array(load_kw), notes.all())

    def _span(self) -> tuple[int, int]:
        return min(trace.first for trace in self.traces), max(trace.end for trace in self.traces)

    def _covers(self, clock: ZoneClock) -> str:
        first, end = self._span()
        return f"{self.source} covers {clock.text(first)} to {clock.text(end)}"

    def _on_last_day(self, instants: Ints, clock: ZoneClock) -> Ints:
        """The instants of the file's last day that show the same time on the wall clock."""
        first, end = self._span()
        last_day = clock.wall(np.array([end - 1]))[0] + 1 - DAY
        same = clock.instants(last_day + (clock.wall(instants) - last_day) % DAY)[0]
        if same.min() < first:
            raise InputError(
                f"{self._covers(clock)}: too short for this run, and with no whole day to repeat. "
                "Lower time.steps and time.horizon."
            )
        return same


def _mean_kw(kwh: Floats, seconds: int, steps: int) -> Floats:
    return kwh.reshape(steps, -1).mean(axis=1) * (3600 / seconds)
