"""A run's folder. It needs no other file, and stays consistent if the run is killed at any moment.

A round counts once its log file is there, so its table rows are written first. Nothing in it names an absolute
path, so that it can be moved or sent to someone else.
"""

import json
import logging
import platform
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cache, cached_property
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from filelock import FileLock, Timeout

from feedermarket_core.base.errors import InputError, RunError
from feedermarket_core.base.files import write_text
from feedermarket_core.base.paths import path_shortener
from feedermarket_core.formats.versions import check_format
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record.log import SETUP, Entry, Log
from feedermarket_core.record.round import Round
from feedermarket_core.record.summary import summarise
from feedermarket_core.record.table_files import TableFiles
from feedermarket_core.scenario.build import BuiltScenario, build_scenario
from feedermarket_core.scenario.file import store_scenario
from feedermarket_core.scenario.settings import Scenario

if TYPE_CHECKING:
    import pyarrow as pa

logger = logging.getLogger(__name__)

FORMAT = "feedermarket-run/1"

_TABLES_BY_STEP = ("prices", "totals", "metrics")
_PACKAGES = (
    "feedermarket",
    "numpy",
    "scipy",
    "numba",
    "cvxpy",
    "piqp",
    "clarabel",
    "scs",
    "power-grid-model",
    "nats-py",
)


class RunFolder:
    """A run on disk: its manifest, scenario, log, tables and summary."""

    def __init__(self, path: Path) -> None:
        """Opens a run that exists."""
        self.path, self.log = path, Log(path / "log")
        if not (path / "run.json").is_file():
            raise InputError(f"{path}: " + ("not a run: it has no run.json." if path.exists() else "no such run."))
        self.manifest = _read_json(path / "run.json")
        check_format(self.manifest.get("format"), FORMAT, str(path))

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
        store_scenario(path, built.scenario)
        Log(path / "log").write(SETUP, [Entry(time.time(), built.setup.encode(), built.setup)])
        _write_json(path / "summary.json", {"status": "running", "steps": 0})
        versions = {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}
        manifest = {
            "format": FORMAT,
            "id": secrets.token_hex(6),
            "input_sha256": built.input_hashes,
            "versions": versions,
        }
        _write_json(path / "run.json", manifest)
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

    @cached_property
    def setup(self) -> Setup:
        return self.log.setup()

    @cached_property
    def context(self) -> RunContext:
        return RunContext(self.setup)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Locks the run, so that only one launcher plays it, and records in the summary how it ends.

        The operating system releases the lock when its holder dies.
        """
        lock = FileLock(self.path / ".lock", timeout=0.5)  # `status` holds it for a moment
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"{self.path}: this run is still going.") from None
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written to: {error.strerror}.") from None
        try:
            if not self.is_complete():
                self.mark("running")
            yield
        except BaseException as error:
            failed = isinstance(error, Exception)
            with suppress(RunError):  # the disk may be full
                if not self.is_complete():
                    self.mark("failed" if failed else "interrupted", str(error) if failed else None)
            raise
        finally:
            lock.release()

    def changes_in(self, built: BuiltScenario) -> list[str]:
        """How the inputs of `built` differ from those that this run started with."""
        if changes := [f"the file in {key} has changed" for key in self.changed_files(built)]:
            return changes  # what follows from a changed file is not listed too
        before, now = (json.loads(setup.encode()) for setup in (self.setup, built.setup))
        if self.setup.is_first_release:  # such a run goes on without them, as its own setup says
            del now["safe_for"]
        for key in before | now:
            if before.get(key) != now.get(key) and key not in ("notes", "warnings"):
                changes.append(f"the scenario now gives another {key.removesuffix('_sha256')}")
        return changes

    def changed_files(self, built: BuiltScenario) -> list[str]:
        """The settings whose files in `built` are not those that this run started with."""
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
            refusal = InputError(*(f"{self.path}: cannot be resumed: {change}." for change in changes))
        except InputError as error:  # perhaps a question that the first release did not ask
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

    def summary(self) -> dict[str, Any]:
        return _read_json(self.path / "summary.json")

    def status(self) -> str:
        """The summary's status, but "interrupted" where the launcher was killed before it could say so."""
        status = str(self.summary().get("status"))
        just_created = time.time() - (self.path / "run.json").stat().st_mtime < 5
        if status == "running" and not just_created:
            with suppress(Timeout, OSError), FileLock(self.path / ".lock", timeout=0):
                return str(self.summary().get("status")).replace("running", "interrupted")
        return status

    def is_complete(self) -> bool:
        return self.summary().get("status") == "complete"

    def round(self, step: int) -> Round:
        return Round(self.context, step, self.log.read(step, self.context))

    def add_round(self, settled: Round) -> None:
        """Stores a round: its rows of each table, and then its log file."""
        from feedermarket_core.record.tables import tables_of

        self._table_files.write_part(settled.step, tables_of(settled))
        self.log.write(settled.step, settled.entries)

    def table(self, name: str, columns: list[str] | None = None) -> "pa.Table":
        """A table with all rounds so far. Raises RunError if there is none yet."""
        import pyarrow as pa

        if not (pieces := list(self.pieces(name, columns))):
            raise RunError(f"{self.path}: no round has been recorded.")
        return pa.concat_tables(pieces)

    def pieces(self, name: str, columns: list[str] | None = None, steps: range | None = None) -> Iterator["pa.Table"]:
        """A table in pieces of bounded size, each of whole rounds. By default, of all rounds."""
        yield from self._table_files.read(name, columns, range(self.log.rounds()) if steps is None else steps)

    def figures(self) -> dict[str, Any]:
        """The summary's figures, computed anew from the tables."""
        from feedermarket_core.record.arrow import to_numpy

        steps = range(self.log.rounds())

        def pieces(name: str, keys: list[str]) -> Iterator[list[Any]]:
            return ([to_numpy(piece[key]) for key in keys] for piece in self.pieces(name, keys, steps))

        @cache
        def small_table(name: str) -> "pa.Table":
            return self.table(name)

        def column(name: str, key: str) -> Any:
            if name in _TABLES_BY_STEP:  # most of their columns are wanted
                return to_numpy(small_table(name)[key])
            return np.concatenate([values for (values,) in pieces(name, [key])])

        return summarise(self.context, len(steps), column, pieces)

    def complete(self) -> None:
        """Join the tables and write the summary. It can be called again, wherever it was cut off."""
        if not self.is_complete():
            from feedermarket_core.record.tables import table_names

            self._table_files.join_parts(table_names(self.setup), range(self.log.rounds()))
            self.mark("complete")
        self._table_files.remove_parts()

    def mark(self, status: str, error: str | None = None) -> None:
        """Writes the summary with this status."""
        figures = {"steps": self.log.rounds()} if status == "running" else self.figures()
        outcome = {"status": status, "error": self.path_shortener()(error)} if error else {"status": status}
        _write_json(self.path / "summary.json", outcome | figures)

    def path_shortener(self) -> Callable[[str], str]:
        """A function that takes the absolute paths out of a text that is to be stored here."""
        return path_shortener([self.path, self.path.resolve()])

    @property
    def _table_files(self) -> TableFiles:
        return TableFiles(self.path, lambda: self.setup.steps)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise RunError(f"{path} cannot be read: {error}.") from None
    if not isinstance(content, dict):
        raise RunError(f"{path} is damaged.")
    return content
