"""Inverter ratings and end values, through every way of clearing a window."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from feedermarket_core.formats.case import Case
from feedermarket_core.market.certificate import device_errors, welfare_c
from feedermarket_core.market.clearing import clear
from feedermarket_core.market.response import respond
from feedermarket_core.model.window import LocalPrices
from feedermarket_core.solvers import reference
from tests.core.market.homes import homes_window
from tests.core.market.windows import case_of, plain_fleet, priced_kinds, rated_window, tariff, window_of, with_fleet


def without_reactive_power(window):
    return with_fleet(window, q_min_kvar=0 * window.fleet.q_min_kvar, q_max_kvar=0 * window.fleet.q_max_kvar)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_the_fast_solver_agrees_with_the_reference_and_keeps_to_every_rating(seed, physical, reactive):
    window = homes_window(seed, physical=physical)
    window = window if reactive else without_reactive_power(window)
    quick, slow = clear(window, "fast"), clear(window, ("piqp", "clarabel"))

    assert welfare_c(window, quick.dispatch, quick.upstream_kw) == pytest.approx(
        welfare_c(window, slow.dispatch, slow.upstream_kw), abs=1e-2
    )
    assert_allclose(quick.dispatch.u_kw, slow.dispatch.u_kw, atol=2e-3)
    assert_allclose(quick.dispatch.q_kvar[:, 0], slow.dispatch.q_kvar[:, 0], atol=2e-3)
    assert_allclose(reference.respond(window.fleet, quick.local_prices).u_kw, quick.dispatch.u_kw, atol=2e-3)
    fleet = window.fleet
    output_kva = np.hypot(fleet.net_supply_kw + fleet.sheddable_kw, quick.dispatch.q_kvar)
    assert (output_kva <= fleet.inverter_kva[:, None] + 1e-9).all()


@pytest.mark.parametrize("reactive", [True, False])
def test_a_congested_street_with_next_to_no_wear_needs_no_other_solver(reactive, monkeypatch):
    monkeypatch.delattr(reference, "respond")
    window = homes_window(6, homes=30, steps=48, wear=(0.02, 0.02))
    window = window if reactive else without_reactive_power(window)
    assert "v_max" in priced_kinds(window, clear(window, "fast").prices.limit_c)


def test_a_battery_charges_below_its_end_value_and_discharges_above_it():
    fleet = homes_window(0, homes=30, steps=1, physical=False).fleet
    battery = np.flatnonzero((fleet.u_min_kw[:, 0] < 0) & (fleet.x0_kwh == 7))[0]
    home = fleet.owner[battery]
    price = np.full((30, 1), 12.0)
    for price[home] in (5, 20):
        u_kw = respond(fleet, LocalPrices(price, 0 * price, 1e-5, 0.5, 1500.0)).u_kw[battery, 0]
        assert u_kw == pytest.approx(0.5 * (0.95 * 12 - price[home, 0]) / (2 * fleet.wear_weight[battery]), abs=1e-6)


@pytest.mark.parametrize("solver", ["fast", "piqp"])
def test_reactive_power_is_what_the_solar_leaves_and_its_price_clears_an_island(solver):
    """The home at "sunny" absorbs reactive power to export more, and the one at "hub" has to supply it."""
    fleet = plain_fleet([[24, 24], [-30, -30]], q_kvar=9.0)
    fleet = replace(fleet, net_supply_kw=np.array([[24.0, 25], [-30, -30]]), inverter_kva=np.array([25.0, 10]))
    cleared = clear(window_of(fleet, ["sunny", "hub"]), solver)
    assert_allclose(cleared.dispatch.q_kvar, [[-7, 0], [7, 0]], atol=1e-4)

    narrow = clear(window_of(replace(fleet, inverter_kva=np.array([25.0, 3])), ["sunny", "hub"]), solver)
    assert_allclose(narrow.dispatch.q_kvar, [[-3, 0], [3, 0]], atol=1e-4)
    assert narrow.local_prices.reactive_c_per_kvarh[0, 0] == pytest.approx(0, abs=1e-3)  # the absorber has room left
    assert cleared.local_prices.reactive_c_per_kvarh[1, 0] == pytest.approx(0, abs=1e-3)  # there, the supplier has


def test_reactive_power_beyond_the_rating_is_an_error_of_the_device():
    fleet = replace(plain_fleet([[4.0]], q_kvar=4.0), inverter_kva=np.array([5.0]))
    dispatch = clear(window_of(fleet, ["hub"], upstream=tariff([20], [5]))).dispatch
    errors = device_errors(fleet, replace(dispatch, q_kvar=np.array([[-3.5]])), 0.5)
    assert errors["trades outside its own limits"] == pytest.approx([0.5])


def test_at_a_negative_price_a_home_with_a_rating_buys_only_its_load():
    fleet = replace(plain_fleet([[-2], [-2]]), inverter_kva=np.array([0, np.inf]))
    cleared = clear(window_of(fleet, ["hub", "hub"], upstream=tariff([-5], [-9])))
    assert_allclose(cleared.dispatch.p_kw[:, 0], [-2, -30], atol=1e-6)


def test_a_case_keeps_ratings_and_end_values():
    window = rated_window()
    content = case_of(window, list("abcdef"))
    again = Case.model_validate(content).window()

    assert "inverter_kva" not in content["aggregators"][2]
    assert np.array_equal(again.fleet.q_range_kvar(), window.fleet.q_range_kvar())
    assert_allclose(clear(again).dispatch.u_kw, clear(window).dispatch.u_kw, atol=1e-6)
    content["aggregators"][0]["inverter_kva"] = 10
    with pytest.raises(ValueError, match=r"aggregators\[0\].inverter_kva: is 10, below the 14 kW of solar"):
        Case.model_validate(content)
