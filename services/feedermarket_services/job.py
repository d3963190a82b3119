"""One service's assignment, and running it."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from feedermarket_core.errors import RunError
from feedermarket_services.bus.address import Address, Channel

if TYPE_CHECKING:
    from feedermarket_services.aggregator.share import Share
    from feedermarket_services.bus.connection import Bus
    from feedermarket_services.service import Service

Role = Literal["clock", "dnsp", "coordinator", "recorder", "aggregators"]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    role: Role
    name: str  # the role, and for a host its number
    address: Address
    channel: Channel
    folder: Path | None = None  # the recorder's
    share: "Share | None" = None  # a host's

    async def run(self) -> None:
        """Returns when the run is complete, and raises RunError when it has failed."""
        from feedermarket_services.bus.connection import Bus, connect
        from feedermarket_services.service import START_PATIENCE_S

        async with connect(self.address, self.name, START_PATIENCE_S) as client:
            logger.info("connected")
            end = await self._service(Bus(client, self.channel)).run(self.name)
        if end.error:
            raise RunError(end.error)
        logger.info("the run is complete")

    def _service(self, bus: "Bus") -> "Service":
        """Each process imports only its own role's libraries."""
        if self.role == "clock":
            from feedermarket_services.clock import Clock

            return Clock(bus)
        if self.role == "dnsp":
            from feedermarket_services.dnsp import Dnsp

            return Dnsp(bus)
        if self.role == "coordinator":
            from feedermarket_services.coordinator.service import Coordinator

            return Coordinator(bus)
        if self.role == "recorder" and self.folder:
            from feedermarket_services.recorder import Recorder

            return Recorder(bus, self.folder, self.address.replicas)
        if self.role == "aggregators" and self.share:
            from feedermarket_services.aggregator.host import Host

            return Host(bus, self.share)
        raise ValueError(f"the job of {self.name} lacks its data")
