"""Homes that minimise their bills: what their batteries and cars do, round by round, at a retail tariff."""

import numpy as np
import pytest

from feedermarket_core.market.retail import self_consume
from tests.core.scenario.scenarios import build

WINDOWS = {
    "one step": {"time__horizon": 1},
    "shrinking": {},
    "a day": {"time__shrinking": False},
}


def home(write, solar_kwp=0, battery_kwh=0, ev_kwh=0, **stated):
    row = f"home01,{solar_kwp},{battery_kwh},{ev_kwh},0.4"
    file = write("fleet.csv", "node,solar_kwp,battery_kwh,ev_kwh,initial_charge", row)
    street = {"feeder__phases": "balanced", "market__clearing": "none"}
    return build(preset="australia", fleet__file=file, **street, **stated)


def day_of(built):
    """The injection [T], the storage power and charge [2, T] of the car and the battery, and the missed charge."""
    x_kwh, rows = built.fleet.x0_kwh, []
    for step in range(built.setup.steps):
        fleet = built.forecast.window(built.setup, step, x_kwh)
        dispatch, _ = self_consume(built.context.window_of_some(step, fleet, slice(None)))
        x_kwh = fleet.stored_kwh(dispatch.u_kw, 0.5, dispatch.missed_kwh)[:, 0]
        rows.append([dispatch.p_kw[0, 0], *dispatch.u_kw[:, 0], *x_kwh, dispatch.missed_kwh[:, 0].sum()])
    series = np.transpose(rows)
    return series[0], series[1:3], series[3:5], series[5].sum()


@pytest.mark.parametrize("windows", WINDOWS.values(), ids=WINDOWS)
def test_a_battery_stores_its_solar_serves_its_home_and_is_not_emptied_at_the_end(write, windows):
    p_kw, u_kw, x_kwh, _ = day_of(home(write, solar_kwp=8, battery_kwh=20, **windows))
    assert p_kw.min() > -1e-3  # it buys nothing
    assert p_kw[u_kw[1] < -1e-3].max() < 1e-3  # and sells nothing that it has stored
    assert np.ptp(x_kwh[1]) > 10  # a night's load
    assert x_kwh[1, -1] > 12


@pytest.mark.parametrize("windows", WINDOWS.values(), ids=WINDOWS)
def test_a_car_has_its_leaving_charge_and_buys_no_more(write, windows):
    built = home(write, ev_kwh=80, **windows)
    _, u_kw, x_kwh, missed_kwh = day_of(built)
    leaves = np.argmax(built.fleet.u_max_kw[0] == 0)
    assert x_kwh[0, leaves - 1] == pytest.approx(0.6 * 80, abs=0.01)
    assert missed_kwh < 1e-3
    assert u_kw[0, 30:42].max() < 1e-3  # the hours of the peak price


def test_energy_is_not_bought_for_its_own_sake(write):
    _, u_kw, _, _ = day_of(home(write, battery_kwh=20, time__horizon=1, upstream__import_c_per_kwh=30))
    assert u_kw[1].max() < 1e-3 < -u_kw[1].min()


def test_the_end_of_a_window_is_worth_the_change_of_charge(write):
    fleet = home(write, battery_kwh=20, fleet__stored_c_per_kwh=12).fleet
    assert fleet.terminal_utility_c(fleet.x0_kwh + np.array([0, 2])) == pytest.approx([24])


@pytest.mark.parametrize(
    ("prices", "c_per_kwh"),
    [([-50, 0.01, *[30] * 22], 30), ([-5] * 24, 1), ([0.01] * 12 + [20] * 12, 10)],
    ids=["dips", "negative", "tiny for half the day"],
)
def test_stored_energy_keeps_its_worth_under_a_price_file_that_dips(write, prices, c_per_kwh):
    rows = [f"2012-12-06T{hour:02}:00,{price}" for hour, price in enumerate(prices)]
    fleet = home(write, battery_kwh=20, tariff__file=write("prices.csv", "start_time,price_c_per_kwh", *rows)).fleet
    assert fleet.end_value_c_per_kwh[1] == pytest.approx(0.95 * c_per_kwh, rel=0.01)
