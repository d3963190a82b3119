"""Each aggregator's load and solar, from the user's meter data."""

from dataclasses import replace
from math import ceil
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.scenario import ownership
from feedermarket_core.scenario.draws import Purpose, stream
from feedermarket_core.scenario.placement import Placement
from feedermarket_core.scenario.profiles import Profiles, draw_profiles, solar_in_file_notes
from feedermarket_core.scenario.settings import Scenario

if TYPE_CHECKING:
    from feedermarket_core.readers.meters.meters import Meters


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
        passes = np.tile(free, (ceil(wanted / len(free)), 1))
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
            self._notes += solar_in_file_notes(in_file & np.isnan(added_kwp))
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
        added = draw_profiles(self._scenario, timeline, self._placement, self._added_kwp, noise, 1.0)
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
