"""What a run's notes say about presets."""

import numpy as np

from feedermarket_core.base.counting import listed
from feedermarket_core.scenario.placement import Placement
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.settings.fleet import FleetSettings
from feedermarket_core.scenario.settings.presets import PRESETS


def preset_notes(scenario: Scenario, placement: Placement) -> list[str]:
    """Where the scenario differs from its preset. With none, a hint if a user's feeder has the paper's homes."""
    if scenario.preset == "none":
        is_own_feeder = scenario.feeder.file or scenario.feeder.lines
        if not (is_own_feeder and _has_the_papers_homes(scenario.fleet, placement)):
            return []
        return [
            "The homes are the paper's, with up to 75 kWh in each car and each battery. For homes, inverters and a "
            'tariff like today\'s, set preset = "australia".'
        ]
    differing = []
    for key, value in PRESETS[scenario.preset].items():
        section, _, name = key.partition(".")
        if getattr(getattr(scenario, section), name) != value:
            differing.append(key)
    but = f", but for {listed(differing)}" if differing else ""
    return [f'The defaults are those of the preset "{scenario.preset}"{but}.']


def _has_the_papers_homes(settings: FleetSettings, placement: Placement) -> bool:
    """Whether any home has a car or a battery that neither a setting nor the fleet file has changed."""
    usual = FleetSettings()
    return settings.objective == "paper" and any(
        (getattr(settings, size), getattr(settings, share)) == (getattr(usual, size), getattr(usual, share))
        and np.isnan(placement.of_each_home(size, np.nan)).any()
        for size, share in (("ev_kwh", "ev_share"), ("battery_kwh", "battery_share"))
    )
