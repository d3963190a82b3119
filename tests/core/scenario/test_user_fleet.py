import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.base.errors import InputError
from feedermarket_core.scenario.file import load_scenario
from feedermarket_core.scenario.writing import store_scenario
from tests.core.scenario.scenarios import build


@pytest.fixture
def meters(write):
    return write(
        "meters.csv",
        "interval_start,one_load_kw,two_load_kw,four_load_kw",
        *(f"2024-01-15 {hour:02}:00,1,2,4" for hour in range(24)),
    )


def test_rows_of_one_aggregator_are_pooled_and_blanks_follow_the_scenario(write, meters):
    path = write(
        "fleet.csv",
        "Aggregator;Node;Meter;Battery (kWh);EV kWh;wear_weight;connection_kw",
        "north;11;one;10,5;0;0,02;",
        "south;4;;;;;8",
        "north;11;four;2;40;0,06;",
    )
    built = build(fleet__file=path, meters__file=meters, fleet__charge_band=[0, 1], fleet__battery_kwh=[7, 7])
    setup, fleet = built.setup, built.fleet

    assert (setup.aggregators, setup.nodes, setup.homes) == (["north", "south"], ["11", "4"], [2, 1])
    assert_allclose(fleet.net_supply_kw[:, 0], [-5, -2])
    assert_allclose(fleet.x_max_kwh[[0, 1, 3]], [40, 12.5, 7])
    assert_allclose(fleet.p_max_kw, [30, 8])
    assert_allclose(fleet.u_max_kw[:2, 0], [6.6, 13.2])
    assert_allclose(fleet.wear_weight[:3], [11 * 0.06, 11 / (1 / 0.02 + 1 / 0.06), 11 * 0.02])


def test_a_row_of_several_homes_states_their_total(write, meters):
    path = write("fleet.csv", "id,node,homes,meter,battery_kwh", "block,11,5,four,100")
    fleet = build(fleet__file=path, meters__file=meters).fleet
    assert_allclose([fleet.net_supply_kw[0, 0], fleet.x_max_kwh[1], fleet.p_max_kw[0]], [-4, 85, 75])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["node,batery_kwh", "11,3"], "'batery_kwh' is unknown. Did you mean 'battery_kwh'?"),
        (["node,ev_kwh", "11,3", "99,3"], "line 3: '99' is not a node"),
        (["node,ev_kwh", "11,-3"], "line 2, column 'ev_kwh': should be from 0"),
        (["node,homes", "11,2.5"], "a whole number"),
        (["aggregator,node", "a,11", "a,4"], "line 3: puts 'a' at node '4', but line 2 has it at '11'"),
        (["aggregator,node", "end,11", "End,11"], "line 3: is 'End' the aggregator 'end'?"),
        (["node,meter", "11,fuor"], "line 2: the meter 'fuor' is not in"),
    ],
)
def test_a_bad_fleet_file_is_refused_with_its_line(write, meters, lines, message):
    with pytest.raises(InputError) as raised:
        build(fleet__file=write("fleet.csv", *lines), meters__file=meters)
    assert message in str(raised.value)


def test_weights_can_be_drawn_for_each_aggregator():
    alike, drawn = (build(fleet__aggregators=200, fleet__weight_spread=spread).fleet for spread in (0, 0.5))
    factor = np.log(drawn.wear_weight / alike.wear_weight)
    assert (factor.mean(), factor.std()) == pytest.approx((0, 0.5), abs=0.08)
    assert np.array_equal(drawn.x0_kwh, alike.x0_kwh)


@pytest.mark.parametrize(("day", "steps"), [("2012-10-07", 46), ("2013-04-07", 50)])
def test_a_day_with_a_clock_change_keeps_its_energy_and_its_tariff(write, day, steps):
    times = pd.date_range(day, periods=steps, freq="30min", tz="Australia/Sydney")
    kwh = np.random.default_rng(0).uniform(0, 2, steps).round(3)
    path = write(
        "meters.csv",
        "interval_start,load_kwh",
        *(f"{time:%Y-%m-%d %H:%M},{reading}" for time, reading in zip(times, kwh, strict=True)),
    )
    one = {"fleet__aggregators": 1, "fleet__homes_per_aggregator": 1}
    built = build(**one, meters__file=path, time__steps=steps, upstream__connected=True)

    assert_allclose(-0.5 * built.fleet.net_supply_kw[0], kwh)
    assert f"{built.setup.timeline.time_of(steps):%H:%M}" == "00:00"
    assert f"{built.setup.timeline.time_of(built.setup.upstream.import_c_per_kwh.index(45)):%H:%M}" == "15:00"


