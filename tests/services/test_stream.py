"""The recorder goes on with a stream that it finds only if that fits the run's folder."""

import pytest

from feedermarket_core.protocol.messages.operator import End, Ledger, Recorded
from feedermarket_core.record.folder import RunFolder
from feedermarket_services.recorder.stream import open_stream
from feedermarket_services.transport.memory import MemoryBroker, Packet


async def go_on_as_usual(bus, broker):
    await bus.publish(Recorded(step=1))


async def fail(bus, broker):
    await bus.publish(End(sender="clock", error="it failed"))


async def record_a_round_that_the_folder_has_lost(bus, broker):
    await bus.publish(Recorded(step=2))


async def lose_the_last_round(bus, broker):
    await bus.trim_before(10_000)


async def lose_the_setup(bus, broker):
    """As when the recorder died while it seeded the stream."""
    broker.stream_of(bus.channel.run).messages.popitem()


async def store_the_ledger_as_an_earlier_release_did(bus, broker):
    ledger = Ledger(step=2, energy_income_c=[1], reactive_income_c=[0], limit_income_c=[0])
    subject = bus.channel.subject("open", "round", "ledger", "coordinator")
    await broker.deliver(Packet(bus.channel.run, subject, ledger.encode(), "its id"))


@pytest.mark.parametrize(
    "event",
    [
        go_on_as_usual,
        fail,
        record_a_round_that_the_folder_has_lost,
        lose_the_last_round,
        lose_the_setup,
        store_the_ledger_as_an_earlier_release_did,
    ],
)
async def test_a_stream_is_kept_or_replaced(copied_run, event):
    broker, folder = MemoryBroker(), RunFolder(copied_run)
    folder.log.path(2).unlink()  # so that it has two rounds
    async with broker.connect() as connection:
        first, _ = await open_stream(connection, folder)
        await event(first, broker)
        second, was_kept = await open_stream(connection, folder)
    assert was_kept == (second.channel == first.channel) == (event is go_on_as_usual)
    assert list(broker.streams) == [second.channel.run]
