"""The range of prices that support a dispatch, against the prices of windows with a little more and less energy."""

from dataclasses import astuple, replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import null_space

from feedermarket_core.base.errors import RunError
from feedermarket_core.market.allocator import Allocator
from feedermarket_core.market.clearing import clear
from feedermarket_core.market.envelopes import Classes
from feedermarket_core.market.uniqueness.binding import Binding
from feedermarket_core.market.uniqueness.ranges import _determined, price_range
from feedermarket_core.market.uniqueness.screen import is_proven_unique
from feedermarket_core.market.uniqueness.solution import Solution
from feedermarket_core.market.untraded import clear_within
from feedermarket_core.model.charges import Charges
from feedermarket_core.model.window import Dispatch, SolverError
from feedermarket_core.solvers import reference
from tests.core.market.windows import LINES, LOST_LOAD, plain_fleet, tariff, window_of

NUDGE_KW = 0.004
# The rated line carries exactly 3 kW at no reactive power.
TIGHT_LINES = (*LINES[:3], ("hub", "rated", 0.10, 0.04, 3.0))


def round_window(seed):
    """A small window of whole numbers, so that supply often meets demand, and limits are met, exactly."""
    rng = np.random.default_rng(seed)
    count, steps = 3, int(rng.integers(1, 4))
    net_kw = rng.integers(-3, 4, (count, steps))
    net_kw[-1] -= net_kw.sum(axis=0) * (rng.random(steps) < 0.7)
    storage_count = rng.integers(0, 2, count) * (rng.random() < 0.8)
    stores = int(storage_count.sum())
    each, series = np.ones(stores), np.ones((stores, steps))
    fleet = replace(
        plain_fleet(net_kw, q_kvar=rng.choice([0.0, 0.0, 1.0]), connection_kw=rng.choice([3.0, 30.0])),
        storage_count=storage_count,
        x0_kwh=rng.choice([0.0, 1.0, 2.0], stores),
        x_min_kwh=0 * each,
        x_max_kwh=2 * each,
        target_kwh=each,
        efficiency=rng.choice([1.0, 1.0, 0.8], stores),
        u_min_kw=-rng.choice([0.0, 1.0, 4.0], (stores, 1)) * series,
        u_max_kw=rng.choice([1.0, 4.0], (stores, 1)) * series,
        wear_weight=rng.choice([0.01, 0.2], stores),
        state_weight=rng.choice([0.0, 0.1]) * series,
        terminal_weight=rng.choice([0.0, 0.2], stores),
        end_value_c_per_kwh=rng.choice([0.0, 15.0, 40.0], stores),
    )
    if rng.random() < 0.4:
        physics = {"discharge_factor": 1.25 * each, "retention": rng.choice([1.0, 0.9]) * each}
        reserve_kwh = 2.0 * (rng.random((stores, steps)) < 0.2)
        fleet = replace(fleet, **physics, missed_c_per_kwh=60 * each, drain_kwh=0 * series, reserve_kwh=reserve_kwh)
    upstream = None
    if rng.random() < 0.7:
        limits = rng.choice([1.0, 100.0]), rng.choice([0.0, 1.0, 100.0]), rng.choice([0.0, 20.0])
        upstream = tariff(rng.choice([20, 30], steps), rng.choice([-2, 5, 8], steps), *limits)
    nodes = ["rated", *rng.choice(["hub", "mid", "rated"], count - 1).tolist()]
    window = window_of(fleet, nodes, TIGHT_LINES, upstream, step_hours=rng.choice([0.5, 1.0]))
    if rng.random() < 0.3:
        window = replace(window, charges=Charges(np.full(steps, 3.0), np.full(steps, rng.choice([-3.0, 0.0, 1.0]))))
    return window


def nudged_prices(window, point=None):
    """The first step's price at a point, or else at the root, with a little more energy there and a little less."""
    network, found = window.network, []
    for more_kw in (NUDGE_KW, -NUDGE_KW):
        point_kw = np.zeros((len(network.point_names), window.steps))
        if point is not None:
            point_kw[point, 0] = more_kw
        bound = window.bound - network.usage(point_kw, 0 * point_kw)
        nudged = replace(window, losses_kw=-more_kw * np.eye(window.steps)[0], moved_bound=bound)
        try:
            prices = reference.solve(nudged, "clarabel").prices
        except SolverError:  # nobody can take or give that energy
            found.append(-more_kw * np.inf)
            continue
        at_points = prices.at_points(network, window.step_hours)[0]
        found.append(prices.energy_c_per_kwh[0] if point is None else at_points[point, 0])
    return found


def first_step(cleared):
    first = Dispatch(**{name: values[:, :1] for name, values in vars(cleared.dispatch).items()})
    return first, (cleared.upstream_kw[0], cleared.upstream_kvar[0])


def range_from_the_log(window, cleared):
    first, upstream = first_step(cleared)
    solution = Solution.at_posted_prices(window, cleared.prices, cleared.local_prices, first, upstream)
    return price_range(window, solution, Binding.shared(window, cleared.prices.limit_c, first))


