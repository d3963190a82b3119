from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedermarket_core.base.errors import InputError
from feedermarket_core.network.feeder import Feeder, Line, Site
from feedermarket_core.network.merging import implied_nodes
from feedermarket_core.network.radial import RadialNetwork
from tests.core.scenario.scenarios import build

HEADER = "from,to,r_ohm,x_ohm,load_kw,limit_kva"


@pytest.fixture
def street(write):
    path = write(
        "street.csv", HEADER, "source,A,0.05,0.02,2,", "A,B,0.05,0.02,0,", "B,C,0.2,0.08,40,45", "A,D,0.1,0.1,0,"
    )
    return lambda **settings: build(**{"feeder__file": path, "feeder__base_kv": 0.4} | settings)


def test_a_street_gets_single_homes_where_its_loads_are(street):
    built = street()
    setup = built.setup
    assert (Counter(setup.nodes), set(setup.homes)) == ({"A": 1, "C": 10}, {1})
    assert (setup.feeder.merged, setup.feeder.is_plain()) == (["B", "D"], True)
    assert len(built.context.network.nodes) == 5


def test_a_large_feeder_gets_at_most_300_aggregators_in_proportion(write):
    path = write("town.csv", HEADER, "source,A,1,1,9000,", "A,B,1,1,3000,")
    setup = build(feeder__file=path, feeder__base_kv=22).setup
    assert (Counter(setup.nodes), set(setup.homes)) == ({"A": 225, "B": 75}, {10})
    assert set(build(feeder__file=path, feeder__base_kv=22, fleet__aggregators=4).setup.homes) == {750}


def test_no_load_counts_both_in_the_fleet_and_as_background(street):
    assert street(fleet__aggregators=1).setup.feeder.is_plain()
    assert not street(fleet__aggregators=1, fleet__homes_per_aggregator=1).setup.feeder.is_plain()


def test_loads_without_an_aggregator_stay_as_background_and_widen_the_default_band(street):
    built = street(fleet__nodes=["a"])
    setup = built.setup
    at_rest = built.context.network.voltages_pu(np.zeros((1, 1)), np.zeros((1, 1)))

    assert set(setup.nodes) == {"A"}
    assert {site.node: site.load_kw for site in setup.feeder.sites if site.load_kw} == {"C": 40}
    assert at_rest.min() == pytest.approx(np.sqrt(1 - 2e-3 * 0.3 * 40 / 0.16))
    assert setup.feeder.v_min_pu < at_rest.min() - 0.01
    assert built.context.network.bound.min() > 0
    widened, raised = setup.warnings
    assert "band is widened" in widened
    assert f"by {0.95 - setup.feeder.v_min_pu:.3f} pu for node 'C'" in widened
    assert "ratings are raised" in raised
    assert not any("widened" in note or "raised" in note for note in setup.notes)
    assert street(fleet__nodes=["A"], feeder__background="none").setup.feeder.v_min_pu == 0.95


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"feeder__background": "all", "feeder__v_min_pu": 0.95}, r"v_min_pu: is 0.95, and node 'C' is at 0\.91"),
        ({"feeder__background": "all", "feeder__background_scale": 50}, "cannot carry its background"),
        ({"feeder__base_kv": None}, "Set feeder.base_kv"),
    ],
)
def test_a_feeder_that_leaves_the_market_no_room_is_refused(street, settings, message):
    with pytest.raises(InputError, match=message):
        street(**settings)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_merging_changes_no_dispatch_from_feasible_to_infeasible_or_back(seed):
    rng = np.random.default_rng(seed)
    lines = [
        Line(
            near=str(max(0, far - rng.choice([1, 1, 1, 3]))),
            far=str(far),
            r_ohm=(length := float(rng.choice([0, 0.02, 0.05]))),
            x_ohm=length * float(rng.choice([0.5, 0.5, 3])),
            limit_kva=[None, 40.0, 60.0][rng.integers(3)],
            ratio=float(rng.choice([1, 1, 1, 1, 1.01])),
        )
        for far in range(1, 16)
    ]
    hosts, sites = (
        [str(node) for node in rng.choice(16, 3, replace=False)],
        [Site(node=str(rng.integers(16)), load_kw=5.0)],
    )
    whole = Feeder(root="0", base_kv=0.4, v_root_pu=1, v_min_pu=0.9, v_max_pu=1.1, lines=lines, sites=sites)
    merged = whole.model_copy(update={"merged": implied_nodes(whole, hosts)})
    kw, kvar = rng.normal(0, 30, (2, 3, 300))

    grids = [RadialNetwork(feeder, hosts) for feeder in (whole, merged)]
    fits = [(network.usage(kw, kvar) <= network.bound[:, None]).all(axis=0) for network in grids]
    assert np.array_equal(*fits)


def test_a_custom_participant_removes_no_load_and_keeps_the_constraints_of_its_node(street):
    def feeder_with(*nodes):
        added = [{"model": "feedermarket.participants:FlexibleLoad", "node": node} for node in nodes]
        return street(fleet__nodes=["A"], market__clearing="admm", participants=added).setup.feeder

    alone, joined = feeder_with(), feeder_with("C", "D")
    assert [site.load_kw for site in joined.sites if site.node == "C"] == [40]
    assert (joined.sites, joined.lines) == (alone.sites, alone.lines)
    assert set(alone.merged) - set(joined.merged) == {"D"}
