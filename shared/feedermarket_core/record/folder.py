"""A run's folder. It needs no other file, and stays consistent if the run is killed at any moment.

A round counts once its log file is there, so its table rows are written first. Nothing in it names an absolute
path, so that it can be moved or sent to someone else.
"""

import json
import logging
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from feedermarket_core.base.errors import InputError, RunError
from feedermarket_core.base.paths import path_shortener
from feedermarket_core.record.damage import REPLAY, DamageError
from feedermarket_core.record.json_files import write_manifest, write_summary
from feedermarket_core.record.log import Entry, Log
from feedermarket_core.record.repair import Damage, find_damage, repair
from feedermarket_core.record.round import Round
from feedermarket_core.record.stored_run import LOCK, StoredRun
from feedermarket_core.scenario.build import BuiltScenario, build_scenario
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.writing import store_scenario

logger = logging.getLogger(__name__)


class RunFolder(StoredRun):
    """A run on disk that can be written to: created, locked, added to and completed."""

    @classmethod
    def create(cls, path: Path, built: BuiltScenario) -> "RunFolder":
        """Starts a run's folder at `path`, which must be new or empty."""
        try:
            path.mkdir(parents=True, exist_ok=True)
            if any(path.iterdir()):
                raise FileExistsError
            (path / "log").mkdir()  # of two runs that start at once, one fails here
        except FileExistsError:
            raise InputError(
                f"{path}: already exists and is not an empty folder. Choose another, or remove it."
            ) from None
        except OSError as error:
            raise InputError(f"{path}: cannot be created: {error.strerror}.") from None
        run_id = secrets.token_hex(6)
        try:
            store_scenario(path, built.scenario)
            Log(path / "log").begin(run_id, Entry(time.time(), built.setup.encode(), built.setup))
            write_summary(path, run_id, {"status": "running", "steps": 0})
            write_manifest(path, run_id, built.input_hashes)
        except RunError:  # the folder is emptied, so that the same command can be given again
            shutil.rmtree(path / "log", ignore_errors=True)
            for name in ("scenario.toml", "summary.json"):
                with suppress(OSError):
                    (path / name).unlink()
            raise
        return cls(path)

    @classmethod
    def create_under(cls, parent: Path, built: BuiltScenario) -> "RunFolder":
        """A new folder in `parent`, named after the time."""
        stamp = f"{datetime.now():%Y%m%d-%H%M%S}"
        for number in count(1):
            path = parent / (stamp if number == 1 else f"{stamp}-{number}")
            try:
                parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"{parent}: cannot be created: {error.strerror}. Choose a folder with --out."
                ) from None
            try:
                path.mkdir()
            except FileExistsError:
                continue
            except OSError:
                pass  # `create` says why
            break
        return cls.create(path, built)

    @contextmanager
    def running(self, known_damage: Damage | None = None) -> Iterator[None]:
        """Locks the run, so that only one launcher plays it, repairs any damage, and records how the run ends.

        `known_damage` saves reading the whole folder again. It was found without the lock, so pass it only where the
        log has every round: its repair then just derives files again, which does no harm if it is no longer needed.
        """
        with self._locked():
            if damage := known_damage or find_damage(self):
                repair(self, damage)
            try:
                if not self.is_complete():
                    self.mark("running")
                yield
            except BaseException as error:
                outcome = ("failed", str(error)) if isinstance(error, Exception) else ("interrupted", None)
                with suppress(RunError):  # the disk may be full
                    if not self.is_complete():
                        self.mark(*outcome)
                raise

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Holds the run's lock. The operating system releases it when its holder dies."""
        lock = FileLock(self.path / LOCK, timeout=0.5)  # `status` holds it for a moment
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"{self.path}: this run is still going.") from None
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be written to: {error.strerror}. Copy it to where it can, and resume the copy."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def changes_in(self, built: BuiltScenario) -> list[str]:
        """How the inputs of `built` differ from those that this run started with."""
        if changes := [f"the file in {key} has changed" for key in self.changed_files(built)]:
            return changes  # what follows from a changed file is not listed too
        before, now = (json.loads(setup.encode()) for setup in (self.setup, built.setup))
        if self.setup.is_first_release:  # such a run has no limits in kW, and goes on without them
            del now["safe_for"]
        for key in before | now:
            if before.get(key) != now.get(key) and key not in ("notes", "warnings"):
                changes.append(f"the scenario now gives another {key.removesuffix('_sha256')}")
        return changes

    def changed_files(self, built: BuiltScenario) -> list[str]:
        """The settings that name a file whose content is not what this run started with."""
        before, now = dict(self.manifest["input_sha256"]), dict(built.input_hashes)
        if "participants" in before and any(custom.is_shipped for custom in built.custom_participants.values()):
            del before["participants"]  # it covers an earlier release's own file, so it cannot be made again
            if now.pop("participants.model", None):
                logger.warning(
                    "%s: an earlier release began it, so a change to your code would not be seen.", self.path
                )
        return [key for key in sorted(before | now) if before.get(key) != now.get(key)]

    def rebuild(self, scenario: Scenario) -> BuiltScenario:
        """The inputs that this run started with, from its `scenario`. Raises InputError if they have changed."""
        if self.setup.feeder.circuit is None:
            scenario = scenario.balanced_by_default()
        try:
            built = build_scenario(scenario)
            if not (changes := self.changes_in(built)):
                return built
            refusal = InputError(
                *(f"{self.path}: cannot be resumed: {change}." for change in changes),
                "Its scenario.toml does not give what run.json and log/setup.jsonl.gz hold. Restore what has changed.",
            )
        except InputError as error:  # the first release may have accepted these inputs
            refusal = error
        with suppress(InputError):
            built = build_scenario(scenario, first_release=True)
            if not self.changes_in(built):
                logger.warning(
                    "%s goes on with its inputs as an earlier release built them. A fault in them has since been "
                    "mended, so run the scenario anew for the corrected result.",
                    self.path,
                )
                return built
        raise refusal

    def add_round(self, settled: Round) -> None:
        """Stores a round: its rows of each table, and then its log file."""
        from feedermarket_core.record.tables import tables_of

        self.table_files.write_part(settled.step, tables_of(settled))
        self.log.write(settled.step, settled.entries)

    def complete(self) -> None:
        """Join the tables and write the summary. It can be called again, wherever it was cut off."""
        if not self.is_complete():
            from feedermarket_core.record.tables import table_names

            if (rounds := self.log.rounds()) < self.setup.steps:
                raise DamageError(f"{self.log.path(rounds)} is missing.", REPLAY)
            self.table_files.join_parts(table_names(self.setup), range(self.setup.steps))
            self.mark("complete")
        self.table_files.remove_parts()

    def mark(self, status: str, error: str | None = None) -> None:
        """Writes the summary with this status."""
        figures = {"steps": self.log.rounds()} if status == "running" else self.figures()
        outcome = {"status": status, "error": self.path_shortener()(error)} if error else {"status": status}
        write_summary(self.path, self.manifest["id"], outcome | figures)

    def path_shortener(self) -> Callable[[str], str]:
        """A function that takes the absolute paths out of a text that is to be stored here."""
        return path_shortener([self.path, self.path.resolve()])
