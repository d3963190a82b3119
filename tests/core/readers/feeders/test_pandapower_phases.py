import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from feedermarket_core.readers.feeders.own_load import OwnLoad
from feedermarket_core.readers.feeders.read import read_feeder
from tests.core.readers.feeders import feeder_files as files
from tests.core.readers.feeders.feeder_files import notes_of, port_pu, refusal

CABLE = {"length_km": 0.2, "r_ohm_per_km": 0.3, "x_ohm_per_km": 0.08, "c_nf_per_km": 500.0, "max_i_ka": 0.2}
ZERO = {"r0_ohm_per_km": 1.1, "x0_ohm_per_km": 0.35, "c0_nf_per_km": 250.0}
TRAFO = {
    "hv_bus": 0,
    "lv_bus": 1,
    "sn_mva": 0.16,
    "vn_hv_kv": 11,
    "vn_lv_kv": 0.41,
    "vk_percent": 4.5,
    "vkr_percent": 1.4,
}
TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 1, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
WINDINGS = {"vector_group": "Dyn", "shift_degree": 150, "vk0_percent": 4.0, "vkr0_percent": 1.2}
CORE = {"pfe_kw": 0.4, "i0_percent": 0.5, "mag0_percent": 800.0, "mag0_rx": 0.1, "si0_hv_partial": 0.8}
GRID = {"bus": 0, "vm_pu": 1.02, "s_sc_max_mva": 15.0, "rx_max": 0.3, "x0x_max": 2.0, "r0x0_max": 0.2}


def asymmetric(bus, *kw, **columns):
    powers = {f"p_{phase}_mw": part / 1e3 for phase, part in zip("abc", kw, strict=True)}
    return {"bus": bus, **powers, **{f"q_{phase}_mvar": powers[f"p_{phase}_mw"] / 4 for phase in "abc"}, **columns}


def load(bus, kw, **columns):
    return {"bus": bus, "p_mw": kw / 1e3, "q_mvar": 0.0, **columns}


TABLES = {
    "bus": [{"vn_kv": 11}, *[{"vn_kv": 0.4}] * 4],
    "ext_grid": [GRID],
    "trafo": [TRAFO | TAP | WINDINGS | CORE],
    "line": [CABLE | ZERO | {"from_bus": near, "to_bus": far} for near, far in ((1, 2), (2, 3))],
    "switch": [{"bus": 3, "element": 4, "et": "b", "closed": True}],
    "load": [load(4, 6, name="end")],
    "asymmetric_load": [asymmetric(3, 14, 2, 0, name="farm"), asymmetric(2, 0, 9, 0, name="welder", type="delta")],
    "asymmetric_sgen": [asymmetric(4, 0, 0, 5, name="PV roof")],
    "shunt": [{"bus": 2, "p_mw": 0.0, "q_mvar": -0.008}],
}
RING = [*TABLES["line"], CABLE | ZERO | {"from_bus": 1, "to_bus": 3}]


def with_trafo(**columns):
    return {"trafo": [TABLES["trafo"][0] | columns]}


@pytest.fixture
def net(write):
    return lambda **changes: write(files.pandapower_json(TABLES | changes), "net.json")


# With each, the voltages of the last bus's phases from runpp_3ph of pandapower 3.5.6.
CASES = {
    "Dyn": ({}, [0.9385519, 1.0158453, 1.0504127]),
    "YNyn": (with_trafo(vector_group="YNyn", shift_degree=0), [0.936961, 1.0178832, 1.0499719]),
    "Yzn": (with_trafo(vector_group="Yzn"), [0.9164471, 1.0470308, 1.0420618]),
    "ring": ({"line": RING}, [0.9913479, 1.0174327, 1.0301419]),
    "open ring": (
        {"line": RING, "switch": [*TABLES["switch"], {"bus": 3, "element": 2, "et": "l", "closed": False}]},
        [0.9385534, 1.0158468, 1.0504141],
    ),
    "two transformers": (
        {"trafo": [*TABLES["trafo"], TABLES["trafo"][0] | {"tap_pos": 0}]},
        [0.955272, 1.0287975, 1.0626303],
    ),
}


