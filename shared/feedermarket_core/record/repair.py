"""Finds the damage in a run's folder, and takes the folder back to a state that the run can go on from.

The log is kept up to its last intact round, and the tables and the summary are derived from it again. Nothing is
deleted that the log cannot give back. A repair that is cut off leaves damage that the next one finds.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from feedermarket_core.base.errors import RunError
from feedermarket_core.record.damage import DamageError
from feedermarket_core.record.json_files import write_summary
from feedermarket_core.record.stored_run import StoredRun

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Damage:
    """What is wrong with a run's folder."""

    problem: str  # the first that was found, which names its file
    intact_rounds: int
    in_log: bool = False
    in_tables: bool = False


def find_damage(run: StoredRun) -> Damage | None:
    """Reads the whole folder, and changes nothing. Raises DamageError where the damage is beyond repair."""
    planned, intact = run.setup.steps, 0
    try:
        while intact < planned and run.log.path(intact).exists():
            run.log.check(intact)
            intact += 1
        run.rounds()
    except DamageError as error:
        return Damage(error.problem, intact, in_log=True)
    if problem := _problem_in(lambda: _check_tables(run, range(intact))):
        return Damage(problem, intact, in_tables=True)
    if problem := _problem_in(lambda: _check_summary(run)):
        return Damage(problem, intact)
    return None


def repair(run: StoredRun, damage: Damage) -> None:
    """Mends the damage, with a warning, and marks the run as running. The caller holds the run's lock."""
    rounds = damage.intact_rounds
    if damage.in_log:
        kept = _set_aside(run, rounds)
        logger.warning(
            "%s The run goes on after its %d intact rounds. Its later files are now in %s.",
            damage.problem,
            rounds,
            kept,
        )
    else:
        logger.warning("%s It is rebuilt from the log.", damage.problem)
    write_summary(run.path, run.manifest["id"], {"status": "running", "steps": rounds})
    # `find_damage` stops at damage in the log, before it has looked at the tables.
    if damage.in_tables or (damage.in_log and _problem_in(lambda: _check_tables(run, range(rounds)))):
        from feedermarket_core.record.tables import tables_of

        for step in range(rounds):
            run.table_files.write_part(step, tables_of(run.round(step)))
        run.table_files.remove_joined()


def _check_tables(run: StoredRun, steps: range) -> None:
    from feedermarket_core.record.tables import table_names

    names = table_names(run.setup)
    if run.is_complete():
        run.table_files.require_joined(names)
    if run.is_complete() or not run.is_sealed:  # an unfinished run goes on without deriving all its rows again
        run.compare_tables(steps)
        return
    for name in names:
        for _ in run.table_files.read(name, ["step"], steps):  # reading a file checks its seal
            pass


def _check_summary(run: StoredRun) -> None:
    summary = run.summary()
    if summary["status"] == "complete":
        run.compare_summary(summary)


def _problem_in(check: Callable[[], object]) -> str | None:
    try:
        check()
    except DamageError as error:
        return error.problem
    return None


def _set_aside(run: StoredRun, rounds: int) -> Path:
    """Moves what is from after the first `rounds` rounds into a new folder, and returns that.

    Later files of the log may be intact, but their seals follow from the lost one, so they cannot stay.
    """
    kept = next(path for number in count(1) if not (path := run.path / f"set-aside-{number}").exists())
    later_log = [run.log.path(step) for step in reversed(run.log.steps()) if step >= rounds]
    try:
        for path in [run.path / "summary.json", *run.table_files.joined_files(), *later_log]:
            if path.exists():
                target = kept / path.relative_to(run.path)
                target.parent.mkdir(parents=True, exist_ok=True)
                path.rename(target)
    except OSError as error:
        raise RunError(f"{path} could not be moved to {kept}: {error.strerror}.") from None
    return kept
