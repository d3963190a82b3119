"""The files of a run's tables.

While the run goes on, each round has one file in `parts/`: a zip of its rows of each table, as Arrow streams. When the
run is complete, each table's rows are joined into one Parquet file in `tables/`. An earlier release wrote a Parquet
file for each table and round, and those are read too. PyArrow is slow to import, so each method imports it when it is
called.
"""

import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from feedermarket_core.base.errors import RunError
from feedermarket_core.base.files import whole_file

if TYPE_CHECKING:
    import pyarrow as pa

_ROWS_PER_GROUP = 100_000
_ROUNDS_PER_GROUP = 1000


@dataclass(frozen=True)
class TableFiles:
    path: Path  # the run's folder
    planned_steps: Callable[[], int]  # called only to read a joined table, since it has to read the run's setup

    def write_part(self, step: int, tables: Mapping[str, "pa.Table"]) -> None:
        """Writes one round's rows of all tables. They share a file, since each file has to be synced to the disk."""
        import pyarrow as pa

        with whole_file(self._part(step)) as file, zipfile.ZipFile(file, "w") as archive:
            for name, rows in tables.items():
                stream = pa.BufferOutputStream()
                with pa.ipc.new_stream(stream, rows.schema) as writer:
                    writer.write_table(rows)
                archive.writestr(f"{name}.arrows", stream.getvalue().to_pybytes())

    def read(self, name: str, columns: list[str] | None, steps: range) -> Iterator["pa.Table"]:
        """A table's rows of these steps, in pieces of bounded size. The parts may be joined while they are read."""
        import pyarrow as pa

        wanted = columns and list(dict.fromkeys(["step", *columns]))
        try:
            yield from _in_groups(self._read_as_stored(name, wanted, steps))
        except (OSError, KeyError, pa.ArrowException) as error:
            raise RunError(f"the table {name} in {self.path} cannot be read: {error}") from None

    def _read_as_stored(self, name: str, columns: list[str] | None, steps: range) -> Iterator["pa.Table"]:
        for step in steps:
            try:
                part = None if self._joined(name).exists() else self._read_part(name, step, columns)
            except FileNotFoundError:
                if not self._joined(name).exists():  # or else the run was completed just now
                    raise
                part = None
            if part is None:
                yield from self._read_joined(name, columns, range(step, steps.stop))
                return
            yield part

    def _read_part(self, name: str, step: int, columns: list[str] | None) -> "pa.Table":
        import pyarrow as pa
        import pyarrow.parquet as pq

        part, earlier = self._part(step), self.path / "parts" / name / f"{step:06}.parquet"
        if not part.exists() and earlier.exists():
            with pq.ParquetFile(earlier) as source:
                return source.read(columns, use_threads=False)
        try:
            with zipfile.ZipFile(part) as archive:
                rows = pa.ipc.open_stream(archive.read(f"{name}.arrows")).read_all()
        except (KeyError, EOFError, ValueError, NotImplementedError, RuntimeError, zipfile.BadZipFile) as error:
            raise OSError(f"{part.name} is damaged: {error}") from None
        if not columns:
            return rows
        # Copies, since a view of one column would keep the whole round's rows in memory.
        return pa.table({key: pa.concat_arrays(rows[key].chunks or [pa.nulls(0, rows[key].type)]) for key in columns})

    def _read_joined(self, name: str, columns: list[str] | None, steps: range) -> Iterator["pa.Table"]:
        import pyarrow.parquet as pq

        from feedermarket_core.record.arrow import to_arrow, to_numpy

        with pq.ParquetFile(self._joined(name)) as source:
            for group in range(source.num_row_groups):
                piece = source.read_row_group(group, columns, use_threads=False)
                if steps.start or steps.stop < self.planned_steps():
                    step = to_numpy(piece["step"])
                    piece = piece.filter(to_arrow((step >= steps.start) & (step < steps.stop)))
                yield piece

    def join_parts(self, names: Iterable[str], steps: range) -> None:
        """Joins the parts of each table that has no joined file yet."""
        for name in names:
            if not self._joined(name).exists():
                self._join(name, steps)

    def remove_parts(self) -> None:
        shutil.rmtree(self.path / "parts", ignore_errors=True)

    def _join(self, name: str, steps: range) -> None:
        import pyarrow.parquet as pq

        pieces = self.read(name, None, steps)
        first = next(pieces)
        with (
            whole_file(self._joined(name)) as file,
            pq.ParquetWriter(file, first.schema, compression="zstd") as writer,
        ):
            for piece in chain([first], pieces):
                writer.write_table(piece)

    def _part(self, step: int) -> Path:
        return self.path / "parts" / f"{step:06}.zip"

    def _joined(self, name: str) -> Path:
        return self.path / "tables" / f"{name}.parquet"


def _in_groups(pieces: Iterable["pa.Table"]) -> Iterator["pa.Table"]:
    """Small pieces merged into larger ones. A piece of one row takes a hundred times the memory of its values."""
    import pyarrow as pa

    waiting, rows = [], 0
    for piece in pieces:
        waiting.append(piece)
        rows += len(piece)
        if rows >= _ROWS_PER_GROUP or len(waiting) >= _ROUNDS_PER_GROUP:
            yield pa.concat_tables(waiting).combine_chunks()
            waiting, rows = [], 0
    if waiting:
        yield pa.concat_tables(waiting).combine_chunks()
