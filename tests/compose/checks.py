"""What is checked of the compose stack. Each check is given a stack of its own, which it starts."""

import asyncio
import json
import os
import shutil
import subprocess
import time
from hashlib import sha256

import feedermarket
from feedermarket.launch.server_program import find_server
from feedermarket_services.transport.nats.rights import ROLES
from tests.compose.stack import ROOT, docker
from tests.services.on_the_bus import can_read, connected, is_permitted
from tests.stack import fetch, wait_for

SMALL = "fleet.aggregators = 10\nfeeder.base_kv = 0.4\ntime.start = 2012-12-06T11:00:00\ntime.horizon = 6\n"


def default_day(stack):
    """The default day matches, and a second `up` starts a new run."""
    stack.compose("up", "--detach")
    run = stack.finish(feedermarket.run(out=stack.scratch / "expected").path)
    _check_what_stays(stack, run)
    stack.compose("up", "--detach")
    wait_for(lambda: len(stack.folders()) == 2)


def official_image(stack):
    """Six rounds of the default day match, with the broker from an image of NATS."""
    (context := stack.scratch / "nats").mkdir()
    shutil.copy(find_server().path, program := context / "nats-server")
    with program.open("ab") as file:
        file.write(b"a mark, so that its hash is not that of the package's program")
    (context / "Dockerfile").write_text("FROM scratch\nCOPY nats-server /nats-server\n")  # as the official one is
    docker("build", "--tag", "feedermarket:nats", context)
    stack.variables |= {"NATS_IMAGE": "feedermarket:nats", "IMAGE": "feedermarket:official"}
    expected = stack.mount("time.steps = 6")
    stack.compose("build")
    stack.compose("up", "--detach")
    run = stack.finish(expected)
    [broker] = json.loads((run.path / "brokers.json").read_text())
    assert broker["sha256"] == sha256(program.read_bytes()).hexdigest()
    _check_what_stays(stack, run)


def _check_what_stays(stack, run):
    """The broker and the dashboard outlive the run."""
    assert stack.containers("broker")[0]["State"]["Health"]["Status"] == "healthy"
    assert (stack.user_of("broker"), stack.user_of("dashboard")) == (1000, stack.runs.stat().st_uid)
    state = json.loads(fetch(f"http://127.0.0.1:{stack.port_of('dashboard', 8050)}/api/state")[1])
    assert state["steps"] == run.summary["steps"]


def faults(stack):
    """A run matches after a kill, a crash, ten seconds off the network, and down and up."""
    expected = stack.mount("fleet.aggregators = 30\nfeeder.base_kv = 0.76\ntime.steps = 150")
    stack.variables["HOSTS"] = 3
    stack.compose("up", "--detach")
    wait_for(stack.folders)
    assert len(stack.containers("aggregators")) == 3

    stack.play(2)
    docker("kill", coordinator := stack.id_of("coordinator"))
    docker("start", coordinator)
    stack.play(4)

    docker("exec", dnsp := stack.id_of("dnsp"), "sh", "-c", "kill -9 $(cat /proc/1/task/1/children) || true")
    stack.play(4)
    assert docker("inspect", "--format={{.RestartCount}}", dnsp) == "1"

    docker("network", "disconnect", network := f"{stack.project}_default", host := stack.id_of("aggregators"))
    time.sleep(10)
    docker("network", "connect", network, host)
    stack.play(4)

    stack.compose("down")
    assert feedermarket.open_run(stack.folders()[-1]).summary["status"] != "complete"
    stack.compose("up", "--detach")
    run = stack.finish(expected)
    assert len(stack.folders()) == 1
    assert {"coordinator", "dnsp"} <= {note["sender"] for note in run.messages(kind="restarted")}


def private_clearing(stack):
    """Under ADMM the broker refuses the coordinator an offer, and the run matches."""
    expected = stack.mount(SMALL + 'time.steps = 3\nmarket.clearing = "admm"')
    stack.compose("up", "--detach", "recorder", "clock", "coordinator", "aggregators")  # round 1 waits for the DNSP
    wait_for(stack.folders)
    passwords = {role: _password_in(stack, role) for role in ("recorder", "coordinator")}
    asyncio.run(_ask_for_an_offer(stack.port_of("broker", 4222), passwords))
    assert 'user:coordinator" - Publish Violation' in stack.compose("logs", "--no-color", "broker")
    stack.compose("up", "--detach", "--no-recreate")
    stack.finish(expected)
    for role in ROLES:
        volumes = {mount.get("Name", "") for mount in stack.containers(role)[0]["Mounts"]}
        assert {name for name in volumes if name.endswith(("login", "stream"))} == {f"{stack.project}_{role}-login"}


def _password_in(stack, role):
    return docker("exec", stack.id_of(role), "cat", "/login/password")


async def _ask_for_an_offer(port, passwords):
    """In each way that there is: through a consumer, by asking the stream, and by subscribing."""

    def logged_in(role):
        return connected(port, {"bus.url": f"nats://{role}:{passwords[role]}@127.0.0.1:{port}"}, service=role)

    async def through_a_consumer(bus):
        return await can_read(bus, "offer")

    async def from_the_stream(bus):
        return await is_permitted(bus.last(bus.channel.of_kind("offer")))

    async def by_subscribing(bus):
        await bus.subscribe(bus.channel.of_kind("offer"), lambda *_: asyncio.sleep(0))
        return await can_read(bus, "capability")  # which is open, so any refusal is that of the subscription

    for ask in (through_a_consumer, from_the_stream, by_subscribing):
        for role in passwords:
            async with logged_in(role) as connection:
                bus = connection.bus(await connection.wait_for_run())
                assert await can_read(bus, "capability")
                assert await ask(bus) == (role == "recorder"), (role, ask.__name__)


def peers(stack):
    """Peer clearing matches, from a scenario that only its owner can read."""
    expected = stack.mount(SMALL + 'time.steps = 1\nmarket.clearing = "peer"')
    for path in (stack.variables["DATA"], *stack.variables["DATA"].iterdir()):
        path.chmod(path.stat().st_mode & 0o700)
        shutil.chown(path, stack.runs.stat().st_uid)
    stack.compose("up", "--detach")
    stack.finish(expected)
    assert stack.user_of("broker") == stack.runs.stat().st_uid


def australian_preset(stack):
    """The Australian preset matches: a street with phases, AC-safe limits and real inverters."""
    expected = stack.mount('preset = "australia"\ntime.start = 2012-12-06T11:00:00\ntime.steps = 4')
    stack.compose("up", "--detach")
    assert len(stack.finish(expected).table("connections")) > 0  # a table of runs with phases


def windows_checkout(stack):
    """A checkout with core.autocrlf=true, made under umask 077, builds and runs."""
    stack.checkout = stack.scratch / "checkout"
    command = ["git", "-c", "core.autocrlf=true", "checkout-index", "--all", f"--prefix={stack.checkout}{os.sep}"]
    subprocess.run(command, cwd=ROOT, umask=0o077, check=True)
    assert b"\r" not in (stack.checkout / "Makefile").read_bytes()
    stack.variables["IMAGE"] = "feedermarket:checkout"
    expected = stack.mount(SMALL + "time.steps = 2")
    stack.compose("build")
    stack.compose("up", "--detach")
    stack.finish(expected)
