from statistics import fmean

import pytest

from feedermarket_core.readers.feeders.opendss import read
from feedermarket_core.readers.feeders.read import read_feeder
from tests.core.readers.feeders.feeder_files import lines_of, notes_of, refusal, sites_of, voltages

HEAD = [
    "New Circuit.c basekv=12.47 bus1=Grid",
    "New Line.a bus1=GRID bus2=a r1=0.3 x1=0.4 r0=0.9 x0=1.2 length=2 normamps=200",
    "New Load.a bus1=a kv=12.47 kw=900 kvar=300",
]
BASES = ["Set VoltageBases=[12.47 0.48 0.208]", "CalcVoltageBases"]


@pytest.fixture
def circuit(write):
    return lambda *lines: write([*HEAD, *lines], "circuit.dss")


def assert_agrees_with_opendss(file, within):
    assert voltages(file) == pytest.approx({bus: fmean(pu) for bus, pu in file.reference_v_pu.items()}, abs=within)


def test_a_balanced_circuit_keeps_its_voltages(circuit, write, tmp_path):
    write("A,3,4", "XY.csv")
    path = circuit(
        "New Transformer.t buses=[b a] conns=[wye delta] kvs=[0.48 12.47] kvas=[500 500] xhl=5 taps=[1.025 0.99]",
        "~ %imag=2 %noloadloss=0.5",
        "New Load.b bus1=b kv=0.48 kw=600 kvar=100",
        "New Capacitor.c bus1=a kvar=600 kv=12.47 conn=delta",
        "New Reactor.r bus1=a bus2=c r=0.1 x=2",
        "New Line.zero bus1=c bus2=d length=0",
        "New Generator.g bus1=d kv=12.47 kw=400 pf=1",
        "New AutoTrans.u buses=[d e] kvs=[12.47 4.16] kvas=[2000 2000] xhx=5",
        "New Load.e bus1=e kv=4.16 kw=500",
        "New Line.tie bus1=d bus2=grid enabled=no",
        "New Line.cut bus1=d bus2=dead",
        "New Load.dead bus1=dead kw=20",
        *("Open Line.cut 2", "Set LoadMult=0.5", *BASES, "BusCoords xy.csv", "Solve", "Export voltages"),
    )
    file = read_feeder(path)
    assert_agrees_with_opendss(file, 1e-4)
    lines = lines_of(file)
    assert (lines["a"].r_ohm, lines["a"].x_ohm, lines["a"].limit_kva) == pytest.approx((0.6, 0.8, 200 * 12.47 * 3**0.5))
    assert (lines["b"].limit_kva, lines["d"].limit_kva, sites_of(file)["a"].position) == (500, None, (3, 4))
    assert [load.kw for load in file.loads] == [450, 300, 250]
    for words in ("balanced equivalent", "Line.tie, Line.cut", "10 kW of load", "Generator.g", "snapshot: export"):
        assert words in notes_of(file)
    assert {entry.name for entry in tmp_path.iterdir()} == {"circuit.dss", "XY.csv"}


def test_a_bank_of_regulators_stays_at_its_solved_taps(circuit):
    units = [
        f"New Transformer.r{n} phases=1 buses=[a.{n} b.{n}] kvs=[7.2 7.2] kvas=[900 900] xhl=0.01\n"
        f"New RegControl.r{n} transformer=r{n} winding=2 vreg={121 + 2 * n} band=1 ptratio=60"
        for n in (1, 2, 3)
    ]
    file = read_feeder(circuit(*units, "New Load.b bus1=b kv=12.47 kw=300", *BASES))
    assert_agrees_with_opendss(file, 1e-4)
    assert file.reference_v_pu["b"] == pytest.approx([123 / 120, 125 / 120, 127 / 120], abs=0.005)
    assert lines_of(file)["b"].limit_kva == pytest.approx(2700)


def test_regulators_in_open_delta(circuit):
    path = circuit(
        "New Transformer.r1 phases=1 buses=[a.1.2 b.1.2] kvs=[12.47 12.47] kvas=[2000 2000] xhl=1 taps=[1 1.05]",
        "New Transformer.r2 like=r1 buses=[a.3.2 b.3.2] taps=[1 1.05]",
        "New Line.jumper phases=1 bus1=a.2 bus2=b.2 r1=1e-3 r0=1e-3 x1=0 x0=0",
        *BASES,
    )
    line = lines_of(read_feeder(path))["b"]
    assert (line.ratio, line.limit_kva) == pytest.approx((1.05, 2000 * 3**0.5), rel=1e-4)


def test_a_single_phase_lateral_carries_its_whole_load_and_returns_by_its_neutral(circuit):
    path = circuit(
        "New Line.one phases=1 bus1=a.2 bus2=b.2 rmatrix=[2] xmatrix=[1] normamps=50",
        "New Line.two phases=2 bus1=a.3.0 bus2=c.3.4 rmatrix=[2 | 0.5 2] xmatrix=[1 | 0.75 1]",
        *BASES,
    )
    one, two = map(lines_of(read_feeder(path)).get, "bc")
    assert (one.r_ohm, one.x_ohm, one.limit_kva) == pytest.approx((6, 3, 50 * 12.47 / 3**0.5))
    assert (two.r_ohm, two.x_ohm) == pytest.approx((9, 1.5))


def test_a_centre_tapped_service_with_no_voltage_bases(circuit):
    path = circuit(
        "New Transformer.t phases=1 windings=3 buses=[a.2 b.1.0 b.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]",
        "~ %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4",
        "New Line.drop phases=2 bus1=b.1.2 bus2=c.1.2 rmatrix=[0.04 | 0.01 0.04] xmatrix=[0.02 | 0.01 0.02]",
        "New Load.c phases=2 bus1=c.1.2 kv=0.208 kw=20",
    )
    file = read_feeder(path)
    assert_agrees_with_opendss(file, 1e-3)
    assert 0.95 < voltages(file)["c"] < 0.97


def test_what_has_no_balanced_equivalent_is_refused_with_its_buses(circuit):
    path = circuit(
        "New Transformer.t windings=3 buses=[a b c] kvs=[12.47 0.48 0.208]",
        *("New Line.fused bus1=a bus2=d", "Open Line.fused 1 2", "New Isource.i bus1=a amps=1"),
    )
    message = refusal(path)
    assert "Transformer.t at bus a, b, c is a three-winding" in message
    assert "Line.fused at bus a, d is open on only some" in message
    assert "Isource.i at bus a is a second source" in message


def test_an_error_of_opendss_names_the_file_and_line(circuit, write):
    write(["! lines", "New Line.b bus1=a bus2=b linecode=nope"], "lines.dss")
    assert "lines.dss line 2: OpenDSS says" in refusal(circuit("Redirect lines.dss"))


def test_the_missing_extra_is_named(circuit, monkeypatch):
    monkeypatch.setattr(read, "find_spec", lambda name: None)
    assert 'pip install "feedermarket[opendss]"' in refusal(circuit())
