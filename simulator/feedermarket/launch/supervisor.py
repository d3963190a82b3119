"""Run the broker and every service until the run ends. It needs no event loop, so it also works inside one."""

import secrets
import shutil
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack

from feedermarket.launch import broker
from feedermarket.launch.child import FAILED
from feedermarket.launch.process import Process
from feedermarket_core.base.errors import RunError
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import BuiltScenario
from feedermarket_services.aggregator.share import Share
from feedermarket_services.bus.address import USUAL_CHANNEL, Address, Channel
from feedermarket_services.dashboard.listener import Listener
from feedermarket_services.job import Job
from feedermarket_services.service import MOST_DEATHS

_POLL_S = 0.05
_LEAST_FREE_BYTES = 100_000


def supervise(
    built: BuiltScenario,
    folder: RunFolder,
    on_progress: Callable[[int], None],
    dashboard: Listener | None = None,
    paused: bool = False,
) -> None:
    """Returns when the run is complete. However it ends, no process is left and the summary says how."""
    bus = built.scenario.bus
    channel = bus.channel or (folder.manifest["id"] if bus.url else USUAL_CHANNEL)
    with folder.running(), ExitStack() as stack:
        store, passes = folder.path.resolve() / ".broker", folder.path / "participants"
        for scratch in (store, passes):  # the folder's log is the truth, and a new stream is seeded from it
            shutil.rmtree(scratch, ignore_errors=True)
            stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        work: dict[str, Job | list[str]] = {}
        try:
            log = stack.enter_context((folder.path / "services.log").open("ab"))
            if bus.url:
                address = Address.of(bus)
            else:
                password, private = secrets.token_hex(24), built.setup.is_private
                work["broker"], address = broker.configure(bus, Channel(channel), store, passes, password, private)
        except OSError as error:
            raise RunError(f"{folder.path} cannot be written to: {error.strerror}.") from None
        work |= {job.name: job for job in _jobs(built, folder, address, channel, paused)}
        if dashboard:
            place = folder.path.resolve()
            work["dashboard"] = Job(
                "dashboard", "dashboard", address, channel, place, listener=dashboard, paused=paused
            )
        processes = []
        for name, job in work.items():
            processes.append(Process(name, job, log))
            stack.callback(processes[-1].stop)
        # On a broker that outlives the run, the recorder has to tidy up. Outside participants are told of the end.
        _watch(processes, folder, on_progress, wait_for_recorder=bool(bus.url or bus.outside))


def _jobs(built: BuiltScenario, folder: RunFolder, address: Address, channel: str, paused: bool) -> list[Job]:
    hosts = min(built.scenario.bus.processes, len(built.setup.workers))
    limited = built.setup.is_private and not built.scenario.bus.url
    return [
        Job("recorder", "recorder", address, channel, folder=folder.path.resolve()),
        Job("coordinator", "coordinator", broker.limited_to("coordinator", address) if limited else address, channel),
        Job("dnsp", "dnsp", broker.limited_to("dnsp", address) if limited else address, channel),
        *[Job("nodes", "nodes", address, channel)] * (built.setup.clearing == "peer"),
        Job("clock", "clock", address, channel, paused=paused),
        *(
            Job("aggregators", f"aggregators-{at + 1}", address, channel, share=Share.of(built, at, hosts))
            for at in range(hosts)
        ),
    ]


def _watch(
    processes: list[Process], folder: RunFolder, on_progress: Callable[[int], None], wait_for_recorder: bool
) -> None:
    rounds, deaths = 0, Counter[str]()
    while True:
        time.sleep(_POLL_S)
        ended = [(process, status) for process in processes if (status := process.status()) is not None]
        if (recorded := folder.log.rounds(rounds)) > rounds:
            rounds = recorded
            deaths.clear()
            on_progress(rounds)
        if (disk := shutil.disk_usage(folder.path)).free < min(
            _LEAST_FREE_BYTES, disk.total
        ) and not folder.is_complete():
            raise RunError(f"step {rounds}: no space is left on the disk of {folder.path}.")
        for process, status in ended:
            last_words = process.stop()
            if folder.is_complete():
                if process.name == "recorder" or not wait_for_recorder:
                    return folder.complete()  # in case the recorder died while it tidied the folder
                continue
            if status == FAILED and not last_words.startswith("exit status"):
                raise RunError(last_words)
            deaths[process.name] += 1
            if deaths[process.name] >= MOST_DEATHS:
                raise RunError(
                    f"step {rounds}: the {process.name} process died {MOST_DEATHS} times in a row: {last_words}. "
                    f"Its log is {folder.path / 'services.log'}."
                )
            process.start()
