import pytest
from numpy.testing import assert_allclose

from feedermarket_core.base import limits
from feedermarket_core.readers.feeders.own_load import OwnLoad
from feedermarket_core.readers.feeders.read import read_feeder
from tests.core.readers.feeders import feeder_files as files
from tests.core.readers.feeders.feeder_files import notes_of, port_pu, refusal

HEAD = "from,to,r_ohm,x_ohm,r0_ohm,x0_ohm,load_kw,phase"
V0 = 400 / 3**0.5


@pytest.fixture
def read(write):
    return lambda *rows, phases="auto": read_feeder(write(list(rows)), 0.4, phases=phases)


def resistive_pu(r_ohm, kw):
    """Of a load behind a resistance, where v (v0 - v) = r p."""
    return (1 + (1 - 4e3 * r_ohm * kw / V0**2) ** 0.5) / 2


@pytest.mark.parametrize(
    "rows",
    [
        (HEAD, "s,a,0.2,0,0.8,0,10,b"),
        ("From,To,R1 (Ω),X1 (Ω),R0 (Ω),X0 (Ω),P (kW),Load phase", "s,a,0.2,0,0.8,0,10,L2"),
        ("from,to,length_m,r_ohm_per_km,x_ohm_km,R0 [ohm/km],x_0_ohm_km,load_kw,phases", "s,a,500,0.4,0,1.6,0,10,B"),
        ("from,to,r_ohm,x_ohm,Ro (ohm),Xo (ohm),load_kw,Ph", "s,a,0.2,0,0.8,0,10,b"),
        ("from,to,r_ohm,x_ohm,r0_ohm,x0_ohm,load_a_kw,load_b_kw,load_c_kw", "s,a,0.2,0,0.8,0,0,10,"),
        ("from,to,r_ohm,x_ohm,r0_ohm,x0_ohm,load_kw,P L1 (W),P L2 (W)", "s,a,0.2,0,0.8,0,10,,10000"),
        ("from;to;r_ohm;x_ohm;r_zero_ohm;x_zero_ohm;load_kw;phase", "s;a;0,2;0;0,8;0;10;2"),
    ],
)
def test_a_load_on_one_phase_meets_the_zero_sequence_impedance(read, rows):
    file = read(*rows)
    assert port_pu(file) == {"load_a": [pytest.approx(resistive_pu((0.8 + 2 * 0.2) / 3, 10))]}
    assert file.feeder.circuit.customers[0].phases == ["b"]
    assert "not read" not in notes_of(file)


@pytest.mark.parametrize(
    ("column", "cells", "expected"),
    [
        ("phase", "a|B|c-n|ABC||ca|abn|delta", "a|b|c|a b c|a b c|ca|a b|ab bc ca"),
        ("phase", "1|2|3|1.2.3|L3", "a|b|c|a b c|c"),
        ("phase", "R|Y|B", "a|b|c"),
        ("phase", "Red|white|Blue|3ph", "a|b|c|a b c"),
        ("load_phase", "Phase T|R|S", "c|a|b"),
        ("phases", "3|b", "a b c|b"),
    ],
)
def test_phases_as_people_write_them(read, column, cells, expected):
    rows = [f"s,n{at},0.1,0,0.3,0,1,{cell}" for at, cell in enumerate(cells.split("|"))]
    customers = read(HEAD.replace("phase", column), *rows).feeder.circuit.customers
    assert "|".join(" ".join(customer.phases) for customer in customers) == expected


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ((HEAD, "s,a,0.2,0,0.8,0,10,d"), "'d' is not a phase"),
        ((HEAD, "s,a,0.2,0,0.8,0,10,3", "a,b,0.2,0,0.8,0,10,1"), "'3' may be a phase or a number of phases"),
        ((HEAD + "s", "s,a,0.2,0,0.8,0,10,1"), "'1' may be a phase or a number of phases"),
        ((HEAD, "s,a,0.2,0,0.8,,10,a"), "Give both r0 and x0"),
        ((HEAD, "s,a,0.2,0,-0.8,0,10,a"), "'-0.8' is negative"),
        (("from,to,r_ohm,x_ohm,r0_ohm", "s,a,0.2,0,0.8"), "no column 'x0_ohm'"),
        (("from,to,r_ohm,x_ohm,r0,x0", "s,a,0.2,0,0.8,0"), "the column 'r0' is not clear"),
        (("from,to,r_ohm,x_ohm,r_ohm_0,x_ohm_0", "s,a,0.2,0,0.8,0"), "the column 'r_ohm_0' is not clear"),
        ((HEAD + ",load_a_kw", "s,a,0.2,0,0.8,0,10,,4"), "line 2: the load's kW and kvar are not the sums"),
    ],
)
def test_what_is_unclear_is_refused_but_not_by_the_balanced_model(write, rows, message):
    assert message in refusal(write(list(rows)), base_kv=0.4, phases="auto")
    assert read_feeder(write(list(rows)), 0.4, phases="balanced").feeder.lines[0].r_ohm == 0.2


