"""Rows of text cells of any length, each with its line in the source."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.errors import InputError

MOST_BYTES = 1_000_000_000
MOST_CELLS = 100_000_000

_PADDING = " \t\n\u00a0\u202f\u200b\ufeff"


class DoubtError(InputError):
    """A file is ambiguous. `setting` names the setting that would resolve it, such as "decimal"."""

    def __init__(self, *problems: str, setting: str = "") -> None:
        super().__init__(*problems)
        self.setting = setting


def check_size(cells: int, source: str) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"{source}: more than the limit of {MOST_CELLS:,} cells. Keep only the part that you need.")


def trim(cells: pa.Array) -> pa.Array:
    # Most large files have no padding at all, and a look at their bytes is far quicker than trimming each cell.
    data = np.frombuffer(cells.buffers()[2] or b"", np.int8)
    return cells if (data > ord(" ")).all() else pc.utf8_trim(cells, _PADDING)


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a text file or a sheet that are not empty, before its header is found."""

    source: str  # the file, and the sheet or zip member if any, as messages name it
    name: str  # the sheet or zip member alone
    delimiter: str  # empty for a sheet
    cells: pa.Array  # every row's cells, end to end
    widths: Ints  # [rows] cells in each
    reach: Ints  # [rows] cells up to the last that is not blank
    lines: Ints  # [rows] counted from 1
    note: str = ""  # for the user, if the encoding had to be assumed
    skipped_columns: int = 0  # of a sheet, on the left of its first cell

    @classmethod
    def of(cls, source: str, name: str, delimiter: str, blocks: Iterable[tuple[pa.ListArray, Ints]]) -> "Rows":
        """Join blocks of (rows, their lines). Blocks keep the working memory small."""
        cells = [pa.array([], pa.string())]
        shapes = [np.zeros((3, 0), np.int64)]  # each row's width, reach and line
        total = 0
        for block, lines in blocks:
            flat = trim(block.flatten())
            total += len(flat)
            check_size(total, source)
            widths = pc.list_value_length(block).to_numpy().astype(np.int64)
            ends = np.cumsum(widths)
            # Blanks take no bytes, so those at the end of a row share its last offset.
            offsets = np.frombuffer(flat.buffers()[1], np.int32)[flat.offset :][: len(flat) + 1]
            reach = np.searchsorted(offsets, offsets[ends]) - (ends - widths)
            kept = reach > 0
            cells.append(flat if kept.all() else flat.filter(np.repeat(kept, widths)))
            shapes.append(np.stack([widths, reach, lines])[:, kept])
        return cls(source, name, delimiter, pa.concat_arrays(cells), *np.concatenate(shapes, axis=1))

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def _starts(self) -> Ints:
        return np.cumsum(self.widths) - self.widths

    def place(self, row: int) -> str:
        return f"{self.source} line {self.lines[row]}"

    def row(self, row: int) -> list[str]:
        """One row, without the blanks at its end."""
        return self.cells.slice(self._starts[row], self.reach[row]).to_pylist()

    def take(self, rows: Ints, columns: Ints | int) -> pa.Array:
        """The cells at `rows` and `columns`, which broadcast, flattened. Blank beyond the end of a row."""
        beyond = (columns >= self.widths[rows]).ravel()
        index = pa.array((self._starts[rows] + columns).ravel(), mask=beyond if beyond.any() else None)
        return self.cells.take(index).fill_null("")

    def block(self, rows: Ints, first: int, count: int) -> pa.Array:
        """As `take` for `count` neighbouring columns of rising `rows`, but several times as fast."""
        if (self.widths[rows] < first + count).any():
            return self.take(rows[:, None], first + np.arange(count))
        begins = self._starts[rows] + first
        runs = np.diff(np.column_stack([begins, begins + count]).ravel())
        wanted = np.repeat(np.arange(len(runs)) % 2 == 0, runs)
        return self.cells.slice(begins[0], len(wanted)).filter(wanted)
