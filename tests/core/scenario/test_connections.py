"""Where homes and custom participants are connected, on a feeder that is modelled phase by phase."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from feedermarket_core.base.errors import InputError
from feedermarket_core.network.circuit import EARTH
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.phased.sequence import CircuitBuilder, two_port
from feedermarket_core.readers.phase_names import phases_in
from feedermarket_core.scenario.connections import Connector
from feedermarket_core.scenario.customers import Customers, Request
from tests.core.scenario.scenarios import customers_of, street_kva

ZONE = """
New Circuit.zone bus1=grid basekv=66 pu=1.0 mvasc3=3000 mvasc1=3000
New Transformer.zone buses=[grid busbar] conns=[delta wye] kvs=[66 11] kvas=[30000 30000] xhl=8
New Line.breaker bus1=busbar bus2=others switch=yes
New Line.feeder bus1=busbar bus2=town r1=0.3 x1=0.3 r0=0.9 x0=0.9 length=4 units=km
New Transformer.pole buses=[town lv] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] xhl=4
New Load.Others bus1=others kv=11 kw=9000
"""
TOWN = ("New Load.Mill bus1=town kv=11 kw=20", "New Load.Cottage bus1=lv.1 phases=1 kv=0.23094 kw=20")


def homes_at(built):
    homes = Counter()
    for connection, count in zip(built.setup.connections, built.setup.homes, strict=True):
        homes[connection] += count
    return homes


def in_the_street(built):
    return {name for name, kva in street_kva(built).items() if kva.any()}


@pytest.fixture
def listed(scripted, write):
    return lambda *rows, more=(), **settings: scripted(*more, fleet__file=write("fleet.csv", *rows), **settings)


def test_a_load_of_a_households_size_is_one_home_whatever_its_sign_and_a_larger_one_has_homes_by_size(scripted):
    built = scripted()
    customers = customers_of(built)

    assert homes_at(built) == {"housea": 1, "houseb": 1, "housec": 1, "housed": 1, "workshop": 10}
    assert built.setup.nodes == [customers[name].bus for name in built.setup.connections]
    assert in_the_street(built) == set()


def test_a_load_of_one_kw_has_the_size_that_its_shape_gives_it(scripted):
    built = scripted("New Loadshape.kw npts=2 interval=12 mult=[20 60]", "New Load.Shop bus1=near kv=0.4 kw=1 daily=kw")
    assert homes_at(built)["shop"] == 10


def test_a_bulk_load_at_the_substation_stays_in_the_background(scripted):
    built = scripted(*TOWN, base=ZONE, bases="66 11 0.4")
    assert homes_at(built) == {"mill": 5, "cottage": 1}
    assert in_the_street(built) == {"others"}
    assert any("Bulk loads" in note and "others" in note for note in built.setup.notes)


def test_a_large_load_behind_its_own_transformer_at_the_substation_is_no_bulk_load(scripted):
    own = "New Transformer.own buses=[busbar yard] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] xhl=4"
    built = scripted(*TOWN, own, "New Load.Depot bus1=yard kv=0.4 kw=100", base=ZONE, bases="66 11 0.4")
    assert homes_at(built) == {"mill": 5, "cottage": 1, "depot": 25}


def test_a_feeders_only_load_gets_homes_even_at_the_substation(scripted):
    built = scripted("Load.Others.kw=90", base=ZONE, bases="66 11 0.4")
    assert homes_at(built) == {"others": 22}


def test_a_fleet_of_a_set_size_is_spread_over_the_phases_and_leaves_the_other_loads(scripted):
    houses = [f"New Load.h{at} bus1=far.{at % 3 + 1} phases=1 kv=0.23094 kw=1" for at in range(18)]
    disabled = [f"Disable Load.{name}" for name in ("HouseA", "HouseB", "HouseC", "HouseD", "Workshop")]
    built = scripted(*disabled, *houses, fleet__aggregators=6, fleet__homes_per_aggregator=1)
    customers = customers_of(built)

    assert Counter(customers[name].all_phases for name in built.setup.connections) == {"a": 2, "b": 2, "c": 2}
    assert in_the_street(built) == customers.keys() - set(built.setup.connections)


def test_named_nodes_hand_out_their_customers_in_turn(scripted):
    built = scripted(fleet__nodes=["NEAR"], fleet__aggregators=4)
    assert Counter(built.setup.connections) == {"housea": 2, "houseb": 1, "housec": 1}
    assert in_the_street(built) == {"workshop", "housed"}


def test_a_fleet_file_gives_solar_to_the_connections_that_it_names(listed):
    rows = ["HOUSEA,1,8", "Load.houseB,1,0", "workshop,7,56", "workshop,3,0"]
    built = listed("connection,homes,solar_kwp", *rows)
    solar_kwh = (built.fleet.net_supply_kw + built.fleet.sheddable_kw).sum(axis=1) / 2

    assert built.setup.connections == ["housea", "houseb", "workshop", "workshop"]
    assert built.setup.nodes == ["near", "near", "far", "far"]
    assert solar_kwh == pytest.approx(5.7 * np.array([8, 0, 56, 0]), rel=0.1, abs=1e-6)
    assert in_the_street(built) == {"housed"}


def test_a_bare_node_gets_the_customers_that_other_rows_leave(listed):
    built = listed("node,connection,phase", "near,,", "near,,2", ",housea,", "far,,ABC")
    assert built.setup.connections == ["housec", "houseb", "housea", "workshop"]
    assert any("far fewer homes" in note and "workshop (42 kW, or 10 homes)" in note for note in built.setup.notes)


def test_a_phase_that_no_customer_has_gets_a_new_connection_which_replaces_no_load(listed):
    built = listed("node,phase", "far,a", "far,a", "sub,")
    customers = customers_of(built)
    workshop = customers["workshop"]

    assert built.setup.connections == ["far.a", "far.a", "sub.abc"]
    assert customers["far.a"].ports == [(workshop.ports[0][0], EARTH)]
    assert in_the_street(built) == {"housea", "houseb", "housed", "workshop"}


def test_a_new_connection_returns_by_the_neutral(listed):
    four_wires = [
        "New Line.spur phases=4 bus1=far.1.2.3.0 bus2=end.1.2.3.4 r1=0.2 x1=0.1 r0=0.2 x0=0.1 length=0.1 units=km",
        "New Load.Hut bus1=end.1.4 phases=1 kv=0.23094 kw=1",
    ]
    customers = customers_of(listed("node,phase", "end,b", more=four_wires))
    (phase_a, neutral), (phase_b, back) = customers["hut"].ports[0], customers["end.b"].ports[0]
    assert (phase_b, back) == (phase_a + 1, neutral)
    assert neutral != EARTH


def test_a_new_connection_in_a_delta_network_is_between_phases(listed):
    delta = [
        "New Transformer.apart buses=[far delta] conns=[delta delta] kvs=[0.4 0.4] kvas=[100 100] xhl=4",
        "New Line.onward bus1=delta bus2=end linecode=cable length=0.1 units=km",
    ]
    added = customers_of(listed("node", "end", more=delta))["end.abc"]
    assert (added.phases, added.base_volts) == (["ab", "bc", "ca"], pytest.approx(400))
    with pytest.raises(InputError, match="line 2: node 'end' has no neutral and no earth"):
        listed("node,phase", "end,a", more=delta)


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (["connection", "worksop"], "line 2: 'worksop' is not a connection of the feeder. Did you mean 'workshop'"),
        (["connection,node", "housea,far"], "line 2: the connection 'housea' is at node 'near', not 'far'"),
        (["connection,phase", "housea,b"], "line 2: the connection 'housea' is on phase a, not b"),
        (["node,phase", "spur,a"], "line 2: node 'spur' has only phase c, and not a"),
        (["node,phase", "near,a", "near,4"], "line 3, column 'phase': '4' is not a phase"),
        (["node,connection,homes", "near,,1", ",,1"], "line 3, column 'node': is blank"),
        (["phase", "a"], "no column 'node'"),
        (["aggregator,connection", "x,housea", "x,houseb"], "line 3: puts 'x' at connection 'houseb', but line 2"),
    ],
)
def test_a_row_that_does_not_fit_the_circuit_is_refused(listed, rows, said):
    with pytest.raises(InputError, match=said):
        listed(*rows, more=["New Line.spur phases=1 bus1=far.3 bus2=spur.3 r1=0.1 x1=0.1 length=0.1"])


@pytest.mark.parametrize(
    ("phases", "spellings"),
    [
        ("b", ["b", "B", "2", "2.0", "2,0", "L2", "b-n", "Phase B"]),
        ("abc", ["abc", "CAB", "123", "1.2.3", "a, b, c", "L1+L2+L3", "ABCN"]),
        ("", ["", "4", "0", "aa", "n", "3ph", "red", "a2"]),
    ],
)
def test_phases_are_read_as_people_write_them(phases, spellings):
    assert {phases_in(text) for text in spellings} == {phases}


def test_a_balanced_model_takes_a_connections_node_and_ignores_phases(listed):
    setup = listed("connection,node,phase", "HouseD,,b", ",near,a", feeder__phases="balanced").setup
    assert (setup.nodes, setup.connections) == (["far", "near"], None)
    assert any("phases in" in note and "ignored" in note for note in setup.notes)


def test_custom_participants_have_their_own_connections_and_replace_no_load(listed):
    model = {"model": "feedermarket.participants:FlexibleLoad", "node": "far"}
    participants = [model | {"count": 2}, model | {"phase": 3}, model | {"connection": "HouseD"}]
    built = listed("connection", "housea", participants=participants, market__clearing="admm", time__horizon=2)

    assert built.setup.connections == ["housea", "far.abc", "far.abc", "far.c", "housed"]
    assert in_the_street(built) == {"houseb", "housed", "workshop"}


PHASES = st.sampled_from(["a", "b", "c", "abc"])


@given(st.lists(PHASES, max_size=6), st.lists(PHASES | st.just(""), min_size=1, max_size=12))
def test_each_request_gets_its_phases_and_bare_ones_leave_no_customer_out(existing, asked):
    builder = CircuitBuilder({"0": 0.4, "1": 0.4})
    builder.add_source("source", "0", 1.0, (1e-3, 1e-3, 1e-3))
    builder.add_element("line.1", ["0", "1"], two_port(0.3), two_port(0.1))
    for at, phases in enumerate(existing):
        builder.add_customer(f"c{at}", "1", phases)
    lines = [{"from": "0", "to": "1", "r_ohm": 0.016, "x_ohm": 0}]
    feeder = Feeder(root="0", base_kv=0.4, v_root_pu=1, v_min_pu=0.9, v_max_pu=1.1, lines=lines)
    connector = Connector(Customers(feeder, builder.circuit(), []))
    connections = connector.connect_homes([Request("row", "1", phase=phase) for phase in asked])
    known = {each.name: each.all_phases for each in [*builder.circuit().customers, *connector.added.values()]}

    assert all(phase in ("", known[name]) for phase, name in zip(asked, connections, strict=True))
    assert not any(phases in existing for _, phases in connector.added)
    bare = [name for phase, name in zip(asked, connections, strict=True) if not phase]
    if existing and any(connections.count(name) > 1 for name in bare):
        assert {f"c{at}" for at in range(len(existing))} <= set(connections)
