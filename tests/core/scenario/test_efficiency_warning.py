"""The paper's storage model rewards a worse efficiency, so a run that asks it about one is warned."""

import pytest

from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario


def is_warned(settings):
    warnings = build_scenario(load_scenario(None, settings | {"time.steps": 1, "time.horizon": 1})).setup.warnings
    return any('set storage.model = "physical"' in text for text in warnings or [])


@pytest.mark.parametrize(
    ("settings", "warned"),
    [
        ({}, False),
        ({"fleet.efficiency": 0.5}, True),
        ({"fleet.efficiency": 1.0}, True),
        ({"fleet.efficiency": 0.5, "storage.model": "physical"}, False),
        ({"fleet.efficiency": 0.5, "fleet.battery_share": 0.0, "fleet.ev_share": 0.0}, False),
        ({"preset": "australia", "storage.model": "paper", "feeder.phases": "balanced"}, False),
    ],
)
def test_only_a_changed_efficiency_of_the_papers_storage_is_a_warning(settings, warned):
    assert is_warned({"fleet.aggregators": 2} | settings) == warned


@pytest.mark.parametrize(("efficiency", "warned"), [(0.9, False), (0.8, True)])
def test_so_is_one_in_the_fleet_file(efficiency, warned, tmp_path):
    (tmp_path / "fleet.csv").write_text(f"node,efficiency\n4,\n5,{efficiency}\n")
    assert is_warned({"fleet.file": tmp_path / "fleet.csv"}) == warned
