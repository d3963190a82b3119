"""Each aggregator's load and solar: synthetic, or from the user's meters."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.scenario import ownership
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
    drawn = _drawn(scenario, timeline, placement, home_kwp, noise, scenario.meters.scale)
    notes = (SYNTHETIC_NOTE, *_solar_in_file_notes(has_other_solar & np.isnan(known_kwp)))
    rank = drawn.solar_kwp / placement.homes if scenario.fleet.draws_solar else drawn.rank
    return replace(drawn, rank=rank, notes=notes)


def _solar_in_file_notes(is_left_out: Flags) -> list[str]:
    if not is_left_out.any():
        return []
    return [
        f"Homes that have solar in the feeder's file count towards fleet.solar_share, and are given no more: "
        f"{is_left_out.sum():,}."
    ]


def _drawn(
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


class Metering:
    """The assignment of meters to homes, and the profiles that follow from it.

    Homes that name no meter take the other meters in a seeded order. None is taken twice before all have been taken
    once. Synthetic solar is added to what they measure where the fleet's settings or its file ask for it.
    """

    def __init__(self, scenario: Scenario, timeline: Timeline, placement: Placement, meters: "Meters") -> None:
        self._scenario, self._timeline, self._placement = scenario, timeline, placement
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
        peak_kw = meters.peak_solar_kw()
        self._file_peak_kw = np.array([peak_kw.get(meter, 0.0) for meter in self._series.ids])[taken]  # [H]
        net_only = [trace.meter for trace in meters.traces if trace.load_kwh is None]
        self._is_net_metered = (self._file_peak_kw > 0) & np.isin(self._series.ids, net_only)[taken]  # [H]
        self._notes += self._notes_on_measured_solar()
        self._added_kwp = self._solar_to_add()

    def _notes_on_measured_solar(self) -> list[str]:
        """Notes on meters that show only exports, and on inverters whose rating is a guess."""
        placement, inverters, has_solar = self._placement, self._scenario.inverters, self._file_peak_kw > 0
        notes = []
        if count := np.count_nonzero(self._is_net_metered):
            notes.append(
                f"Homes whose meters show their exports but not their solar: {count:,}. Their available solar is "
                "those exports, so the share that is curtailed reads too high."
            )
        has_stated_kwp = placement.of_each_home("solar_kwp", 0.0) > 0
        has_stated_kva = ~np.isnan(placement.of_each_home("inverter_kva", np.nan))
        if inverters.has_ratings and (count := np.count_nonzero(has_solar & ~has_stated_kwp & ~has_stated_kva)):
            notes.append(
                f"Inverters whose size is guessed from their meter's peak: {count:,}. Real ones are larger, and lose "
                "less solar to their rating. Give inverter_kva or solar_kwp in fleet.file."
            )
        return notes

    def _solar_to_add(self) -> Floats:
        """[H]: each home's synthetic solar in kWp, or NaN where it is of the paper's size."""
        placement = self._placement
        added_kwp = placement.of_each_home("added_solar_kwp", np.nan)
        if self._scenario.fleet.draws_solar:
            measured_kwp, in_file = placement.of_each_home("solar_kwp", np.nan), placement.has_solar_in_file()
            self._notes += _solar_in_file_notes(in_file & np.isnan(added_kwp))
            added_kwp = np.where(measured_kwp == 0, np.nan_to_num(added_kwp), added_kwp)
            has_other_solar = (self._file_peak_kw > 0) | (measured_kwp > 0) | in_file
            added_kwp = ownership.solar_kwp(self._scenario, placement, added_kwp, has_other_solar)
        else:
            added_kwp = np.nan_to_num(added_kwp)
        if count := np.count_nonzero(added_kwp):
            self._notes.append(
                f"Homes that have synthetic solar added to their meters: {count:,}. It follows a sunny Sydney summer "
                "day, whatever the date."
            )
        return added_kwp

    def profiles(self) -> Profiles:
        measured = self._add_up(self._series.net_supply_kw, self._series.load_kw)
        return self._with_added_solar(measured, self._timeline, Purpose.PROFILE)

    def from_other(self, meters: "Meters", timeline: Timeline, noise: Purpose = Purpose.PROFILE) -> Profiles:
        """The profiles of the same meters in another file, or at another time. `noise` is as for `synthetic`."""
        series = meters.series(timeline.start, timeline.steps, timeline.step_minutes, timeline.timezone)
        index = {meter: at for at, meter in enumerate(series.ids)}
        in_use = [self._series.ids[at] for at in np.unique(self._taken)]
        if lacking := [meter for meter in in_use if meter not in index]:
            raise InputError(f"{meters.source}: lacks readings of the meter {lacking[0]!r} for this run.")
        rows = [index.get(meter, 0) for meter in self._series.ids]
        measured = self._add_up(series.net_supply_kw[rows], series.load_kw[rows])
        return replace(self._with_added_solar(measured, timeline, noise), notes=series.notes)

    def _with_added_solar(self, measured: Profiles, timeline: Timeline, noise: Purpose) -> Profiles:
        if not self._added_kwp.any():
            return measured
        added = _drawn(self._scenario, timeline, self._placement, self._added_kwp, noise, 1.0)
        net_supply_kw = measured.net_supply_kw + added.solar_and_load_kw()[0]
        return replace(
            measured,
            net_supply_kw=net_supply_kw,
            rank=net_supply_kw.sum(axis=1),
            solar_kwp=measured.solar_kwp + added.solar_kwp,
            home_kwp=measured.home_kwp + added.home_kwp,
        )

    def _add_up(self, net_supply_kw: Floats, load_kw: Floats) -> Profiles:
        placement = self._placement
        share = self._scale * self._share
        adds = sp.csr_array((share, (placement.owner, self._taken)), shape=(len(placement.ids), len(load_kw)))
        peak_kw = share * (net_supply_kw + load_kw).max(axis=1)[self._taken]
        claim_kwp = placement.of_each_home("solar_kwp", peak_kw)
        # An inverter is sized by the whole file's peak, so that its rating does not depend on which days are run.
        known_kwp = placement.of_each_home("solar_kwp", 0.0)
        home_kwp = np.where(known_kwp > 0, known_kwp, np.maximum(peak_kw, share * self._file_peak_kw))
        net_supply_kw = adds @ net_supply_kw
        load_kw = np.maximum(adds @ load_kw, -net_supply_kw)
        rank = net_supply_kw.sum(axis=1)
        is_net_metered = placement.total(self._is_net_metered.astype(float)) > 0 if self._is_net_metered.any() else None
        solar_kwp, notes = placement.total(claim_kwp), tuple(self._notes)
        return Profiles(net_supply_kw, load_kw, rank, solar_kwp, home_kwp, notes, is_net_metered)
