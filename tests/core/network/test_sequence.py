import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.network.ac import base_case_flow
from feedermarket_core.network.circuit import Injection
from feedermarket_core.network.feeder import Feeder, Line, Site
from feedermarket_core.network.phased.admittance import Admittance
from feedermarket_core.network.phased.flow import CircuitFlow
from feedermarket_core.network.phased.sequence import CircuitBuilder, circuit_of, two_port
from feedermarket_core.network.phased.street import StreetSeries

BAND = {"v_min_pu": 0.5, "v_max_pu": 1.5}


def street_v_pu(circuit):
    """[buses, phases]"""
    volts = CircuitFlow(Admittance(circuit)).settle(StreetSeries(circuit).kva(np.arange(1))).volts
    return np.abs(volts).reshape(-1, 3) / [[bus.base_volts] for bus in circuit.buses]


def random_feeder(seed):
    """With taps, shunts, links of no impedance, and lines that are written from either end."""
    rng = np.random.default_rng(seed)
    base_kv = float(rng.choice([0.4, 11.0]))
    lines, sites = [], []
    for far in range(1, 25):
        r_ohm, x_ohm = (base_kv**2 * rng.uniform(0, 0.1, 2) * (rng.random() > 0.15)).tolist()
        ratio = float(rng.choice([1, 1, 1, 0.975, 1.05]))
        line = Line(near=str(rng.integers(far)), far=str(far), r_ohm=r_ohm, x_ohm=x_ohm, ratio=ratio)
        lines.append(line.turned() if rng.random() < 0.3 else line)
        powers = zip(("load_kw", "load_kvar", "shunt_kw", "shunt_kvar"), rng.uniform(-10, 20, 4).tolist(), strict=True)
        sites.append(Site(node=str(rng.integers(far + 1)), **dict(powers)))
    return Feeder(root="0", base_kv=base_kv, v_root_pu=1.02, lines=lines, sites=sites, **BAND)


@pytest.mark.parametrize("seed", range(10))
def test_every_phase_has_the_balanced_models_voltage(seed):
    feeder = random_feeder(seed)
    phased = Feeder.model_validate_json(circuit_of(feeder).model_dump_json(by_alias=True))
    balanced_pu = base_case_flow(feeder).v_pu

    assert np.ptp(balanced_pu) > 0.02
    assert phased.nodes() == feeder.nodes()
    assert_allclose(street_v_pu(phased.circuit), balanced_pu[:, None].repeat(3, axis=1), atol=1e-7, rtol=0)


def test_a_lines_rating_becomes_a_current_and_a_taps_stays_a_power():
    lines = [
        Line(near="a", far="b", r_ohm=0.01, x_ohm=0.02, limit_kva=200.0, ratio=1.025),
        Line(near="b", far="c", r_ohm=0.1, x_ohm=0.05, limit_kva=69.282),
    ]
    tap, line = circuit_of(Feeder(root="a", base_kv=0.4, v_root_pu=1.0, lines=lines, **BAND)).circuit.elements

    assert (tap.rating_kva, tap.rating_amps) == (200, None)
    assert (line.rating_kva, line.rating_amps) == (None, pytest.approx(100, rel=1e-5))


def test_a_load_on_one_phase_meets_a_third_of_the_three_sequence_impedances():
    """In a resistive line, v (v0 - v) = r p with r = (r0 + 2 r1) / 3."""
    builder = CircuitBuilder({"a": 0.4, "b": 0.4})
    builder.add_source("grid", "a", 1.0, (1e-9, 1e-9, 1e-9))
    builder.add_element("line.ab", ["a", "b"], two_port(0.8 / 0.4**2), two_port(0.2 / 0.4**2))
    circuit = builder.circuit([Injection(customer=builder.add_customer("home", "b", "b"), kw=-10.0)])
    v0, r_ohm = 400 / 3**0.5, (0.8 + 2 * 0.2) / 3
    v_a, v_b, v_c = street_v_pu(circuit)[1]

    assert v_b * v0 == pytest.approx((v0 + (v0**2 - 4 * r_ohm * 1e4) ** 0.5) / 2, rel=1e-7)
    assert min(v_a, v_c) > 1.01


def test_names_that_are_taken_or_too_long_are_numbered():
    builder = CircuitBuilder({"a": 0.4})
    builder.add_source("grid", "a", 1.0, (1e-9, 1e-9, 1e-9))
    for name in ("home", "home_2", "home", "x" * 120, "x" * 110):
        builder.add_customer(name, "a")

    names = [customer.name for customer in builder.circuit().customers]
    assert names == ["home", "home_2", "home_3", "x" * 100, "x" * 98 + "_2"]


def test_many_links_of_no_impedance_draw_no_power():
    lines = [Line(near=str(at // 2), far=str(at), r_ohm=0.001 * (at % 2), x_ohm=0.0) for at in range(1, 400)]
    admittance = Admittance(circuit_of(Feeder(root="0", base_kv=11.0, v_root_pu=1.0, lines=lines, **BAND)).circuit)
    volts = CircuitFlow(admittance).settle(np.zeros((0, 1), complex)).volts
    assert abs(admittance.supplied_kva(volts)[0]) < 0.01
