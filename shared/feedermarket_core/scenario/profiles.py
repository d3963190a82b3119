"""Each aggregator's load and solar: synthetic, or from the user's meters."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from feedermarket_core.arrays import Floats
from feedermarket_core.scenario.draws import Purpose, stream
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.timeline import Timeline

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
    net_supply_kw: Floats  # [N, T]
    load_kw: Floats  # [N, T]
    rank: Floats  # [N], aggregators are placed in its order
    notes: tuple[str, ...]


def synthetic(scenario: Scenario, timeline: Timeline) -> Profiles:
    """The homes of one aggregator are alike. Profiles are drawn by half-hours, so any step length sees the same day."""
    edges = np.arange(timeline.steps + 1) * timeline.step_minutes / 30
    halves = replace(timeline, step_minutes=30, steps=int(edges[-1]) + 1)
    hour = (halves.wall_minutes + 15) / 60 % 24
    load_shape = np.interp(hour, list(_LOAD_KW_AT_HOUR), list(_LOAD_KW_AT_HOUR.values()))
    sun = np.cos(np.pi * np.clip((hour - _SOLAR_NOON_H) / _DAYLIGHT_H, -0.5, 0.5)) ** 2
    solar_shape = np.round(2 * _SOLAR_KWH_PER_KWP / _DAYLIGHT_H * sun, 12)
    half, part = edges.astype(np.int64), edges % 1

    count, scale = scenario.fleet.aggregators, _PAPER_SCALE * scenario.fleet.homes_per_aggregator
    power_kw, solar_kwp = np.empty((2, count, timeline.steps)), np.empty(count)
    for i in range(count):
        rng = stream(scenario.seed, Purpose.PROFILE, i)
        solar_kwp[i] = np.interp(rng.random(), list(_SOLAR_KWP_AT_QUANTILE), list(_SOLAR_KWP_AT_QUANTILE.values()))
        load = load_shape * _unit_mean(_LOAD_SPREAD, rng.standard_normal(1))
        noise = rng.standard_normal((halves.steps, 2)).T
        solar = solar_shape * _SOLAR_GROWTH * solar_kwp[i]
        kw = scale * np.array([load * _unit_mean(_LOAD_NOISE, noise[0]), solar * _unit_mean(_SOLAR_NOISE, noise[1])])
        power_kw[:, i] = np.diff(np.cumsum(kw, axis=1)[:, half] - (1 - part) * kw[:, half]) * 30 / timeline.step_minutes
    load_kw, solar_kw = np.round(power_kw, 6) * scenario.meters.scale + 0.0
    return Profiles(solar_kw - load_kw, load_kw, solar_kwp, (SYNTHETIC_NOTE,))


def _unit_mean(deviation: float, normal: Floats) -> Floats:
    return np.exp(deviation * normal - deviation**2 / 2)


def metered(scenario: Scenario, timeline: Timeline, meters: "Meters") -> Profiles:
    """Homes take meters in a seeded order, and none is taken twice before all have been taken once."""
    series = meters.series(timeline.start, timeline.steps, timeline.step_minutes, timeline.timezone)
    count, homes, available = scenario.fleet.aggregators, scenario.fleet.homes_per_aggregator, len(series.ids)
    passes = np.tile(np.arange(available), (-(-count * homes // available), 1))
    taken = (
        stream(scenario.seed, Purpose.METERS).permuted(passes, axis=1).ravel()[: count * homes].reshape(count, homes)
    )
    net_supply_kw, load_kw = (
        scenario.meters.scale * np.array([kw[own].sum(axis=0) for own in taken])
        for kw in (series.net_supply_kw, series.load_kw)
    )
    notes = [*meters.notes, *series.notes]
    if count * homes > available:
        notes.append(f"{count * homes:,} homes share {available:,} meter{'s' * (available > 1)}.")
    return Profiles(net_supply_kw, np.maximum(load_kw, -net_supply_kw), net_supply_kw.sum(axis=1), tuple(notes))
