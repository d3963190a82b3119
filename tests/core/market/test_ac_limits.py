"""Limits in kW that are safe in AC, against every corner of small networks."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from feedermarket_core.market import worst_use
from feedermarket_core.market.ac_limits import ac_safe_limits
from feedermarket_core.market.worst_use import TOLERANCE, worst_excess
from feedermarket_core.network.feeder import Site
from feedermarket_core.network.inverter import HomeInverters
from feedermarket_core.network.radial import RadialNetwork
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from tests import circuits
from tests.core.market.applicants import applicants_of
from tests.core.market.windows import HOSTS, feeder_of
from tests.core.network.streets import model_of, street

RULES = ("any_use", "full_use")
FIRST_STEP = np.array([0])


class Study:
    """One step of a network, in which the homes have inverters of `kva` on Australia A. It counts the power flows."""

    def __init__(self, network, kva=0.0, bound=None, base_volts=230.0):
        count, volt_var = len(network.point_names), [(207.0, 0.44), (220.0, 0.0), (240.0, 0.0), (258.0, -0.6)]
        each_kva = (kva + np.zeros(count)).tolist()
        inverters = HomeInverters(volt_var=volt_var, volt_watt=[], kva=each_kva, base_volts=[base_volts] * count)
        self.network, self.has_curves, self.power_flows = network, any(each_kva), 0
        self.bound = network.bound[:, None] if bound is None else bound
        self._run_flow = network.run_flow(inverters if self.has_curves else None)
        self.executed = self._run_flow.executed

    def ac_usage(self, steps, settings, point_kw):
        self.power_flows += len(steps)
        return self._run_flow.ac_usage(steps, settings, point_kw)

    def limits(self, safe_for="any_use", **asked):
        applicants = applicants_of(self.network, **asked)
        given = self.network, self, FIRST_STEP, None, applicants, self.bound, safe_for
        return np.array(ac_safe_limits(*given))[:, :, 0]

    def worst_excess(self, export_kw, import_kw, safe_for="any_use"):
        points = np.arange(len(export_kw))
        limits = points, np.ones_like(points), export_kw[:, None], import_kw[:, None]
        given = self.network, self, FIRST_STEP, None, *limits, self.bound, safe_for
        return worst_excess(*given).max()

    def at_every_corner(self, export_kw, import_kw, safe_for="any_use"):
        uses = product(*zip(export_kw, -import_kw, strict=True)) if safe_for == "any_use" else (export_kw, -import_kw)
        return self.excess(*uses).max()

    def excess(self, *uses):
        usage = self._run_flow.ac_usage(np.zeros(len(uses), np.int64), None, np.transpose(uses))
        return (usage - self.bound) / self.network.usage_per_pu(self.bound[:, 0])[:, None]


def balanced():
    return RadialNetwork(feeder_of(), HOSTS)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from(["a", "b", "c", "ab"]), min_size=3, max_size=6),
    st.floats(0, 12),
    st.sampled_from([0.0, 8.0]),
    st.sampled_from(RULES),
)
def test_limits_hold_at_every_corner_and_no_stage_could_grow(phases, load_kw, kva, safe_for):
    study = Study(model_of(street(phases, ohm=0.06 + 0.04j, limit_kva=60)), kva)
    export_kw, import_kw = study.limits(safe_for, load_kw=load_kw)
    needed_kw = np.minimum(import_kw, load_kw)

    assert study.at_every_corner(export_kw, import_kw, safe_for) <= 2 * TOLERANCE
    assert study.worst_excess(export_kw, import_kw, safe_for) <= TOLERANCE
    assert needed_kw[0] == load_kw or study.at_every_corner(0 * export_kw, 1.02 * needed_kw, safe_for) > 0
    assert study.at_every_corner(1.02 * export_kw + 0.002, needed_kw, safe_for) > 0
    further_kw = import_kw - needed_kw if safe_for == "any_use" else import_kw
    assert study.at_every_corner(export_kw, import_kw + 0.02 * further_kw + 0.002, safe_for) > 0


@pytest.mark.parametrize("most_groups", [128, 5])
def test_the_worst_corner_is_found_where_the_linear_signs_are_wrong(monkeypatch, most_groups):
    monkeypatch.setattr(worst_use, "_MOST_GROUPS", most_groups)
    study = Study(model_of(street("bcccccbc", ohm=0.05 + 0.02j, v_pu=1.02)), kva=20.0)
    export_kw, import_kw = np.full(8, 3.0), np.ones(8)
    by_sign = np.where(study.network.sensitivities()[0] > 0, export_kw, -import_kw)
    worst = study.at_every_corner(export_kw, import_kw)

    assert study.excess(*by_sign).max() < worst - 0.004
    assert study.worst_excess(export_kw, import_kw) == pytest.approx(worst, abs=TOLERANCE)


def test_limits_hold_where_large_inverters_of_unequal_size_give_a_voltage_several_tops():
    kva = np.array([25.0, 5, 25, 5, 25, 25, 25, 0, 5])
    study = Study(model_of(street("baabcaacb", ohm=0.05 + 0.005j)), kva, base_volts=244.0)

    assert -TOLERANCE < study.at_every_corner(*study.limits()) <= TOLERANCE


def test_a_long_street_needs_fewer_power_flows_than_it_has_corners(monkeypatch):
    monkeypatch.setattr(worst_use, "_MOST_GROUPS", 16)
    phases = np.random.default_rng(0).choice(list("abc"), 150)
    study = Study(model_of(street(phases, ohm=0.001 + 0.0005j, limit_kva=400)))
    export_kw, import_kw = study.limits(load_kw=0.2)
    corners = np.unique(study.network.sensitivities()[0] > 0, axis=0)

    assert study.power_flows < len(corners)
    assert -0.001 < study.excess(*np.where(corners, export_kw, -import_kw)).max() <= TOLERANCE


@pytest.mark.parametrize("load_kw", [1.0, 30.0])
def test_a_balanced_feeder_takes_a_few_power_flows_and_both_rules_agree_on_it(load_kw):
    study = Study(balanced())
    export_kw, import_kw = study.limits(load_kw=load_kw)

    assert study.power_flows <= 12
    assert study.at_every_corner(export_kw, import_kw) <= TOLERANCE
    assert min(study.excess(1.01 * export_kw).max(), study.excess(-1.01 * import_kw).max()) > 0
    assert_allclose(study.limits("full_use", load_kw=load_kw), [export_kw, import_kw], rtol=0.01)


def test_curves_give_a_balanced_feeder_worse_corners_than_full_use():
    lines = [("root", "hub", 0.02, 0.3, None), ("hub", "a", 0.5, 0.05, None), ("hub", "b", 0.5, 0.05, None)]
    study = Study(RadialNetwork(feeder_of(lines), ["a", "b"]), kva=40.0)

    assert study.at_every_corner(*study.limits("full_use", most_import_kw=3)) > 0.001
    assert study.at_every_corner(*study.limits("any_use", most_import_kw=3)) <= TOLERANCE


def test_behind_regulators_limits_hold_at_every_corner(tmp_path):
    scenario = load_scenario(None, circuits.settings_in(tmp_path, circuits.COUNTRY, circuits.COUNTRY_FLEET))
    study = Study(build_scenario(scenario).context.network)
    export_kw, import_kw = study.limits(claim=[1, 1, 4, 30], most_export_kw=1e3, most_import_kw=1e3)

    assert export_kw.min() > 1
    assert study.at_every_corner(export_kw, import_kw) <= TOLERANCE


@pytest.mark.parametrize("safe_for", RULES)
def test_a_limit_that_is_broken_with_homes_idle_stops_only_what_would_make_it_worse(safe_for):
    study = Study(model_of(street("aaa", v_pu=1.06), ["h1", "h2", "h3"]))
    is_broken = study.excess(np.zeros(3))[:, 0] > 0
    export_kw, import_kw = study.limits(safe_for)

    assert is_broken.any()
    assert_array_equal(export_kw, 0)
    assert import_kw.min() > 5
    assert study.worst_excess(export_kw, import_kw, safe_for) <= TOLERANCE
    assert study.worst_excess(export_kw + 1, import_kw, safe_for) > 0.001


def test_an_overloaded_line_that_supplies_no_home_costs_no_limits():
    feeder = feeder_of().model_copy(update={"sites": [Site(node="rated", load_kw=6.0)]})
    network = RadialNetwork(feeder, ["sunny", "mid"])
    derated = network.bound_at_ratings(np.full((len(network.branches), 1), 2.0))

    assert Study(network, bound=derated).excess(np.zeros(2)).max() > 1
    assert_array_equal(Study(network, bound=derated).limits(), Study(network).limits())


def test_a_use_with_no_ac_solution_is_unsafe():
    network = balanced()
    study = Study(network, bound=1e6 + 0 * network.bound[:, None])
    _, import_kw = study.limits(load_kw=1e4, most_import_kw=np.inf, claim=0)

    assert np.isfinite(study.excess(-import_kw)).all()
    assert study.worst_excess(0 * import_kw, 1.02 * import_kw) == np.inf


def test_limits_reach_their_most_where_that_is_safe_and_need_no_claim_or_load():
    study = Study(model_of(street()))

    assert_array_equal(study.limits(most_export_kw=0.3, most_import_kw=1.7), [[0.3] * 6, [1.7] * 6])
    assert_array_equal(study.limits(load_kw=0, claim=0, most_import_kw=0), np.zeros((2, 6)))


def test_a_steps_limits_depend_on_neither_the_other_steps_nor_rounding():
    network = model_of(street(injections=[{"customer": 0, "kw": -3.0, "kvar": 0.0, "shape": 0}], shapes=[[0, 1, 2.0]]))
    asked = applicants_of(network, load_kw=np.random.default_rng(0).random((6, 3)), steps=3)
    steps, bound = np.arange(3), network.bound_from(0, 3)
    together = np.array(ac_safe_limits(network, network.run_flow(), steps, None, asked, bound, "any_use"))
    last = steps[2:], None, asked.in_step(2), (1 + 1e-13) * bound[:, 2:]

    assert len(set(together[0, 0])) == 3
    assert_array_equal(ac_safe_limits(network, network.run_flow(), *last, "any_use"), together[:, :, 2:])
