"""A run in a notebook."""

import html
import json

import pytest
from numpy.testing import assert_allclose

import feedermarket
from feedermarket.runs import prepare
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.json_files import write_summary
from feedermarket_core.views.words import summary_text
from tests.stack import MEMORY, SMALL


def test_a_run_shows_its_printed_summary_with_users_text_escaped(copied_run):
    run = feedermarket.open_run(copied_run.rename(copied_run.with_name("<b>run")))
    (run.path / "summary.json").write_text(json.dumps(run.summary | {"warnings": ["<script>$1 or $2"]}))
    shown = run._repr_html_()
    assert ("<script>" in shown, "<b>" in shown) == (False, False)
    head, *lines, _ = summary_text(RunFolder(run.path)).splitlines()
    texts = [line[19:] if line.startswith("  ") else line.split(": ", 1)[-1] for line in lines]
    assert "<script>$1 or $2" in texts
    assert [text for text in (head, *texts) if text not in html.unescape(shown)] == []


def test_an_unfinished_run_says_so(copied_run, tmp_path):
    (copied_run / "summary.json").write_text(json.dumps({"status": "interrupted"}))
    shown = feedermarket.open_run(copied_run)._repr_html_()
    assert ("This run is interrupted" in shown, "Energy price" in shown) == (True, True)

    empty = feedermarket.open_run(prepare(None, tmp_path / "empty", SMALL | MEMORY)[1].path)
    assert "has 0 of its 4 rounds" in empty._repr_html_()
    with pytest.raises(feedermarket.InputError, match="has no recorded round"):
        empty.charts()


def test_a_run_draws_the_reports_charts(small_run):
    run = feedermarket.open_run(small_run)
    assert run.charts()["stored"].startswith("Stored energy")
    figure = run.plot("stored")
    assert_allclose(figure.axes[0].lines[0].get_ydata(), run.table("totals").stored_kwh)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None, "pyplot would show it a second time"
    with pytest.raises(feedermarket.InputError, match="Did you mean 'stored'"):
        run.plot("store")


def test_charts_show_neither_rounding_errors_nor_a_step_of_the_warm_up(tmp_path):
    settings = {"fleet.aggregators": 3, "time": {"steps": 1, "warm_up_steps": 2, "horizon": 4}}
    run = feedermarket.run(out=tmp_path / "run", settings=settings | MEMORY | {"upstream.connected": True})
    assert run.plot("energy_price").axes[0].get_ylim() == pytest.approx((11.4, 12.6), abs=0.1)
    assert run.charts()["feeder"] == "The feeder at 01:00"


@pytest.mark.parametrize(
    ("noun", "count", "visible"), [("note", 4, 4), ("note", 5, 3), ("warning", 5, 5), ("warning", 9, 4)]
)
def test_a_long_list_of_remarks_is_folded_under_its_count(copied_run, noun, count, visible):
    run, texts = feedermarket.open_run(copied_run), [f"<remark {number}>" for number in range(count)]
    summary = run.summary | {"notes": [], "warnings": [], f"{noun}s": texts}
    write_summary(run.path, RunFolder(run.path).manifest["id"], summary)
    shown, _, folded = run._repr_html_().partition("<details>")
    assert [text for text in texts if html.escape(text) in shown] == texts[:visible]
    assert [text for text in texts if html.escape(text) in folded] == texts[visible:]
    assert folded.startswith(f"<summary>{count - visible} more {noun}s</summary>") == (visible < count)
