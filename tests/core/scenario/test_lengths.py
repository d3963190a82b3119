"""A run's lengths in hours, and its warm-up, as settings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.base.errors import InputError
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from feedermarket_core.scenario.writing import write_scenario

IN_HOURS = {"time.hours": 6, "time.warm_up_hours": 2, "time.horizon_hours": 3}


def lengths(path, settings):
    time = load_scenario(path, settings).time
    return time.steps, time.warm_up_steps, time.horizon


@pytest.mark.parametrize(("minutes", "steps"), [(60, (6, 2, 3)), (15, (24, 8, 12))])
def test_lengths_in_hours_follow_the_step_also_from_a_written_scenario(minutes, steps, tmp_path):
    assert lengths(None, IN_HOURS | {"time.step_minutes": minutes}) == steps
    (path := tmp_path / "written.toml").write_text(write_scenario(load_scenario(None, IN_HOURS)))
    assert lengths(path, {"time.step_minutes": minutes}) == steps


def test_an_override_replaces_a_files_length_in_the_other_unit(tmp_path):
    (path := tmp_path / "scenario.toml").write_text("[time]\nsteps = 5\nwarm_up_steps = 1\nhorizon = 7\n")
    assert lengths(path, IN_HOURS) == (12, 4, 6)
    assert lengths(path, {"time.warm_up_hours": 0}) == (5, 0, 7)
    path.write_text("[time]\nhours = 6\nwarm_up_hours = 2\nhorizon_hours = 3\n")
    assert lengths(path, {"time.steps": 5, "time.warm_up_steps": 0, "time.horizon": 7}) == (5, 0, 7)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"time.hours": 2, "time.steps": 5}, "hours = 2 is 4 steps of 30 minutes, but steps = 5. Remove one"),
        ({"time.hours": 1.25}, "hours = 1.25 is 2.5 steps of 30 minutes. It must be a whole number"),
        ({"time.hours": 1e-9}, "It must be a whole number"),
        ({"time.hours": "a day"}, "time.hours: should be a valid number"),
        ({"time.hours": float("inf")}, "time.hours: should be a finite number"),
        ({"time.hours": 2, "time.step_minutes": 0}, "time.step_minutes: should be greater"),
        ({"time.horizon_hours": 48, "time.step_minutes": 5}, "576 steps of 5 minutes. The limit is 288"),
        ({"time.warm_up_steps": 19_999, "time.steps": 2}, "20,001 rounds. The limit is 20,000"),
        ({"time.warm_up_steps": 500, "time.step_minutes": 1440}, "any warm-up and time.horizon span 595 days"),
        ({"time.warm_up_steps": 1, "market.clearing": "peer"}, "a warm-up does not work with"),
        ({"time.hours": 2, "market.clearing": "peer"}, "time.steps above 1"),
    ],
)
def test_a_length_that_cannot_be_is_refused_once(settings, words):
    with pytest.raises(InputError, match=words) as refusal:
        load_scenario(None, settings)
    assert len(refusal.value.problems) == 1


def events_of(at):
    settings = {"fleet.aggregators": 1, "time.warm_up_steps": 48, "time.steps": 24, "time.horizon": 1}
    events = [{"kind": "cloud", "at": at, "hours": 1, "solar_share": 0.5}]
    setup = build_scenario(load_scenario(None, settings | {"events": events})).setup
    return [(event.start, event.stop) for event in setup.events]


def test_a_time_of_day_is_in_the_counted_steps_and_a_date_may_be_in_the_warm_up():
    assert events_of("10:00") == [(68, 70)]
    assert events_of("2012-12-06T10:00:00") == [(20, 22)]
    with pytest.raises(InputError, match="which is counted from 2012-12-07 00:00 to 2012-12-07 12:00"):
        events_of("13:00")


@pytest.mark.parametrize(
    ("at", "hours", "minutes", "extra"),
    [("01:15", 1, 60, 60), ("01:15", 1, 15, 0), ("01:15", None, 30, 15), ("01:00", 0.1, 30, 24), ("05:00", 1.1, 60, 0)],
)
def test_an_event_that_the_steps_lengthen_within_the_run_is_a_warning(at, hours, minutes, extra):
    settings = {"fleet.aggregators": 1, "time.hours": 6, "time.horizon": 2, "time.step_minutes": minutes}
    events = [{"kind": "cloud", "at": at, "hours": hours, "solar_share": 0.5}]
    warnings = build_scenario(load_scenario(None, settings | {"events": events})).setup.warnings or []
    expected = [f"events[0] lasts {extra} minutes longer than stated"] if extra else []
    assert [text.partition(",")[0] for text in warnings] == expected


@pytest.mark.parametrize("seed", range(3))
def test_homes_are_the_same_at_any_step(seed):
    def hourly(minutes):
        settings = {"seed": seed, "fleet.aggregators": 3, "storage.model": "physical", "time.shrinking": True}
        fleet = build_scenario(load_scenario(None, settings | {"time.hours": 48, "time.step_minutes": minutes})).fleet
        per_hour = 60 // minutes
        return np.r_[
            fleet.net_supply_kw.reshape(3, 48, -1).mean(axis=2).ravel(),
            fleet.x0_kwh,
            fleet.wear_weight * per_hour,
            fleet.state_weight.sum(axis=1),
            fleet.terminal_weight,
            fleet.physics.retention**per_hour,
        ]

    assert_allclose(hourly(15), hourly(60), atol=2e-6)
