"""Volt-VAr and Volt-Watt inside the AC power flow of both network models."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from feedermarket_core.network import ac
from feedermarket_core.network.inverter import HomeInverters, Inverter, home_inverter
from feedermarket_core.network.inverter_curves import InverterOutput, Inverters
from feedermarket_core.network.phased import flow as phased_flow
from feedermarket_core.network.phased.network import PhasedNetwork
from feedermarket_core.network.radial import RadialNetwork
from tests.circuits import random_feeder
from tests.core.network.streets import model_of, street
from tests.core.readers.feeders.opendss_files import read_lines

VOLT_VAR, VOLT_WATT = [(207.0, 0.44), (220.0, 0.0), (240.0, 0.0), (258.0, -0.6)], [(253.0, 1.0), (260.0, 0.2)]
KVA = np.array([8.0, 8.0, 0.0, 8.0, 8.0, 8.0])


def homes(kva=KVA, base_volts=230.0):
    return HomeInverters(volt_var=VOLT_VAR, volt_watt=VOLT_WATT, kva=kva.tolist(), base_volts=[base_volts] * len(kva))


def on_curves(volts, kva, solar_kw):
    """The standard's rule, written out: the output in kW and kvar."""
    q_kvar = kva * np.interp(volts, *np.transpose(VOLT_VAR))
    most_kw = np.minimum(kva * np.interp(volts, *np.transpose(VOLT_WATT)), np.sqrt(kva**2 - q_kvar**2))
    return np.where(kva > 0, np.minimum(solar_kw, most_kw), solar_kw), q_kvar


def network_of(model, ohm=0.1 + 0.05j, **more):
    feeder = street(ohm=ohm, v_pu=1.05, **more)
    if model == "phased":
        return model_of(feeder)
    return RadialNetwork(feeder.model_copy(update={"circuit": None}), [f"b{at}" for at in range(1, 7)])


def flowed(network, inverters, solar_kw, load_kw=0.0):
    """What the inverters do, the injections that they leave, and the flow of those at constant power."""
    run_flow = network.run_flow(inverters)
    output = run_flow.inverter_output(0, None, solar_kw - load_kw, 0 * solar_kw, solar_kw)
    p_kw = solar_kw - output.volt_watt_kw - output.rating_kw
    flow = run_flow.executed(0, output.settings if len(output.settings) else None, p_kw - load_kw, output.q_kvar)
    v_pu = network.point_v_pu(flow.v_pu, flow.phases and flow.phases.port_v_pu)
    return output, p_kw, flow, v_pu


both_models = pytest.mark.parametrize("model", ["phased", "balanced"])


@settings(deadline=None)
@given(
    v_pu=st.floats(0.8, 1.2),
    solar_kw=st.floats(0, 15),
    kvar_per_kw=st.floats(-2, 2),
    has_volt_var=st.booleans(),
    volt_var_of=st.sampled_from(["most", "spare"]),
    priority=st.sampled_from(["reactive", "active", "power_factor"]),
)
def test_no_inverter_exceeds_its_rating_or_its_solar(v_pu, solar_kw, has_volt_var, **fields):
    inverter = Inverter(kva=5, base_volts=230, volt_var=VOLT_VAR * has_volt_var, volt_watt=VOLT_WATT, **fields)
    output = Inverters([inverter], [0]).output(np.array([[v_pu]]), np.array([[solar_kw]]))
    injected = solar_kw + output.change_kva.item()
    assert abs(injected) <= 5 + 1e-9
    assert min(injected.real, output.volt_watt_kw.item(), output.rating_kw.item()) >= -1e-12


@both_models
@pytest.mark.parametrize("ohm", [0.1 + 0.05j, 0.3 + 0.1j])
def test_homes_are_on_their_curves_at_the_voltages_that_they_cause(model, ohm):
    solar_kw = np.full(6, 8.0)
    output, p_kw, _, v_pu = flowed(network_of(model, ohm), homes(), solar_kw)
    assert_allclose((p_kw, output.q_kvar), on_curves(230 * v_pu, KVA, solar_kw), atol=1e-5)
    assert min(output.volt_watt_kw.max(), output.rating_kw.max()) > 0.5


@pytest.mark.parametrize("seed", range(6))
def test_the_curves_converge_on_random_feeders_and_with_their_regulators(tmp_path, seed):
    script = random_feeder(seed)[0].replace("Set VoltageBases", "BatchEdit Line..* length=0.4\nSet VoltageBases")
    feeder = read_lines(tmp_path, script.splitlines()).feeder
    network = PhasedNetwork(feeder, [customer.name for customer in feeder.circuit.customers])
    kva, most_cut_kw = np.random.default_rng(seed).uniform(5, 12, len(network.point_names)), 0.0
    for sun in np.linspace(0, 1, 5):
        output, p_kw, flow, v_pu = flowed(network, homes(kva, 248.0), sun * kva, load_kw=0.5)
        assert_allclose((p_kw, output.q_kvar), on_curves(248 * v_pu, kva, sun * kva), atol=1e-5)
        assert_allclose(flow.phases.settings, output.settings)
        most_cut_kw = max(most_cut_kw, output.volt_watt_kw.max())
    assert most_cut_kw > 0.5
    assert bool(len(output.settings)) == ("RegControl" in script)


