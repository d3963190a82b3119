"""One simulated run, and how it differs from an undisturbed run of the same case."""

import asyncio
import json
import random
import shutil
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import feedermarket
from examples import solar_home
from feedermarket.launch.computation import BlasLimit
from feedermarket.launch.jobs import jobs_of
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from feedermarket_services.transport.memory import MemoryBroker
from tests.services.in_memory import matches
from tests.simulation import faults
from tests.simulation.cases import CASES
from tests.simulation.network import FaultyConnection, Network
from tests.simulation.virtual_time import VirtualLoop
from tests.stack import differences

_DEADLINE_S = 120
_HANG_S = 3000
_MOST_KILLS = 2  # of one service in one round. A service that keeps dying is meant to stop the run


class Stack:
    """The services of a run, each of which is started again when it has been killed."""

    def __init__(self, built, folder, case, rng, plan):
        self._built, self._folder, self._broker = built, folder, MemoryBroker()
        self._jobs = {job.name: job for job in jobs_of(built, folder.path, built.scenario.bus.processes)}
        self._lives, self._kills = {}, Counter()

        def is_silenced(message):
            return any(matches(message, **fields) for fields in case.silences)

        self.network = Network(rng, plan, is_silenced, self._kill)

    async def run(self):
        """Returns once the recorder has left a complete run. Raises the first error of any service before that."""
        self._outcome = asyncio.get_running_loop().create_future()
        for name in self._jobs:
            self._start(name, self.network.latency_s())
        self._join_from_outside()
        async with asyncio.timeout(_HANG_S):
            await self._outcome

    def _start(self, name, after_s):
        connection, earlier = FaultyConnection(self._broker, self.network, name), self._lives.get(name)
        self._lives[name] = connection, asyncio.create_task(self._serve(name, connection, after_s, earlier))

    async def _serve(self, name, connection, after_s, earlier):
        try:
            if earlier:
                await asyncio.wait([earlier[1]])  # a recorder finishes the file that it is writing
            await asyncio.sleep(after_s)
            await self._jobs[name].serve(connection)
        except Exception as error:
            is_too_late = name != "recorder" and self._folder.is_complete()  # it came back after the run's end
            if not (self._outcome.done() or is_too_late):
                self._outcome.set_exception(error)
        else:
            if name == "recorder" and not self._outcome.done():
                self._outcome.set_result(None)
        finally:
            connection.close()

    def _kill(self, fault):
        names, rounds = [fault.victim], self._folder.log.rounds()
        if fault.name == "power cut":
            names, self._broker = list(self._jobs), MemoryBroker()
            self._join_from_outside()
        elif self._kills[fault.victim, rounds] >= _MOST_KILLS:
            return False
        for name in names:
            self._kills[name, rounds] += 1
            connection, task = self._lives[name]
            connection.is_dead = True
            connection.close()
            task.cancel()
            self._start(name, fault.seconds)
        return True

    def _join_from_outside(self):
        """The example's solar home takes the place of each external participant."""
        for name in self._built.setup.outside:
            connection = FaultyConnection(self._broker, self.network, name)
            bus = connection.bus("")
            connection.subscribe(bus.channel.to_participant(name), _solar_home(bus, name), None)


def _solar_home(bus, name):
    net_supply_kw = {}

    async def answer(subject, payload):
        call = json.loads(payload)
        if call["kind"] == "call_for_offer":
            reply = solar_home.offer(call)
            net_supply_kw[call["step"]] = reply["net_supply_kw"][0][0]
        elif call["kind"] == "call_for_trade":
            reply = solar_home.trade(call, net_supply_kw[call["step"]])
        else:
            return
        reply |= {"sender": name, "step": call["step"], "attempt": call["attempt"]}
        await bus.send(bus.channel.from_participant(name), json.dumps(reply).encode())

    return answer


@dataclass
class Outcome:
    problems: list  # empty if the run has the tables of an undisturbed one, and verifies
    faults: Counter
    trace: list


class Simulation:
    """Runs one case under the faults of any seed. It keeps its files in `scratch`."""

    def __init__(self, name, scratch):
        self._name, self._case, self._scratch = name, CASES[name], Path(tempfile.mkdtemp(dir=scratch))
        settings = self._case.feeder(self._scratch) | self._case.settings | {"bus.deadline_s": _DEADLINE_S}
        self._built = build_scenario(load_scenario(None, settings))
        self.undisturbed, self.disturbed = self._scratch / "undisturbed", self._scratch / "disturbed"
        network, error = self._play(self.undisturbed, random.Random(name), {})
        if error:
            raise error
        self._passes = network.passes

    def run(self, seed, plan=None):
        """Run with the faults that the seed gives, or with those of `plan`. The run stays in `disturbed`."""
        rng, path = random.Random(f"{self._name} {seed}"), self.disturbed
        shutil.rmtree(path, ignore_errors=True)
        services = sorted({point.service for point in self._passes} - set(self._built.setup.outside))
        network, error = self._play(path, rng, plan or faults.plan(rng, self._passes, services))
        if error:
            problems = [f"{type(error).__name__}: {error}"]
        else:
            models = [participant.model for participant in self._built.scenario.participants]
            problems = differences(path, self.undisturbed, share=0)
            problems += feedermarket.open_run(path).verify(participants=models)
        return Outcome(problems, Counter(network.struck), network.trace)

    def _play(self, path, rng, plan):
        stack = Stack(self._built, RunFolder.create(path, self._built), self._case, rng, plan)
        with BlasLimit(), asyncio.Runner(loop_factory=lambda: VirtualLoop(stack.network.latency_s)) as runner:
            try:
                runner.run(stack.run())
            except Exception as error:
                return stack.network, error
        return stack.network, None
