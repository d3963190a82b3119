"""What only the memory transport has: deadlines that wait for work, and a way to inject faults."""

import asyncio
import time

import feedermarket
from feedermarket_core.protocol.messages.operator import Recorded
from feedermarket_services.transport.memory import MemoryBroker
from tests.services.in_memory import message_in, services_of
from tests.stack import SMALL


async def test_a_deadline_does_not_run_while_a_service_computes():
    computing = True
    deadline = asyncio.create_task(MemoryBroker(is_computing=lambda: computing).wait_idle(0.01))
    await asyncio.sleep(0.3)
    assert not deadline.done()
    computing = False
    await asyncio.wait_for(deadline, 60)


async def test_a_deadline_does_not_run_while_the_event_loop_is_held_up():
    deadline = asyncio.create_task(MemoryBroker().wait_idle(0.01))
    for _ in range(8):
        await asyncio.sleep(0)
        time.sleep(0.11)
    assert not deadline.done()
    await asyncio.wait_for(deadline, 60)


async def test_a_packet_can_be_dropped_repeated_or_held_back():
    broker, held = MemoryBroker(), []

    async def route(packet):
        step = message_in(packet).step
        if step == 0:
            held.append(packet)
        elif step == 1:
            await broker.deliver(packet)
            await broker.deliver(packet)

    broker.route = route
    async with broker.connect() as connection:
        bus = connection.bus("abc-1")
        await bus.create_stream()
        for step in range(3):
            await bus.publish(Recorded(step=step))
        await broker.deliver(held[0])
    assert [message_in(delivery).step for delivery in broker.streams["abc-1"].messages.values()] == [1, 0]


async def test_the_stream_holds_only_the_last_few_rounds(tmp_path):
    async with services_of(tmp_path, SMALL | {"time.steps": 8, "time.horizon": 2}) as services:
        sizes = []

        async def route(packet):
            await services.broker.deliver(packet)
            sizes.append(len(services.broker.streams[packet.run].messages))

        services.broker.route = route
        services.start()
        await services.finish()
    per_round = len(list(feedermarket.open_run(tmp_path).messages(step=5))) + 1  # and the recorder's confirmation
    assert per_round < max(sizes) <= 3 * per_round + 2
