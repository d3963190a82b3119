import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.feeders.read import read_feeder
from tests.core.readers.feeders.feeder_files import EXAMPLES, quick
from tests.core.readers.feeders.opendss_files import (
    STREET,
    WIDE,
    assert_agrees,
    customers_of,
    read_lines,
    said,
    settled,
)

HOME = f"New Load.home bus1=end.1 phases=1 kv=0.23 kw=9 {WIDE}"
FOUR_WIRES = (
    "New Linecode.four nphases=4 rmatrix=[.3|.05 .3|.05 .05 .3|.05 .05 .05 .4] cmatrix=[0|0 0|0 0 0|0 0 0 0] "
    "xmatrix=[.7|.6 .7|.58 .6 .7|.57 .58 .6 .7]"
)
CENTRE_TAP = "New Transformer.pole phases=1 windings=3 buses=[grid.2 s.1.0 s.0.2] kvs=[6.35 .12 .12] kvas=[50 50 50]"
KINDS = {  # the lines after STREET, and each customer's phases and base voltage
    "a neutral": (
        [
            FOUR_WIRES,
            "Edit Transformer.t buses=[grid lv.1.2.3.4] wdg=2 rneut=5",
            "New Line.row bus1=lv.1.2.3.4 bus2=row.1.2.3.4 linecode=four length=0.3",
            f"New Load.one bus1=row.2.4 phases=1 kv=0.23 kw=12 rneut=30 {WIDE}",
            f"New Load.turned bus1=row.4.3 phases=1 kv=0.23 kw=2 {WIDE}",
            f"New Load.three bus1=row.1.2.3.4 kv=0.4 kw=6 {WIDE}",
        ],
        {"one": ("b", 230), "turned": ("c", 230), "three": ("a b c", 230)},
    ),
    "delta": (
        [f"New Load.d bus1=end conn=delta kv=0.4 kw=30 {WIDE}", f"New Load.w bus1=end.3.1 phases=1 kv=0.4 {WIDE}"],
        {"d": ("ab bc ca", 400), "w": ("ca", 400)},
    ),
    "a centre tap": (
        [
            CENTRE_TAP,
            f"New Load.stove bus1=s.1.2 phases=1 kv=0.24 kw=8 {WIDE}",
            f"New Load.lamps bus1=s.1.2 phases=2 kv=0.208 kw=3 {WIDE}",
        ],
        {"stove": ("ab", 240), "lamps": ("a b", 120)},
    ),
    "a high leg": (
        [
            CENTRE_TAP,
            "New Transformer.power phases=1 buses=[grid.3 s.2.3] kvs=[6.35 .24] kvas=[25 25]",
            f"New Load.motor bus1=s conn=delta kv=0.24 kw=9 {WIDE}",
        ],
        {"motor": ("ab bc ca", 240)},
    ),
    "three windings": (
        [
            "New Transformer.y windings=3 buses=[grid m ter] conns=[wye wye delta] kvs=[11 3.3 .69] kvas=[900 900 300]",
            f"New Load.m bus1=m.1 phases=1 kv=1.905 kw=100 {WIDE}",
            f"New Load.ter bus1=ter conn=delta kv=0.69 kw=80 {WIDE}",
        ],
        {"m": ("a", 1905), "ter": ("ab bc ca", 690)},
    ),
    "two phases": (
        [
            "New Transformer.two phases=2 buses=[grid.1.2 f.1.2] conns=[delta wye] kvs=[11 0.4] kvas=[30 30] xhl=3",
            f"New Load.farm bus1=f.2 phases=1 kv=0.231 kw=3 {WIDE}",
        ],
        {"farm": ("b", 231)},
    ),
    "an autotransformer": (
        [
            "New AutoTrans.u buses=[grid u] kvs=[11 6.6] kvas=[2000 2000] xhx=5",
            f"New Load.u bus1=u kv=6.6 kw=500 {WIDE}",
        ],
        {"u": ("a b c", 3811)},
    ),
    "a weak source": (["Edit Vsource.source z1=[9 20] z2=[12 15] z0=[20 50] angle=17", HOME], {"home": ("a", 230)}),
    "a loop and more sources": (
        [
            *("New Line.b bus1=lv bus2=b r1=0.1 x1=0.03", "New Line.c bus1=b bus2=end r1=0.1 x1=0.03", HOME),
            "New Vsource.other bus1=b basekv=0.4 pu=1.02 angle=-30 mvasc3=2 mvasc1=2",
            "New Isource.i bus1=end.2 phases=1 amps=20 angle=-150",
        ],
        {"home": ("a", 230)},
    ),
    "open conductors": (
        [
            *("New Line.cable bus1=grid bus2=far c1=9000 c0=9000", "Open Line.cable 2", "Open Line.main 1 3", HOME),
            *("New Line.tie bus1=lv bus2=end switch=y", "Open Line.tie 1", "New Line.off bus1=lv bus2=end enabled=no"),
        ],
        {"home": ("a", 230)},
    ),
    "no earth": (
        [
            "New Transformer.d buses=[grid d] conns=[delta delta] kvs=[11 0.48] kvas=[300 300]",
            "New Capacitor.c bus1=d bus2=d.4.4.4 kv=0.48 kvar=30",
            f"New Load.d bus1=d.1.2 phases=1 kv=0.48 kw=40 {WIDE}",
            "Calcv",
        ],
        {"d": ("ab", 480)},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_circuit_agrees_with_opendss(tmp_path, kind):
    lines, expected = [*STREET, *KINDS[kind][0]], KINDS[kind][1]
    file = read_lines(tmp_path, lines)
    assert_agrees(file, lines)
    found = {name: (" ".join(one.phases), round(one.base_volts)) for name, one in customers_of(file).items()}
    assert found == expected
    assert not file.warnings


@st.composite
def random_feeders(draw):
    """A tree of four-wire lines with a few loops, earths and capacitors, and customers of every connection."""
    lines = [
        *STREET[:2],
        FOUR_WIRES,
        f"Edit Transformer.t buses=[grid b0.1.2.3.4] wdg=2 rneut={draw(st.integers(0, 9))}",
    ]
    count = draw(st.integers(1, 8))
    ends = [(draw(st.integers(0, bus - 1)), bus) for bus in range(1, count + 1)] + [(0, count)] * draw(st.booleans())
    for at, (near, far) in enumerate(ends):
        length = draw(st.floats(0.005, 0.06))
        lines.append(f"New Line.l{at} bus1=b{near}.1.2.3.4 bus2=b{far}.1.2.3.4 linecode=four length={length}")
        lines += [f"New Reactor.e{at} phases=1 bus1=b{far}.4 r=10 x=0"] * draw(st.booleans())
        lines += [f"New Capacitor.c{at} bus1=b{far} kv=0.4 kvar=5 conn=delta"] * draw(st.booleans())
        one, other, _ = draw(st.permutations("123"))
        connections = [f".{one}.4 phases=1 kv=.23", f".{one}.{other} phases=1 kv=.4", ".1.2.3.4 kv=.4", " conn=d kv=.4"]
        kind = draw(st.sampled_from(["Load", "Load", "Generator"]))
        power = f"kw={draw(st.floats(0.1, 8))} kvar={draw(st.floats(-3, 3))}"
        lines.append(f"New {kind}.x{at} bus1=b{far}{draw(st.sampled_from(connections))} {power} {WIDE}")
    return lines


@settings(quick, max_examples=12)
@given(random_feeders())
def test_a_random_feeder_agrees_with_opendss(tmp_path, lines):
    assert_agrees(read_lines(tmp_path, lines), lines)


def test_the_example_is_read_by_phase_in_another_process():
    file = read_feeder(EXAMPLES / "village.dss", phases="auto")
    customers, v_pu = file.feeder.circuit.customers, settled(file)[1][:, 0]
    reference = [volts / one.base_volts for one in customers for volts in file.reference_port_volts[one.name]]
    assert v_pu == pytest.approx(reference, abs=1e-6)


def test_three_single_phase_sources_follow_their_own_phases(tmp_path):
    lines = [
        "New Circuit.c bus1=grid.1 phases=1 basekv=6.35 pu=1.01",
        "New Vsource.c bus1=grid.3 phases=1 basekv=6.35 pu=0.99 angle=120",
        "New Vsource.b bus1=grid.2 phases=1 basekv=6.35 angle=-120",
        *(*STREET[1:], HOME),
    ]
    file = read_lines(tmp_path, lines)
    assert_agrees(file, lines)
    assert [(one.phases, one.v_pu) for one in file.feeder.circuit.sources] == [([0], 1.01), ([2], 0.99), ([1], 1)]


@pytest.mark.parametrize("phases", ["each", "balanced"])
def test_a_positive_sequence_circuit_stands_for_three_phases(tmp_path, phases):
    def lines(count, kv, lv_kv):
        return [
            f"New Circuit.c phases={count} basekv={kv} bus1=grid r1=0.1 x1=1 r0=0.1 x0=1",
            f"New Transformer.t phases={count} buses=[grid lv] kvs=[{kv} {lv_kv}] kvas=[{50 * count} {50 * count}]",
            f"New Line.a phases={count} bus1=lv bus2=end r1=0.1 x1=0.03 r0=0.1 x0=0.03 c1=0 c0=0 normamps=90",
            f"New Load.a phases={count} bus1=end kv={lv_kv} kw={12 * count} {WIDE}",
            f"New PVSystem.p phases={count} bus1=end kv={lv_kv} pmpp={4 * count} kva={5 * count}",
            f"New Capacitor.c phases={count} bus1=end kv={lv_kv} kvar={2 * count}",
        ]

    one = read_lines(tmp_path, [*lines(1, 11 / 3**0.5, 0.4 / 3**0.5), "Set CktModel=Positive"], phases)
    three = read_lines(tmp_path, lines(3, 11, 0.4), phases)
    assert [load.kw for load in one.loads] == [36]
    for key in ("r_ohm", "limit_kva"):
        assert [getattr(line, key) for line in one.feeder.lines] == pytest.approx(
            [getattr(line, key) for line in three.feeder.lines]
        )
    if phases == "each":
        assert settled(one)[1] == pytest.approx(settled(three)[1], abs=1e-7)
    else:
        assert one.feeder.sites[-1].load_kw == pytest.approx(-12, abs=0.01)


@pytest.mark.parametrize("phases", ["each", "balanced"])
def test_two_loads_of_one_name_are_both_read(tmp_path, phases):
    twins = ["Set AllowDuplicates=yes", "New Load.x bus1=lv kv=0.4 kw=7", "New Load.x bus1=end kv=0.4 kw=2"]
    file = read_lines(tmp_path, [*STREET, *twins], phases)
    assert [(load.node, load.kw) for load in file.loads] == [("lv", 7), ("end", 2)]
    assert phases == "balanced" or list(customers_of(file)) == ["x", "x_2"]


def test_a_floating_star_becomes_a_delta(tmp_path):
    unearthed = "New Transformer.d buses=[grid d] conns=[delta delta] kvs=[11 0.48] kvas=[300 300]"
    rest = [*STREET, HOME, unearthed, "Calcv"]
    stars = ["a bus1=end.1.2.3.4 kv=0.4 kw=30", "b bus1=d kv=0.48 kw=90", "c bus1=end.2.3.5 phases=2 kv=0.4 kw=4"]
    file = read_lines(tmp_path, [*rest, *(f"New Load.{star} model=2" for star in stars)])
    assert_agrees(file, [*rest, *(f"New Load.{star} conn=delta {WIDE}" for star in stars), "Load.c.phases=1"])
    assert "neutral floats: Load.a, Load.b, Load.c" in said(file)[0]
    assert "no solution" not in said(file)[1]


def test_a_load_that_earths_its_neutral_solidly_draws_through_the_earth(tmp_path):
    file = read_lines(tmp_path, [*STREET, f"{HOME} bus1=end.1.4 rneut=0", "Calcv"])
    assert settled(file)[1] == pytest.approx(settled(read_lines(tmp_path, [*STREET, HOME, "Calcv"]))[1], abs=1e-6)


def test_what_has_no_supply_is_dropped_and_named(tmp_path):
    file = read_lines(
        tmp_path,
        [
            *(*STREET, HOME, "Open Line.main 2 3", "New Line.on bus1=end bus2=on c1=0 c0=0"),
            *("New Load.fused bus1=on.3 phases=1 kv=0.23", f"New Load.shop bus1=on kv=0.4 kw=9 {WIDE}"),
            *("New Line.cut bus1=lv bus2=dead", "Open Line.cut 1", "New Load.dead bus1=dead kv=0.4 kw=20"),
        ],
    )
    notes, warnings = said(file)
    assert [load.kw for load in file.loads] == pytest.approx([9, 6])
    assert customers_of(file)["shop"].phases == ["a", "b"]
    assert "20 kW of load, as no closed line joins them to the root: dead" in notes
    assert "no supply: Load.fused" in warnings
    assert "live phases is kept: Load.shop" in warnings
    assert settled(file)[1][:, 0] * 230 == pytest.approx(
        [*file.reference_port_volts["home"], *file.reference_port_volts["shop"]], abs=1e-3
    )


def test_generation_joins_the_load_on_its_ports(tmp_path):
    on = {phase: f"bus1=end.{phase} phases=1 kv=0.23" for phase in (1, 2, 3)}
    file = read_lines(
        tmp_path,
        [
            *(*STREET, f"New Load.H1 {on[1]}", f"New Load.H2 {on[1]}", f"New PVSystem.pv_h2 {on[1]} pmpp=4 kva=4"),
            *(f"New Generator.h1 {on[2]} kw=1", f"New Storage.shed {on[3]}", f"New PVSystem.x {on[1]} pmpp=2 kva=2"),
        ],
    )
    names = list(customers_of(file))
    assert {device.name: names[device.customer] for device in file.devices} == {
        **{"load.h1": "h1", "load.h2": "h2", "pvsystem.pv_h2": "h2", "pvsystem.x": "h1"},
        **{"generator.h1": "generator.h1", "storage.shed": "shed"},
    }


@pytest.mark.parametrize(
    ("commands", "base_volts"),
    [
        ([], 230),
        (["CalcVoltageBases"], 250),  # and not OpenDSS's default of 480 V
        (["Set VoltageBases=[11 0.4]", "CalcVoltageBases"], 231),
        (["Set VoltageBases=[11 0.415]"], 240),
        (["Set VoltageBases=[11 0.23]", "CalcVoltageBases"], 250),
        (["Set VoltageBases=[11]", "CalcVoltageBases"], 250),
    ],
)
def test_a_base_is_one_that_the_ratings_support(tmp_path, commands, base_volts):
    file = read_lines(tmp_path, [*STREET, "Edit Transformer.t kvs=[11 0.433]", HOME, *commands], base_kv=0.433)
    assert round(customers_of(file)["home"].base_volts) == base_volts


def test_ratings_are_amps_for_a_line_and_kva_for_a_transformer(tmp_path):
    file = read_lines(tmp_path, [*STREET, "New Line.plain bus1=end bus2=far"])
    assert {part.name: (part.rating_amps, part.rating_kva) for part in file.feeder.circuit.elements} == {
        **{"line.main": (150, None), "line.plain": (None, None), "transformer.t": (None, 250)}
    }


def test_the_gap_to_the_files_own_load_models_is_reported(tmp_path):
    file = read_lines(tmp_path, [*STREET, "New Load.heater bus1=end.1 phases=1 kv=0.23 kw=50 model=2"])
    assert_agrees(file, [*STREET, f"New Load.heater bus1=end.1 phases=1 kv=0.23 kw=50 {WIDE}"])
    assert "pu, at customer heater" in said(file)[1]


@pytest.mark.parametrize(
    ("device", "kv"),
    [
        ("Load.x bus1=end kw=30", 0.4),
        ("Load.x bus1=end.1 phases=1 kv=230 kw=9", 0.23),
        ("Load.x bus1=end.1.2.3.4 kw=30 model=2", 0.4),
        ("Load.x bus1=grid kv=0.4 kw=30", 11),
        ("Generator.x bus1=end.1.2 phases=1 conn=delta kw=9", 0.4),
        ("Storage.x bus1=end state=discharging", 0.4),
    ],
)
def test_a_device_whose_kv_is_wrong_keeps_its_power_with_a_warning(tmp_path, device, kv):
    right = read_lines(tmp_path, [*STREET, f"New {device} kv={kv}"])
    wrong = read_lines(tmp_path, [*STREET, f"New {device}"])
    assert wrong.devices[0].kw == pytest.approx(right.devices[0].kw)
    assert wrong.reference_port_volts["x"] == pytest.approx(right.reference_port_volts["x"])
    assert "rated far from their bus's voltage" in said(wrong)[1]
    assert not right.warnings


@pytest.mark.parametrize("zero", ["0", ".0", "0.000E+00"])
def test_a_line_of_no_length_is_read(tmp_path, zero):
    assert "stub" in read_lines(tmp_path, [*STREET, f"New Line.stub bus1=end bus2=stub length={zero}"]).feeder.nodes()


def test_the_cause_of_an_error_in_a_long_line_is_not_cut_off(tmp_path):
    with pytest.raises(InputError, match='line 4: OpenDSS says: Invalid inline math entry: "5;"'):
        read_lines(tmp_path, [*STREET, f"New Load.x bus1=end {'kv=0.4 ' * 60} kw=5;"])


def test_root_chooses_among_separate_feeders(tmp_path):
    lines = [*STREET, "New Vsource.v bus1=Other basekv=22", "New Line.o bus1=other bus2=far"]
    assert "Vsource.v at bus other" in said(read_lines(tmp_path, lines))[0]
    assert read_lines(tmp_path, lines, root="OTHER").feeder.nodes() == ["other", "far"]


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        ([], {"root": "gird"}, "source only at bus grid. Did you mean"),
        ([], {"base_kv": 3.3}, "buses are at 11, 0.4 kV"),
        (["Open Transformer.t 1"], {}, "no closed line leaves the source"),
        (["New VCCS.v bus1=end"], {}, "VCCS.v at bus end is of a kind that is not modelled"),
        (
            [f"New Load.x{n} bus1=end.{n}.4 phases=1 kv=0.23 model=2" for n in "123"],
            {},
            "Load.x1 at bus end has no path",
        ),
        ([f"New Line.{'x' * 100} bus1=end bus2=far"], {}, "more than 100 characters"),
    ],
)
def test_what_cannot_be_modelled_is_refused(tmp_path, lines, options, message):
    with pytest.raises(InputError, match=f"master.dss: .*{message}"):
        read_lines(tmp_path, [*STREET, *lines], **options)


