"""A market design is added with one class and one line, and then runs, is logged and is audited like any other."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import feedermarket
from feedermarket_core.designs import registry
from feedermarket_core.designs.central import Central
from feedermarket_core.designs.design import MarketDesign
from feedermarket_core.designs.outcome import Outcome, Posted
from feedermarket_core.designs.traits import Feature, Traits
from feedermarket_core.market.certificate import certify_trades
from feedermarket_core.market.response import respond
from feedermarket_core.market.settlement import Incomes
from feedermarket_core.model.window import Prices
from tests.stack import SMALL

PRICE_C_PER_KWH, FEE_C = 9.0, 2.0
IN_MEMORY = SMALL | {"bus.transport": "memory", "upstream.connected": True}


class FlatPrice(MarketDesign):
    """Everyone trades at one administered price and pays a fee. The upstream grid takes the rest."""

    traits = Traits("flat", "at a flat price", {Feature.AC_SAFE: "Its price is fixed."}, has_envelopes=False)

    async def find_prices(self, window, parties, start):
        prices = Prices(np.full(window.steps, PRICE_C_PER_KWH), np.zeros(window.steps), np.zeros(window.bound.shape))
        posted = Posted.of(window, prices, None, "flat", tie_c_per_kwh=1e-5)
        dispatch = await parties.compute(self.respond, window, posted, slice(None))
        upstream = -dispatch.p_kw.sum(axis=0), np.zeros(window.steps)
        certificate = certify_trades(window, dispatch.p_kw, dispatch.q_kvar, *upstream)
        return Outcome(window, replace(posted, certificate=certificate), dispatch, *upstream)

    def respond(self, window, posted, indices):
        response = respond(window.fleet, self.local_prices(window, posted, indices))
        return response.at(response.p_kw[0], np.zeros_like(response.p_kw[0]))

    def settle(self, window, prices, t, shares, p_kw, q_kvar):
        return Incomes(window.step_hours * prices.energy_c_per_kwh[t] * p_kw - FEE_C, 0 * p_kw, 0 * p_kw)

    def takings_c(self, window, prices, shares, p_kw, q_kvar):
        return super().takings_c(window, prices, shares, p_kw, q_kvar) + FEE_C * len(p_kw)

    def audit(self, step):
        if step.posted.prices.energy_c_per_kwh[0] != PRICE_C_PER_KWH:
            yield "the price is not the administered one"


class NoLimitIncome(Central):
    """The paper's market, but the DNSP keeps the congestion rent."""

    traits = replace(Central.traits, name="rent")

    def settle(self, window, prices, t, shares, p_kw, q_kvar):
        used = window.network.usage_of_each(window.point, p_kw, q_kvar)
        return replace(super().settle(window, prices, t, shares, p_kw, q_kvar), limit_c=-used @ prices.limit_c[:, t])

    def takings_c(self, window, prices, shares, p_kw, q_kvar):
        used = window.network.usage(window.by_point(p_kw), window.by_point(q_kvar))
        return super().takings_c(window, prices, None, p_kw, q_kvar) + used @ prices.limit_c[:, 0]

    def audit(self, step):
        rent_c = step.posted.prices.limit_c[:, 0] @ step.window.bound[:, 0]
        if step.incomes.limit_c.sum() != pytest.approx(-rent_c, rel=1e-4, abs=1e-6):
            yield "the rent is not the value of the limits"


@pytest.fixture(autouse=True)
def toy_designs(monkeypatch):
    monkeypatch.setattr(registry, "DESIGNS", [*registry.DESIGNS, FlatPrice, NoLimitIncome])


def test_it_clears_settles_and_is_audited_by_its_own_rules(tmp_path, cli, monkeypatch):
    run = feedermarket.run(out=tmp_path / "run", settings=IN_MEMORY | {"market.clearing": "flat"})
    dispatch = run.dispatch

    assert set(run.table("nodes").energy_c_per_kwh) == {PRICE_C_PER_KWH}
    assert dispatch.p_kw.abs().max() > 1
    assert_allclose(dispatch.energy_income_c, 0.5 * PRICE_C_PER_KWH * dispatch.p_kw - FEE_C)
    assert_allclose(dispatch.groupby("step").p_kw.sum(), -run.prices.upstream_kw, atol=1e-6)
    assert run.verify() == []
    totals = run.table("totals")
    resold_c = 0.5 * PRICE_C_PER_KWH * run.prices.upstream_kw - totals.upstream_cost_c
    assert_allclose(totals.congestion_rent_c, resold_c + FEE_C * run.summary["aggregators"])
    assert "at a flat price" in cli("resume", run.path)[1]

    monkeypatch.setitem(globals(), "PRICE_C_PER_KWH", 10.0)
    monkeypatch.setitem(globals(), "FEE_C", 3.0)
    found = " ".join(run.verify())
    assert "the price is not the administered one" in found
    assert "is not what its trade earns" in found


def test_the_account_finds_a_fee_that_the_design_books_to_nobody(tmp_path, monkeypatch):
    monkeypatch.delattr(FlatPrice, "takings_c")
    run = feedermarket.run(out=tmp_path, settings=IN_MEMORY | {"market.clearing": "flat", "time.steps": 1})
    fees_c = FEE_C * run.summary["aggregators"]
    assert run.verify() == [f"step 0: the account does not add up: its parties receive {-fees_c:g} c in all."]


def test_ac_correction_wraps_it(tmp_path):
    settings = SMALL | {"bus.transport": "memory", "feeder.v_min_pu": 0.96, "envelopes.ac_safe": True}
    toy = feedermarket.run(out=tmp_path / "toy", settings=settings | {"market.clearing": "rent"})
    paper = feedermarket.run(out=tmp_path / "paper", settings=settings)

    assert toy.verify() == []
    assert toy.table("metrics").ac_checks.max() > 1
    assert_allclose(toy.dispatch.p_kw, paper.dispatch.p_kw, atol=1e-6)
    assert toy.dispatch.limit_income_c.sum() < -1
    more_rent_c = toy.summary["account"]["congestion_rent_c"] - paper.summary["account"]["congestion_rent_c"]
    assert more_rent_c == pytest.approx(-toy.dispatch.limit_income_c.sum(), abs=1e-2)
    assert paper.dispatch.limit_income_c.sum() == pytest.approx(0, abs=1e-2)


def test_the_scenario_knows_its_name_and_what_it_refuses(tmp_path):
    with pytest.raises(feedermarket.InputError, match="Did you mean 'flat'"):
        feedermarket.run(out=tmp_path, settings=IN_MEMORY | {"market.clearing": "flta"})
    with pytest.raises(feedermarket.InputError, match=r'or "rent", and it is "flat"\. Its price is fixed\.'):
        feedermarket.run(out=tmp_path, settings=IN_MEMORY | {"market.clearing": "flat", "envelopes.ac_safe": True})


def test_a_run_of_a_design_that_is_not_there_says_so(tmp_path, monkeypatch):
    feedermarket.run(out=tmp_path, settings=IN_MEMORY | {"market.clearing": "flat", "time.steps": 1})
    monkeypatch.undo()
    assert "has no market design 'flat'" in feedermarket.open_run(tmp_path).verify()[0]
