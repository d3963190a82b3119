from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.base.errors import InputError
from feedermarket_core.network import ieee13
from tests.core.scenario.scenarios import build


def lines(*ends):
    return [{"from": near, "to": far, "r_ohm": 0.1, "x_ohm": 0.1} for near, far in ends]


def test_the_seed_decides_the_fleet():
    first, again, other = build(seed=1), build(seed=1), build(seed=2)
    for name in ("net_supply_kw", "x0_kwh", "x_max_kwh", "u_max_kw"):
        assert np.array_equal(getattr(first.fleet, name), getattr(again.fleet, name))
        assert not np.array_equal(getattr(first.fleet, name), getattr(other.fleet, name))
    assert first.setup.fleet_sha256 == again.setup.fleet_sha256 != other.setup.fleet_sha256


def test_more_aggregators_and_more_steps_leave_the_first_ones_as_they_were():
    small, large = build().fleet, build(fleet__aggregators=13, time__steps=100).fleet.part(0, 10)
    for name, values in large.during(0, 48, large.x0_kwh).arrays().items():
        assert np.array_equal(values, getattr(small, name)), name


def test_any_step_length_sees_the_same_day():
    half_hours = build().fleet.net_supply_kw
    quarters = build(time__step_minutes=15, time__steps=96).fleet.net_supply_kw
    hours = build(time__step_minutes=60, time__steps=24).fleet.net_supply_kw

    assert_allclose(quarters, np.repeat(half_hours, 2, axis=1), atol=1e-5)
    assert_allclose(hours, half_hours.reshape(10, 24, 2).mean(axis=2), atol=1e-5)


def test_the_default_day_is_labelled_synthetic_and_has_its_documented_shape():
    built = build(fleet__aggregators=300)
    load_kw, solar_kw = built.fleet.sheddable_kw, built.fleet.net_supply_kw + built.fleet.sheddable_kw
    at = np.array(built.setup.nodes)

    assert "synthetic" in built.setup.notes[0]
    assert 0.5 * load_kw.sum() / (300 * 11) == pytest.approx(2 * 11.4, rel=0.05)
    assert solar_kw.sum(axis=0).argmax() in (25, 26)
    assert not solar_kw[:, :12].any()
    assert Counter(built.setup.nodes) == dict.fromkeys(ieee13.PLACEMENT, 30)
    assert solar_kw[at == "11"].sum() > 3 * solar_kw[at == "2"].sum()


def test_cars_are_away_by_day_and_batteries_never():
    power_kw = build().fleet.u_max_kw
    assert_allclose(power_kw[1::2], 11 * 6.6)
    assert_allclose(power_kw[::2, 0], 11 * 6.6)
    assert power_kw[::2, 25].mean() < 6.6


def test_a_step_that_spans_two_tariff_bands_pays_their_mean():
    bands = {"01:15": 40, "23:00": 10}
    upstream = build(upstream__connected=True, upstream__import_c_per_kwh=bands).setup.upstream
    assert upstream.import_c_per_kwh[:4] == [10, 10, 25, 40]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"feeder__lines": lines("ab", "bc", "ca")}, "closes the loop b - a - c - b"),
        ({"feeder__lines": lines(("a", "hub"), ("Hub", "c"))}, "node 'Hub' to the root 'a'. Did you mean 'hub'?"),
        ({"feeder__lines": lines(("a", "north")), "fleet__nodes": ["nort"]}, "Did you mean 'north'?"),
        ({"feeder__root": "650"}, "the root '650' is on no line"),
        ({"feeder__v_root_pu": 1.05, "feeder__v_max_pu": 1.05}, "not strictly between"),
        ({"fleet__nodes": [2, "2"]}, "'2' is listed twice"),
        ({"upstream__connected": True, "upstream__export_c_per_kwh": 15}, "15, above the import price of 12"),
        ({"time__start": "2012-10-07T02:30"}, "skipped or repeated by a clock change"),
    ],
)
def test_settings_that_do_not_fit_together_are_refused(settings, message):
    with pytest.raises(InputError) as raised:
        build(**settings)
    assert message in str(raised.value)


def test_problems_of_the_feeder_the_meters_and_the_tariff_are_listed_together(tmp_path):
    with pytest.raises(InputError, match=r"closes the loop.*\n.*'z' is not a node.*\n.*no such file.*\nupstream"):
        build(
            feeder__lines=lines("ab", "ba"),
            fleet__nodes=["z"],
            meters__file=tmp_path / "absent.csv",
            upstream__connected=True,
            upstream__export_c_per_kwh=99,
        )


@pytest.fixture
def metered(tmp_path):
    """Seven meters. Meter k draws k kW all day, so a home's load tells which meter it took."""
    path = tmp_path / "meters.csv"
    header = ",".join(["interval_start", *(f"home{k}_load_kw" for k in range(1, 8))])
    path.write_text("\n".join([header, *(f"2024-01-15 {hour:02}:00,1,2,3,4,5,6,7" for hour in range(24))]))
    return lambda **settings: build(**{"meters__file": path, "fleet__homes_per_aggregator": 1} | settings)


def test_no_meter_is_taken_twice_before_all_are_taken_once(metered):
    built = metered(fleet__aggregators=17)
    taken = np.round(-built.fleet.net_supply_kw[:, 0], 9).tolist()

    assert sorted(taken[:7]) == sorted(taken[7:14]) == [1, 2, 3, 4, 5, 6, 7]
    assert len(set(taken[14:])) == 3
    assert "17 homes share 7 meters." in built.setup.notes


def test_the_seed_decides_the_order_of_meters(metered):
    first, again, other = (metered(seed=seed).fleet.net_supply_kw[:, 0].tolist() for seed in (1, 1, 2))
    assert first == again != other


def test_an_aggregator_adds_up_its_meters_scaled_only_on_request(metered):
    one = {"fleet__aggregators": 1, "fleet__homes_per_aggregator": 7}
    assert_allclose(metered(**one).fleet.net_supply_kw, -28)
    assert_allclose(metered(**one, meters__scale=1.5).fleet.sheddable_kw, 42)
    assert metered(**one).setup.start.isoformat() == "2024-01-15T00:00:00+11:00"
