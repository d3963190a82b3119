"""A run's folder can be moved, or sent to someone else."""

import json
import shutil
import sys
from pathlib import Path

import pytest

import feedermarket
from feedermarket.runs import prepare, rebuild_scenario
from feedermarket_core.base.paths import path_shortener
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.file import load_scenario
from tests import lane
from tests.generated import ROOT
from tests.stack import MEMORY, as_options, differences, files_that_hold

PRIVATE = "Jo Doe"  # the name of a home directory


def inputs_in(data):
    """Settings with every kind of input file, several of which the run's notes will name."""
    (data / "parts").mkdir(parents=True)
    (data / "parts" / "lane.dss").write_text(lane.SCRIPT)
    (data / "master.dss").write_text(
        f'Redirect "{data}/parts/lane.dss"\nBusCoords "{data}/lost maps/xy.csv"\n'
        f'Set Editor="C:\\Users\\{PRIVATE}\\edit.exe"\n'
    )
    (data / "fleet.csv").write_text(lane.FLEET.replace("e1,", "é1,"), encoding="cp1252")
    (data / "volts.csv").write_text("time,v_pu\n00:00,1.0\n")
    (data / "prices.csv").write_text("interval_start,price_c_per_kwh\n2025-01-13 00:00,20\n2025-01-14 00:00,20\n")
    shutil.copy(ROOT / "examples" / "data" / "meters.csv", data)
    files = {"feeder.file": "master.dss", "feeder.source_file": "volts.csv", "fleet.file": "fleet.csv"}
    files |= {"meters.file": "meters.csv", "tariff.file": "prices.csv"}
    return {key: data / name for key, name in files.items()}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A folder with inputs and their run. It has been moved since."""
    first = tmp_path_factory.mktemp("sender") / PRIVATE / "project"
    time = {"time.start": "2025-01-14T23:00:00", "time.steps": 3, "time.horizon": 1}
    settings = MEMORY | time | inputs_in(first / "data") | {"upstream.connected": True, "market.clearing": "none"}
    run = feedermarket.run(out=first / "runs" / "one", settings=settings)
    notes = " ".join(run.summary["notes"])
    assert all(name in notes for name in ("fleet.csv", "xy.csv", "edit.exe")), notes
    moved = shutil.copytree(first, tmp_path_factory.mktemp("moved") / "project")
    shutil.rmtree(first / "runs")
    for file in (first / "data").glob("*.*"):  # `parts` stays, since the script itself names it absolutely
        file.unlink()
    return moved


def test_a_run_names_no_folder_of_its_maker_and_needs_no_input_to_be_read(project, tmp_path, cli):
    sent = shutil.copytree(project / "runs" / "one", tmp_path / "sent")
    assert cli("verify", sent)[0] == cli("report", sent)[0] == 0
    assert files_that_hold(sent, "Doe", tmp_path.parent, sys.prefix, ROOT) == []
    assert files_that_hold(sent, "../../data/meters.csv") == ["scenario.toml"]


def test_a_run_over_nats_names_no_folder_in_the_brokers_lines(small_nats_run):
    assert "Store Directory" in (small_nats_run / "services.log").read_text()
    assert files_that_hold(small_nats_run, small_nats_run.parent.name, sys.prefix, ROOT) == []


def test_a_colleague_repeats_a_run_with_their_own_copy_of_its_inputs(project, tmp_path, cli, caplog):
    sent = shutil.copytree(project / "runs" / "one", tmp_path / "sent")
    words = "run", sent / "scenario.toml", "--out", tmp_path / "again"
    status, _, errors = cli(*words)
    assert (status, "--set meters.file=FILE" in errors, "--set feeder.file=FILE" in errors) == (2, True, True)

    stored = load_scenario(project / "runs" / "one" / "scenario.toml", {})
    theirs = {f"{part}.file": getattr(stored, part).file for part in ("feeder", "fleet", "meters", "tariff")}
    assert cli(*words, *as_options(theirs | {"feeder.source_file": stored.feeder.source_file}))[0] == 0
    assert (differences(tmp_path / "again", sent), caplog.text) == ([], "")


def test_repeating_a_run_with_another_input_is_a_warning(tmp_path, caplog):
    (fleet := tmp_path / "fleet.csv").write_text("node,battery_kwh\n4,5\n")
    prepare(None, tmp_path / "run", MEMORY | {"fleet.file": fleet})
    fleet.write_text("node,battery_kwh\n4,6\n")
    prepare(tmp_path / "run" / "scenario.toml", tmp_path / "again", {})
    assert "The file in fleet.file is not the same" in caplog.text


def test_a_run_resumes_after_its_project_has_moved_and_says_what_to_do_if_it_moved_alone(project, tmp_path):
    copy = shutil.copytree(project, tmp_path / "project") / "runs" / "one"
    (copy / "summary.json").write_text(json.dumps({"status": "interrupted"}))
    alone = shutil.copytree(copy, tmp_path / "alone")
    assert feedermarket.resume(copy).summary["status"] == "complete"
    with pytest.raises(feedermarket.InputError, match=r"meters\.file is not at .* Correct its path in the run's"):
        feedermarket.resume(alone)


@pytest.mark.parametrize(("out", "stored"), [("elsewhere/run", "~/work/"), (f"{PRIVATE}/runs/run", "../../work/")])
def test_no_path_names_the_home_directory(out, stored, tmp_path, monkeypatch):
    work = tmp_path / PRIVATE / "work"
    work.mkdir(parents=True)
    monkeypatch.setenv("HOME", str(work.parent))
    (work / "fleet.csv").write_text("node,phase\n4,a\n")
    (work / "mine.py").write_text("from feedermarket.participants import FlexibleLoad\nclass Mine(FlexibleLoad): ...\n")
    settings = {"fleet.file": "~/work/fleet.csv", "bus.password_file": work / "password", "bus.server": f"{work}/nats"}
    settings |= {"market.clearing": "admm", "participants": [{"model": "~/work/mine.py:Mine", "node": "4"}]}
    built, folder = prepare(None, tmp_path / out, MEMORY | settings | {"time.horizon": 1})

    assert files_that_hold(folder.path, "Doe", tmp_path.name) == []
    text = (folder.path / "scenario.toml").read_text()
    assert all(f'"{stored}{name}"' in text for name in ("fleet.csv", "password", "mine.py:Mine"))
    assert load_scenario(folder.path / "scenario.toml", {}).participants == built.scenario.participants
    assert rebuild_scenario(folder, ["~/work/mine.py:Mine"]).setup.encode() == built.setup.encode()


def test_a_stored_scenario_with_absolute_paths_is_still_rebuilt(tmp_path):
    (fleet := tmp_path / "fleet.csv").write_text("node\n4\n")
    built, folder = prepare(None, tmp_path / "run", MEMORY | {"fleet.file": fleet})
    stored = folder.path / "scenario.toml"
    stored.write_text(stored.read_text().replace("../fleet.csv", str(fleet)))
    moved = shutil.move(folder.path, tmp_path / "far" / "away")
    assert rebuild_scenario(RunFolder(moved)).setup.encode() == built.setup.encode()


@pytest.mark.parametrize(
    ("text", "shortened"),
    [
        ("/my data/a b.csv line 3", "a b.csv line 3"),
        ('File "/opt/lib/x.py", line 3 (/srv/y.py:Mine)', 'File "x.py", line 3 (y.py:Mine)'),
        (r"in C:\Users\jo\x.csv and D:/data/y.csv.", "in x.csv and y.csv."),
        ("12 c/kWh or $/MWh on 1/2/2012, nats://host:4222/a/b, ../x/y.csv, ~/x/y.csv, a / b / c, </b></i>", None),
    ],
)
def test_only_absolute_paths_are_shortened(text, shortened):
    assert path_shortener([Path("/my data/a b.csv")])(text) == (shortened or text)
