"""One service's assignment, and running it on any transport."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from feedermarket_core.base.errors import RunError
from feedermarket_services import logs
from feedermarket_services.service import START_PATIENCE_S, Service
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.interface import Bus, Connection

if TYPE_CHECKING:
    from feedermarket_services.aggregator.share import Share
    from feedermarket_services.dashboard.listener import Listener

Role = Literal["clock", "dnsp", "coordinator", "recorder", "aggregators", "nodes", "dashboard"]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """All that a launcher tells one service. It is pickled for a service that has its own process."""

    role: Role
    name: str  # the role, and for a host its number
    folder: Path | None = None  # the run that the recorder writes, or what the dashboard shows
    supervised: bool = True  # whether a launcher stops the other services when the recorder reports a failure
    share: "Share | None" = None  # a host's part of the fleet
    listener: "Listener | None" = None  # where the dashboard listens
    paused: bool = False  # whether the clock waits for the dashboard before its first tick

    async def serve(self, connection: Connection) -> None:
        """Returns when the run is complete, and raises RunError when it has failed. The dashboard outlives the run."""
        if self.role == "dashboard":
            return await self._serve_dashboard(connection)
        if self.role == "recorder":
            service = await self._open_recorder(connection)
        else:
            make_service = self._import_service()
            service = make_service(await _join_run(connection))
        logs.name_run(service.bus.channel.run_id)
        logger.info("joined the run")
        end = await service.run(self.name)
        if end.error:
            raise RunError(end.error)
        logger.info("the run is complete")

    async def _serve_dashboard(self, connection: Connection) -> None:
        from feedermarket_services.dashboard.app import serve
        from feedermarket_services.dashboard.watch import Watch

        if not (self.folder and self.listener):
            raise ValueError("the dashboard's job lacks its folder or its address")
        watch = Watch(self.folder, self.paused)
        await first_of(serve(watch, self.listener), watch.follow(connection))

    async def _open_recorder(self, connection: Connection) -> Service:
        from feedermarket_services.recorder.service import Recorder

        if self.folder is None:
            raise ValueError("the recorder's job names no folder")
        return await Recorder.open(connection, self.folder, self.supervised)

    def _import_service(self) -> Callable[[Bus], Service]:
        """Each process imports only its role's libraries, and does so before it looks for the recorder."""
        if self.role == "clock":
            from feedermarket_services.clock import ClockService

            return partial(ClockService, paused=self.paused)
        if self.role == "dnsp":
            from feedermarket_services.dnsp import Dnsp

            return Dnsp
        if self.role == "coordinator":
            from feedermarket_services.coordinator.service import Coordinator

            return Coordinator
        if self.role == "nodes":
            from feedermarket_services.nodes import Nodes

            return Nodes
        if self.share is None:
            raise ValueError(f"the job of {self.name} lacks its data")
        from feedermarket_services.aggregator.host import Host

        return partial(Host, share=self.share)


async def _join_run(connection: Connection) -> Bus:
    try:
        async with asyncio.timeout(START_PATIENCE_S):
            return connection.bus(await connection.wait_for_run())
    except TimeoutError:
        raise RunError(
            f"no recorder has answered on the channel {connection.channel!r} for {START_PATIENCE_S:g} s."
        ) from None
