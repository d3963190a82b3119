"""A warm-up is run and recorded, but not counted."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import feedermarket
from feedermarket.reports.run import write_report
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.summary import summarise
from feedermarket_core.record.tables import table_names
from feedermarket_core.views.history import History
from tests.stack import SMALL

WARM_UP = {"time.warm_up_steps": 2, "time.steps": 2}


@pytest.fixture(scope="module", params=["small", "lane"])
def runs(request, run_once, lane_settings):
    """The same four rounds, with two of them as a warm-up and with none."""
    settings = SMALL if request.param == "small" else lane_settings
    paths = run_once(f"{request.param}-warm-up", settings | WARM_UP), request.getfixturevalue(f"{request.param}_run")
    return tuple(map(feedermarket.open_run, paths))


def summary_with(run, change):
    """The run's summary, if `change(table, name, values)` altered the warm-up's part of each column."""
    folder = RunFolder(run.path)
    tables = {name: folder.table(name) for name in table_names(folder.setup)}

    def column(table, name):
        values, early = tables[table][name].to_numpy().copy(), tables[table]["step"].to_numpy() < 2
        values[early] = change(table, name, values[early])
        return values

    return summarise(folder.context, 4, column)


def test_the_tables_keep_the_warm_up_and_the_summary_counts_the_rest(runs):
    run, plain = runs
    assert run.verify() == []
    assert_allclose(run.dispatch.p_kw, plain.dispatch.p_kw, atol=1e-9)
    totals, summary = run.table("totals"), run.summary
    assert totals.warm_up.tolist() == [True, True, False, False]
    assert (summary["steps"], summary["warm_up_steps"], summary["hours"]) == (4, 2, plain.summary["hours"] / 2)
    assert [summary["start"], summary["counted_from"]] == [totals.time[step].isoformat() for step in (0, 2)]
    assert summary["welfare_c"] == pytest.approx(totals.welfare_c[2:].sum())
    assert summary["priced_steps"] == [step for step in plain.summary["priced_steps"] if step >= 2]
    assert summary["violation_steps"] == [step for step in plain.summary["violation_steps"] if step >= 2]

    counted = run.table("connections").query("step >= 2")
    highest = counted.loc[counted.v_max_pu.idxmax()]
    assert (summary["customer_voltage"]["max_step"], summary["customer_voltage"]["max_pu"]) == (
        highest.step,
        highest.v_max_pu,
    )
    by_aggregator = run.dispatch.query("step >= 2").groupby("aggregator", sort=False).utility_c.sum()
    assert_allclose(History(RunFolder(run.path)).totals("dispatch", ("utility_c",))["utility_c"], by_aggregator)


def steps_named_in(part, key=""):
    if isinstance(part, dict):
        return [step for name, inner in part.items() for step in steps_named_in(inner, name)]
    if isinstance(part, list) and key.endswith("steps"):
        return part
    return [part] if key.endswith("step") and part is not None else []


def test_no_figure_depends_on_the_warm_ups_rows_or_names_its_steps(runs):
    def spoil(table, name, values):
        return values if name == "step" or values.dtype.kind not in "fi" else 7 * values + 1000

    summary = summary_with(runs[0], spoil)
    assert summary | {"status": "complete"} == runs[0].summary
    assert set(steps_named_in(summary)) in ({2}, {3}, {2, 3})


def test_a_warm_up_with_no_ac_solution_is_a_warning(runs):
    summary = summary_with(runs[0], lambda table, name, values: np.nan if name == "losses_kwh" else values)
    assert "no solution in 2 steps of the warm-up" in summary["warnings"][-1]
    assert summary["losses_kwh"] == runs[0].summary["losses_kwh"]


def test_a_run_that_stopped_in_its_warm_up_has_no_figures_but_reports_and_resumes(run_once, tmp_path):
    whole = RunFolder(run_once("small-warm-up", SMALL | WARM_UP))
    path = shutil.copytree(whole.path, tmp_path / "run", ignore=shutil.ignore_patterns("tables"))
    for step in range(4):
        RunFolder(path).log.path(step).unlink()
    folder = RunFolder(path)
    for step in range(2):
        folder.add_round(whole.round(step))
    folder.mark("interrupted")
    assert (folder.summary()["hours"], "welfare_c" in folder.summary()) == (0, False)
    assert "These figures are of the warm-up, which ends at 12:00" in write_report(folder, False).read_text()
    history = History(folder)
    history.totals("dispatch", ("utility_c",))

    assert feedermarket.resume(path).summary["welfare_c"] == pytest.approx(whole.summary()["welfare_c"])
    history.refresh()
    assert history.summary()["warnings"] == whole.summary()["warnings"]
    assert_allclose(
        history.totals("dispatch", ("utility_c",))["utility_c"],
        History(whole).totals("dispatch", ("utility_c",))["utility_c"],
    )
