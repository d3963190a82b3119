"""The reduced forms of (6) and (4) against the problems as the paper prints them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.market import response
from feedermarket_core.market.certificate import welfare_c
from feedermarket_core.market.clearing import clear
from feedermarket_core.model.window import LocalPrices, Prices, SolverError
from feedermarket_core.solvers import reference
from feedermarket_core.solvers.fast import aggregators
from tests.core.market.printed import respond_printed, rows_of, solve_printed
from tests.core.market.windows import (
    congested_windows,
    equal_shares,
    local_prices_of,
    priced_kinds,
    random_window,
    shares_of,
)

WINDOWS = congested_windows()


@cache
def printed_optimum(name):
    window, _ = WINDOWS[name]
    return solve_printed(window, shares_of(window), "clarabel")


@pytest.mark.parametrize("solver", ["fast", "piqp", "clarabel"])
@pytest.mark.parametrize("name", WINDOWS)
def test_clearing_solves_the_printed_welfare_problem(name, solver):
    window, kinds = WINDOWS[name]
    printed = printed_optimum(name)
    cleared = clear(window, solver)

    assert priced_kinds(window, printed.limit_c) == kinds
    assert welfare_c(window, cleared.dispatch, cleared.upstream_kw) == pytest.approx(printed.objective_c, rel=1e-7)
    assert_allclose(cleared.dispatch.u_kw, printed.u_kw, atol=1e-5)
    assert_allclose(cleared.prices.energy_c_per_kwh, printed.energy_c_per_kwh, atol=1e-5)
    assert_allclose(cleared.prices.reactive_c_per_kvarh, printed.reactive_c_per_kvarh, atol=1e-5)
    per_kwh = window.network.largest_sensitivity[:, None] / window.step_hours
    assert_allclose(cleared.prices.limit_c * per_kwh, printed.limit_c * per_kwh, atol=1e-5)


@pytest.mark.parametrize("name", WINDOWS)
def test_priced_constraints_bind_and_none_is_exceeded(name):
    window, _ = WINDOWS[name]
    cleared = clear(window, "fast")
    per_kw, per_kvar, bound = rows_of(window)
    filled = (per_kw @ cleared.dispatch.p_kw + per_kvar @ cleared.dispatch.q_kvar) / bound[:, None]
    priced = printed_optimum(name).limit_c * window.network.largest_sensitivity[:, None] > 1e-3

    assert priced.any()
    assert_allclose(filled[priced], 1, atol=1e-6)
    assert filled.max() < 1 + 1e-6


def test_envelopes_move_limit_trades_but_not_power_or_prices():
    window, _ = WINDOWS["island"]
    allocated, equal = printed_optimum("island"), solve_printed(window, equal_shares(window), "clarabel")

    assert np.abs(equal.limit_sold - allocated.limit_sold).max() > 0.1
    assert_allclose(equal.u_kw, allocated.u_kw, atol=1e-5)
    assert_allclose(equal.energy_c_per_kwh, allocated.energy_c_per_kwh, atol=1e-5)


def test_scs_solves_the_printed_problem_too():
    window, _ = WINDOWS["island"]
    rough = solve_printed(window, shares_of(window), "scs")
    assert_allclose(rough.energy_c_per_kwh, printed_optimum("island").energy_c_per_kwh, atol=1e-2)


@pytest.mark.parametrize("name", WINDOWS)
def test_the_cleared_dispatch_is_everyones_best_answer_to_the_printed_prosumer_problem(name):
    window, _ = WINDOWS[name]
    cleared = clear(window, "fast")
    printed = respond_printed(window, shares_of(window), cleared.prices)
    local_prices = local_prices_of(window, cleared)

    assert_allclose(cleared.dispatch.u_kw, printed.u_kw, atol=1e-5)
    for ours, theirs, price in (
        (cleared.dispatch.p_kw, printed.p_kw, local_prices.energy_c_per_kwh),
        (cleared.dispatch.q_kvar, printed.q_kvar, local_prices.reactive_c_per_kvarh),
    ):
        assert_allclose(ours * price, theirs * price, atol=1e-4)  # at a price of zero, any amount is as good


def test_posted_levels_lead_each_aggregator_alone_to_its_part_of_the_dispatch():
    window, _ = WINDOWS["island"]
    cleared = clear(window, "fast")
    local_prices = local_prices_of(window, cleared)
    for i in range(len(window.fleet)):
        aggregator = slice(i, i + 1)
        point = window.point[i : i + 1]
        offered = replace(
            local_prices,
            energy_c_per_kwh=local_prices.energy_c_per_kwh[aggregator],
            reactive_c_per_kvarh=local_prices.reactive_c_per_kvarh[aggregator],
        )
        alone = response.respond(window.fleet.part(i, i + 1), offered)
        trade = alone.at_levels(cleared.p_level[point], cleared.q_level[point])
        assert_allclose(trade.p_kw, cleared.dispatch.p_kw[aggregator], atol=1e-6)
        assert_allclose(trade.q_kvar, cleared.dispatch.q_kvar[aggregator], atol=1e-6)


@pytest.mark.parametrize("first_answer", ["sound", "spoiled"])
def test_response_solves_the_printed_prosumer_problem_away_from_equilibrium(first_answer, monkeypatch):
    """The prices run from below zero to above the value of lost load. A spoiled answer must be solved again."""
    window, _ = WINDOWS["island"]
    rng = np.random.default_rng(0)
    shares = shares_of(window)
    limit_c = rng.uniform(0, 0.3, window.bound.shape) / window.network.largest_sensitivity[:, None]
    prices = Prices(np.array([6.0, -9, 15, 420, 3, 11]), rng.uniform(-3, 3, 6), limit_c)
    per_kw, per_kvar, _ = rows_of(window)
    local_prices = LocalPrices(
        prices.energy_c_per_kwh - per_kw.T @ limit_c / window.step_hours,
        prices.reactive_c_per_kvarh - per_kvar.T @ limit_c / window.step_hours,
        1e-6,
        window.step_hours,
        window.lost_load_c_per_kwh,
    )
    if first_answer == "spoiled":
        solve = aggregators.respond
        monkeypatch.setattr(aggregators, "respond", lambda *a: replace(plan := solve(*a), u_kw=0.9 * plan.u_kw))

    printed, answer = respond_printed(window, shares, prices), response.respond(window.fleet, local_prices)
    trade = answer.at_levels(*np.zeros((2, len(window.fleet), window.steps)))

    assert printed.shed_kw.max() > 1
    for name in ("u_kw", "p_kw", "q_kvar", "shed_kw"):
        assert_allclose(getattr(trade, name), getattr(printed, name), atol=1e-5, err_msg=name)
    assert answer.best_payoff_c.sum() + (shares * limit_c).sum() == pytest.approx(printed.objective_c, rel=1e-8)


def test_a_reference_response_that_does_not_converge_is_not_passed_on(monkeypatch):
    window = random_window(1)
    prices = clear(window).local_prices
    right_kw = reference.respond(window.fleet, prices).u_kw
    monkeypatch.setitem(reference._OPTIONS, "clarabel", {"max_iter": 1})
    assert reference.respond(window.fleet, prices).u_kw == pytest.approx(right_kw, abs=1e-3)
    monkeypatch.setitem(reference._OPTIONS, "piqp", {"max_iter": 1})
    with pytest.raises(SolverError):
        reference.respond(window.fleet, prices)
