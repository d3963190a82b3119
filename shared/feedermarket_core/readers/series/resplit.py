"""Split text again in two cases that only a time series allows: spaces as delimiter, and a lone decimal comma."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.shapes import ROWS_SEARCHED
from feedermarket_core.readers.table import Rows


def split_again(rows: Rows, context: Context) -> Rows:
    """The rows, split at spaces if that is their delimiter, or joined if they were split at a decimal comma."""
    sample = [rows.row(row)[:3] for row in range(min(len(rows), ROWS_SEARCHED))]
    is_spaced = [len(row) == 1 and bool(re.search(r"\d[^ ]* +[+-]?[\d.]+$", row[0][-99:])) for row in sample]
    if 2 * sum(is_spaced) > len(sample):
        cells, delimiter = pc.utf8_split_whitespace(_whole_lines(rows)), " "
    elif rows.delimiter == "," and _has_decimal_commas(sample, rows.source, context):
        cells, delimiter = pa.ListArray.from_arrays(np.arange(len(rows) + 1, dtype=np.int32), _whole_lines(rows)), ";"
    else:
        return rows
    return replace(Rows.of(rows.source, rows.name, delimiter, [(cells, rows.lines)]), note=rows.note)


def _whole_lines(rows: Rows) -> pa.Array:
    ends = np.append(0, np.cumsum(rows.widths)).astype(np.int32)
    return pc.binary_join(pa.ListArray.from_arrays(ends, rows.cells), rows.delimiter)


def _has_decimal_commas(sample: list[list[str]], source: str, context: Context) -> bool:
    """Whether lines such as 0,699 are one number each. A header shows it, and without one the user is asked."""
    numeric = [at for at, row in enumerate(sample) if re.fullmatch(r"-?\d{1,7}(,\d+)?", ",".join(row))]
    pairs = [at for at in numeric if len(sample[at]) == 2]
    if 2 * len(numeric) <= len(sample) or not pairs:
        return False
    if context.settings.decimal:
        return context.settings.decimal == "comma"
    if numeric[0]:
        return len(sample[numeric[0] - 1]) == 1
    doubt = f"{source}: {','.join(sample[pairs[0]])} may be one number with a decimal comma, or two numbers."
    context.questions.ask_for("decimal", doubt, f"Set {context.section}.decimal.")
    return True
