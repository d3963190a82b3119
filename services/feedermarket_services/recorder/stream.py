"""Opening a run's stream: the one that exists if the run can go on with it, or else a new one, seeded from disk."""

import asyncio
import json
import re

from feedermarket_core.protocol.codec import NOTES
from feedermarket_core.record.folder import RunFolder
from feedermarket_services.transport.interface import Bus, Connection


async def open_stream(connection: Connection, folder: RunFolder) -> tuple[Bus, bool]:
    """The run's bus, and whether its stream was already there. Other streams on this channel are stale, and removed."""
    kept, last_number = None, 0
    for run in await connection.stored_runs():
        bus = connection.bus(run)
        run_id, _, number = run.partition("-")
        if run_id == folder.manifest["id"]:
            last_number = max(last_number, int(number))
            if await _can_go_on(bus, folder):
                kept = bus
                continue
        await bus.remove_stream()
    bus = kept or connection.bus(f"{folder.manifest['id']}-{last_number + 1}")
    if not kept:
        await bus.create_stream()
    if not await bus.last(bus.channel.of_kind("setup")):
        await _seed(bus, folder)
    return bus, kept is not None


async def _can_go_on(bus: Bus, folder: RunFolder) -> bool:
    """False after a failure, and unless the stream holds the round that the folder needs next.

    The stream can be behind the folder after a power cut, and ahead of it once a damaged folder has been repaired.
    """
    if await bus.last(bus.channel.subject("open", "round", "ledger", "*")):
        return False  # an earlier release wrote it, and had the ledger on a subject that is no longer read
    if (end := await bus.last(bus.channel.of_kind("end"))) and json.loads(end.payload)["error"]:
        return False
    on_disk = folder.log.rounds()
    return await _rounds_with(bus, "recorded") <= on_disk <= await _rounds_with(bus, "grid")


async def _rounds_with(bus: Bus, kind: str) -> int:
    """The number of rounds up to the last that has a message of this kind."""
    last = await bus.last(bus.channel.of_kind(kind))
    step = re.search(rb'"step":(\d+)', last.payload) if last else None
    return int(step[1]) + 1 if step else 0


async def _seed(bus: Bus, folder: RunFolder) -> None:
    """Publish the last round on disk, which holds all that the next one needs, and then the setup."""
    if rounds := folder.log.rounds():
        for entry in await asyncio.to_thread(list, folder.log.read(rounds - 1, folder.context)):
            if not isinstance(entry.message, NOTES):
                await bus.publish(entry.message, entry.payload)
    await bus.publish(folder.setup)  # last: the others wait for it
