"""What services rely on, checked against both transports."""

import asyncio
import os
from functools import partial

import pytest

from feedermarket.launch.broker import free_port
from feedermarket_core.protocol.messages.operator import End, Recorded, Restarted
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.heartbeat import GOODBYE, Heartbeat
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.memory import MemoryBroker
from feedermarket_services.transport.request_reply import repeat_request
from tests.services.on_the_bus import connected, running, take

RUN = "abc-1"


@pytest.fixture(params=["memory", "nats"])
def connect(request, start_server):
    """Each call gives one more connection to the same broker."""
    if request.param == "memory":
        return MemoryBroker().connect
    start_server(port := free_port())
    return partial(connected, port)


@pytest.fixture
async def bus(connect):
    async with connect() as connection:
        bus = connection.bus(RUN)
        await bus.create_stream()
        yield bus


@pytest.fixture
async def other_bus(connect, bus):
    async with connect() as connection:
        yield connection.bus(RUN)


def note(sender, step=0):
    return Restarted(sender=sender, step=step)


async def read(bus, subjects, count):
    queue = asyncio.Queue()
    async with running(bus.follow(subjects, queue.put_nowait)):
        return await take(queue, count)


async def listen(bus, subject):
    """A queue of what arrives on `subject`, and the function that ends the subscription."""
    queue = asyncio.Queue()

    async def receive(subject, payload):
        queue.put_nowait((subject, payload))

    unsubscribe = await bus.subscribe(subject, receive)
    await bus.last(bus.channel.of_kind("end"))  # after this round trip, the broker knows of the subscription
    return queue, unsubscribe


async def test_a_reader_gets_old_and_new_messages_in_the_order_they_were_stored(bus, other_bus):
    messages, queue = [note("b"), Recorded(step=0), note("a"), note("b", 1)], asyncio.Queue()
    subjects = [bus.channel.of_kind("restarted"), bus.channel.of_kind("recorded")]
    for message in messages[:2]:
        await bus.publish(message)
    async with running(other_bus.follow(subjects, queue.put_nowait)):
        old = await take(queue, 2)
        for message in messages[2:]:
            await bus.publish(message)
        new = await take(queue, 2)
    assert [delivery.payload for delivery in old + new] == [message.encode() for message in messages]
    assert [delivery.sequence for delivery in old + new] == [1, 2, 3, 4]
    assert old[0].subject == "feedermarket.main.abc-1.open.round.restarted.b"


async def test_the_first_message_with_a_key_wins_whoever_publishes_the_second(bus, other_bus):
    await bus.publish(first := End(sender="clock", error="first"))
    await other_bus.publish(End(sender="clock", error="second"))
    await other_bus.publish(next_attempt := End(sender="clock", attempt=1))
    deliveries = await read(bus, [bus.channel.of_kind("end")], 2)
    assert [delivery.payload for delivery in deliveries] == [first.encode(), next_attempt.encode()]


async def test_a_reader_of_one_sender_gets_no_other_whatever_its_name(bus):
    for message in (note("a"), note("a.b"), note("*"), Recorded(step=0), note("*", 1)):
        await bus.publish(message)
    deliveries = await read(bus, [bus.channel.of_kind("restarted", "*")], 2)
    assert [delivery.sequence for delivery in deliveries] == [3, 5]


async def test_the_last_message_is_found_by_its_subject(bus):
    for message in (note("a"), note("a", 1), note("b"), Recorded(step=0)):
        await bus.publish(message)
    of_kind = bus.channel.of_kind
    assert (await bus.last(of_kind("restarted", "a"))).payload == note("a", 1).encode()
    assert await bus.last_sequence(of_kind("restarted")) == 3
    assert (await bus.last(of_kind("end")), await bus.last_sequence(of_kind("end"))) == (None, 0)


