"""A damaged folder gives the undamaged result or names the file, and `resume` repairs what the log allows."""

import errno
import json
import random
import shutil
from itertools import count

import pytest
from filelock import FileLock

import feedermarket
from feedermarket.launch.in_process import run_in_process
from feedermarket_core.record import stored_run
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.log import Log
from feedermarket_core.record.table_files import TableFiles
from feedermarket_core.record.tables import table_names
from tests.damage import FullDisk, Sample, contents, stopped_copy
from tests.generated import ROOT
from tests.stack import MEMORY, SMALL, differences

STORED = ROOT / "tests" / "stored"
TINY = SMALL | MEMORY | {"fleet.aggregators": 2, "time.steps": 3, "time.horizon": 2}
STATES = ("complete", "interrupted", "joining", "phases", "run", "interrupted_night", "interrupted_participant")


@pytest.fixture(autouse=True)
def in_memory(monkeypatch):
    """A stored or cut-off scenario names no transport, and a broker would only slow these tests."""
    monkeypatch.setattr("feedermarket.launch.supervisor.supervise", run_in_process)


@pytest.fixture(scope="module")
def tiny_run(run_once):
    return run_once("tiny", TINY)


@pytest.fixture
def run(tiny_run, tmp_path):
    return shutil.copytree(tiny_run, tmp_path / "run")


@pytest.fixture
def sample(state, tiny_run, run_once, request, tmp_path):
    other = run_once("tiny-other", TINY | {"seed": 1})
    if state == "phases":  # its scenario's relative paths hold only beside it, so it is run again
        path = feedermarket.run(out=tmp_path / "whole", settings=request.getfixturevalue("lane_settings")).path
        return Sample(path, path, other, stopped_copy(path, tmp_path / "older", 1))
    if (STORED / state).exists():
        participants = ("feedermarket.participants:FlexibleLoad",) if "participant" in state else ()
        finished = feedermarket.resume(shutil.copytree(STORED / state, tmp_path / "whole"), participants=participants)
        other = STORED / ("interrupted_participant" if state == "interrupted_night" else "interrupted_night")
        other = other if state != "run" else feedermarket.resume(shutil.copytree(other, tmp_path / "other")).path
        return Sample(shutil.copytree(STORED / state, tmp_path / "state"), finished.path, other, None, participants)
    older = stopped_copy(tiny_run, tmp_path / "older", 1)
    if state == "complete":
        return Sample(shutil.copytree(tiny_run, tmp_path / "state"), tiny_run, other, older)
    rounds, status = (2, "interrupted") if state == "interrupted" else (3, "running")
    path, other = (stopped_copy(run, tmp_path / run.name, rounds, status) for run in (tiny_run, other))
    if state == "joining":
        for folder in map(RunFolder, (path, other)):
            folder.table_files.join_parts(table_names(folder.setup)[:3], range(3))
    return Sample(path, tiny_run, other, older)


def faults_in(sample, cases, tmp_path):
    found = {}
    for number, (name, how) in enumerate(cases):
        if faults := sample.faults(sample.damaged(tmp_path / f"case-{number}", name, how), name):
            found[name, how] = faults
    return found


@pytest.mark.parametrize(
    ("state", "cases"),
    [(state, 1) for state in STATES[:3]] + [pytest.param(state, 2, marks=pytest.mark.slow) for state in STATES[3:]],
)
def test_any_file_can_take_any_damage(state, cases, sample, tmp_path):
    drawn = random.Random(f"{state} {cases}").sample(list(sample.cases()), cases)
    assert faults_in(sample, drawn, tmp_path) == {}


