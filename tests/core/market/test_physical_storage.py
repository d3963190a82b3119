from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from feedermarket_core.market.certificate import welfare_c
from feedermarket_core.market.clearing import clear
from feedermarket_core.model.window import LocalPrices
from feedermarket_core.solvers import reference
from feedermarket_core.solvers.fast import aggregators as fast
from tests.core.market.windows import random_window, tariff, with_fleet
from tests.core.scenario.scenarios import build


def physical(window, seed):
    rng = np.random.default_rng(seed)
    fleet = window.fleet
    shape, stores = fleet.u_min_kw.shape, len(fleet.owner)
    return with_fleet(
        window,
        discharge_factor=1 / rng.uniform(0.8, 1, stores),
        retention=rng.uniform(0.97, 1, stores),
        missed_c_per_kwh=rng.uniform(20, 80, stores),
        drain_kwh=rng.uniform(0, 3, shape) * (rng.random(shape) < 0.3),
        reserve_kwh=fleet.x_max_kwh[:, None] * rng.uniform(0.4, 1, shape) * (rng.random(shape) < 0.2),
    )


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_the_fast_solver_agrees_with_clarabel(seed, connected):
    upstream = tariff([8, 20, 30, 25, 40, 9], [2, 5, -2, 12, 30, 4]) if connected else None
    window = physical(random_window(seed, storages=(0, 3), upstream=upstream), seed)
    quick, slow = clear(window, "fast"), clear(window, "clarabel")

    assert_allclose(quick.dispatch.u_kw, slow.dispatch.u_kw, atol=2e-3)
    assert welfare_c(window, quick.dispatch, quick.upstream_kw) == pytest.approx(
        welfare_c(window, slow.dispatch, slow.upstream_kw), rel=1e-6
    )
    assert_allclose(
        fast.respond(window.fleet, quick.local_prices).u_kw,
        reference.respond(window.fleet, quick.local_prices).u_kw,
        atol=2e-3,
    )


def test_charging_and_discharging_at_once_never_pays_even_when_full_at_a_negative_price():
    fleet = physical(random_window(1, aggregators=1, storages=(1, 1)), 1).fleet
    fleet = replace(fleet, x0_kwh=fleet.x_max_kwh, drain_kwh=0 * fleet.drain_kwh, reserve_kwh=0 * fleet.reserve_kwh)
    price = np.array([-50.0, -50, -5, 0, 30, -80])
    charge, discharge, p = cp.Variable(6, nonneg=True), cp.Variable(6, nonneg=True), cp.Variable(6)
    x = fleet.x0_kwh[0]
    cost = fleet.wear_weight[0] * (cp.sum_squares(charge) + cp.sum_squares(discharge))
    limits = [charge <= fleet.u_max_kw[0], discharge <= -fleet.u_min_kw[0], p >= fleet.p_min_kw[0]]
    limits += [p <= fleet.p_max_kw[0], p <= fleet.net_supply_kw[0] - charge + discharge]
    for t in range(6):
        x = fleet.retention[0] * x + 0.5 * (fleet.efficiency[0] * charge[t] - fleet.discharge_factor[0] * discharge[t])
        cost += fleet.later_state_weight()[0, t] * (x - fleet.target_kwh[0]) ** 2
        limits += [x <= fleet.x_max_kwh[0], x >= fleet.x_min_kwh[0]]
    cp.Problem(cp.Maximize(0.5 * price @ p - cost), limits).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    u_kw = fast.respond(fleet, LocalPrices(price[None], 0 * price[None], 1e-5, 0.5, 300.0)).u_kw[0]

    assert u_kw.min() < -1 and u_kw.max() > 0.1
    assert_allclose([charge.value, discharge.value], [np.maximum(u_kw, 0), np.maximum(-u_kw, 0)], atol=1e-3)


ONE_CAR = {
    "fleet__aggregators": 1,
    "fleet__homes_per_aggregator": 1,
    "fleet__ev_kwh": [60, 60],
    "fleet__battery_kwh": [10, 10],
    "storage__model": "physical",
    "upstream__connected": True,
}


def first_window(**settings):
    built = build(**ONE_CAR | settings)
    window = built.first_window()
    dispatch = clear(window, "fast").dispatch
    return window.fleet, dispatch, window.fleet.stored_kwh(dispatch.u_kw, 0.5, dispatch.missed_kwh)


def test_a_car_leaves_with_its_charge_and_uses_its_trip():
    fleet, dispatch, stored_kwh = first_window(
        fleet__ev_leaves_h=[8, 0], fleet__ev_returns_h=[17, 0], storage__self_discharge_per_day=0
    )
    assert stored_kwh[0, 15] >= 0.6 * 60 - 1e-4
    assert stored_kwh[0, 15] - stored_kwh[0, 33] == pytest.approx(7)
    assert fleet.drain_kwh.sum() == pytest.approx(7)
    assert dispatch.missed_kwh.max() < 1e-5


def test_a_car_that_arrives_too_late_misses_its_charge_at_a_cost():
    late = {"fleet__ev_leaves_h": [0.5, 0], "fleet__ev_returns_h": [23.5, 0], "time__start": "2012-12-06T23:00"}
    fleet, dispatch, stored_kwh = first_window(
        **late, fleet__initial_charge=[0.2, 0.2], storage__self_discharge_per_day=0
    )

    assert_allclose(dispatch.u_kw[0, :4], [0, 6.6, 6.6, 0], atol=1e-4)
    assert dispatch.missed_kwh.sum() == pytest.approx(36 - 12 - 0.9 * 6.6, abs=1e-3)
    assert stored_kwh[0, 2] == pytest.approx(36, abs=1e-3)
    paid, free = (
        fleet.utility_c(dispatch.u_kw, dispatch.shed_kw, 0.5, 0, dispatch.missed_kwh)
        for fleet in (fleet, replace(fleet, missed_c_per_kwh=np.zeros(2)))
    )
    assert free - paid == pytest.approx(60 * dispatch.missed_kwh.sum())


def test_storage_that_starts_below_its_floor_and_leaks_is_feasible_and_makes_no_energy():
    _, dispatch, stored_kwh = first_window(
        fleet__ev_kwh=[0, 0],
        fleet__initial_charge=[0.05, 0.05],
        fleet__charger_kw=0,
        storage__self_discharge_per_day=0.1,
    )
    assert stored_kwh[1, -1] == pytest.approx(0.9 * 0.5)
    assert not dispatch.missed_kwh.any()


def test_cars_can_be_kept_from_discharging():
    full = {"fleet__initial_charge": [0.85, 0.85], "fleet__battery_kwh": [0, 0], "time__start": "2012-12-06T18:00"}
    assert first_window(**full)[1].u_kw[0].min() < -0.1
    assert first_window(**full, storage__ev_discharges=False)[1].u_kw[0].min() == 0
