"""Tables as CSV files that a spreadsheet can open safely."""

from collections.abc import Iterable
from typing import BinaryIO

import pandas as pd
import pyarrow as pa


def write_csv(pieces: Iterable[pa.Table], file: BinaryIO) -> None:
    """Writes the pieces of one table as CSV.

    Times are ISO 8601 with their offset. Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    for number, piece in enumerate(pieces):
        frame = piece.to_pandas()
        for name, kind in zip(piece.column_names, piece.schema.types, strict=True):
            if pa.types.is_timestamp(kind):
                codes, times = pd.factorize(frame[name])
                frame[name] = pd.Series([time.isoformat() for time in times], dtype=object).to_numpy()[codes]
            elif pa.types.is_string(kind) or pa.types.is_large_string(kind):
                frame[name] = frame[name].str.replace(r"^(\s*[=+\-@]|[\t\r])", r"'\1", regex=True)
        frame.to_csv(file, index=False, header=number == 0, lineterminator="\r\n")