@pytest.mark.parametrize(
    ("state", "cases"),
    [
        (
            "complete",
            [
                ("log/000001.jsonl.gz", "missing"),
                ("log/000001.jsonl.gz", "of another run"),
                ("log", "of another run"),
                ("tables/dispatch.parquet", "of another run"),
                ("summary.json", "changed digit"),
                ("summary.json", "of an older state"),
                ("run.json", "of another run"),
            ],
        ),
        (
            "interrupted",
            [("log/000001.jsonl.gz", "missing"), ("parts/000000.zip", "of another run"), ("summary.json", "empty")],
        ),
        pytest.param(
            "run",
            [("tables/prices.parquet", "of another run"), ("summary.json", "of another run")],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "interrupted_night",
            [("parts/totals/000000.parquet", "of another run"), ("log/setup.jsonl.gz", "of another run")],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_damage_that_leaves_every_file_readable_is_found(state, cases, sample, tmp_path):
    assert faults_in(sample, cases, tmp_path) == {}


def test_a_changed_byte_is_found_anywhere_in_a_joined_table(run):
    file, folder = run / "tables" / "limits.parquet", RunFolder(run)
    data = file.read_bytes()
    for at in range(0, len(data), 3):
        file.write_bytes(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
        with pytest.raises(feedermarket.RunError, match=r"limits\.parquet is damaged"):
            list(TableFiles(run, lambda: 3, folder.manifest["id"], needs_seals=True).read("limits", None, range(3)))


@pytest.mark.parametrize(
    ("source", "name"),
    [("tables/totals.parquet", "tables/prices.parquet"), ("parts/000000.zip", "parts/000001.zip")],
)
def test_a_file_under_the_name_of_another_is_refused(source, name, run, tmp_path):
    path = run if name.startswith("tables") else stopped_copy(run, tmp_path / "stopped", 2)
    shutil.copy(path / source, path / name)
    with pytest.raises(feedermarket.RunError, match=f"{name} is damaged"):
        feedermarket.open_run(path).table("prices")


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    ("name", "key"),
    [("run.json", key) for key in ("format", "id", "input_sha256", "versions")]
    + [("summary.json", key) for key in ("status", "steps", "welfare_c")],
)
def test_a_file_that_lacks_a_key_is_named(name, key, stored, tiny_run, tmp_path, cli):
    file = shutil.copytree(STORED / "run" if stored else tiny_run, tmp_path / "run") / name
    content = json.loads(file.read_text())
    del content[key]
    file.write_text(json.dumps(content))
    with pytest.raises(feedermarket.RunError, match=name):
        feedermarket.open_run(file.parent).summary  # noqa: B018
    status, _, errors = cli("verify", file.parent)
    assert (status, name in errors) == (1, True)


@pytest.mark.parametrize("words", [["report"], ["view"], ["export", "--to", "csv"], ["log"], ["verify"]], ids=str)
def test_each_command_names_a_lost_round(words, run, cli, monkeypatch):
    monkeypatch.chdir(run.parent)
    monkeypatch.setattr("feedermarket.commands.showing.serve_until_interrupted", lambda *_: None)
    (run / "log" / "000001.jsonl.gz").unlink()
    status, _, errors = cli(words[0], run, *words[1:])
    assert (status, "000001.jsonl.gz is missing" in errors, "feedermarket resume" in errors) == (1, True, True)


def test_what_follows_a_damaged_round_is_set_aside_with_a_warning_and_no_longer_fits(run, caplog):
    (run / "log" / "000001.jsonl.gz").write_bytes(b"")
    before = {file.relative_to(run): data for file, data in contents(run).items() if data}
    assert feedermarket.resume(run).verify() == []
    assert "000001.jsonl.gz is damaged" in caplog.text
    assert "set-aside-1" in caplog.text
    for name, data in before.items():
        if name.name != "services.log":
            assert data in [file.read_bytes() for file in (run / name, run / "set-aside-1" / name) if file.exists()]

    shutil.copytree(run / "set-aside-1" / "tables", run / "tables", dirs_exist_ok=True)
    assert "metrics.parquet is damaged" in feedermarket.open_run(run).verify()[-1]
    assert feedermarket.resume(run).verify() == []


def test_tables_from_a_later_state_are_not_taken_for_those_of_the_resumed_run(tiny_run, tmp_path):
    path = stopped_copy(tiny_run, tmp_path / "run", 1)
    shutil.copytree(tiny_run / "tables", path / "tables")
    with pytest.raises(feedermarket.RunError, match=r"000001\.jsonl\.gz is missing, though .*tables"):
        feedermarket.open_run(path).table("metrics")
    assert feedermarket.resume(path).verify() == []


def test_without_its_inputs_a_run_gets_its_tables_back_but_keeps_a_damaged_log(run, tiny_run, caplog):
    (run / "scenario.toml").unlink()
    shutil.rmtree(run / "tables")
    assert feedermarket.resume(run).summary == feedermarket.open_run(tiny_run).summary
    assert "prices.parquet is missing. It is rebuilt from the log." in caplog.text

    (run / "log" / "000000.jsonl.gz").write_bytes(b"")
    before = contents(run)
    with pytest.raises(feedermarket.InputError, match=r"(?s)000000\.jsonl\.gz is damaged.*scenario\.toml"):
        feedermarket.resume(run)
    assert contents(run) == before


@pytest.mark.slow
def test_tables_of_the_first_release_are_not_rebuilt_from_the_log_of_another_run(tmp_path):
    path = shutil.copytree(STORED / "run", tmp_path / "run", ignore=shutil.ignore_patterns("log"))
    other = feedermarket.resume(shutil.copytree(STORED / "interrupted_night", tmp_path / "other"))
    shutil.copytree(other.path / "log", path / "log")
    before = contents(path)
    with pytest.raises(feedermarket.InputError, match=r"does not give what .* log/setup\.jsonl\.gz hold"):
        feedermarket.resume(path)
    assert contents(path) == before


def test_a_log_that_may_not_be_read_is_not_taken_for_a_damaged_one(run):
    (file := run / "log" / "000001.jsonl.gz").unlink()
    file.mkdir()
    with pytest.raises(feedermarket.RunError, match=r"000001\.jsonl\.gz cannot be read"):
        feedermarket.resume(run)
    assert not (run / "set-aside-1").exists()


def test_a_read_only_run_is_resumed_if_it_is_intact_and_else_its_damage_is_named(run, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(FileLock, "acquire", refuse)
    before = contents(run)
    assert (feedermarket.resume(run).summary["status"], contents(run)) == ("complete", before)
    (run / "tables" / "lines.parquet").unlink()
    with pytest.raises(feedermarket.InputError, match=r"lines\.parquet is missing\.\n.*cannot be written to"):
        feedermarket.resume(run)


def test_asking_a_killed_run_for_its_status_leaves_no_lock_file(tiny_run, tmp_path, monkeypatch):
    path = stopped_copy(tiny_run, tmp_path / "run", 1, "running")
    (path / ".lock").unlink(missing_ok=True)
    monkeypatch.setattr(stored_run.time, "time", lambda: (path / "run.json").stat().st_mtime + 60)
    assert (RunFolder(path).status(), (path / ".lock").exists()) == ("interrupted", False)


@pytest.mark.parametrize(("stored", "method", "expected"), [(False, "check", {-1}), (True, "read", {-1, 1})])
def test_opening_a_large_run_does_not_read_its_log(stored, method, expected, tiny_run, monkeypatch):
    monkeypatch.setattr(stored_run, "_MOST_COMPARED_BYTES", 0)
    read, original = set(), getattr(Log, method)
    monkeypatch.setattr(Log, method, lambda log, step, *more: read.add(step) or original(log, step, *more))
    run = feedermarket.open_run(STORED / "run" if stored else tiny_run)
    assert len(run.prices) == run.summary["steps"]
    assert read == expected


def test_a_run_is_read_whole_between_any_two_writes(tmp_path, monkeypatch):
    path, seen, replace = tmp_path / "run", [], type(tmp_path).replace

    def read_after(partial, target):
        replace(partial, target)
        if (path / "log" / "000000.jsonl.gz").exists():
            run = feedermarket.open_run(path)
            seen.append((run.summary["status"], run.prices.step.tolist()))

    monkeypatch.setattr(type(tmp_path), "replace", read_after)
    feedermarket.run(out=path, settings=TINY)
    expected = [("running", [0]), ("running", [0, 1]), ("running", [0, 1, 2]), ("complete", [0, 1, 2])]
    assert [state for at, state in enumerate(seen) if state not in seen[:at]] == expected


@pytest.mark.parametrize(
    ("start", "clears", "stride"),
    [
        ("run", False, 11),
        pytest.param("run", True, 5, marks=pytest.mark.slow),
        pytest.param("repair", False, 6, marks=pytest.mark.slow),
    ],
)
def test_the_disk_can_fill_at_any_write(start, clears, stride, tiny_run, tmp_path):
    for free in count(1, stride):
        path = tmp_path / str(free)
        if start == "repair":
            (shutil.copytree(tiny_run, path) / "log" / "000002.jsonl.gz").write_bytes(b"")
        with pytest.MonkeyPatch.context() as patch:
            disk = FullDisk(patch, free, clears)
            try:
                feedermarket.resume(path) if start == "repair" else feedermarket.run(out=path, settings=TINY)
                break
            except feedermarket.RunError as error:
                assert f"{disk.failed[0]} could not be written: No space left on device. Free some" in str(error)
        if not (path / "run.json").exists():
            feedermarket.run(out=path, settings=TINY)
        assert (feedermarket.resume(path).verify(), differences(tiny_run, path)) == ([], [])
        assert list(path.rglob("*.partial")) == []
    assert (free > 10, disk.failed) == (True, [])
