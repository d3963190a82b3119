"""The files that the first release wrote still open, and a file of a newer format is refused by name."""

import json
import shutil
from hashlib import sha256
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import feedermarket
from feedermarket_core.protocol.codec import UnreadableError, decode
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.tables import TABLES
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from tests.compatibility.releases import STORED


def test_a_stored_run_opens_whole_and_a_new_one_starts_with_its_columns(small_run, tmp_path):
    stored, new = (
        feedermarket.open_run(shutil.copytree(STORED / "run", tmp_path / "run")),
        feedermarket.open_run(small_run),
    )
    assert stored.verify() == []
    for name in TABLES:
        columns = list(stored.table(name))
        assert list(new.table(name))[: len(columns)] == columns
    added = {"customer_voltage", "outside_band", "worst_loading", "solar", "import_short", "breach"}
    added |= {"hours", "warm_up_steps", "counted_from"}
    added |= {"account", "home_bill_c", "paid_c_per_kwh", "energy"}
    added |= {"open_price_steps", "open_prices"}
    assert stored.summary.keys() == new.summary.keys() - added
    assert stored.case(1) == json.loads((STORED / "case.json").read_text())


@pytest.mark.parametrize(
    ("name", "participants", "welfare_c", "warning"),
    [
        ("night", [], -1453.2916, "as an earlier release built them"),
        ("participant", ["feedermarket.participants:FlexibleLoad"], -4033.1041, ""),
    ],
)
def test_a_stored_run_that_was_interrupted_ends_as_its_release_ended_it(
    name, participants, welfare_c, warning, tmp_path, caplog
):
    """The first has overnight trips and an unannounced outage, both of which are now modelled otherwise."""
    path = shutil.copytree(STORED / f"interrupted_{name}", tmp_path / "run")
    scenario = path / "scenario.toml"
    scenario.write_text(scenario.read_text().replace("[bus]", '[bus]\ntransport = "memory"'))
    run = feedermarket.resume(path, participants=participants)

    assert (run.summary["steps"], run.verify(participants=participants)) == (4, [])
    assert run.summary["welfare_c"] == pytest.approx(welfare_c, rel=1e-6)
    assert warning in caplog.text if warning else not caplog.text


def test_only_the_users_own_code_counts_as_an_input(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from feedermarket.participants import FlexibleLoad\nclass Mine(FlexibleLoad): ...\n"
    )
    models = ["feedermarket.participants:FlexibleLoad", f"{tmp_path / 'mine.py'}:Mine"]
    settings = {"market.clearing": "admm", "participants": [{"model": model, "node": "4"} for model in models]}
    scenario = load_scenario(None, settings | {"fleet.aggregators": 1, "time.horizon": 2})
    folder = RunFolder.create(tmp_path / "run", build_scenario(scenario))
    assert list(folder.manifest["input_sha256"].values()) == [sha256((tmp_path / "mine.py").read_bytes()).hexdigest()]

    with (tmp_path / "mine.py").open("a") as file:
        file.write("Mine.export_kw = 2.0\n")
    edited = build_scenario(scenario)
    assert edited.custom_participants["Mine-1"].export_kw == 2, "the edit is loaded in the same process"
    assert folder.changes_in(edited) == ["the file in participants.model has changed"]


def test_a_stored_scenario_means_what_it_did():
    scenario = load_scenario(STORED / "run" / "scenario.toml", {})
    assert (scenario.fleet.aggregators, scenario.storage.model, scenario.events[0].kind) == (2, "physical", "cloud")


def test_a_stored_case_clears_to_its_stored_result(cli, tmp_path):
    assert cli("clear", STORED / "case.json", "--out", tmp_path / "result.json")[0] == 0
    now, then = (json.loads((folder / "result.json").read_text()) for folder in (tmp_path, STORED))
    assert (now.keys(), now["aggregators"][0].keys()) == (then.keys(), then["aggregators"][0].keys())
    assert_allclose(now["energy_price_c_per_kwh"], then["energy_price_c_per_kwh"], atol=1e-4)
    assert now["welfare_c"] == pytest.approx(then["welfare_c"], rel=1e-6)


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("run/scenario.toml", ["run", "run/scenario.toml"]),
        ("case.json", ["clear", "case.json", "--out", "new.json"]),
        ("run/run.json", ["verify", "run"]),
    ],
)
def test_a_newer_format_is_refused_by_name(file, words, cli, tmp_path, monkeypatch):
    shutil.copytree(STORED / "run", tmp_path / "run")
    shutil.copy(STORED / "case.json", tmp_path)
    monkeypatch.chdir(tmp_path)
    Path(file).write_text(Path(file).read_text().replace('/1"', '/2"'))
    status, _, errors = cli(*words)
    assert (status, "/2, which is newer" in errors) == (2, True)


def test_a_newer_message_is_refused_by_name():
    tick = next(feedermarket.open_run(STORED / "run").messages(kind="tick"))
    del tick["at"]
    assert decode(json.dumps(tick).encode(), None).kind == "tick"
    with pytest.raises(UnreadableError, match="its version is 2"):
        decode(json.dumps(tick | {"version": 2}).encode(), None)
