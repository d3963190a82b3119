"""Find the table in a sheet of time series: its rows of data, the header above them, and the remarks around them."""

import re
from dataclasses import dataclass, replace
from statistics import mode

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.header_names import column_names, is_row_of_units
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.resplit import split_again
from feedermarket_core.readers.series.shapes import COLUMNS_SEARCHED, ROWS_SEARCHED, is_value, shape_of
from feedermarket_core.readers.table import InputTable, Rows
from feedermarket_core.readers.table.table import table_of

_MOST_HEADER_ROWS = 10
_MOST_FOOTER_ROWS = 60
_LEAST_DATA_ROWS = 3  # consecutive rows. A preamble has dates and numbers too
_SUMMARY = r"(?i)(grand )?(tot(al|ale|aal|als|aux|alt)|sum|summe|somme|gesamt|average|mean|(min|max)(imum)?)\b"


@dataclass(frozen=True, eq=False)
class HeadedTable:
    """A table, and what the file says about it."""

    cells: InputTable  # each name is followed by its unit, where that stands apart
    plain_names: tuple[str, ...]  # without such units
    remarks: list[list[str]]  # the rows above the header and below the data
    empty_lines: Ints  # [rows] between the header and each row
    skipped_columns: int = 0  # of a sheet, on the left of the table


def find_table(sheet: Rows | InputTable, context: Context) -> HeadedTable:
    """Find a sheet's header and rows of data, and set its remarks apart."""
    if isinstance(sheet, InputTable):
        return HeadedTable(replace(sheet, options=context.options), sheet.names, [], np.zeros(len(sheet), np.int64))
    rows = split_again(sheet, context)
    stated = _stated_header(rows, context)
    top = stated + 1 if stated is not None else 0
    sample = [rows.row(row)[:COLUMNS_SEARCHED] for row in range(top, min(len(rows), top + ROWS_SEARCHED))]
    anchor, shape, first = _find_data(sample)
    first += top
    if first >= len(rows):
        raise InputError(f"{rows.source}: no rows below the header on line {rows.lines[-1]}.")
    usual = mode(rows.reach[first : first + ROWS_SEARCHED].tolist())

    if context.settings.header_row == 0:
        block, header = [], None
    elif stated is not None:
        block, header = list(range(stated, min(first, stated + _MOST_HEADER_ROWS))), stated
    else:
        block = _rows_above(rows, first, usual)
        header = max(block, key=lambda row: (*_header_score(rows.row(row), anchor, context), row), default=None)
    if header is not None:
        first = _first_data_row(rows, header, first, anchor)
        block = [row for row in block if row < first]
    body, footer = _body(rows, first, anchor, shape)

    if header is None and context.settings.header_row is None and _begins_with_ids(sample[first:]):
        doubt = f"{rows.place(first)}: its whole numbers may name the columns, or may be values."
        context.questions.ask_for("header_row", doubt, f"Set {context.section}.header_row.")
    if header is None:
        plain = full = [""] * int(rows.reach[body].max(initial=0))
        context.notes.say(f"No row names the columns, so they go by their positions{context.see('header_row')}.")
    else:
        plain, full = column_names([_uncommented(rows.row(row)) for row in block], block.index(header))
    if header and stated is None:
        context.questions.offer("header_row", Entry(int(rows.lines[header]), "as it is taken to be", is_optional=True))
    if header is not None and first > header + 1:
        context.notes.say(f"Lines {rows.lines[header]} to {rows.lines[first - 1]} are taken for the header.")
    if footer:
        context.notes.say(f"The lines from {rows.lines[footer[0]]} on are taken for remarks or totals, and left out.")
    above = first if header is None else header
    cells = table_of(rows, above, full, body, context.options)
    remarks = [rows.row(row) for row in (*range(min(above, ROWS_SEARCHED)), *footer)]
    last_above = first if header is None else first - 1
    empty_lines = rows.lines[body] - body - (rows.lines[last_above] - last_above)
    return HeadedTable(cells, tuple(plain), remarks, empty_lines, rows.skipped_columns)


