"""Sparse matrices that add up the members of groups."""

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Ints


def membership(group: Ints, groups: int) -> sp.csr_array:
    """[groups, n]: a one in each member's column, in the row of its `group` [n]."""
    return sp.csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape=(groups, len(group)))
