"""The network model of a circuit: its sensitivities, its ratings, and the limits that move."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError, RunError
from feedermarket_core.network import ieee13
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.phased.allowance import CLEARANCE_PU
from feedermarket_core.network.phased.prepare import prepared
from feedermarket_core.network.phased.sequence import circuit_of
from feedermarket_core.network.radial import RadialNetwork
from tests.core.network.streets import KV, ac_usage, model_of, street

PHASE_LISTS = st.lists(st.sampled_from(["a", "b", "c", "ab", "bc"]), min_size=1, max_size=6)


def test_sensitivities_are_the_derivatives_of_the_power_flow():
    network = model_of(street())
    per_kw, per_kvar = network.sensitivities()
    none, nudges = np.zeros(6), 1e-3 * np.eye(6)
    by_kw = [ac_usage(network, nudge, none) - ac_usage(network, -nudge, none) for nudge in nudges]
    by_kvar = [ac_usage(network, none, nudge) - ac_usage(network, none, -nudge) for nudge in nudges]

    assert_allclose(per_kw, np.transpose(by_kw) / 2e-3, atol=1e-4 * per_kw.max())
    assert_allclose(per_kvar, np.transpose(by_kvar) / 2e-3, atol=1e-4 * per_kw.max())
    assert per_kw[0, 0] > 0 > per_kw[0, 1]  # an export on b lowers a


@given(PHASE_LISTS, st.integers(0, 2**32 - 1))
def test_usage_and_limit_costs_agree_with_the_sensitivities(phases, seed):
    random = np.random.default_rng(seed)
    feeder = street(phases, limit_kva=30)
    network, everyone = model_of(feeder, ["h1"]), model_of(feeder)
    per_kw, per_kvar = everyone.sensitivities()
    kw, kvar = random.normal(size=(2, len(phases), 3))
    limit_c = random.exponential(size=(len(per_kw), 3)) * (random.random((len(per_kw), 1)) < 0.3)

    assert_allclose(everyone.usage(kw, kvar), per_kw @ kw + per_kvar @ kvar, atol=1e-12)
    assert_allclose(everyone.limit_cost(limit_c), [per_kw.T @ limit_c, per_kvar.T @ limit_c], atol=1e-12)
    of_all = network.customer_limit_cost(limit_c[:, 0])  # also of those outside the market
    assert_allclose(of_all, [per_kw.T @ limit_c[:, 0], per_kvar.T @ limit_c[:, 0]], atol=1e-9)


def test_the_linear_model_is_exact_at_its_operating_point():
    homes, load_kw = ["h1", "h2", "h6"], np.array([3.0, 1.0, 5.0])
    feeder = street(injections=[{"customer": 3, "kw": -4.0, "kvar": -1.0}])
    network = model_of(prepared(feeder, homes, load_kw, 10 * np.ones(3), (), 1), homes)
    run_flow = network.run_flow()
    at_the_point, _, _ = run_flow.errors(0, None, -load_kw[:, None], np.zeros((3, 1)))
    away_from_it, _, _ = run_flow.errors(0, None, load_kw[:, None], np.zeros((3, 1)))

    assert np.abs(at_the_point).max() < 1e-9 < 1e-4 < np.abs(away_from_it).max()


@given(PHASE_LISTS, st.integers(0, 2**32 - 1))
def test_a_corrected_bound_is_reached_just_where_the_ac_limit_is(phases, seed):
    network = model_of(street(phases, limit_kva=30))
    kw, kvar = np.random.default_rng(seed).uniform(-4, 4, (2, len(phases)))
    error, _, _ = network.run_flow().errors(0, None, kw[:, None], kvar[:, None])
    flow = network.run_flow().executed(0, None, kw, kvar)
    excess = network.usage(kw, kvar) - network.bound - network.usage_error(error)[:, 0]
    v_pu, ports = flow.phases.port_v_pu, len(phases)

    assert_allclose(excess[:ports] / network.limits.per_pu[:ports], (v_pu**2 - 1.05**2) / (2 * 1.05), atol=1e-9)
    worst_share = (excess / network.limits.per_pu)[2 * ports :].max()
    assert worst_share == pytest.approx(flow.phases.loading.max() - 1, abs=1e-9)


def test_a_rating_holds_in_each_conductor():
    network = model_of(street("a", ohm=1e-4 + 0j, limit_kva=30))
    flow = network.run_flow().executed(0, None, np.array([-12.0]), np.zeros(1))

    assert flow.flow_kva == pytest.approx([12], rel=1e-3)
    assert flow.phases.loading == pytest.approx([1.2], rel=1e-3)
    assert flow.phases.unbalance[1] > 0


def test_a_derating_scales_each_conductor():
    network = model_of(street("ab", limit_kva=30))
    moved = network.bound_at_ratings(np.array([[30.0], [15.0]]))[:, 0] / network.bound
    halved = [constraint.is_thermal and constraint.node == "b2" for constraint in network.constraints]

    assert_allclose(moved, np.where(halved, 0.5, 1.0))


def test_only_ratings_that_can_be_reached_and_are_not_protected_are_watched():
    feeder = street("aab", limit_kva=30, more_buses=2)

    def watched(reach_kva, derated=()):
        return prepared(feeder, ["h1", "h2", "h3"], np.zeros(3), np.array(reach_kva), derated, 1).circuit.watched

    assert watched([1.0, 1.0, 1.0]) == []
    assert watched([5.0, 5.0, 1.0]) == ["line.b1:a"]  # b2 and b3 carry the same current
    assert watched([5.0, 10.0, 1.0]) == ["line.b1:a", "line.b4:a"]
    assert watched([1.0, 1.0, 1.0], ["b5"]) == ["line.b5:a", "line.b5:b", "line.b5:c"]


@given(st.integers(0, 2**32 - 1))
def test_both_models_give_the_same_ac_flow_under_three_phase_customers(seed):
    sites = [{"node": line.far, "load_kw": 20.0, "load_kvar": 5.0} for line in ieee13.LINES]
    band = {"v_root_pu": 1.0, "v_min_pu": 0.9, "v_max_pu": 1.1}
    feeder = Feeder(root=ieee13.ROOT, base_kv=ieee13.BASE_KV, lines=ieee13.LINES, sites=sites, **band)
    balanced, phased = RadialNetwork(feeder, feeder.nodes()[1:]), model_of(circuit_of(feeder))
    kw, kvar = np.random.default_rng(seed).uniform(-100, 100, (2, len(sites)))
    expected, found = balanced.power_flow().solve(kw, kvar), phased.power_flow().solve(kw, kvar)

    assert phased.point_nodes == balanced.point_names
    assert_allclose(found.v_pu, expected.v_pu, atol=1e-6)
    assert_allclose(found.flow_kva, expected.flow_kva, rtol=1e-4, atol=1e-2)
    assert found.losses_kw == pytest.approx(expected.losses_kw, rel=1e-4)
    assert found.phases.unbalance.max() < 1e-7


def moved_band_pu(network, load_kw, step=0):
    """[2, P]: each port's upper and lower limit, once it has moved for this load."""
    allowance = network.allowance(step, network.bound_from(step, 1), np.array(load_kw, float)[:, None], True)[:, 0]
    moved = [network.limits.moved_to(at, amount, np.zeros(0))[1] for at, amount in enumerate(allowance)]
    return np.reshape(moved, (2, -1))