def test_too_many_buses_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BUSES", 2)
    with pytest.raises(InputError, match="line 3: the scripts name more than the limit of 2 buses"):
        read_lines(tmp_path, STREET)
    with pytest.raises(InputError, match="3 buses are supplied"):
        read_lines(tmp_path, [*STREET[:2], "New Line.main lv end"])


def test_a_fragment_is_refused_for_its_missing_circuit(tmp_path):
    with pytest.raises(InputError, match="has no 'New Circuit'"):
        read_lines(tmp_path, ["Edit Vsource.Source basekv=11", *STREET[1:]])


def test_the_balanced_equivalent_warns_of_a_large_error_at_a_customer(tmp_path):
    assert not read_lines(tmp_path, [*STREET, "New Load.even bus1=end kv=0.4 kw=27"], "balanced").warnings
    lines = [*STREET, HOME, "Set VoltageBases=[11 0.4]", "CalcVoltageBases"]
    true_pu = settled(read_lines(tmp_path, lines))[1].item()
    assert f"where OpenDSS gives {true_pu:.4f}" in said(read_lines(tmp_path, lines, "balanced"))[1]


def test_the_balanced_equivalent_warns_that_solar_shines_by_night(tmp_path):
    lines = [*STREET, "New PVSystem.roofs bus1=end kv=0.4 pmpp=6 kva=6", "New Generator.g bus1=end kv=0.4 kw=2"]
    assert "6.0 kW by night too" in said(read_lines(tmp_path, lines, "balanced"))[1]


def test_the_balanced_equivalent_warns_of_default_bases_that_do_not_fit(tmp_path):
    file = read_lines(tmp_path, [*STREET, "Edit Transformer.t kvs=[11 0.433]", "CalcVoltageBases"], "balanced")
    assert "0.48 kV for a rating of 0.433 kV" in said(file)[1]
