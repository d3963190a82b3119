"""The iterations of private clearing. They are not stored, so a call is repeated until it is answered."""

import asyncio
import logging
import secrets
from collections.abc import Sequence
from contextlib import suppress

import nats.errors
import numpy as np
from nats.aio.msg import Msg

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import RunError
from feedermarket_core.market.private.admm import Signals
from feedermarket_core.protocol.codec import UnreadableError, decode
from feedermarket_core.protocol.messages.iterations import Answer, Signal, Talk
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_services.bus import parts
from feedermarket_services.bus.connection import Bus

logger = logging.getLogger(__name__)

WHOLE_FLEET = "fleet"

_CALL_EVERY_S = 1.0


def fleet_at(node: str) -> str:
    """The name under which the aggregators of one node listen."""
    return f"{WHOLE_FLEET}:{node}"


class Line:
    """What arrives for some names, and sending under any."""

    def __init__(self, bus: Bus, setup: Setup) -> None:
        self._bus, self._setup, self._joiner = bus, setup, parts.Joiner()
        self.heard: asyncio.Queue[Talk] = asyncio.Queue()

    async def listen(self, *names: str) -> "Line":
        for name in names:
            await self._bus.client.subscribe(self._bus.channel.talk(name), cb=self._hear)
        return self

    async def send(self, receiver: str, message: Talk) -> None:
        client, subject = self._bus.client, self._bus.channel.talk(receiver, message.sender)
        for headers, body in parts.split("", message.encode(), client.max_payload):
            with suppress(nats.errors.Error):
                await client.publish(subject, body, headers=headers if parts.PART_HEADER in headers else None)

    async def ask(self, receiver: str, sender: str, step: int, aggregators: Sequence[int], signals: Signals) -> Floats:
        """The aggregators' plans, [2, n, T]. Whatever else is heard meanwhile is dropped."""
        price, row_of = signals.price, {index: row for row, index in enumerate(aggregators)}
        header = {"sender": sender, "step": step, "call": secrets.randbits(48)}
        call = Signal(
            **header, aggregators=list(aggregators), c_per_kwh=price[0], c_per_kvarh=price[1], slope=signals.slope
        )
        plans, waited_s = np.zeros(price.shape), 0.0
        while row_of:
            if waited_s > self._setup.deadline_s:
                names = [self._setup.aggregators[index] for index in list(row_of)[:5]]
                raise RunError(
                    f"{', '.join(names)} fell silent (no answer to a signal within {self._setup.deadline_s:g} s)."
                )
            await self.send(receiver, call)
            with suppress(TimeoutError):
                async with asyncio.timeout(_CALL_EVERY_S):
                    while row_of:
                        answer = await self.heard.get()
                        if (
                            isinstance(answer, Answer)
                            and answer.call == call.call
                            and row_of.keys() >= set(answer.aggregators)
                        ):
                            plans[:, [row_of.pop(index) for index in answer.aggregators]] = answer.p_kw, answer.q_kvar
            waited_s += _CALL_EVERY_S * self._bus.client.is_connected
        return plans

    async def _hear(self, raw: Msg) -> None:
        if (payload := self._joiner.add(raw.subject, (raw.headers or {}).get(parts.PART_HEADER), raw.data)) is None:
            return
        try:
            if isinstance(message := decode(payload, self._setup), Talk):
                self.heard.put_nowait(message)
        except UnreadableError as error:
            logger.info("discarded a %s message on %s: %s", error.cause, raw.subject, error)
