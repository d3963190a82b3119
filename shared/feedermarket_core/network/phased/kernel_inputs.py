"""Sparse matrices and a circuit's impedance as tuples of arrays, which is the form that compiled code takes."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats, Ints, Phasors


class Rows(NamedTuple):
    """A sparse matrix, compressed by rows. Its indices are unsigned, so that none is checked for being negative."""

    start: Any
    column: Any
    value: Phasors

    @classmethod
    def of(cls, matrix: Any) -> "Rows":
        rows = sp.csr_array(matrix)
        return cls(rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data.astype(complex))


class Triangles(NamedTuple):
    """The factors L and U of a matrix whose rows and columns were permuted. L has ones on its diagonal."""

    lower: Rows  # both without their diagonals
    upper: Rows
    inverse_diagonal: Phasors  # of U

    @classmethod
    def of(cls, factors: sp.linalg.SuperLU) -> "Triangles":
        return cls(Rows.of(sp.tril(factors.L, -1)), Rows.of(sp.triu(factors.U, 1)), 1 / factors.U.diagonal())


class PortImpedance(NamedTuple):
    """The map from the currents into P ports to the voltages across them and at E ends of controlled elements."""

    seen: int  # P + E
    dense: Floats  # [P, 2, P + E], real and imaginary parts. It has no rows where the sparse factors are quicker
    factors: Triangles
    injected_at: Rows  # [n, P], in the order of the factors' rows
    seen_at: Rows  # [P + E, n], in the order of their columns
    of_ends: Phasors  # [E, P]: the voltages across the ports that one amp into each end gives
    gain: Phasors  # [distinct settings, E, E]: the currents that the controls' changes draw, by the ends' voltages
    gain_of_case: Ints  # [X]
