"""A reader on NATS gets every stored message, also one that the broker sent and the network lost."""

import asyncio
import json
import os
import re
from contextlib import suppress

import pytest

from feedermarket.launch.broker import free_port
from feedermarket_core.protocol.messages.operator import End, Restarted
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.record.folder import RunFolder
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.nats import parts
from feedermarket_services.transport.nats.reader import StreamReader
from tests.services.on_the_bus import connected, running, take


class Relay:
    """Stands between one client and a real server, and can lose a message on its way to the client."""

    def __init__(self, server_port):
        self._server_port = server_port
        self._to_lose, self._cuts = None, False
        self.lost = 0
        self.consumers = set()  # the names of those that the client has asked for
        self.statuses = asyncio.Queue()  # the codes with which the server ended pulls

    def lose_once(self, message, cut_the_connection):
        self._to_lose, self._cuts = message.encode(), cut_the_connection

    async def serve(self, from_client, to_client):
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self._server_port)
        with suppress(OSError, asyncio.IncompleteReadError):
            async with running(self._pass_up(from_client, to_server)):
                await self._pass_down(from_server, to_client)
        to_client.close()
        to_server.close()

    async def _pass_up(self, from_client, to_server):
        with suppress(OSError):
            while data := await from_client.read(65536):
                self.consumers.update(re.findall(rb"CONSUMER\.CREATE\.[^.]+\.(\w+)", data))
                to_server.write(data)
        to_server.close()

    async def _pass_down(self, from_server, to_client):
        while line := await from_server.readline():
            body = b""
            if line.startswith((b"MSG ", b"HMSG ")):
                body = await from_server.readexactly(int(line.split()[-1]) + len(b"\r\n"))
            if self._to_lose and self._to_lose in body:
                self._to_lose = None
                self.lost += 1
                if self._cuts:
                    return
                continue
            if body.startswith(b"NATS/1.0 4"):
                self.statuses.put_nowait(int(body.split()[1]))
            to_client.write(line + body)


@pytest.fixture
def port(start_server):
    start_server(port := free_port())
    return port


@pytest.fixture
async def writer(port):
    async with connected(port) as connection:
        bus = connection.bus("abc-1")
        await bus.create_stream()
        yield bus


@pytest.fixture
def relay(port):
    return Relay(port)


@pytest.fixture
async def reader(relay):
    async with (
        await asyncio.start_server(relay.serve, "127.0.0.1", 0) as listener,
        connected(listener.sockets[0].getsockname()[1]) as connection,
    ):
        yield connection.bus("abc-1")


@pytest.mark.parametrize("cut_the_connection", [False, True])
@pytest.mark.parametrize("lost_step", [1, 2], ids=["in the middle", "the last"])
async def test_a_lost_message_is_read_again(writer, relay, reader, lost_step, cut_the_connection):
    notes, received = [Restarted(sender="clock", step=step) for step in range(3)], asyncio.Queue()
    async with running(reader.follow([reader.channel.of_kind("restarted")], received.put_nowait)):
        await writer.publish(notes[0])
        deliveries = await take(received, 1)
        relay.lose_once(notes[lost_step], cut_the_connection)
        for note in notes[1:]:
            await writer.publish(note)
        deliveries += await take(received, 2)
    assert relay.lost == 1
    assert [json.loads(delivery.payload)["step"] for delivery in deliveries] == [0, 1, 2]


async def test_a_reader_whose_consumer_is_gone_before_a_pull_makes_another(port, writer, relay, reader, monkeypatch):
    """As when its server in a cluster has died. Nobody then answers the pull, which is the status 503."""
    read = StreamReader._read

    async def read_after_deleting_the_first(self, consumer, deliver):
        if len(relay.consumers) == 1:
            async with connected(port) as other:
                await other.client.jetstream().delete_consumer(reader.channel.stream, consumer["name"])
        await read(self, consumer, deliver)

    monkeypatch.setattr(StreamReader, "_read", read_after_deleting_the_first)
    await writer.publish(End(sender="clock"))
    received = asyncio.Queue()
    async with running(reader.follow([reader.channel.of_kind("end")], received.put_nowait)):
        await take(received, 1)
    assert len(relay.consumers) == 2


async def test_a_reader_that_loses_nothing_keeps_its_consumer(writer, relay, reader):
    """A pull ends at its limit of bytes (409) or of time (408). Neither is a loss."""
    await writer.publish(End(sender="clock", error=os.urandom(9_000_000).hex()))
    received, statuses = asyncio.Queue(), []
    async with running(reader.follow([reader.channel.of_kind("end")], received.put_nowait)):
        await take(received, 1)
        while statuses.count(408) < 2:
            statuses += await take(relay.statuses, 1)
    assert (409 in statuses, len(relay.consumers)) == (True, 1)


async def test_a_restarted_service_catches_up_past_a_message_of_which_only_a_part_was_stored(writer, small_run):
    """Its sender died in the middle. Nothing more may come until the restarted service has sent it again."""
    await writer.publish(RunFolder(small_run).setup)
    (headers, body), _ = parts.split("an id", bytes(3000), 2048)
    await writer._jetstream.publish(writer.channel.of_kind("prices", "coordinator"), body, headers=headers)
    inbox = Inbox(writer, [PriceNotice])
    async with asyncio.timeout(10):
        await first_of(inbox.catch_up(PriceNotice), inbox.fill())
    assert inbox.newest(PriceNotice) is None
