"""A real broker lets each role's login do what the role needs, and no more. Every run on NATS shows the first half."""

import asyncio
import json
import subprocess

import pytest

from feedermarket import RunError
from feedermarket.launch import broker
from feedermarket_core.protocol.messages.operator import End
from feedermarket_core.scenario.file import load_scenario
from feedermarket_services.transport.nats.rights import ROLES
from feedermarket_services.transport.subjects import Channel
from tests.services.on_the_bus import can_read, can_write, connected

CHANNEL = Channel("main", "abc-1")


@pytest.fixture
def logins(tmp_path, short_patience):
    """Starts the embedded broker for a design, and gives a function that connects as any of its users."""
    servers = []

    def logins(clearing):
        scenario = load_scenario(None, {"market.clearing": clearing})
        command, address = broker.configure(scenario, CHANNEL, tmp_path, tmp_path, "word")
        servers.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))

        def connect_as(user):
            password = "word" if user == broker.USER else broker.password_of(user, "word")
            url = address.servers[0].replace("//", f"//{user}:{password}@")
            return connected(0, {"bus.url": url}, service="aggregators-1" if user == "aggregators" else user)

        return connect_as

    yield logins
    for server in servers:
        server.kill()
        server.wait()


async def roles_that(can, kind, connect_as):
    async def is_allowed(role):
        async with connect_as(role) as connection:
            return await can(connection.bus(CHANNEL.run), kind)

    return {role for role, allowed in zip(ROLES, await asyncio.gather(*map(is_allowed, ROLES)), strict=True) if allowed}


async def fill_stream(connect_as, *kinds):
    async with connect_as(broker.USER) as connection:
        bus = connection.bus(CHANNEL.run)
        await bus.create_stream()
        for kind in kinds:
            assert await can_write(bus, kind)


@pytest.mark.parametrize(("clearing", "also"), [("central", {"coordinator"}), ("admm", set())])
async def test_who_can_read_offers_states_and_the_ledger(logins, clearing, also):
    await fill_stream(connect_as := logins(clearing), "offer", "state", "ledger", "prices")
    for kind in ("offer", "state", "ledger"):
        assert await roles_that(can_read, kind, connect_as) == {"aggregators", "recorder"} | also
    assert await roles_that(can_read, "prices", connect_as) == set(ROLES)


async def test_each_kind_is_written_only_by_its_role_and_the_recorder(logins):
    await fill_stream(connect_as := logins("central"))
    writers = {"tick": "clock", "offer": "aggregators", "trade": "aggregators", "envelopes": "dnsp"}
    writers |= {"prices": "coordinator", "control": "dashboard", "setup": "recorder"}
    found = await asyncio.gather(*(roles_that(can_write, kind, connect_as) for kind in writers))
    assert found == [{role, "recorder"} for role in writers.values()]


@pytest.mark.parametrize("role", ["coordinator", "aggregators"])
async def test_only_the_recorder_may_remove_the_stream(logins, role):
    await fill_stream(connect_as := logins("central"))
    async with connect_as(role) as connection:
        with pytest.raises(RunError, match="permissions violation"):
            await connection.bus(CHANNEL.run).remove_stream()


async def test_no_role_ends_the_run_in_the_name_of_another(logins):
    await fill_stream(connect_as := logins("central"))
    async with connect_as("clock") as connection:
        await connection.bus(CHANNEL.run).publish(End(sender="clock", error="its own"))
        with pytest.raises(RunError, match="permissions violation"):
            await connection.bus(CHANNEL.run).publish(End(sender="recorder"))


def test_a_run_gives_each_role_its_own_password(tmp_path):
    broker.configure(load_scenario(None, {}), CHANNEL, tmp_path, tmp_path, "word")
    passwords = {json.loads(path.read_text())["password"] for path in (tmp_path / "roles").iterdir()}
    assert len(passwords - {"word"}) == len(ROLES)
