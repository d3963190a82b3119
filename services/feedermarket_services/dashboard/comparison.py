"""The folder of a comparison, as the dashboard shows it: its report, and a run for each variant.

The folder may have come from someone else, so no path in it, whether a cell or a symbolic link, may lead outside it.
"""

import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.table import read_table
from feedermarket_core.record.folder import RunFolder
from feedermarket_services.dashboard.watch import Watch

TABLE, REPORT = "comparison.csv", "report.html"

_COLUMNS = ("variant", "status", "run")
_RUNS_KEPT = 4  # whose tables stay in memory
_CURE = "To write it again, repeat the command `feedermarket compare`, which does not run finished variants again."


@dataclass(frozen=True)
class ListedVariant:
    """A row of the comparison's table."""

    label: str
    status: str
    run: Path

    @property
    def has_run(self) -> bool:
        """False for a variant that failed before it started, or whose folder was removed."""
        return os.path.lexists(self.run / "run.json")


def is_comparison(path: Path) -> bool:
    return os.path.lexists(path / TABLE) and not os.path.lexists(path / "run.json")


class ComparisonFolder:
    """A folder that `feedermarket compare` wrote. Raises InputError if its table or its report cannot be used."""

    def __init__(self, path: Path) -> None:
        self.path, self._root = path, Path(os.path.realpath(path))
        self.name = self._root.name
        self.variants = self._read_variants()
        self.report()  # so that a missing report is refused before the server starts
        self.watch = lru_cache(maxsize=_RUNS_KEPT)(self._open_run)

    def report(self) -> Path:
        return self._file(REPORT)

    def _open_run(self, number: int) -> Watch:
        """The run of a variant, by its row in the table. Raises an error that says why if it cannot be shown."""
        run = self.variants[number].run
        for path in (run, *run.rglob("*")):
            self._inside(path, str(path))
        RunFolder(run).summary()
        return Watch(run)

    def _read_variants(self) -> list[ListedVariant]:
        self._file(TABLE)  # refuses a link that leads outside
        try:
            table = read_table(self.path / TABLE, _COLUMNS)
            labels, statuses, runs = (table.texts(table.require(name)) for name in _COLUMNS)
        except InputError as error:
            raise InputError(*error.problems, _CURE) from None
        if len(table) > limits.VARIANTS:
            raise InputError(f"{table.source}: has more than {limits.VARIANTS:,} variants.")
        if "" in runs:
            raise InputError(f"{table.place(runs.index(''))}: names no run.", _CURE)
        paths = [self._inside(self._root / run, f"{table.place(row)}: the run {run!r}") for row, run in enumerate(runs)]
        return list(map(ListedVariant, labels, statuses, paths))

    def _file(self, name: str) -> Path:
        path = self._inside(self._root / name, str(self.path / name))
        if not path.is_file():
            raise InputError(f"{self.path}: this comparison has no {name}. {_CURE}")
        return path

    def _inside(self, path: Path, what: str) -> Path:
        """The path with its links followed. Raises InputError, which names `what`, unless that is in the folder."""
        if self._root in (real := Path(os.path.realpath(path))).parents:
            return real
        raise InputError(f"{what} does not lie inside the comparison's folder, so it is not opened.")
