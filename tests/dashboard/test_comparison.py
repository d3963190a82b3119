"""`feedermarket view` on the folder of a comparison."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import expect

import feedermarket
from feedermarket_services.dashboard.comparison import ComparisonFolder
from tests.stack import fetch

FIRST_RELEASE = Path(__file__).parents[1] / "stored" / "run"
HEADER = "variant,status,run\r\n"  # the columns that every release writes


@pytest.fixture
def study(small_run, tmp_path):
    """A comparison with a run of this release, one of the first release, and a variant that left no run."""
    folder = tmp_path / "study"
    shutil.copytree(small_run, folder / "runs" / "new")
    shutil.copytree(FIRST_RELEASE, folder / "runs" / "old")
    rows = "<b>new</b>,complete,runs/new\r\nold,complete,runs/old\r\nlost,failed,runs/lost\r\n"
    (folder / "comparison.csv").write_text(HEADER + rows)
    (folder / "report.html").write_text("<h1>The figures</h1>")
    return folder


@pytest.mark.slow
def test_the_report_leads_to_each_variants_dashboard_and_back(page, viewing, study):
    with viewing(study) as url:
        expect(page.frame_locator("iframe").locator("h1")).to_have_text("The figures")
        expect(page.locator("#variants > *")).to_have_text(["<b>new</b>", "old", "lost (failed): its run is missing"])
        page.click("#variants a")
        expect(page.locator("#status")).to_have_text("Complete: 4 of 4 rounds")
        page.click("[data-view=fairness]")
        for number, name in enumerate(("new", "old")):
            if number:
                page.select_option("#variant", name)
            page.wait_for_url(f"{url}variants/{number}/#view=fairness")
            index = feedermarket.open_run(study / "runs" / name).summary["fairness"]["envelope_jain_index"]
            expect(page.locator("#card-fairness")).to_contain_text(f"{index:.3f}")
        page.click("#in-comparison a")
        expect(page.frame_locator("iframe").locator("h1")).to_have_text("The figures")
        assert [fetch(f"{url}variants/{number}/api/state")[0] for number in (2, 3)] == [400, 404]

        (study / "report.html").write_text("<h1>Still</h1><script>document.body.textContent = 'Ran'</script>")
        other = page.context.browser.new_page()  # the blocked script is a console error, which `page` forbids
        other.goto(url)
        expect(other.frame_locator("iframe").locator("h1")).to_have_text("Still")
        other.goto(f"{url}report.html")
        assert other.inner_text("body") == "Still"
        other.close()


@pytest.mark.parametrize("cell", ["../outside", "runs/../../outside", "{outside}", "link"])
def test_a_run_outside_the_folder_is_refused(cli, tmp_path, cell):
    folder, outside = tmp_path / "study", tmp_path / "outside"
    folder.mkdir()
    outside.mkdir()
    (folder / "link").symlink_to(outside)
    (folder / "comparison.csv").write_text(f"{HEADER}a,complete,{cell.format(outside=outside)}\r\n")
    status, _, errors = cli("view", folder, "--listen", 0)
    assert (status, "line 2" in errors, "does not lie inside the comparison's folder" in errors) == (2, True, True)


@pytest.mark.parametrize("name", ["report.html", "comparison.csv", "runs/new/log"])
def test_a_link_out_of_the_folder_is_not_followed(study, name):
    (study / name).symlink_to((study / name).rename(study.parent / "outside"))
    with pytest.raises(feedermarket.InputError, match=f"{name} does not lie inside"):
        ComparisonFolder(study).watch(0)


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        (None, "is neither a run nor a comparison"),
        (b"variant,status\r\na,complete\r\n", "no column 'run'"),
        (b"\xff\xfe", "repeat the command `feedermarket compare`"),
        (f"{HEADER}Total,,\r\n".encode(), "line 2: names no run"),
        (f"{HEADER}a,complete,runs/\0\r\n".encode(), "line 2"),
        (f"{HEADER}a,complete,runs/a\r\n".encode(), "has no report.html"),
    ],
)
def test_a_folder_that_cannot_be_shown_is_refused(cli, tmp_path, table, problem):
    if table:
        (tmp_path / "comparison.csv").write_bytes(table)
    status, _, errors = cli("view", tmp_path, "--listen", 0)
    assert (status, problem in errors, "Dashboard:" in errors) == (2, True, False)


def test_a_table_that_a_spreadsheet_saved_again_lists_the_same_variants(study):
    before, path = ComparisonFolder(study).variants, study / "comparison.csv"
    pd.read_csv(path).to_csv(path, sep=";", decimal=",", index=False, encoding="utf-16")
    assert ComparisonFolder(study).variants == before != []
