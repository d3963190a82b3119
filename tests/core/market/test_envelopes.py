"""Problem (3) against a statement of it with one variable for each aggregator and row."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import feedermarket
from feedermarket_core.market.allocator import Allocator
from feedermarket_core.market.envelopes import Classes
from feedermarket_core.solvers import even_shares
from tests.core.market.printed import TIGHT, rows_of
from tests.core.market.windows import equal_shares, plain_fleet, random_window, shares_of, window_of, with_fleet
from tests.random_scenarios import random_features, random_scenario


def window_with_classes(seed):
    """Aggregators 0 and 4 have the same node and limits, and so do 1 and 5. The others stand alone."""
    window = random_window(seed, aggregators=7, steps=3)
    twin = [0, 1, 2, 3, 0, 1, 6]
    limits = {name: getattr(window.fleet, name)[twin] for name in ("p_max_kw", "q_min_kvar", "q_max_kvar")}
    return with_fleet(window, **limits), np.equal.outer(twin, twin)


def stated_envelopes(window, alike, t, export_kept):
    """The shares [N, M], the largest total export, and the total capability."""
    fleet, (per_kw, per_kvar, bound) = window.fleet, rows_of(window)
    discharge_kw = [-part.sum() for part in np.split(fleet.u_min_kw[:, t], np.cumsum(fleet.storage_count)[:-1])]
    capability_kw = alike @ np.clip(fleet.net_supply_kw[:, t] + discharge_kw, 0, fleet.p_max_kw) / alike.sum(axis=1)
    p, q, part = cp.Variable(len(fleet)), cp.Variable(len(fleet)), cp.Variable((len(fleet), len(bound)))
    constraints = [p >= 0, p <= capability_kw, q >= fleet.q_min_kvar, q <= fleet.q_max_kvar, cp.sum(part, axis=0) == 1]
    constraints += [(p[i] * per_kw[:, i] + q[i] * per_kvar[:, i]) / bound <= part[i] for i in range(len(fleet))]
    largest_kw = cp.Problem(cp.Maximize(cp.sum(p)), constraints).solve("CLARABEL", **TIGHT["CLARABEL"])
    evenest = cp.Minimize(cp.sum_squares(part - 1 / len(fleet)))
    cp.Problem(evenest, [*constraints, cp.sum(p) >= export_kept * largest_kw]).solve("CLARABEL", **TIGHT["CLARABEL"])
    return part.value * bound, largest_kw, capability_kw.sum()


@pytest.mark.parametrize(
    ("seed", "export_kept", "is_cautious"), [(0, 0.999, False), (1, 0.999, False), (2, 0.9, False), (0, 0.999, True)]
)
def test_envelopes_are_the_evenest_that_keep_nearly_the_largest_export(seed, export_kept, is_cautious, monkeypatch):
    if is_cautious:  # the usual steps then fail
        monkeypatch.setattr(even_shares, "_FRACTION_TO_BOUNDARY", 1e-9)
    window, alike = window_with_classes(seed)
    classes, member_of = Classes.of(window)
    envelopes, bound = Allocator(window.network, export_kept).allocate(classes, window.bound), window.network.bound
    assert (np.equal.outer(member_of, member_of) == alike).all()
    for t in range(window.steps):
        expected, largest_kw, capability_kw = stated_envelopes(window, alike, t, export_kept)

        assert largest_kw < capability_kw - 1
        assert envelopes.p_kw[member_of, t].sum() == pytest.approx(export_kept * largest_kw, rel=1e-6)
        assert_allclose(envelopes.shares(window.network, t)[member_of] / bound, expected / bound, atol=1e-5)


@pytest.mark.parametrize("seed", [5, 12, 24])
def test_envelopes_are_found_where_the_usual_steps_cycle(seed, tmp_path, cli):
    lengths = {"time.steps": 8, "time.horizon": 12, "time.shrinking": False}
    feedermarket.run(out=tmp_path / "run", settings=random_scenario(seed, features=random_features(seed)) | lengths)

    assert cli("verify", tmp_path / "run")[0] == 0


def test_uneven_shares_add_up_to_each_rows_bound():
    window, _ = window_with_classes(3)
    shares = shares_of(window)

    assert np.ptp(shares / window.bound, axis=0).max() > 0.1
    assert_allclose(shares.sum(axis=0), window.bound, rtol=1e-12)


def test_shares_are_equal_where_nobody_could_use_more():
    window = window_of(plain_fleet([[1, 0], [2, -1], [-3, 1]], q_kvar=0.1), ["sunny", "mid", "rated"])
    assert_allclose(shares_of(window), equal_shares(window), rtol=1e-12)


def test_the_range_in_kw_of_a_lone_aggregator_is_the_feeders_voltage_band():
    window = window_of(plain_fleet([[25]]), ["sunny"])
    envelopes = Allocator(window.network).allocate(Classes.of(window)[0], window.bound)
    expected_kw = [[1000 * 0.4**2 * (v_pu**2 - 1) / (2 * 0.75)] for v_pu in (0.95, 1.05)]
    assert_allclose(envelopes.range_kw(window, 0), expected_kw, rtol=1e-9)


def test_an_allocator_that_has_seen_another_window_answers_like_a_new_one():
    first = random_window(0, steps=3)
    supply_kw = np.column_stack([first.fleet.net_supply_kw[:, :2], first.fleet.net_supply_kw[:, 2] - 6])
    allocator = Allocator(first.network)
    for window in (first, with_fleet(first, net_supply_kw=supply_kw), with_fleet(first, q_min_kvar=np.zeros(6))):
        classes, member_of = Classes.of(window)
        envelopes = allocator.allocate(classes, window.bound)
        shares = np.stack([envelopes.shares(window.network, t)[member_of] for t in range(3)], axis=2)
        assert (shares == shares_of(window)).all()
