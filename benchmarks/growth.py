"""How time and memory grow with the homes, the customers and the steps."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Row, machine_speed_samples
from benchmarks.measured_run import MeasuredRun, median_run, run

_PARTS = 10


def _fleet_of(aggregators: int) -> MeasuredRun:
    """The feeder's voltage grows with the square root of the fleet, so that it is stressed alike."""
    return run(f"fleet.aggregators={aggregators}", f"feeder.base_kv={2.4 * (aggregators / 300) ** 0.5}")


def _growth_row(work: str, large: MeasuredRun, usual: MeasuredRun) -> Row:
    time, memory = large.seconds / usual.seconds, large.peak_gb / usual.peak_gb
    measured = f"{time:.1f} times the time and {memory:.1f} times the memory: {large}"
    return Row(work, measured, "10 times", max(time, memory) <= 10)


def ten_times_the_homes() -> Iterator[Row]:
    yield _growth_row("Ten times the homes of the default day", _fleet_of(3000), median_run())


def _streets(count: int) -> str:
    """An OpenDSS script of `count` identical streets, each with a transformer and two arms of 24 single-phase homes."""
    lines = ["new circuit.town basekv=11 pu=1.05 mvasc3=500 mvasc1=500"]
    for street in range(count):
        lines.append(
            f"new transformer.t{street} buses=[sourcebus s{street}] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] "
            "xhl=3.8 %loadloss=1.2"
        )
        for arm in "ew":
            poles = [f"s{street}", *(f"s{street}{arm}{number}" for number in range(8))]
            for near, pole in pairwise(poles):
                lines.append(f"new line.{pole} bus1={near} bus2={pole} r1=0.035 x1=0.005 r0=0.14 x0=0.02 c1=0 c0=0")
                for phase in (1, 2, 3):
                    home = f"{pole}h{phase}"
                    ends = f"bus1={pole}.{phase} bus2={home}.{phase}"
                    lines.append(f"new line.{home} phases=1 {ends} r1=0.056 x1=0.004 r0=0.056 x0=0.004 c1=0 c0=0")
                    lines.append(f"new load.{home} phases=1 bus1={home}.{phase} kv=0.23 kw=0.6 pf=1")
    return "\n".join([*lines, "set voltagebases=[11 0.4]", "calcvoltagebases", ""])


def _day_of_streets(count: int) -> MeasuredRun:
    with tempfile.TemporaryDirectory() as scratch:
        script = Path(scratch, "streets.dss")
        script.write_text(_streets(count))
        return run("preset=australia", f"feeder.file={script}")


def ten_times_the_customers() -> Iterator[Row]:
    yield _growth_row(
        "Ten times the customers: 480 on ten streets, against one", _day_of_streets(10), _day_of_streets(1)
    )


def ten_times_the_steps() -> Iterator[Row]:
    before = run()
    with machine_speed_samples() as job_s:
        days = run("time.steps=480")
    # The machine's speed drifts, so the usual day is the mean of one just before and one just after.
    usual = replace(before, seconds=(before.seconds + run().seconds) / 2)
    yield _growth_row("Ten times the steps of the default day", days, usual)
    yield late_against_early_rounds(days, job_s)


def million_homes() -> Iterator[Row]:
    day = _fleet_of(100_000)
    yield day.row("A day of 1,100,000 homes", 1200, 16)
    yield day.median_round()


def late_against_early_rounds(days: MeasuredRun, job_s: Sequence[float]) -> Row:
    """Time and memory in a run's last tenth over those in its second. `job_s` is from `machine_speed_samples`."""
    round_s = np.array_split(days.rounds.round_s.to_numpy(), _PARTS)
    # The samples are evenly spaced in time, so they are split where each tenth of the rounds ends. That ignores
    # the run's start-up and ending, which are short.
    ends = np.cumsum([part.sum() for part in round_s])[:-1] / days.rounds.round_s.sum()

    def growth(parts: Any) -> float:
        return float(np.median(parts[-1]) / np.median(parts[1]))

    rounds = growth(round_s)
    machine, memory = (
        growth(np.split(samples, (ends * len(samples)).astype(int))) for samples in (job_s, days.resident_gb)
    )
    measured = (
        f"{rounds / machine:.2f} in time per round ({rounds:.2f} by the clock, while a fixed job went to "
        f"{machine:.2f}), {memory:.2f} in memory"
    )
    return Row("Its last tenth over its second", measured, "flat (below 1.2)", max(rounds / machine, memory) < 1.2)
