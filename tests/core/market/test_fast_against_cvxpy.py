"""The solver "fast" against the printed problems, on seeded windows with awkward data."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from feedermarket_core.market.certificate import welfare_c
from feedermarket_core.market.clearing import clear
from feedermarket_core.solvers.fast import clearing, schur_cg, working_set
from tests.core.market.printed import respond_printed, solve_printed
from tests.core.market.windows import equal_shares, random_window, tariff, with_fleet


def zeroed(window, chosen, *names):
    values = {name: getattr(window.fleet, name).copy() for name in names}
    for array in values.values():
        array[chosen] = 0
    return with_fleet(window, **values)


def zero_sizes(window, rng):
    """A storage without capacity, an inverter without reactive range, and an aggregator without a connection."""
    window = zeroed(window, slice(0, None, 2), "x0_kwh", "x_min_kwh", "x_max_kwh", "target_kwh")
    window = zeroed(window, rng.random(len(window.fleet)) < 0.5, "q_min_kvar", "q_max_kvar")
    return zeroed(window, rng.integers(len(window.fleet)), "p_min_kw", "p_max_kw")


def equal_bounds(window, rng):
    """Cars that are away in some steps, and storages whose band is a single point."""
    fleet = window.fleet
    pinned = rng.random(len(fleet.x0_kwh)) < 0.4
    band = {name: np.where(pinned, fleet.x0_kwh, getattr(fleet, name)) for name in ("x_min_kwh", "x_max_kwh")}
    return zeroed(with_fleet(window, **band), rng.random(fleet.u_min_kw.shape) < 0.4, "u_min_kw", "u_max_kw")


def small_wear(window, rng):
    return with_fleet(window, wear_weight=window.fleet.wear_weight * 10.0 ** rng.integers(-5, -2))


def negative_prices(window, rng):
    price = rng.uniform(-10, 10, window.steps)
    price[0] = -abs(price[0])
    return replace(window, upstream=tariff(price, price - rng.uniform(0, 3, window.steps)))


def shedding(window, rng):
    load_kw = window.fleet.sheddable_kw * rng.uniform(2, 4)
    return with_fleet(window, net_supply_kw=-load_kw, sheddable_kw=load_kw, x0_kwh=1.02 * window.fleet.x_min_kwh)


def awkward_window(seed, aggregators, steps, storages, connected, changes):
    rng = np.random.default_rng([seed, 1])
    price = rng.uniform(5, 40, steps)
    upstream = tariff(price, price * rng.random(steps), *rng.uniform(0, 30, 3)) if connected else None
    window = random_window(seed, aggregators, steps, storages, upstream, rng.choice([0.25, 0.5, 1.0]))
    for change in changes:
        window = change(window, rng)
    return window


def check_against_printed(window, responds="piqp"):
    hours, upstream = window.step_hours, window.upstream
    cleared = clear(window, "fast")
    prices = cleared.prices
    shares = equal_shares(window)
    printed = solve_printed(window, shares)
    best = pytest.approx(printed.objective_c, rel=1e-6, abs=1e-5)
    assert welfare_c(window, cleared.dispatch, cleared.upstream_kw) == best

    # Wear alone makes u unique, so it sets the scale: a welfare error of ε allows Σ ϑ1 (u - u*)² up to ε.
    wear_c = (window.fleet.wear_weight[:, None] * (cleared.dispatch.u_kw - printed.u_kw) ** 2).sum()
    assert wear_c <= 1e-9 * max(abs(printed.objective_c), 1)

    # Prices need not be unique here. They are optimal just when all best payoffs at them add up to the welfare.
    upstream_c = hours * np.sum(
        np.maximum(prices.energy_c_per_kwh - upstream.import_c_per_kwh, 0) * upstream.import_max_kw
        + np.maximum(upstream.export_c_per_kwh - prices.energy_c_per_kwh, 0) * upstream.export_max_kw
        + np.abs(prices.reactive_c_per_kvarh) * upstream.q_max_kvar
    )
    assert prices.limit_c.min() >= 0
    assert respond_printed(window, shares, prices, responds).objective_c + upstream_c == best


CHANGES = [shedding, negative_prices, small_wear, equal_bounds, zero_sizes]
ANY = {
    "seed": st.integers(0, 2**16),
    "aggregators": st.integers(1, 6),
    "steps": st.integers(2, 6),
    "storages": st.just((1, 3)),
    "connected": st.booleans(),
    "changes": st.just([]),
}
KINDS = {
    "no storage": {"storages": st.just((0, 0))},
    "one to three storages": {},
    "one step": {"steps": st.just(1), "storages": st.just((0, 3))},
    **{change.__name__: {"changes": st.just([change])} for change in CHANGES},
    "mixed": {
        "steps": st.integers(1, 6),
        "storages": st.just((0, 3)),
        "changes": st.lists(st.sampled_from(CHANGES), min_size=2, unique=True),
    },
}


@pytest.mark.parametrize("kind", KINDS)
@settings(derandomize=True, database=None, deadline=None, max_examples=12, phases=[Phase.generate])
@given(data=st.data())
def test_fast_solves_the_printed_problem(kind, data):
    check_against_printed(awkward_window(**data.draw(st.fixed_dictionaries(ANY | KINDS[kind]))))


WIDE = working_set, "_MANY_POINTS", 0
FOR_LARGE_FEEDERS = {
    "constraints join one by one": [(working_set, "_MOST_AT_ONCE", 1)],
    "reactive power leans": [WIDE, (working_set, "_CROWDED", 0)],
    "it starts again": [(clearing, "_START_AGAIN_ABOVE", 0)],
    "conjugate gradients": [WIDE, (clearing, "_ITERATIVE_ABOVE", 0)],
    "conjugate gradients fail": [WIDE, (clearing, "_ITERATIVE_ABOVE", 0), (schur_cg, "_MOST_ITERATIONS", 1)],
}


@pytest.mark.parametrize("method", FOR_LARGE_FEEDERS)
@settings(derandomize=True, database=None, deadline=None, max_examples=8, phases=[Phase.generate])
@given(drawn=st.fixed_dictionaries(ANY | KINDS["mixed"] | {"aggregators": st.integers(4, 8)}))
def test_the_methods_for_large_feeders_solve_the_printed_problem(method, drawn):
    with pytest.MonkeyPatch.context() as patch:
        for setting in [(working_set, "_FEW_SENSITIVITIES", 0), *FOR_LARGE_FEEDERS[method]]:
            patch.setattr(*setting)
        check_against_printed(awkward_window(**drawn))


@pytest.mark.parametrize("drawn", [(2, 5, 2, (0, 0), True), (40956, 3, 1, (0, 3), False)])
def test_a_limit_price_may_cancel_the_energy_price_of_an_aggregator_without_storage(drawn):
    """Its nodal price is then rounding noise in every step, and no measure of the window's prices."""
    check_against_printed(awkward_window(*drawn, changes=[]))
