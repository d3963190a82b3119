"""When an aggregator's cars are away, and the energy that their trips use."""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.scenario.draws import Purpose, stream
from feedermarket_core.scenario.settings import Scenario

_DAY = 1440  # minutes


@dataclass(frozen=True)
class Trips:
    """The trips of one aggregator's cars over T steps."""

    away: Flags  # [T, cars]
    trip_steps: Ints  # [T, cars]: in a trip's first step, how many steps it lasts; elsewhere zero

    def needs_kwh(
        self, scenario: Scenario, capacity_kwh: Floats, retention: float, gain_kwh: Floats | None
    ) -> tuple[Floats, Floats]:
        """The energy that the cars use on the road, and the least that they must store together after each step.

        Both are [T]. A car that is away cannot share its charge. One that is away when the run starts has already
        driven. Given the most that each car can gain in a step, `gain_kwh`, a car at home must also hold enough to
        reach its leaving charge in time, which a short window would otherwise see too late.
        """
        storage = scenario.storage
        low, high = scenario.fleet.charge_band
        floor_kwh = low * capacity_kwh
        wanted_kwh = np.clip(storage.ev_leaving_charge, low, high) * capacity_kwh
        trip_kwh = np.minimum(storage.ev_drive_kwh, wanted_kwh - floor_kwh)
        steps = len(self.away)
        leaving = np.zeros_like(self.away)  # at the step's end
        leaving[:-1] = self.trip_steps[1:] > 0
        drain_kwh, reserve_kwh = np.zeros((2, steps))
        if not capacity_kwh.any():
            return drain_kwh, reserve_kwh
        in_time_kwh = np.zeros(self.away.shape)  # after each step
        if gain_kwh is not None:
            for t in range(steps - 2, -1, -1):
                later_kwh = np.where(leaving[t + 1], wanted_kwh, in_time_kwh[t + 1])
                in_time_kwh[t] = np.where(self.away[t + 1] | (gain_kwh == 0), 0.0, (later_kwh - gain_kwh) / retention)
        held_kwh = floor_kwh
        per_step_kwh = np.zeros_like(floor_kwh)
        driving = np.zeros(len(capacity_kwh), bool)
        for t in range(steps):
            driving &= self.away[t]
            used_kwh = np.where(driving, per_step_kwh, 0.0)
            held_kwh = np.where(driving, retention * held_kwh - used_kwh, floor_kwh)
            if leaving[t].any():
                held_kwh = np.where(leaving[t], wanted_kwh, held_kwh)
                per_step_kwh = np.where(leaving[t], trip_kwh / np.maximum(self.trip_steps[t + 1], 1), per_step_kwh)
                driving |= leaving[t]
            drain_kwh[t] = used_kwh.sum()
            if driving.any() or (in_time_kwh[t] > floor_kwh).any():
                reserve_kwh[t] = np.where(driving, held_kwh, np.maximum(held_kwh, in_time_kwh[t])).sum()
        return drain_kwh, reserve_kwh


class TripPlanner:
    """Draws each car's trip anew for every day. A car is away in a step if it is away at the step's middle."""

    def __init__(self, scenario: Scenario, timeline: Timeline) -> None:
        self._scenario, self._steps = scenario, timeline.steps
        # The last trip's length is known only from steps past the end.
        extended = replace(timeline, steps=timeline.steps + 2 * _DAY // timeline.step_minutes + 2)
        # Where the clock is put back it stands still here, so that no time of day comes twice.
        self._middles = np.maximum.accumulate(extended.wall_minutes + timeline.step_minutes // 2)
        self._days = self._middles[timeline.steps - 1] // _DAY + 1

    def trips(self, aggregator: int, cars: int) -> Trips:
        leaves, returns = self._times(aggregator, cars)
        away, trip_steps = np.zeros((self._steps, cars), bool), np.zeros((self._steps, cars), np.int64)
        back = np.zeros(cars, np.int64)  # the first step after each car's last trip
        for left, returned in zip(leaves, returns, strict=True):
            first = np.maximum(np.searchsorted(self._middles, left), back)
            stop = np.searchsorted(self._middles, returned)
            if self._scenario.storage.model == "physical":  # a trip between two middles still uses its energy
                happens = (returned > left) & (returned > self._middles[0])
                stop = np.where(happens, np.maximum(stop, first + 1), stop)
            starts = (first < stop) & (first < self._steps)
            trip_steps[first[starts], starts] = (stop - first)[starts]
            span = np.arange(first.min(), min(stop.max(), self._steps))
            away[span] |= (first <= span[:, None]) & (span[:, None] < stop)
            back = np.where(first < stop, stop, back)
        return Trips(away, trip_steps)

    def _times(self, aggregator: int, cars: int) -> tuple[Floats, Floats]:
        """When each car leaves and returns, [days, cars], in wall-clock minutes since the midnight before the run."""
        fleet, seed = self._scenario.fleet, self._scenario.seed
        (leaves_h, leaves_spread_h), (returns_h, returns_spread_h) = fleet.ev_leaves_h, fleet.ev_returns_h
        normal = stream(seed, Purpose.TRIPS, aggregator).standard_normal((self._days, 2, cars))
        if leaves_h <= returns_h <= 24:  # a trip by day ends by midnight
            midnights = _DAY * np.arange(self._days)[:, None]
            leaves = np.clip(60 * (leaves_h + leaves_spread_h * normal[:, 0]), 0, _DAY)
            returns = np.clip(60 * (returns_h + returns_spread_h * normal[:, 1]), 0, _DAY)
            return midnights + leaves, midnights + returns

        # An overnight trip ends on the next day, so one may have begun on the day before the run.
        day_before = stream(seed, Purpose.TRIP_BEFORE, aggregator).standard_normal((1, 2, cars))
        normal = np.concatenate([day_before, normal])
        away_h = min(returns_h - leaves_h, 24) if returns_h >= leaves_h else (returns_h - leaves_h) % 24
        usual = _DAY * np.arange(-1, self._days)[:, None] + 60 * (leaves_h % 24)
        leaves = usual + np.clip(60 * leaves_spread_h * normal[:, 0], -_DAY / 2, _DAY / 2)
        returns = usual + 60 * (away_h + returns_spread_h * normal[:, 1])
        returns[:-1] = np.minimum(returns[:-1], leaves[1:])
        return leaves, returns


def first_release_trips(scenario: Scenario, timeline: Timeline, aggregator: int, cars: int) -> Trips:
    """Trips as the first release placed them: cut off at midnight, and with lengths read off the wall clock."""
    fleet, length = scenario.fleet, timeline.step_minutes
    day, minute = np.divmod(timeline.wall_minutes + length // 2, _DAY)
    normal = stream(scenario.seed, Purpose.TRIPS, aggregator).standard_normal((day.max() + 1, 2, cars))
    leaves = np.clip(60 * (fleet.ev_leaves_h[0] + fleet.ev_leaves_h[1] * normal[day, 0]), 0, _DAY)
    returns = np.clip(60 * (fleet.ev_returns_h[0] + fleet.ev_returns_h[1] * normal[day, 1]), 0, _DAY)
    away = (minute[:, None] >= leaves) & (minute[:, None] < returns)
    starts = away & ~np.roll(away, 1, axis=0)
    return Trips(away, np.where(starts, np.ceil((returns - minute[:, None]) / length), 0).astype(np.int64))