@pytest.mark.parametrize(("changes", "expected_pu"), CASES.values(), ids=CASES)
def test_voltages_are_those_of_pandapowers_three_phase_flow(net, changes, expected_pu):
    assert_allclose(port_pu(read_feeder(net(**changes), phases="auto"))["end"], expected_pu, atol=2e-7, rtol=0)


def test_each_load_is_a_customer_and_unequal_phases_are_one_each(net):
    file = read_feeder(net(), phases="auto")
    customers = file.feeder.circuit.customers

    assert [(customer.name, customer.bus, customer.phases) for customer in customers] == [
        ("end", "4", ["a", "b", "c"]),
        ("farm_a", "3", ["a"]),
        ("farm_b", "3", ["b"]),
        ("farm_c", "3", ["c"]),
        ("welder", "2", ["bc"]),
        ("PV roof", "4", ["c"]),
    ]
    assert [device.kw for device in file.devices] == pytest.approx([-6, -14, -2, 0, -9, 5])
    assert [device.customer for device in file.devices] == list(range(6))
    assert file.loads == read_feeder(net()).loads
    assert (file.feeder.base_kv, file.feeder.circuit.street.injections) == (0.4, [])


def test_a_name_that_does_not_tell_a_load_apart_gives_way_to_its_index(net):
    loads = [load(2, 1, name=name) for name in (None, "Home", "home", "load_0", 17, "x" * 101)]
    file = read_feeder(net(load=loads, asymmetric_load=[], asymmetric_sgen=[]), phases="each")
    names = [customer.name for customer in file.feeder.circuit.customers]
    assert names == ["load_0_2", "load_1", "load_2", "load_0", "17", "load_5"]


def test_generators_and_storage_join_the_load_that_has_their_ports(net):
    sgens = [load(4, 3, type="PV"), load(4, 2, type="WP", name="PV lane"), load(1, 4, type="wye", name="solar farm")]
    file = read_feeder(net(sgen=sgens, storage=[load(4, 1)], asymmetric_load=[], asymmetric_sgen=[]), phases="each")
    assert [(device.kind, device.customer, device.kw) for device in file.devices] == [
        ("load", 0, -6),
        ("solar", 0, 3),
        ("generator", 0, 2),
        ("solar", 1, 4),
        ("storage", 0, -1),
    ]


def test_a_balanced_read_warns_that_solar_shines_by_night(net):
    path = net(sgen=[load(4, 3, type="PV"), load(4, 2, type="WP")], asymmetric_load=[], asymmetric_sgen=[])
    (warning,) = read_feeder(path, phases="balanced").warnings
    assert "3.0 kW by night too" in warning and warning.endswith(": sgen 0.")


def test_a_balanced_read_keeps_the_power_of_asymmetric_loads_and_warns_of_its_error(net):
    balanced, phased = read_feeder(net(), phases="balanced"), read_feeder(net(), phases="each")
    error_pu = files.voltages(balanced)["4"] - port_pu(phased)["end"][0]

    assert sum(load.kw for load in balanced.loads) == pytest.approx(31)
    assert balanced.v_port_error_pu == pytest.approx(error_pu, abs=1e-6)
    assert f"off by {error_pu:.4f} pu" in balanced.warnings[-1] and "on phase a" in balanced.warnings[-1]
    assert phased.warnings == []
    assert read_feeder(net(asymmetric_load=[asymmetric(3, 2, 2, 2.1)], asymmetric_sgen=[])).warnings == []


