"""One service's assignment, and running it."""

import asyncio
import gc
import logging
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from nats.aio.client import Client

from feedermarket_core.base.errors import RunError
from feedermarket_services import logs
from feedermarket_services.bus import directory
from feedermarket_services.bus.address import Address
from feedermarket_services.bus.connection import Bus, connect
from feedermarket_services.service import START_PATIENCE_S, Service, first_of

if TYPE_CHECKING:
    from feedermarket_services.aggregator.share import Share
    from feedermarket_services.dashboard.listener import Listener

Role = Literal["clock", "dnsp", "coordinator", "recorder", "aggregators", "nodes", "dashboard"]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    role: Role
    name: str  # the role, and for a host its number
    address: Address
    channel: str
    folder: Path | None = None  # a supervised recorder's, or the dashboard's
    claim_folder: Callable[[], AbstractContextManager[Path]] | None = None  # that of a recorder on its own
    share: "Share | None" = None  # a host's
    listener: "Listener | None" = None  # the dashboard's
    paused: bool = False  # whether the clock waits for the dashboard before its first tick
    health_file: Path | None = None  # touched every second while the broker can be reached

    def run(self) -> None:
        """Returns when the run is complete, and raises RunError when it has failed. It is all that its process does."""
        gc.set_threshold(50_000)  # imports and rounds make many objects and few cycles
        logs.start_logging(self.name)
        if sys.platform == "win32":
            loop = asyncio.new_event_loop()
        else:
            import uvloop

            loop = uvloop.new_event_loop()
        loop.run_until_complete(self._connect_and_serve())
        logger.info("the run is complete")

    async def _connect_and_serve(self) -> None:
        async with connect(self.address, self.name, START_PATIENCE_S) as client:
            await first_of((self._show if self.role == "dashboard" else self._serve)(client), self._show_health(client))

    async def _serve(self, client: Client) -> None:
        with ExitStack() as stack:
            service = await (self._recorder(client, stack) if self.role == "recorder" else self._other(client))
            logs.name_run(service.bus.channel.run)
            logger.info("joined the run")
            if error := (await service.run(self.name)).error:
                raise RunError(error)

    async def _show(self, client: Client) -> None:
        """The dashboard plays no part in a run, and outlives it."""
        from feedermarket_services.dashboard.app import serve
        from feedermarket_services.dashboard.watch import Watch

        if not (self.folder and self.listener):
            raise ValueError("the dashboard's job lacks its folder or its address")
        watch = Watch(self.folder, self.paused)
        await first_of(serve(watch, self.listener), watch.follow(client, self.channel))

    async def _show_health(self, client: Client) -> None:
        while True:
            if self.health_file and client.is_connected:
                self.health_file.touch()
            await asyncio.sleep(1)

    async def _recorder(self, client: Client, stack: ExitStack) -> Service:
        from feedermarket_services.recorder.service import Recorder

        if await directory.ask(client, self.channel):
            raise RunError(f"another run is on the channel {self.channel!r} of this broker. Set another bus.channel.")
        path = self.folder
        if self.claim_folder:  # alone, it would start a run that nobody plays, or hide why the last one failed
            await directory.wait_for_company(client, self.channel, START_PATIENCE_S)
            path = stack.enter_context(self.claim_folder())
        if path is None:
            raise ValueError("the recorder's job names no folder")
        return await Recorder.open(client, self.channel, path, self.address.replicas, supervised=not self.claim_folder)

    async def _other(self, client: Client) -> Service:
        """Each process imports only its own role's libraries, and does so before it looks for the recorder."""
        start: Callable[[Bus], Service]
        if self.role == "clock":
            from feedermarket_services.clock import Clock

            start = partial(Clock, paused=self.paused)
        elif self.role == "dnsp":
            from feedermarket_services.dnsp import Dnsp as start
        elif self.role == "coordinator":
            from feedermarket_services.coordinator.service import Coordinator as start
        elif self.role == "nodes":
            from feedermarket_services.nodes import Nodes as start
        elif self.share:
            from feedermarket_services.aggregator.host import Host

            start = partial(Host, share=self.share)
        else:
            raise ValueError(f"the job of {self.name} lacks its data")
        return start(Bus(client, await directory.find(client, self.channel, START_PATIENCE_S), self.address.is_limited))
