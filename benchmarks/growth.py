"""How time and memory grow with the homes, the customers and the steps."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.measure import Row, yardstick
from benchmarks.runs import Measured, compile_all, median_run, run

_PARTS = 10


def _fleet_of(aggregators: int) -> Measured:
    """The feeder's voltage grows with the square root of the fleet, so that it is stressed alike."""
    return run(f"fleet.aggregators={aggregators}", f"feeder.base_kv={2.4 * (aggregators / 300) ** 0.5}")


def _against(work: str, large: Measured, usual: Measured) -> Row:
    time, memory = large.seconds / usual.seconds, large.peak_gb / usual.peak_gb
    measured = f"{time:.1f} times the time and {memory:.1f} times the memory: {large}"
    return Row(work, measured, "10 times", max(time, memory) <= 10)


def ten_times_the_homes() -> Iterator[Row]:
    yield _against("Ten times the homes of the default day", _fleet_of(3000), median_run())


def ten_times_the_customers() -> Iterator[Row]:
    usual, large = (run("preset=australia", f"fleet.aggregators={count}") for count in (45, 450))
    yield _against("Ten times the customers of the built-in street", large, usual)


def ten_times_the_steps() -> Iterator[Row]:
    compile_all()  # here too, or the yardstick would start before the run
    with yardstick() as job_s:
        days = run("time.steps=480")
    yield _against("Ten times the steps of the default day", days, median_run())
    yield late_over_early(days, job_s)


def million_homes() -> Iterator[Row]:
    day = _fleet_of(100_000)
    yield day.row("A day of 1,100,000 homes", 1200, 16)
    yield day.median_round()


def late_over_early(days: Measured, job_s: Sequence[float]) -> Row:
    """The last tenth of a run against the second. `job_s` are the `yardstick`'s samples beside it."""
    round_s = np.array_split(days.rounds.round_s.to_numpy(), _PARTS)
    # What is sampled by the clock is cut where each tenth ends. Start-up and ending are small beside them.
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