def _stated_header(rows: Rows, context: Context) -> int | None:
    if not (line := context.settings.header_row):
        return None
    row = int(np.searchsorted(rows.lines, min(line, rows.lines[-1])))
    if rows.lines[row] != line:
        raise InputError(f"{context.section}.header_row: line {line} of {rows.source} is empty.")
    return row


def _find_data(sample: list[list[str]]) -> tuple[int, str, int]:
    """Find the rows of data by an anchor column: one of dates, else of times of day, else of numbers.

    Returns the anchor column, the `shape_of` its cells, and the first row of data.
    """
    rows_with: dict[tuple[str, int], list[int]] = {}
    usual = mode(map(len, sample[len(sample) // 2 :])) if sample else 0
    for row, cells in enumerate(sample):
        for column, cell in enumerate(cells):
            if is_value(cell) and (shape_of(cell) != "number" or 2 * len(cells) > usual):
                rows_with.setdefault((shape_of(cell), column), []).append(row)
    if not rows_with:
        return 0, "text", min(1, len(sample))
    longest = max(rows_with.values(), key=lambda found: (len(found), found[-1]))
    shape, anchor = min(
        (key for key, found in rows_with.items() if 2 * len(found) >= len(longest) and found[-1] >= longest[0]),
        key=lambda key: (("date", "clock", "number").index(key[0]), -len(rows_with[key]), key[1]),
    )
    found = rows_with[shape, anchor]
    run = min(_LEAST_DATA_ROWS, len(found)) - 1
    first = next((row for row, later in zip(found, found[run:], strict=False) if later - row == run), found[0])
    if shape != "number":
        return anchor, shape, next(row for row in found if _is_alike(sample[row], sample[first]))
    proven = sample[first]
    while first and _is_alike(sample[first - 1], proven) and not is_row_of_units(sample[first - 1]):
        first -= 1
    return anchor, shape, first


def _is_alike(row: list[str], other: list[str]) -> bool:
    """Whether two rows have cells of the same shapes, apart from blanks."""
    shapes = zip(map(shape_of, row), map(shape_of, other), strict=False)
    return len(row) == len(other) and all(one == two or "blank" in (one, two) for one, two in shapes)


def _begins_with_ids(sample: list[list[str]]) -> bool:
    """Whether the first row has only whole numbers above 9, in a table of fractions below 10."""
    later = [cell for row in sample[2:] for cell in row if cell]
    fractions = sum(bool(re.fullmatch(r"-?\d?[.,]\d+", cell)) for cell in later)
    return fractions > 0.9 * len(later) and all(re.fullmatch(r"\d\d+|", cell) for cell in sample[0])


def _rows_above(rows: Rows, first: int, usual: int) -> list[int]:
    """The rows above the data that are about as wide as it, and so may be its header."""
    block: list[int] = []
    for row in reversed(range(max(0, first - ROWS_SEARCHED), first)):
        cells = rows.row(row)
        if cells[0].startswith("#") and (block or len(cells) != usual):  # a comment, unless it names each column
            if block:
                break
            continue
        has_dates = "date" in map(shape_of, cells[:COLUMNS_SEARCHED])
        stands_apart = bool(block) and (
            2 * len(cells) <= usual or has_dates or rows.lines[block[-1]] - rows.lines[row] > 1
        )
        if stands_apart and any(_could_be_names(rows.row(named), usual) for named in block):
            break
        block.append(row)
    return block[:_MOST_HEADER_ROWS][::-1] if any(2 * rows.reach[row] > usual for row in block) else []


def _could_be_names(cells: list[str], usual: int) -> bool:
    """Whether a row could name the columns. A faulty row of data cannot, and nor can a row of units."""
    shapes = [shape_of(cell) for cell in cells[:COLUMNS_SEARCHED]]
    has_names = any(shape == "text" and not re.match(r"\d", cell) for shape, cell in zip(shapes, cells, strict=False))
    return has_names and 2 * len(cells) > usual and not is_row_of_units(cells)


def _header_score(cells: list[str], anchor: int, context: Context) -> tuple[bool, bool, bool, bool, int]:
    """How much a row of the header looks like the row of column names. Higher is better."""
    cells = _uncommented(cells)[:COLUMNS_SEARCHED]
    words = {cell for cell in cells if shape_of(cell) in ("text", "clock")}
    names_the_time = names.names_time(cells[min(anchor, len(cells) - 1)])
    return (
        names_the_time or "number" not in map(shape_of, cells),
        names_the_time and len(words) > 1,
        not is_row_of_units(cells),
        any(names.is_header_word(cell) or context.kind.role_of(cell) for cell in words),
        len(words),
    )


def _first_data_row(rows: Rows, header: int, first: int, anchor: int) -> int:
    """The first row below the header. Rows with a faulty time count as data, so that an error can name them."""
    for row in reversed(range(header + 1, first)):
        cells = rows.row(row)
        label = _cell(cells, anchor)
        is_label = shape_of(label) == "text" and not re.match(r"\d", label) and len(label) > 2
        if not is_label and any(is_value(cell) for cell in cells[:COLUMNS_SEARCHED]):
            first = row
        elif first - row > 1 or not is_value(label):
            break
    return first


def _body(rows: Rows, first: int, anchor: int, shape: str) -> tuple[Ints, list[int]]:
    """The rows of data, and the rows of the footer. Comments, subtotals and repeats of the header are neither."""
    end = len(rows)
    for row in reversed(range(max(first + 1, end - _MOST_FOOTER_ROWS), end)):
        cells = rows.row(row)
        is_summary = re.match(_SUMMARY, cells[0]) and cells[0] != rows.row(row - 1)[0]  # and no meter named Max
        is_total = is_summary and shape_of(_cell(cells, anchor)) != "date"
        if not is_total and not _is_remark(cells, rows.row(first), anchor, shape):
            break
        end = row
    body = np.arange(first, end)
    labels = rows.take(body, anchor)
    odd = body[pc.invert(pc.ascii_is_decimal(pc.utf8_slice_codeunits(labels, 0, 1))).to_numpy(zero_copy_only=False)]
    above = [rows.row(row) for row in range(min(first, ROWS_SEARCHED))]
    leading = rows.take(odd, 0)
    is_marked = pc.match_substring_regex(leading, r"^#($|[^#]|##? )").to_numpy(zero_copy_only=False)
    is_excel_error = pc.match_substring_regex(leading, r"^#[A-Z/0]+[!?]?$").to_numpy(zero_copy_only=False)
    comments = [row for row in odd[is_marked & ~is_excel_error] if shape_of(_cell(rows.row(row), anchor)) != shape]
    may_repeat = pc.is_in(leading, pa.array([row[0] for row in above], pa.string())).to_numpy(zero_copy_only=False)
    dropped = [*comments, *(row for row in odd[may_repeat] if rows.row(row) in above)]
    for column, cell in enumerate(rows.row(first)[:COLUMNS_SEARCHED]):
        # A subtotal has a word in place of a time.
        if (shape_of(cell) == "clock" and column == anchor + 1) or (column == anchor and shape != "number"):
            some = odd if column == anchor else body
            is_subtotal = pc.match_substring_regex(rows.take(some, column), f"^{_SUMMARY}")
            dropped += some[is_subtotal.to_numpy(zero_copy_only=False)].tolist()
    return np.delete(body, np.array(dropped, np.int64) - first), list(range(end, len(rows)))


def _is_remark(cells: list[str], first: list[str], anchor: int, shape: str) -> bool:
    """Whether a row at the end is a remark. A row that resembles the `first` but has a faulty time is not."""
    label = _cell(cells, anchor)
    has_values = any(is_value(cell) for cell in cells[:COLUMNS_SEARCHED])
    if shape == "number":
        return not has_values and shape_of(cells[0]) == "text"
    if shape_of(label) == shape or re.match(r"\d", label):
        return False
    return not has_values or len(cells) != len(first) or not any(cells[: anchor + 1])


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _uncommented(cells: list[str]) -> list[str]:
    return [cells[0].lstrip("# ") or cells[0], *cells[1:]]
