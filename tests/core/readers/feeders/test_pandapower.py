import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from feedermarket_core.readers.feeders.own_load import OwnLoad
from feedermarket_core.readers.feeders.read import read_feeder
from tests.core.readers.feeders import feeder_files as files
from tests.core.readers.feeders.feeder_files import lines_of, notes_of, refusal, sites_of

LINE = {"from_bus": 1, "to_bus": 2, "length_km": 0.5, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.1, "max_i_ka": 0.25}
TRAFO = {"hv_bus": 0, "lv_bus": 1, "sn_mva": 0.4, "vn_hv_kv": 10, "vn_lv_kv": 0.4, "vk_percent": 5, "vkr_percent": 3}
TAP = {"tap_side": "hv", "tap_neutral": 1, "tap_pos": 3, "tap_step_percent": 2.5}
TABLES = {
    "bus": [{"vn_kv": 10}, {"vn_kv": 0.4}, {"vn_kv": 0.4}, {"vn_kv": 0.4}],
    "ext_grid": [{"bus": 0, "vm_pu": 1.01}],
    "trafo": [TRAFO],
    "line": [LINE],
    "switch": [{"bus": 2, "element": 3, "et": "b", "closed": True}],
    "load": [{"bus": 3, "p_mw": 0.02, "q_mvar": 0.01, "scaling": 0.5}],
}


@pytest.fixture
def net(write):
    def net(**changes):
        return write(files.pandapower_json(TABLES | changes, f_hz=60), "net.json")

    return net


def test_lines_transformers_and_switches(net):
    file = read_feeder(net(line=[LINE | {"parallel": 2, "df": 0.8}]))
    found = [value for line in file.feeder.lines for value in (line.r_ohm, line.x_ohm, line.limit_kva)]
    assert found == pytest.approx([0.012, 0.016, 400, 0.05, 0.025, 160 * math.sqrt(3), 0, 0, None])
    assert (file.feeder.v_root_pu, file.loads[0].node, file.loads[0].kw) == (1.01, "3", 10)


@pytest.mark.parametrize(
    ("columns", "ratio", "r_ohm"),
    [
        (TAP, 1 / 1.05, 0.012),
        (TAP | {"tap_changer_type": "Ratio", "tap_side": "lv"}, 1.05, 0.012 * 1.05**2),
        (TAP | {"tap_changer_type": "Ratio", "tap_step_degree": 90}, 1 / math.hypot(1, 0.05), 0.012),
        (TAP | {"tap_changer_type": None}, 1, 0.012),
        (TAP | {"tap_phase_shifter": True}, 1, 0.012),
        ({"vn_lv_kv": 0.42}, 1.05, 0.012 * 1.05**2),
    ],
)
def test_taps_and_rated_voltages(net, columns, ratio, r_ohm):
    line = lines_of(read_feeder(net(trafo=[TRAFO | columns])))["1"]
    assert (line.ratio, line.r_ohm) == pytest.approx((ratio, r_ohm))


@pytest.mark.parametrize("phases", ["balanced", "each"])
@pytest.mark.parametrize(
    ("version", "columns", "ratio"),
    [
        ("2.14.11", {}, 1.05),
        ("2.14.11", {"tap_phase_shifter": False}, 1.05),
        ("3.1.0", {}, 1),
        (None, {"tap_changer_type": "Ratio"}, 1),
        ("3.1.0", {"tap_changer_type": "Ratio", "tap2_changer_type": None}, 1),
        ("3.1.0", {"tap_changer_type": "Ratio", "tap2_changer_type": "Ratio"}, 1.05),
    ],
)
def test_a_second_tap_needs_a_type_from_pandapower_3(write, version, columns, ratio, phases):
    second = {"tap2_side": "lv", "tap2_neutral": 0, "tap2_pos": 2, "tap2_step_percent": 2.5}
    tables = TABLES | {"trafo": [TRAFO | second | columns], "load": [{"bus": 3, "p_mw": 1e-9, "q_mvar": 0}]}
    file = read_feeder(write(files.pandapower_json(tables, format_version=version), "net.json"), phases=phases)
    assert OwnLoad.of(file).port_pu == pytest.approx(1.01 * ratio)
    assert ("no tap2_changer_type have no effect" in notes_of(file)) == (ratio == 1)


