"""Reads a run's folder. It returns what the run wrote, or else raises a DamageError that names the file.

Each file has a seal that binds it to the run, and is checked when it is read. The first release sealed only its log,
so the tables of its runs are compared with the log, and their summaries with the tables.
"""

import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from copy import deepcopy
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from filelock import FileLock, Timeout

from feedermarket_core.base.errors import RunError
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record.damage import REBUILD, REPLAY, DamageError
from feedermarket_core.record.json_files import read_manifest, read_summary
from feedermarket_core.record.log import SETUP, Log
from feedermarket_core.record.round import Round
from feedermarket_core.record.summary import summarise
from feedermarket_core.record.table_files import TableFiles

if TYPE_CHECKING:
    import pyarrow as pa

LOCK = ".lock"

_TABLES_BY_STEP = ("prices", "totals", "metrics")
_MOST_COMPARED_BYTES = 2_000_000  # of a log whose tables have no seals, so that a large run still opens quickly


class StoredRun:
    """A run on disk, for reading: its manifest, log, tables and summary."""

    def __init__(self, path: Path) -> None:
        """Opens a run that exists."""
        self.path, self.log = path, Log(path / "log")
        self.manifest, self.is_sealed = read_manifest(path)
        self.table_files = TableFiles(path, lambda: self.setup.steps, self.manifest["id"], self.is_sealed)
        self._tables_are_trusted = self.is_sealed
        self._compared_summary: dict[str, Any] | None = None  # a dashboard asks again and again

    @cached_property
    def setup(self) -> Setup:
        self._check_manifest()
        return self.log.setup()

    @cached_property
    def context(self) -> RunContext:
        return RunContext(self.setup)

    def round(self, step: int) -> Round:
        return Round(self.context, step, self.log.read(step, self.context))

    def rounds(self) -> int:
        """The number of recorded rounds. Raises DamageError if other files show that the log has lost some."""
        # These are looked at before the log is counted, since a run that is going adds to the log first.
        planned = self.setup.steps
        listed = [step for step in self.log.steps() if step < planned]
        implied_rounds = {self.log.path(step): step + 1 for step in listed[-1:]}  # by the file that implies them
        implied_rounds |= dict.fromkeys(self.table_files.joined_files(), planned)
        with suppress(DamageError):
            summary = self.stated_summary()
            stated = planned if summary["status"] == "complete" else summary.get("steps", 0)
            implied_rounds[self.path / "summary.json"] = min(stated, planned)
        before_any_gap = sum(at == step for at, step in enumerate(listed))
        rounds = self._logged_rounds(known=before_any_gap)
        if rounds and not self.is_sealed:
            self.log.check(0)  # only its seal shows that the setup is not another run's
        if later := [path for path, count in implied_rounds.items() if count > rounds]:
            raise DamageError(
                f"{self.log.path(rounds)} is missing, though {later[0]} is from a later point of the run.", REPLAY
            )
        return rounds

    def stated_summary(self) -> dict[str, Any]:
        """The content of `summary.json`, checked against its seal but not against the other files."""
        return read_summary(self.path, self.manifest["id"])[0]

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`. Raises DamageError unless it is of the rounds that the log has."""
        self._check_manifest()  # first, or a wrong run.json would make a sound summary look damaged
        path = self.path / "summary.json"
        summary, is_sealed = read_summary(self.path, self.manifest["id"])
        rounds = self.rounds()
        if summary["status"] == "running" and summary.keys() <= {"status", "steps"}:  # the steps at its start
            return summary
        if summary.get("steps", rounds) != rounds:
            raise DamageError(f"{path} is of {summary['steps']} rounds, but the log has {rounds}.", REBUILD)
        if not is_sealed and summary != self._compared_summary:
            self.compare_summary(summary, unchecked=["warnings"])  # their wording is no reason to refuse a run
            self._compared_summary = deepcopy(summary)
        return summary

    def status(self) -> str:
        """The summary's status, but "interrupted" where the launcher was killed before it could say so."""
        status = str(self.stated_summary()["status"])
        just_created = time.time() - (self.path / "run.json").stat().st_mtime < 5
        if status == "running" and not just_created and not self._is_locked():
            status = str(self.stated_summary()["status"])  # the run may have ended since it was read
            return "interrupted" if status == "running" else status
        return status

    def is_complete(self) -> bool:
        """Whether the summary says that the run is complete. False if the summary is damaged."""
        return self._stated_status() == "complete"

    def is_unfinished(self) -> bool:
        """Whether the summary says that the run is not complete. False if the summary is damaged."""
        return self._stated_status() not in ("complete", None)

    def table(self, name: str, columns: list[str] | None = None, steps: range | None = None) -> "pa.Table":
        """A table, by default with all rounds so far. Raises RunError if there is none yet."""
        import pyarrow as pa

        if not (pieces := list(self.pieces(name, columns, steps))):
            raise RunError(f"{self.path}: no round has been recorded.")
        return pa.concat_tables(pieces)

    def pieces(self, name: str, columns: list[str] | None = None, steps: range | None = None) -> Iterator["pa.Table"]:
        """A table in pieces of bounded size, each of whole rounds. By default, of all rounds."""
        steps = range(self.rounds()) if steps is None else steps
        if not self._tables_are_trusted:
            self.compare_tables(self._steps_to_compare())
        yield from self.table_files.read(name, columns, steps)

    def figures(self) -> dict[str, Any]:
        """The summary's figures, computed anew from the tables."""
        from feedermarket_core.record.arrow import to_numpy

        steps = range(self._logged_rounds())

        def pieces(name: str, keys: list[str]) -> Iterator[list[Any]]:
            return ([to_numpy(piece[key]) for key in keys] for piece in self.pieces(name, keys, steps))

        @cache
        def small_table(name: str) -> "pa.Table":
            return self.table(name, None, steps)

        def column(name: str, key: str) -> Any:
            if name in _TABLES_BY_STEP:  # most of their columns are wanted
                return to_numpy(small_table(name)[key])
            return np.concatenate([values for (values,) in pieces(name, [key])])

        return summarise(self.context, len(steps), column, pieces)

    def compare_tables(self, steps: range) -> None:
        """Raises DamageError unless every table's rows of these steps are what the log gives."""
        from feedermarket_core.record.comparison import TableComparison
        from feedermarket_core.record.tables import table_names, tables_of

        comparison = TableComparison(self.table_files, table_names(self.setup), steps)
        for step in steps:
            if faults := comparison.faults(step, tables_of(self.round(step))):
                raise faults[0]
        if faults := comparison.faults_after(steps.stop - 1):
            raise faults[0]
        self._tables_are_trusted = True

    def compare_summary(self, summary: dict[str, Any], unchecked: Collection[str] = ()) -> None:
        """Raises DamageError unless a summary's figures are what the tables give."""
        from feedermarket_core.record.comparison import differing_figures

        if keys := [key for key in differing_figures(summary, self.figures()) if key not in unchecked]:
            raise DamageError(f"{self.path / 'summary.json'}: {keys[0]} is not what the log gives.", REBUILD)

    def _check_manifest(self) -> None:
        """Raises DamageError unless `run.json` and the log name the same run."""
        if self.log.run_id != (self.manifest["id"] if self.is_sealed else None):
            raise DamageError(
                f"{self.path / 'run.json'} and {self.log.path(SETUP)} do not belong together: one is damaged, or is of "
                "another run.",
                "Restore them from a copy, or run the folder's scenario.toml anew.",
            )

    def _stated_status(self) -> str | None:
        try:
            return str(self.stated_summary()["status"])
        except DamageError:
            return None

    def _steps_to_compare(self) -> range:
        """All rounds of a small log, and the last of a large one, which is enough to tell another run's table."""
        steps = range(self._logged_rounds())
        is_small = sum(self.log.path(step).stat().st_size for step in steps) <= _MOST_COMPARED_BYTES
        return steps if is_small else steps[-1:]

    def _logged_rounds(self, known: int = 0) -> int:
        return min(self.log.rounds(known), self.setup.steps)

    def _is_locked(self) -> bool:
        """Whether a launcher may be playing the run."""
        if not (self.path / LOCK).exists():  # trying the lock would create it
            return False
        try:
            with FileLock(self.path / LOCK, timeout=0):
                return False
        except (Timeout, OSError):
            return True
