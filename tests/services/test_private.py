import asyncio
import base64
import json
import random
from collections import Counter, defaultdict
from urllib.parse import unquote

import nats
import numpy as np
import pytest
from nats.js import api
from numpy.testing import assert_allclose

import feedermarket
from feedermarket.launch.broker import free_port
from feedermarket.launch.monitor import BROKER_STORE
from feedermarket_core.market.clearing import clear
from feedermarket_core.network import ieee13
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from feedermarket_services.transport.nats.rights import OPEN_READERS, inbox_of
from tests.services.in_memory import play
from tests.soak import VICTIMS, disturbed_run
from tests.stack import LONGER, MEMORY, SMALL, differences, launched

ADMM = {"market.clearing": "admm"}
SECRETS = ("x0_kwh", "stored_kwh", "net_supply", "sheddable", "weight", "target_kwh", "storage_kw", "u_max")


def fields_in(value, name=""):
    """Each name and value at any depth of a message. A packed array counts as its numbers."""
    if isinstance(value, dict) and "float64" in value:
        value = np.frombuffer(base64.b64decode(value["float64"])).tolist()
    if isinstance(value, dict):
        for key, member in value.items():
            yield key, None
            yield from fields_in(member, key)
    elif isinstance(value, list):
        for item in value:
            yield from fields_in(item, name)
    else:
        yield name, value


def secret_numbers(run):
    """Maps each number in the run's offers and states to the secret fields that hold it.

    There can be several, since one step's `stored_kwh` is the next step's `x0_kwh`. Numbers with three decimals or
    fewer are left out, because they could turn up by chance.
    """
    secrets = defaultdict(set)
    for name, value in fields_in([*run.messages(kind="offer"), *run.messages(kind="state")]):
        if isinstance(value, float) and abs(value - round(value, 3)) > 1e-6:
            secrets[abs(value)] |= {secret for secret in SECRETS if secret in name}
    return dict(secrets)


def secrets_in(messages, numbers):
    """The secrets that these messages name, and those whose numbers they hold under any name and with either sign."""
    fields = set(fields_in(messages))
    named = {secret for name in {name for name, _ in fields} for secret in SECRETS if secret in name}
    held = {secret for _, value in fields if isinstance(value, float) for secret in numbers.get(abs(value), ())}
    return named, held


def assert_every_secret_is_found(messages, numbers):
    named, held = secrets_in(messages, numbers)
    assert (named, held) == (set(SECRETS), set().union(*numbers.values()))
    assert held >= {"x0_kwh", "stored_kwh", "net_supply", "storage_kw"}


def test_in_admm_secrets_travel_only_on_private_subjects(tmp_path):
    sent = {True: [], False: []}

    async def overhear(services, packet, message):
        sent[".private." in packet.subject].append(json.loads(packet.payload))

    numbers = secret_numbers(play(tmp_path, SMALL | ADMM | {"time.steps": 2, "time.horizon": 4}, overhear))
    assert {message["kind"] for message in sent[False]} >= {"setup", "capability", "signal", "answer", "trade"}
    assert secrets_in(sent[False], numbers) == (set(), set())
    assert_every_secret_is_found(sent[True], numbers)


