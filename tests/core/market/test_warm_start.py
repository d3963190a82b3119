"""A guess at the solution changes how soon the fast solver ends, and not where."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from feedermarket_core.market import ties
from feedermarket_core.market.certificate import welfare_c
from feedermarket_core.market.clearing import clear
from feedermarket_core.market.response import respond
from feedermarket_core.model import fleet as fleet_module
from feedermarket_core.model.window import Guess, Prices, SolverError
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.solvers.fast import aggregators, barrier, clearing, warm, working_set
from tests.core.market.test_fast_against_cvxpy import ANY, FOR_LARGE_FEEDERS, KINDS, awkward_window
from tests.core.market.windows import congested_windows, random_window

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=10, phases=[Phase.generate])


def spoiled(prices, error, seed):
    """Each price is off by a share of about `error`. With an error of 1 or more, other limits have prices too."""
    rng = np.random.default_rng(seed)
    energy, reactive, limit_c = (part * (1 + error * rng.normal(size=part.shape)) for part in vars(prices).values())
    limit_c = np.abs(limit_c)
    return Prices(energy, reactive, rng.permutation(limit_c) if error >= 1 else limit_c)


def spoiled_powers(window, dispatch, error, seed):
    powers = np.array([window.by_point(dispatch.p_kw), window.by_point(dispatch.q_kvar)])
    return powers + error * window.power_unit_kw * np.random.default_rng(seed).normal(size=powers.shape)


def check_against_cold(window, error, seed=0, with_powers=False):
    cold = clear(window, "fast")
    powers = spoiled_powers(window, cold.dispatch, error, seed) if with_powers else None
    started = clear(window, "fast", Guess(spoiled(cold.prices, error, seed), powers))
    cold_c, started_c = (welfare_c(window, each.dispatch, each.upstream_kw) for each in (cold, started))

    assert started_c == pytest.approx(cold_c, rel=1e-5, abs=1e-3)
    assert_allclose(started.dispatch.u_kw, cold.dispatch.u_kw, atol=1e-3)
    return cold, started


@pytest.mark.parametrize("kind", KINDS)
@seeded
@given(data=st.data(), error=st.sampled_from([0, 0.03, 1, 100]), with_powers=st.booleans())
def test_any_guess_leads_to_the_optimum(kind, data, error, with_powers):
    window = awkward_window(**data.draw(st.fixed_dictionaries(ANY | KINDS[kind])))
    check_against_cold(window, error, with_powers=with_powers)


@pytest.mark.parametrize("method", FOR_LARGE_FEEDERS)
@pytest.mark.parametrize("error", [0.03, 1])
@pytest.mark.parametrize("with_powers", [False, True])
def test_the_methods_for_large_feeders_start_warm_too(method, error, with_powers, monkeypatch):
    for setting in [(working_set, "_FEW_SENSITIVITIES", 0), *FOR_LARGE_FEEDERS[method]]:
        monkeypatch.setattr(*setting)
    for window, _ in congested_windows().values():
        cold, started = check_against_cold(window, error, with_powers=with_powers)
        assert_allclose(started.local_prices.energy_c_per_kwh, cold.local_prices.energy_c_per_kwh, atol=1e-4)


def test_a_run_takes_fewer_iterations_than_cold_starts_would(longer_run):
    rounds = [RunFolder(longer_run).round(step) for step in range(1, 60, 6)]
    cold = sum(clear(settled.window, "fast").iterations for settled in rounds)

    assert sum(settled.notice.iterations for settled in rounds) < 0.8 * cold


def test_the_last_dispatch_saves_iterations_where_solar_is_spilled(spilling_run):
    rounds = [RunFolder(spilling_run).round(step) for step in range(4)]
    from_prices = 0
    for before, settled in pairwise(rounds):
        guess = before.next_guess(settled.window.steps)
        cleared = clear(settled.window, "fast", Guess(guess.prices))
        assert cleared.dispatch.spill_kw.sum() > 10
        from_prices += cleared.iterations

    assert sum(settled.notice.iterations for settled in rounds[1:]) < 0.9 * from_prices


def test_a_warm_start_that_fails_is_followed_by_a_cold_one(monkeypatch):
    monkeypatch.setattr(warm, "MU_SHARE", np.nan)
    cold, started = check_against_cold(random_window(0), 0)

    assert (started.solver, started.failed) == ("fast", ())
    assert_allclose(started.prices.energy_c_per_kwh, cold.prices.energy_c_per_kwh, atol=1e-6)


def test_ties_that_cannot_be_broken_at_one_answer_are_tried_at_the_next(monkeypatch):
    break_ties, failures = ties.break_ties, [SolverError("no tie-break")]

    def fail_once(*arguments):
        if failures:
            raise failures.pop()
        return break_ties(*arguments)

    monkeypatch.setattr(ties, "break_ties", fail_once)
    assert (clear(random_window(0), "fast").failed, failures) == ((), [])


def test_a_large_fleet_is_cleared_in_batches_and_from_samples(monkeypatch):
    window = replace(random_window(4, aggregators=40, storages=(0, 3)), executed_steps=1)
    whole = clear(window, "fast")
    monkeypatch.setattr(fleet_module, "_BATCH", 7)
    in_batches = respond(window.fleet, whole.local_prices)
    assert (in_batches.u_kw == whole.dispatch.u_kw).all()

    monkeypatch.setattr(aggregators, "_BLOCK_SIZE", 2)
    monkeypatch.setattr(clearing, "_SAMPLE", 10)
    sampled = clear(window, "fast", Guess(spoiled(whole.prices, 0.03, 0)))
    assert sampled.iterations < barrier.MOST_LONG_STEPS
    assert_allclose(sampled.local_prices.energy_c_per_kwh, whole.local_prices.energy_c_per_kwh, atol=1e-4)


@seeded
@given(st.floats(-1e3, 1e3), st.sampled_from([-10.0, 0.0, 10.0]))
def test_the_central_value_balances_the_price_and_both_barriers(price, lean):
    variables, mu = np.zeros((barrier.FIELDS, 1)), 0.3
    variables[barrier.LOW], variables[barrier.HIGH] = -2.0, 5.0
    [value] = warm.central_value(variables, np.array([price]), mu, lean)
    from_below, from_above = (1 + max(-lean, 0)) * mu / (value + 2), (1 + max(lean, 0)) * mu / (5 - value)

    assert from_above - from_below == pytest.approx(price, abs=1e-6)