def test_a_run_keeps_the_warnings_on_its_files_and_stores_their_settings(write, tmp_path):
    meters = write("m.csv", *(f"{500 + k % 7};x" for k in range(96)))
    prices = write("p.csv", "area,time,price", "a,00:00,2000", "b,00:00,1")
    built = build(
        meters__file=meters,
        meters__start="2012-12-06T00:00",
        meters__interval_minutes=30,
        meters__columns={"#1": {"role": "load", "meter": "h", "unit": "kW"}},
        upstream__connected=True,
        tariff__file=prices,
        tariff__where={"area": ["a"]},
        tariff__unit="c/kWh",
        fleet__aggregators=1,
    )
    assert ["meters.unit" in built.setup.warnings[0], "tariff.unit" in built.setup.warnings[1]] == [True, True]
    store_scenario(tmp_path, built.scenario)
    stored = load_scenario(tmp_path / "scenario.toml", {})
    assert (stored.meters, stored.tariff) == (built.scenario.meters, built.scenario.tariff)


def tariff_of(path, **settings):
    upstream = build(upstream__connected=True, tariff__file=path, time__steps=2, **settings).setup.upstream
    return [upstream.import_c_per_kwh, upstream.export_c_per_kwh]


def test_a_price_series_is_averaged_over_each_step(write):
    rows = [f"2012-12-06 00:{15 * k:02},{price},{price - 20}" for k, price in enumerate([10, 20, 30, 50])]
    assert_allclose(tariff_of(write("p.csv", "Start,Import (c/kWh),Export (c/kWh)", *rows)), [[15, 40], [-5, 20]])


def test_aemo_prices_end_their_interval_on_market_time(write):
    rows = [
        f"NSW1,2012/12/05 {time}:00,7000,{rrp},TRADE" for time, rrp in (("23:00", 1), ("23:30", -50), ("24:00", 80))
    ]
    path = write("aemo.csv", "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE", *rows)
    assert_allclose(tariff_of(path, tariff__import_margin_c_per_kwh=10), [[5, 18], [-5, 8]])


def test_the_repeated_hour_of_a_price_series_is_taken_in_order(write):
    clock = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    path = write("p.csv", "interval_start,price_c_per_kwh", *(f"2013-04-07 {time},{k}" for k, time in enumerate(clock)))
    assert_allclose(tariff_of(path, time__start="2013-04-07T02:30+11:00")[0], [2, 3])


@pytest.mark.parametrize(
    ("header", "minutes", "message"),
    [
        ("time,price_c_per_kwh", (0, 20, 40), "Set tariff.stamp"),
        ("start,price", (0, 20, 40), "Set tariff.unit"),
        ("start,price_c_per_kwh", (0, 10, 20, 50), "line 5: comes 30 minutes after"),
        ("start,price_c_per_kwh", (0, 20, 20, 40), "line 4: has the time of line 3"),
        ("start,price_c_per_kwh", (0, 10), "the run needs prices from"),
    ],
)
def test_a_price_series_that_could_be_misread_is_refused(write, header, minutes, message):
    with pytest.raises(InputError, match=message):
        tariff_of(write("p.csv", header, *(f"2012-12-06 00:{minute:02},{k}" for k, minute in enumerate(minutes))))


def test_a_refusal_cuts_a_very_long_name_of_a_meter_short(write, meters):
    fleet = write("fleet.csv", "node,meter", f"1,{'m' * 5000}")
    with pytest.raises(InputError, match=r"line 2: the meter 'm+ \[\.\.\.\] m+'"):
        build(fleet__file=fleet, meters__file=meters)
