from types import SimpleNamespace

import pytest

from feedermarket import progress


def lines_of(total, seconds_of_round, waits, monkeypatch, capsys):
    """What a pipe gets while rounds end at an even pace, after a start-up of three seconds."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with progress.progress_in_rounds(total, True, waits) as on_progress:
        for done in range(1, total + 1):
            clock.now = 3 + seconds_of_round * done
            on_progress(done)
    return capsys.readouterr().err.splitlines()


def test_the_time_left_follows_the_pace_after_the_start_up(monkeypatch, capsys):
    lines = lines_of(48, 2, False, monkeypatch, capsys)

    assert (len(lines), lines[0], lines[-1]) == (8, "round 6 of 48, about 84 s left", "round 48 of 48")


def test_a_long_run_reports_every_minute(monkeypatch, capsys):
    lines = lines_of(17_520, 0.5, False, monkeypatch, capsys)

    assert len(lines) == pytest.approx(17_520 * 0.5 / 60, abs=8)
    assert lines[0] == "round 115 of 17520, about 2.4 h left"


def test_short_work_that_waits_says_nothing(monkeypatch, capsys):
    assert lines_of(48, 0.01, True, monkeypatch, capsys) == []