def test_unequal_phases_are_a_customer_each_and_one_load_in_the_balanced_model(read):
    rows = "from,to,r_ohm,x_ohm,load_kw_a,load_kw_b,load_kw_c,q_a_kvar", "s,n,0.2,0,9,,3,3"
    devices = read(*rows, phases="each").devices
    assert [(one.name, one.kw, one.kvar) for one in devices] == [
        ("load.load_n_a", -9, -3),
        ("load.load_n_c", -3, 0),
    ]
    balanced = read(*rows)
    assert [(load.kw, load.kvar) for load in balanced.loads] == [(12, 3)]
    assert "load_n_a" in balanced.warnings[0]


def test_a_blank_zero_sequence_is_assumed_and_noted(read):
    file = read(HEAD, "s,a,0.1,0,0.4,0,,", "a,b,0.1,0,,,10,c")
    assert port_pu(file)["load_b"] == [pytest.approx(resistive_pu((0.4 + 0.3 + 2 * 0.2) / 3, 10))]
    assert "positive-sequence one: a-b (line 3)." in notes_of(file)


def test_without_zero_sequence_data_auto_is_balanced_and_warns_of_loads_on_one_phase(read):
    file = read(HEAD, "s,a,0.2,0,,,10,a")
    assert file.feeder.circuit is None
    assert file.v_port_error_pu == pytest.approx(resistive_pu(0.2, 10 / 3) - resistive_pu(0.2 * 5 / 3, 10))
    assert 'Set feeder.phases = "each"' in file.warnings[0]


def test_a_loop_is_solved_phase_by_phase(read):
    ring = read(HEAD, "s,a,0.1,0,0.1,0,,", "a,b,0.3,0,0.3,0,10,a", "s,b,0.4,0,0.4,0,,")
    assert port_pu(ring)["load_b"] == [pytest.approx(resistive_pu(0.2, 10))]


@pytest.mark.parametrize("name", ["street.csv", "village.m", "village.json"])
def test_a_balanced_file_has_the_same_nodes_and_voltages_in_both_models(name):
    balanced, phased = (read_feeder(files.EXAMPLES / name, phases=phases) for phases in ("auto", "each"))

    assert balanced.feeder.circuit is None
    assert (set(phased.feeder.nodes()), phased.loads) == (set(balanced.feeder.nodes()), balanced.loads)
    assert_allclose(OwnLoad.of(phased).port_volts, OwnLoad.of(balanced).port_volts.repeat(3), rtol=1e-7)


@pytest.mark.slow
def test_phase_by_phase_a_table_may_have_more_buses(write):
    path = write([HEAD, *(f"{bus // 2},{bus},0.001,0,0.003,0,," for bus in range(1, limits.NODES + 1))])
    assert len(read_feeder(path, 0.4, phases="auto").feeder.lines) == limits.NODES
    assert 'With feeder.phases = "each" it is 50,000' in refusal(path, base_kv=0.4)