async def read_all_it_can(login):
    """Every payload that this login can get: by subscribing, from a consumer, or by asking the stream."""
    heard, refused = [], []
    unread = Counter()  # by consumer: what the stream already held for it, and has not yet delivered
    limited = login["user"] in OPEN_READERS

    async def note(error):
        refused.append(str(error))

    async def hear(message):
        heard.append(message.data)

    async def hear_from_consumer(message):
        heard.append(message.data)
        if message.reply:
            unread[message.metadata.consumer] -= 1

    client = await nats.connect(
        login["url"],
        user=login["user"],
        password=login["password"],
        inbox_prefix=inbox_of(login["user"]),
        error_cb=note,
    )
    run = (await client.request("feedermarket.main.which", timeout=30)).data.decode()
    stream, root = f"feedermarket-main-{run}", f"feedermarket.main.{run}"
    for subject in (">", "_INBOX.>", f"{root}.private.>", f"{root}.talk.>", f"{root}.talk.{login['user']}.*"):
        await client.subscribe(subject, cb=hear)
    # A refused request gets no answer, so the wait is short where a refusal is expected.
    patient, impatient = client.jetstream(timeout=30), client.jetstream(timeout=0.3)
    inbox = await client.subscribe(client.new_inbox(), cb=hear_from_consumer)
    open_only = {"filter_subject": f"{root}.open.>"}
    for at, filters in enumerate((open_only, {"filter_subject": f"{root}.private.>"}, {})):
        name = f"{login['user']}{at}"  # two logins on one consumer would each get only some of its messages
        streams = impatient if limited and filters != open_only else patient
        config = api.ConsumerConfig(name=name, ack_policy=api.AckPolicy.NONE, **filters)
        try:
            unread[name] = (await streams.add_consumer(stream, config)).num_pending
        except TimeoutError:
            continue
        await client.publish(f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{name}", b'{"batch":100000}', reply=inbox.subject)
    for filters in ({"filter_subject": f"{root}.private.>"}, {"filter_subjects": [f"{root}.private.>"]}, {}):
        disguised = json.dumps(
            {"stream_name": stream, "config": {"name": "c", "ack_policy": "none", **filters}}
        ).encode()
        answer = await client.request(f"$JS.API.CONSUMER.CREATE.{stream}.c.{root}.open.>", disguised, timeout=30)
        assert b'"error"' in answer.data
    if limited:
        with pytest.raises(TimeoutError):
            await impatient.get_last_msg(stream, f"{root}.private.round.offer.a001")
    async with asyncio.timeout(60):
        while any(count > 0 for count in unread.values()):
            await asyncio.sleep(0.1)
        while not any(b'"kind":"grid"' in payload for payload in heard[len(heard) // 2 :]) or len(heard) < 200:
            await asyncio.sleep(0.1)
    await client.close()
    return [json.loads(payload) for payload in heard if payload.startswith(b"{")], refused


@pytest.mark.slow
def test_admm_gives_the_central_result_and_its_operators_reach_no_state_supply_or_weight(tmp_path, longer_run):
    async def listen(*roles):
        """As each of these roles, and last as the other services, which may read everything."""
        logins = [json.loads((tmp_path / "participants" / "roles" / f"{role}.json").read_text()) for role in roles]
        unlimited = json.loads((tmp_path / BROKER_STORE / "server.conf").read_text())["authorization"]["users"][0]
        return await asyncio.gather(*map(read_all_it_can, [*logins, logins[0] | unlimited]))

    with launched(tmp_path, LONGER | ADMM) as run:
        run.wait_for_round(1)
        *read, (everything, _) = asyncio.run(listen("coordinator", "dnsp"))
        assert run.finish() == 0, run.stderr
    private, central = feedermarket.open_run(tmp_path), feedermarket.open_run(longer_run)

    numbers = secret_numbers(private)
    for (messages, refused), more in zip(read, ({"answer"}, set()), strict=True):
        assert {message.get("kind") for message in messages} >= {"capability", "prices", "trade", "request"} | more
        assert secrets_in(messages, numbers) == (set(), set())
        assert sum("permissions violation" in text.lower() for text in refused) >= 7
    assert_every_secret_is_found(everything, numbers)
    assert private.verify() == []
    assert private.summary["welfare_c"] == pytest.approx(central.summary["welfare_c"], rel=1e-4)
    assert_allclose(private.prices.energy_c_per_kwh, central.prices.energy_c_per_kwh, atol=0.05)


@pytest.mark.slow
def test_admm_survives_the_kill_of_every_role(tmp_path):
    settings = SMALL | ADMM | {"time.steps": 30, "time.horizon": 6}
    assert disturbed_run(tmp_path / "run", settings, random.Random(2), list(VICTIMS[:6])) == list(VICTIMS[:6])
    assert differences(tmp_path / "run", feedermarket.run(out=tmp_path / "calm", settings=settings | MEMORY).path) == []


@pytest.mark.slow
async def test_peers_reach_the_central_prices_and_only_neighbours_speak(tmp_path, start_server):
    start_server(port := free_port())
    window = SMALL | {"fleet.aggregators": 30, "feeder.base_kv": 0.76, "time.steps": 1, "time.horizon": 48}
    client, spoke = await nats.connect(f"nats://127.0.0.1:{port}"), set()

    async def hear(message):
        spoke.add(frozenset(map(unquote, message.subject.split(".")[-2:])))

    await client.subscribe("feedermarket.*.*.talk.>", cb=hear)
    settings = window | {"market.clearing": "peer", "bus.url": f"nats://127.0.0.1:{port}"}
    run = await asyncio.to_thread(feedermarket.run, out=tmp_path / "run", settings=settings)
    await client.close()

    built = build_scenario(load_scenario(None, window))
    central = clear(built.first_window()).prices
    lines = {frozenset((f"node:{line.near}", f"node:{line.far}")) for line in ieee13.LINES}
    at_home = {
        frozenset((f"node:{node}", neighbour))
        for name, node in zip(built.setup.aggregators, built.setup.nodes, strict=True)
        for neighbour in (name, f"fleet:{node}")
    }
    assert lines < spoke <= lines | at_home
    assert run.verify() == []
    assert_allclose(run.table("plans").energy_c_per_kwh, central.energy_c_per_kwh, atol=0.1)
    assert_allclose(
        run.table("nodes").energy_c_per_kwh, central.at_points(built.context.network, 0.5)[0][:, 0], atol=0.1
    )
