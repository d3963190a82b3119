"""The base class of every role. A service reads the stream from wherever the run stands, and leaves when the run ends.

A service keeps nothing that the stream does not hold, so starting it and restarting it are the same thing.
"""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager

from feedermarket_core.base.errors import RunError
from feedermarket_core.model.window import SolverError
from feedermarket_core.protocol.messages.operator import End, Settlement
from feedermarket_services.logs import current_step
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.heartbeat import FAILED, GOODBYE, Heartbeat
from feedermarket_services.transport.inbox import Inbox, Kind
from feedermarket_services.transport.interface import Bus

_LEAST_PATIENCE_S = 30.0  # a short deadline for trades must still leave a killed service the time to return
START_PATIENCE_S = 300.0
MOST_DEATHS = 5  # of one service, while no round is recorded


class Service:
    heartbeat: Heartbeat

    def __init__(self, bus: Bus, inbox: Inbox) -> None:
        self.bus, self.inbox = bus, inbox

    async def serve(self) -> None:
        """The role's work, from the first round that still needs it."""
        raise NotImplementedError

    async def leave(self, end: End) -> None:
        """What the role does once the run has ended."""

    async def run(self, name: str) -> End:
        """Serve until the run ends. An error that a restart cannot mend ends it for everyone."""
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
        return max(self.inbox.setup.deadline_s, _LEAST_PATIENCE_S) if self.inbox.setup else START_PATIENCE_S


async def each_attempt(inbox: Inbox, kind: type[Kind], step: int) -> AsyncIterator[Kind]:
    """Yield this kind's message of the round's newest attempt, and of each later one, until the round is settled."""
    answered = -1

    def unanswered() -> Kind | None:
        newest = inbox.newest(kind, step)
        return newest if newest and newest.attempt > answered else None

    while True:
        await inbox.until(lambda: unanswered() or inbox.newest(Settlement, step))
        if not (message := unanswered()):
            return
        answered = message.attempt
        yield message


@contextmanager
def at_step(step: int) -> Iterator[None]:
    """Names the step in log lines, and in an error that stops the run."""
    before = current_step.set(step)
    try:
        yield
    except (RunError, SolverError) as error:
        raise RunError(f"step {step}: {error}") from None
    finally:
        current_step.reset(before)
