import json
import subprocess

import pandas as pd
import pytest

import feedermarket
from feedermarket.studies.ranking import ranks
from feedermarket.studies.variants import plan
from tests.stack import MEMORY, SMALL, as_options, command_line


def test_a_comparison_has_a_row_for_each_variant_and_skips_the_finished(tmp_path, cli, small_run):
    out = tmp_path / "comparison"
    words = "compare", "--vary", "market.reactive_trading=false,true", "--out", out, *as_options(SMALL)
    assert cli(*words)[0] == 0
    table, gains = (pd.read_csv(out / name) for name in ("comparison.csv", "gains.csv"))
    assert list(table["market.reactive_trading"]) == [False, True]
    assert table.welfare_c[1] == pytest.approx(feedermarket.open_run(small_run).summary["welfare_c"], rel=1e-9)

    # The same two scenarios, run on their own. On an island, welfare is the sum of the utilities.
    without = feedermarket.run(out=tmp_path / "without", settings=SMALL | MEMORY | {"market.reactive_trading": False})
    before, after = (run.dispatch.set_index("aggregator") for run in (without, feedermarket.open_run(small_run)))
    gain_c = after.utility_c.sum() - before.utility_c.sum()
    assert gain_c > 1  # reactive power relieves the voltage limit
    assert list(table.gain_c) == pytest.approx([0, gain_c])
    assert table.gain_percent[1] == pytest.approx(100 * gain_c / abs(before.utility_c.sum()))
    surplus_gain_c = (after.filter(regex="income|utility") - before.filter(regex="income|utility")).sum(axis=1)
    by_aggregator = gains[gains.variant == table.variant[1]].set_index("aggregator").gain_c
    assert by_aggregator.to_dict() == pytest.approx(surplus_gain_c.groupby("aggregator").sum().to_dict())
    assert gains.gain_c.sum() == pytest.approx(table.gain_c[1], abs=0.01)  # on an island, incomes cancel
    assert "Who gains and who loses" in (out / "report.html").read_text()
    status, shown, said = cli(*words)
    assert (status, said) == (0, "2 of 2 variants are already finished\n")
    assert "time.shrinking = true" in shown


def test_rounding_decides_no_rank_and_seeds_are_ranked_apart():
    done = {"traded_kwh": 4000, "mean_c_per_kwh": 8, "spill_kwh": 0, "violation_steps": 0}
    table = pd.DataFrame(
        [
            done | {"welfare_c": -100, "bills_c": 0.0075},
            done | {"welfare_c": -99, "bills_c": -0.02, "spill_kwh": 0.01, "violation_steps": 1},
            done | {"welfare_c": -99.01, "bills_c": 2, "spill_kwh": 0.1},
            {},
            done | {"welfare_c": -500, "bills_c": 9},
            {},
        ]
    )
    found = ranks(table, [0, 0, 0, 0, 1, 2]).fillna(0).to_numpy().tolist()
    assert found == [[3, 1, 1, 1], [1, 1, 1, 3], [1, 3, 3, 1], [0] * 4, [1] * 4, [0] * 4]


def test_keys_and_seeds_are_crossed_in_the_order_given(tmp_path):
    planned = plan(None, SMALL, ["seed=3,1", "fleet.ev_kwh=[0, 10],[5, 20]"], ["upstream.connected=true"], tmp_path)
    found = [
        (variant.scenario.upstream.connected, variant.scenario.seed, variant.scenario.fleet.ev_kwh[1])
        for variant in planned
    ]
    assert found == [(up, seed, kwh) for up in (False, True) for seed in (3, 1) for kwh in (10, 20)]
    assert (
        planned[0].path
        != plan(None, SMALL | {"time.steps": 5}, ["seed=3", "fleet.ev_kwh=[0, 10]"], [], tmp_path)[0].path
    )


def test_a_bad_variant_is_refused_before_any_runs(tmp_path, cli):
    status, _, said = cli("compare", "--vary", "market.solver=auto,pipq", "--out", tmp_path / "out")
    assert (status, "Did you mean 'piqp'?" in said, (tmp_path / "out").exists()) == (2, True, False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # Dask's own
def test_a_comparison_runs_on_a_dask_cluster(tmp_path, small_run):
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        words = "compare", "--vary", "seed=1,0", "--dask", cluster.scheduler_address, "--out", tmp_path
        subprocess.run(command_line(*words, *as_options(SMALL)), check=True, timeout=200)
    table = pd.read_csv(tmp_path / "comparison.csv")
    assert table.welfare_c[1] == pytest.approx(feedermarket.open_run(small_run).summary["welfare_c"], rel=1e-9)
    assert table.welfare_c[0] != table.welfare_c[1]
    assert feedermarket.open_run(tmp_path / table.run[0]).verify() == []


@pytest.mark.slow
def test_the_papers_experiment_gains_on_every_seed(tmp_path, cli):
    status, said, _ = cli("reproduce", "--out", tmp_path, *as_options(SMALL))
    gains = pd.read_csv(tmp_path / "gains.csv").gain_percent
    assert (status, len(gains), (gains > 0).all()) == (0, 10, True)
    assert f"by {gains[0]:.2f}%. The paper reports 1.6%" in said
    assert {path.name for path in tmp_path.glob("*.svg")} == {"figure2.svg", "figure3.svg", "figure4.svg"}


@pytest.mark.slow
def test_the_log_decodes_arrays_and_ends_quietly_in_a_pipe(longer_run):
    words = command_line("log", longer_run, "--arrays", "--kind", "offer")
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as log:
        offer = json.loads(log.stdout.readline())
        log.stdout.close()
        assert (log.stderr.read(), log.wait()) == (b"", 0)
    assert offer["net_supply_kw"][0][0] == feedermarket.open_run(longer_run).dispatch.net_supply_kw[0]
