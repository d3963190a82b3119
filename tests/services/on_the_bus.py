"""Connecting to a broker, and reading from a bus, in a test."""

import asyncio
from contextlib import asynccontextmanager

from feedermarket_services.transport.nats.address import Address
from feedermarket_services.transport.nats.connection import connect


def connected(port):
    """A context manager for a connection to the NATS server on this port of loopback."""
    return connect(Address((f"nats://127.0.0.1:{port}",)), "main", "test", 20)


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