def test_a_transformer_draws_its_iron_losses_and_magnetising_power(net):
    sites = read_feeder(net(trafo=[TRAFO | {"pfe_kw": 1.2, "i0_percent": 0.5}])).feeder.sites
    assert sum(complex(site.shunt_kw, site.shunt_kvar) for site in sites) == pytest.approx(1.2 + 1.6j, rel=1e-3)


def test_a_tie_that_is_open_at_one_end_is_still_charged(net):
    switches = [*TABLES["switch"], {"bus": 3, "element": 1, "et": "l", "closed": False}]
    file = read_feeder(net(line=[LINE, LINE | {"to_bus": 3, "c_nf_per_km": 800}], switch=switches))
    assert lines_of(file)["2"].r_ohm == 0.1
    assert sites_of(file)["1"].shunt_kvar == pytest.approx(-2 * math.pi * 60 * 400e-9 * 400**2 / 1e3, rel=1e-4)


def test_what_stands_at_a_bus(net):
    phases = {f"{part}_{phase}_{unit}": 0.001 for phase in "abc" for part, unit in (("p", "mw"), ("q", "mvar"))}
    path = net(
        sgen=[{"bus": 2, "p_mw": 0.01, "q_mvar": 0}, {"bus": 2, "p_mw": 1, "q_mvar": 0, "in_service": False}],
        storage=[{"bus": 2, "p_mw": 0.004, "q_mvar": 0}],
        shunt=[{"bus": 2, "p_mw": 0, "q_mvar": -0.01, "step": 2, "vn_kv": 0.8}],
        asymmetric_load=[{"bus": 1, **phases}],
        motor=[{"bus": 2, "pn_mech_mw": 0.006, "cos_phi": 0.8, "efficiency_percent": 75}],
    )
    file = read_feeder(path)
    assert (sites_of(file)["2"].load_kw, sites_of(file)["2"].shunt_kvar) == pytest.approx((-6, -5))
    assert [complex(load.kw, load.kvar) for load in file.loads] == pytest.approx([10 + 5j, 3 + 3j, 8 + 6j])
    assert "out of service: sgen 1" in notes_of(file)


def test_a_bus_out_of_service_takes_all_that_stands_there_with_it(net):
    buses = [*TABLES["bus"][:3], {"vn_kv": 0.4, "in_service": False}]
    file = read_feeder(net(bus=buses, svc=[{"bus": 3, "in_service": True}]))
    assert (file.feeder.nodes(), file.loads) == (["0", "1", "2"], [])


def test_old_and_new_coordinates(net):
    buses = [TABLES["bus"][0], {"vn_kv": 0.4, "geo": '{"coordinates": [3, 4]}'}, *TABLES["bus"][2:]]
    sites = read_feeder(net(bus=buses, bus_geodata=[{"x": 1, "y": 2}])).feeder.sites
    assert [site.position for site in sites] == [(1, 2), (3, 4)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trafo3w": [{"hv_bus": 0, "mv_bus": 1, "lv_bus": 2, "in_service": True}]}, "bus 0, 1, 2 is a three-winding"),
        ({"gen": [{"bus": 2, "vm_pu": 1}]}, "gen 0 holds the voltage of bus 2"),
        ({"novelty": [{"bus": 2, "in_service": True}]}, "novelty 0 at bus 2 is of a kind that is not modelled"),
        ({"trafo": [TRAFO | {"tap_dependency_table": True}]}, "from a table by tap"),
        ({"line": [LINE | {"to_bus": 9}]}, "line 0: to_bus is 9"),
        ({"line": [LINE | {"length_km": None}]}, "line 0: length_km is empty"),
        ({"load": [{"bus": 3, "p_kw": 20, "q_kvar": 10}]}, "load 0: no column p_mw"),
    ],
)
def test_what_is_not_modelled_is_refused(net, changes, message):
    assert message in refusal(net(**changes))


CELLS = [(table, column) for table, rows in TABLES.items() for column in rows[0]]
CELLS += [("trafo", column) for column in (*TAP, "pfe_kw")] + [("bus", "geo"), ("line", "c_nf_per_km")]


@files.quick
@given(
    st.sampled_from(CELLS), st.sampled_from([None, 0, -1, 1e308, 1e-320, 10**400, math.inf, "x", [], {"a": 1}, True])
)
def test_a_wrong_cell_never_crashes(net, cell, value):
    table, column = cell
    files.assert_read_or_refused_by_name(net(**{table: [TABLES[table][0] | {column: value}, *TABLES[table][1:]]}))
