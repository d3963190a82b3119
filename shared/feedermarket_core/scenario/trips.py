"""When an aggregator's cars are away, and the energy that they need for it."""

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.scenario.draws import Purpose, stream
from feedermarket_core.scenario.settings import Scenario


class Trips:
    """Every car draws its times anew for every day. It counts as away in a step if it is so in the step's middle."""

    def __init__(self, scenario: Scenario, timeline: Timeline, aggregator: int, cars: int) -> None:
        self._scenario, own, length = scenario, scenario.fleet, timeline.step_minutes
        self._day, minute = np.divmod(timeline.wall_minutes + length // 2, 1440)
        normal = stream(scenario.seed, Purpose.TRIPS, aggregator).standard_normal((self._day.max() + 1, 2, cars))
        leaves = np.clip(60 * (own.ev_leaves_h[0] + own.ev_leaves_h[1] * normal[self._day, 0]), 0, 1440)
        returns = np.clip(60 * (own.ev_returns_h[0] + own.ev_returns_h[1] * normal[self._day, 1]), 0, 1440)
        self.away: Flags = (minute[:, None] >= leaves) & (minute[:, None] < returns)  # [T, cars]
        self._steps_left = np.ceil((returns - minute[:, None]) / length)  # of the trip, with this one

    def needs_kwh(self, capacity_kwh: Floats, retention: float) -> tuple[Floats, Floats]:
        """[T] each: what the cars use on the road, and the least that they must hold together after each step.

        A car that is away keeps its charge to itself. One that is away when the run starts has already driven.
        """
        storage, (low, high) = self._scenario.storage, self._scenario.fleet.charge_band
        floor_kwh, wanted_kwh = low * capacity_kwh, np.clip(storage.ev_leaving_charge, low, high) * capacity_kwh
        trip_kwh = np.minimum(storage.ev_drive_kwh, wanted_kwh - floor_kwh)
        steps = len(self.away)
        leaving = np.zeros_like(self.away)  # at the step's end
        leaving[:-1] = self.away[1:] & ~self.away[:-1]
        drain_kwh, reserve_kwh = np.zeros((2, steps))
        held_kwh, rate_kwh, bound = floor_kwh, 0 * floor_kwh, np.zeros(len(capacity_kwh), bool)
        for t in range(steps):
            bound &= self.away[t]
            used_kwh = np.where(bound, rate_kwh, 0.0)
            held_kwh = np.where(bound, retention * held_kwh - used_kwh, floor_kwh)
            if leaving[t].any():
                held_kwh = np.where(leaving[t], wanted_kwh, held_kwh)
                rate_kwh = np.where(leaving[t], trip_kwh / np.maximum(self._steps_left[t + 1], 1), rate_kwh)
                bound |= leaving[t]
            drain_kwh[t], reserve_kwh[t] = used_kwh.sum(), held_kwh.sum() * bound.any()
        return drain_kwh, reserve_kwh
