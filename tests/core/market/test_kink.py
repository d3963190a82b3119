"""Central clearing with local network charges, whose cost has a kink at p = 0."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.market.allocator import Allocator
from feedermarket_core.market.certificate import certify, welfare_c
from feedermarket_core.market.clearing import clear
from feedermarket_core.market.envelopes import Classes
from feedermarket_core.market.response import best_sale_kw, respond
from feedermarket_core.market.untraded import clear_within
from feedermarket_core.model.charges import Charges
from feedermarket_core.model.window import LocalPrices
from feedermarket_core.solvers import reference
from feedermarket_core.solvers.fast import aggregators as fast
from tests.core.market.homes import homes_window
from tests.core.market.test_fast_against_cvxpy import CHANGES, awkward_window, check_against_printed
from tests.core.market.windows import LOST_LOAD, plain_fleet, random_window, tariff, window_of

solvers = pytest.mark.parametrize("solver", ["fast", "piqp"])

# Each makes the import and the export rates from two series [T] of positive numbers.
RATES = {
    "by time of day": lambda first, second: (first, second),
    "a reward for exports": lambda first, second: (first + second, -second),
    "a reward for imports": lambda first, second: (-second, first + second),
    "a sum of zero": lambda first, _: (first, -first),
    "zero in some steps": lambda first, second: (first * (first > 4), second * (second > 4)),
    "prohibitive": lambda first, second: (50 * first, 50 * second),
}


def with_rates(window, import_c_per_kwh, export_c_per_kwh):
    each = np.ones(window.steps)
    return replace(window, charges=Charges(each * import_c_per_kwh, each * export_c_per_kwh))


def with_drawn_rates(window, kind, seed):
    return with_rates(window, *RATES[kind](*np.random.default_rng(seed).uniform(0, 8, (2, window.steps))))


def at_the_hub(fleet, upstream=None):
    return window_of(fleet, ["hub"] * len(fleet), upstream=upstream, step_hours=1.0)


def batteries(values_c_per_kwh):
    """One hour on an island, in which each owner values a stored kWh as given, and u kW of wear cost u² c."""
    fleet = random_window(0, len(values_c_per_kwh), steps=1, storages=(1, 1)).fleet
    each, nothing = np.ones(len(fleet)), np.zeros((len(fleet), 1))
    fleet = replace(
        fleet,
        net_supply_kw=nothing,
        sheddable_kw=nothing,
        x0_kwh=10 * each,
        x_min_kwh=0 * each,
        x_max_kwh=20 * each,
        target_kwh=10 * each,
        efficiency=each,
        wear_weight=each,
        state_weight=nothing,
        terminal_weight=0 * each,
        end_value_c_per_kwh=np.array(values_c_per_kwh, dtype=float),
    )
    return at_the_hub(fleet)


@pytest.mark.parametrize("kind", RATES)
@pytest.mark.parametrize("seed", range(4))
def test_fast_solves_the_printed_problem_with_charges(kind, seed):
    seed += 10 * list(RATES).index(kind)
    rng = np.random.default_rng(seed)
    changes = [change for change in CHANGES if rng.random() < 0.25]
    window = awkward_window(seed, rng.integers(2, 7), rng.integers(1, 7), (0, 3), seed % 2, changes)
    check_against_printed(with_drawn_rates(window, kind, seed), responds="clarabel")  # PIQP stalls on some


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(RATES)))
def test_fast_agrees_with_the_reference_on_phases_and_physical_storage(seed, kind):
    window = with_drawn_rates(homes_window(seed, homes=6, steps=6), kind, seed)
    quick, general = clear(window, "fast"), clear(window, "clarabel")
    welfare = [welfare_c(window, cleared.dispatch, cleared.upstream_kw) for cleared in (quick, general)]
    assert welfare[0] == pytest.approx(welfare[1], rel=1e-7)
    assert_allclose(quick.dispatch.u_kw, general.dispatch.u_kw, atol=1e-4)
    assert_allclose(quick.dispatch.p_kw[:, 0], general.dispatch.p_kw[:, 0], atol=1e-4)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(RATES)))
def test_the_fast_response_to_two_prices_with_a_stiffness_is_that_of_the_reference(seed, kind):
    window = with_drawn_rates(homes_window(seed, 6, 6) if seed % 2 else random_window(seed), kind, seed)
    fleet, rng = window.fleet, np.random.default_rng(seed)
    price, stiffness = rng.uniform(-10, 40, fleet.net_supply_kw.shape), rng.uniform(0.1, 5, (2, len(fleet), 6))
    prices = LocalPrices(price, 0 * price, 1e-5, window.step_hours, LOST_LOAD, stiffness).after(window.charges)
    assert_allclose(fast.respond(fleet, prices).u_kw, reference.respond(fleet, prices).u_kw, atol=1e-5)


def test_a_stiff_response_stays_at_the_kink_inside_the_wedge():
    """A kWh is worth 20 c to each. With wear and a stiffness of 2, each kW moves the margin by 4 c/kWh."""
    window = with_rates(batteries([20] * 5), 3, 1)
    price = np.array([[9.0], [17.5], [19.0], [20.5], [33.0]])
    prices = LocalPrices(price, 0 * price, 1e-5, 1.0, LOST_LOAD, np.full((2, 5, 1), 2.0)).after(window.charges)
    expected_kw = np.array([[(9 + 3 - 20) / 4], [0], [0], [0], [(33 - 1 - 20) / 4]])
    response = respond(window.fleet, prices)
    assert_allclose(response.p_kw, [expected_kw] * 2, atol=1e-6)
    assert_allclose(best_sale_kw(window.fleet, prices, response.u_kw, 0.0), -response.u_kw, atol=1e-6)
    assert_allclose(response.best_payoff_c, 2 * expected_kw[:, 0] ** 2, atol=1e-6)


@solvers
def test_trade_goes_on_until_the_values_differ_by_the_wedge(solver):
    """The seller's margin is 10 + 2p + 1, and the buyer's 30 - 2p - 3. They meet at p = 4, and 19 c/kWh."""
    window = with_rates(batteries([10, 30, 20]), 3, 1)
    cleared = clear(window, solver)
    assert_allclose(cleared.prices.energy_c_per_kwh, 19, atol=1e-6)
    assert_allclose(cleared.dispatch.p_kw[:, 0], [4, -4, 0], atol=1e-6)  # the third would sell at 18 and buy at 22
    assert welfare_c(window, cleared.dispatch, cleared.upstream_kw) == pytest.approx(4 * 20 - 2 * 4**2 - 4 * 4)


@solvers
@pytest.mark.parametrize("higher_c_per_kwh", [12, 14])
def test_nobody_trades_inside_the_wedge_or_on_its_edge(solver, higher_c_per_kwh):
    cleared = clear(with_rates(batteries([10, higher_c_per_kwh]), 3, 1), solver)
    assert_allclose(cleared.dispatch.p_kw, 0, atol=1e-4)
    assert higher_c_per_kwh - 3 - 1e-4 <= cleared.prices.energy_c_per_kwh[0] <= 10 + 1 + 1e-4


@solvers
@pytest.mark.parametrize("export_c_per_kwh", [1, -2, -3])
def test_sellers_who_spill_get_just_their_charge_back_and_share_the_sale_evenly(solver, export_c_per_kwh):
    window = with_rates(at_the_hub(plain_fleet([[5], [5], [1], [-7], [0]])), 3, export_c_per_kwh)
    cleared = clear(window, solver)
    assert_allclose(cleared.prices.energy_c_per_kwh, export_c_per_kwh, atol=1e-6)
    assert_allclose(cleared.dispatch.p_kw[:, 0], [3, 3, 1, -7, 0], atol=1e-6)

    response = respond(window.fleet, cleared.local_prices.after(window.charges))
    own = response.at_levels(cleared.p_level[window.point], cleared.q_level[window.point])
    assert_allclose(own.p_kw, cleared.dispatch.p_kw, atol=1e-9)


@solvers
def test_buyers_who_shed_pay_the_value_of_lost_load_with_their_charge(solver):
    cleared = clear(with_rates(at_the_hub(plain_fleet([[4], [-3], [-5]])), 3, 1), solver)
    assert_allclose(cleared.prices.energy_c_per_kwh, LOST_LOAD - 3)
    assert_allclose(cleared.dispatch.p_kw[:, 0], [4, -2, -2], atol=1e-6)
    assert_allclose(cleared.dispatch.shed_kw[:, 0], [0, 1, 3], atol=1e-6)


@solvers
def test_solar_is_spilled_where_the_export_price_is_below_the_charge(solver):
    """Upstream pays 5 and then 0.5 c/kWh. In the second hour only the neighbour is served."""
    window = at_the_hub(plain_fleet([[6, 6], [-2, -2]]), tariff([30, 30], [5, 0.5]))
    cleared = clear(with_rates(window, 3, 1), solver)
    assert_allclose(cleared.prices.energy_c_per_kwh, [5, 1], atol=1e-6)
    assert_allclose(cleared.upstream_kw, [-4, 0], atol=1e-6)
    assert_allclose(cleared.dispatch.spill_kw[0], [0, 4], atol=1e-6)


def test_rates_that_add_up_to_zero_only_shift_an_islands_price():
    window = random_window(0)
    shift = np.linspace(-3, 6, window.steps)
    free, charged = clear(window, "fast"), clear(with_rates(window, shift, -shift), "fast")
    assert_allclose(charged.prices.energy_c_per_kwh, free.prices.energy_c_per_kwh - shift, atol=1e-5)
    assert_allclose(charged.dispatch.p_kw, free.dispatch.p_kw, atol=1e-4)


def test_welfare_falls_with_a_rate_by_the_energy_that_pays_it():
    window = random_window(0)

    def welfare_at(import_c_per_kwh):
        charged = with_rates(window, import_c_per_kwh, 1)
        cleared = clear(charged, "fast")
        return welfare_c(charged, cleared.dispatch, cleared.upstream_kw)

    bought_kw = np.maximum(-clear(with_rates(window, 3, 1), "fast").dispatch.p_kw, 0)
    assert (welfare_at(2.99) - welfare_at(3.01)) / 0.02 == pytest.approx(window.step_hours * bought_kw.sum(), rel=1e-4)


def test_the_certificate_rejects_a_dispatch_that_ignores_the_charges():
    window = with_rates(batteries([10, 30]), 3, 1)
    right, ignoring = clear(window, "fast"), clear(replace(window, charges=None), "fast")

    def failures(posted, traded):
        best_c = respond(window.fleet, posted.local_prices.after(window.charges)).best_payoff_c.sum()
        found = certify(window, posted.prices, traded.dispatch, traded.upstream_kw, traded.upstream_kvar, best_c)
        return [failure.split(" is ")[0] for failure in found.failures()]

    assert failures(right, right) == []
    assert failures(right, ignoring) == failures(ignoring, ignoring) == ["the duality gap"]


def test_envelopes_that_cannot_be_traded_keep_the_wedge():
    window = with_rates(batteries([10, 22, 16]), 3, 1)
    envelopes = Allocator(window.network, traded=False).allocate(Classes.of(window)[0], window.bound)
    cleared = clear_within(window, envelopes, "auto")
    assert_allclose(cleared.dispatch.p_kw[:, 0], [2, -2, 0], atol=1e-5)
    assert_allclose(cleared.local_prices.energy_c_per_kwh, 15, atol=1e-5)
