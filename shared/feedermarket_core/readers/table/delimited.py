"""Split delimited text into rows."""

import csv
import io
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.table.rows import MOST_CELLS, Rows, check_size

_BLOCK_CHARACTERS = 250_000
_SAMPLE_CHARACTERS = 2_000_000
_SAMPLE_LINES = 200


def split_text(text: str, source: str, name: str) -> Rows:
    declared = re.match(r'"?sep=([,;:|\t ])"?[,;\t]*\n', text, re.IGNORECASE)  # Excel's own hint
    delimiter = declared[1] if declared else _find_delimiter(text)
    position, line = (declared.end(), 2) if declared else (0, 1)
    return Rows.of(source, name, delimiter, _blocks(text, position, line, delimiter, source))


def _find_delimiter(text: str) -> str:
    sample = re.sub(r'"[^"]*"', "x", text[:_SAMPLE_CHARACTERS]).split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    # Commas also occur in decimals and titles, so another delimiter wins if it is on over 60% as many lines.
    lines_with = {mark: sum(mark in line for line in sample) for mark in ";\t|,"}
    rival = max(";\t|", key=lines_with.__getitem__)
    return rival if lines_with[rival] > 0.6 * lines_with[","] and not _is_inside_cells(rival, sample) else ","


def _is_inside_cells(mark: str, lines: list[str]) -> bool:
    """Whether `mark` is only text inside cells: the lines with it have as many commas as a header without it."""
    first = next(at for at, line in enumerate(lines) if mark in line)
    commas = {line.count(",") for line in lines[first:] if mark in line}
    header_commas = lines[first - 1].count(",") if first > 0 else 0
    return header_commas > 0 and commas == {header_commas}


def _blocks(text: str, position: int, line: int, delimiter: str, source: str) -> Iterator[tuple[pa.ListArray, Ints]]:
    """Split the text a block at a time, giving each block's rows and their line numbers."""
    while position < len(text):
        end = _block_end(text, position)
        block = text[position:end]
        if len(block) > MOST_CELLS:
            check_size(block.count(delimiter), source)
        if '"' in block and not _has_redundant_quotes(block, delimiter):
            yield _split_quoted(block, line, delimiter, source)
            line += block.count("\n")
        else:
            rows = _split_plain(block.replace('"', ""), delimiter)
            yield rows, line + np.arange(len(rows))
            line += len(rows)
        position = end


def _has_redundant_quotes(block: str, delimiter: str) -> bool:
    """Whether the quotes can simply be dropped: all wrap whole cells with no delimiter or newline, as R's do."""
    codes = np.frombuffer(f"\n{block}\n".encode(), np.uint8)
    is_mark = (codes == ord(delimiter)) | (codes == ord("\n"))
    quotes = np.flatnonzero(codes == ord('"'))
    opening, closing = quotes[::2], quotes[1::2]
    if len(quotes) % 2 or not (is_mark[opening - 1] & is_mark[closing + 1]).all():
        return False
    return not np.logical_or.reduceat(is_mark, quotes)[::2].any()


def _split_plain(block: str, delimiter: str) -> pa.ListArray:
    """Split text that has no quotes. Arrow's CSV reader is not used: it needs equal rows, and gives no lines."""
    data = (block if block.endswith("\n") else block + "\n").encode()
    codes = np.frombuffer(data, np.uint8)
    marks = np.flatnonzero((codes == ord(delimiter)) | (codes == ord("\n")))
    offsets = np.zeros(len(marks) + 1, np.int32)
    offsets[1:] = marks - np.arange(len(marks))
    content = data.translate(None, (delimiter + "\n").encode())
    cells = pa.StringArray.from_buffers(len(marks), pa.py_buffer(offsets), pa.py_buffer(content))
    row_ends = np.flatnonzero(codes[marks] == ord("\n")) + 1
    return pa.ListArray.from_arrays(np.append(0, row_ends).astype(np.int32), cells)


def _block_end(text: str, start: int) -> int:
    """Where the block from `start` ends: at the first newline past the block size that is not inside quotes."""
    first = end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
    quotes = text.count('"', start, end) if text.find('"', start, end) >= 0 else 0
    while quotes % 2 and end < min(len(text), first + csv.field_size_limit()):
        previous, end = end, text.find("\n", end) + 1 or len(text)
        quotes += text.count('"', previous, end)
    return end


def _split_quoted(block: str, line: int, delimiter: str, source: str) -> tuple[pa.ListArray, Ints]:
    # "end" is a sentinel: an unclosed quote takes in every line after it, so the sentinel then goes missing.
    reader = csv.reader(io.StringIO(block + "\nend"), delimiter=delimiter, skipinitialspace=True)
    rows, lines = [], [line]
    try:
        for row in reader:
            rows.append(row)
            lines.append(line + reader.line_num)
    except csv.Error:
        raise InputError(f"{source} line {lines[-1]}: a cell does not end. Is a closing quote missing?") from None
    if rows.pop() != ["end"]:
        raise InputError(f"{source} line {lines[-2]}: a quote is opened and never closed.")
    return pa.array(rows, pa.list_(pa.string())), np.array(lines[:-2], np.int64)
