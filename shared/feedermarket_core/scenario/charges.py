"""Builds the network charges of every step from the settings."""

from feedermarket_core.model.charges import NetworkCharges
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.scenario.settings import Scenario


def build_charges(scenario: Scenario, timeline: Timeline) -> NetworkCharges | None:
    """The rates in each step of the `timeline`, or None where all are zero."""
    rates = {name: timeline.mean_of_bands(bands).tolist() for name, bands in scenario.network_charges}
    return NetworkCharges(**rates) if any(map(any, rates.values())) else None
