"""Real processes that are killed, a full disk, and resuming. `test_restarts` has the logic of a restart."""

import errno
import json
import random
import shutil
import subprocess

import pandas as pd
import pytest

import feedermarket
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from tests.soak import VICTIMS, disturbed_run, kill
from tests.stack import LONGER, SMALL, differences, launched


@pytest.mark.slow
def test_every_role_and_the_broker_can_be_killed(tmp_path, longer_run):
    killed = disturbed_run(tmp_path / "run", LONGER, random.Random(1), list(VICTIMS[:6]))
    assert killed == list(VICTIMS[:6])
    run = feedermarket.open_run(tmp_path / "run")
    assert (differences(run.path, longer_run), run.verify()) == ([], [])
    assert "recorder" in {note["sender"] for note in run.messages(kind="restarted")}


@pytest.mark.slow
def test_a_killed_tree_is_resumed_past_half_written_files(tmp_path, longer_run, cli):
    with launched(tmp_path, LONGER) as run:
        run.wait_for_round(3)
        run.process("clock").suspend()
        status, _, errors = cli("resume", tmp_path)
        assert (status, "still going" in errors) == (2, True)
        kill([run.parent, *run.processes().values()])
    step = f"{run.rounds():06}"
    (tmp_path / "log" / f".{step}.jsonl.gz.partial").write_bytes(b"\x1f\x8b half")
    (tmp_path / "parts" / f"{step}.zip").write_bytes(b"PK half")
    assert "is missing from the log" in feedermarket.open_run(tmp_path).verify()[0]
    assert feedermarket.resume(tmp_path).verify() == []
    assert differences(tmp_path, longer_run) == []


def test_resume_refuses_inputs_that_have_changed(tmp_path, copied_run, cli):
    (copied_run / "summary.json").write_text(json.dumps({"status": "interrupted"}))
    scenario = copied_run / "scenario.toml"
    scenario.write_text(scenario.read_text().replace("\nseed = 0", "\nseed = 1"))
    status, _, errors = cli("resume", copied_run)
    assert (status, "the scenario now gives another fleet" in errors) == (2, True)


def test_resume_refuses_a_meter_file_that_has_changed(tmp_path, cli):
    meters = tmp_path / "meters.csv"
    times = pd.date_range("2012-12-06", periods=96, freq="30min")
    meters.write_text("interval start,load kWh\n" + "".join(f"{time},1\n" for time in times))
    RunFolder.create(tmp_path / "run", build_scenario(load_scenario(None, SMALL | {"meters.file": meters})))
    meters.write_text(meters.read_text()[:-2] + "2\n")
    status, _, errors = cli("resume", tmp_path / "run")
    assert (status, "the file in meters.file has changed" in errors) == (2, True)


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", tmp_path]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True, check=False).returncode:
        pytest.skip("mounting a small disk needs Linux and root")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["nats", "memory"])
def test_a_full_disk_stops_the_run_cleanly_and_it_can_be_resumed(small_disk, longer_run, transport):
    with launched(small_disk / "run", LONGER | {"bus.transport": transport}) as run:
        run.wait_for_round(3)
        with (small_disk / "filler").open("wb", buffering=0) as filler:
            while run.popen.poll() is None:
                try:
                    filler.write(bytes(1 << 20))
                except OSError as error:
                    assert error.errno == errno.ENOSPC
        assert run.finish() == 1
    assert "Traceback" not in run.stderr
    assert "space" in run.stderr
    (small_disk / "filler").unlink()
    assert feedermarket.resume(run.path).verify() == []
    assert differences(run.path, longer_run) == []
