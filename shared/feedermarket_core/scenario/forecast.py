"""What aggregators expect in each round: their own data, seen through forecasts and the events that are known."""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.scenario.draws import Purpose, stream, unit_mean

_MEMORY_H = 4.0  # of a forecast's error
_SHARED_WEATHER = 0.8  # of the variance of solar errors


@dataclass(frozen=True)
class Forecast:
    """Of the N aggregators from `first` on. Only their own worker is given it."""

    data: Fleet  # the truth without events, over every step that a window reaches
    method: str = "perfect"
    # [2, N, ...], solar and load: the day before the run (persistence), normal draws (noisy) or forecasts (file)
    aid: Floats | None = None
    error: float = 0.0
    first: int = 0

    def part(self, start: int, stop: int) -> "Forecast":
        aid = None if self.aid is None else self.aid[:, start:stop]
        return replace(self, data=self.data.part(start, stop), aid=aid, first=self.first + start)

    def window(self, setup: Setup, step: int, x0_kwh: Floats) -> Fleet:
        steps = setup.window_steps(step)
        fleet = self.data.during(step, step + steps, x0_kwh)
        if self.method == "perfect" and not setup.events:
            return fleet
        solar_kw, load_kw = self._forecast(setup, step, steps)
        for cloud in setup.events_of("cloud"):
            solar_kw[:, cloud.expected(step, steps)] *= cloud.value
        fleet = replace(fleet, net_supply_kw=solar_kw - load_kw, sheddable_kw=load_kw)
        gone = np.zeros(load_kw.shape, bool)
        for leave in setup.events_of("leave"):
            if 0 <= (i := setup.index_of(leave.target or "") - self.first) < len(fleet):
                gone[i] |= leave.expected(step, steps)
        return _without(fleet, gone) if gone.any() else fleet

    def _truth(self, steps: Ints) -> Floats:
        load_kw = self.data.sheddable_kw[:, steps]
        return np.array([self.data.net_supply_kw[:, steps] + load_kw, load_kw])

    def _forecast(self, setup: Setup, step: int, steps: int) -> Floats:
        """[2, N, steps], under a clear sky. The first step is measured."""
        lead = np.arange(steps)
        if self.method == "persistence":
            day = max(1, round(24 / setup.step_hours))
            source = step + lead - day * -(-lead // day)
            expected = self._truth(np.where(source < 0, step, source))
            if self.aid is not None:
                expected[:, :, source < 0] = self.aid[:, :, source[source < 0]]
            return expected
        expected = self._truth(step + lead)
        if self.aid is not None:
            ahead = self.aid[:, :, step + 1 : step + steps]
            deviation = self.error * np.sqrt(lead[1:] * setup.step_hours / 24)
            expected[:, :, 1:] = ahead if self.method == "file" else expected[:, :, 1:] * unit_mean(deviation, ahead)
        return expected


def error_draws(seed: int, count: int, steps: int, step_hours: float) -> Floats:
    """[2, N, T], standard normal. Errors last for some hours, and most of the solar's is the same for everyone."""
    draws = np.array([stream(seed, Purpose.FORECAST, i).standard_normal((steps, 2)) for i in range(count)])
    weather = stream(seed, Purpose.WEATHER).standard_normal(steps)
    draws[:, :, 0] = np.sqrt(_SHARED_WEATHER) * weather + np.sqrt(1 - _SHARED_WEATHER) * draws[:, :, 0]
    kept = np.exp(-step_hours / _MEMORY_H)
    for t in range(1, steps):
        draws[:, t] = kept * draws[:, t - 1] + np.sqrt(1 - kept**2) * draws[:, t]
    return draws.transpose(2, 0, 1)


def _without(fleet: Fleet, gone: Flags) -> Fleet:
    """Whoever has left has no load, no solar, idle storage, and no connection. `gone` is [N, T]."""
    stays, arrays = ~gone, fleet.arrays()
    changed = {name: arrays[name] * stays + 0.0 for name in ("net_supply_kw", "sheddable_kw")}
    for name in {"u_min_kw", "u_max_kw", "drain_kwh", "reserve_kwh"} & arrays.keys():
        changed[name] = arrays[name] * stays[fleet.owner] + 0.0
    for name in ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar"):
        changed[name] = arrays[name] * stays[:, 0] + 0.0
    return replace(fleet, **changed)
