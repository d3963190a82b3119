"""Reading from a bus in a test."""

import asyncio
from contextlib import asynccontextmanager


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
