"""A wrong answer must never be posted, whatever its solver says of it."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.base.errors import RunError
from feedermarket_core.market import clearing
from feedermarket_core.market.certificate import capacity_kw, certify
from feedermarket_core.market.clearing import clear
from feedermarket_core.market.response import respond
from tests.core.market.windows import local_prices_of, random_window

WINDOW = random_window(0)


@pytest.fixture(scope="module")
def cleared():
    return clear(WINDOW, "fast")


def failures(cleared):
    best_c = respond(WINDOW.fleet, local_prices_of(WINDOW, cleared)).best_payoff_c.sum()
    certificate = certify(WINDOW, cleared.prices, cleared.dispatch, cleared.upstream_kw, cleared.upstream_kvar, best_c)
    return " ".join(certificate.failures())


def moved(cleared, name, step, by):
    """The clearing with amounts added to some rows of one array of its dispatch."""
    values = getattr(cleared.dispatch, name).copy()
    values[list(by), step] += list(by.values())
    return replace(cleared, dispatch=replace(cleared.dispatch, **{name: values}))


def spoil(monkeypatch, solvers, factor=1.02):
    """Make these solvers report success with the wrong energy price."""
    solve = clearing._solve

    def wrong(window, solver, guess):
        for optimum in solve(window, solver, guess):
            energy = optimum.prices.energy_c_per_kwh * (factor if solver in solvers else 1)
            yield replace(optimum, prices=replace(optimum.prices, energy_c_per_kwh=energy))

    monkeypatch.setattr(clearing, "_solve", wrong)


def test_an_equilibrium_passes(cleared):
    assert failures(cleared) == ""
    assert (cleared.solver, cleared.failed) == ("fast", ())


@pytest.mark.parametrize(
    ("price", "factor"), [("energy_c_per_kwh", 1.01), ("reactive_c_per_kvarh", 0), ("limit_c", 1.02)]
)
def test_wrong_prices_leave_a_duality_gap(cleared, price, factor):
    prices = replace(cleared.prices, **{price: factor * getattr(cleared.prices, price)})
    assert "duality gap" in failures(replace(cleared, prices=prices))


@pytest.mark.parametrize("power", ["p_kw", "q_kvar"])
def test_an_unbalanced_dispatch_is_rejected(cleared, power):
    assert "the balance is off" in failures(moved(cleared, power, 0, {2: -0.01}))


def test_a_balanced_dispatch_beyond_a_grid_limit_is_rejected(cleared):
    found = failures(moved(cleared, "q_kvar", 2, {0: 0.05, 2: -0.05}))
    assert "a grid limit is exceeded" in found
    assert "balance" not in found


def test_storage_beyond_its_band_is_rejected(cleared):
    assert "own limit is broken" in failures(moved(cleared, "u_kw", 5, {0: -100}))


def test_selling_more_than_could_be_spared_is_rejected(cleared):
    assert "own limit is broken" in failures(moved(cleared, "p_kw", 0, {2: 4, 3: -4}))


def test_a_dispatch_that_is_not_a_number_is_rejected(cleared):
    assert "the balance is off by nan" in failures(moved(cleared, "p_kw", 0, {2: np.nan}))


@pytest.mark.parametrize("factor", [1.02, np.inf])
def test_auto_moves_on_and_says_so(cleared, factor, monkeypatch, caplog):
    spoil(monkeypatch, ["fast"], factor)
    with caplog.at_level(logging.WARNING):
        again = clear(WINDOW, "auto")

    assert again.solver == "piqp"
    assert [cause.split(":")[0] for cause in again.failed] == ["fast failed"]
    assert caplog.messages == [f"{again.failed[0]}; trying piqp"]
    assert_allclose(again.prices.energy_c_per_kwh, cleared.prices.energy_c_per_kwh, atol=1e-5)


def test_a_named_solver_has_no_fallback(monkeypatch):
    spoil(monkeypatch, ["fast"])
    with pytest.raises(RunError, match=r"no prices could be certified\. fast failed") as raised:
        clear(WINDOW, "fast")
    assert "piqp" not in str(raised.value)


def test_auto_names_every_solver_when_all_fail(monkeypatch):
    spoil(monkeypatch, ["fast", "piqp", "clarabel", "scs"])
    with pytest.raises(RunError, match=r"fast failed.*piqp failed.*clarabel failed.*scs failed"):
        clear(WINDOW, "auto")


def test_rounding_in_an_idle_window_is_no_scale_for_the_balance():
    no_kw, rounding_kw = np.zeros_like(WINDOW.fleet.u_max_kw), np.full_like(WINDOW.fleet.net_supply_kw, 1e-14)
    idle = replace(WINDOW.fleet, net_supply_kw=rounding_kw, u_min_kw=no_kw, u_max_kw=no_kw)
    assert capacity_kw(replace(WINDOW, fleet=idle)) >= 1
