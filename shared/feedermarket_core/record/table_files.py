"""The files of a run's tables.

While the run goes on, each round has one file in `parts/`: a zip of its rows of each table, as Arrow streams. When the
run is complete, each table's rows are joined into one Parquet file in `tables/`. An earlier release wrote a Parquet
file for each table and round, and those are read too. PyArrow is slow to import, so each method imports it when it is
called.

A file's seal binds it to its run and its place there. A part has that label as its comment, beside the zip's own
checksums, and a joined table has a `parquet_seal`.
"""

import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from feedermarket_core.base.errors import RunError
from feedermarket_core.base.files import whole_file
from feedermarket_core.record.damage import REBUILD, DamageError
from feedermarket_core.record.parquet_seal import BLANK_SEAL, fill_seal, find_seal, seal_matches

if TYPE_CHECKING:
    import pyarrow as pa

_ROWS_PER_GROUP = 100_000
_ROUNDS_PER_GROUP = 1000
_BROKEN_SEAL = "its seal does not match, so it was changed, or is not of this run"


@dataclass(frozen=True)
class TableFiles:
    """Reads and writes the files of one run's tables."""

    path: Path  # the run's folder
    planned_steps: Callable[[], int]  # called only to read a joined table, since it has to read the run's setup
    run_id: str
    needs_seals: bool  # False in a run that the first release began, whose earlier files have none
    _checked: set[tuple[str, int, int]] = field(default_factory=set)  # joined files, by name, size and time of change

    def write_part(self, step: int, tables: Mapping[str, "pa.Table"]) -> None:
        """Writes one round's rows of all tables. They share a file, since each file has to be synced to the disk."""
        import pyarrow as pa

        with whole_file(self._part(step)) as file, zipfile.ZipFile(file, "w") as archive:
            archive.comment = self._label(step)
            for name, rows in tables.items():
                stream = pa.BufferOutputStream()
                with pa.ipc.new_stream(stream, rows.schema) as writer:
                    writer.write_table(rows)
                archive.writestr(f"{name}.arrows", stream.getvalue().to_pybytes())

    def read(self, name: str, columns: list[str] | None, steps: range) -> Iterator["pa.Table"]:
        """A table's rows of these steps, in pieces of bounded size. The parts may be joined while they are read."""
        wanted = columns and list(dict.fromkeys(["step", *columns]))
        yield from _in_groups(self._read_as_stored(name, wanted, steps))

    def source(self, name: str, step: int) -> Path:
        """The file from which a table's rows of this step are read."""
        return next((path for path in self._places(name, step) if path.exists()), self._part(step))

    def joined_files(self) -> list[Path]:
        return sorted((self.path / "tables").glob("*.parquet"))

    def require_joined(self, names: Iterable[str]) -> None:
        for name in names:
            if not self._joined(name).exists():
                raise DamageError(f"{self._joined(name)} is missing.", REBUILD)

    def _read_as_stored(self, name: str, columns: list[str] | None, steps: range) -> Iterator["pa.Table"]:
        joined, first = self._joined(name), None
        for step in steps:
            source = self.source(name, step)
            try:
                part = None if source == joined else self._read_part(source, name, step, columns)
            except DamageError:
                if source.exists():
                    raise
                if not joined.exists():  # or else the run was completed just now
                    others = " or ".join(str(path) for path in self._places(name, step) if path != source)
                    raise DamageError(f"{source} is missing, and there is no {others}.", REBUILD) from None
                part = None
            if part is None:
                yield from self._read_joined(name, columns, range(step, steps.stop))
                return
            first = first or (source, part.schema)
            if part.schema != first[1]:
                raise DamageError(f"{source} has other columns than {first[0]}, so one is damaged.", REBUILD)
            yield part

    def _read_part(self, path: Path, name: str, step: int, columns: list[str] | None) -> "pa.Table":
        import pyarrow as pa
        import pyarrow.parquet as pq

        with _as_damage(path):
            if path.suffix == ".parquet":
                with pq.ParquetFile(path) as source:
                    return _validated(source.read(columns, use_threads=False))
            with zipfile.ZipFile(path) as archive:
                if (archive.comment or self.needs_seals) and archive.comment != self._label(step):
                    raise ValueError(_BROKEN_SEAL)
                rows = pa.ipc.open_stream(archive.read(f"{name}.arrows")).read_all()
            if not columns:
                return rows
            # Copies, since a view of one column would keep the whole round's rows in memory.
            return pa.table(
                {key: pa.concat_arrays(rows[key].chunks or [pa.nulls(0, rows[key].type)]) for key in columns}
            )

    def _read_joined(self, name: str, columns: list[str] | None, steps: range) -> Iterator["pa.Table"]:
        import pyarrow.parquet as pq

        from feedermarket_core.record.arrow import to_arrow, to_numpy

        is_whole = not steps.start and steps.stop >= self.planned_steps()
        with _as_damage(self._joined(name)):
            self._check_seal(name)
            with pq.ParquetFile(self._joined(name)) as source:
                for group in range(source.num_row_groups):
                    if is_whole:
                        yield _validated(source.read_row_group(group, columns, use_threads=False))
                        continue
                    step = to_numpy(source.read_row_group(group, ["step"], use_threads=False)["step"])
                    is_wanted = (step >= steps.start) & (step < steps.stop)
                    if is_wanted.any() or not group:  # the first gives the columns of a table with no such rows
                        piece = _validated(source.read_row_group(group, columns, use_threads=False))
                        yield piece.filter(to_arrow(is_wanted))

    def _check_seal(self, name: str) -> None:
        """Raises ValueError if a joined table is not as it was written. A file that has passed is not read again."""
        status = self._joined(name).stat()
        if (version := (name, status.st_size, status.st_mtime_ns)) in self._checked:
            return
        with self._joined(name).open("rb") as file:
            offset = find_seal(file)
            if offset is None and self.needs_seals:
                raise ValueError("it does not end with a seal")
            if offset is not None and not seal_matches(file, offset, self._label(name)):
                raise ValueError(_BROKEN_SEAL)
        self._checked.add(version)

    def join_parts(self, names: Iterable[str], steps: range) -> None:
        """Joins the parts of each table that has no joined file yet."""
        for name in names:
            if not self._joined(name).exists():
                self.write_joined(name, self.read(name, None, steps))

    def remove_parts(self) -> None:
        shutil.rmtree(self.path / "parts", ignore_errors=True)

    def remove_joined(self) -> None:
        for path in self.joined_files():
            try:
                path.unlink()
            except OSError as error:
                raise RunError(f"{path} could not be removed: {error.strerror}. Remove it, and resume again.") from None

    def write_joined(self, name: str, pieces: Iterator["pa.Table"]) -> None:
        import pyarrow.parquet as pq

        first = next(pieces)
        with whole_file(self._joined(name)) as file:
            with pq.ParquetWriter(file, first.schema, compression="zstd") as writer:
                for piece in chain([first], pieces):
                    writer.write_table(piece)
                writer.add_key_value_metadata(BLANK_SEAL)
            fill_seal(file, self._label(name))

    def _places(self, name: str, step: int) -> list[Path]:
        """The files that can hold a table's rows of one step, in the order in which they are looked for."""
        earlier = [] if self.needs_seals else [self.path / "parts" / name / f"{step:06}.parquet"]
        return [self._joined(name), self._part(step), *earlier]

    def _label(self, place: str | int) -> bytes:
        return f"{self.run_id} {place}".encode()

    def _part(self, step: int) -> Path:
        return self.path / "parts" / f"{step:06}.zip"

    def _joined(self, name: str) -> Path:
        return self.path / "tables" / f"{name}.parquet"


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    """Turns whatever the zip and Arrow readers raise on bad bytes into a DamageError that names the file."""
    import pyarrow as pa

    try:
        yield
    except MemoryError:  # PyArrow's is an ArrowException too
        raise
    except (OSError, EOFError, LookupError, ValueError, RuntimeError, zipfile.BadZipFile, pa.ArrowException) as error:
        raise DamageError(f"{path} is damaged: {str(error).strip().rstrip('.')}.", REBUILD) from None


def _validated(rows: "pa.Table") -> "pa.Table":
    """Rows from a Parquet file, which may have no seal. Raises ValueError unless they can be told apart by step."""
    if rows.column_names[:1] != ["step"] or rows["step"].type != "int64":
        raise ValueError("it has no column of steps")
    return rows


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
