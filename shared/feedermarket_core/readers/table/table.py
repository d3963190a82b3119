"""A table of text cells with named columns, and the search for its header row."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.readers.table.numbers import find_decimal, parse_numbers, plain_numbers
from feedermarket_core.readers.table.rows import Rows, check_size
from feedermarket_core.readers.table.times import Times, parse_times

_ROWS_SEARCHED = 100
_MOST_TITLES_WITH_NUMBERS = 10
_CELLS_AT_ONCE = 500_000
MOST_COLUMNS = 50_000


@dataclass(frozen=True)
class TableOptions:
    """A user's settings for reading a table. With a `section`, messages name them as `section.sheet` and so on."""

    sheet: str | None = None
    decimal: Literal["point", "comma"] | None = None
    day_first: bool | None = None
    section: str = ""

    def cure(self, setting: str, otherwise: str) -> str:
        """The advice that ends an error message: to set `setting`, or `otherwise` if the file has no settings."""
        return f"Set {self.section}.{setting}." if self.section else otherwise


def name_key(name: str) -> str:
    """A column's name without case, spaces or punctuation: `R (Ohm)` and `r_ohm` are the same."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass(frozen=True, eq=False)
class _Body:
    """The columns below a header, each extracted from the rows when it is first used."""

    rows: Rows
    index: Ints
    _extracted: dict[int, pa.Array] = field(default_factory=dict)

    def __getitem__(self, column: int) -> pa.Array:
        if column not in self._extracted:
            self._extracted[column] = self.rows.take(self.index, column)
        return self._extracted[column]


@dataclass(frozen=True, eq=False)
class InputTable:
    """A header and the columns of text below it."""

    source: str  # the file, and the sheet or zip member if any
    names: tuple[str, ...]  # the header as written; a name may be blank
    columns: tuple[pa.Array, ...] | _Body  # by position; trimmed text, blank where empty
    lines: Ints  # [rows] each row's line in the source
    widths: Ints  # [rows] cells that each row had; shorter rows are padded with blanks
    options: TableOptions
    delimiter: str = ""  # empty for Excel and Parquet
    line_word: str = "line"
    note: str = ""  # for the user, if the encoding had to be assumed

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def place_prefix(self) -> str:
        """What stands before a line's number in a message: `lines.csv line`."""
        return f"{self.source} {self.line_word}"

    def place(self, row: int, column: int | None = None) -> str:
        """The start of a message: `lines.csv line 14`, or `lines.csv line 14, column 'r_ohm'`."""
        where = f"{self.place_prefix} {self.lines[row]}"
        return where if column is None else f"{where}, column {self.names[column] or column + 1!r}"

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the header has, compared by `name_key`."""
        keys = self._keys
        for key in map(name_key, names):
            if keys.count(key) > 1:
                raise InputError(f"{self.source}: two columns are named {self.names[keys.index(key)]!r}. Keep one.")
            if key in keys:
                return keys.index(key)
        return None

    def require(self, *names: str) -> int:
        """As `find`, but a missing column is an error."""
        column = self.find(*names)
        if column is None:
            hint = did_you_mean(names[0], self.names) or f" Its columns are {', '.join(self.names[:20])}."
            raise InputError(f"{self.source}: no column {names[0]!r}.{hint}")
        return column

    def select(self, rows: Ints) -> "InputTable":
        """The table with only these rows, which must be rising."""
        body = self.columns
        columns = _Body(body.rows, body.index[rows]) if isinstance(body, _Body) else tuple(c.take(rows) for c in body)
        return replace(self, columns=columns, lines=self.lines[rows], widths=self.widths[rows])

    def row(self, row: int) -> list[str]:
        body = self.columns
        cells = body.rows.row(body.index[row]) if isinstance(body, _Body) else [c[row].as_py() for c in body]
        return cells + [""] * (len(self.names) - len(cells))

    def texts(self, column: int) -> list[str]:
        return self.columns[column].to_pylist()

    def labels(self, column: int) -> tuple[list[str], Ints]:
        """A column's distinct texts, and each row's index into them. Faster than `texts` on a long table."""
        coded = pc.dictionary_encode(self.columns[column])
        return coded.dictionary.to_pylist(), coded.indices.to_numpy().astype(np.int64)

    def numbers(self, column: int) -> Floats:
        """A column as numbers, with NaN for a blank, `NA` or the like. Any other text, and infinity, is an error."""
        return self._numbers(self.columns[column], lambda row: self.place(row, column))

    def matrix(self, columns: Sequence[int]) -> Floats:
        """Several columns as `numbers`, [rows, columns]. Much faster than one at a time where they are neighbours."""
        first, count = columns[0], len(columns)
        if not isinstance(self.columns, _Body) or list(columns) != list(range(first, first + count)):
            return np.column_stack([self.numbers(column) for column in columns])
        values = np.empty((len(self), count))
        size = 1 + _CELLS_AT_ONCE // count  # rows at once

        def place(top: int, cell: int) -> str:
            return self.place(top + cell // count, first + cell % count)

        for top in range(0, len(self), size):
            cells = self.columns.rows.block(self.columns.index[top : top + size], first, count)
            values[top : top + size] = self._numbers(cells, partial(place, top)).reshape(-1, count)
        return values

    def times(self, cells: pa.Array, usually_day_first: bool = False) -> Times:
        """Dates from a cell for each row, with any times of day and UTC offsets. A blank is an error."""
        cure = self.options.cure("day_first to true or false", "Write dates like 2012-07-01.")
        return parse_times(cells, self.options.day_first, self.place, cure, usually_day_first)

    def _numbers(self, cells: pa.Array, place: Callable[[int], str]) -> Floats:
        chosen = self.options.decimal
        # Locales that delimit with semicolons write a thousand as 1.000, so their decimal mark must be found first.
        points = chosen == "point" or (not chosen and (self.delimiter != ";" or self._decimal == "point"))
        if points and (values := plain_numbers(cells)) is not None:
            return values
        cure = self.options.cure('decimal to "point" or "comma"', "Save the file without thousands separators.")
        return parse_numbers(cells, chosen or self._decimal, bool(chosen), place, cure)

    @cached_property
    def _keys(self) -> list[str]:
        return [name_key(name) for name in self.names]

    @cached_property
    def _decimal(self) -> str:
        columns = (self.columns[column] for column in range(len(self.names)))
        return find_decimal(columns) or ("comma" if self.delimiter == ";" else "point")


def find_header(rows: Rows, known: Collection[str] | Callable[[str], bool]) -> tuple[int, int]:
    """The index of the header row, told from titles by its width and its words, and a score for the sheet.

    The score is how much the sheet looks like a table: a point for a known name, and one for numbers below the header.
    """
    keys = set() if callable(known) else {name_key(name) for name in known}
    is_known = known if callable(known) else lambda name: name_key(name) in keys
    reach = rows.reach[:_ROWS_SEARCHED]
    widths = Counter(reach[len(reach) // 2 :].tolist())
    usual = max(widths, key=lambda width: (widths[width], width))
    ranks: dict[int, tuple[int, bool]] = {}
    numeric: list[int] = []
    for row in range(len(reach)):
        cells = [cell for cell in rows.row(row)[:_ROWS_SEARCHED] if cell]
        if 2 * len(cells) <= min(usual, _ROWS_SEARCHED) and not (usual == 2 == reach[row]):
            continue
        has_number = any(re.fullmatch(r"[+-]?(\d*[.,])?\d+([eE][+-]?\d+)?", cell) for cell in cells)
        hits = sum(map(is_known, cells))
        ranks[row] = (hits, not has_number if hits else bool(reach[row] >= usual))
        if has_number:
            numeric.append(row)
        if len(numeric) > _MOST_TITLES_WITH_NUMBERS:
            break
    header = max(ranks, key=ranks.__getitem__, default=0)
    return header, bool(ranks and ranks[header][0]) + any(row > header for row in numeric)


def table_below(rows: Rows, header: int, options: TableOptions) -> InputTable:
    """The table that has row `header` as its header. Repeats of the header are dropped."""
    names = rows.row(header)
    _check_column_count(rows, header, names)
    body = np.arange(header + 1, len(rows))
    # Files that were joined end to end repeat their header.
    alike = body[rows.reach[body] == len(names)]
    for column in reversed(range(len(names))):
        if len(alike):
            alike = alike[pc.equal(rows.take(alike, column), names[column]).to_numpy(zero_copy_only=False)]
    return table_of(rows, header, names, np.delete(body, alike - body[:1]), options)


def table_of(rows: Rows, header: int, names: Sequence[str], body: Ints, options: TableOptions) -> InputTable:
    """The table of the rows `body`, under `names`, which come from row `header`."""
    _check_column_count(rows, header, names)
    if len(long := body[rows.reach[body] > len(names)]):
        raise InputError(
            f"{rows.place(long[0])}: {rows.reach[long[0]]} cells, but the header on line {rows.lines[header]} has "
            f"{len(names)}. Is a column's name missing, or does a value hold the delimiter?"
        )
    check_size(len(names) * len(body), rows.source)
    if not len(body):
        raise InputError(f"{rows.source}: no rows below the header on line {rows.lines[header]}.")
    return InputTable(
        rows.source,
        tuple(names),
        _Body(rows, body),
        rows.lines[body],
        rows.widths[body],
        options,
        rows.delimiter,
        note=rows.note,
    )


def _check_column_count(rows: Rows, header: int, names: Sequence[str]) -> None:
    if len(names) > MOST_COLUMNS:
        raise InputError(f"{rows.place(header)}: more than the limit of {MOST_COLUMNS:,} columns.")


def check_widths(table: InputTable, last: int, first: int, what: str) -> None:
    """Refuse a row that lacks a cell. It would pass for a gap, with its later values in the wrong columns."""
    short = table.widths <= last
    if last < len(table.names) - 1:
        blank = pc.equal(table.columns[last], "").to_numpy(zero_copy_only=False)
        usual = len(table.names) if blank.all() else min(len(table.names), table.widths[~blank].max())
        short |= blank & (table.widths < usual)
    if short.any():
        row = int(np.argmax(short))
        expected = last + 1 - first
        found = max(0, min(int(table.widths[row]) - first, expected - 1))
        raise InputError(f"{table.place(row)}: {found} {what}, expected {expected}. Is a column missing?")
