"""What the prices and the dispatch mean."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.market.allocator import Allocator
from feedermarket_core.market.certificate import welfare_c
from feedermarket_core.market.clearing import clear
from feedermarket_core.market.envelopes import Classes, Shares
from feedermarket_core.market.settlement import limit_sold, settle
from feedermarket_core.model.window import Guess
from tests.core.market.printed import respond_printed, rows_of, solve_printed
from tests.core.market.windows import (
    LOST_LOAD,
    congested_windows,
    equal_shares,
    local_prices_of,
    plain_fleet,
    random_window,
    shares_of,
    tariff,
    window_of,
    with_fleet,
)

WINDOWS = {name: window for name, (window, _) in congested_windows().items()}
solvers = pytest.mark.parametrize("solver", ["fast", "piqp", "clarabel"])


def welfare_of(window):
    cleared = clear(window, "fast")
    return welfare_c(window, cleared.dispatch, cleared.upstream_kw)


def settled(window, cleared):
    """Energy, reactive and limit incomes [3, N, T], and the limit sold [N, M, T]."""
    classes, member_of = Classes.of(window)
    envelopes = Allocator(window.network).allocate(classes, window.bound)
    incomes, sold = [], []
    for t in range(window.steps):
        traded = (
            Shares(envelopes.shares(window.network, t), member_of),
            cleared.dispatch.p_kw[:, t],
            cleared.dispatch.q_kvar[:, t],
        )
        earned = settle(window, cleared.prices, t, *traded)
        incomes.append([earned.energy_c, earned.reactive_c, earned.limit_c])
        sold.append(limit_sold(window, t, *traded, np.arange(len(window.network.constraints))))
    return np.stack(incomes, axis=2), np.stack(sold, axis=2)


@pytest.mark.parametrize(("aggregator", "step"), [(0, 2), (1, 4)], ids=["behind a voltage limit", "behind a rating"])
def test_an_extra_kwh_raises_welfare_by_the_nodes_price(aggregator, step):
    window = WINDOWS["island"]
    cleared = clear(window, "fast")
    price = local_prices_of(window, cleared).energy_c_per_kwh[aggregator, step]
    extra_kw = np.zeros_like(window.fleet.net_supply_kw)
    extra_kw[aggregator, step] = 0.01 / window.step_hours
    more, less = (
        welfare_of(with_fleet(window, net_supply_kw=window.fleet.net_supply_kw + sign * extra_kw)) for sign in (1, -1)
    )

    assert abs(price - cleared.prices.energy_c_per_kwh[step]) > 0.5
    assert (more - less) / 0.02 == pytest.approx(price, abs=1e-3)


def test_incomes_on_an_island_add_up_to_zero():
    window = WINDOWS["island"]
    incomes, _ = settled(window, clear(window, "fast"))

    assert (np.abs(incomes).max(axis=(1, 2)) > 0.1).all()
    assert_allclose(incomes.sum(axis=1), 0, atol=1e-5)


def test_with_an_upstream_grid_the_aggregators_pay_its_tariff():
    window = WINDOWS["upstream"]
    cleared = clear(window, "fast")
    incomes, _ = settled(window, cleared)
    bought, sold = np.maximum(cleared.upstream_kw, 0), np.maximum(-cleared.upstream_kw, 0)
    bill_c = window.step_hours * (window.upstream.import_c_per_kwh * bought - window.upstream.export_c_per_kwh * sold)

    assert min(bought.max(), sold.max()) > 1
    assert_allclose(incomes.sum(axis=(0, 1)), -bill_c, atol=1e-5)


def test_limit_trades_balance_fit_the_envelopes_and_earn_the_best_payoff():
    window = WINDOWS["island"]
    cleared, shares = clear(window, "fast"), shares_of(window)
    dispatch, (incomes, sold) = cleared.dispatch, settled(window, cleared)
    per_kw, per_kvar, bound = rows_of(window)
    used = per_kw.T[:, :, None] * dispatch.p_kw[:, None] + per_kvar.T[:, :, None] * dispatch.q_kvar[:, None]
    utility_c = window.fleet.utility_c(dispatch.u_kw, dispatch.shed_kw, window.step_hours, LOST_LOAD)
    best_c = respond_printed(window, shares, cleared.prices).objective_c

    assert_allclose(sold.sum(axis=0) / bound[:, None], 0, atol=1e-9)
    assert ((sold + used - shares) / bound[:, None]).max() < 1e-6
    assert_allclose(incomes[2], (sold * cleared.prices.limit_c).sum(axis=1), atol=1e-9)
    assert utility_c.sum() + incomes.sum() == pytest.approx(best_c, rel=1e-7)


def test_a_shrinking_horizon_reproduces_the_one_shot_welfare_and_storage_power():
    window = WINDOWS["upstream"]
    one_shot, hours = clear(window, "fast"), window.step_hours
    stored_kwh, guess, total_c = window.fleet.x0_kwh, None, 0.0
    for t in range(window.steps):
        upstream = tariff(window.upstream.import_c_per_kwh[t:], window.upstream.export_c_per_kwh[t:])
        rest = replace(window, fleet=window.fleet.during(t, window.steps, stored_kwh), upstream=upstream)
        cleared = clear(replace(rest, executed_steps=1), "fast", guess)
        u_kw, shed_kw = cleared.dispatch.u_kw[:, :1], cleared.dispatch.shed_kw[:, :1]
        assert_allclose(u_kw[:, 0], one_shot.dispatch.u_kw[:, t], atol=1e-5)
        total_c += rest.fleet.step_utility_c(u_kw, shed_kw, hours, LOST_LOAD).sum()
        total_c -= upstream.cost_c(cleared.upstream_kw[:1], hours).sum()
        stored_kwh, guess = rest.fleet.stored_kwh(u_kw, hours)[:, 0], Guess(cleared.prices).a_step_on(rest.steps - 1)

    total_c += window.fleet.terminal_utility_c(stored_kwh).sum()
    assert total_c == pytest.approx(welfare_c(window, one_shot.dispatch, one_shot.upstream_kw), rel=1e-7)


@solvers
def test_a_shortage_is_shed_at_the_value_of_lost_load_and_a_surplus_is_spilled_for_nothing(solver):
    window = window_of(plain_fleet([[2, 7], [-5, -3]]), ["hub", "mid"])
    cleared = clear(window, solver)

    assert_allclose(cleared.prices.energy_c_per_kwh, [LOST_LOAD, 0], atol=1e-5)
    assert_allclose(cleared.dispatch.p_kw, [[2, 3], [-2, -3]], atol=1e-6)
    assert_allclose(cleared.dispatch.shed_kw, [[0, 0], [3, 0]], atol=1e-6)
    assert_allclose(cleared.dispatch.spill_kw, [[0, 4], [0, 0]], atol=1e-6)
    assert welfare_c(window, cleared.dispatch, cleared.upstream_kw) == pytest.approx(-3 * 0.5 * LOST_LOAD)


@solvers
def test_the_tariff_sets_the_price_until_an_upstream_limit_is_reached(solver):
    upstream = tariff([20, 20, 20, 20, 20], [5, 5, 5, 5, -2], import_max_kw=6, export_max_kw=8)
    window = window_of(plain_fleet([[-4, 3, -10, 12, 3]]), ["hub"], upstream=upstream)
    cleared = clear(window, solver)

    assert_allclose(cleared.prices.energy_c_per_kwh, [20, 5, LOST_LOAD, 0, 0], atol=1e-5)
    assert_allclose(cleared.upstream_kw, [4, -3, 6, -8, 0], atol=1e-6)
    expected_c = 0.5 * (-20 * 4 + 5 * 3 - 20 * 6 - LOST_LOAD * 4 + 5 * 8)
    assert welfare_c(window, cleared.dispatch, cleared.upstream_kw) == pytest.approx(expected_c)


@solvers
def test_at_a_negative_price_homes_buy_power_to_waste_it(solver):
    window = window_of(plain_fleet([[1]], connection_kw=10), ["hub"], upstream=tariff([-4], [-6]))
    cleared = clear(window, solver)

    assert_allclose(cleared.prices.energy_c_per_kwh, [-4], atol=1e-5)
    assert_allclose([cleared.dispatch.p_kw[0, 0], cleared.dispatch.spill_kw[0, 0]], [-10, 11], atol=1e-6)


@solvers
@pytest.mark.parametrize(("side", "prices"), [(-1, [60, 60, 5, 5]), (1, [-30, -30, 40, 40])], ids=["below", "above"])
def test_a_storage_that_starts_outside_its_band_goes_no_further_out(side, prices, solver):
    window = random_window(5, aggregators=3, steps=4, storages=(1, 1), upstream=tariff(prices, np.add(prices, -1)))
    x0_kwh = (window.fleet.x_min_kwh if side < 0 else window.fleet.x_max_kwh) + 2 * side
    window = with_fleet(window, x0_kwh=x0_kwh)
    u_kw = clear(window, solver).dispatch.u_kw
    further_kwh = side * (window.fleet.stored_kwh(u_kw, window.step_hours) - x0_kwh[:, None])

    assert further_kwh.max() == pytest.approx(0, abs=1e-6)  # the prices push it against the widened limit
    assert further_kwh.min() < -1
    assert_allclose(u_kw, solve_printed(window, equal_shares(window)).u_kw, atol=1e-5)
