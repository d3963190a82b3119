"""What every role has in common: it reads the stream from wherever the run stands, and leaves when the run ends.

A service keeps nothing that the stream does not hold, so starting it and restarting it are the same thing.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Coroutine, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from nats.aio.msg import Msg

from feedermarket_core.errors import RunError
from feedermarket_core.market.window import SolverError
from feedermarket_core.messages.base import Message
from feedermarket_core.messages.operator import End, Settlement
from feedermarket_services.bus.connection import Bus
from feedermarket_services.bus.inbox import Inbox, Kind

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

current_step: ContextVar[int | None] = ContextVar("current_step", default=None)

_WATCHED = ("clock", "dnsp", "coordinator", "recorder")  # workers are watched by the round's deadline
_HEARTBEAT_S = 0.5
_LEAST_PATIENCE_S = 30.0  # a short deadline for trades must still leave a killed service the time to return
START_PATIENCE_S = 300.0


class Service:
    def __init__(self, bus: Bus, inbox: Inbox) -> None:
        self.bus, self.inbox = bus, inbox

    async def serve(self) -> None:
        """The role's work, from the first round that still needs it."""
        raise NotImplementedError

    async def run(self, name: str) -> End:
        """Serve until the run ends. An error that a restart cannot mend ends it for everyone."""
        try:
            return await first_of(
                self.inbox.until(lambda: self.inbox.end), self.inbox.fill(), self._work(), self._watch(name)
            )
        except RunError as error:
            end = End(sender=name, error=str(error))
            with suppress(TimeoutError, RunError):
                await asyncio.wait_for(self.bus.publish(end), 5)
            return end

    def step_after(self, kind: type[Message]) -> int:
        """The step after the last that has a message of this kind."""
        newest = self.inbox.newest(kind)
        return newest.step + 1 if newest else 0

    async def _work(self) -> End:
        await self.serve()
        return await self.inbox.until(lambda: self.inbox.end)

    async def _watch(self, name: str) -> End:
        """Send a heartbeat, and give up on a service or a broker that stays silent."""
        client, silent_s = self.bus.client, dict.fromkeys(("broker", *_WATCHED), 0.0)

        async def hear(heartbeat: Msg) -> None:
            silent_s.update(dict.fromkeys({"broker", heartbeat.subject.rpartition(".")[2]} & silent_s.keys(), 0.0))

        await client.subscribe(self.bus.channel.subject("alive", "*"), cb=hear)
        while True:
            if client.is_connected:
                await client.publish(self.bus.channel.subject("alive", name))
            await asyncio.sleep(_HEARTBEAT_S)
            patience_s = max(self.inbox.setup.deadline_s, _LEAST_PATIENCE_S) if self.inbox.setup else START_PATIENCE_S
            for role in silent_s if client.is_connected else ["broker"]:
                silent_s[role] += _HEARTBEAT_S
                if silent_s[role] > patience_s:
                    raise RunError(f"the {role} has been silent for {patience_s:g} s.")


async def first_of(*work: Coroutine[Any, Any, Any]) -> Any:
    """The result, or the error, of whichever ends first. The others are cancelled."""
    tasks = [asyncio.ensure_future(own) for own in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        return next(task for task in tasks if task in done).result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def each_attempt(inbox: Inbox, kind: type[Kind], step: int) -> AsyncIterator[Kind]:
    """The newest message of this kind in a round, again whenever it is cleared anew, until it is settled."""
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
