"""Runs flag the steps in which more than one price clears the market."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import feedermarket
from feedermarket_core.model.window import SolverError
from feedermarket_core.record import open_prices
from feedermarket_core.record.folder import RunFolder
from tests.stack import MEMORY
from tests.two_homes import two_homes

FIGURES = ["energy_min_c_per_kwh", "energy_max_c_per_kwh", "price_range_c_per_kwh", "at_stake_c"]

# By the hour, the shop takes exactly what the roof gives, then more than that, and then both are idle.
METERS = """interval_start,roof_load_kw,roof_pv_kw,shop_load_kw,shop_pv_kw
2024-03-04 00:00,1,4,3,0
2024-03-04 01:00,1,4,5,0
2024-03-04 02:00,0,0,0,0
"""


def neighbours(folder, settings):
    scenario = two_homes(folder, METERS, ["roof", "shop"]) | {
        "time.steps": 3,
        "time.horizon": 1,
        "upstream.import_c_per_kwh": 28,
        "upstream.export_c_per_kwh": 8,
    }
    return feedermarket.run(out=folder / "run", settings=MEMORY | scenario | settings)


@pytest.mark.parametrize("settings", [{}, {"market.clearing": "admm"}, {"market.limit_trading": False}])
def test_a_step_that_balances_locally_is_open_between_the_two_tariffs(settings, tmp_path):
    run = neighbours(tmp_path, settings)
    prices = run.table("prices")
    assert prices.price_is_unique.tolist() == [False, True, False]
    assert_allclose(prices[FIGURES], [[8, 28, 20, 60], [28, 28, 0, 0], [8, 28, 0, 0]], atol=0.01)
    assert run.summary["open_price_steps"] == [0, 2]
    assert ["Other prices would clear" in str(run.why(step=step)) for step in (0, 1)] == [True, False]
    (warning,) = run.summary["warnings"]
    assert "in 1 step with trade, over a range of up to 20.00 c/kWh" in warning
    assert "about 60.0 c" in warning
    assert run.verify() == []


def test_local_charges_narrow_the_range_only_where_a_trader_would_stop(tmp_path):
    """On an island the roof sells until its charge takes the whole price, and the shop buys until shedding pays."""
    rates = {"import_c_per_kwh": 4, "export_c_per_kwh": 1, "local_import_c_per_kwh": 4, "local_export_c_per_kwh": 1}
    settings = {f"network_charges.{name}": rate for name, rate in rates.items()}
    run = neighbours(tmp_path, settings | {"upstream.connected": False, "market.lost_load_c_per_kwh": 100})
    prices = run.table("prices")
    assert_allclose(prices[FIGURES[:2]], [[1, 96], [96, 96], [-4, np.nan]], atol=1e-4)


def test_with_no_market_the_price_is_the_tariff(tmp_path):
    run = neighbours(tmp_path, {"market.clearing": "none"})
    assert run.table("prices").price_is_unique.all()
    assert (run.summary["open_price_steps"], run.summary["warnings"]) == ([], [])


def test_a_custom_participant_leaves_the_flag_blank_unless_the_others_fix_the_price(tmp_path):
    (tmp_path / "idle.py").write_text(
        "from feedermarket import Model, Participant\n"
        "class Idle(Participant):\n"
        "    def model(self, x, u, steps):\n"
        "        return Model(power_kw=u[0], utility_c=-u[0], constraints=[u >= 0, u <= 1])\n"
    )
    guest = {"model": f"{tmp_path / 'idle.py'}:Idle", "node": "end"}
    run = neighbours(tmp_path, {"market.clearing": "admm", "participants": [guest], "time.steps": 2})
    prices = run.table("prices")
    assert prices.price_is_unique.tolist() == [None, True]
    assert prices[FIGURES].isna().all(axis=1).tolist() == [True, False]
    assert (run.summary["open_price_steps"], run.summary["open_prices"]["undecided_steps"]) == ([], [0])
    assert run.verify(participants=[guest["model"]]) == []


def test_a_solver_that_fails_leaves_the_flag_blank_and_the_run_goes_on(tmp_path, monkeypatch):
    def fail(*_):
        raise SolverError("it gave up without an answer")

    monkeypatch.setattr(open_prices, "is_proven_unique", fail)
    summary = neighbours(tmp_path, {}).summary
    assert summary["open_prices"]["undecided_steps"] == [0, 1, 2]
    assert summary["warnings"] == ["It could not be decided whether only one price clears the market in 3 steps."]


def test_past_the_size_limit_only_the_quick_proof_is_tried(small_run, tmp_path, monkeypatch):
    """Marginal storage settles every step of the small day, though voltage limits have a price in it."""
    monkeypatch.setattr(open_prices, "_MOST_VALUES", 0)
    assert neighbours(tmp_path, {}).table("prices").price_is_unique.tolist() == [None, True, None]
    rounds = [RunFolder(small_run).round(step) for step in range(4)]
    assert any(settled.prices.limit_c[:, 0].any() for settled in rounds)
    assert [open_prices.columns(settled)["prices"]["price_is_unique"].tolist() for settled in rounds] == [[True]] * 4