def test_without_zero_sequence_data_auto_is_balanced_and_each_says_what_it_assumes(net):
    bare = {"line": [{k: v for k, v in line.items() if k not in ZERO} for line in TABLES["line"]]}
    path = net(**bare, trafo=[TRAFO | {"shift_degree": 30}])
    assert read_feeder(path, phases="auto").feeder.circuit is None
    assumed = read_feeder(path, phases="each")
    assert "3 times their positive-sequence one: line 0, line 1." in notes_of(assumed)
    assert "taken as Dyn" in notes_of(assumed)

    zero = {"r0_ohm_per_km": 0.9, "x0_ohm_per_km": 0.24, "c0_nf_per_km": 500.0}
    trafo = TRAFO | {"shift_degree": 30, "vector_group": "Dyn1"}
    stated = read_feeder(net(line=[line | zero for line in TABLES["line"]], trafo=[trafo]), phases="auto")
    assert_allclose(OwnLoad.of(assumed).port_pu, OwnLoad.of(stated).port_pu, atol=1e-8)


@pytest.mark.parametrize("group", ["Dyn5", "Yyn0", "YNyn", "Dzn", "YNd", "Dd", "Yy", "ZNyn", "YNa0"])
def test_balanced_loads_get_the_balanced_voltages_behind_any_windings(net, group):
    path = net(**with_trafo(vector_group=group), asymmetric_load=[], asymmetric_sgen=[], load=[load(4, 40)], shunt=[])
    file = read_feeder(path, phases="each")

    assert_allclose(OwnLoad.of(file).port_pu, files.voltages(read_feeder(path))["4"], atol=1e-7)
    assert ("Connected in delta" in notes_of(file)) == (group in ("YNd", "Dd", "Yy"))


def test_an_earthing_resistor_lowers_a_loaded_phase_as_the_same_resistance_in_the_neutral_does(net):
    changes = {"asymmetric_load": [asymmetric(3, 8, 0, 0)], "asymmetric_sgen": [], "shunt": []}
    lines = [line | {"c0_nf_per_km": 0} for line in TABLES["line"]]
    earthed = port_pu(read_feeder(net(**changes, line=lines, **with_trafo(rn_ohm=0.1)), phases="each"))
    lines[0] |= {"r0_ohm_per_km": 1.1 + 3 * 0.1 / 0.2}
    assert earthed["end"] == pytest.approx(port_pu(read_feeder(net(**changes, line=lines), phases="each"))["end"])


def test_lines_are_rated_in_amps_and_transformers_in_kva(net):
    elements = {element.name: element for element in read_feeder(net(), phases="each").feeder.circuit.elements}
    assert (elements["line.1-2"].rating_amps, elements["transformer.0-1"].rating_kva) == pytest.approx((200, 160))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (with_trafo(vector_group="Star"), "trafo 0: vector_group is 'Star'"),
        (with_trafo(vkr0_percent=9), "vkr0_percent is 9, which is not between 0 and vk0_percent"),
        (with_trafo(vector_group="Dd"), "asymmetric_load 0 a is between a phase and neutral at bus 3"),
        ({"line": [TABLES["line"][0] | {"x0_ohm_per_km": None}, TABLES["line"][1]]}, "line 0: x0_ohm_per_km is empty"),
        ({"line": [line | {"r0_ohm_per_km": -1} for line in RING[:2]]}, "r0_ohm_per_km is -1, which is negative"),
    ],
)
def test_wrong_zero_sequence_data_is_refused_and_only_warned_of_in_a_balanced_read(net, changes, message):
    assert message in refusal(net(**changes), phases="auto")
    assert message in read_feeder(net(**changes), phases="balanced").warnings[-1]


CELLS = [(table, column) for table, rows in TABLES.items() for column in rows[0]]


@files.quick
@given(st.sampled_from(CELLS), st.sampled_from([None, 0, -1, 1e308, 1e-320, 1e-30, 1e30, math.inf, "x", [], True]))
def test_a_wrong_cell_never_crashes(net, cell, value):
    table, column = cell
    path = net(**{table: [TABLES[table][0] | {column: value}, *TABLES[table][1:]]})
    files.assert_read_or_refused_by_name(path, phases="each")
