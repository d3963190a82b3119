"""Limits in kW in the linear model, on circuits whose sensitivities have both signs."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from feedermarket_core.market.envelopes import Classes, Envelopes
from feedermarket_core.market.kw_limits import linear_limits
from feedermarket_core.network import model
from tests.core.market.applicants import applicants_of
from tests.core.network.streets import model_of, street

streets = st.lists(st.sampled_from(["a", "b", "c", "ab"]), min_size=3, max_size=6)


def limits_of(network, safe_for="any_use", **asked):
    export_kw, import_kw = linear_limits(network, applicants_of(network, **asked), network.bound[:, None], safe_for)
    return export_kw[:, 0], import_kw[:, 0]


def worst_excess(network, *uses):
    """As a share of the bound."""
    point_kw = np.transpose(uses)
    return (network.usage(point_kw, 0 * point_kw) / network.bound[:, None]).max() - 1


@given(streets, st.floats(0, 20))
def test_limits_are_safe_at_any_use_and_waste_nothing(phases, load_kw):
    network = model_of(street(phases, limit_kva=60))
    export_kw, import_kw = limits_of(network, load_kw=load_kw)

    assert worst_excess(network, *product(*zip(export_kw, -import_kw, strict=True))) == pytest.approx(0, abs=1e-8)


@given(streets, st.floats(0, 20))
def test_at_full_use_exports_and_imports_each_fill_the_feeder(phases, load_kw):
    network = model_of(street(phases, limit_kva=60))
    export_kw, import_kw = limits_of(network, "full_use", load_kw=load_kw)

    assert_allclose([worst_excess(network, export_kw), worst_excess(network, -import_kw)], 0, atol=1e-8)


def test_the_shares_that_limits_give_add_up_to_the_bound():
    network = model_of(street(limit_kva=60))
    asked, bound, none = applicants_of(network), network.bound[:, None], np.zeros(6)
    classes = Classes(asked.point, asked.size, none + 40, none, none, asked.most_export_kw)
    for safe_for in ("any_use", "full_use"):
        envelopes = Envelopes.of_kw_limits(network, classes, *linear_limits(network, asked, bound, safe_for), bound)
        assert_allclose(envelopes.shares(network, 0).sum(axis=0), network.bound, rtol=1e-9)


def test_load_comes_before_exports():
    network = model_of(street())
    light, heavy, unsafe = (limits_of(network, load_kw=load_kw) for load_kw in (0.5, 2.0, 30.0))

    assert light[1].min() >= 0.5
    assert heavy[1].min() >= 2.0
    assert light[0].min() > heavy[0].max() > unsafe[0].max()
    assert unsafe[1].max() < 30


def test_exports_follow_the_claims_up_to_their_most():
    network, claim = model_of(street()), np.array([1.0, 2, 0, 1, 3, 1])
    free_kw, _ = limits_of(network, claim=claim)
    capped_kw, _ = limits_of(network, claim=claim, most_export_kw=2 * free_kw[0])

    assert 0 < free_kw[0] < capped_kw[0]
    assert_allclose([free_kw, capped_kw], [free_kw[0] * claim, np.minimum(capped_kw[0] * claim, 2 * free_kw[0])])


def test_further_imports_come_on_top_of_the_load_or_at_full_use_level_it():
    network, load_kw, homes = model_of(street()), np.array([0, 1, 1, 0, 1, 5.0]), np.array([1, 2, 1, 1, 1, 1.0])
    asked = {"load_kw": load_kw / 4, "homes": homes, "claim": 0}
    _, on_top_kw = limits_of(network, **asked)
    _, levelled_kw = limits_of(network, "full_use", **asked | {"load_kw": load_kw})

    assert on_top_kw[0] > 0
    assert 1 < levelled_kw[0] < 5
    assert_allclose(on_top_kw, load_kw / 4 + on_top_kw[0] * homes)
    assert_allclose(levelled_kw, np.maximum(load_kw, levelled_kw[0] * homes))


def test_a_constraint_that_loads_have_filled_does_not_block_exports_that_relieve_it():
    network = model_of(street("aaa"))
    loaded, idle = (limits_of(network, load_kw=load_kw) for load_kw in (40.0, 0.0))

    assert loaded[1].max() < 40
    assert idle[0].min() > 1
    assert_allclose(loaded[0], idle[0])


def test_a_class_counts_as_its_members():
    network = model_of(street())
    asked, bound = applicants_of(network), network.bound[:, None]
    thirds = replace(asked, size=3 * asked.size, load_kw=asked.load_kw / 3)

    assert_allclose(
        3 * np.array(linear_limits(network, thirds, bound, "any_use")),
        linear_limits(network, asked, bound, "any_use"),
        atol=1e-8,
    )


def test_working_in_blocks_changes_nothing(monkeypatch):
    network = model_of(street(limit_kva=60))
    whole = limits_of(network)
    monkeypatch.setattr(model, "_BLOCK_VALUES", 30)

    assert len(list(network.blocks())) > 10
    assert_allclose(limits_of(network), whole, atol=1e-7)
