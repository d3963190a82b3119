"""A service that is killed in mid-round, and started again, changes no result."""

from collections import Counter

import pytest

import feedermarket
from feedermarket_core.market.ac_safe import MOST_CHECKS
from feedermarket_services.recorder import service as recorder
from feedermarket_services.transport import request_reply
from tests.services.in_memory import lose, matches, play
from tests.stack import MEMORY, SMALL, differences

ROLES = ("clock", "dnsp", "coordinator", "recorder", "aggregators-1")
TWO_ROUNDS = SMALL | {"time.steps": 2, "time.horizon": 3}
AC_SAFE = {"envelopes.ac_safe": True}
UNTRADED = {"market.limit_trading": False, "upstream.connected": True}  # losses to buy make it check more than once
HOLD = {"bus.on_silence": "hold", "bus.deadline_s": 0.2}
MODES = {
    "central": TWO_ROUNDS,
    "ac-safe": TWO_ROUNDS | AC_SAFE,
    "ac-safe-admm": TWO_ROUNDS | AC_SAFE | {"market.clearing": "admm"},
    "ac-safe-untraded": TWO_ROUNDS | AC_SAFE | UNTRADED,
    "held": TWO_ROUNDS | HOLD | {"time.steps": 3, "storage.model": "physical"},
    "held-ac-safe-untraded": TWO_ROUNDS | HOLD | AC_SAFE | UNTRADED,
}
# Both are workers of the host that is restarted.
SILENCES = lose(kind="trade", step=0, attempt=0, sender="a001"), lose(kind="offer", step=1, sender="a003")


def silences_in(mode):
    return SILENCES if mode.startswith("held") else ()


@pytest.fixture(scope="module")
def without_restarts(tmp_path_factory):
    runs = {}

    def without_restarts(mode):
        if mode not in runs:
            runs[mode] = play(tmp_path_factory.mktemp(mode), MODES[mode], *silences_in(mode))
        return runs[mode]

    return without_restarts


@pytest.fixture
def many_restarts(monkeypatch):
    """Lets a service die any number of times in a round, and has a signal that it missed repeated sooner."""
    monkeypatch.setattr(recorder, "MOST_DEATHS", 1000)
    monkeypatch.setattr(request_reply, "REPEAT_EVERY_S", 0.1)


def keys_in(run):
    return [
        (message["kind"], message["step"], message["attempt"], message["sender"])
        for message in run.messages()
        if message["kind"] not in ("restarted", "discarded")
    ]


@pytest.mark.usefixtures("many_restarts")
@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    "mode", [pytest.param(mode, marks=() if mode == "central" else pytest.mark.slow) for mode in MODES]
)
def test_a_role_can_be_restarted_at_every_point_of_a_round(tmp_path, without_restarts, mode, role):
    """It dies while each kind of message is on its way, up to the second AC check. What it was sending is lost."""
    sent, restarted_at = Counter(), []

    async def restart(services, packet, message):
        point = message.kind, message.step, message.attempt
        sent[point] += 1
        is_one_of_many = message.kind in ("offer", "capability", "state", "trade", "signal", "answer")
        if message.kind in ("setup", "end") or message.attempt % MOST_CHECKS > 1:
            return
        if sent[point] == (3 if is_one_of_many else 1):
            restarted_at.append(point)
            await services.restart(role)

    run, expected = play(tmp_path, MODES[mode], *silences_in(mode), restart), without_restarts(mode)
    assert (differences(run.path, expected.path), run.verify()) == ([], [])
    assert keys_in(run) == keys_in(expected)
    assert {note["sender"] for note in run.messages(kind="restarted")} == {role}
    assert run.summary["held_steps"] == ([0, 1] if silences_in(mode) else [])
    if "ac-safe" in mode:
        assert {("ac_check", 0, 0), ("proposal", 0, 1), ("ac_check", 0, 1)} <= set(restarted_at)
    if "untraded" in mode:
        requests, proposals = ([key[1:3] for key in keys_in(run) if key[0] == kind] for kind in ("request", "proposal"))
        assert requests == proposals


@pytest.mark.parametrize("mode", ["ac-safe-admm", pytest.param("ac-safe-untraded", marks=pytest.mark.slow)])
def test_a_run_that_lost_its_stream_in_mid_round_is_resumed_from_its_last_round(tmp_path, without_restarts, mode):
    """The next round starts from the last one's signals and from its last AC check, which now come from the log."""

    async def cut_the_power(services, packet, message):
        if matches(message, kind="recorded", step=0):
            raise feedermarket.RunError("the power is off.")
        return [] if matches(message, kind="ac_check", step=1) else None

    with pytest.raises(feedermarket.RunError, match="the power is off"):
        play(tmp_path, MODES[mode] | MEMORY, cut_the_power)
    assert len(list((tmp_path / "log").glob("0*"))) == 1
    run = feedermarket.resume(tmp_path)
    assert (differences(run.path, without_restarts(mode).path), run.verify()) == ([], [])


def test_a_service_that_dies_at_the_same_point_again_and_again_stops_the_run(tmp_path):
    async def restart(services, packet, message):
        if matches(message, kind="envelopes", step=1):
            await services.restart("dnsp")

    with pytest.raises(feedermarket.RunError, match=r"the dnsp process died \d+ times in a row"):
        play(tmp_path, SMALL, restart)
