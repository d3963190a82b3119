"""Envelopes in kW, on circuits whose sensitivities have both signs."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from feedermarket_core.market.envelopes import Allocator, Classes
from feedermarket_core.network import model
from tests.core.network.streets import model_of, street


def envelopes_of(network, load_kw, capability_kw=30.0, claim=None):
    count = len(network.point_names)
    each, series = np.ones(count), np.ones((count, 1))
    limits = 40 * each, -each, each, capability_kw * series
    classes = Classes(np.arange(count), np.ones(count, np.int64), *limits, claim, load_kw * series)
    return Allocator(network).allocate(classes, network.bound[:, None])


def worst_excess(network, export_kw, import_kw):
    """Over every corner of the limits, as a share of the bound."""
    corners = np.array(list(product(*zip(export_kw, -import_kw, strict=True)))).T
    return (network.usage(corners, 0 * corners) / network.bound[:, None]).max() - 1


@given(st.lists(st.sampled_from(["a", "b", "c", "ab"]), min_size=3, max_size=6), st.floats(0, 20))
def test_limits_are_safe_at_any_use_and_waste_nothing(phases, load_kw):
    network = model_of(street(phases, limit_kva=60))
    envelopes = envelopes_of(network, load_kw)

    assert worst_excess(network, envelopes.p_kw[:, 0], envelopes.import_limit_kw[:, 0]) == pytest.approx(0, abs=1e-8)
    assert_allclose(envelopes.shares(network, 0).sum(axis=0), network.bound, rtol=1e-9)


def test_load_comes_before_exports():
    network = model_of(street())
    light, heavy, unsafe = (envelopes_of(network, load_kw) for load_kw in (0.5, 2.0, 30.0))

    assert light.import_limit_kw.min() >= 0.5
    assert heavy.import_limit_kw.min() >= 2.0
    assert light.p_kw.min() > heavy.p_kw.max() > unsafe.p_kw.max()
    assert unsafe.import_limit_kw.max() < 30


def test_exports_follow_the_claims_or_else_the_capability():
    network, parts = model_of(street()), np.array([1.0, 2, 0, 1, 3, 1])
    by_claim = envelopes_of(network, 1.0, claim=parts).p_kw[:, 0]
    by_capability = envelopes_of(network, 1.0, capability_kw=10 * parts[:, None]).p_kw[:, 0]

    assert 0 < by_claim[0] < 10
    assert_allclose([by_claim, by_capability], [by_claim[0] * parts] * 2, atol=1e-8)
    assert_allclose(envelopes_of(network, 1.0, capability_kw=0.1).p_kw, 0.1)


def test_working_in_blocks_changes_nothing(monkeypatch):
    network = model_of(street(limit_kva=60))
    whole = envelopes_of(network, 1.0)
    monkeypatch.setattr(model, "_BLOCK_VALUES", 30)
    in_blocks = envelopes_of(network, 1.0)

    assert len(list(network.blocks())) > 10
    assert_allclose([in_blocks.p_kw, in_blocks.import_limit_kw], [whole.p_kw, whole.import_limit_kw], atol=1e-7)
