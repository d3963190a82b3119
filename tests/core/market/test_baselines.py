from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from feedermarket_core.formats.case import Case
from feedermarket_core.formats.result import clear_case
from feedermarket_core.market import retail
from feedermarket_core.market.allocator import Allocator
from feedermarket_core.market.certificate import welfare_c
from feedermarket_core.market.clearing import clear
from feedermarket_core.market.envelopes import Classes
from feedermarket_core.market.untraded import clear_within
from feedermarket_core.solvers import reference
from tests.core.market.windows import LOST_LOAD, case_of, congested_windows, random_window, tariff

TARIFF = tariff([8, 20, 30, 25, 40, 9], [2, 5, -2, 12, 30, 4])


def stated_aggregators(window):
    """The aggregators as the reference states them, in kW and cents."""
    homes = reference._Aggregators.of(window.fleet, 0.5, LOST_LOAD, 1.0, 2.0)
    constant_c = window.fleet.state_weight[:, 0] @ (window.fleet.x0_kwh - window.fleet.target_kwh) ** 2
    return homes, homes.utility - constant_c


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_envelopes_that_cannot_be_traded_bind_each_aggregator_and_never_raise_welfare(seed):
    window = random_window(seed)
    network, fleet, (classes, member_of) = window.network, window.fleet, Classes.of(window)
    envelopes = Allocator(network, traded=False).allocate(classes, window.bound)
    alone, traded = clear_within(window, envelopes, "auto"), clear(window)

    (homes, utility_c), q = stated_aggregators(window), cp.Variable(fleet.net_supply_kw.shape)
    limits = [*homes.constraints, cp.sum(homes.p, axis=0) == 0, cp.sum(q, axis=0) == 0]
    limits += [q >= fleet.q_min_kvar[:, None], q <= fleet.q_max_kvar[:, None]]
    per_kw, per_kvar = (part.T[window.point] / network.bound for part in (network.per_kw, network.per_kvar))
    for t in range(window.steps):
        shares = envelopes.shares(network, t)[member_of] / network.bound
        assert_allclose(shares.sum(axis=0), 1)
        assert shares.min() > -1e-6
        assert (envelopes.range_kw(window, t)[0] < -0.5).all()
        limits.append(cp.diag(homes.p[:, t]) @ per_kw + cp.diag(q[:, t]) @ per_kvar <= shares)
    every_row_c = cp.Problem(cp.Maximize(utility_c), limits).solve("CLARABEL")

    alone_c = welfare_c(window, alone.dispatch, alone.upstream_kw)
    assert alone_c == pytest.approx(every_row_c, rel=1e-5)
    assert alone_c < welfare_c(window, traded.dispatch, traded.upstream_kw)
    assert not alone.prices.limit_c.any()


def test_the_sharing_rule_changes_incomes_but_not_dispatch():
    window, claims = congested_windows()["island"][0], {"paper": None, "equal": np.ones(6), "solar": np.arange(1.0, 7)}
    results = {
        name: clear_case(Case.model_validate(case_of(replace(window, claim=claim), list("abcdef"))), "fast")[
            "aggregators"
        ]
        for name, claim in claims.items()
    }

    def column(rule, key):
        return np.array([result[key] for result in results[rule]])

    for rule in ("equal", "solar"):
        assert_allclose(column(rule, "p_kw"), column("paper", "p_kw"))
        assert np.abs(column(rule, "income_c") - column("paper", "income_c")).max() > 1
        assert column(rule, "income_c").sum() == pytest.approx(0, abs=1e-2)
        per_claim = column(rule, "envelope_p_kw")[:, 0] / claims[rule]
        assert_allclose(per_claim, per_claim[0])
        usage = window.network.usage(window.by_point(per_claim * claims[rule]), np.zeros(4))
        assert (usage / window.network.bound).max() == pytest.approx(1)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_with_no_market_each_home_minimises_its_own_bill(seed):
    window = random_window(seed, upstream=replace(TARIFF, import_max_kw=np.array([99.0, 99, 99, 0, 99, 99])))
    window = replace(window, fleet=replace(window.fleet, p_max_kw=np.full(6, 3.0)))
    dispatch, certificate = retail.self_consume(window)

    homes, utility_c = stated_aggregators(window)
    earned_c = 0.5 * cp.sum(
        cp.minimum(homes.p @ np.diag(TARIFF.import_c_per_kwh), homes.p @ np.diag(TARIFF.export_c_per_kwh))
    )
    best_c = cp.Problem(cp.Maximize(utility_c + earned_c), [*homes.constraints, homes.p[:, 3] == 0]).solve("CLARABEL")
    bills_c = sum(TARIFF.cost_c(-p_kw, 0.5).sum() for p_kw in dispatch.p_kw)

    assert window.fleet.utility_c(dispatch.u_kw, dispatch.shed_kw, 0.5, LOST_LOAD).sum() - bills_c == pytest.approx(
        best_c, rel=1e-6
    )
    assert not list(certificate.failures())
    assert not dispatch.p_kw[:, 3].any()


def test_losses_are_bought_in_the_market():
    window = replace(random_window(1, upstream=TARIFF), losses_kw=np.arange(6.0))
    quick, slow = clear(window, "fast"), clear(window, "piqp")
    assert_allclose(quick.dispatch.p_kw.sum(axis=0) + quick.upstream_kw, window.losses_kw, atol=1e-3)
    assert_allclose(quick.prices.energy_c_per_kwh, slow.prices.energy_c_per_kwh, atol=1e-4)
