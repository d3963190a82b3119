"""Opening a run's stream: the existing one if it fits the run's folder, or else a new one, seeded from disk."""

import asyncio

from feedermarket_core.protocol.codec import NOTES
from feedermarket_core.protocol.messages.operator import GridState, Recorded
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record.folder import RunFolder
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus, Connection


async def open_stream(connection: Connection, folder: RunFolder) -> tuple[Bus, bool]:
    """The run's bus, and whether its stream was already there. Other streams on this channel are stale, and removed."""
    kept, last_number = None, 0
    for run in await connection.stored_runs():
        bus = connection.bus(run)
        run_id, _, number = run.partition("-")
        if run_id == folder.manifest["id"]:
            last_number = max(last_number, int(number))
            if await _is_reusable(bus, folder):
                kept = bus
                continue
        await bus.remove_stream()
    if kept:
        return kept, True
    bus = connection.bus(f"{folder.manifest['id']}-{last_number + 1}")
    await bus.create_stream()
    await _seed(bus, folder)
    return bus, False


async def _is_reusable(bus: Bus, folder: RunFolder) -> bool:
    """Whether the stream was seeded to the end, has seen no failure, and holds what the folder needs next.

    The stream can be behind the folder after a power cut, and ahead of it once a damaged folder has been repaired.
    """
    if await bus.last(bus.channel.subject("open", "round", "ledger", "*")):
        return False  # an earlier release wrote it, and had the ledger on a subject that is no longer read
    inbox = Inbox(bus, [GridState, Recorded])
    await first_of(inbox.read_stored(Setup, GridState, Recorded), inbox.fill())
    if not inbox.setup or (inbox.end and inbox.end.error):
        return False
    return inbox.step_after(Recorded) <= folder.log.rounds() <= inbox.step_after(GridState)


async def _seed(bus: Bus, folder: RunFolder) -> None:
    """Publish the last round on disk, which holds all that the next one needs, and then the setup."""
    if rounds := folder.log.rounds():
        for entry in await asyncio.to_thread(list, folder.log.read(rounds - 1, folder.context)):
            if not isinstance(entry.message, NOTES):
                await bus.publish(entry.message, entry.payload)
    await bus.publish(folder.setup)  # last: the others wait for it
