import asyncio
import json

import numpy as np
import pandas as pd
import pytest

import feedermarket
from tests.services.in_memory import play
from tests.stack import MEMORY, NATS, SMALL, as_options, command, differences, launched

on_each_transport = pytest.mark.parametrize(
    "transport", [MEMORY, pytest.param(NATS, marks=pytest.mark.slow)], ids=["memory", "nats"]
)


@on_each_transport
def test_a_run_ends_with_a_summary_and_its_progress_on_standard_error(tmp_path, small_run, transport):
    done = command("run", *as_options(SMALL | transport | {"bus.processes": 1}), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    [folder] = (tmp_path / "runs").iterdir()
    for words in (
        "Energy price",
        "Energy traded",
        "Welfare",
        "upper voltage at node 11",
        "AC voltage",
        "Load shed",
        "synthetic",
    ):
        assert words in done.stdout
    assert done.stdout.splitlines()[-1].endswith(folder.name)
    assert done.stderr.count("round 4 of 4") == 1
    assert differences(folder, small_run) == []


@pytest.mark.slow
def test_runs_side_by_side_give_the_same_tables_however_the_work_is_spread(tmp_path, small_run):
    three, pooled = SMALL | {"bus.processes": 3}, SMALL | {"bus.aggregators_per_worker": 4}
    with launched(tmp_path / "three", three) as first, launched(tmp_path / "pooled", pooled) as second:
        assert (first.finish(), second.finish()) == (0, 0)
    assert differences(first.path, small_run) == differences(second.path, small_run) == []
    assert len(list(feedermarket.open_run(second.path).messages(step=0, kind="offer"))) == 3


def test_pooled_workers_on_three_hosts_give_the_same_tables(tmp_path, small_run):
    run = play(tmp_path, SMALL | {"bus.processes": 3, "bus.aggregators_per_worker": 4})
    assert differences(tmp_path, small_run) == []
    assert [offer["sender"] for offer in run.messages(step=0, kind="offer")] == ["a001", "a005", "a009"]


@on_each_transport
async def test_the_api_works_inside_a_running_loop_and_another_seed_gives_other_tables(tmp_path, small_run, transport):
    assert asyncio.get_running_loop().is_running()
    run = feedermarket.run(out=tmp_path / "run", settings=SMALL | transport | {"seed": 1, "market.solver": "scs"})
    assert run.verify() == []
    assert set(run.table("metrics").solver) == {"scs"}
    assert "dispatch.p_kw" in differences(run.path, small_run)


def test_the_summary_agrees_with_the_tables(small_run):
    run = feedermarket.open_run(small_run)
    summary, dispatch = run.summary, run.dispatch
    assert [summary[key] for key in ("status", "steps", "aggregators", "fallbacks")] == ["complete", 4, 10, 0]
    assert summary["welfare_c"] == pytest.approx(dispatch.utility_c.sum())
    assert summary["traded_kwh"] == pytest.approx(dispatch.p_kw.clip(lower=0).sum() / 2)
    assert summary["v_ac_pu"]["max"] == run.voltages.v_ac_pu.max()
    assert run.voltages.v_pu.max() == pytest.approx(1.05, abs=1e-5)


def test_incomes_on_an_island_add_up_to_zero_for_each_product(small_run):
    incomes = feedermarket.open_run(small_run).dispatch.set_index("step").filter(like="income")
    assert (incomes.abs().sum() > 1).all()
    assert np.abs(incomes.groupby("step").sum()).to_numpy().max() < 1e-2


@pytest.mark.parametrize("step", [0, 3])
def test_a_window_taken_out_clears_as_its_round_did(small_run, tmp_path, cli, step):
    assert cli("case", small_run, "--step", step, "--out", tmp_path / "case.json")[0] == 0
    assert cli("clear", tmp_path / "case.json", "--out", tmp_path / "result.json")[0] == 0
    result, run = json.loads((tmp_path / "result.json").read_text()), feedermarket.open_run(small_run)
    executed = run.dispatch[run.dispatch.step == step]
    assert result["energy_price_c_per_kwh"][0] == pytest.approx(run.prices.energy_c_per_kwh[step], abs=1e-9)
    for name in ("p_kw", "q_kvar"):
        assert [aggregator[name][0] for aggregator in result["aggregators"]] == pytest.approx(
            list(executed[name]), abs=1e-6
        )


def test_a_shrinking_horizon_gives_the_one_shot_welfare(tmp_path, cli):
    run = feedermarket.run(out=tmp_path / "run", settings=SMALL | MEMORY | {"time.steps": 8, "time.shrinking": True})
    cli("case", run.path, "--step", 0, "--out", tmp_path / "case.json.gz")
    cli("clear", tmp_path / "case.json.gz", "--out", tmp_path / "result.json")
    result = json.loads((tmp_path / "result.json").read_text())
    assert run.summary["welfare_c"] == pytest.approx(result["welfare_c"], rel=1e-6)
    planned_kw = np.array([np.sum(aggregator["u_kw"], axis=0) for aggregator in result["aggregators"]])
    assert run.dispatch.storage_kw.to_numpy() == pytest.approx(planned_kw.T.ravel(), abs=1e-2)


def test_export_writes_the_documented_columns(small_run, tmp_path, cli):
    assert cli("export", small_run, "--to", tmp_path)[0] == 0
    prices, dispatch, voltages = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("prices", "dispatch", "voltages"))
    assert " ".join(prices).startswith("step time energy_c_per_kwh reactive_c_per_kvarh upstream_kw upstream_kvar ")
    assert " ".join(voltages) == "step time node v_pu v_ac_pu"
    assert " ".join(dispatch).startswith(
        "step time aggregator node net_supply_kw p_kw q_kvar storage_kw shed_kw spill_kw stored_kwh "
        "energy_income_c reactive_income_c limit_income_c"
    )
    assert list(prices.time[:2]) == ["2012-12-06T11:00:00+11:00", "2012-12-06T11:30:00+11:00"]
    assert (len(dispatch), len(voltages)) == (4 * 10, 4 * 13)


def test_the_log_is_filtered_by_step_aggregator_and_kind(small_run, cli):
    _, output, _ = cli("log", small_run, "--step", 2, "--aggregator", "a003", "--json")
    messages = [json.loads(line) for line in output.splitlines()]
    assert [(message["step"], message["sender"], message["kind"]) for message in messages] == [
        (2, "a003", kind) for kind in ("offer", "state", "trade")
    ]
    assert len(cli("log", small_run, "--kind", "prices")[1].splitlines()) == 4
    assert len(cli("log", small_run)[1].splitlines()) == 1 + 4 * (7 + 3 * 10)


@pytest.mark.slow
def test_an_island_on_meters_with_too_little_solar_says_what_it_shed(tmp_path):
    times = pd.date_range("2012-07-01", periods=48, freq="30min")
    rows = [f"{time},{meter},{kwh}" for meter, kwh in (("A", 1.0), ("B", 2.0)) for time in times]
    (tmp_path / "meters.csv").write_text("\n".join(["interval start,meter,load kWh", *rows]))
    fleet = {"fleet.aggregators": 2, "fleet.homes_per_aggregator": 1, "fleet.charger_kw": 0}
    done = command("run", *as_options(fleet | MEMORY | {"meters.file": "meters.csv", "time.steps": 2}), cwd=tmp_path)
    assert "Load shed        6.0 kWh; in every step" in done.stdout, done.stderr
