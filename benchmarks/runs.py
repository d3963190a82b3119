"""The benchmarks of whole runs and other commands, each timed from its start to its exit."""

import tempfile
from collections.abc import Iterator

from benchmarks.measure import Row, measure_command, timed
from benchmarks.measured_run import IN_MEMORY, compile_all, median_run, run, set_options


def help_text() -> Iterator[Row]:
    seconds, _ = timed(lambda: measure_command("--help"), 5)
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
        seconds, resident_gb = measure_command(
            "compare", "--designs", "--out", scratch, *set_options("preset=australia")
        )
    measured = f"{seconds:.1f} s, {max(resident_gb):.2f} GB"
    yield Row("`compare --designs` on the built-in street", measured, "30 s", seconds <= 30)


def equilibrium() -> Iterator[Row]:
    compile_all()
    with tempfile.TemporaryDirectory() as scratch:
        measure_command("run", "--out", f"{scratch}/run")
        seconds, _ = measure_command("verify", f"{scratch}/run", "--equilibrium")
    yield Row("`verify --equilibrium` on the default day", f"{seconds:.1f} s", "45 s", seconds <= 45)
