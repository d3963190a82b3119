"""Each aggregator's load and solar: synthetic, or from the user's meters."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.scenario.draws import Purpose, stream, unit_mean
from feedermarket_core.scenario.placement import Placement
from feedermarket_core.scenario.settings import Scenario

if TYPE_CHECKING:
    from feedermarket_core.readers.meters.meters import Meters

# Calibrated on Ausgrid's 300 solar homes (Ratnam, Weller, Kellett and Murray, 2017), for a sunny day in December.
_LOAD_KW_AT_HOUR = {0: 0.45, 2: 0.35, 5: 0.35, 7: 0.48, 16: 0.48, 19: 0.58, 21: 0.75, 24: 0.45}
_SOLAR_KWP_AT_QUANTILE = {0: 1.0, 0.25: 1.02, 0.5: 1.5, 0.75: 2.0, 0.9: 2.73, 0.97: 4.0, 1: 6.0}
_SOLAR_KWH_PER_KWP, _SOLAR_NOON_H, _DAYLIGHT_H = 5.7, 13.0, 14.0
_SOLAR_GROWTH = 2.0  # since those homes were metered
_PAPER_SCALE = 2.0  # on load and solar alike
_LOAD_SPREAD, _LOAD_NOISE, _SOLAR_NOISE = 0.3, 0.3, 0.1  # standard deviations of logarithms

SYNTHETIC_NOTE = "Load and solar are synthetic: seeded profiles of a sunny Sydney summer day, not measurements."


@dataclass(frozen=True)
class Profiles:
    """The load and solar of N aggregators over the T steps of a timeline."""

    net_supply_kw: Floats  # [N, T]
    load_kw: Floats  # [N, T]
    rank: Floats  # [N], aggregators are placed in its order
    solar_kwp: Floats  # [N]
    notes: tuple[str, ...]

    def solar_and_load_kw(self) -> Floats:
        """[2, N, T]: solar, then load."""
        return np.array([self.net_supply_kw + self.load_kw, self.load_kw])


def solar_kw_per_kwp(hour: Floats) -> Floats:
    """The output of solar on the synthetic day, at these hours of the wall clock."""
    sun = np.cos(np.pi * np.clip((hour - _SOLAR_NOON_H) / _DAYLIGHT_H, -0.5, 0.5)) ** 2
    return np.round(2 * _SOLAR_KWH_PER_KWP / _DAYLIGHT_H * sun, 12)


def synthetic(
    scenario: Scenario, timeline: Timeline, placement: Placement, noise: Purpose = Purpose.PROFILE
) -> Profiles:
    """Seeded profiles of a sunny summer day, in which the homes of one aggregator are alike.

    They are drawn by half-hours, so that any step length sees the same day. `noise` picks the random stream of the
    variation from one half-hour to the next.
    """
    if placement.meters:
        meter, _, place = next(iter(placement.meters.values()))
        raise InputError(f"{place}: names the meter {meter!r}, but meters.file is not set.")
    edges = np.arange(timeline.steps + 1) * timeline.step_minutes / 30
    halves = replace(timeline, step_minutes=30, steps=int(edges[-1]) + 1)
    hour = (halves.wall_minutes + 15) / 60 % 24
    load_shape = np.interp(hour, list(_LOAD_KW_AT_HOUR), list(_LOAD_KW_AT_HOUR.values()))
    solar_shape = solar_kw_per_kwp(hour)
    half, part = edges.astype(np.int64), edges % 1

    count = len(placement.ids)
    unstated = placement.total(np.isnan(placement.of_each_home("solar_kwp", np.nan)).astype(float))  # homes
    power_kw = np.empty((2, count, timeline.steps))
    drawn_kwp = np.empty(count)
    solar_kwp = placement.total(placement.of_each_home("solar_kwp", 0.0))
    for i in range(count):
        rng = stream(scenario.seed, Purpose.PROFILE, i)
        drawn_kwp[i] = np.interp(rng.random(), list(_SOLAR_KWP_AT_QUANTILE), list(_SOLAR_KWP_AT_QUANTILE.values()))
        solar_kwp[i] += unstated[i] * _PAPER_SCALE * _SOLAR_GROWTH * drawn_kwp[i]
        load = _PAPER_SCALE * placement.homes[i] * load_shape * unit_mean(_LOAD_SPREAD, rng.standard_normal(1))
        if noise != Purpose.PROFILE:
            rng = stream(scenario.seed, noise, i)
        normal = rng.standard_normal((halves.steps, 2)).T
        solar = solar_shape * solar_kwp[i]
        kw = np.array([load * unit_mean(_LOAD_NOISE, normal[0]), solar * unit_mean(_SOLAR_NOISE, normal[1])])
        power_kw[:, i] = np.diff(np.cumsum(kw, axis=1)[:, half] - (1 - part) * kw[:, half]) * 30 / timeline.step_minutes
    load_kw, solar_kw = np.round(power_kw, 6) * scenario.meters.scale + 0.0
    return Profiles(solar_kw - load_kw, load_kw, drawn_kwp, solar_kwp * scenario.meters.scale, (SYNTHETIC_NOTE,))


class Metering:
    """The assignment of meters to homes, and the profiles that follow from it.

    Homes that name no meter take the other meters in a seeded order. None is taken twice before all have been taken
    once.
    """

    def __init__(self, scenario: Scenario, timeline: Timeline, placement: Placement, meters: "Meters") -> None:
        self._placement = placement
        self._scale = scenario.meters.scale
        self._series = meters.series(timeline.start, timeline.steps, timeline.step_minutes, timeline.timezone)
        index = {meter: at for at, meter in enumerate(self._series.ids)}
        taken, share = np.full(len(placement.owner), -1), np.ones(len(placement.owner))
        for home, (meter, share_of_meter, place) in placement.meters.items():
            if meter not in index:
                if meter in meters.ids:
                    cause = "lacks readings in this run. Set meters.gaps."
                else:
                    cause = f"is not in {meters.source}.{did_you_mean(meter, meters.ids)}"
                raise InputError(f"{place}: the meter {meter!r} {cause}")
            taken[home] = index[meter]
            share[home] = share_of_meter
        free = np.setdiff1d(np.arange(len(index)), taken)
        if not len(free):
            free = np.arange(len(index))
        wanted = int((taken < 0).sum())
        passes = np.tile(free, (-(-wanted // len(free)), 1))
        taken[taken < 0] = stream(scenario.seed, Purpose.METERS).permuted(passes, axis=1).ravel()[:wanted]
        self._taken, self._share = taken, share
        self._notes = [*meters.notes, *self._series.notes]
        if wanted > len(free):
            noun = "meters" if len(free) > 1 else "meter"
            self._notes.append(f"{wanted:,} homes share {len(free):,} {noun}.")

    def profiles(self) -> Profiles:
        return self._add_up(self._series.net_supply_kw, self._series.load_kw)

    def from_other(self, meters: "Meters", timeline: Timeline) -> Profiles:
        """The profiles of the same meters in another file, or at another time."""
        series = meters.series(timeline.start, timeline.steps, timeline.step_minutes, timeline.timezone)
        index = {meter: at for at, meter in enumerate(series.ids)}
        in_use = [self._series.ids[at] for at in np.unique(self._taken)]
        if lacking := [meter for meter in in_use if meter not in index]:
            raise InputError(f"{meters.source}: lacks readings of the meter {lacking[0]!r} for this run.")
        rows = [index.get(meter, 0) for meter in self._series.ids]
        return replace(self._add_up(series.net_supply_kw[rows], series.load_kw[rows]), notes=series.notes)

    def _add_up(self, net_supply_kw: Floats, load_kw: Floats) -> Profiles:
        placement = self._placement
        share = self._scale * self._share
        adds = sp.csr_array((share, (placement.owner, self._taken)), shape=(len(placement.ids), len(load_kw)))
        peak_kw = share * (net_supply_kw + load_kw).max(axis=1)[self._taken]
        solar_kwp = placement.total(placement.of_each_home("solar_kwp", peak_kw))
        net_supply_kw = adds @ net_supply_kw
        load_kw = np.maximum(adds @ load_kw, -net_supply_kw)
        return Profiles(net_supply_kw, load_kw, net_supply_kw.sum(axis=1), solar_kwp, tuple(self._notes))
