"""Open a table file, detecting its format from its content and not from its name."""

import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.text import decode_and_note, read_bytes
from feedermarket_core.readers.table.binary import read_parquet, read_workbook
from feedermarket_core.readers.table.delimited import split_text
from feedermarket_core.readers.table.rows import MOST_BYTES, Rows, check_size
from feedermarket_core.readers.table.table import InputTable, TableOptions, find_header, table_below

Known = Collection[str] | Callable[[str], bool]

_DEFAULTS = TableOptions()
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_NOT_DATA = {".pdf", ".doc", ".docx", ".md", ".html", ".png", ".jpg"}
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError, ValueError)
_MOST_NESTING = 2
_MOST_MEMBERS = 20_000  # of an archive and those inside it
_PACKED = (b"PAR1", _OLD_EXCEL, b"PK", b"\x1f\x8b")
_HEAD_BYTES, _HEAD_ROWS = 1_000_000, 100
_MOST_BYTES_PREVIEWED = 10_000_000


@dataclass
class _Unpacked:
    """The running size and number of the files that were unpacked from one archive, including nested archives."""

    size: int = 0
    members: int = 0

    def add(self, size: int, members: int, source: str) -> None:
        self.size += size
        self.members += members
        if self.size > MOST_BYTES:
            raise InputError(f"{source}: unpacks to more than the limit of {MOST_BYTES / 1e6:g} MB.")
        if self.members > _MOST_MEMBERS:
            raise InputError(f"{source}: unpacks to more than the limit of {_MOST_MEMBERS:,} files.")


def read_table(path: Path, known: Known = (), options: TableOptions = _DEFAULTS) -> InputTable:
    """Read the one table in a file.

    `known` is the expected column names, or a test for them. They tell the header from titles, and the table's sheet
    from sheets of notes.
    """
    sheet, *others = likely_sheets(read_sheets(path, options), known)
    if others:
        raise InputError(several_tables([sheet, *others], options))
    if isinstance(sheet, Rows):
        return table_below(sheet, find_header(sheet, known)[0], options)
    return replace(sheet, options=options)


def read_sheets(path: Path, options: TableOptions = _DEFAULTS) -> list[Rows | InputTable]:
    """Every sheet or zip member that is not empty, or the one in `options`. Parquet comes as an `InputTable`."""
    opened = _open(read_bytes(path, MOST_BYTES), str(path), "", _Unpacked(), depth=0)
    sheets = [(name, sheet) for name, sheet in opened if len(sheet)]
    if not sheets:
        raise InputError(f"{path}: holds no data.")
    if options.sheet is None:
        return [sheet for _, sheet in sheets]
    if chosen := [sheet for name, sheet in sheets if name.casefold() == options.sheet.casefold()]:
        return chosen
    names = ", ".join(repr(name) for name, _ in sheets if name) or "none"
    raise InputError(f"{path}: no sheet {options.sheet!r} with data. It has {names}.")


def first_rows(path: Path) -> list[list[str]]:
    """The first rows of each sheet, to tell what a file holds. Empty if it cannot be read, or is a large archive."""
    with suppress(InputError, OSError), path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        if len(head) == _HEAD_BYTES and head.startswith(_PACKED):
            sheets = read_sheets(path) if path.stat().st_size <= _MOST_BYTES_PREVIEWED else []
        else:
            if len(head) == _HEAD_BYTES:  # cut at the end of a line, which in UTF-16 takes a further byte
                head = head[: head.rfind(b"\n") + 1 + head.startswith(codecs.BOM_UTF16_LE)]
            sheets = [sheet for _, sheet in _open(head, str(path), "", _Unpacked(), depth=0)]
        rows: list[list[str]] = []
        for sheet in sheets:
            if isinstance(sheet, Rows):
                rows += map(sheet.row, range(min(len(sheet), _HEAD_ROWS)))
            else:
                rows.append(list(sheet.names))
        return rows
    return []


def likely_sheets(sheets: Sequence[Rows | InputTable], known: Known) -> list[Rows | InputTable]:
    """The sheets that look most like the table wanted."""
    if len(sheets) == 1:
        return list(sheets)
    likeness = [find_header(sheet, known)[1] if isinstance(sheet, Rows) else 2 for sheet in sheets]
    best = max(likeness)
    return [sheet for sheet, score in zip(sheets, likeness, strict=True) if score == best]


def several_tables(sheets: Sequence[Rows | InputTable], options: TableOptions) -> str:
    """The message for a file in which no one sheet stands out."""
    cure = options.cure("sheet to the name of one", "Keep one of them in the file.")
    return f"There are several tables: {'; '.join(sheet.source for sheet in sheets[:10])}. {cure}"


def _open(data: bytes, source: str, name: str, unpacked: _Unpacked, depth: int) -> list[tuple[str, Rows | InputTable]]:
    """The sheets in `data`, by name."""
    if data.startswith(b"PAR1"):
        return [(name, read_parquet(data, source))]
    if data.startswith(_OLD_EXCEL):
        return [(rows.name, rows) for rows in read_workbook(data, source)]
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\x1f\x8b")):
        text, note = decode_and_note(data, source)
        return [(name, replace(split_text(text, source, name), note=note))]
    if depth > _MOST_NESTING:
        raise InputError(f"{source}: archives are nested too deeply. Unpack it first.")
    try:
        if data.startswith(b"PK"):
            return _open_zip(data, source, unpacked, depth)
        with gzip.open(io.BytesIO(data)) as file:
            while block := file.read(1 << 24):  # measured before it is kept, as gzip's own size field wraps around
                unpacked.add(len(block), 0, source)
        return _open(gzip.decompress(data), source, name, unpacked, depth + 1)
    except _DAMAGE as error:
        raise InputError(f"{source}: cannot be unpacked: {error}. Is it damaged, or locked with a password?") from None


def _open_zip(data: bytes, source: str, unpacked: _Unpacked, depth: int) -> list[tuple[str, Rows | InputTable]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked.add(sum(member.file_size for member in archive.infolist()), len(archive.infolist()), source)
        if _WORKBOOK_PARTS.intersection(archive.namelist()):
            return [(rows.name, rows) for rows in read_workbook(data, source)]
        sheets = []
        cells = 0
        for member in sorted(archive.infolist(), key=lambda member: member.filename):
            path = PurePosixPath(member.filename)
            hidden = any(part.startswith((".", "__MACOSX")) for part in path.parts)
            if member.filename.endswith("/") or hidden or path.suffix.lower() in _NOT_DATA:
                continue
            with archive.open(member) as file:
                found = _open(file.read(member.file_size), f"{source} ({path})", str(path), unpacked, depth + 1)
            cells += sum(int(sheet.widths.sum()) for _, sheet in found)
            check_size(cells, source)
            sheets += found
        return sheets