def port_pu(network, load_kw, step=0):
    return np.sqrt(3 * ac_usage(network, -np.array(load_kw), np.zeros(len(load_kw)), step)[:3]) / KV


def test_a_limit_that_the_street_breaks_moves_until_homes_can_draw_their_load_and_only_then():
    feeder = street("aab", injections=[{"customer": 1, "kw": -25.0, "shape": 0}], shapes=[[0.1, 1.0]])
    network = model_of(feeder, ["h1", "h3"])
    highest, lowest = moved_band_pu(network, [2, 1], step=1)

    assert port_pu(network, [0, 0], step=1)[1] < 0.95
    assert lowest[1] == pytest.approx(port_pu(network, [2, 1], step=1)[1] - CLEARANCE_PU, abs=2e-5)
    assert_allclose([*highest, lowest[2]], [1.05, 1.05, 1.05, 0.95])
    assert_allclose(moved_band_pu(network, [2, 1], step=0), [[1.05] * 3, [0.95] * 3])


def test_a_limit_that_homes_break_by_their_own_load_stays():
    network = model_of(street("aab"), ["h2"])

    assert port_pu(network, [30]).min() < 0.95
    assert_allclose(moved_band_pu(network, [30]), [[1.05] * 3, [0.95] * 3])


@pytest.mark.parametrize("is_solar", [True, False])
def test_a_limit_moves_where_the_streets_solar_would_force_homes_to_shed(is_solar):
    network = model_of(street("aac", injections=[{"customer": 2, "kw": 10.0, "is_solar": is_solar}]), ["h2"])
    with_solar, without = port_pu(network, [18])[1], port_pu(model_of(street("aac"), ["h2"]), [18])[1]

    assert with_solar < 0.95 < without
    expected = with_solar - CLEARANCE_PU if is_solar else 0.95
    assert moved_band_pu(network, [18])[1, 1] == pytest.approx(expected, abs=2e-5)


def test_a_street_with_no_solution_is_named_with_its_step():
    network = model_of(street("ab", injections=[{"customer": 1, "kw": -900.0, "shape": 0}], shapes=[[0, 0, 1]]), ["h1"])

    with pytest.raises(RunError, match="no AC solution in step 2"):
        network.allowance(0, network.bound_from(0, 3), np.zeros((1, 3)), True)


def test_a_dispatch_that_collapses_the_feeder_gets_a_bound_that_excludes_it():
    network = model_of(street("a").model_copy(update={"v_min_pu": 0.1}))
    kw = np.array([[-400.0, -1.0]])
    error, losses_kw, is_carried = network.run_flow().errors(0, None, kw, 0 * kw)
    excess = network.usage(kw, 0 * kw) - network.corrected_bound(network.bound_from(0, 2), error)

    assert not is_carried
    assert np.isfinite(losses_kw).all()
    assert excess[1, 0] > 0 > excess[1, 1]


def test_too_many_sensitivities_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "SENSITIVITIES", 35)

    with pytest.raises(InputError, match="6 voltages and ratings for 6 connections"):
        model_of(street())
