"""A run keeps within the limits of a server and of its account. Where it cannot, it stops in the server's words."""

import asyncio
import json
import random
import subprocess

import pytest

import feedermarket
from feedermarket import RunError
from feedermarket.launch.broker import free_port
from feedermarket_core.protocol.messages.operator import End
from feedermarket_services.transport.nats import limits, link
from tests.services.logins import with_creds_file
from tests.services.on_the_bus import connected, round_trip
from tests.soak import disturbed_run
from tests.stack import LONGER, SMALL, as_options, command_line, differences, wait_for

MB = 1_000_000


def account(jetstream=None, permissions=None, **limits):
    """A server's configuration, with one account that has these limits."""
    user = {"user": "me", "password": "word"} | ({"permissions": permissions} if permissions else {})
    return {"accounts": {"study": {"users": [user], "jetstream": jetstream or True, "limits": limits}}}


def server(**limits):
    return account() | {"jetstream": {"limits": limits}}


def denying(action, subject):
    return account(permissions={action: {"deny": [subject]}})


WITHIN = {
    "a batch of 1": server(max_request_batch=1),
    "a batch of 7": server(max_request_batch=7),
    "few acknowledgements": server(max_ack_pending=1),
    "the server's payload": account() | {"max_payload": 2048},
    "the account's payload": account(max_payload=5000),
    "a small buffer": account() | {"max_payload": 65536, "max_pending": 65536},
    "a stream must state its size": account({"max_bytes_required": True}),
    "and has a limit": account({"max_bytes_required": True, "disk_max_stream_bytes": 20 * MB}),
    "and so has the account": account({"max_bytes_required": True, "max_file": 20 * MB, "max_mem": 0}),
    "consumers cannot be deleted": denying("publish", "$JS.API.CONSUMER.DELETE.>"),
}
BEYOND = {
    "storage": (account({"max_file": 100_000}), "cannot store any more: resource limits exceeded for account"),
    "a stream's size": (
        account({"max_bytes_required": True, "disk_max_stream_bytes": 100_000}),
        "cannot store any more: (maximum bytes|resource limits) exceeded",
    ),
    "subscriptions": (account(max_subscriptions=1), "dropped the test service: maximum subscriptions exceeded"),
    "no JetStream": ({"accounts": {"study": {"users": [{"user": "me", "password": "word"}]}}}, "JetStream not enabled"),
    "publishing": (denying("publish", "feedermarket.*.*.open.>"), 'permissions violation for publish to "feedermarket'),
    "consumers": (denying("publish", "$JS.API.CONSUMER.CREATE.>"), r"permissions violation .*consumer\.create"),
    "pulling": (denying("publish", "$JS.API.CONSUMER.MSG.>"), r"permissions violation .*consumer\.msg\.next"),
    "replies": (denying("subscribe", "_INBOX.>"), "permissions violation for subscription"),
    "payload": (account() | {"max_payload": 1024}, "max_payload is 1,024, and 2,048 is needed"),
}


@pytest.fixture
def start(start_server):
    """Starts a server, and gives the settings that reach it."""

    def start(config):
        start_server(port := free_port(), **config)
        return port, {"bus.url": f"nats://me:word@127.0.0.1:{port}"}

    return start


@pytest.mark.parametrize("name", WITHIN)
async def test_messages_arrive_within_a_limit(start, name):
    async with connected(*start(WITHIN[name])) as connection:
        assert await round_trip(connection, 30, size=40_000) == 30


@pytest.mark.usefixtures("short_patience")
@pytest.mark.parametrize("name", BEYOND)
async def test_a_limit_that_cannot_be_kept_is_reported_in_the_servers_words(start, name):
    config, words = BEYOND[name]
    with pytest.raises(RunError, match=words):
        async with connected(*start(config)) as connection:
            await round_trip(connection, 30, size=40_000)


async def test_a_stream_takes_its_size_from_its_tier_of_the_account(tmp_path, start_server):
    tier = {"disk_storage": 20 * MB, "streams": 1, "consumer": 5, "max_bytes_required": True}
    config, settings = with_creds_file(tmp_path, tiered_limits={"R1": tier})
    start_server(port := free_port(), **config)
    async with connected(port, settings) as connection:
        assert await round_trip(connection) == 3
        [stream] = await connection.client.jetstream().streams_info()
    assert stream.config.max_bytes == 20 * MB


