"""Whole runs with `bus.transport = "memory"`."""

import base64
import gc
import json
import logging
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import feedermarket
from feedermarket.launch.broker import free_port
from feedermarket.studies.variants import plan
from feedermarket_services import dnsp
from feedermarket_services.aggregator.batch import Batcher
from tests.stack import LONGER, MEMORY, NATS, SMALL, as_options, differences, fetch, launched, wait_for

ONE_STEP = SMALL | MEMORY | {"time.steps": 1}


def logged(path):
    """The text and the numbers of every message of a run, without its timings."""
    texts, numbers = [], []

    def add(value):
        if isinstance(value, dict) and "float64" in value:
            texts.append(value["shape"])
            numbers.extend(np.frombuffer(base64.b64decode(value["float64"])))
        elif isinstance(value, dict):
            add([[name, member] for name, member in value.items() if name not in ("at", "solve_s")])
        elif isinstance(value, list):
            texts.append(len(value))
            for item in value:
                add(item)
        elif isinstance(value, float):
            numbers.append(value)
        else:
            texts.append(value)

    add(list(feedermarket.open_run(path).messages()))
    return texts, numbers


def assert_the_same_log(first, second):
    """The last bits of the compiled solver depend on the order in which a process has loaded its parts."""
    (texts, numbers), (other_texts, other_numbers) = logged(first), logged(second)
    assert texts == other_texts
    assert_allclose(numbers, other_numbers, rtol=1e-9, atol=1e-9)


def before_each_ac_check(monkeypatch, act):
    """Have the DNSP call `act` in its thread, for each settled step."""
    grid_state = dnsp.grid_state_of

    def patched(context, run_flow, settlement, settings):
        act(settlement.step)
        return grid_state(context, run_flow, settlement, settings)

    monkeypatch.setattr(dnsp, "grid_state_of", patched)


