"""Silence that takes real processes: an external participant that never joins, and a host that is suspended."""

import pytest

import feedermarket
from tests.stack import LONGER, SMALL, launched


@pytest.mark.slow
def test_a_silent_participant_stops_the_run_by_name(tmp_path):
    with pytest.raises(feedermarket.RunError, match="step 0: a007 fell silent"):
        feedermarket.run(out=tmp_path, settings=SMALL | {"bus.outside": ["a007"], "bus.deadline_s": 0.5})
    assert not (tmp_path / "participants").exists()


@pytest.mark.slow
def test_silent_workers_are_held_flagged_and_can_rejoin(tmp_path):
    with launched(tmp_path, LONGER | {"bus.on_silence": "hold", "bus.deadline_s": 1.0}) as run:
        run.wait_for_round(2)
        host = run.process("aggregators-2")
        host.suspend()
        run.wait_for_round(run.rounds() + 5)
        host.resume()
        assert run.finish() == 0, run.stderr
    result = feedermarket.open_run(tmp_path)
    assert result.verify() == []
    dispatch = result.dispatch
    held = dispatch[dispatch.held]
    assert set(held.aggregator) == {"a002", "a004", "a006", "a008", "a010"}
    assert held[["storage_kw", "q_kvar"]].abs().max().max() < 1e-6
    assert result.summary["held_steps"] == sorted(set(held.step))
    assert "held at a default" in run.stdout
    assert (dispatch[dispatch.step == 59].storage_kw.abs() > 0).all()
