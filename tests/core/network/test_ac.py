import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.network.radial import RadialNetwork
from tests.core.market.windows import feeder_of

R_OHM, X_OHM = 0.3, 0.2


def two_buses(r_ohm=R_OHM, x_ohm=X_OHM, v_root_pu=1.0):
    return RadialNetwork(feeder_of([("a", "b", r_ohm, x_ohm, None)], v_root_pu), ["b"]).power_flow()


@pytest.mark.parametrize("v_root_pu", [1.0, 1.03])
@pytest.mark.parametrize(("p_kw", "q_kvar"), [(30.0, 0.0), (-45.0, -15.0), (20.0, -25.0)])
def test_two_buses_match_the_closed_form(p_kw, q_kvar, v_root_pu):
    """v⁴ - (v0² + 2 (r p + x q)) v² + |z|² |s|² = 0, in kV, MVA and ohms."""
    z, s = complex(R_OHM, X_OHM), complex(p_kw, q_kvar) / 1000
    half = (0.4 * v_root_pu) ** 2 / 2 + R_OHM * s.real + X_OHM * s.imag
    v_kv2 = half + np.sqrt(half**2 - abs(z * s) ** 2)
    lost = z * abs(s) ** 2 / v_kv2
    flow = two_buses(v_root_pu=v_root_pu).solve(np.array([p_kw]), np.array([q_kvar]))

    assert_allclose(flow.v_pu, [v_root_pu, np.sqrt(v_kv2) / 0.4], rtol=1e-8)
    assert flow.losses_kw == pytest.approx(1000 * lost.real, rel=1e-6)
    assert_allclose(flow.flow_kva, [1000 * max(abs(s), abs(s - lost))], rtol=1e-6)


def test_a_load_beyond_voltage_collapse_has_no_flow_and_does_not_spoil_the_next():
    model = two_buses()
    assert model.solve(np.array([-500.0]), np.zeros(1)) is None
    assert_allclose(model.solve(np.zeros(1), np.zeros(1)).v_pu, 1)


def test_a_line_of_no_impedance_drops_no_voltage():
    assert_allclose(two_buses(0, 0).solve(np.array([-40.0]), np.array([-10.0])).v_pu, 1, atol=1e-8)


def test_at_light_load_the_linear_voltages_are_the_ac_ones():
    network = RadialNetwork(feeder_of(), ["sunny", "rated", "hub"])
    p_kw, q_kvar = np.array([-0.1, 0.3, -0.2]), np.array([0.1, -0.05, -0.2])
    linear_pu = network.voltages_pu(p_kw[:, None], q_kvar[:, None])[:, 0]

    assert np.ptp(linear_pu) > 1e-3
    assert_allclose(network.power_flow().solve(p_kw, q_kvar).v_pu, linear_pu, atol=5e-6, rtol=0)
