"""The run's timeline, its load and solar, and the input from which they are forecast."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError
from feedermarket_core.model.timeline import Timeline, on_the_clock
from feedermarket_core.scenario.draws import Purpose
from feedermarket_core.scenario.forecast import error_draws
from feedermarket_core.scenario.metered_profiles import Metering
from feedermarket_core.scenario.placement import Placement
from feedermarket_core.scenario.profiles import Profiles, synthetic
from feedermarket_core.scenario.settings import Scenario

_SYNTHETIC_START = datetime(2012, 12, 6)


@dataclass(frozen=True)
class SupplyData:
    """A fleet's actual load and solar, and what the forecast method needs."""

    profiles: Profiles
    forecast_input: Floats | None  # as `Forecast.method_input`
    notes: list[str]
    warnings: list[str]


class Supply:
    """The source of load and solar: the meter file, which is read here, or else synthetic profiles.

    It also fixes the timeline, since a run starts by default where its meter file does.
    """

    def __init__(self, scenario: Scenario, first_release: bool) -> None:
        self._scenario, self._first_release = scenario, first_release
        self._meters = None
        time = scenario.time
        if scenario.meters.file is not None:
            from feedermarket_core.readers.meters.read import read_meters  # slow to import

            self._meters = read_meters(scenario.meters, time.timezone, first_release)
        if self._meters and not time.start:
            start = self._meters.first_midnight(time.timezone)
        else:
            start = on_the_clock(time.start or _SYNTHETIC_START, time.timezone)
        self.timeline = Timeline(start, time.timezone, time.step_minutes, time.data_steps)

    def of(self, placement: Placement) -> SupplyData:
        """The load and solar of these aggregators."""
        scenario, timeline, forecast = self._scenario, self.timeline, self._scenario.forecast
        metering = Metering(scenario, timeline, placement, self._meters) if self._meters else None
        profiles = metering.profiles() if metering else synthetic(scenario, timeline, placement)
        forecast_input = None
        notes = []
        warnings = list(self._meters.warnings) if self._meters else []
        if forecast.method == "noisy":
            forecast_input = error_draws(scenario.seed, len(placement.ids), timeline.steps, timeline.step_minutes / 60)
        elif forecast.method == "persistence":
            day = max(1, round(1440 / timeline.step_minutes))
            before = replace(timeline, start=timeline.time_of(-day), steps=day)
            if metering and self._meters:
                with suppress(InputError):
                    forecast_input = metering.from_other(self._meters, before, Purpose.YESTERDAY).solar_and_load_kw()
            else:
                forecast_input = synthetic(scenario, before, placement, Purpose.YESTERDAY).solar_and_load_kw()
            if forecast_input is None:
                notes.append("The meters lack the day before the run, so at first the latest measurement persists.")
        elif metering and forecast.method == "file":
            from feedermarket_core.readers.meters.read import read_meters

            settings = scenario.meters.model_copy(update={"file": forecast.file})
            expected = read_meters(settings, timeline.timezone, self._first_release)
            warnings += expected.warnings
            other = metering.from_other(expected, timeline)
            forecast_input = other.solar_and_load_kw()
            notes = [f"Forecasts: {note}" for note in other.notes]
        return SupplyData(profiles, forecast_input, [*profiles.notes, *notes], warnings)