def blas_threads():
    return {
        library["filepath"]: library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


def test_central_clearing_gives_the_same_tables_and_log_as_on_nats(small_run, small_nats_run):
    assert differences(small_run, small_nats_run) == []
    assert_the_same_log(small_run, small_nats_run)


@pytest.mark.slow
@pytest.mark.usefixtures("small_run")  # so that both runs find the solver compiled
@pytest.mark.parametrize(("clearing", "steps"), [("admm", 3), ("peer", 1)])
def test_private_clearing_gives_the_same_tables_and_log_as_on_nats(tmp_path, clearing, steps):
    for transport in ("memory", "nats"):
        settings = SMALL | {"market.clearing": clearing, "time.steps": steps, "bus.transport": transport}
        with launched(tmp_path / transport, settings) as run:
            assert run.finish() == 0, run.stderr
    assert differences(tmp_path / "memory", tmp_path / "nats") == []
    assert_the_same_log(tmp_path / "memory", tmp_path / "nats")


@pytest.mark.parametrize(
    "mode", [{"market.clearing": "none"}, {"market.limit_trading": False}, {"envelopes.ac_safe": True}], ids=str
)
def test_the_other_modes_complete_and_verify(tmp_path, mode):
    run = feedermarket.run(out=tmp_path, settings=SMALL | MEMORY | {"time.steps": 2} | mode)
    assert (run.summary["status"], run.summary["steps"], run.verify()) == ("complete", 2, [])


@pytest.mark.slow
def test_it_starts_no_process_and_does_not_load_nats(tmp_path):
    program = f"""
import sys
started = []
sys.addaudithook(lambda event, _: event in ("subprocess.Popen", "os.fork", "os.posix_spawn") and started.append(event))
import feedermarket
run = feedermarket.run(out={str(tmp_path)!r}, settings={ONE_STEP!r})
print(run.summary["status"], started, "nats" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=200, check=False)
    assert (done.stdout, done.stderr) == ("complete [] False\n", "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "then", "sent"),
    [("memory", "nats", signal.SIGINT), ("memory", "memory", signal.SIGTERM), ("nats", "memory", signal.SIGINT)],
)
def test_an_interrupted_run_is_resumed_on_either_transport(tmp_path, longer_run, first, then, sent):
    with launched(tmp_path, LONGER | {"bus.transport": first}) as run:
        run.wait_for_round(3)
        run.popen.send_signal(sent)
        assert run.finish() == 130, run.stderr
    summary = feedermarket.open_run(tmp_path).summary
    assert (summary["status"], summary["steps"], "Traceback" in run.stderr) == ("interrupted", run.rounds(), False)
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(scenario.read_text().replace(f'\ntransport = "{first}"', f'\ntransport = "{then}"'))
    assert feedermarket.resume(tmp_path).verify() == []
    assert differences(tmp_path, longer_run) == []


@pytest.mark.slow
def test_a_run_whose_scenario_names_no_transport_is_resumed(tmp_path, small_run):
    copy = shutil.copytree(small_run, tmp_path / "copy")
    (copy / "summary.json").write_text(json.dumps({"status": "interrupted"}))
    scenario = copy / "scenario.toml"
    scenario.write_text(scenario.read_text().replace('\ntransport = "memory"', ""))
    assert feedermarket.resume(copy).summary["status"] == "complete"


def test_a_crash_in_a_service_fails_the_run_which_can_then_be_resumed(tmp_path, small_run, monkeypatch):
    before_each_ac_check(monkeypatch, lambda step: 1 / (step - 2))
    with pytest.raises(feedermarket.RunError, match="the dnsp service crashed: ZeroDivisionError"):
        feedermarket.run(out=tmp_path, settings=SMALL | MEMORY)
    assert feedermarket.open_run(tmp_path).summary["status"] == "failed"
    assert "Traceback" in (tmp_path / "services.log").read_text()
    monkeypatch.undo()
    assert feedermarket.resume(tmp_path).verify() == []
    assert differences(tmp_path, small_run) == []


def test_an_error_of_the_run_names_its_step(tmp_path, monkeypatch):
    def fail(step):
        raise feedermarket.RunError("no good.")

    before_each_ac_check(monkeypatch, fail)
    with pytest.raises(feedermarket.RunError):
        feedermarket.run(out=tmp_path, settings=ONE_STEP)
    summary = feedermarket.open_run(tmp_path).summary
    assert (summary["status"], summary["error"]) == ("failed", "step 0: no good.")


def test_a_disk_that_is_nearly_full_stops_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10, total=10**9))
    with pytest.raises(feedermarket.RunError, match="no space is left on the disk"):
        feedermarket.run(out=tmp_path, settings=LONGER | MEMORY)
    assert feedermarket.open_run(tmp_path).summary["status"] == "failed"


@pytest.mark.slow
def test_slow_workers_are_not_held(tmp_path, small_run, monkeypatch):
    solve, respond = Batcher._solve, Batcher.respond

    def solve_slowly(*arguments):
        time.sleep(0.2)
        return solve(*arguments)

    async def hold_up_the_loop(batcher, worker, *arguments):
        if worker == "a001":
            time.sleep(0.2)
        return await respond(batcher, worker, *arguments)

    monkeypatch.setattr(Batcher, "_solve", solve_slowly)
    monkeypatch.setattr(Batcher, "respond", hold_up_the_loop)
    run = feedermarket.run(out=tmp_path, settings=SMALL | MEMORY | {"bus.deadline_s": 0.01, "bus.on_silence": "hold"})
    assert (run.summary["held_steps"], differences(tmp_path, small_run)) == ([], [])


def test_the_process_is_left_as_it_was_and_keeps_its_logging(tmp_path, monkeypatch, caplog):
    core, seen = logging.getLogger("feedermarket_core"), []

    def state():
        loggers = [logging.getLogger(name) for name in ("", "feedermarket_services", "feedermarket_core")]
        return gc.get_threshold(), blas_threads(), [(log.level, log.propagate, list(log.handlers)) for log in loggers]

    def look(step):
        seen.append(set(blas_threads().values()))
        core.warning("from a service")
        callers_thread = threading.Thread(target=lambda: (core.info("too quiet"), core.warning("from the caller")))
        callers_thread.start()
        callers_thread.join()

    feedermarket.run(out=tmp_path / "first", settings=ONE_STEP)  # it loads every library
    before_each_ac_check(monkeypatch, look)
    with threadpool_limits(2):
        before = state()
        run = feedermarket.run(out=tmp_path / "second", settings=ONE_STEP)
        assert state() == before
    assert (seen, caplog.messages) == ([{1}], ["from the caller"])
    lines, run_id = (run.path / "services.log").read_text(), json.loads((run.path / "run.json").read_text())["id"]
    assert f"WARNING run={run_id} service=dnsp step=0 from a service\n" in lines
    assert f"INFO run={run_id} service=recorder step=0 recorded round 1 of 1\n" in lines


@pytest.mark.slow
def test_two_runs_at_once_in_one_process_keep_apart(tmp_path, monkeypatch):
    def run(name, seed):
        return feedermarket.run(out=tmp_path / name, settings=SMALL | MEMORY | {"seed": seed}).path

    alone = [logged(run(f"alone-{seed}", seed)) for seed in (0, 1)]
    both_are_playing = threading.Barrier(2, timeout=100)
    before_each_ac_check(monkeypatch, lambda _: both_are_playing.wait())
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(run, ("first", "second"), (0, 1))
    assert [logged(first), logged(second)] == alone
    for path in (first, second):
        named = set(re.findall(r"run=(\S+)", (path / "services.log").read_text()))
        assert named == {json.loads((path / "run.json").read_text())["id"]}


@pytest.mark.slow
def test_a_paused_run_is_steered_from_the_dashboard(tmp_path, small_run):
    url = f"http://127.0.0.1:{(port := free_port())}/api/"

    def state():
        reply = fetch(url + "state")
        return json.loads(reply[1]) if reply else {}

    with launched(tmp_path, SMALL | MEMORY, "--paused", "--listen", port) as run:
        assert wait_for(lambda: state().get("live"))["paused"]
        assert run.rounds() == 0
        fetch(url + "control", b'{"action": "step"}', Content_Type="application/json")
        wait_for(lambda: state()["steps"] == 1)
        fetch(url + "control", b'{"action": "play"}', Content_Type="application/json")
        assert run.finish() == 0, run.stderr
    assert ("Traceback" in run.stderr, run.stderr.count("round 4 of 4")) == (False, 1)
    assert differences(tmp_path, small_run) == []


@pytest.mark.parametrize(("name", "value"), [("outside", ["a001"]), ("url", "127.0.0.1:1"), ("listen", "127.0.0.1:1")])
def test_a_setting_that_needs_a_broker_is_refused_in_memory_and_keeps_a_comparison_on_nats(tmp_path, name, value):
    settings = SMALL | {f"bus.{name}": value}
    with pytest.raises(feedermarket.InputError, match=f"bus: {name} needs a broker"):
        feedermarket.run(out=tmp_path / "run", settings=settings | MEMORY)
    assert not (tmp_path / "run").exists()
    assert plan(None, settings, ["seed=1"], [], tmp_path)[0].scenario.bus.transport is None


def test_a_service_on_its_own_is_refused_in_memory(cli):
    status, _, errors = cli("service", "clock", *as_options(MEMORY))
    assert (status, 'A service on its own needs "nats"' in errors) == (2, True)


def test_a_comparison_is_in_memory_unless_told_otherwise_and_keeps_its_folders(tmp_path, cli):
    cli("init", tmp_path / "day.toml", *as_options(SMALL))
    [usual], [told] = (plan(tmp_path / "day.toml", fixed, ["seed=1"], [], tmp_path) for fixed in ({}, NATS))
    assert (usual.scenario.bus.transport, told.scenario.bus.transport) == ("memory", "nats")
    assert usual.path == told.path
