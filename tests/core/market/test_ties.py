"""Where (6) has many optimal prices or dispatches, every solver must lead to the same one."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from feedermarket_core.market import ties
from feedermarket_core.market.clearing import clear
from feedermarket_core.model.window import SolverError
from feedermarket_core.solvers import qp
from tests.core.market.printed import TIGHT, rows_of
from tests.core.market.windows import LINES, plain_fleet, priced_kinds, random_window, tariff, window_of, with_fleet

solvers = pytest.mark.parametrize("solver", ["fast", "piqp", "clarabel"])


@solvers
def test_identical_constraints_share_their_price_equally(solver):
    single = random_window(0)
    double = random_window(0, lines=(*LINES, ("sunny", "empty", 0.1, 0.1, None)))
    whole = clear(single, solver).prices.limit_c[single.network.constraint_index["v_max:sunny"]]
    halves = clear(double, solver).prices.limit_c[
        [double.network.constraint_index[f"v_max:{at}"] for at in ("sunny", "empty")]
    ]

    assert whole.max() > 100
    assert_allclose(halves, [whole / 2, whole / 2], atol=1e-6 * whole.max())


@solvers
def test_the_reactive_price_is_zero_where_nobody_has_a_reactive_range(solver):
    window = with_fleet(random_window(0), q_min_kvar=np.zeros(6), q_max_kvar=np.zeros(6))
    cleared = clear(window, solver)

    assert "v_max" in priced_kinds(window, cleared.prices.limit_c)
    assert not cleared.prices.reactive_c_per_kvarh.any()
    assert not cleared.dispatch.q_kvar.any()


@solvers
def test_sellers_of_a_free_surplus_share_the_sale_by_their_size(solver):
    window = window_of(plain_fleet([[9], [9], [-6]], q_kvar=2, connection_kw=np.array([10, 20, 10])), ["hub"] * 3)
    dispatch = clear(window, solver).dispatch

    assert_allclose(dispatch.p_kw[:, 0], [2, 4, -6], atol=1e-6)
    assert_allclose(dispatch.q_kvar, 0, atol=1e-9)


@solvers
def test_the_tie_break_is_the_least_trade_that_the_grid_allows(solver):
    """All prices are zero, so every feasible dispatch is optimal. The most even one would break the voltage limit."""
    fleet = plain_fleet([[40], [40], [-28]], q_kvar=np.array([1, 2, 3]))
    window = window_of(fleet, ["sunny", "mid", "hub"])
    per_kw, per_kvar, bound = rows_of(window)
    p, q = cp.Variable(3), cp.Variable(3)
    filled = (per_kw @ p + per_kvar @ q) / bound
    trade = cp.sum(p**2 / (2 * fleet.p_max_kw) + q**2 / (2 * fleet.q_max_kvar))
    device_limits = [p <= fleet.net_supply_kw[:, 0], cp.abs(p) <= fleet.p_max_kw, cp.abs(q) <= fleet.q_max_kvar]
    cp.Problem(cp.Minimize(trade), [*device_limits, cp.sum(p) == 0, cp.sum(q) == 0, filled <= 1]).solve(
        "CLARABEL", **TIGHT["CLARABEL"]
    )
    dispatch = clear(window, solver).dispatch

    assert filled.value.max() == pytest.approx(1)
    assert_allclose(dispatch.p_kw[:, 0], p.value, atol=1e-5)
    assert_allclose(dispatch.q_kvar[:, 0], q.value, atol=1e-5)


@pytest.mark.parametrize("solver", ["piqp", "clarabel", "scs"])
@pytest.mark.parametrize("upstream", [None, tariff([9] * 6, [0] * 6)], ids=["island", "upstream"])
def test_solvers_agree_on_the_dispatch_and_the_voltages(upstream, solver):
    window = random_window(4, upstream=upstream)
    window = with_fleet(window, x0_kwh=0.98 * window.fleet.target_kwh)
    first, second = clear(window, "fast").dispatch, clear(window, solver).dispatch
    voltages = [window.network.voltages_pu(window.by_point(d.p_kw), window.by_point(d.q_kvar)) for d in (first, second)]

    assert first.spill_kw.max() > 1  # so some price is zero, and its sellers are indifferent
    assert_allclose(second.p_kw, first.p_kw, atol=1e-4)
    assert_allclose(second.q_kvar, first.q_kvar, atol=1e-4)
    assert_allclose(*voltages, atol=1e-7, rtol=0)


def test_equations_that_agree_only_up_to_rounding_still_break_a_tie():
    """Three priced constraints on two free points, of which the last is 5e-8 from what the others imply."""
    rows, sides = sp.csr_array([[1.0, 0.5], [0.5, 1.0], [1.0, 1.0]]), np.array([1.0, 0.5, 1.0 + 5e-8])
    problem = np.ones(2), np.zeros(2), (np.zeros(2), np.ones(2)), rows
    with pytest.raises(SolverError):
        qp.minimise(*problem, (sides, sides))

    assert_allclose(ties._minimise(*problem, np.array([sides, sides]), np.ones(3)), [1, 0], atol=1e-6)
