"""Check a run from its message log, and then its tables and summary against that log."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from feedermarket_core.base.errors import RunError
from feedermarket_core.record import account
from feedermarket_core.record.audit_round import check_round
from feedermarket_core.record.comparison import TableComparison, differing_figures
from feedermarket_core.record.damage import REBUILD
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.round import Round
from feedermarket_core.record.tables import table_names, tables_of

Check = Callable[[Round, Round | None], Iterable[str]]  # the problems of a round, given the one before it


def audit(
    folder: RunFolder, more: Sequence[Check] = (), on_progress: Callable[[int], None] = lambda _: None
) -> Iterator[str]:
    """Every problem found in a run, in words. The checks in `more` run on each round that is otherwise sound."""
    reported = set()  # one damaged file can come up several times, such as once for each table in it
    for problem in _problems(folder, more, on_progress):
        if problem not in reported:
            reported.add(problem)
            yield problem


def _problems(folder: RunFolder, more: Sequence[Check], on_progress: Callable[[int], None]) -> Iterator[str]:
    try:
        setup = folder.context.setup
    except RunError as error:
        yield str(error)
        return
    steps = range(min(folder.log.rounds(), setup.steps))
    tables = TableComparison(folder.table_files, table_names(setup), steps)
    previous = None
    sound = True
    for step in steps:
        try:
            settled = folder.round(step)
            problems = _in_step(step, [*check_round(settled, previous), *account.check(settled)])
            expected = None if problems else tables_of(settled)
        except RunError as error:
            settled, expected, problems = None, None, [str(error)]
        problems += map(str, tables.faults(step, expected))
        if settled and not problems:
            try:
                problems = _in_step(step, [problem for check in more for problem in check(settled, previous)])
            except RunError as error:
                problems = [str(error)]
        yield from problems
        previous, sound = settled, sound and not problems
        on_progress(step + 1)
    try:
        if (rounds := folder.rounds()) < setup.steps:
            yield f"step {rounds} of {setup.steps} is missing from the log. Is the run unfinished?"
            if sound:
                folder.summary()  # which raises if it is damaged
        elif sound:
            yield from map(str, tables.faults_after(setup.steps - 1))
            yield from _summary_problems(folder)
    except RunError as error:
        yield str(error)


def _in_step(step: int, problems: list[str]) -> list[str]:
    return [f"step {step}: {problem}." for problem in problems]


def _summary_problems(folder: RunFolder) -> Iterator[str]:
    """The problems in the summary of a run whose log has every round."""
    summary = folder.stated_summary()
    if summary["status"] != "complete":
        yield f"summary.json: the run has every round, but its status is {summary['status']}. {REBUILD}"
        return
    folder.table_files.require_joined(table_names(folder.setup))
    for key in differing_figures(summary, folder.figures()):
        yield f"summary.json: {key} is not what the log gives. {REBUILD}"
