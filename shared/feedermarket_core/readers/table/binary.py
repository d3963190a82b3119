"""Read Excel workbooks and Parquet files as cells of text."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.table.rows import MOST_BYTES, Rows, check_size, trim
from feedermarket_core.readers.table.table import InputTable, TableOptions

_BLOCK_ROWS = 2_000
_SPARE_CELLS, _CELLS_PER_FILLED = 2_000_000, 100  # the extent that a sheet may have, blanks included
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')


def read_workbook(data: bytes, source: str) -> list[Rows]:
    """Read the visible sheets. A formula gives the value that was saved with it."""
    import python_calamine as calamine  # only workbooks pay for the import

    if data.startswith(b"PK"):
        _check_extent(data, source)
    sheets = []
    try:
        with calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            for entry in book.sheets_metadata:
                if entry.visible == calamine.SheetVisibleEnum.Visible and entry.typ == calamine.SheetTypeEnum.WorkSheet:
                    sheet = book.get_sheet_by_name(entry.name)
                    if sheet.start is not None:
                        label = f"{source} (sheet {entry.name})"
                        rows = Rows.of(label, entry.name, "", _blocks(sheet.iter_rows()))
                        sheets.append(replace(rows, skipped_columns=sheet.start[1]))
    except BaseException as error:
        # Some faults, such as a date beyond all range, end in a Rust panic. Its class cannot be imported.
        if not isinstance(error, calamine.CalamineError | OverflowError) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{source}: cannot be read as a workbook: {error}. Save it again, or as CSV.") from None
    return sheets


def _check_extent(data: bytes, source: str) -> None:
    """Refuse a sheet with too large an extent. It is loaded as a rectangle, so one far cell can exhaust memory."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.infolist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", member.filename):
                continue
            rows = columns = filled = 0
            with archive.open(member) as file:
                tail = b""
                while block := file.read(1 << 22):
                    if cells := _FILLED_CELL.findall(tail + block):
                        filled += len(cells)
                        rows = max(rows, *(int(row[:10]) for row in {row for _, row in cells}))
                        columns = max(columns, *map(_column_number, {letters for letters, _ in cells}))
                        check_size(rows * columns, source)
                    tail = block[-200:]
            if rows * columns > _SPARE_CELLS + _CELLS_PER_FILLED * filled:
                raise InputError(
                    f"{source}: a sheet reaches to row {rows:,} and column {columns:,}, with only {filled:,} cells "
                    "filled. Delete any stray cell far from the table, or save the table as CSV."
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))


def _blocks(rows: Iterator[list[Any]]) -> Iterator[tuple[pa.ListArray, Ints]]:
    line = 1
    while block := [[_text(value) for value in row] for row in islice(rows, _BLOCK_ROWS)]:
        yield pa.array(block, pa.list_(pa.string())), line + np.arange(len(block))
        line += len(block)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, timedelta):  # how a time formatted as [h]:mm arrives
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime) and value.year < 1901:  # a time with no date; 24:00 arrives as the next 0:00
        return "24:00" if value.time() == time() else str(value.time())
    return str(value)


def read_parquet(data: bytes, source: str) -> InputTable:
    import pyarrow.parquet as parquet  # only Parquet files pay for the import

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        check_size(file.metadata.num_rows * file.metadata.num_columns, source)
        if sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups)) > MOST_BYTES:
            raise InputError(f"{source}: unpacks to more than the limit of {MOST_BYTES / 1e6:g} MB.")
        content = file.read(use_threads=False)
        content.validate(full=True)
        columns = tuple(_texts(column) for column in content.columns)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise InputError(f"{source}: cannot be read as a Parquet table of plain columns: {error}") from None
    # This is how pandas stores an index that has no name.
    names = tuple(re.sub(r"^__index_level_\d+__$", "", name).strip() for name in content.column_names)
    rows = content.num_rows
    widths = np.full(rows, len(names))
    return InputTable(source, names, columns, np.arange(1, rows + 1), widths, TableOptions(), line_word="row")


def _texts(column: pa.ChunkedArray) -> pa.Array:
    if pa.types.is_timestamp(column.type) and column.type.tz:
        # Stored in UTC already. Dropping the zone's name spares Arrow a zone database, which Windows lacks.
        naive = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
        column = pc.binary_join_element_wise(naive, "Z", "")
    return trim(column.cast(pa.string()).fill_null("").combine_chunks())
