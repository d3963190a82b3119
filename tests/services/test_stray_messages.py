"""Messages that are lost, repeated, out of date or unreadable change no result."""

import json
from collections import Counter
from dataclasses import replace

import pytest

import feedermarket
from feedermarket_services.transport import request_reply
from tests.services.in_memory import matches, play
from tests.stack import SMALL, differences

ADMM = SMALL | {"market.clearing": "admm", "time.steps": 2, "time.horizon": 3}


@pytest.fixture(scope="module")
def admm_run(run_once):
    return run_once("admm", ADMM)


def discarded_in(run):
    """How many messages the log notes as discarded, by cause and kind."""
    return Counter((note["cause"], note["subject"].split(".")[-2]) for note in run.messages(kind="discarded"))


def under_new_id(packet, number, payload=None):
    """The broker cannot tell that this is a repeat."""
    return replace(packet, message_id=f"{packet.message_id}/{number}", payload=payload or packet.payload)


def test_a_resend_under_the_same_id_leaves_no_trace(tmp_path, small_run):
    async def send_twice(services, packet, message):
        return [packet, packet]

    run = play(tmp_path, SMALL, send_twice)
    assert (differences(tmp_path, small_run), run.verify(), discarded_in(run)) == ([], [], {})


def test_a_duplicate_of_each_message_of_a_round_is_noted_and_counts_once(tmp_path, small_run):
    async def duplicate(services, packet, message):
        if message.step == 1 and message.kind != "recorded":
            return [packet, under_new_id(packet, 1)]

    run = play(tmp_path, SMALL, duplicate)
    assert (differences(tmp_path, small_run), run.verify()) == ([], [])
    sent = [message["kind"] for message in feedermarket.open_run(small_run).messages(step=1)]
    assert discarded_in(run) == Counter(("duplicate", kind) for kind in sent)


def test_of_two_different_messages_with_one_key_the_first_counts(tmp_path, small_run):
    changes = {"offer": {"p_max_kw": [0.0]}, "trade": {"p_kw": [0.0]}, "state": {"spill_kw": [99.0]}}

    async def contradict(services, packet, message):
        if message.kind in changes and matches(message, step=1, sender="a001"):
            return [packet, under_new_id(packet, 1, message.model_copy(update=changes[message.kind]).encode())]

    run = play(tmp_path, SMALL, contradict)
    assert (differences(tmp_path, small_run), run.verify()) == ([], [])
    assert discarded_in(run) == {("duplicate", kind): 1 for kind in changes}


def test_strays_that_arrive_ahead_of_the_real_offer_are_noted_by_cause(tmp_path, small_run):
    first = {}

    async def send_strays(services, packet, message):
        first.setdefault((message.kind, message.sender), packet)
        if not matches(message, kind="offer", step=3, sender="a001"):
            return None
        offer = json.loads(packet.payload) | {"p_max_kw": [0.0]}  # it would change the result
        payloads = [
            first["offer", "a001"].payload,
            b"\xff not JSON",
            json.dumps(offer | {"p_max_kw": []}).encode(),
            json.dumps(offer | {"sender": "a002"}).encode(),
            json.dumps(offer | {"version": 2}).encode(),
            json.dumps(offer).encode() + b" " * 500_000,
        ]
        [setup] = [stored for (kind, _), stored in first.items() if kind == "setup"]
        strays = [under_new_id(packet, number, payload) for number, payload in enumerate(payloads)]
        return [*strays, under_new_id(setup, 1), packet]

    run = play(tmp_path, SMALL, send_strays)
    assert (differences(tmp_path, small_run), run.verify()) == ([], [])
    assert discarded_in(run) == {
        ("late", "offer"): 1,
        ("malformed", "offer"): 3,
        ("newer", "offer"): 1,
        ("oversized", "offer"): 1,
        ("duplicate", "setup"): 1,
    }
    assert run.summary["discarded_messages"] == 7


def test_a_lost_signal_or_answer_is_repeated(tmp_path, admm_run, monkeypatch):
    monkeypatch.setattr(request_reply, "REPEAT_EVERY_S", 0.05)
    sent, calls, lost = Counter(), Counter(), []

    async def lose_some(services, packet, message):
        sent[message.kind] += 1
        if message.kind == "signal":
            calls[message.call] += 1
        if message.kind in ("signal", "answer") and sent[message.kind] in (3, 4, 20):
            lost.append(message)
            return []

    run = play(tmp_path, ADMM, lose_some)
    assert (differences(tmp_path, admm_run), run.verify()) == ([], [])
    assert Counter(message.kind for message in lost) == {"signal": 3, "answer": 3}
    assert len(calls) == run.table("metrics").iterations.sum()  # a repeat is no new iteration


def test_repeated_outdated_and_unreadable_signals_and_answers_are_ignored(tmp_path, admm_run):
    previous = {}

    async def add_strays(services, packet, message):
        if message.kind in ("signal", "answer"):
            outdated, previous[packet.subject] = previous.get(packet.subject, packet), packet
            return [replace(packet, payload=b"{"), outdated, packet, packet]

    run = play(tmp_path, ADMM, add_strays)
    assert len(previous) == 3  # the coordinator, and two hosts
    assert (differences(tmp_path, admm_run), run.verify()) == ([], [])
