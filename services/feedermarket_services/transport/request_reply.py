"""Requests and replies. They are not stored and may be lost, so a request is repeated until it is answered."""

import asyncio
import logging
from typing import NoReturn, Self

from feedermarket_core.protocol.codec import UnreadableError, decode
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.base import Message
from feedermarket_services.transport.interface import Bus

logger = logging.getLogger(__name__)

REPEAT_EVERY_S = 1.0


async def repeat_request(bus: Bus, subject: str, request: Message) -> NoReturn:
    """Send a request now and then every second, until cancelled. Run it beside the wait for the reply."""
    payload = request.encode()
    while True:
        await bus.send(subject, payload)
        await asyncio.sleep(REPEAT_EVERY_S)


class Endpoint:
    """Sends requests and replies to a named receiver, and queues those that arrive for the names it listens to."""

    def __init__(self, bus: Bus, context: RunContext) -> None:
        self.bus, self.context = bus, context
        self.received: asyncio.Queue[Message] = asyncio.Queue()

    async def listen(self, *names: str) -> Self:
        for name in names:
            await self.bus.subscribe(self.bus.channel.direct(name), self._receive)
        return self

    async def send(self, receiver: str, message: Message) -> None:
        await self.bus.send(self.bus.channel.direct(receiver, message.sender), message.encode())

    async def repeat(self, receiver: str, request: Message) -> NoReturn:
        """Send a request until cancelled."""
        await repeat_request(self.bus, self.bus.channel.direct(receiver, request.sender), request)

    async def _receive(self, subject: str, payload: bytes) -> None:
        try:
            self.received.put_nowait(decode(payload, self.context))
        except UnreadableError as error:
            logger.info("discarded a %s message on %s: %s", error.cause, subject, error)
