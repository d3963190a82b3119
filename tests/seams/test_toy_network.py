"""A network model is added with one class and one line, and the market then works on it.

The toy has no tree, two voltages at its one bus, and sensitivities of both signs. Its bounds can be negative.
"""

import json

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import feedermarket
from feedermarket_core.market.allocator import Allocator
from feedermarket_core.market.certificate import welfare_c
from feedermarket_core.market.clearing import clear
from feedermarket_core.market.envelopes import Classes
from feedermarket_core.network import registry
from feedermarket_core.network.model import AcFlow, Branch, Constraint, NetworkModel
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from feedermarket_core.solvers.reference import _Aggregators

# The rise of each phase's voltage, in pu for each kW or kvar. An export on one phase lowers the other.
PER_KW = 1e-3 * np.array([[2.0, -0.8], [-0.6, 1.5]])
PER_KVAR = 1e-3 * np.array([[0.9, 0.4], [-0.5, 1.0]])
CURVATURE = 8e-6  # pu for each kW², which the linear model lacks
TOY = {
    "bus.transport": "memory",
    "feeder.lines": [{"from": "toy", "to": "bus", "r_ohm": 1, "x_ohm": 1}],
    "feeder.v_min_pu": 0.98,
    "fleet.aggregators": 4,
    "fleet.homes_per_aggregator": 5,
    "upstream": {
        "connected": True,
        "import_c_per_kwh": {"00:00": 40, "13:00": 1},
        "export_c_per_kwh": {"00:00": 30, "13:00": 0},
    },
    "time.start": "2012-12-06T12:00",
    "time.steps": 3,
    "time.horizon": 5,
}


class TwoPhases(NetworkModel):
    """The aggregators stand on the phases a and b in turn."""

    base_pu = np.array([1.02, 0.99])

    def __init__(self, feeder, aggregator_nodes):
        self.nodes = self.point_names = ["bus.a", "bus.b"]
        self.branches = [Branch("toy", "bus")]
        self.aggregator_point = np.arange(len(aggregator_nodes)) % 2
        self.distance_ohm = np.ones(2)
        self.constraints = [Constraint(kind, "bus", 0.1, phase) for kind in ("v_max", "v_min") for phase in "ab"]
        self.per_kw, self.per_kvar = np.vstack([PER_KW, -PER_KW]), np.vstack([PER_KVAR, -PER_KVAR])
        self.bound = np.append(feeder.v_max_pu - self.base_pu, self.base_pu - feeder.v_min_pu)

    @classmethod
    def suits(cls, feeder):
        return feeder.root == "toy"

    def voltages_pu(self, point_kw, point_kvar):
        return self.base_pu[:, None] + PER_KW @ point_kw + PER_KVAR @ point_kvar

    def usage_per_pu(self, bound):
        return np.ones(4)

    def bound_at_ratings(self, ratings_kva):
        return np.repeat(self.bound[:, None], ratings_kva.shape[1], axis=1)

    def power_flow(self):
        return self

    def solve(self, point_kw, point_kvar):
        v_pu = self.voltages_pu(point_kw[:, None], point_kvar[:, None])[:, 0] - CURVATURE * point_kw**2
        return AcFlow(v_pu, np.array([np.hypot(point_kw.sum(), point_kvar.sum())]), 1e-4 * point_kw @ point_kw)

    def linearisation_error(self, point_kw, point_kvar):
        error_pu = CURVATURE * point_kw**2
        return np.append(error_pu, -error_pu), self.solve(point_kw, point_kvar).losses_kw


@pytest.fixture(autouse=True)
def toy_model(monkeypatch):
    monkeypatch.setattr(registry, "MODELS", [TwoPhases, *registry.MODELS])


@pytest.fixture(params=[1.02, 1.05, 1.06], ids=["positive bound", "zero bound", "negative bound"])
def any_bound(request, monkeypatch):
    """Without the market, phase a is below its upper limit, on it, or above it."""
    monkeypatch.setattr(TwoPhases, "base_pu", np.array([request.param, 0.99]))


def first_window():
    return build_scenario(load_scenario(None, TOY)).first_window()


def best_welfare_c(window):
    """Problem (6), with the toy's voltages written out."""
    fleet, upstream, hours = window.fleet, window.upstream, window.step_hours
    homes = _Aggregators.of(fleet, hours, window.lost_load_c_per_kwh, 1.0, 1 / hours)
    q, on_phase = cp.Variable(fleet.net_supply_kw.shape), np.eye(2)[:, window.point]
    v_pu = TwoPhases.base_pu[:, None] + PER_KW @ on_phase @ homes.p + PER_KVAR @ on_phase @ q
    sold = cp.sum(homes.p, axis=0)
    earned = cp.minimum(cp.multiply(upstream.import_c_per_kwh, sold), cp.multiply(upstream.export_c_per_kwh, sold))
    limits = [*homes.constraints, cp.abs(q) <= fleet.q_max_kvar[:, None], v_pu <= 1.05, v_pu >= 0.98]
    first_state_c = fleet.state_weight[:, 0] @ (fleet.x0_kwh - fleet.target_kwh) ** 2
    return cp.Problem(cp.Maximize(homes.utility + hours * cp.sum(earned)), limits).solve("CLARABEL") - first_state_c