async def test_trimming_removes_earlier_rounds_and_keeps_what_holds_for_the_run(bus):
    for message in (End(sender="clock"), note("a", 0), note("a", 1), note("a", 2)):
        await bus.publish(message)
    await bus.trim_before(4)
    await bus.publish(note("a", 3))
    deliveries = await read(bus, [bus.channel.of_kind("end"), bus.channel.of_kind("restarted")], 3)
    assert [delivery.sequence for delivery in deliveries] == [1, 4, 5]


async def test_a_long_message_arrives_whole_whether_stored_or_not(bus, other_bus):
    long = End(sender="a.b *>", error=os.urandom(2_000_000).hex())
    await bus.publish(long)
    inbox = Inbox(other_bus, [])
    assert await first_of(inbox.until(lambda: inbox.end), inbox.fill()) == long
    queue, _ = await listen(other_bus, bus.channel.direct("you"))
    await bus.send(subject := bus.channel.direct("you", "me"), long.encode())
    assert await take(queue, 1) == [(subject, long.encode())]


async def test_what_is_sent_reaches_only_those_who_are_subscribed_to_it(bus):
    to_you = bus.channel.direct("you", "me")
    await bus.send(to_you, b"too early")
    leaving, unsubscribe = await listen(bus, to_you)
    staying, _ = await listen(bus, bus.channel.direct("you"))
    await bus.send(bus.channel.direct("another", "me"), b"not yours")
    await bus.send(to_you, b"first")
    assert await take(leaving, 1) == [(to_you, b"first")]
    await unsubscribe()
    await bus.send(to_you, b"second")
    assert await take(staying, 2) == [(to_you, b"first"), (to_you, b"second")]
    assert leaving.empty()


async def test_a_request_is_repeated_for_a_receiver_that_missed_it(bus, other_bus):
    subject = bus.channel.direct("you", "me")
    first, _ = await listen(bus, subject)
    async with running(repeat_request(bus, subject, note("me"))):
        await take(first, 1)
        latecomer, _ = await listen(other_bus, subject)
        assert await take(latecomer, 1) == [(subject, note("me").encode())]


async def test_heartbeats_show_a_restart_and_the_exit_reason(bus, other_bus):
    watcher, restarts = Heartbeat(bus, "recorder"), asyncio.Queue()
    watcher.on_restart = restarts.put_nowait
    beats, _ = await listen(bus, bus.channel.heartbeat("recorder"))
    async with running(watcher.keep(lambda: 60)):
        [(subject, beat)] = await take(beats, 1)
        await Heartbeat(other_bus, "dnsp").stop(GOODBYE)
        await Heartbeat(other_bus, "clock").stop("ValueError: no time")
        async with running(Heartbeat(other_bus, "clock").keep(lambda: 60)):
            assert await take(restarts, 1) == ["clock"]
    assert (subject, len(beat), beat[-1:]) == ("feedermarket.main.abc-1.alive.recorder", 9, b" ")
    assert watcher.exit_reasons == {"dnsp": GOODBYE, "clock": "ValueError: no time"}
    assert watcher.present() == {"clock", "coordinator"}


async def test_a_run_is_found_for_as_long_as_its_recorder_is_connected(connect):
    async with connect() as service:
        assert await service.current_run() is None
        finding = asyncio.create_task(service.wait_for_run())
        async with connect() as recorder:
            await recorder.announce(RUN)
            assert await asyncio.wait_for(finding, 60) == RUN
        assert await service.current_run() is None


async def test_each_run_has_its_stream_until_it_is_removed(connect):
    async with connect() as connection:
        first, second = connection.bus("abc-1"), connection.bus("abc-2")
        await first.create_stream()
        await second.create_stream()
        await first.publish(End(sender="clock"))
        assert sorted(await connection.stored_runs()) == ["abc-1", "abc-2"]
        assert await second.last(second.channel.of_kind("end")) is None
        await first.remove_stream()
        await first.remove_stream()
        assert await connection.stored_runs() == ["abc-2"]
