import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.core.scenario.scenarios import build

ONE_CAR = {
    "fleet__aggregators": 1,
    "fleet__homes_per_aggregator": 1,
    "fleet__ev_kwh": [50, 50],
    "storage__model": "physical",
    "time__step_minutes": 60,
}
SPRING, AUTUMN = "2012-10-07", "2013-04-07"  # in Sydney, 02:00 is skipped and comes twice


def one_car(leaves_h, returns_h, start, steps, spread_h=0, **more):
    """The steps in which it is away, and what it uses in each step."""
    times = {"fleet__ev_leaves_h": [leaves_h, spread_h], "fleet__ev_returns_h": [returns_h, spread_h]}
    fleet = build(**ONE_CAR | times | {"time__start": start, "time__steps": steps} | more).fleet
    return np.flatnonzero(fleet.u_max_kw[0] == 0).tolist(), fleet.drain_kwh[0]


@pytest.mark.parametrize(
    ("leaves_h", "returns_h", "start", "away"),
    [
        (22, 6, "2012-12-06T20:00", range(2, 10)),
        (22, 30, "2012-12-06T20:00", range(2, 10)),
        (1, 5, AUTUMN, range(1, 6)),
        (1, 5, SPRING, range(1, 4)),
        (22, 6, "2013-04-06T20:00", range(2, 11)),
        (2.1, 2.9, SPRING, [2]),
        (8.6, 9.2, "2012-12-06T04:00", [5]),
    ],
    ids=["overnight", "past 24:00", "autumn", "spring", "overnight in autumn", "in the skipped hour", "within a step"],
)
def test_a_trip_uses_its_energy_once_and_evenly(leaves_h, returns_h, start, away):
    found, drain_kwh = one_car(leaves_h, returns_h, start, 12)
    assert found == list(away)
    assert drain_kwh[found] == pytest.approx(7 / len(away))
    assert drain_kwh.sum() == pytest.approx(7)


def test_a_car_on_the_night_shift_is_away_when_the_run_starts_and_has_already_driven():
    away, drain_kwh = one_car(22, 6, "2012-12-06", 24)
    assert away == [*range(6), 22, 23]
    assert drain_kwh.tolist() == [0] * 22 + [7 / 8] * 2


def test_a_car_whose_times_are_equal_stays_at_home():
    away, drain_kwh = one_car(8, 8, "2012-12-06", 24)
    assert (away, drain_kwh.any()) == ([], False)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    leaves_h=st.floats(0, 23.9),
    away_h=st.floats(0.05, 20),
    day=st.sampled_from(["2012-10-05", "2013-04-05", "2012-12-06"]),
    step_minutes=st.sampled_from([15, 30, 60]),
)
def test_four_days_use_the_energy_of_four_trips(leaves_h, away_h, day, step_minutes):
    start = np.datetime64(day) + np.timedelta64(int(60 * leaves_h) - 100, "m")
    steps = (4 * 24 - 1) * 60 // step_minutes
    returns_h = (leaves_h + away_h) % 24
    _, drain_kwh = one_car(leaves_h, returns_h, str(start), steps, time__step_minutes=step_minutes)
    assert drain_kwh.sum() == pytest.approx(4 * 7)


def test_overnight_trips_with_drawn_times_neither_overlap_nor_get_lost():
    _, drain_kwh = one_car(23, 5, "2013-04-01T14:00", 10 * 24, spread_h=1)
    assert drain_kwh.sum() == pytest.approx(10 * 7)
