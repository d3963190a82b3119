"""A service that has a process to itself, and reaches the others through a NATS broker."""

import asyncio
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

from feedermarket.launch.collector import collecting_seldom
from feedermarket_core.base.errors import RunError
from feedermarket_services import logs
from feedermarket_services.job import Job
from feedermarket_services.service import START_PATIENCE_S
from feedermarket_services.tasks import first_of, new_event_loop
from feedermarket_services.transport.nats.address import Address
from feedermarket_services.transport.nats.connection import NatsConnection, connect

_RECORDERS_NICENESS = 5  # a round waits for every other service, and the recorder can work while they wait


@dataclass(frozen=True)
class NatsJob:
    """A service's job, and the broker on which to run it."""

    job: Job
    address: Address
    channel: str
    claim_folder: Callable[[], AbstractContextManager[Path]] | None = None  # for a recorder that has no supervisor
    health_file: Path | None = None  # touched every second while the broker can be reached

    def run(self) -> None:
        """Returns when the run is complete, and raises RunError when it has failed. It is all that its process does."""
        logs.log_to_stderr(self.job.name)
        if self.job.role == "recorder" and hasattr(os, "nice"):
            os.nice(_RECORDERS_NICENESS)
        with collecting_seldom():
            new_event_loop().run_until_complete(self._connect_and_serve())

    async def _connect_and_serve(self) -> None:
        async with connect(self.address, self.channel, self.job.name, START_PATIENCE_S) as connection:
            await first_of(self._serve(connection), self._touch_health_file(connection))

    async def _serve(self, connection: NatsConnection) -> None:
        if self.job.role == "recorder" and await connection.current_run():
            raise RunError(f"another run is on the channel {self.channel!r} of this broker. Set another bus.channel.")
        if self.claim_folder is None:
            return await self.job.serve(connection)
        # With no other service, a new run would never advance, and would hide why the last run failed.
        await connection.wait_for_another_service(START_PATIENCE_S)
        with self.claim_folder() as folder:
            await replace(self.job, folder=folder, supervised=False).serve(connection)

    async def _touch_health_file(self, connection: NatsConnection) -> None:
        while True:
            if self.health_file and connection.client.is_connected:
                self.health_file.touch()
            await asyncio.sleep(1)
