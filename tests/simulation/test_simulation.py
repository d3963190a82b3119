"""A quick share of the simulated faults, and checks of the simulation itself. `make simulate` runs many more."""

import os
import subprocess
import sys
from collections import Counter

import pytest

import feedermarket
from feedermarket_services import dnsp
from feedermarket_services.aggregator.worker import BaseWorker, Worker
from tests.generated import ROOT
from tests.simulation.cases import CASES
from tests.simulation.faults import Fault, Point
from tests.simulation.runs import Simulation

QUICK = ("central",)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_faults_change_no_table(tmp_path, name):
    simulation = Simulation(name, tmp_path)
    outcomes = [simulation.run(seed) for seed in range(2)]
    assert [outcome.problems for outcome in outcomes] == [[], []]
    assert sum((outcome.faults for outcome in outcomes), Counter())["restart"] > 0


@pytest.fixture(scope="module")
def with_held_workers(tmp_path_factory):
    return Simulation("held-physical-ac", tmp_path_factory.mktemp("held"))


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        pytest.param("state", Fault("delay", 30, ""), id="the state that is booked for a held worker comes late"),
        pytest.param("standin", Fault("restart after", 1, "coordinator"), id="it dies between two holds"),
    ],
)
def test_a_fault_of_the_coordinator_while_it_holds_workers_changes_nothing(with_held_workers, kind, fault):
    outcome = with_held_workers.run(0, {(Point("coordinator", "store", kind, 1), 0): fault})
    assert (outcome.problems, outcome.faults.total()) == ([], 1)


def test_a_held_worker_that_cannot_read_its_state_rejoins_from_a_later_one(with_held_workers):
    with_held_workers.run(0, {(Point("aggregators-1", "read", "state", 0), 0): Fault("delay", 2000, "")})
    run = feedermarket.open_run(with_held_workers.disturbed)
    assert run.dispatch.query("held and aggregator == 'a001'").step.tolist() == [0, 1]
    assert run.verify() == []


def forget_the_stored_energy(monkeypatch):
    monkeypatch.setattr(Worker, "restore", BaseWorker.restore)


def forget_the_regulators_taps(monkeypatch):
    serve, settings_after = dnsp.Dnsp.serve, dnsp.settings_after
    starting = []

    async def serve_anew(self):
        starting.append(True)
        await serve(self)

    def none_at_the_start(state):
        if starting:
            starting.clear()
            return None
        return settings_after(state)

    monkeypatch.setattr(dnsp.Dnsp, "serve", serve_anew)
    monkeypatch.setattr(dnsp, "settings_after", none_at_the_start)


@pytest.mark.parametrize(
    ("name", "plant"),
    [
        ("no-market", forget_the_stored_energy),
        pytest.param("phases-no-market", forget_the_regulators_taps, marks=pytest.mark.slow),
    ],
)
def test_a_planted_bug_of_recovery_is_caught_and_its_seed_fails_the_same_way_again(tmp_path, monkeypatch, name, plant):
    with monkeypatch.context() as planted:
        plant(planted)
        simulation = Simulation(name, tmp_path)
        outcomes = ((seed, simulation.run(seed)) for seed in range(20))
        seed, failed = next((seed, outcome) for seed, outcome in outcomes if outcome.problems)
        assert simulation.run(seed) == failed
    assert simulation.run(seed).problems == []


@pytest.mark.slow
def test_a_seed_replays_exactly_in_another_process():
    def replay(hash_seed):
        command = [sys.executable, "-m", "tests.simulation", "--case", "admm", "--replay", "1"]
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=True).stdout

    first = replay("1")
    assert "Fault(name='restart'" in first
    assert replay("2") == first
