"""The recorder. It writes each round to disk as it ends, and then trims it from the stream."""

import asyncio
import logging
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Self

from feedermarket_core.base.errors import RunError
from feedermarket_core.protocol.messages.operator import End, GridState, Recorded
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.round import Round
from feedermarket_services.recorder import stream
from feedermarket_services.recorder.archive import Archive
from feedermarket_services.recorder.brokers import record_broker
from feedermarket_services.rounds import at_step
from feedermarket_services.service import MOST_DEATHS, Service
from feedermarket_services.tasks import finish_in_thread, first_of
from feedermarket_services.transport.heartbeat import BEAT_S
from feedermarket_services.transport.interface import Bus, Connection

logger = logging.getLogger(__name__)

_LINGER_S = 30.0  # in which a service that is being restarted can still learn how the run ended


class Recorder(Service):
    """Owns the run's folder and its stream. It also ends a run in which a service keeps dying."""

    inbox: Archive

    def __init__(self, bus: Bus, folder: RunFolder, supervised: bool) -> None:
        self._folder, self._first_step, self._supervised = folder, folder.log.rounds(), supervised
        self._deaths = Counter[str]()  # since the last round was recorded
        super().__init__(bus, Archive(bus, self._first_step))

    @classmethod
    async def open(cls, connection: Connection, path: Path, supervised: bool) -> Self:
        """Open the stream of the run in `path`, and announce it to the other services."""
        folder = RunFolder(path)
        if program := await connection.broker_program():
            record_broker(path, program)
        bus, was_there = await stream.open_stream(connection, folder)
        recorder = cls(bus, folder, supervised)
        if was_there:
            recorder.inbox.note_restart("recorder")
        await connection.announce(bus.channel.run)
        return recorder

    async def serve(self) -> None:
        self.heartbeat.on_restart = self._note_restart
        await first_of(self._record(), self._stop_on_repeated_deaths())

    async def _record(self) -> None:
        context = await self.inbox.catch_up()
        setup = context.setup
        if self._first_step:
            await self.bus.publish(Recorded(step=self._first_step - 1))
        for step in range(self._first_step, setup.steps):
            await self.inbox.until(lambda: self.inbox.newest(GridState, step))  # noqa: B023
            with at_step(step):
                await finish_in_thread(self._folder.add_round, Round(context, step, self.inbox.close(step)))
                logger.info("recorded round %d of %d", step + 1, setup.steps)
            self._deaths.clear()
            await self.bus.publish(Recorded(step=step))
            await self.bus.trim_before(self.inbox.tick_sequence.pop(step))
        await finish_in_thread(self._folder.complete)
        await self.bus.publish(End(sender="recorder"))

    def _note_restart(self, service: str) -> None:
        self.inbox.note_restart(service)
        self._deaths[service] += 1

    async def _stop_on_repeated_deaths(self) -> None:
        while True:
            await asyncio.sleep(BEAT_S)
            for name, deaths in self._deaths.items():
                if deaths >= MOST_DEATHS:
                    cause = self.heartbeat.exit_reasons.get(name, "it left no word of why")
                    raise RunError(f"the {name} process died {deaths} times in a row: {cause}.")

    async def leave(self, end: End) -> None:
        """Remove the stream once the others have left.

        After a failure the stream stays, so that a restarted service finds the failure, and does not start again.
        """
        if end.error:
            with suppress(RunError):
                if not self._folder.is_complete():
                    self._folder.mark("failed", end.error)
            await asyncio.sleep(0 if self._supervised else _LINGER_S)
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(_LINGER_S):
                await asyncio.sleep(2 * BEAT_S)  # to have heard everyone, even just after a restart
                while self.heartbeat.present():
                    await asyncio.sleep(0.05)
        with suppress(TimeoutError, RunError):
            await asyncio.wait_for(self.bus.remove_stream(), 5)
