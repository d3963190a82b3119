"""Run the broker and every service until the run ends. It needs no event loop, so it also works inside one."""

import shutil
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress

from feedermarket.launch import broker
from feedermarket.launch.child import FAILED
from feedermarket.launch.process import Process
from feedermarket_core.errors import RunError
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.world import World
from feedermarket_services.aggregator.share import Share
from feedermarket_services.bus.address import Address, Channel
from feedermarket_services.job import Job

MOST_DEATHS = 5  # of one service, while no round is recorded
_POLL_S = 0.05


def supervise(world: World, folder: RunFolder, on_progress: Callable[[int], None]) -> None:
    """Returns when the run is complete. However it ends, no process is left and the summary says how."""
    with folder.claimed():
        try:
            folder.mark("running")
            _run_processes(world, folder, on_progress)
        except BaseException as error:
            failed = isinstance(error, Exception)
            with suppress(RunError):  # the disk may be full
                if folder.summary().get("status") != "complete":
                    folder.mark("failed" if failed else "interrupted", str(error) if failed else None)
            raise


def _run_processes(world: World, folder: RunFolder, on_progress: Callable[[int], None]) -> None:
    store = folder.path / ".broker"
    shutil.rmtree(store, ignore_errors=True)  # the folder's log is the truth, and a new stream is seeded from it
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, store, ignore_errors=True)
        try:
            log = stack.enter_context((folder.path / "services.log").open("ab"))
            command, address = broker.embedded(broker.find_server(world.scenario.bus.server), store.resolve())
        except OSError as error:
            raise RunError(f"{folder.path} cannot be written to: {error.strerror}.") from None
        processes = []
        for name, job in {"broker": command, **{job.name: job for job in _jobs(world, folder, address)}}.items():
            processes.append(Process(name, job, log))
            stack.callback(processes[-1].stop)
        _watch(processes, folder, on_progress)


def _jobs(world: World, folder: RunFolder, address: Address) -> list[Job]:
    channel, hosts = Channel(folder.manifest["id"]), min(world.scenario.bus.processes, len(world.setup.workers))
    return [
        Job("recorder", "recorder", address, channel, folder=folder.path.resolve()),
        Job("coordinator", "coordinator", address, channel),
        Job("dnsp", "dnsp", address, channel),
        Job("clock", "clock", address, channel),
        *(
            Job("aggregators", f"aggregators-{at + 1}", address, channel, share=Share.of(world, at, hosts))
            for at in range(hosts)
        ),
    ]


def _watch(processes: list[Process], folder: RunFolder, on_progress: Callable[[int], None]) -> None:
    rounds, deaths = 0, Counter[str]()
    while True:
        time.sleep(_POLL_S)
        if (recorded := folder.log.rounds(rounds)) > rounds:
            rounds = recorded
            deaths.clear()
            on_progress(rounds)
        for process in processes:
            if (status := process.status()) is None:
                continue
            last_words = process.stop()
            if folder.summary().get("status") == "complete" and not (folder.path / "parts").exists():
                return on_progress(last) if (last := folder.log.rounds(rounds)) > rounds else None
            if status == FAILED and not last_words.startswith("exit status"):
                raise RunError(last_words)
            deaths[process.name] += 1
            if deaths[process.name] >= MOST_DEATHS:
                raise RunError(
                    f"step {rounds}: the {process.name} process died {MOST_DEATHS} times in a row: {last_words}. "
                    f"Its log is {folder.path / 'services.log'}."
                )
            process.start()
