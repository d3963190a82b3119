"""Runs and single services on brokers that they did not start."""

import asyncio
import json
import os
import subprocess

import nats
import pytest
import trustme

import feedermarket
from feedermarket.launch.broker import free_port
from feedermarket_core.protocol.messages.operator import End
from tests.services.on_the_bus import connected
from tests.stack import LONGER, SMALL, as_options, command_line, differences, launched


async def streams_on(url, **login):
    client = await nats.connect(url, **login)
    try:
        return await client.jetstream().streams_info()
    finally:
        await client.close()


@pytest.mark.slow
async def test_stray_messages_are_counted_and_change_nothing(tmp_path, start_server, longer_run):
    start_server(port := free_port(), authorization={"user": "me", "password": "hidden-word"})
    url = f"nats://me:hidden-word@127.0.0.1:{port}"
    client = await nats.connect(url)
    offers = await client.subscribe("feedermarket.*.*.private.round.offer.a001")
    setups = await client.subscribe("feedermarket.*.*.open.run.setup.*")
    with launched(tmp_path / "run", LONGER | {"bus.url": url}) as run:
        setup = await setups.next_msg(100)
        seen = [await offers.next_msg(100) for _ in range(6)]
        (old, *_, new), offer = seen, json.loads(seen[-1].data)
        for payload in (
            old.data,
            json.dumps(offer | {"step": 50, "p_max_kw": []}).encode(),
            b"\xff not JSON",
            json.dumps(offer | {"step": 50, "version": 2}).encode(),
            json.dumps(offer | {"step": 50, "sender": "a002"}).encode(),
            json.dumps(offer | {"step": 50}).encode() + b" " * 500_000,
        ):
            await client.jetstream().publish(new.subject, payload)
        await client.jetstream().publish(setup.subject, setup.data)
        assert await asyncio.to_thread(run.finish) == 0, run.stderr
    await client.close()
    result = feedermarket.open_run(run.path)
    causes = sorted(note["cause"] for note in result.messages(kind="discarded"))
    assert causes == ["duplicate", "late"] + ["malformed"] * 3 + ["newer", "oversized"]
    assert result.summary["discarded_messages"] == 7
    assert (differences(run.path, longer_run), result.verify()) == ([], [])
    assert "hidden-word" not in (run.path / "scenario.toml").read_text() + (run.path / "services.log").read_text()
    assert await streams_on(url) == []


@pytest.mark.slow
@pytest.mark.parametrize("loses_the_leader", [True, False])
async def test_a_run_outlives_a_server_of_its_cluster(tmp_path, start_server, longer_run, loses_the_leader):
    ports = {f"server-{number}": (free_port(), free_port()) for number in range(3)}
    routes = [f"nats://127.0.0.1:{route}" for _, route in ports.values()]
    servers = {
        name: start_server(
            port, server_name=name, cluster={"name": "three", "listen": f"127.0.0.1:{route}", "routes": routes}
        )
        for name, (port, route) in ports.items()
    }
    urls = [f"nats://127.0.0.1:{port}" for port, _ in ports.values()]
    with launched(tmp_path / "run", LONGER | {"bus.url": ",".join(urls), "bus.replicas": 3}) as run:
        run.wait_for_round(5)
        [stream] = await streams_on(urls[0])
        assert len(stream.cluster.replicas) == 2
        servers[stream.cluster.leader if loses_the_leader else stream.cluster.replicas[0].name].kill()
        assert run.rounds() < 55
        assert run.finish() == 0, run.stderr
    assert differences(run.path, longer_run) == []


@pytest.mark.slow
def test_services_start_alone_over_tls_beside_another_run(tmp_path, start_server, small_run):
    authority, files = trustme.CA(), {name: str(tmp_path / f"{name}.pem") for name in ("ca", "both")}
    authority.cert_pem.write_to_path(files["ca"])
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(files["both"])
    tls = {"cert_file": files["both"], "key_file": files["both"], "ca_file": files["ca"], "verify": True}
    start_server(port := free_port(), tls=tls, authorization={"user": "me", "password": "word"})
    (tmp_path / "password").write_text("word\n")
    bus = {"url": f"tls://127.0.0.1:{port}", "user": "me", "tls_ca_file": files["ca"], "tls_cert_file": files["both"]}
    settings = SMALL | {f"bus.{key}": value for key, value in bus.items()}
    services = [
        subprocess.Popen(
            command_line("service", *role.split(), *as_options(settings)),
            cwd=tmp_path,
            env=os.environ | {"FEEDERMARKET_PASSWORD": "word", "FEEDERMARKET_LOG": "json"},
            stderr=subprocess.PIPE,
        )
        for role in ("aggregators", "clock", "aggregators", "coordinator", "dnsp", "recorder")
    ]
    try:
        with launched(tmp_path / "other", settings | {"bus.password_file": tmp_path / "password"}) as other:
            assert other.finish() == 0, other.stderr
        logs = [json.loads(service.communicate(timeout=100)[1].splitlines()[-1]) for service in services]
    finally:
        for service in services:
            service.kill()
    assert [service.returncode for service in services] == [0] * 6
    assert {log["service"] for log in logs} >= {"aggregators-1", "aggregators-2", "recorder"}
    [alone] = (tmp_path / "runs").glob("2*")
    assert differences(alone, small_run) == differences(other.path, small_run) == []


@pytest.mark.slow
def test_a_wrong_password_is_named_at_once(tmp_path, start_server):
    start_server(port := free_port(), authorization={"user": "me", "password": "word"})
    with pytest.raises(feedermarket.RunError, match=r"cannot connect to the broker.*Authorization"):
        feedermarket.run(out=tmp_path / "run", settings=SMALL | {"bus.url": f"nats://me:wrong@127.0.0.1:{port}"})


async def test_a_long_message_is_stored_in_parts_and_each_part_once(start_server):
    start_server(port := free_port())
    url = f"nats://127.0.0.1:{port}"
    async with connected(port) as connection:
        bus = connection.bus("run-1")
        await bus.create_stream()
        long = End(sender="clock", error=os.urandom(2_000_000).hex())
        await bus.publish(long)
        await bus.publish(long)
    [stream] = await streams_on(url)
    assert (stream.config.name, stream.state.messages) == ("feedermarket-main-run-1", 4)
