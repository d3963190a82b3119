"""Runs with every departure from the paper's model at once."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import feedermarket
from tests.stack import MEMORY, SMALL

EVENTS = [
    {"kind": "outage", "at": "12:00", "hours": 1},
    {"kind": "derate", "at": "11:00", "line": "11", "limit_kva": 15, "announced": True},
    {"kind": "cloud", "at": "12:30", "hours": 0.5, "solar_share": 0.2},
    {"kind": "leave", "at": "12:30", "aggregator": "a003"},
]
REAL = SMALL | {
    "time.start": "2012-12-06T08:00:00",
    "time.steps": 12,
    "events": EVENTS,
    "upstream.connected": True,
    "envelopes.ac_safe": True,
    "envelopes.sharing": "solar",
    "storage.model": "physical",
    "storage.self_discharge_per_day": 0.05,
    "fleet.initial_charge": [0.05, 0.3],
    "forecast.method": "noisy",
}


@pytest.fixture(scope="module")
def run(run_once):
    return feedermarket.open_run(run_once("real", REAL))


def test_it_verifies_on_the_fast_path(run):
    assert (run.verify(equilibrium=True), run.summary["fallbacks"]) == ([], 0)


def test_the_ac_flow_holds_and_meets_the_limits_that_are_priced(run):
    lines, priced = run.table("lines"), run.table("limits").query("limit.str.startswith('v_') and price_c_per_unit > 1")
    at_priced = run.voltages.set_index(["step", "node"]).v_ac_pu[
        list(zip(priced.step, priced.limit.str[6:], strict=True))
    ]

    assert run.voltages.v_ac_pu.between(0.949, 1.051).all()
    assert 0.9 < (lines.flow_ac_kva / lines.limit_kva).max() < 1.01
    assert len(at_priced) > 0
    assert_allclose(abs(at_priced - 1), 0.05, atol=0.002)


def test_losses_are_bought_while_the_upstream_grid_is_there(run):
    bought_kw, totals = run.dispatch.groupby("step").p_kw.sum() + run.prices.upstream_kw, run.table("totals")
    assert_allclose(0.5 * bought_kw, totals.losses_kwh * ~totals.step.isin([8, 9]), rtol=0.02, atol=0.01)
    assert not run.prices.upstream_kw[8:10].any()
    assert run.summary["loss_cost_c"] == pytest.approx(0.5 * bought_kw @ run.prices.energy_c_per_kwh, rel=1e-3)


def test_energy_is_conserved_in_every_step_with_losses_and_driving(run):
    kept = 0.95 ** (1 / 48)
    for step in range(12):
        offers, states = (
            sorted(run.messages(step=step, kind=kind, arrays=True), key=lambda message: message["sender"])
            for kind in ("offer", "state")
        )
        before, driven = (
            np.array([offer["x0_kwh"] for offer in offers]),
            np.array([offer["drain_kwh"] for offer in offers])[:, :, 0],
        )
        u, missed, after = (
            np.array([state[key] for state in states]) for key in ("storage_kw", "missed_kwh", "stored_kwh")
        )
        lost = (1 - kept) * before + 0.5 * (0.1 * np.maximum(u, 0) + (1 / 0.9 - 1) * np.maximum(-u, 0))
        row = run.dispatch.query("step == @step")

        assert_allclose(after, before + 0.5 * u + missed - driven - lost, atol=1e-9)
        assert_allclose(row.storage_loss_kwh, lost.sum(axis=1), atol=1e-9)
        assert_allclose(row.net_supply_kw + row.shed_kw, row.p_kw + row.spill_kw + u.sum(axis=1), atol=1e-4)
    assert min(run.summary[key] for key in ("driven_kwh", "missed_kwh", "storage_loss_kwh")) > 1


def test_an_aggregator_that_has_left_trades_and_earns_nothing(run):
    gone = run.dispatch.query("aggregator == 'a003' and step >= 9")
    assert not gone[["p_kw", "q_kvar", "energy_income_c", "limit_income_c", "envelope_max_kw"]].to_numpy().any()


def test_a_case_carries_the_final_bounds_and_clears_to_what_was_executed(run, cli, tmp_path):
    for step in (7, 9):
        assert cli("case", run.path, "--step", step, "--out", tmp_path / "case.json")[0] == 0
        assert cli("clear", tmp_path / "case.json", "--out", tmp_path / "result.json")[0] == 0
        result = json.loads((tmp_path / "result.json").read_text())
        executed = run.dispatch.query("step == @step").set_index("aggregator").p_kw
        assert result["energy_price_c_per_kwh"][0] == pytest.approx(run.prices.energy_c_per_kwh[step], abs=1e-4)
        assert_allclose(
            [aggregator["p_kw"][0] for aggregator in result["aggregators"]],
            executed[[aggregator["id"] for aggregator in result["aggregators"]]],
            atol=1e-2,
        )


def test_without_the_setting_an_ac_violation_is_a_warning_that_names_it(small_run):
    assert "envelopes.ac_safe" in feedermarket.open_run(small_run).summary["warnings"][0]


def test_with_persistence_nothing_up_to_a_step_depends_on_the_data_after_it(tmp_path):
    k, times = 3, pd.date_range("2024-01-15", periods=144, freq="30min")
    kw = np.random.default_rng(0).uniform(-8, 4, (144, 3))
    (tmp_path / "fleet.csv").write_text("node,meter\n11,a\n4,b\n8,c\n")
    runs = []
    for name, factor in (("first", 1), ("second", -2)):
        changed = np.where(np.arange(144)[:, None] > 48 + k, factor * kw, kw)
        table = pd.DataFrame(changed, times.rename("interval_start"), [f"{meter}_net_import_kw" for meter in "abc"])
        table.to_csv(tmp_path / f"{name}.csv")
        files = {"fleet.file": tmp_path / "fleet.csv", "meters.file": tmp_path / f"{name}.csv"}
        settings = {
            "forecast.method": "persistence",
            "time.start": "2024-01-16",
            "time.steps": 6,
            "feeder.base_kv": 0.2,
        }
        runs.append(feedermarket.run(out=tmp_path / name, settings=files | settings | MEMORY))
    for table in ("prices", "dispatch", "voltages", "plans"):
        first, second = (run.table(table) for run in runs)
        pd.testing.assert_frame_equal(first[first.step <= k], second[second.step <= k], atol=1e-9)
        assert not first[first.step == k + 1].equals(second[second.step == k + 1])


@pytest.mark.slow
def test_the_baselines_verify_and_are_ranked(tmp_path, cli):
    options = [word for key, value in SMALL.items() for word in ("--set", f"{key}={value}")]
    variants = ["market.limit_trading=false", "market.clearing=none", "forecast.method=noisy"]
    options += ["--set", "upstream.connected=true", *(word for variant in variants for word in ("--variant", variant))]
    assert cli("compare", "--out", tmp_path, *options)[0] == 0
    table = pd.read_csv(tmp_path / "comparison.csv")

    assert [feedermarket.open_run(tmp_path / path).verify() for path in table.run] == [[]] * 4
    assert table.rank_by_welfare_c[0] < table.rank_by_welfare_c[1:3].min()
    assert table.lost_to_forecast_c[3] == pytest.approx(table.welfare_c[0] - table.welfare_c[3])
