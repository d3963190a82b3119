"""A run whose services a test starts, kills and disturbs one by one, on the memory transport."""

import asyncio
from contextlib import asynccontextmanager

from feedermarket.launch.jobs import jobs_of
from feedermarket_core.protocol.codec import decode
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.memory import MemoryBroker


class Services:
    """Replace `broker.route` to drop, repeat or hold back packets."""

    def __init__(self, path, settings):
        built = build_scenario(load_scenario(None, settings))
        self.folder, self.broker = RunFolder.create(path, built), MemoryBroker()
        self.jobs = {job.name: job for job in jobs_of(built, path, built.scenario.bus.processes)}
        self.tasks = {}

    def start(self, *names):
        """By default, all."""
        for name in names or self.jobs:
            self.tasks[name] = asyncio.create_task(self._serve(self.jobs[name]))

    async def kill(self, name):
        task = self.tasks.pop(name)
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)

    async def finish(self):
        """Wait for the end of the run, and raise its error if it has one."""
        async with asyncio.timeout(200):
            await first_of(*self.tasks.values())

    async def _serve(self, job):
        async with self.broker.connect() as connection:
            await job.serve(connection)


@asynccontextmanager
async def services_of(path, settings):
    services = Services(path, settings)
    try:
        yield services
    finally:
        for name in list(services.tasks):
            await services.kill(name)


def message_in(packet):
    """None for a heartbeat."""
    return None if ".alive." in packet.subject else decode(packet.payload, None)
