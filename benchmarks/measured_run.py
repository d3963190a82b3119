"""Runs a scenario through the command line, and measures its time, its memory and the size of its folder."""

import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import feedermarket
from benchmarks.measure import Row, measure_command
from feedermarket_core.market.clearing import compile_solvers

IN_MEMORY = "bus.transport=memory"


@dataclass(frozen=True)
class MeasuredRun:
    seconds: float
    resident_gb: list[float]  # samples over the run, of all its processes together
    folder_mb: float
    rounds: Any  # the table `metrics`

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


def set_options(*settings: str) -> list[str]:
    return [word for setting in settings for word in ("--set", setting)]


@cache
def compile_all() -> None:
    """Runs one small step with phases and inverters, which needs most kernels."""
    compile_solvers()
    with tempfile.TemporaryDirectory() as scratch:
        small = IN_MEMORY, "preset=australia", "market.reactive_trading=false", "time.steps=1"
        measure_command("run", "--out", f"{scratch}/run", *set_options(*small))


def run(*settings: str, compiled: bool = True) -> MeasuredRun:
    """Each setting is "KEY=VALUE". Unless `compiled`, the run starts with an empty cache of kernels."""
    compile_all()
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "run")
        environment = {} if compiled else {"NUMBA_CACHE_DIR": scratch}
        seconds, resident_gb = measure_command(
            "run", "--out", str(out), *set_options(*settings), environment=environment
        )
        folder_mb = sum(path.stat().st_size for path in out.rglob("*")) / 1e6
        return MeasuredRun(seconds, resident_gb, folder_mb, feedermarket.open_run(out).table("metrics"))


@cache
def median_run(*settings: str) -> MeasuredRun:
    """The run with the median time, of three."""
    return sorted((run(*settings) for _ in range(3)), key=lambda day: day.seconds)[1]
