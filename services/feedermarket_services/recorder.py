"""The recorder: it owns the run's folder and its stream. Rounds go to disk as they end, and then leave the stream."""

import asyncio
import logging
from collections import defaultdict
from pathlib import Path

from nats.js import api

from feedermarket_core.messages.aggregator import Offer, StandIn, State, Trade
from feedermarket_core.messages.base import Message
from feedermarket_core.messages.codec import KINDS
from feedermarket_core.messages.operator import Discarded, End, GridState, Recorded, Settlement, Tick
from feedermarket_core.messages.setup import Setup
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.log import Entry
from feedermarket_core.record.round import Round
from feedermarket_services.bus.connection import Bus, Delivery
from feedermarket_services.bus.inbox import Cause, Inbox
from feedermarket_services.service import Service, at_step

logger = logging.getLogger(__name__)


class _Archive(Inbox):
    """Keeps each message as it was sent, and a note of everything that was discarded, until its round is on disk."""

    def __init__(self, bus: Bus, first_step: int) -> None:
        super().__init__(bus, [kind for kind in KINDS.values() if kind not in (Setup, End, Discarded, Recorded)])
        self.entries: dict[int, list[Entry]] = defaultdict(list)
        self.tick_sequence: dict[int, int] = {}
        self._open_step = first_step
        self._reading_old_rounds = first_step > 0
        self.forget_before(first_step)

    def accepted(self, delivery: Delivery, message: Message) -> None:
        if isinstance(message, Setup | End):
            return
        if isinstance(message, Tick):
            self.tick_sequence[message.step], self._reading_old_rounds = delivery.sequence, False
            self._open_step = max(self._open_step, message.step)
        if isinstance(message, Offer | Trade | State) and (why := self._too_late(message)):
            return self.discarded(delivery, "late", why)
        self.entries[message.step].append(Entry(delivery.at, delivery.payload, message))

    def discarded(self, delivery: Delivery, cause: Cause, detail: str) -> None:
        if not self._reading_old_rounds:
            super().discarded(delivery, cause, detail)
            note = Discarded(
                step=self._open_step,
                cause=cause,
                subject=delivery.subject[:300],
                size=len(delivery.payload),
                detail=detail,
            )
            self.entries[note.step].append(Entry(delivery.at, note.encode(), note))

    def close(self, step: int) -> list[Entry]:
        """A round's entries. Whatever still comes for it is noted in a later round."""
        self.forget_before(step + 1)
        self._open_step = max(self._open_step, step + 1)
        return self.entries.pop(step)

    def _too_late(self, message: Message) -> str | None:
        held_since = [
            at
            for at in self.attempts(StandIn, message.step)
            if message.sender in self.by_sender(StandIn, message.step, at)
        ]
        if held_since and message.attempt < held_since[0]:
            return f"{message.sender} was already held in step {message.step}"
        return f"step {message.step} is settled" if self.newest(Settlement, message.step) else None


class Recorder(Service):
    inbox: _Archive

    def __init__(self, bus: Bus, path: Path, replicas: int) -> None:
        self._folder, self._replicas = RunFolder(path), replicas
        self._first_step = self._folder.log.rounds()
        super().__init__(bus, _Archive(bus, self._first_step))

    async def serve(self) -> None:
        await self._open_stream()
        setup = await self.inbox.catch_up()
        if self._first_step:
            await self.bus.publish(Recorded(step=self._first_step - 1))
        for step in range(self._first_step, setup.steps):
            await self.inbox.until(lambda: self.inbox.newest(GridState, step))  # noqa: B023
            with at_step(step):
                await asyncio.to_thread(self._folder.add_round, Round(setup, step, self.inbox.close(step)))
            await self.bus.publish(Recorded(step=step))
            await self._trim_before(self.inbox.tick_sequence.pop(step))
        await asyncio.to_thread(self._folder.complete)
        await self.bus.publish(End(sender="recorder"))

    async def _open_stream(self) -> None:
        """A new stream is seeded with the last round on disk, which holds all that the next one needs."""
        channel = self.bus.channel
        config = api.StreamConfig(
            name=channel.stream,
            subjects=[channel.subject("run", ">"), channel.subject("round", ">")],
            storage=api.StorageType.FILE,
            num_replicas=self._replicas,
        )
        await self.bus.insist(lambda: self.bus.streams.add_stream(config))
        if await self.bus.last_sequence(channel.of_kind("setup")):
            return
        setup = self._folder.setup
        if self._first_step:
            for entry in await asyncio.to_thread(list, self._folder.log.read(self._first_step - 1, setup)):
                if not isinstance(entry.message, Discarded):
                    await self.bus.publish(entry.message, entry.payload)
        await self.bus.publish(setup)  # last: the others wait for it

    async def _trim_before(self, sequence: int) -> None:
        channel = self.bus.channel
        await self.bus.insist(
            lambda: self.bus.streams.purge_stream(channel.stream, sequence, channel.subject("round", ">"))
        )
