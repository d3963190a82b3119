"""A run whose services a test starts, kills and disturbs one by one, on the memory transport."""

import asyncio
import json
from contextlib import asynccontextmanager
from types import SimpleNamespace

import feedermarket
from feedermarket.launch.computation import BlasLimit, ComputeThreads
from feedermarket.launch.jobs import jobs_of
from feedermarket_core.protocol.codec import decode
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from feedermarket_services.transport.memory import MemoryBroker


class Services:
    """Replace `broker.route` to drop, repeat or hold back packets."""

    def __init__(self, path, settings, is_computing=lambda: False):
        built = build_scenario(load_scenario(None, settings))
        self.folder, self.broker = RunFolder.create(path, built), MemoryBroker(is_computing=is_computing)
        self.jobs = {job.name: job for job in jobs_of(built, path, built.scenario.bus.processes)}
        self.tasks = {}
        self._outcomes, self._restarting = asyncio.Queue(), asyncio.Lock()

    def start(self, *names):
        """By default, all."""
        for name in names or self.jobs:
            self.tasks[name] = asyncio.create_task(self._serve(self.jobs[name]))

    async def kill(self, name):
        task = self.tasks.pop(name)
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)

    async def restart(self, name):
        """Kill it and start it again. `broker.route` may call this for a packet that the service itself is sending."""

        async def kill_and_start():
            async with self._restarting:
                await self.kill(name)
                self.start(name)

        await asyncio.shield(kill_and_start())

    async def stop(self):
        async with self._restarting:
            for task in self.tasks.values():
                task.cancel()
            await asyncio.gather(*self.tasks.values(), return_exceptions=True)

    async def finish(self):
        """Wait for the end of the run, and raise its error if it has one."""
        async with asyncio.timeout(200):
            error = await self._outcomes.get()
        await self.stop()
        if error:
            raise error

    async def _serve(self, job):
        try:
            async with self.broker.connect() as connection:
                await job.serve(connection)
        except Exception as error:
            self._outcomes.put_nowait(error)
        else:
            self._outcomes.put_nowait(None)


@asynccontextmanager
async def services_of(path, settings):
    """As in a real run in memory, a deadline counts only time in which no service works, however slow the machine."""
    blas_limit = BlasLimit()
    threads = ComputeThreads(blas_limit)
    asyncio.get_running_loop().set_default_executor(threads)
    services = Services(path, settings, threads.is_computing)
    with blas_limit:
        try:
            yield services
        finally:
            await services.stop()


def message_in(packet):
    """None for a heartbeat."""
    if ".alive." in packet.subject:
        return None
    if ".to." in packet.subject:  # no service reads what goes to an external participant
        return SimpleNamespace(**json.loads(packet.payload))
    return decode(packet.payload, None)


def play(path, settings, *disturbances):
    """Run to the end, with each packet but the heartbeats passed to `await disturbance(services, packet, message)`.

    A disturbance returns None to let the packet pass, or else the packets to deliver in its place.
    """

    async def run():
        async with services_of(path, settings) as services:

            async def route(packet):
                packets, message = [packet], message_in(packet)
                for disturbance in disturbances if message else ():
                    if (replaced := await disturbance(services, packet, message)) is not None:
                        packets = replaced
                        break
                for delivered in packets:
                    await services.broker.deliver(delivered)

            services.broker.route = route
            services.start()
            await services.finish()

    asyncio.run(run())
    return feedermarket.open_run(path)


def matches(message, **fields):
    return all(getattr(message, name, None) == value for name, value in fields.items())


def lose(**fields):
    """A disturbance that loses every message with these fields."""

    async def disturbance(services, packet, message):
        return [] if matches(message, **fields) else None

    return disturbance


def kill_before(name, **fields):
    """A disturbance that kills a service just before another's message with these fields arrives."""

    async def disturbance(services, packet, message):
        if matches(message, **fields):
            await services.kill(name)

    return disturbance


def start_before(name, **fields):
    """The same, to start one."""

    async def disturbance(services, packet, message):
        if matches(message, **fields):
            services.start(name)

    return disturbance
