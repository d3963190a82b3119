"""The run's stream: chosen, seeded from the folder, trimmed and removed."""

import asyncio
import json
import re
from contextlib import suppress

from nats.aio.client import Client
from nats.js import api
from nats.js.errors import NotFoundError

from feedermarket_core.protocol.codec import NOTES
from feedermarket_core.record.folder import RunFolder
from feedermarket_services.bus.address import Channel
from feedermarket_services.bus.connection import Bus


async def open_stream(client: Client, name: str, folder: RunFolder, replicas: int) -> tuple[Bus, bool]:
    """The run's stream, and whether it was already there. Any other stream on this channel is stale, and is removed."""
    lobby, kept, number = Bus(client, Channel(name)), None, 0
    for channel in await _channels(lobby):
        run_id, _, own_number = channel.run.partition("-")
        if run_id == folder.manifest["id"]:
            number = max(number, int(own_number))
            if await _can_go_on(bus := Bus(client, channel), folder):
                kept = bus
                continue
        await remove(Bus(client, channel))
    bus = kept or Bus(client, Channel(name, f"{folder.manifest['id']}-{number + 1}"))
    config = api.StreamConfig(
        name=bus.channel.stream,
        subjects=[bus.channel.subject("open", ">"), bus.channel.subject("private", ">")],
        storage=api.StorageType.FILE,
        num_replicas=replicas,
    )
    if not kept:
        await bus.insist(lambda: bus.streams.add_stream(config))
    if not await bus.last(bus.channel.of_kind("setup")):
        await _seed(bus, folder)
    return bus, bool(kept)


async def _channels(lobby: Bus) -> list[Channel]:
    query = json.dumps({"subject": lobby.channel.common(">")}).encode()
    answer = await lobby.insist(lambda: lobby.streams._api_request("$JS.API.STREAM.NAMES", query, timeout=3))
    prefix = lobby.channel.stream
    names = [name for name in answer["streams"] or [] if name.startswith(prefix)]
    return [Channel(lobby.channel.name, name.removeprefix(prefix)) for name in names]


async def _can_go_on(bus: Bus, folder: RunFolder) -> bool:
    """Not after a failure, and not if the stream is behind the folder, as it can be after a power cut."""
    if (end := await bus.last(bus.channel.of_kind("end"))) and json.loads(end.payload)["error"]:
        return False
    if not (rounds := folder.log.rounds()):
        return True
    grid = await bus.last(bus.channel.of_kind("grid", "dnsp"))
    step = re.search(rb'"step":(\d+)', grid.payload) if grid else None
    return step is not None and int(step[1]) >= rounds - 1


async def _seed(bus: Bus, folder: RunFolder) -> None:
    """The last round on disk holds all that the next one needs."""
    if rounds := folder.log.rounds():
        for entry in await asyncio.to_thread(list, folder.log.read(rounds - 1, folder.setup)):
            if not isinstance(entry.message, NOTES):
                await bus.publish(entry.message, entry.payload)
    await bus.publish(folder.setup)  # last: the others wait for it


async def trim_before(bus: Bus, sequence: int) -> None:
    await bus.insist(
        lambda: bus.streams.purge_stream(bus.channel.stream, sequence, bus.channel.subject("*", "round", ">"))
    )


async def remove(bus: Bus) -> None:
    async def delete() -> None:
        with suppress(NotFoundError):
            await bus.streams.delete_stream(bus.channel.stream)

    await bus.insist(delete)
