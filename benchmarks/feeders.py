"""Runs on feeders that are modelled phase by phase. `folder` holds the public ones, each in a folder of its own."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.growth import late_against_early_rounds
from benchmarks.measure import Row, machine_speed_samples
from benchmarks.measured_run import IN_MEMORY, compile_all, median_run, run


def _lv_test_case(folder: Path) -> tuple[str, ...]:
    return "preset=australia", f"feeder.file={folder / 'LVTestCase' / 'Master.dss'}", IN_MEMORY


def lv_day(folder: Path) -> Iterator[Row]:
    day = median_run(*_lv_test_case(folder))
    yield day.row("The Australian preset on LVTestCase, a day in memory", 8)
    yield day.median_round()


def lv_year(folder: Path, days: int) -> Iterator[Row]:
    """The target is for 365 days, and is scaled to `days`."""
    compile_all()  # first, so that the samples of the machine's speed cover only the run
    with machine_speed_samples() as job_s:
        year = run(*_lv_test_case(folder), f"time.steps={days * 48}")
    yield year.row(f"The Australian preset on LVTestCase, {days} days in memory", round(1200 * days / 365), 1.5)
    yield late_against_early_rounds(year, job_s)
    yield Row("Its run folder", f"{year.folder_mb:,.0f} MB")


def ckt5_day(folder: Path) -> Iterator[Row]:
    day = run(f"feeder.file={folder / 'ckt5' / 'Master_ckt5.dss'}", "upstream.connected=true")
    yield day.row("A day of ckt5, with a home at each customer", 180, 4)
    yield day.median_round()


def own_feeders(feeders: Sequence[Path]) -> Iterator[Row]:
    for feeder in feeders:
        day = run(f"feeder.file={feeder}", "upstream.connected=true")
        round_s, measured = day.rounds.round_s, f"{day.seconds / median_run().seconds:.2f} times the default day"
        rounds = f"{round_s.median():.2f} s in the median and {round_s.max():.1f} s at most"
        checks = f"{day.rounds.ac_checks.mean():.1f} checks a round"
        yield Row(
            f"A day of {feeder.parent.name}/{feeder.name}", f"{measured}: {day}; a round takes {rounds}; {checks}"
        )
