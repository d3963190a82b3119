"""Connecting to a broker, and reading from a bus, in a test."""

import asyncio
import secrets
from contextlib import asynccontextmanager

from feedermarket import RunError
from feedermarket_core.protocol.messages.operator import End
from feedermarket_core.scenario.file import load_scenario
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.nats.address import Address
from feedermarket_services.transport.nats.connection import connect


def connected(port, settings=None, patience_s=20, service="test"):
    """A context manager for a connection to the NATS server on this port of loopback, with a scenario's login."""
    bus = load_scenario(None, {"bus.url": f"nats://127.0.0.1:{port}"} | (settings or {})).bus
    return connect(Address.of(bus), "main", service, patience_s)


async def round_trip(connection, count=3, size=10):
    """Store a message from each of `count` senders in a new stream. Returns how many are read back unchanged."""
    bus, received = connection.bus("abc-1"), asyncio.Queue()
    messages = [End(sender=f"sender-{number}", error="x" * size) for number in range(count)]
    async with asyncio.timeout(60):
        await bus.create_stream()
        for message in (End(sender="unasked"), *messages):
            await bus.publish(message)
        subjects = [bus.channel.of_kind("end", message.sender) for message in messages]
        deliveries = await first_of(take(received, count), bus.follow(subjects, received.put_nowait))
    return sum(delivery.payload == message.encode() for delivery, message in zip(deliveries, messages, strict=True))


async def can_read(bus, kind):
    """Whether the broker hands this login a message of this kind, which the stream has to hold."""
    received = asyncio.Queue()
    return await is_permitted(first_of(take(received, 1), bus.follow([bus.channel.of_kind(kind)], received.put_nowait)))


async def can_write(bus, kind):
    return await is_permitted(bus._store(bus.channel.of_kind(kind, "someone"), secrets.token_hex(), b"{}"))


async def is_permitted(action):
    try:
        await action
    except RunError as error:
        assert "permissions violation" in str(error)
        return False
    return True


async def take(queue, count):
    async with asyncio.timeout(60):
        return [await queue.get() for _ in range(count)]


@asynccontextmanager
async def running(coroutine):
    task = asyncio.create_task(coroutine)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
