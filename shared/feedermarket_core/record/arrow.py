"""Converts columns between NumPy and Arrow through their buffers.

PyArrow's own conversions import pandas, which would be a fifth of a short run's time.
"""

from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa


def to_arrow(values: Any) -> pa.Array:
    """A list is text, also when it is empty. Numbers and flags come as a scalar, an array or a masked array."""
    if isinstance(values, list):
        return _texts(values)
    array = np.ascontiguousarray(values)
    if array.dtype.kind not in "bif":
        return pa.array(array)
    is_valid = _bits(~np.ma.getmaskarray(values)) if np.ma.is_masked(values) else None
    data = _bits(array) if array.dtype == bool else pa.py_buffer(array)
    return pa.Array.from_buffers(pa.from_numpy_dtype(array.dtype), len(array), [is_valid, data])


def _texts(values: list[str | None]) -> pa.Array:
    encoded = [text.encode() if text else b"" for text in values]
    offsets = np.fromiter(accumulate(map(len, encoded), initial=0), np.int32, len(values) + 1)
    is_valid = _bits([text is not None for text in values]) if None in values else None
    return pa.Array.from_buffers(
        pa.string(), len(values), [is_valid, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    )


def _bits(flags: Any) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def to_numpy(column: pa.ChunkedArray) -> Any:
    """As `column.to_numpy()`: nulls become NaN among numbers, and None among flags and texts."""
    kind = column.type
    if pa.types.is_string(kind) or (pa.types.is_boolean(kind) and column.null_count):
        return np.array(column.to_pylist(), object)
    if pa.types.is_boolean(kind):
        bits = [np.unpackbits(_buffer(chunk, np.uint8), bitorder="little") for chunk in column.chunks]
        parts = [part[chunk.offset :][: len(chunk)] for part, chunk in zip(bits, column.chunks, strict=True)]
        return np.concatenate([np.zeros(0, np.uint8), *parts]).view(bool)
    if column.null_count or kind not in (pa.float64(), pa.int64()):
        return column.to_numpy()
    dtype = np.float64 if kind == pa.float64() else np.int64
    parts = [_buffer(chunk, dtype)[chunk.offset :][: len(chunk)] for chunk in column.chunks]
    return np.concatenate([np.zeros(0, dtype), *parts])


def _buffer(chunk: pa.Array, dtype: type) -> Any:
    data = chunk.buffers()[1]
    return np.frombuffer(data or b"", dtype, (len(data) if data else 0) // np.dtype(dtype).itemsize)
