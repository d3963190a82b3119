"""Running the broker and every service as child processes, on NATS. It needs no event loop, so it works inside one."""

import secrets
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack

from feedermarket.launch import broker
from feedermarket.launch.child import FAILED
from feedermarket.launch.forking import fork_server
from feedermarket.launch.jobs import jobs_of
from feedermarket.launch.monitor import BROKER_STORE, CREDENTIALS, POLL_S, SERVICES_LOG, Monitor, claimed, unwritable
from feedermarket.launch.nats_job import NatsJob
from feedermarket.launch.process import Process
from feedermarket_core.base.errors import RunError
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import BuiltScenario
from feedermarket_services.dashboard.listener import Listener
from feedermarket_services.service import MOST_DEATHS
from feedermarket_services.transport.nats.address import Address
from feedermarket_services.transport.subjects import DEFAULT_CHANNEL, Channel


def supervise(
    built: BuiltScenario,
    folder: RunFolder,
    on_progress: Callable[[int], None],
    dashboard: Listener | None = None,
    paused: bool = False,
) -> None:
    """Returns when the run is complete. However it ends, no process is left and the summary says how."""
    bus = built.scenario.bus
    channel = bus.channel or (folder.manifest["id"] if bus.url else DEFAULT_CHANNEL)
    with claimed(folder) as log, fork_server() as server, ExitStack() as stack:
        work: dict[str, NatsJob | list[str]] = {}
        try:
            if bus.url:
                address = Address.of(bus)
            else:
                store, credentials = folder.path.resolve() / BROKER_STORE, folder.path / CREDENTIALS
                work["broker"], address = broker.configure(
                    built.scenario, Channel(channel), store, credentials, secrets.token_hex(24)
                )
        except OSError as error:
            raise unwritable(folder, error) from None
        for job in jobs_of(built, folder.path, bus.processes, dashboard, paused):
            login = address if bus.url or job.role == address.user else broker.as_role(job.role, address)
            work[job.name] = NatsJob(job, login, channel)
        processes = []
        for name, assignment in work.items():
            processes.append(Process(name, assignment, log, None if name == "broker" else server))
            stack.callback(processes[-1].stop)
        # On a broker that outlives the run, the recorder has to tidy up. External participants are told of the end.
        _watch(processes, folder, on_progress, wait_for_recorder=bool(bus.url or bus.outside))


def _watch(
    processes: list[Process], folder: RunFolder, on_progress: Callable[[int], None], wait_for_recorder: bool
) -> None:
    """Restart each process that dies, until the run is complete or has failed."""
    monitor, deaths = Monitor(folder, on_progress), Counter[str]()
    while True:
        time.sleep(POLL_S)
        ended = [(process, status) for process in processes if (status := process.status()) is not None]
        if monitor.poll():
            deaths.clear()
        for process, status in ended:
            exit_reason = process.stop()
            if folder.is_complete():
                if process.name == "recorder" or not wait_for_recorder:
                    return folder.complete()  # in case the recorder died while it tidied the folder
                continue
            if status == FAILED and not exit_reason.startswith("exit status"):
                raise RunError(exit_reason)
            deaths[process.name] += 1
            if deaths[process.name] >= MOST_DEATHS:
                raise RunError(
                    f"step {monitor.rounds}: the {process.name} process died {MOST_DEATHS} times in a row: "
                    f"{exit_reason}. Its log is {folder.path / SERVICES_LOG}."
                )
            process.start()