@pytest.mark.parametrize("solver", ["fast", "piqp"])
def test_clearing_finds_the_optimum_and_prices_each_phase(any_bound, solver):
    window = first_window()
    cleared = clear(window, solver)
    nodal_c_per_kwh, _ = cleared.prices.at_points(window.network, window.step_hours)

    assert welfare_c(window, cleared.dispatch, cleared.upstream_kw) == pytest.approx(best_welfare_c(window), rel=1e-6)
    assert np.ptp(nodal_c_per_kwh, axis=0).max() > 1


def test_envelopes_add_up_to_each_bound(any_bound):
    window = first_window()
    classes, _ = Classes.of(window)
    envelopes = Allocator(window.network).allocate(classes, window.bound)

    assert envelopes.p_kw.min() > 1
    assert_allclose(classes.size @ envelopes.shares(window.network, 0), window.network.bound, atol=1e-9)


@pytest.mark.parametrize("clearing", ["central", "admm"])
def test_a_run_keeps_both_phases_in_their_band_and_verifies(any_bound, clearing, tmp_path):
    run = feedermarket.run(out=tmp_path, settings=TOY | {"market.clearing": clearing})

    assert list(run.voltages.node[:2]) == ["bus.a", "bus.b"]
    assert (run.voltages.v_pu.min(), run.voltages.v_pu.max()) == pytest.approx((0.98, 1.05), abs=1e-5)
    assert {"v_max:bus:a", "v_min:bus:b"} <= set(run.table("limits").limit)
    assert run.dispatch.groupby("step").limit_income_c.sum().abs().max() < 1e-6
    assert run.verify(equilibrium=clearing == "central") == []


def test_ac_correction_holds_its_power_flow_to_the_band(tmp_path):
    linear = feedermarket.run(out=tmp_path / "linear", settings=TOY)
    safe = feedermarket.run(out=tmp_path / "safe", settings=TOY | {"envelopes.ac_safe": True})

    assert linear.voltages.v_ac_pu.min() < 0.979
    assert (safe.voltages.v_ac_pu.min(), safe.voltages.v_ac_pu.max()) == pytest.approx((0.98, 1.05), abs=1.5e-3)
    assert safe.voltages.v_ac_pu.between(0.9795, 1.0505).all()
    assert safe.verify() == []


@pytest.mark.parametrize("sharing", ["paper", "equal_kw"])
def test_untraded_envelopes_are_safe_whatever_each_does_inside_its_own(tmp_path, sharing):
    run = feedermarket.run(out=tmp_path, settings=TOY | {"market.limit_trading": False, "envelopes.sharing": sharing})
    first = run.dispatch.query("step == 0")
    lowest, highest = first.envelope_min_kw.to_numpy(), first.envelope_max_kw.to_numpy()
    rise = PER_KW[:, np.arange(4) % 2]

    assert run.verify() == []
    assert lowest.max() < -1 and highest.min() > 1
    assert (TwoPhases.base_pu + np.maximum(rise * lowest, rise * highest).sum(axis=1)).max() <= 1.05 + 1e-9
    assert (TwoPhases.base_pu + np.minimum(rise * lowest, rise * highest).sum(axis=1)).min() >= 0.98 - 1e-9


@pytest.mark.slow
def test_its_case_clears_as_its_round_did_and_its_report_is_written(tmp_path, cli):
    run = feedermarket.run(out=tmp_path / "run", settings=TOY)
    assert cli("case", run.path, "--step", 1, "--out", tmp_path / "case.json")[0] == 0
    assert cli("clear", tmp_path / "case.json", "--out", tmp_path / "result.json")[0] == 0
    result = json.loads((tmp_path / "result.json").read_text())

    executed_kw = run.dispatch.query("step == 1").p_kw
    assert_allclose([aggregator["p_kw"][0] for aggregator in result["aggregators"]], executed_kw, atol=1e-6)
    assert cli("report", run.path)[0] == 0
    assert "voltage limit at node bus, phase" in (run.path / "report.html").read_text()


def test_peers_refuse_a_network_that_is_no_tree(tmp_path):
    with pytest.raises(feedermarket.InputError, match='"peer" needs a balanced radial feeder'):
        feedermarket.run(out=tmp_path, settings=TOY | {"market.clearing": "peer", "time.steps": 1})
