"""The Parquet files of a run's tables.

While the run goes on, each table has one file for each round in `parts/`. When it is complete, those are joined into
one file in `tables/`. PyArrow is slow to import, so each method imports it when it is called.
"""

import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from feedermarket_core.base.errors import RunError
from feedermarket_core.base.files import whole_file

if TYPE_CHECKING:
    import pyarrow as pa

_ROWS_PER_GROUP = 100_000


@dataclass(frozen=True)
class TableFiles:
    path: Path  # the run's folder
    planned_steps: Callable[[], int]  # called only to read a joined table, since it has to read the run's setup

    def write_part(self, name: str, step: int, rows: "pa.Table") -> None:
        import pyarrow.parquet as pq

        with whole_file(self._part(name, step)) as file:
            pq.write_table(rows, file, use_dictionary=False, write_statistics=False)

    def read(self, name: str, columns: list[str] | None, steps: range) -> Iterator["pa.Table"]:
        """A table's rows of these steps, in pieces of bounded size. The parts may be joined while they are read."""
        import pyarrow as pa
        import pyarrow.compute as pc
        import pyarrow.parquet as pq

        joined = self._joined(name)
        try:
            for step in steps:
                try:
                    part = None if joined.exists() else pq.ParquetFile(self._part(name, step))
                except FileNotFoundError:  # the run was completed just now
                    part = None
                with part or pq.ParquetFile(joined) as source:
                    for group in range(source.num_row_groups):
                        piece = source.read_row_group(group, columns and list({"step", *columns}), use_threads=False)
                        if part is None and (step or steps.stop < self.planned_steps()):
                            piece = piece.filter((pc.field("step") >= step) & (pc.field("step") < steps.stop))
                        yield piece
                if part is None:  # the joined file held all the remaining steps
                    return
        except (OSError, pa.ArrowException) as error:
            raise RunError(f"the table {name} in {self.path} cannot be read: {error}") from None

    def join_parts(self, names: Iterable[str], steps: range) -> None:
        """Joins the parts of each table that has no joined file yet."""
        for name in names:
            if not self._joined(name).exists():
                self._join(name, steps)

    def remove_parts(self) -> None:
        shutil.rmtree(self.path / "parts", ignore_errors=True)

    def _join(self, name: str, steps: range) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        pieces = self.read(name, None, steps)
        waiting = [next(pieces)]
        with (
            whole_file(self._joined(name)) as file,
            pq.ParquetWriter(file, waiting[0].schema, compression="zstd") as writer,
        ):
            rows = len(waiting[0])
            for piece in pieces:
                if rows >= _ROWS_PER_GROUP:
                    writer.write_table(pa.concat_tables(waiting))
                    waiting, rows = [], 0
                waiting.append(piece)
                rows += len(piece)
            writer.write_table(pa.concat_tables(waiting))

    def _part(self, name: str, step: int) -> Path:
        return self.path / "parts" / name / f"{step:06}.parquet"

    def _joined(self, name: str) -> Path:
        return self.path / "tables" / f"{name}.parquet"
