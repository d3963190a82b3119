"""How services that start in any order find the run that is on.

They ask the recorder. A pointer that the broker stored would still name the last run while the next one starts.
"""

import asyncio
from contextlib import suppress

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from feedermarket_core.base.errors import RunError
from feedermarket_services.bus.address import Channel


async def ask(client: Client, name: str) -> Channel | None:
    """The channel with its run, if a recorder answers."""
    with suppress(nats.errors.Error, TimeoutError):
        return Channel(name, (await client.request(Channel(name).common("which"), timeout=1)).data.decode())
    return None


async def find(client: Client, name: str, patience_s: float) -> Channel:
    with suppress(TimeoutError):
        async with asyncio.timeout(patience_s):
            while not (channel := await ask(client, name)):
                await asyncio.sleep(0.1)
            return channel
    raise RunError(f"no recorder has answered on the channel {name!r} for {patience_s:g} s.")


async def answer(client: Client, channel: Channel) -> None:
    """For as long as the client is connected."""

    async def tell(question: Msg) -> None:
        with suppress(nats.errors.Error):
            await client.publish(question.reply, channel.run.encode())

    await client.subscribe(channel.common("which"), cb=tell)


async def wait_for_company(client: Client, name: str, patience_s: float) -> None:
    """Until another service is on this channel."""
    anything = await client.subscribe(Channel(name).common(">"))
    try:
        await anything.next_msg(patience_s)
    except TimeoutError:
        raise RunError(f"no other service has come to the channel {name!r} for {patience_s:g} s.") from None
    await anything.unsubscribe()
