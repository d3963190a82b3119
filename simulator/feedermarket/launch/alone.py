"""One service on its own, as in a container or on another machine. Whatever starts it also restarts it."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import NoReturn

from filelock import FileLock, Timeout

from feedermarket.launch import broker, passwords
from feedermarket.launch.nats_job import NatsJob
from feedermarket.launch.recorder_folder import resume_or_create
from feedermarket_core.base.errors import InputError
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.settings.bus import BusSettings
from feedermarket_services.aggregator.share import Share
from feedermarket_services.dashboard.listener import Listener
from feedermarket_services.job import Job, Role
from feedermarket_services.transport.nats.address import Address
from feedermarket_services.transport.subjects import DEFAULT_CHANNEL, Channel

_PASSWORD_PATIENCE_S = 30


def serve_broker(scenario: Scenario, store: Path) -> NoReturn:
    """Replace this process with a nats-server."""
    bus = scenario.bus
    if bus.password_file is None:
        raise InputError("bus.password_file: is not set. The broker generates its password there on first start.")
    scenario = scenario.model_copy(update={"bus": bus.model_copy(update={"listen": bus.listen or "127.0.0.1:4222"})})
    channel = Channel(bus.channel or DEFAULT_CHANNEL)
    try:
        password = passwords.kept_password(bus.password_file)
        command, _ = broker.configure(scenario, channel, store, store / "participants", password)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written to: {error.strerror}.") from None
    os.execv(command[0], command)


def serve(
    role: Role, scenario: Scenario, folder: Path, host: int | None, health_file: Path | None, listen: str | None
) -> None:
    """Run one service until its run ends.

    The recorder keeps runs in `folder`. A host that is given no number takes a free one, by a lock file there.
    """
    bus = scenario.bus
    deadline = time.monotonic() + _PASSWORD_PATIENCE_S
    while bus.url and bus.password_file and not bus.password_file.exists() and time.monotonic() < deadline:
        time.sleep(0.2)  # a broker that starts at the same moment has yet to write it
    on_nats = partial(NatsJob, address=Address.of(bus), channel=bus.channel or DEFAULT_CHANNEL, health_file=health_file)
    if role == "recorder":
        on_nats(Job(role, role), claim_folder=partial(resume_or_create, folder, build_scenario(scenario))).run()
    elif role == "aggregators":
        if host is not None and not 1 <= host <= bus.processes:
            raise InputError(f"--host: should be from 1 to bus.processes, which is {bus.processes}, not {host}.")
        with ExitStack() as stack:
            number = host or stack.enter_context(_free_host_number(folder, bus))
            share = Share.of(build_scenario(scenario), number - 1, bus.processes)
            on_nats(Job(role, f"{role}-{number}", share=share)).run()
    elif role == "dashboard":
        listener = Listener.at(listen)
        print(f"Dashboard: {listener.url}", flush=True)
        on_nats(Job(role, role, folder, listener=listener)).run()
    else:
        on_nats(Job(role, role)).run()


@contextmanager
def _free_host_number(folder: Path, bus: BusSettings) -> Iterator[int]:
    """The lowest number that no running host has. A lock in `folder` reserves it until the block ends."""
    for number in range(1, bus.processes + 1):
        lock = FileLock(folder / ".hosts" / f"{bus.channel or DEFAULT_CHANNEL}-{number}.lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            continue
        except OSError as error:
            raise InputError(f"{folder}: cannot be written to: {error.strerror}. Give --host instead.") from None
        try:
            yield number
        finally:
            lock.release()
        return
    raise InputError(f"all {bus.processes} hosts of aggregators are already running. Raise bus.processes for more.")
