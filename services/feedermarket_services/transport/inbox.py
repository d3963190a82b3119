"""The stored messages that a service has received. Each counts once, so handlers need not care about duplicates."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from typing import TypeVar
from urllib.parse import unquote

from feedermarket_core.protocol.codec import UnreadableError, check_size, decode
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.base import Cause, Message
from feedermarket_core.protocol.messages.operator import Control, End
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_services.transport.interface import Bus, Delivery

logger = logging.getLogger(__name__)

Kind = TypeVar("Kind", bound=Message)
Found = TypeVar("Found")


class Inbox:
    """One service's copy of the stream, which it can search and wait on by kind, step, attempt and sender."""

    def __init__(self, bus: Bus, kinds: Iterable[type[Message]], senders: Iterable[str | None] = (None,)) -> None:
        """Reads `kinds` from `senders`, by default from all, and always the run's setup and its end."""
        self._bus = bus
        self._subjects = [bus.channel.of_kind(kind.kind_name(), sender) for sender in senders for kind in kinds]
        self._subjects += [bus.channel.of_kind("setup"), bus.channel.of_kind("end")]
        self._rounds: dict[int, dict[type[Message], dict[int, dict[str, Message]]]] = {}  # step, kind, attempt, sender
        self._oldest_step = self._position = 0
        self._changed = asyncio.Event()
        self.context: RunContext | None = None
        self.control: Control | None = None
        self.end: End | None = None

    @property
    def setup(self) -> Setup | None:
        return self.context.setup if self.context else None

    async def fill(self) -> None:
        """Read the stream into this inbox, until cancelled."""
        await self._bus.follow(self._subjects, self._receive, self._advance_to)

    async def catch_up(self, *kinds: type[Message]) -> RunContext:
        """Wait for the setup, and for every message of these kinds that is already stored."""
        await self.read_stored(*kinds)
        return await self.until(lambda: self.context)

    async def read_stored(self, *kinds: type[Message]) -> None:
        """Wait for every message of these kinds that is already stored, and likewise for the run's end."""
        subjects = [self._bus.channel.of_kind(kind.kind_name()) for kind in kinds]
        subjects.append(self._bus.channel.of_kind("end"))
        newest = max([await self._bus.last_sequence(subject) for subject in subjects])
        await self.until(lambda: self._position >= newest)

    async def until(self, find: Callable[[], Found | None]) -> Found:
        """Wait until `find` returns a true value, and return it. `find` is called again when messages arrive."""
        while not (found := find()):
            self._changed.clear()
            await self._changed.wait()
        return found

    async def one(self, kind: type[Kind], step: int, attempt: int = 0) -> Kind:
        """Wait for a message of this kind, from any sender."""
        return next(iter((await self.until(lambda: self.by_sender(kind, step, attempt))).values()))

    def by_sender(self, kind: type[Kind], step: int, attempt: int = 0) -> dict[str, Kind]:
        found = self._by_attempt(kind, step).get(attempt)
        return found or {}

    def attempts(self, kind: type[Message], step: int) -> list[int]:
        return sorted(self._by_attempt(kind, step))

    def newest(self, kind: type[Kind], step: int | None = None) -> Kind | None:
        """A message of this kind from the last attempt in `step`, by default in the last step that has one."""
        for candidate in sorted(self._rounds, reverse=True) if step is None else (step,):
            if by_attempt := self._by_attempt(kind, candidate):
                return next(iter(by_attempt[max(by_attempt)].values()))
        return None

    def step_after(self, kind: type[Message]) -> int:
        """The step after the last that has a message of this kind."""
        newest = self.newest(kind)
        return newest.step + 1 if newest else 0

    def _by_attempt(self, kind: type[Kind], step: int) -> dict[int, dict[str, Kind]]:
        return self._rounds[step].get(kind, {}) if step in self._rounds else {}  # type: ignore[return-value]

    def forget_before(self, step: int) -> None:
        """Drop the messages of earlier steps. Whatever still arrives for them is late."""
        if step > self._oldest_step:
            self._oldest_step = step
            self._rounds = {kept: messages for kept, messages in self._rounds.items() if kept >= step}

    def accepted(self, delivery: Delivery, message: Message) -> None:
        """Called for each message that counts. A subclass can keep more of it here."""

    def discarded(self, delivery: Delivery, cause: Cause, detail: str) -> None:
        logger.info("discarded a %s message on %s: %s", cause, delivery.subject, detail)

    def _advance_to(self, position: int) -> None:
        self._position = position
        self._changed.set()

    def _receive(self, delivery: Delivery) -> None:
        self._advance_to(delivery.sequence)
        try:
            message = delivery.checked or self._decode(delivery)
        except UnreadableError as error:
            return self.discarded(delivery, error.cause, str(error))
        if isinstance(message, End):
            self.end = self.end or message
        elif isinstance(message, Control):
            self.control = message
        elif isinstance(message, Setup):
            if self.setup:
                return self.discarded(delivery, "duplicate", "the run has a setup")
            self.context = RunContext(message)
        elif message.step < self._oldest_step:
            return self.discarded(delivery, "late", f"step {message.step} is closed")
        else:
            by_attempt = self._rounds.setdefault(message.step, {}).setdefault(type(message), {})
            senders = by_attempt.setdefault(message.attempt, {})
            if message.sender in senders:
                return self.discarded(delivery, "duplicate", f"step {message.step} already has it")
            senders[message.sender] = message
        return self.accepted(delivery, message)

    def _decode(self, delivery: Delivery) -> Message:
        """Raises UnreadableError. Readers in one process are given the same delivery, and only the first decodes it."""
        if self.setup:
            *_, kind, sender = delivery.subject.split(".")
            check_size(len(delivery.payload), kind, unquote(sender), self.setup)
        message = decode(delivery.payload, self.context)
        if delivery.subject != self._bus.channel.of_kind(message.kind, message.sender):
            raise UnreadableError("malformed", "its kind or sender is not that of its subject")
        if self.context or isinstance(message, Setup):
            delivery.checked = message
        return message
