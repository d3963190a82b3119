"""What aggregators expect in each round: forecasts of their load and solar, and the events that are known."""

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
    """The data and forecasts of the N aggregators from index `first` on. A worker is given only its part."""

    data: Fleet  # the actual values without events or clipping, over every step that a window reaches
    method: str = "perfect"
    # What the method needs, as [2, N, ...] for solar and load: the day before the run (persistence), standard normal
    # draws (noisy) or the forecasts themselves (file).
    method_input: Floats | None = None
    error: float = 0.0
    first: int = 0

    def part(self, start: int, stop: int) -> "Forecast":
        """The forecast of the aggregators from `start` up to `stop`."""
        method_input = None if self.method_input is None else self.method_input[:, start:stop]
        return replace(self, data=self.data.part(start, stop), method_input=method_input, first=self.first + start)

    def window(self, setup: Setup, step: int, x0_kwh: Floats) -> Fleet:
        """The fleet as it is expected over the window of round `step`, entered with `x0_kwh`.

        Solar is clipped last, since a cloud or an error of the forecast acts on the panels and not on the inverter.
        """
        return self._unclipped(setup, step, x0_kwh).with_solar_clipped()

    def _unclipped(self, setup: Setup, step: int, x0_kwh: Floats) -> Fleet:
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
            i = setup.index_of(leave.target or "") - self.first
            if 0 <= i < len(fleet):
                gone[i] |= leave.expected(step, steps)
        return _without(fleet, gone) if gone.any() else fleet

    def _truth(self, steps: Ints) -> Floats:
        """[2, N, steps]: the actual solar and load, without events."""
        load_kw = self.data.sheddable_kw[:, steps]
        return np.array([self.data.net_supply_kw[:, steps] + load_kw, load_kw])

    def _forecast(self, setup: Setup, step: int, steps: int) -> Floats:
        """[2, N, steps]: the expected solar and load, without events. The first step is measured."""
        lead = np.arange(steps)
        if self.method == "persistence":
            day = max(1, round(24 / setup.step_hours))
            days_back = -(-lead // day)  # rounded up, to reach a step that has been measured
            source = step + lead - day * days_back
            expected = self._truth(np.where(source < 0, step, source))
            if self.method_input is not None:
                expected[:, :, source < 0] = self.method_input[:, :, source[source < 0]]
            return expected
        expected = self._truth(step + lead)
        if self.method_input is not None:
            ahead = self.method_input[:, :, step + 1 : step + steps]
            deviation = self.error * np.sqrt(lead[1:] * setup.step_hours / 24)
            expected[:, :, 1:] = ahead if self.method == "file" else expected[:, :, 1:] * unit_mean(deviation, ahead)
        return expected


def error_draws(seed: int, count: int, steps: int, step_hours: float) -> Floats:
    """Standard normal draws for the errors of solar and load forecasts, [2, N, T].

    Errors are correlated over some hours, and most of the solar's is the same for every aggregator.
    """
    draws = np.array([stream(seed, Purpose.FORECAST, i).standard_normal((steps, 2)) for i in range(count)])
    weather = stream(seed, Purpose.WEATHER).standard_normal(steps)
    draws[:, :, 0] = np.sqrt(_SHARED_WEATHER) * weather + np.sqrt(1 - _SHARED_WEATHER) * draws[:, :, 0]
    kept = np.exp(-step_hours / _MEMORY_H)
    for t in range(1, steps):
        draws[:, t] = kept * draws[:, t - 1] + np.sqrt(1 - kept**2) * draws[:, t]
    return draws.transpose(2, 0, 1)


def _without(fleet: Fleet, gone: Flags) -> Fleet:
    """The fleet with no load, solar, storage power or connection where an aggregator has left. `gone` is [N, T]."""
    stays = ~gone
    arrays = fleet.arrays()
    # Adding 0.0 turns -0.0 into 0.0.
    changed = {name: arrays[name] * stays + 0.0 for name in ("net_supply_kw", "sheddable_kw")}
    for name in {"u_min_kw", "u_max_kw", "drain_kwh", "reserve_kwh"} & arrays.keys():
        changed[name] = arrays[name] * stays[fleet.owner] + 0.0
    for name in ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar"):
        changed[name] = arrays[name] * stays[:, 0] + 0.0
    return replace(fleet, **changed)
