"""Whole runs, from command to exit."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import feedermarket
from benchmarks.measure import Row, timed, watched, yardstick
from feedermarket_core.market.clearing import compile_solvers


@dataclass(frozen=True)
class Measured:
    seconds: float
    resident_gb: list[float]
    folder_mb: float
    rounds: Any

    def __str__(self) -> str:
        return f"{self.seconds:,.1f} s, {max(self.resident_gb):.2f} GB, {self.rounds.fallback.sum()} fallbacks"


def run(*settings: str, compiled: bool = True) -> Measured:
    compile_solvers()
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "run")
        environment = {} if compiled else {"NUMBA_CACHE_DIR": scratch}
        options = [word for setting in settings for word in ("--set", setting)]
        seconds, resident_gb = watched("run", "--out", str(out), *options, environment=environment)
        folder_mb = sum(path.stat().st_size for path in out.rglob("*")) / 1e6
        return Measured(seconds, resident_gb, folder_mb, feedermarket.open_run(out).table("metrics"))


@cache
def _default_day() -> Measured:
    return sorted((run() for _ in range(3)), key=lambda day: day.seconds)[1]


def _fleet_of(aggregators: int) -> Measured:
    return run(f"fleet.aggregators={aggregators}", f"feeder.base_kv={2.4 * (aggregators / 300) ** 0.5}")


def help_text() -> Iterator[Row]:
    seconds, _ = timed(lambda: watched("--help"), 5)
    yield Row("`feedermarket --help`", f"{seconds:.2f} s", "0.5 s", seconds <= 0.5)


def first_day() -> Iterator[Row]:
    day = run(compiled=False)
    yield Row("The default day the first time, with compilation", str(day), "75 s", day.seconds <= 75)


def default_day() -> Iterator[Row]:
    day = _default_day()
    yield Row("The default day", str(day), "30 s, 2 GB", day.seconds <= 30 and max(day.resident_gb) <= 2)
    yield Row("Its run folder", f"{day.folder_mb:.0f} MB", "50 MB", day.folder_mb <= 50)
    middle = day.rounds[["round_s", "solve_s", "iterations"]].median()
    yield Row("Its median round", "{:.2f} s, of which {:.2f} s clear and certify; {:.0f} iterations".format(*middle))


def ac_safe_day() -> Iterator[Row]:
    day = run("envelopes.ac_safe=true")
    ratio = day.seconds / _default_day().seconds
    measured = f"{ratio:.2f} times the default day: {day}; {day.rounds.ac_checks.mean():.1f} checks a round"
    yield Row("With AC-safe limits", measured, "2 times", ratio <= 2)


def admm_day() -> Iterator[Row]:
    day = run("market.clearing=admm")
    measured = f"{day.seconds / _default_day().seconds:.1f} times the default day: {day}, {day.folder_mb:.0f} MB"
    yield Row(
        "With ADMM", f"{measured}; {day.rounds.iterations.mean():.0f} iterations a round", "300 s", day.seconds <= 300
    )


def with_phases(feeders: Sequence[Path]) -> Iterator[Row]:
    for feeder in feeders:
        day = run(f"feeder.file={feeder}", "upstream.connected=true")
        round_s, measured = day.rounds.round_s, f"{day.seconds / _default_day().seconds:.2f} times the default day"
        rounds = f"{round_s.median():.2f} s in the median and {round_s.max():.1f} s at most"
        checks = f"{day.rounds.ac_checks.mean():.1f} checks a round"
        yield Row(
            f"A day of {feeder.parent.name}/{feeder.name}", f"{measured}: {day}; a round takes {rounds}; {checks}"
        )


def ten_times() -> Iterator[Row]:
    day = _fleet_of(3000)
    ratio = day.seconds / _default_day().seconds
    yield Row("3,000 aggregators", f"{ratio:.1f} times the default day: {day}", "10 times", ratio <= 10)


def hundred_times() -> Iterator[Row]:
    day = _fleet_of(30_000)
    yield Row("30,000 aggregators", str(day), "1,800 s, 12 GB", day.seconds <= 1800 and max(day.resident_gb) <= 12)


def fortnight() -> Iterator[Row]:
    compile_solvers()  # here too, or the yardstick would start before the run
    with yardstick() as job_s:
        days = run(f"time.steps={14 * 48}")
    round_s = days.rounds.round_s.to_numpy().reshape(7, -1)
    # What is sampled by the clock is cut where each pair of days ends. The start-up comes before them all.
    ends = 1 - (round_s.sum() - round_s.sum(axis=1).cumsum()[:-1]) / days.seconds

    def growth(parts: Any) -> float:
        return float(np.mean(parts[-1]) / np.mean(parts[1]))

    rounds = growth(round_s)
    machine, memory = (
        growth(np.split(samples, (ends * len(samples)).astype(int))) for samples in (job_s, days.resident_gb)
    )
    measured = (
        f"{days}; the last two days over the third and fourth: {rounds / machine:.2f} in time per round "
        f"({rounds:.2f} by the clock, while a fixed job went to {machine:.2f}), {memory:.2f} in memory"
    )
    yield Row("14 days", measured, "flat (below 1.2)", max(rounds / machine, memory) < 1.2)