async def test_a_reader_that_has_finished_leaves_no_consumer(start):
    async with connected(*start(account())) as connection:
        await round_trip(connection)
        async with asyncio.timeout(link.IDLE_CONSUMER_S / 2):  # after that, it would have expired
            while (await connection.client.jetstream().account_info()).consumers:
                await asyncio.sleep(0.01)


async def test_a_reader_of_many_senders_asks_within_the_payload(start):
    async with connected(*start(WITHIN["the server's payload"])) as connection:
        assert await round_trip(connection, 200) == 200


@pytest.mark.usefixtures("short_patience")
async def test_a_reader_stops_when_its_stream_is_removed(start):
    async with connected(*start(account())) as connection:
        bus, received = connection.bus("abc-1"), asyncio.Queue()
        await bus.create_stream()
        await bus.publish(End(sender="clock"))
        reading = asyncio.create_task(bus.follow([bus.channel.of_kind("end")], received.put_nowait))
        await received.get()
        await bus.remove_stream()
        with pytest.raises(RunError, match="stream not found"):
            await asyncio.wait_for(reading, 60)


async def test_a_pull_that_the_server_refuses_is_not_repeated(start, monkeypatch):
    """As if the server had a limit on pulls that we do not read."""
    api = link.Link.api

    async def hiding_the_limit(self, subject, request=None):
        answer = await api(self, subject, request)
        answer.get("config", {}).pop("max_batch", None)
        return answer

    monkeypatch.setattr(link.Link, "api", hiding_the_limit)
    async with connected(*start(WITHIN["a batch of 7"])) as connection:
        with pytest.raises(RunError, match="refused to deliver messages: 409 Exceeded MaxRequestBatch of 7"):
            await round_trip(connection)


async def test_a_server_that_is_too_old_is_named(start, monkeypatch):
    monkeypatch.setattr(limits, "OLDEST_VERSION", (9, 0))
    with pytest.raises(RunError, match=r"the broker is nats-server 2\.\d+\.\d+, and 9\.0 or later is needed"):
        async with connected(*start(account())):
            pass


@pytest.mark.slow
def test_a_run_within_many_limits_gives_the_same_tables(tmp_path, start, small_run):
    jetstream = {"max_bytes_required": True, "max_file": 20 * MB, "max_streams": 1, "max_consumers": 8}
    config = account(jetstream, max_payload=4096, max_connections=6) | {
        "jetstream": {"limits": {"max_request_batch": 3}}
    }
    run = feedermarket.run(out=tmp_path / "run", settings=SMALL | start(config)[1])
    assert differences(run.path, small_run) == []


@pytest.mark.slow
def test_kills_change_nothing_where_most_messages_travel_in_parts(tmp_path, start, longer_run):
    settings, victims = LONGER | start(WITHIN["the server's payload"])[1], ["coordinator", "recorder", "dnsp"] * 4
    assert len(disturbed_run(tmp_path / "run", settings, random.Random(0), victims)) >= 6
    assert differences(tmp_path / "run", longer_run) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "settings", "words"),
    [
        (account({"max_consumers": 3}), {}, "maximum consumers limit reached"),
        (account(max_connections=3), {}, "maximum account active connections exceeded"),
        (account(), {"bus.replicas": 3}, "replicas > 1 not supported in non-clustered mode"),
    ],
)
def test_a_run_beyond_a_quota_stops(tmp_path, start, config, settings, words):
    with pytest.raises(RunError, match=words):
        feedermarket.run(out=tmp_path / "run", settings=SMALL | settings | start(config)[1])


@pytest.mark.slow
def test_services_on_their_own_all_stop_when_one_cannot_even_store_the_end(tmp_path, start):
    config = denying("publish", "feedermarket.*.*.open.*.*.dnsp")
    settings = LONGER | start(config)[1] | {"bus.processes": 1, "bus.deadline_s": 3600}
    services = [
        subprocess.Popen(command_line("service", role, *as_options(settings)), cwd=tmp_path, stderr=subprocess.PIPE)
        for role in ("recorder", "clock", "dnsp", "coordinator", "aggregators")
    ]
    try:
        logs = [service.communicate(timeout=100)[1].decode() for service in services[1:]]
        [summary] = tmp_path.glob("runs/*/summary.json")
        error = wait_for(lambda: json.loads(summary.read_text()).get("error"))
    finally:
        for service in services:
            service.kill()
            service.communicate()
    assert all("permissions violation for publish" in log.splitlines()[-1] for log in logs), logs
    assert "permissions violation for publish" in error
