"""The base class of every role. A service reads the stream from wherever the run stands, and leaves when the run ends.

A service keeps nothing that the stream does not hold, so starting it and restarting it are the same thing.
"""

import asyncio

from feedermarket_core.base.errors import RunError
from feedermarket_core.protocol.messages.operator import End
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.heartbeat import FAILED, GOODBYE, Heartbeat
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus

_LEAST_PATIENCE_S = 30.0  # a short deadline for trades must still leave a killed service the time to return
START_PATIENCE_S = 300.0  # how long a service waits for the broker and the other services to start
MOST_DEATHS = 5  # of one service, while no round is recorded


class Service:
    """One role in one run. A subclass implements `serve`, and may override `leave`."""

    heartbeat: Heartbeat

    def __init__(self, bus: Bus, inbox: Inbox) -> None:
        self.bus, self.inbox = bus, inbox

    async def serve(self) -> None:
        """The role's work, from the first round that still needs it."""
        raise NotImplementedError

    async def leave(self, end: End) -> None:
        """What the role does once the run has ended."""

    async def run(self, name: str) -> End:
        """Serve until the run ends. A RunError, which a restart could not cure, ends the run for all services."""
        self.heartbeat = Heartbeat(self.bus, name)
        ending = self.inbox.until(lambda: self.inbox.end)
        try:
            end: End = await first_of(ending, self.inbox.fill(), self._work(), self.heartbeat.keep(self._patience_s))
        except RunError as error:
            end = End(sender=name, error=str(error))
            try:
                await asyncio.wait_for(self.bus.publish(end), 5)
            except (TimeoutError, RunError):  # as when the stream is full
                await self.heartbeat.stop(f"{FAILED}{error}")
        except Exception as error:
            await self.heartbeat.stop(f"{type(error).__name__}: {error}")
            raise
        await self.leave(end)
        await self.heartbeat.stop(GOODBYE)
        return end

    async def _work(self) -> End:
        await self.serve()
        return await self.inbox.until(lambda: self.inbox.end)

    def _patience_s(self) -> float:
        """How long another service may send no heartbeat before the run fails."""
        return max(self.inbox.setup.deadline_s, _LEAST_PATIENCE_S) if self.inbox.setup else START_PATIENCE_S
