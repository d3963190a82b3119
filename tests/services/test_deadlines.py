"""What happens when a worker, a host, a node agent or a whole service does not answer in time."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import feedermarket
from feedermarket import RunError
from feedermarket_core.protocol.messages.operator import Control
from feedermarket_services import nodes, service
from feedermarket_services.coordinator import service as coordinator
from tests.services.in_memory import Services, kill_before, lose, matches, play, start_before
from tests.simulation.virtual_time import VirtualLoop
from tests.stack import SMALL, differences

STOP = SMALL | {"time.horizon": 4, "bus.deadline_s": 0.2, "bus.processes": 2}
HOLD = STOP | {"bus.on_silence": "hold"}
PHYSICAL = {"storage.model": "physical", "storage.self_discharge_per_day": 0.05}
SECOND_HOST = ["a002", "a004", "a006", "a008", "a010"]


def sell_more(extra_kw, **fields):
    """A disturbance that changes a trade on its way."""

    async def disturbance(services, packet, message):
        if matches(message, kind="trade", **fields):
            changed = message.model_copy(update={"p_kw": [message.p_kw[0] + extra_kw]})
            return [replace(packet, payload=changed.encode())]

    return disturbance


def held_in(run):
    """The held aggregators, by step."""
    return run.dispatch.query("held").groupby("step").aggregator.agg(list).to_dict()


def hold_reasons(run):
    return [offer["reason"] for offer in run.messages(kind="standin")]


@pytest.mark.parametrize("kind", ["offer", "trade"])
def test_a_silent_worker_stops_the_run_by_name(tmp_path, kind):
    with pytest.raises(RunError) as raised:
        play(tmp_path, STOP, lose(kind=kind, step=1, sender="a007"))
    assert str(raised.value) == (
        f"step 1: a007 fell silent (a007: it sent no valid {kind} within 0.2 s). "
        'To go on without a silent participant, set bus.on_silence = "hold".'
    )


def test_of_many_silent_workers_the_first_few_are_named(tmp_path):
    with pytest.raises(RunError, match="step 0: a001, a002, a003, a004, a005 and 5 more fell silent"):
        play(tmp_path, STOP, lose(kind="trade"))


def test_a_rejected_trade_stops_the_run_with_the_reason(tmp_path):
    with pytest.raises(RunError, match=r"step 0: a003 .*its trade was rejected: p_kw is \S+ outside its offer"):
        play(tmp_path, STOP, sell_more(1e4, sender="a003"))


@pytest.mark.parametrize("storage", [{}, PHYSICAL], ids=["paper", "physical"])
def test_held_workers_stay_idle_and_rejoin_alike_whether_their_host_died_or_was_not_heard(tmp_path, storage):
    """A new host reads the state that the coordinator booked for its workers. One that lives on has to keep to it."""
    lost_offers = [lose(kind="offer", step=step, sender=name) for step in (1, 2) for name in SECOND_HOST]
    unheard = play(tmp_path / "unheard", HOLD | storage, *lost_offers)
    away = kill_before("aggregators-2", kind="tick", step=1), start_before("aggregators-2", kind="tick", step=3)
    died = play(tmp_path / "died", HOLD | storage, *away)

    assert (differences(unheard.path, died.path), unheard.verify(), died.verify()) == ([], [], [])
    assert (held_in(died), died.summary["held_steps"]) == ({1: SECOND_HOST, 2: SECOND_HOST}, [1, 2])
    assert hold_reasons(died) == ["it sent no valid offer within 0.2 s"] * 10
    dispatch = died.dispatch[died.dispatch.aggregator.isin(SECOND_HOST)]
    assert dispatch[dispatch.held][["storage_kw", "q_kvar"]].abs().max().max() < 1e-6
    assert (dispatch[dispatch.step == 3].storage_kw.abs() > 0.01).all()
    stored_kwh = dispatch.pivot(index="step", columns="aggregator", values="stored_kwh").to_numpy()
    if storage:
        assert (np.diff(stored_kwh[:3], axis=0) < -1e-3).all()  # idle storage still leaks
    else:
        assert_allclose(stored_kwh[1:3], stored_kwh[[0, 0]], rtol=1e-12)


@pytest.mark.parametrize("storage", [{}, pytest.param(PHYSICAL, marks=pytest.mark.slow)], ids=["paper", "physical"])
def test_a_rejected_trade_is_held_just_as_a_lost_one_and_is_never_executed(tmp_path, storage):
    trade, settings = {"step": 1, "attempt": 0, "sender": "a003"}, HOLD | storage | {"time.steps": 3}
    lost = play(tmp_path / "lost", settings, lose(kind="trade", **trade))
    rejected = play(tmp_path / "rejected", settings, sell_more(0.01, **trade))

    assert (differences(lost.path, rejected.path), rejected.verify()) == ([], [])
    assert held_in(rejected) == {1: ["a003"]}
    assert hold_reasons(lost) == ["it sent no valid trade within 0.2 s"]
    assert [reason.startswith("its trade was rejected") for reason in hold_reasons(rejected)] == [True]
    unexecuted, booked = rejected.messages(step=1, kind="state", aggregator="a003")
    [next_offer] = rejected.messages(step=2, kind="offer", aggregator="a003")
    assert next_offer["x0_kwh"] == booked["stored_kwh"] != unexecuted["stored_kwh"]


def test_a_worker_that_falls_silent_while_the_round_is_cleared_again_is_held_too(tmp_path):
    silences = lose(kind="offer", step=1, sender="a002"), lose(kind="trade", step=1, attempt=1, sender="a005")
    run = play(tmp_path, HOLD | {"time.steps": 3}, *silences)
    assert (held_in(run), run.verify()) == ({1: ["a002", "a005"]}, [])
    assert [settlement["attempt"] for settlement in run.messages(kind="settlement")] == [0, 2, 0]


def test_an_offer_that_arrives_after_its_worker_was_held_is_noted_and_not_used(tmp_path):
    settings, delayed = HOLD | {"time.steps": 2}, []

    async def delay_until_held(services, packet, message):
        if matches(message, kind="offer", step=1, sender="a002"):
            delayed.append(packet)
            return []
        return [packet, *delayed] if message.kind == "standin" else None

    late = play(tmp_path / "late", settings, delay_until_held)
    lost = play(tmp_path / "lost", settings, lose(kind="offer", step=1, sender="a002"))
    assert (differences(late.path, lost.path), late.verify()) == ([], [])
    notes = [(note["cause"], note["detail"]) for note in late.messages(kind="discarded")]
    assert notes == [("late", "a002 was already held in step 1")]


def test_a_worker_that_was_never_heard_trades_nothing_and_then_joins_with_its_first_state(
    tmp_path, small_run, monkeypatch
):
    monkeypatch.setattr(coordinator, "_START_GRACE_S", 0.2)
    run = play(tmp_path, HOLD | {"time.steps": 2}, lose(kind="offer", step=0, sender="a002"))
    assert (held_in(run), run.verify()) == ({0: ["a002"]}, [])
    assert run.dispatch.query("held")[["p_kw", "q_kvar"]].abs().max().max() < 1e-6
    [joined] = run.messages(step=1, kind="offer", aggregator="a002")
    [first] = feedermarket.open_run(small_run).messages(step=0, kind="offer", aggregator="a002")
    assert joined["x0_kwh"] == first["x0_kwh"]


@pytest.mark.parametrize(
    ("silence", "reason"),
    [
        (kill_before("aggregators-2", kind="tick", step=1), "a002: it sent no valid capability within 0.2 s"),
        (lose(kind="answer", step=1, sender="a002"), "no answer to a signal within 0.2 s"),
    ],
    ids=["before the round", "in an iteration"],
)
def test_a_silent_host_stops_admm_with_the_names_of_its_workers(tmp_path, silence, reason):
    with pytest.raises(RunError) as raised:
        play(tmp_path, STOP | {"market.clearing": "admm", "time.horizon": 3}, silence)
    assert str(raised.value) == f"step 1: {', '.join(SECOND_HOST)} fell silent ({reason})."


def test_a_lost_message_between_peers_stops_the_run(tmp_path):
    settings = STOP | {"market.clearing": "peer", "time.steps": 1}
    with pytest.raises(RunError, match=r"step 0: node:\d+ fell silent\. Peers do not recover"):
        play(tmp_path, settings, lose(kind="sweep", call=2, sender="node:11"))


@pytest.mark.slow
def test_peers_wait_for_as_long_as_the_run_is_paused(tmp_path, monkeypatch):
    monkeypatch.setattr(nodes, "START_PATIENCE_S", 1)
    services = Services(tmp_path, STOP | {"market.clearing": "peer", "time.steps": 1, "time.horizon": 1})
    services.jobs["clock"] = replace(services.jobs["clock"], paused=True)

    async def pause_and_play():
        services.start()
        await asyncio.sleep(20)
        assert [name for name, task in services.tasks.items() if task.done()] == []
        async with services.broker.connect() as connection:
            await connection.bus(await connection.wait_for_run()).publish(Control(pause_before=None, pace_s=0))
        await services.finish()

    with asyncio.Runner(loop_factory=lambda: VirtualLoop(lambda: 0)) as runner:
        runner.run(pause_and_play())
    assert feedermarket.open_run(tmp_path).verify() == []


def test_a_service_that_stays_away_stops_the_run_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(service, "_LEAST_PATIENCE_S", 1.5)
    with pytest.raises(RunError, match=r"the dnsp has been silent for 1\.5 s"):
        play(tmp_path, STOP, kill_before("dnsp", kind="tick", step=1))
