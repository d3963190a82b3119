"""Array types, and the one way in which rows are added up by group."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def sum_by(group: Ints, values: Floats, groups: int) -> Floats:
    """Add the rows of `values` ([n] or [n, T]) by `group` [n], always in the same order."""
    if values.ndim == 1:
        return np.bincount(group, values, groups).astype(np.float64, copy=False)
    width = values.shape[1]
    cell = (group[:, None] * width + np.arange(width)).ravel()
    return sum_by(cell, values.ravel(), groups * width).reshape(groups, width)
