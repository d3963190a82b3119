"""The recorder's inbox, which collects the entries of each round's log."""

import time
from collections import defaultdict

from feedermarket_core.protocol.codec import ROUND
from feedermarket_core.protocol.messages.aggregator import DefaultOffer, Offer, State, Trade
from feedermarket_core.protocol.messages.base import Cause, Message
from feedermarket_core.protocol.messages.operator import Discarded, End, Restarted, Settlement, Tick
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record.log import Entry
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus, Delivery


class Archive(Inbox):
    """Keeps each message as it was sent, and a note of everything that was discarded, until its round is on disk."""

    def __init__(self, bus: Bus, first_step: int) -> None:
        super().__init__(bus, [*ROUND, Discarded])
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
        if isinstance(message, Offer | Trade | State) and (why := self._why_too_late(message)):
            return self.discarded(delivery, "late", why)
        self.entries[message.step].append(Entry(delivery.at, delivery.payload, message))

    def discarded(self, delivery: Delivery, cause: Cause, detail: str) -> None:
        if not self._reading_old_rounds:
            super().discarded(delivery, cause, detail)
            note = Discarded(
                sender="recorder",
                step=self._open_step,
                cause=cause,
                subject=delivery.subject[:300],
                size=len(delivery.payload),
                detail=detail,
            )
            self.entries[note.step].append(Entry(delivery.at, note.encode(), note))

    def note_restart(self, service: str) -> None:
        note = Restarted(sender=service, step=self._open_step)
        self.entries[note.step].append(Entry(time.time(), note.encode(), note))

    def close(self, step: int) -> list[Entry]:
        """Remove and return a round's entries. A message that still arrives for it is noted in a later round."""
        self.forget_before(step + 1)
        self._open_step = max(self._open_step, step + 1)
        return self.entries.pop(step)

    def _why_too_late(self, message: Message) -> str | None:
        """Why a worker's message no longer counts, or None if it does."""
        held_since = [
            attempt
            for attempt in self.attempts(DefaultOffer, message.step)
            if message.sender in self.by_sender(DefaultOffer, message.step, attempt)
        ]
        if held_since and message.attempt < held_since[0]:
            return f"{message.sender} was already held in step {message.step}"
        return f"step {message.step} is settled" if self.newest(Settlement, message.step) else None
