"""The Newton system of the prices: the Schur complement that is left once all other variables are eliminated.

The coupling equations are A (p, q) = usage, with the multipliers λ, γ and one β for each carried constraint. The Schur
complement is D + A S Aᵀ. D is diagonal: the inverse Hessian of each usage. S is the response of the points' powers to
their prices.

A full factorisation would have an unknown for each equation. But few constraints bind, and those along one branch are
nearly parallel. So in each step, D^(-½) A S Aᵀ D^(-½) is approximated by a matrix of low rank, and only its basis has
unknowns. The diagonal of that matrix is called an equation's activity here: far above 1 where it binds, and near 0
where it is slack.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.jit import kernel
from feedermarket_core.model.window import SolverError
from feedermarket_core.solvers.fast.coupling import Coupling, Response

_NEGLIGIBLE_ACTIVITY = 0.5
_BINDING_ACTIVITY = 1e4
_MOST_UNKNOWNS = 12_000  # whose matrix and factor take 2.3 GB


class SchurComplement:
    """The factorisation for one iteration. D is `diagonal` [n]."""

    def __init__(self, coupling: Coupling, response: Response, diagonal: Floats) -> None:
        self._coupling, self._response, self._diagonal = coupling, response, diagonal
        self._layout = coupling.by_step()
        activity, self._basis, self._first_vector, on_p, on_q = _low_rank_basis(
            coupling.rows, coupling.row, *self._layout, response.in_same_step(), diagonal, _NEGLIGIBLE_ACTIVITY
        )
        self._binding = activity > _BINDING_ACTIVITY
        if len(on_p) > _MOST_UNKNOWNS:
            raise SolverError(f"more than {_MOST_UNKNOWNS:,} constraints are near their limits in one window")
        matrix = _assemble(on_p, on_q, self._first_vector, response.active, response.reactive)
        self._factor = cholesky(matrix, 1.0)  # in this basis, D is the identity
        self._passes = iter((1, 2))  # the predictor is solved once. The corrector gets a pass of iterative refinement

    def solve(self, d_powers: Floats, rhs: Floats, residual: Floats) -> tuple[Floats, Floats, Floats]:
        """The directions of the multipliers and of the usage, and the part of the latter outside the basis: [n].

        `d_powers` is the points' direction at unchanged prices. `rhs` [n] is the right-hand side of the usage
        variables, and `residual` [n] is A (p, q) - usage.
        """
        coupling, diagonal = self._coupling, self._diagonal

        def d_usage(d_multipliers: Floats) -> Floats:
            return residual + coupling.usage(d_powers + self._response.to(coupling.prices(d_multipliers)))

        def to_basis(values: Floats) -> Floats:
            return _to_basis(self._basis, self._first_vector, *self._layout, values)

        def from_basis(coefficients: Floats) -> Floats:
            return _from_basis(self._basis, self._first_vector, *self._layout, coefficients)

        solved = np.zeros_like(rhs)
        remainder = d_usage(rhs)
        for _ in range(next(self._passes)):
            solved += from_basis(dpotrs(self._factor, to_basis(remainder))[0])
            remainder = d_usage(rhs + solved) - diagonal * solved
        # What is left along the basis is rounding, which would overwhelm the slack of a constraint that binds.
        remainder -= self._binding * diagonal * from_basis(to_basis(remainder))
        return rhs + solved, diagonal * solved + remainder, remainder


def cholesky(matrix: Floats, diagonal: Floats | float) -> Floats:
    """The factor U of `matrix` + `diagonal` = Uᵀ U, from the lower triangle. Below its diagonal it is arbitrary."""
    whole_diagonal = matrix.diagonal() + diagonal
    for regularisation in (1e-15, 1e-12, 1e-9):
        np.fill_diagonal(matrix, whole_diagonal * (1 + regularisation))
        factor, failed_at = dpotrf(matrix.T, clean=False)
        if not failed_at:
            return factor
    raise SolverError("the Newton system of the prices lost definiteness")


@kernel
def _low_rank_basis(
    rows: Floats, row: Ints, by_step: Ints, first_equation: Ints, response: Floats, diagonal: Floats, negligible: float
) -> tuple[Floats, Floats, Ints, Floats, Floats]:
    """Gram-Schmidt with pivoting on each step's scaled rows of A, until the activity that is left is `negligible`.

    Step t has the equations `by_step[first_equation[t] : first_equation[t + 1]]`, and one or more basis vectors b over
    them, with bᵀ D b = 1. Returns the activity [n], the m vectors, the first of each step [T + 1], and bᵀ A for p and
    for q, each [m, K + 1].
    """
    steps, width = response.shape
    most = (first_equation[1:] - first_equation[:-1]).max()
    room = min(len(row), steps * width)
    activity = np.empty(len(row))
    basis, first_vector = np.zeros((room, most)), np.zeros(steps + 1, np.int64)
    on_p, on_q = np.empty((room, width // 2)), np.empty((room, width // 2))
    remaining_rows, column_scale = np.empty((most, width)), np.empty(width)
    taken, norm, overlap, combined = np.empty(most, np.int64), np.empty(most), np.empty(most), np.empty(width)
    found = 0
    for t in range(steps):
        equations = by_step[first_equation[t] : first_equation[t + 1]]
        for k in range(width):
            column_scale[k] = np.sqrt(abs(response[t, k]))
        used = pivot = 0
        for place, equation in enumerate(equations):
            scale, total = 1.0 / np.sqrt(diagonal[equation]), 0.0
            for k in range(width):
                remaining_rows[used, k] = scale * rows[row[equation], k] * column_scale[k]
                total += remaining_rows[used, k] ** 2
            activity[equation] = total
            if place < 2 or total * len(equations) > 0.3 * negligible:
                taken[used], norm[used] = place, total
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
                basis[found, taken[at]] = overlap[at] / np.sqrt(total * diagonal[equations[taken[at]]])
            for k in range(width):
                combined[k] = 0.0
            for at in range(used):
                own, weight = rows[row[equations[taken[at]]]], basis[found, taken[at]]
                for k in range(width):
                    combined[k] += weight * own[k]
            for k in range(width // 2):
                on_p[found, k], on_q[found, k] = combined[k], combined[width // 2 + k]
            found += 1
        first_vector[t + 1] = found
    return activity, basis[:found], first_vector, on_p[:found], on_q[:found]


@kernel
def _to_basis(basis: Floats, first_vector: Ints, by_step: Ints, first_equation: Ints, values: Floats) -> Floats:
    coefficients = np.zeros(len(basis))
    for t in range(len(first_vector) - 1):
        for vector in range(first_vector[t], first_vector[t + 1]):
            for at in range(first_equation[t], first_equation[t + 1]):
                coefficients[vector] += basis[vector, at - first_equation[t]] * values[by_step[at]]
    return coefficients


@kernel
def _from_basis(basis: Floats, first_vector: Ints, by_step: Ints, first_equation: Ints, coefficients: Floats) -> Floats:
    values = np.zeros(len(by_step))
    for t in range(len(first_vector) - 1):
        for vector in range(first_vector[t], first_vector[t + 1]):
            for at in range(first_equation[t], first_equation[t + 1]):
                values[by_step[at]] += basis[vector, at - first_equation[t]] * coefficients[vector]
    return values


@kernel
def _assemble(on_p: Floats, on_q: Floats, first_vector: Ints, active: Floats, reactive: Floats) -> Floats:
    """The lower triangle of A S Aᵀ in the basis, [m, m]. `active` and `reactive` are those of `Response`."""
    count, points = on_p.shape
    matrix = np.zeros((count, count))
    weighted = np.empty((count, points))
    for s in range(len(reactive)):
        first, stop = first_vector[s], first_vector[s + 1]
        for t in range(s + 1):
            response = active[s * (s + 1) // 2 + t]
            for b in range(first_vector[t], first_vector[t + 1]):
                for k in range(points):
                    weighted[b, k] = on_p[b, k] * response[k]
        block = np.dot(on_p[first:stop], weighted[:stop].T)
        for a in range(first, stop):
            for b in range(a + 1):
                matrix[a, b] = block[a - first, b]
            for b in range(first, a + 1):
                total = 0.0
                for k in range(points):
                    total += on_q[a, k] * reactive[s, k] * on_q[b, k]
                matrix[a, b] += total
    return matrix
