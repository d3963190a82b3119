"""Whole runs and other commands, from command to exit."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import feedermarket
from benchmarks.measure import Row, timed, watched
from feedermarket_core.market.clearing import compile_solvers

IN_MEMORY = "bus.transport=memory"


@dataclass(frozen=True)
class Measured:
    seconds: float
    resident_gb: list[float]
    folder_mb: float
    rounds: Any

    @property
    def peak_gb(self) -> float:
        return max(self.resident_gb)

    def __str__(self) -> str:
        return f"{self.seconds:,.1f} s, {self.peak_gb:.2f} GB, {self.rounds.fallback.sum()} fallbacks"

    def row(self, work: str, most_s: float, most_gb: float | None = None) -> Row:
        target = f"{most_s:,} s" if most_gb is None else f"{most_s:,} s, {most_gb} GB"
        return Row(work, str(self), target, self.seconds <= most_s and self.peak_gb <= (most_gb or self.peak_gb))

    def median_round(self) -> Row:
        middle = self.rounds[["round_s", "solve_s", "iterations"]].median()
        return Row(
            "Its median round", "{:.2f} s, of which {:.2f} s clear and certify; {:.0f} iterations".format(*middle)
        )


def _options(*settings: str) -> list[str]:
    return [word for setting in settings for word in ("--set", setting)]


@cache
def compile_all() -> None:
    """Runs one small step with phases and inverters, which needs most kernels."""
    compile_solvers()
    with tempfile.TemporaryDirectory() as scratch:
        small = IN_MEMORY, "preset=australia", "market.reactive_trading=false", "time.steps=1"
        watched("run", "--out", f"{scratch}/run", *_options(*small))


def run(*settings: str, compiled: bool = True) -> Measured:
    compile_all()
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "run")
        environment = {} if compiled else {"NUMBA_CACHE_DIR": scratch}
        seconds, resident_gb = watched("run", "--out", str(out), *_options(*settings), environment=environment)
        folder_mb = sum(path.stat().st_size for path in out.rglob("*")) / 1e6
        return Measured(seconds, resident_gb, folder_mb, feedermarket.open_run(out).table("metrics"))


@cache
def median_run(*settings: str) -> Measured:
    """Of three."""
    return sorted((run(*settings) for _ in range(3)), key=lambda day: day.seconds)[1]


def help_text() -> Iterator[Row]:
    seconds, _ = timed(lambda: watched("--help"), 5)
    yield Row("`feedermarket --help`", f"{seconds:.2f} s", "0.5 s", seconds <= 0.5)


def first_day() -> Iterator[Row]:
    yield run(compiled=False).row("The default day the first time, with compilation", 75)


def default_day() -> Iterator[Row]:
    day = median_run()
    yield day.row("The default day over NATS", 12, 2)
    yield day.median_round()
    yield Row("Its run folder", f"{day.folder_mb:.0f} MB", "50 MB", day.folder_mb <= 50)
    yield median_run(IN_MEMORY).row("The default day in memory", 7)


def one_step() -> Iterator[Row]:
    small = "time.steps=1", "fleet.aggregators=10"
    yield median_run(*small).row("One step of 10 aggregators over NATS", 3)
    yield median_run(*small, IN_MEMORY).row("The same in memory", 2)


def ac_safe_day() -> Iterator[Row]:
    day = run("envelopes.ac_safe=true")
    ratio = day.seconds / median_run().seconds
    measured = f"{ratio:.2f} times the default day: {day}; {day.rounds.ac_checks.mean():.1f} checks a round"
    yield Row("With AC-safe limits", measured, "2 times", ratio <= 2)


def admm_day() -> Iterator[Row]:
    day = run("market.clearing=admm")
    measured = f"{day.seconds / median_run().seconds:.1f} times the default day: {day}, {day.folder_mb:.0f} MB"
    yield Row(
        "With ADMM", f"{measured}; {day.rounds.iterations.mean():.0f} iterations a round", "300 s", day.seconds <= 300
    )


def untraded() -> Iterator[Row]:
    rounds = run("market.limit_trading=false", "time.steps=4").rounds
    yield Row("A round of the default day with untraded envelopes", f"{rounds.round_s.median():.1f} s in the median")


def designs() -> Iterator[Row]:
    compile_all()
    with tempfile.TemporaryDirectory() as scratch:
        seconds, resident_gb = watched("compare", "--designs", "--out", scratch, *_options("preset=australia"))
    measured = f"{seconds:.1f} s, {max(resident_gb):.2f} GB"
    yield Row("`compare --designs` on the built-in street", measured, "30 s", seconds <= 30)


def equilibrium() -> Iterator[Row]:
    compile_all()
    with tempfile.TemporaryDirectory() as scratch:
        watched("run", "--out", f"{scratch}/run")
        seconds, _ = watched("verify", f"{scratch}/run", "--equilibrium")
    yield Row("`verify --equilibrium` on the default day", f"{seconds:.1f} s", "45 s", seconds <= 45)
