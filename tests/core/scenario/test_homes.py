"""Homes that exist: the shares and sizes of their devices, their inverters, and added solar."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedermarket_core.base.errors import InputError
from tests.core.scenario.scenarios import build

SINGLE = {"fleet__aggregators": 20, "fleet__homes_per_aggregator": 1, "time__steps": 48}
LV_LINE = {"feeder__lines": [{"from": "0", "to": "1", "r_ohm": 0.01, "x_ohm": 0.01}], "feeder__base_kv": 0.4}


def devices(built):
    """[3, N]: each aggregator's solar energy, and the capacities of its car and its battery."""
    fleet = built.fleet
    return np.array([fleet.solar_kw().sum(axis=1).round(6), fleet.x_max_kwh[0::2], fleet.x_max_kwh[1::2]])


shares = st.tuples(*[st.integers(0, 100).map(lambda percent: percent / 100)] * 3)


@settings(max_examples=10, derandomize=True, database=None, deadline=None)
@given(shares, shares, st.integers(0, 99))
def test_counts_match_the_shares_and_higher_shares_only_add_devices(some, others, seed):
    def with_shares(solar, ev, battery):
        stated = {"fleet__solar_share": solar, "fleet__ev_share": ev, "fleet__battery_share": battery}
        return devices(build(**SINGLE, seed=seed, fleet__solar_kwp=[3, 9], **stated))

    low, high = np.minimum(some, others).tolist(), np.maximum(some, others).tolist()
    fewer, more = with_shares(*low), with_shares(*high)
    assert np.abs((fewer > 0).sum(axis=1) - 20 * np.array(low)).max() <= 0.5 + 1e-9
    assert np.array_equal(more[fewer > 0], fewer[fewer > 0])
    has_solar, _, has_battery = fewer > 0
    assert (has_solar & has_battery).sum() == min(has_solar.sum(), has_battery.sum())


def test_sizes_load_and_chargers_are_as_set():
    built = build(
        **SINGLE | {"fleet__aggregators": 300},
        fleet__solar_kwp=[6, 8],
        fleet__daily_load_kwh=15,
        fleet__charger_kw=5,
        fleet__ev_charger_kw=7,
        inverters__kva_per_kwp=0.5,
    )
    fleet = built.fleet
    assert 3 <= fleet.inverter_kva.min() < 3.1 < 3.9 < fleet.inverter_kva.max() <= 4
    assert fleet.sheddable_kw.sum(axis=1).mean() / 2 == pytest.approx(15, rel=0.05)
    assert (fleet.u_max_kw[0::2].max(), fleet.u_max_kw[1::2].max()) == (7, 5)


def test_a_fleet_files_values_win_and_count_towards_the_shares(write):
    rows = ["1,4,10,3,2", "1,0,0,,", *["1,,,,"] * 8]
    file = write("fleet.csv", "node,solar_kwp,battery_kwh,inverter_kva,charger_kw", *rows)
    built = build(fleet__file=file, fleet__solar_share=0.5, fleet__solar_kwp=[6, 6], fleet__battery_share=0.3)
    fleet = built.fleet
    assert fleet.inverter_kva[:2].tolist() == [3, 0]
    assert sorted(fleet.inverter_kva[2:]) == [0] * 4 + [6] * 4
    batteries = devices(built)[2]
    assert (batteries[:2].tolist(), np.count_nonzero(batteries)) == ([8.5, 0], 3)
    assert fleet.u_max_kw[:2].max(axis=1).tolist() == [2, 2]


@pytest.mark.parametrize(
    ("design", "follows", "export_kw"),
    [
        ({}, False, 8),
        ({"market__reactive_trading": False}, True, 8),
        ({"market__clearing": "envelopes"}, True, 8),
        ({"market__clearing": "none"}, True, 5),
    ],
    ids=str,
)
def test_a_home_trades_reactive_power_or_follows_the_curves_with_the_same_rating(design, follows, export_kw):
    homes = {"fleet__solar_share": 0.5, "fleet__solar_kwp": [10, 10], "fleet__reactive_kvar": 7}
    built = build(**SINGLE, **LV_LINE, **homes, **design, inverters__curves="australia_a", envelopes__export_max_kw=8)
    fleet, inverters = built.fleet, built.setup.inverters
    assert sorted(fleet.inverter_kva) == [0] * 10 + [10] * 10
    assert fleet.q_max_kvar == pytest.approx(0 * fleet.inverter_kva if follows else 0.6 * fleet.inverter_kva)
    assert set(fleet.p_max_kw) == {export_kw}
    if follows:
        assert inverters.kva == fleet.inverter_kva.tolist()
        assert inverters.base_volts == pytest.approx([230.94] * 20, abs=0.01)
    else:
        assert inverters is None


