"""The rest of the street, and the source's voltage, on the run's steps."""

from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.model.timeline import Timeline, on_the_clock
from feedermarket_core.network.phased.street import StreetSeries
from feedermarket_core.readers.feeders.result import Shape
from feedermarket_core.readers.source_voltage import read_source_voltage
from feedermarket_core.scenario.profiles import solar_kw_per_kwp
from feedermarket_core.scenario.street import mean_by_step
from tests.core.scenario.scenarios import build, street_kva

SYDNEY = "Australia/Sydney"
SUN = solar_kw_per_kwp(np.arange(48) / 2 + 0.25)
ROOF = "bus1=near.1 phases=1 kv=0.23094"


def timeline(start="2012-12-06", step_minutes=30, steps=48):
    return Timeline(on_the_clock(datetime.fromisoformat(start), SYDNEY), SYDNEY, step_minutes, steps)


def solar_kw(built):
    return StreetSeries(built.setup.feeder.circuit).solar_kva(np.arange(48)).real.sum(axis=0)


@pytest.fixture
def one_home(scripted, write):
    fleet = write("fleet.csv", "connection", "housea")
    return lambda *lines, **settings: scripted(*lines, fleet__file=fleet, **settings)


@given(
    st.lists(st.tuples(st.integers(1, 600), st.floats(-5, 5)), min_size=1, max_size=8),
    st.sampled_from(["daily", "yearly"]),
    st.sampled_from(["2012-12-06T00:00", "2012-12-31T17:00", "2012-10-06T20:00", "2013-04-06T21:00"]),
    st.sampled_from([5, 15, 30, 60]),
)
def test_a_step_has_the_mean_of_its_minutes_on_the_wall_clock(parts, period, start, step_minutes):
    """The starts are an ordinary day, the end of a leap year, and the evenings before both changes of the clock."""
    minutes, values = map(np.array, zip(*parts, strict=True))
    steps = timeline(start, step_minutes, 600 // step_minutes)
    by_minute, expected = np.repeat(values, minutes), []
    for step in range(steps.steps):
        wall = steps.time_of(step).replace(tzinfo=None)
        origin = datetime(wall.year, 1, 1) if period == "yearly" else datetime.fromisoformat(start[:10])
        first = int((wall - origin).total_seconds()) // 60
        expected.append(by_minute.take(range(first, first + step_minutes), mode="wrap").mean())
    assert_allclose(mean_by_step(Shape("shape", period, minutes.cumsum() / 60, values), steps), expected, atol=1e-9)


def test_other_loads_follow_their_shapes_for_as_far_as_a_window_reaches(one_home):
    shape = "New Loadshape.shift npts=4 interval=6 mult=[0.1 1 0.5 0.2] qmult=[1 0 1 0]"
    built = one_home(shape, "Load.Workshop.daily=shift", time__start="2012-12-06T06:00", time__shrinking=False)
    kva = street_kva(built)
    day = np.repeat([42, 21 + 10j, 8.4, 4.2 + 10j], 12)

    assert_allclose(kva["workshop"], -np.resize(day, built.scenario.time.data_steps))
    assert_allclose(kva["housed"], -22)
    assert not kva["housea"].any()
    assert [shape.shape for shape in built.setup.feeder.circuit.street.shapes] == [(1, 48)] * 2, "one day is stored"


def test_a_yearly_shape_counts_from_the_first_of_january(one_home):
    days = " ".join(str(day / 1000) for day in range(1, 366))
    shape = f"New Loadshape.year npts=365 interval=24 mult=[{days}]"
    built = one_home(shape, "Load.HouseD.yearly=year", time__start="2013-02-01T00:00", time__steps=96)
    assert_allclose(street_kva(built)["housed"], -22 * np.repeat([0.032, 0.033], 48))


@pytest.mark.parametrize(
    ("settings", "load_kw", "solar_kwp"),
    [
        ({}, 59 - 3, 5),
        ({"feeder__background": "all"}, 61 - 3, 5),
        ({"feeder__background_scale": 0.5}, 28, 2.5),
        ({"feeder__background": "none"}, 0, 0),
    ],
    ids=str,
)
def test_the_background_settings_apply_to_loads_solar_and_generators(one_home, settings, load_kw, solar_kwp):
    built = one_home(f"New PVSystem.roof {ROOF} pmpp=5 kva=5", "New Generator.diesel bus1=far kv=0.4 kw=3", **settings)
    assert_allclose(sum(street_kva(built).values()).real, solar_kwp * SUN - load_kw, atol=1e-3)
    assert_allclose(solar_kw(built), solar_kwp * SUN, atol=1e-3)


def test_solar_behind_a_home_stays_in_the_street(one_home):
    shape = "New Loadshape.day npts=4 interval=6 mult=[0 0.6 1 0]"
    built = one_home(shape, f"New PVSystem.roof {ROOF} pmpp=5 kva=5 daily=day")
    assert_allclose(street_kva(built)["housea"].real, np.repeat([0, 3, 5, 0], 12), atol=1e-3)
    assert any("behind the connections of homes" in note for note in built.setup.notes)


@pytest.mark.parametrize(
    ("device", "expected_kw", "is_warned"),
    [
        (f"Generator.PV_3 {ROOF} kw=4 pf=1", 4 * SUN, False),
        (f"Load.solar7 {ROOF} kw=-4 pf=1", 4 * SUN, False),
        (f"Generator.g {ROOF} kw=4 pf=1 daily=hump", np.repeat([0, 2, 4, 0], 12), False),
        (f"Generator.upvale {ROOF} kw=4 pf=1 daily=late", 0 * SUN, False),
        (f"Load.solar_home {ROOF} kw=-4 pf=1 daily=net", 0 * SUN, False),
        (f"PVSystem.p {ROOF} pmpp=4 kva=4 daily=flat", 2 * SUN, False),
        (f"PVSystem.p {ROOF} pmpp=4 kva=4 daily=late", np.repeat([0, 2, 4, 4], 12) * (SUN > 0), True),
    ],
)
def test_what_is_plainly_solar_is_dark_at_midnight(one_home, device, expected_kw, is_warned):
    mults = {"hump": "0 0.5 1 0", "late": "0 0.5 1 1", "net": "-0.2 1 1 -0.4", "flat": "0.5 0.5 0.5 0.5"}
    shapes = [f"New Loadshape.{name} npts=4 interval=6 mult=[{mult}]" for name, mult in mults.items()]
    built = one_home(*shapes, f"New {device}")
    assert_allclose(solar_kw(built), expected_kw, atol=1e-3)
    assert any("shine at midnight" in warning for warning in built.setup.warnings or []) is is_warned


def test_a_street_that_the_feeder_cannot_carry_is_refused_with_the_time(one_home):
    shape = "New Loadshape.surge npts=4 interval=6 mult=[1 1 100 1]"
    with pytest.raises(InputError, match="cannot carry its background at any voltage, as at 2012-12-06 12:00"):
        one_home(shape, "Load.Workshop.daily=surge")


def test_too_many_values_of_shapes_are_refused(one_home, monkeypatch):
    monkeypatch.setattr(limits, "STREET_VALUES", 47)
    with pytest.raises(InputError, match="more than 47 values"):
        one_home(f"New PVSystem.roof {ROOF} pmpp=5 kva=5")


def test_the_sources_voltage_is_a_setting_or_a_file(one_home, write):
    feeder = one_home(feeder__v_root_pu=1.03).setup.feeder
    assert (feeder.v_root_pu, feeder.circuit.sources[0].v_pu, feeder.circuit.street.source_pu) == (1.03, 1.03, None)

    file = write("source.csv", "start,V_C (pu),v_a_pu,v_b_pu", "00:00,1.03,1.01,1.02", "12:00,0.99,0.97,0.98")
    source_pu = one_home(feeder__source_file=file).setup.feeder.circuit.street.source_pu
    assert_allclose(source_pu, np.repeat([[1.01, 0.97], [1.02, 0.98], [1.03, 0.99]], 24, axis=1))


@pytest.mark.parametrize(
    "rows",
    [
        ["time,v_pu", "06:00,1.02", "6:30 pm,0.98"],
        ["end,v_pu", "06:00,0.98", "18:30,1.02", "24:00,0.98"],
        [
            "interval_start,v_pu",
            *(f"2012-12-06 {at // 2}:{at % 2 * 3}0,{1.02 if 12 <= at < 37 else 0.98}" for at in range(48)),
        ],
        [
            "end (UTC),v_pu",
            *(f"{np.datetime64('2012-12-05T13:30') + 30 * at},{1.02 if 12 <= at < 37 else 0.98}" for at in range(48)),
        ],
    ],
    ids=lambda rows: rows[0],
)
def test_a_source_file_has_times_of_day_or_dates_and_repeats(write, rows):
    v_pu, _ = read_source_voltage(write("source.csv", *rows), timeline(step_minutes=60, steps=48))
    assert_allclose(v_pu, [np.tile([0.98] * 6 + [1.02] * 12 + [1.0] + [0.98] * 5, 2)] * 3)


@pytest.mark.parametrize("row", ["00:00;1.020", "00:00;1,020"])
def test_a_voltage_in_pu_is_never_taken_for_thousands(write, row):
    assert_allclose(read_source_voltage(write("source.csv", "time;v_pu", row), timeline(steps=2))[0], 1.02)


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (["time,v_pu", "00:00,1", "12:00,230"], "line 3, column 'v_pu': is 230. Give a voltage in pu"),
        (["time,v_pu", "00:00,1", "12:00,"], "line 3, column 'v_pu': has no source voltage"),
        (["time,v_a_pu,v_b_pu", "00:00,1,1"], "needs either the column v_pu, or all of"),
        (["time,v_pu", "00:00,1", "0:00,1"], "line 3: has the time of line 2"),
        (["time,v_pu", "00:00,1", "noon,1"], "line 3, column 'time': 'noon' is not a time of day"),
        (["v_pu", "1"], "no column holds dates or times"),
        (["start,v_pu", "2020-01-01 00:00,1", "2020-01-01 12:00,1"], "the run needs source voltages from 2012-12-06"),
        (["start,v_pu", *(f"2012-12-06 {hour}:00,1" for hour in (0, 1, 2, 4))], "line 5: comes 120 minutes after"),
    ],
)
def test_a_bad_source_file_is_refused(write, rows, said):
    with pytest.raises(InputError, match=said):
        read_source_voltage(write("source.csv", *rows), timeline())


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({}, "a balanced model holds its root at one voltage"),
        ({"market__clearing": "peer"}, "feeder.source_file does not work with"),
        ({"feeder__phases": "each", "feeder__v_root_pu": 1.0}, "has both source_file and v_root_pu"),
    ],
)
def test_a_source_file_that_would_be_ignored_is_refused(write, settings, said):
    with pytest.raises(InputError, match=said):
        build(feeder__source_file=write("source.csv", "time,v_pu", "00:00,1"), **settings)
