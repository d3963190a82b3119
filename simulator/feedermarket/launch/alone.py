"""One service on its own, as in a container or on another machine. Whatever starts it also restarts it."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NoReturn

from filelock import FileLock, Timeout

from feedermarket.launch import broker
from feedermarket.launch.nats_job import NatsJob
from feedermarket_core.base.errors import FeedermarketError, InputError
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import BuiltScenario, build_scenario
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.settings.bus import BusSettings
from feedermarket_core.views.words import summary_text
from feedermarket_services.aggregator.share import Share
from feedermarket_services.dashboard.listener import Listener
from feedermarket_services.job import Job, Role
from feedermarket_services.transport.nats.address import Address
from feedermarket_services.transport.subjects import DEFAULT_CHANNEL, Channel

logger = logging.getLogger(__name__)

_PASSWORD_PATIENCE_S = 30


def serve_broker(scenario: Scenario, store: Path) -> NoReturn:
    """Replace this process with a nats-server."""
    bus = scenario.bus
    if bus.password_file is None:
        raise InputError("bus.password_file: is not set. The broker generates its password there on first start.")
    scenario = scenario.model_copy(update={"bus": bus.model_copy(update={"listen": bus.listen or "127.0.0.1:4222"})})
    channel = Channel(bus.channel or DEFAULT_CHANNEL)
    try:
        password = broker.kept_password(bus.password_file)
        command, _ = broker.configure(scenario, channel, store, store / "participants", password)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written to: {error.strerror}.") from None
    os.execv(command[0], command)


def serve(
    role: Role, scenario: Scenario, folder: Path, host: int | None, health_file: Path | None, listen: str | None
) -> None:
    """Run one service until its run ends.

    The recorder keeps runs in `folder`. Hosts that are given no number share out the numbers by locks there.
    """
    bus = scenario.bus
    deadline = time.monotonic() + _PASSWORD_PATIENCE_S
    while bus.url and bus.password_file and not bus.password_file.exists() and time.monotonic() < deadline:
        time.sleep(0.2)  # a broker that starts at the same moment has yet to write it
    on_nats = partial(NatsJob, address=Address.of(bus), channel=bus.channel or DEFAULT_CHANNEL, health_file=health_file)
    if role == "recorder":
        on_nats(Job(role, role), claim_folder=partial(_claim_folder, folder, build_scenario(scenario))).run()
    elif role == "aggregators":
        if host is not None and not 1 <= host <= bus.processes:
            raise InputError(f"--host: should be from 1 to bus.processes, which is {bus.processes}, not {host}.")
        with ExitStack() as stack:
            number = host or stack.enter_context(_free_number(folder, bus))
            share = Share.of(build_scenario(scenario), number - 1, bus.processes)
            on_nats(Job(role, f"{role}-{number}", share=share)).run()
    elif role == "dashboard":
        listener = Listener.at(listen)
        print(f"Dashboard: {listener.url}", flush=True)
        on_nats(Job(role, role, folder, listener=listener)).run()
    else:
        on_nats(Job(role, role)).run()


@contextmanager
def _free_number(folder: Path, bus: BusSettings) -> Iterator[int]:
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


@contextmanager
def _claim_folder(parent: Path, built: BuiltScenario) -> Iterator[Path]:
    """The newest run, if it is unfinished and has the same inputs, or else a new one."""
    with ExitStack() as stack:
        folder = None
        with suppress(FeedermarketError):
            if (newest := _unfinished(parent, built)) is not None:
                stack.enter_context(newest.running())
                folder = newest
                logger.info("resuming %s after %d rounds", folder.path, folder.log.rounds())
        if folder is None:
            folder = RunFolder.create_under(parent, built)
            stack.enter_context(folder.running())
            logger.info("starting %s", folder.path)
        (folder.path / ".serving").touch()  # until the others have been told that the run is complete
        yield folder.path
        print(summary_text(folder), flush=True)
        (folder.path / ".serving").unlink()


def _unfinished(parent: Path, built: BuiltScenario) -> RunFolder | None:
    manifests = sorted(parent.glob("*/run.json"), key=lambda path: path.stat().st_mtime_ns)
    if not manifests:
        return None
    folder = RunFolder(manifests[-1].parent)
    if folder.is_complete() and not (folder.path / ".serving").exists():
        return None
    if changes := folder.changes_in(built):
        logger.warning("%s is unfinished, but is left alone: %s", folder.path, changes[0])
        return None
    return folder
