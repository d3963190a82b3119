from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from feedermarket_core.market.retail import self_consume
from feedermarket_core.model.charges import Charges
from feedermarket_core.solvers import reference
from feedermarket_core.solvers.fast import aggregators
from tests.core.market.homes import LOST_LOAD, homes_window
from tests.core.market.windows import plain_fleet, tariff, window_of, with_fleet


def limited_window(seed, physical=True):
    """Limits that are often zero or below the load, an outage, and now and then a negative import price."""
    window, rng = homes_window(seed, homes=6, physical=physical), np.random.default_rng(seed)
    upstream, shape = window.upstream, window.fleet.net_supply_kw.shape
    cheaper = np.where(rng.random(shape[1]) < 0.15, 30, 0)
    upstream = replace(
        upstream,
        import_c_per_kwh=upstream.import_c_per_kwh - cheaper,
        export_c_per_kwh=upstream.export_c_per_kwh - cheaper,
        import_max_kw=99.0 * (np.arange(shape[1]) != rng.integers(shape[1])),
    )
    limits = {name: rng.choice([0, 0, 0.5, 3, 50], shape) for name in ("export_limit_kw", "import_limit_kw")}
    return with_fleet(replace(window, upstream=upstream), **limits)


def least_cost_c(window):
    """The retail problem in kW, kWh and cents, with no code of the product's but the band of stored energy."""
    fleet, upstream, hours = window.fleet, window.upstream, window.step_hours
    physics, connected = fleet.physics, upstream.import_max_kw > 0
    sold, bought, shed = (cp.Variable(fleet.net_supply_kw.shape, nonneg=True) for _ in range(3))
    charge, discharge, missed = (cp.Variable(fleet.u_min_kw.shape, nonneg=True) for _ in range(3))
    x = cp.Variable((len(fleet.owner), fleet.steps + 1))
    stored = hours * (np.diag(fleet.efficiency) @ charge - np.diag(physics.discharge_factor) @ discharge)
    limits = [
        sold <= connected * np.minimum(fleet.export_limit_kw, 10),
        bought <= connected * np.minimum(fleet.import_limit_kw, 14),
        bought <= fleet.sheddable_kw + np.eye(len(fleet))[:, fleet.owner] @ fleet.u_max_kw,
        shed <= fleet.sheddable_kw,
        sold - bought + np.eye(len(fleet))[:, fleet.owner] @ (charge - discharge) <= fleet.net_supply_kw + shed,
        charge <= fleet.u_max_kw,
        discharge <= -fleet.u_min_kw,
        missed <= fleet.most_missed_kwh,
        x[:, 0] == fleet.x0_kwh,
        x[:, 1:] == np.diag(physics.retention) @ x[:, :-1] + stored - physics.drain_kwh + missed,
        x[:, 1:] >= fleet.floor_kwh,
        x <= fleet.x_max_kwh[:, None],
    ]
    bill = hours * cp.sum(bought @ upstream.import_c_per_kwh - sold @ upstream.export_c_per_kwh)
    wear = cp.sum(fleet.wear_weight @ (cp.square(charge) + cp.square(discharge)))
    lacking = hours * LOST_LOAD * cp.sum(shed) + cp.sum(physics.missed_c_per_kwh @ missed)
    left = fleet.end_value_c_per_kwh @ (x[:, -1] - fleet.target_kwh)
    problem = cp.Problem(cp.Minimize(bill + wear + lacking - left), limits)
    return problem.solve("CLARABEL", canon_backend="SCIPY", tol_gap_abs=1e-9, tol_gap_rel=1e-11, tol_feas=1e-11)


def cost_c(window, dispatch):
    hours = window.step_hours
    utility_c = window.fleet.utility_c(dispatch.u_kw, dispatch.shed_kw, hours, LOST_LOAD, dispatch.missed_kwh)
    return sum(window.upstream.cost_c(-p_kw, hours).sum() for p_kw in dispatch.p_kw) - utility_c.sum()


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_each_home_pays_the_least_that_its_limits_allow(seed, physical):
    window = limited_window(seed, physical)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(reference, "respond")
        dispatch, certificate = self_consume(window)

    assert not list(certificate.failures())
    assert cost_c(window, dispatch) == pytest.approx(least_cost_c(window), abs=1e-2)
    assert (dispatch.p_kw <= window.fleet.export_limit_kw).all()
    assert (dispatch.p_kw >= -window.fleet.import_limit_kw).all()
    assert not dispatch.p_kw[:, window.upstream.import_max_kw == 0].any()


@pytest.mark.parametrize("seed", range(3))
def test_each_home_pays_the_least_with_its_network_charges_counted(seed):
    window = limited_window(seed)
    on_imports, on_exports = np.random.default_rng(seed).uniform([[5], [-5]], 20, (2, window.steps))
    dispatch, certificate = self_consume(replace(window, charges=Charges(on_imports, on_exports)))

    buying, selling = window.upstream.import_c_per_kwh + on_imports, window.upstream.export_c_per_kwh - on_exports
    all_in = replace(window, upstream=replace(window.upstream, import_c_per_kwh=buying, export_c_per_kwh=selling))
    assert not list(certificate.failures())
    assert cost_c(all_in, dispatch) == pytest.approx(least_cost_c(all_in), abs=1e-2)
    assert cost_c(all_in, dispatch) < cost_c(all_in, self_consume(window)[0]) - 1


def test_the_fallback_solves_the_same_problem(monkeypatch):
    window = limited_window(1)
    expected, _ = self_consume(window)
    fast = aggregators.respond
    monkeypatch.setattr(aggregators, "respond", lambda *given: replace(fast(*given), u_kw=0 * expected.u_kw))
    dispatch, certificate = self_consume(window)

    assert np.abs(expected.u_kw).max() > 1
    assert not list(certificate.failures())
    assert_allclose(dispatch.u_kw, expected.u_kw, atol=1e-3)


def test_a_battery_serves_load_beyond_the_import_limit_first_and_can_export_in_the_same_step():
    """It holds 5 kWh. The last hour's load has no other source, and the second hour pays the most."""
    one = np.ones(1)
    fleet = replace(
        plain_fleet([[-1, -1, -3]]),
        **dict.fromkeys(("x0_kwh", "x_max_kwh"), 5 * one),
        **dict.fromkeys(("x_min_kwh", "target_kwh", "terminal_weight"), 0 * one),
        storage_count=np.array([1]),
        efficiency=one,
        u_min_kw=np.full((1, 3), -5.0),
        u_max_kw=np.zeros((1, 3)),
        wear_weight=0.02 * one,
        state_weight=np.zeros((1, 3)),
        import_limit_kw=np.array([[5.0, 0, 1]]),
        export_limit_kw=np.array([[0, 5.0, 0]]),
    )
    dispatch, _ = self_consume(window_of(fleet, ["hub"], upstream=tariff([30, 60, 5], [5, 50, -2]), step_hours=1.0))

    assert_allclose(dispatch.u_kw, [[0, -3, -2]], atol=1e-6)
    assert_allclose(dispatch.p_kw, [[-1, 2, -1]], atol=1e-6)
    assert_allclose(dispatch.shed_kw, 0, atol=1e-6)


def test_solar_is_spilled_at_a_negative_price_and_load_is_bought_at_any():
    window = window_of(plain_fleet([[4, 4, -2]]), ["hub"], upstream=tariff([8, 8, 9000], [-2, 0, 8000]))
    dispatch, certificate = self_consume(window)
    assert dispatch.p_kw.tolist() == [[0, 4, -2]]
    assert dispatch.spill_kw.tolist() == [[4, 0, 0]]
    assert not list(certificate.failures())