@both_models
def test_curves_that_have_not_come_to_rest_are_no_solution(model, monkeypatch):
    for module in (ac, phased_flow):
        monkeypatch.setattr(module, "MOST_CURVE_ITERATIONS", 3)
    run_flow, solar_kw = network_of(model).run_flow(homes()), np.full(6, 8.0)
    assert run_flow.executed(0, None, solar_kw, 0 * solar_kw) is not None
    assert run_flow.inverter_output(0, None, solar_kw, 0 * solar_kw, solar_kw) is None
    assert np.isnan(run_flow.ac_usage(np.zeros(1, int), None, solar_kw[:, None])).all()


@both_models
@pytest.mark.parametrize("inverters", [None, homes()], ids=["no curves", "curves"])
def test_usage_in_ac_gives_the_true_excess_of_each_case_alone(model, inverters):
    network = network_of(model, limit_kva=30.0)
    cases_kw = np.column_stack([np.full(6, 7.0), np.full(6, -900.0), np.linspace(-6, 4, 6)])
    run_flow, bound = network.run_flow(inverters), network.bound_from(0, 3)
    excess = (run_flow.ac_usage(np.arange(3), None, cases_kw) - bound) / network.usage_per_pu(bound[:, 0])[:, None]
    assert np.isnan(excess[:, 1]).all()
    is_thermal = np.array([one.is_thermal for one in network.constraints])
    is_upper = np.array([one.kind == "v_max" for one in network.constraints])
    for case in (0, 2):
        _, _, flow, v_pu = flowed(network, inverters, np.zeros(6), -cases_kw[:, case])
        loading = flow.phases.loading if flow.phases else flow.flow_kva / 30
        assert excess[is_thermal, case].max() == pytest.approx(loading.max() - 1, abs=1e-6)
        assert_allclose(excess[is_upper, case], (v_pu**2 - 1.05**2) / (2 * 1.05), atol=1e-7)
        alone = run_flow.ac_usage(np.array([case]), None, cases_kw[:, [case]])[:, 0]
        assert_allclose(excess[:, case], (alone - bound[:, 0]) / network.usage_per_pu(bound[:, 0]), atol=1e-8)


@both_models
def test_the_error_of_a_plan_is_against_what_would_flow(model):
    network, solar_kw = network_of(model), np.full((6, 1), 8.0)
    output, p_kw, flow, _ = flowed(network, homes(), solar_kw[:, 0])
    run_flow = network.run_flow(homes())

    def in_ac(kw, kvar, *solar):
        error, losses_kw, is_carried = run_flow.errors(0, None, kw, kvar, *solar)
        assert is_carried
        assert losses_kw == pytest.approx(flow.losses_kw)
        return network.usage(kw, kvar) - network.usage_error(error)

    assert_allclose(in_ac(solar_kw, 0 * solar_kw, solar_kw), in_ac(p_kw[:, None], output.q_kvar[:, None]), atol=1e-8)


def sunny_street(inverter):
    """Solar on every roof, by night and at noon."""
    roofs = [{"customer": at, "kw": 9.0, "shape": 0, "is_solar": True, "inverter": inverter} for at in range(6)]
    return network_of("phased", injections=roofs, shapes=[[0.0, 1.0]])


def test_the_streets_inverters_act_as_those_of_homes_do():
    network = sunny_street(home_inverter(8.0, VOLT_VAR, VOLT_WATT, 230.0))
    for step, solar_kw in enumerate([0.0, 9.0]):
        output, p_kw, expected, _ = flowed(network_of("phased"), homes(np.full(6, 8.0)), np.full(6, solar_kw))
        flow = network.run_flow().executed(step, None, np.zeros(6), np.zeros(6))
        power = network.states.street.power(step, InverterOutput(*np.hsplit(flow.phases.street_inverters, 3)))
        assert_allclose(power.kva, p_kw + 1j * output.q_kvar, atol=1e-5)
        assert_allclose(power.volt_watt_kw, output.volt_watt_kw, atol=1e-5)
        assert_allclose(flow.phases.port_v_pu, expected.phases.port_v_pu, atol=1e-7)
        assert flow.losses_kw == pytest.approx(expected.losses_kw, abs=1e-5)


def test_a_limit_moves_only_as_far_as_what_flowed_needs():
    network = sunny_street(home_inverter(8.0, VOLT_VAR, VOLT_WATT, 230.0))
    bound, run_flow, idle = network.bound_from(1, 1), network.run_flow(), np.zeros((6, 1))
    excess = run_flow.ac_usage(np.ones(1, int), None, idle) - bound
    in_ac, linear = (network.allowance(1, bound, idle, in_ac) for in_ac in (True, False))
    per_pu = network.usage_per_pu(bound[:, 0])[:, None]
    assert_allclose(in_ac / per_pu, np.maximum(excess, 0) / per_pu, atol=4e-4)
    assert (bound + linear >= 0).all(), "without AC-safe limits, homes can still stay idle"
    assert ((linear - in_ac) / per_pu).max() > 0.02