def compare_with_nudges(seed):
    """Asserts that each method agrees with the nudged windows, and says which kind of window this was."""
    window = round_window(seed)
    cleared = clear(window)
    first, upstream = first_step(cleared)
    at_root = nudged_prices(window)
    widths = [np.diff(nudged_prices(window, point))[0] for point in np.unique(window.point)]
    # A nudge itself moves a unique price, by at most twice the wear and the weights on charge for each kW.
    is_open_at_root, is_open = np.diff(at_root)[0] > 0.02, max(np.diff(at_root)[0], *widths) > 0.02

    whole = Binding.shared(window, cleared.prices.limit_c, cleared.dispatch)
    for found in (range_from_the_log(window, cleared), price_range(window, Solution.of(window, cleared), whole)):
        assert found.is_unique != is_open, f"seed {seed}"
        assert [found.lowest_c_per_kwh, found.highest_c_per_kwh] == pytest.approx(at_root, abs=0.02), f"seed {seed}"
    binding, everyone = Binding.shared(window, cleared.prices.limit_c[:, :1], first), np.ones(len(window.fleet), bool)
    if is_proven_unique(window, cleared.local_prices, first, upstream, binding, 1e-3, everyone):
        assert not is_open, f"seed {seed}"
        return "screened"
    return "open at the root" if is_open_at_root else "open at a node" if is_open else "unique"


def test_the_range_is_that_of_the_nudged_windows():
    kinds = {compare_with_nudges(seed) for seed in (*range(8), 21, 46)}
    assert kinds == {"screened", "unique", "open at the root", "open at a node"}


def compare_untraded_with_nudges(seed):
    """The same where envelopes cannot be traded, and only the root's price is paid. Says whether it is unique."""
    window = round_window(seed)
    # With the usual 99.9% of the export, limits would lie closer to the dispatch than a nudge.
    envelopes = Allocator(window.network, export_kept=0.9, traded=False).allocate(Classes.of(window)[0], window.bound)
    cleared, nudged = clear_within(window, envelopes, "auto"), []
    for more_kw in (NUDGE_KW, -NUDGE_KW):
        try:
            again = clear_within(replace(window, losses_kw=-more_kw * np.eye(window.steps)[0]), envelopes, "clarabel")
            nudged.append(again.prices.energy_c_per_kwh[0])
        except RunError:
            nudged.append(-more_kw * np.inf)
    binding = Binding.own(window, envelopes, cleared.prices, cleared.local_prices, cleared.dispatch)
    found = price_range(window, Solution.of(window, cleared), binding)
    assert [found.lowest_c_per_kwh, found.highest_c_per_kwh] == pytest.approx(nudged, abs=0.02), f"seed {seed}"

    first, upstream = first_step(cleared)
    binding, everyone = Binding.own(window, envelopes, cleared.prices, cleared.local_prices, first), np.ones(3, bool)
    assert found.is_unique or not is_proven_unique(
        window, cleared.local_prices, first, upstream, binding, 1e-3, everyone
    )
    return found.is_unique


def test_so_is_the_range_within_envelopes_that_cannot_be_traded():
    assert {compare_untraded_with_nudges(seed) for seed in range(4)} == {True, False}


def test_on_an_island_that_balances_the_price_is_anything_up_to_the_cost_of_lost_load():
    window = window_of(plain_fleet([[2], [-2]]), ["hub", "mid"])
    found = range_from_the_log(window, clear(window))
    assert astuple(found) == pytest.approx((False, 0, LOST_LOAD, LOST_LOAD, 0.5 * 2 * LOST_LOAD), abs=1e-6)


def test_a_full_line_leaves_the_price_beyond_it_open_though_the_root_has_one_price():
    window = window_of(plain_fleet([[-3], [-1]]), ["rated", "hub"], TIGHT_LINES, tariff([30], [5]))
    found = range_from_the_log(window, clear(window))
    assert astuple(found) == pytest.approx((False, 30, 30, LOST_LOAD - 30, 0.5 * 3 * (LOST_LOAD - 30)), abs=1e-5)


@pytest.mark.parametrize(("later_kw", "expected"), [(-3, (30, 30)), (-1, (5, 30))])
def test_a_battery_carries_over_the_price_of_a_later_step_only_if_that_is_unique(later_kw, expected):
    """The battery's 2 kWh meet the first step's load, and either a part of the second's or exactly all of it."""
    one, series = np.ones(1), np.ones((1, 2))
    battery = {"x0_kwh": 2 * one, "x_min_kwh": 0 * one, "x_max_kwh": 5 * one, "target_kwh": one, "efficiency": one}
    battery |= {"u_min_kw": -4 * series, "u_max_kw": 4 * series, "wear_weight": 0.01 * one}
    battery |= {"state_weight": 0 * series, "terminal_weight": 0 * one, "storage_count": np.array([1, 0])}
    fleet = replace(plain_fleet([[0, 0], [-1, later_kw]]), **battery)
    window = window_of(fleet, ["hub", "mid"], upstream=tariff([35, 30], [5, 5]), step_hours=1.0)
    found = range_from_the_log(window, clear(window))
    assert (found.lowest_c_per_kwh, found.highest_c_per_kwh) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(40))
def test_an_unknown_is_determined_if_no_solution_of_the_equations_has_a_part_in_it(seed):
    rng = np.random.default_rng(seed)
    rows, count = rng.integers(1, 14, 2)
    equations = rng.uniform(-1, 1, (rows, count)) * (rng.random((rows, count)) < 0.3)
    equations = np.vstack([equations, equations[0] + 0.3 * equations[-1]])  # which adds nothing
    is_free = np.abs(null_space(equations, rcond=1e-12)).max(axis=1, initial=0) > 1e-10

    assert (_determined(sp.csr_array(equations)) == ~is_free).all()
