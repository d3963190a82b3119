import asyncio
import json
import re
import subprocess
import sys

import jsonschema
import nats
import pytest

import feedermarket
from examples import solar_home
from feedermarket_core.protocol.schemas import schemas
from tests.stack import SMALL, launched, wait_for


def login_of(run, name):
    path = run.path / "participants" / f"{name}.json"
    wait_for(path.exists)
    return json.loads(path.read_text())


@pytest.mark.slow
def test_the_example_trades_through_a_day(tmp_path):
    with launched(
        tmp_path, SMALL | {"time.steps": 48, "bus.outside": ["a004"], "bus.aggregators_per_worker": 5}
    ) as run:
        example = [sys.executable, solar_home.__file__, tmp_path / "participants" / "a004.json"]
        said = subprocess.run(example, capture_output=True, text=True, timeout=150, check=True).stdout
        assert run.finish() == 0, run.stderr
    result = feedermarket.open_run(tmp_path)
    home = result.dispatch.query("aggregator == 'a004'")
    assert (result.verify(), home.held.any()) == ([], False)
    assert (home.p_kw.max(), home.p_kw.min()) == pytest.approx((4.4, -0.6))
    assert f"earned {home.filter(like='income').sum().sum():.2f} c" in said
    for message in result.messages(step=5):
        jsonschema.validate({key: value for key, value in message.items() if key != "at"}, schemas()[message["kind"]])


@pytest.mark.slow
async def test_credentials_reach_only_their_subjects_and_bad_answers_are_refused(tmp_path):
    settings = SMALL | {"bus.outside": ["a001"], "bus.on_silence": "hold", "bus.deadline_s": 60}
    with launched(tmp_path, settings) as run:
        login, denied, heard = login_of(run, "a001"), [], []

        async def on_error(error):
            denied.extend(re.findall(r'permissions violation for \w+ to "([^"]+)"', str(error).lower()))

        client = await nats.connect(
            login["url"], user=login["user"], password=login["password"], error_cb=on_error, reconnect_time_wait=0.2
        )
        subscription = await client.subscribe(login["subscribe"])

        async def hear(kind, step=0):
            while True:
                heard.append(message := json.loads((await subscription.next_msg(100)).data))
                if (message["kind"], message["step"]) == (kind, step):
                    return message

        async def say(call, answer):
            header = {"sender": "a001", "step": call["step"], "attempt": call["attempt"]}
            await client.publish(login["publish"], json.dumps(header | answer).encode())

        call = await hear("call_for_offer")
        token = json.loads((tmp_path / "run.json").read_text())["id"] + "-1"
        stream, offers = f"feedermarket-main-{token}", f"feedermarket.main.{token}.private.round.offer.a002"
        reads = [offers, ">", "feedermarket.main.to.*", "feedermarket.main.from.a002", "_INBOX.>"]
        writes = [offers, offers.replace("a002", "a001"), "feedermarket.main.from.a002", "feedermarket.main.which"]
        writes += [f"$JS.API.{verb}.{stream}" for verb in ("STREAM.MSG.GET", "DIRECT.GET", "CONSUMER.CREATE")]
        for subject in reads:
            await client.subscribe(subject)
        for subject in writes:
            await client.publish(subject, json.dumps({"last_by_subj": offers}).encode(), reply=login["subscribe"])
        await asyncio.to_thread(wait_for, lambda: len(denied) >= len(reads + writes), 20)
        assert denied == [subject.lower() for subject in reads + writes]

        for change, reason in (
            ({"sender": "a002"}, "with the sender 'a001'"),
            ({"p_min_kw": [1.0]}, "must hold zero"),
            ({"version": 2}, "its version is 2"),
            ({"step": 2}, "no offer is awaited"),
        ):
            await say(call, solar_home.offer(call) | change)
            assert reason in (await hear("refusal"))["reason"]

        for step, (stray_kw, reason) in enumerate(
            [(0.01, "that cleared"), (50, "outside its offer"), (0, ""), (0, "")]
        ):
            offer = solar_home.offer(call := await hear("call_for_offer", step) if step else call)
            await say(call, offer)
            trade = solar_home.trade(call := await hear("call_for_trade", step), offer["net_supply_kw"][0][0])
            await say(call, trade | {"p_kw": [trade["p_kw"][0] + stray_kw]})
            held = (await hear("receipt", step))["held"]
            assert reason in held if stray_kw else held is None
        assert await asyncio.to_thread(run.finish) == 0, run.stderr
        await client.close()

    for message in heard:
        jsonschema.validate(message, schemas()[message["kind"]])
    assert {message["kind"] for message in heard} == {"call_for_offer", "call_for_trade", "refusal", "receipt"}
    result = feedermarket.open_run(tmp_path)
    assert (result.verify(), result.summary["held_steps"]) == ([], [0, 1])
    assert result.summary["discarded_messages"] >= 4