def test_a_home_with_no_reactive_power_of_its_own_follows_the_curves_unless_it_is_external(write):
    file = write("fleet.csv", "aggregator,node,solar_kwp,reactive_kvar", "a,1,5,0", "b,1,5,", "c,1,5,0")
    stated = {"fleet__file": file, "inverters__curves": "australia_a"}
    setup = build(**stated, bus__outside=["c"]).setup
    assert (setup.inverters.kva, setup.inverters.base_volts) == ([5, 0, 0], [230] * 3)
    assert any("act in pu" in note for note in setup.notes)
    with pytest.raises(InputError, match=r'\[inverters\] with curves.*"admm".*a, c'):
        build(**stated, market__clearing="admm")


def test_inverters_have_no_rating_unless_one_is_asked_for():
    assert build(fleet__solar_share=0.5).fleet.inverter_kva is None


@pytest.fixture
def metered(write):
    """Two days of the meters `bare`, which draws 1 kW, and `sunny`, which exports at noon of the first day only."""
    times = [f"2012-12-{5 + at // 48:02}T{at % 48 // 2:02}:{30 * (at % 2):02}" for at in range(96)]
    rows = [f"{time},bare,1,0" for time in times] + [f"{time},sunny,1,{3 * (time == times[24])}" for time in times]
    meters = write("meters.csv", "start_time,meter,load_kw,solar_kw", *rows)

    def metered(*fleet_rows, **stated):
        file = write("fleet.csv", *(fleet_rows or ("node,meter", "1,bare", "1,sunny")))
        return build(meters__file=meters, fleet__file=file, time__start="2012-12-06", **stated)

    metered.file = meters
    return metered


def test_solar_is_added_only_to_meters_that_show_none(metered):
    assert not metered().fleet.solar_kw().any()
    fleet = metered(fleet__solar_kwp=[5, 5]).fleet
    assert fleet.solar_kw().sum(axis=1) / 2 == pytest.approx([5 * 5.7, 0], rel=0.1)
    assert fleet.sheddable_kw == pytest.approx(1)


def test_of_a_fleet_files_two_solar_columns_only_one_adds_to_a_meter(metered):
    built = metered("node,meter,solar_kwp,added_solar_kwp", "1,bare,4,", "1,bare,,2", envelopes__sharing="solar")
    assert built.fleet.solar_kw().sum(axis=1) / 2 == pytest.approx([0, 2 * 5.7], rel=0.1)
    assert built.setup.claims == [4, 2]


@pytest.mark.parametrize("method", ["persistence", "file"])
def test_forecasts_expect_the_added_solar(metered, method):
    file = {"forecast__file": metered.file} if method == "file" else {}
    built = metered(fleet__solar_kwp=[5, 5], forecast__method=method, **file)
    expected_kw, actual_kw = built.first_window().fleet.solar_kw()[0], built.fleet.solar_kw()[0]
    assert expected_kw.sum() == pytest.approx(actual_kw.sum(), rel=0.1)
    assert np.allclose(expected_kw, actual_kw) == (method == "file")


def test_a_guessed_rating_is_the_peak_of_the_whole_file(metered):
    built = metered(inverters__curves="australia_a")  # its solar is on the day before the run
    assert built.fleet.inverter_kva.tolist() == pytest.approx([0, 3])
    assert any("guessed from their meter's peak: 1." in note for note in built.setup.notes)


def test_a_customer_with_solar_in_the_feeders_file_gets_no_second_system(scripted):
    solar = "New PVSystem.roof bus1=near.1 phases=1 kv=0.23094 kva=5 pmpp=5"
    built = scripted(solar, fleet__solar_kwp=[5, 5])
    circuit = built.setup.feeder.circuit
    in_street = [circuit.customers[one.customer].name.lower() for one in circuit.street.injections if one.is_solar]
    assert in_street == ["housea"]
    assert "housea" not in map(str.lower, built.setup.connections)  # its limits would not hold at its meter
    assert all(devices(built)[0])
    assert any("are given no more: 1." in note for note in built.setup.notes)


def test_a_users_feeder_with_the_papers_homes_says_that_the_preset_exists():
    def says(**stated):
        return any('set preset = "australia"' in note for note in build(**stated).setup.notes)

    assert [says(**LV_LINE), says(), says(**LV_LINE, preset="australia")] == [True, False, False]
