"""The Newton system of the prices: the Schur complement that is left once all other variables are eliminated.

Each step has R coupling equations A (p, q) = usage, with the multipliers λ, γ and one β for each constraint. The Schur
complement is D + A S Aᵀ. D is diagonal: the inverse Hessian of each usage. S is the response of each point's power to
its price, a [T, T] matrix for p and a diagonal one for q.

A full factorisation would have R T unknowns. But few constraints bind, and those along one branch are nearly parallel.
So in each step, D^(-½) A S Aᵀ D^(-½) is approximated by a matrix of low rank, and only its basis has unknowns. The
diagonal of that matrix is called an equation's activity here: far above 1 where it binds, and near 0 where it is slack.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.model.window import SolverError
from feedermarket_core.solvers.fast.jit import kernel

_NEGLIGIBLE_ACTIVITY = 0.5
_BINDING_ACTIVITY = 1e4


class SchurComplement:
    """The factorisation for one iteration, over K points whose prices are -Aᵀ times the multipliers.

    A is `on_p` and `on_q`, each [R, K]. S is `response_p` [K, T, T] and `response_q` [K, T]. D is `diagonal` [R, T].
    """

    def __init__(self, on_p: Floats, on_q: Floats, response_p: Floats, response_q: Floats, diagonal: Floats) -> None:
        self.on_p, self.on_q = on_p, on_q
        self.response_p, self.response_q = response_p, response_q
        self.diagonal = diagonal
        rows = np.hstack([on_p, on_q])
        same_step_response = np.vstack([np.einsum("ktt->kt", response_p), response_q])
        activity = rows**2 @ same_step_response / diagonal
        self.binding = activity > _BINDING_ACTIVITY
        column_scale = np.sqrt(np.abs(same_step_response.T), order="C")
        self.basis, self.step = _low_rank_basis(rows, column_scale, diagonal, activity, _NEGLIGIBLE_ACTIVITY)
        self.first_of_step = np.searchsorted(self.step, np.arange(diagonal.shape[1]))
        by_steps = np.ascontiguousarray(response_p.transpose(1, 2, 0))
        matrix = _assemble(self.basis @ on_p, self.basis @ on_q, self.step, by_steps, response_q.T.copy())
        with_identity = matrix.diagonal() + 1  # in this basis, D is the identity
        for regularisation in (1e-15, 1e-12, 1e-9):
            np.fill_diagonal(matrix, with_identity * (1 + regularisation))
            self.factor, failed_at = dpotrf(matrix.T, clean=False)
            if not failed_at:
                return
        raise SolverError("the Newton system of the prices lost definiteness")

    def solve(self, d_p: Floats, d_q: Floats, rhs: Floats, residual: Floats) -> tuple[Floats, Floats, Floats]:
        """The directions of the multipliers and of the usage, and the part of the latter outside the basis: [R, T].

        `d_p` and `d_q` [K, T] are the points' directions at unchanged prices. `rhs` [R, T] is the right-hand side of
        the usage variables, and `residual` [R, T] is A (p, q) - usage.
        """

        def d_usage(d_multipliers: Floats) -> Floats:
            point_p = d_p - np.matmul(self.response_p, (self.on_p.T @ d_multipliers)[:, :, None])[:, :, 0]
            point_q = d_q - self.response_q * (self.on_q.T @ d_multipliers)
            return residual + self.on_p @ point_p + self.on_q @ point_q

        def to_basis(values: Floats) -> Floats:
            return np.einsum("nr,nr->n", self.basis, values.T[self.step])

        def from_basis(coefficients: Floats) -> Floats:
            return np.add.reduceat(self.basis * coefficients[:, None], self.first_of_step).T

        solved = np.zeros_like(rhs)
        remainder = d_usage(rhs)
        for _ in range(2):  # the second pass is iterative refinement
            solved += from_basis(dpotrs(self.factor, to_basis(remainder))[0])
            remainder = d_usage(rhs + solved) - self.diagonal * solved
        # What is left along the basis is rounding, which would overwhelm the slack of a constraint that binds.
        remainder -= self.binding * self.diagonal * from_basis(to_basis(remainder))
        return rhs + solved, self.diagonal * solved + remainder, remainder


@kernel
def _low_rank_basis(
    rows: Floats, column_scale: Floats, diagonal: Floats, activity: Floats, negligible: float
) -> tuple[Floats, Ints]:
    """Gram-Schmidt with pivoting on each step's scaled rows of A, until the activity that is left is `negligible`.

    Returns the basis [n, R], with one or more vectors b for each step and bᵀ D b = 1, and each vector's step [n].
    """
    count, width = rows.shape
    steps = len(column_scale)
    basis = np.zeros((steps * min(count, width), count))
    step = np.zeros(steps * min(count, width), np.int64)
    found = 0
    remaining_rows = np.zeros((count, width))
    taken = np.zeros(count, np.int64)
    norm = np.zeros(count)
    overlap = np.zeros(count)
    combined = np.zeros(width)
    for t in range(steps):
        used = pivot = 0
        for row in range(count):
            if row < 2 or activity[row, t] * count > 0.3 * negligible:
                scale = 1.0 / np.sqrt(diagonal[row, t])
                for k in range(width):
                    remaining_rows[used, k] = scale * rows[row, k] * column_scale[t, k]
                taken[used] = row
                norm[used] = activity[row, t]
                used += 1
        for rank in range(min(used, width)):
            total = 0.0
            for at in range(used):
                total += norm[at]
                pivot = at if norm[at] > norm[pivot] else pivot
            if rank > 0 and not total > negligible:
                break
            total = 0.0
            for k in range(width):
                combined[k] = 0.0
            for at in range(used):
                along = 0.0
                for k in range(width):
                    along += remaining_rows[at, k] * remaining_rows[pivot, k]
                for k in range(width):
                    combined[k] += along * remaining_rows[at, k]
                overlap[at] = along
                total += along * along
            for at in range(used):
                along = overlap[at] / total
                remaining = 0.0
                for k in range(width):
                    remaining_rows[at, k] -= along * combined[k]
                    remaining += remaining_rows[at, k] ** 2
                norm[at] = remaining
                basis[found, taken[at]] = overlap[at] / np.sqrt(total * diagonal[taken[at], t])
            step[found] = t
            found += 1
    return basis[:found], step[:found]


@kernel
def _assemble(on_p: Floats, on_q: Floats, step: Ints, response_p: Floats, response_q: Floats) -> Floats:
    """The lower triangle of A S Aᵀ in the basis, [n, n], for vectors in the order of their `step` [n].

    `on_p` and `on_q` are [n, K], `response_p` is [T, T, K] and `response_q` [T, K].
    """
    count, points = on_p.shape
    matrix = np.zeros((count, count))
    weighted = np.zeros(points)
    for a in range(count):
        weighted_for = -1
        for b in range(a + 1):
            if step[b] != weighted_for:
                weighted_for = step[b]
                for k in range(points):
                    weighted[k] = on_p[a, k] * response_p[step[a], step[b], k]
            total = 0.0
            for k in range(points):
                total += weighted[k] * on_p[b, k]
            if step[b] == step[a]:
                for k in range(points):
                    total += on_q[a, k] * response_q[step[a], k] * on_q[b, k]
            matrix[a, b] = total
    return matrix
