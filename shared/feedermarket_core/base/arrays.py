"""NumPy array types, and helpers that sum by group and find equal rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def contiguous(values: Any, dtype: type = float) -> Any:
    """The values as a writable array in C order. Numba would compile a kernel again for any other layout."""
    array: Any = np.asarray(values, dtype, order="C")
    return array if array.flags.owndata and array.flags.writeable else array.copy()


def sum_by(group: Ints, values: Floats, groups: int) -> Floats:
    """Sum `values` ([n] or [n, T]) by `group` [n], giving [groups] or [groups, T].

    The terms are always added in the same order, so the result is reproducible to the last bit.
    """
    if values.ndim == 1:
        return np.bincount(group, values, groups).astype(np.float64, copy=False)
    width = values.shape[1]
    cell = (group[:, None] * width + np.arange(width)).ravel()
    return sum_by(cell, values.ravel(), groups * width).reshape(groups, width)


def first_equal_row(rows: Floats) -> Ints:
    """For each row of a matrix, the index of the first row that equals it."""
    first: dict[bytes, int] = {}
    signless = rows + 0.0  # -0.0 becomes 0.0
    return np.array([first.setdefault(row.tobytes(), at) for at, row in enumerate(signless)], np.int64)
