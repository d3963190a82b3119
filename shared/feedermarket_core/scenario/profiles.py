"""Each aggregator's load and solar, and the synthetic day that gives them where there is no meter data."""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.base.errors import InputError
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.scenario import ownership
from feedermarket_core.scenario.draws import Purpose, stream, unit_mean
from feedermarket_core.scenario.placement import Placement
from feedermarket_core.scenario.settings import Scenario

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
    home_kwp: Floats  # [H], the solar behind each home's inverter
    notes: tuple[str, ...]
    is_net_metered: Flags | None = None  # [N], whether one of its meters shows exports but not solar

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
    """Seeded profiles of a sunny summer day, in which the homes of one aggregator have the same load and sun.

    `noise` picks the random stream of the variation from one half-hour to the next.
    """
    if placement.meters:
        meter, _, place = next(iter(placement.meters.values()))
        raise InputError(f"{place}: names the meter {meter!r}, but meters.file is not set.")
    if placement.of_each_home("added_solar_kwp", 0.0).any():
        raise InputError("fleet.file: added_solar_kwp adds to meters, but meters.file is not set. Use solar_kwp.")
    known_kwp, has_other_solar = placement.of_each_home("solar_kwp", np.nan), placement.has_solar_in_file()
    home_kwp = ownership.solar_kwp(scenario, placement, known_kwp, has_other_solar)
    drawn = draw_profiles(scenario, timeline, placement, home_kwp, noise, scenario.meters.scale)
    notes = (SYNTHETIC_NOTE, *solar_in_file_notes(has_other_solar & np.isnan(known_kwp)))
    rank = drawn.solar_kwp / placement.homes if scenario.fleet.draws_solar else drawn.rank
    return replace(drawn, rank=rank, notes=notes)


def solar_in_file_notes(is_left_out: Flags) -> list[str]:
    if not is_left_out.any():
        return []
    return [
        f"Homes that have solar in the feeder's file count towards fleet.solar_share, and are given no more: "
        f"{is_left_out.sum():,}."
    ]


def draw_profiles(
    scenario: Scenario, timeline: Timeline, placement: Placement, home_kwp: Floats, noise: Purpose, scale: float
) -> Profiles:
    """The synthetic day times `scale`, with solar of `home_kwp` [H], or of the paper's size where that is NaN.

    It is drawn by half-hours, so that any step length sees the same day.
    """
    edges = np.arange(timeline.steps + 1) * timeline.step_minutes / 30
    halves = replace(timeline, step_minutes=30, steps=int(edges[-1]) + 1)
    hour = (halves.wall_minutes + 15) / 60 % 24
    load_shape = np.interp(hour, list(_LOAD_KW_AT_HOUR), list(_LOAD_KW_AT_HOUR.values()))
    load_scale = _PAPER_SCALE
    if (daily_kwh := scenario.fleet.daily_load_kwh) is not None:
        load_scale = daily_kwh / np.trapezoid(list(_LOAD_KW_AT_HOUR.values()), list(_LOAD_KW_AT_HOUR))
    solar_shape = solar_kw_per_kwp(hour)
    half, part = edges.astype(np.int64), edges % 1

    count = len(placement.ids)
    unstated = placement.total(np.isnan(home_kwp).astype(float))  # homes
    power_kw = np.empty((2, count, timeline.steps))
    drawn_kwp = np.empty(count)
    solar_kwp = placement.total(np.nan_to_num(home_kwp))
    for i in range(count):
        rng = stream(scenario.seed, Purpose.PROFILE, i)
        drawn_kwp[i] = np.interp(rng.random(), list(_SOLAR_KWP_AT_QUANTILE), list(_SOLAR_KWP_AT_QUANTILE.values()))
        solar_kwp[i] += unstated[i] * _PAPER_SCALE * _SOLAR_GROWTH * drawn_kwp[i]
        load = load_scale * placement.homes[i] * load_shape * unit_mean(_LOAD_SPREAD, rng.standard_normal(1))
        if noise != Purpose.PROFILE:
            rng = stream(scenario.seed, noise, i)
        normal = rng.standard_normal((halves.steps, 2)).T
        solar = solar_shape * solar_kwp[i]
        kw = np.array([load * unit_mean(_LOAD_NOISE, normal[0]), solar * unit_mean(_SOLAR_NOISE, normal[1])])
        power_kw[:, i] = np.diff(np.cumsum(kw, axis=1)[:, half] - (1 - part) * kw[:, half]) * 30 / timeline.step_minutes
    load_kw, solar_kw = np.round(power_kw, 6) * scale + 0.0
    home_kwp = np.where(np.isnan(home_kwp), _PAPER_SCALE * _SOLAR_GROWTH * drawn_kwp[placement.owner], home_kwp)
    return Profiles(solar_kw - load_kw, load_kw, drawn_kwp, solar_kwp * scale, home_kwp * scale, ())
