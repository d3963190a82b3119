"""The Newton system of the prices.

Aggregators meet only through the totals of their connection point, so each point enters as one [T, T] response of
its power to its price. A step has R multipliers: λ, γ and one β per row. Few rows bind, and those along one branch
move almost as one, so each step's rows are rotated into the few combinations that push back. Only those are unknowns.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.model.window import SolverError
from feedermarket_core.solvers.fast.jit import kernel

_NEGLIGIBLE_GRIP = 0.5
_RIGID_GRIP = 1e4


class Coupling:
    """Factorised for one iteration. Prices at the K points are -(on_p, on_q)ᵀ times the multipliers.

    A row's grip is its stiffness times the points' compliance along it: the share of a move that it would push back.
    """

    def __init__(self, on_p: Floats, on_q: Floats, response_p: Floats, response_q: Floats, soft: Floats) -> None:
        """`on_p` and `on_q` are [R, K], the responses [K, T, T] and [K, T], and the rows' compliance `soft` [R, T]."""
        self.on_p, self.on_q, self.response_p, self.response_q, self.soft = on_p, on_q, response_p, response_q, soft
        both, compliance = np.hstack([on_p, on_q]), np.vstack([np.einsum("ktt->kt", response_p), response_q])
        grip = both**2 @ compliance / soft
        self.rigid = grip > _RIGID_GRIP
        self.basis, self.step = _combine(both, np.sqrt(np.abs(compliance.T), order="C"), soft, grip, _NEGLIGIBLE_GRIP)
        self.first_of_step = np.searchsorted(self.step, np.arange(soft.shape[1]))
        by_steps = np.ascontiguousarray(response_p.transpose(1, 2, 0))
        matrix = _assemble(self.basis @ on_p, self.basis @ on_q, self.step, by_steps, response_q.T.copy())
        diagonal = matrix.diagonal() + 1
        for lift in (1e-15, 1e-12, 1e-9):
            np.fill_diagonal(matrix, diagonal * (1 + lift))
            self.factor, failed_at = dpotrf(matrix.T, clean=False)
            if not failed_at:
                return
        raise SolverError("the Newton system of the prices lost definiteness")

    def solve(self, moved_p: Floats, moved_q: Floats, force: Floats, error: Floats) -> tuple[Floats, Floats, Floats]:
        """Moves of the multipliers and of the rows' values, and the part of the latter that no multiplier answers.

        `moved_p` and `moved_q` [K, T] are the points' moves at unchanged prices. `force` [R, T] is on the rows' cells,
        and `error` is by how much the rows' usage exceeds their values.
        """

        def usage_after(moves: Floats) -> Floats:
            point_p = moved_p - np.matmul(self.response_p, (self.on_p.T @ moves)[:, :, None])[:, :, 0]
            return error + self.on_p @ point_p + self.on_q @ (moved_q - self.response_q * (self.on_q.T @ moves))

        def along_basis(values: Floats) -> Floats:
            return np.einsum("nr,nr->n", self.basis, values.T[self.step])

        def on_rows(amounts: Floats) -> Floats:
            return np.add.reduceat(self.basis * amounts[:, None], self.first_of_step).T

        pushed, unfelt = np.zeros_like(force), usage_after(force)
        for _ in range(2):  # the second pass refines the first
            pushed += on_rows(dpotrs(self.factor, along_basis(unfelt))[0])
            unfelt = usage_after(force + pushed) - self.soft * pushed
        # What is left along the basis is rounding, which would overwhelm the slack of a row that binds.
        unfelt -= self.rigid * self.soft * on_rows(along_basis(unfelt))
        return force + pushed, self.soft * pushed + unfelt, unfelt


@kernel
def _combine(rows: Floats, spread: Floats, soft: Floats, grip: Floats, negligible: float) -> tuple[Floats, Ints]:
    """Gram-Schmidt with pivoting on each step's rows, until the grip that is left is `negligible`.

    Returns one or more combinations for each step, [n, R], scaled to a compliance of one, and their steps.
    """
    (count, width), steps = rows.shape, len(spread)
    basis, step, found = np.zeros((steps * min(count, width), count)), np.zeros(steps * min(count, width), np.int64), 0
    left, taken = np.zeros((count, width)), np.zeros(count, np.int64)
    norm, mix, combined = np.zeros(count), np.zeros(count), np.zeros(width)
    for t in range(steps):
        used = pivot = 0
        for row in range(count):
            if row < 2 or grip[row, t] * count > 0.3 * negligible:
                scale = 1.0 / np.sqrt(soft[row, t])
                for k in range(width):
                    left[used, k] = scale * rows[row, k] * spread[t, k]
                taken[used], norm[used] = row, grip[row, t]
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
                    along += left[at, k] * left[pivot, k]
                for k in range(width):
                    combined[k] += along * left[at, k]
                mix[at] = along
                total += along * along
            for at in range(used):
                along, remaining = mix[at] / total, 0.0
                for k in range(width):
                    left[at, k] -= along * combined[k]
                    remaining += left[at, k] ** 2
                norm[at] = remaining
                basis[found, taken[at]] = mix[at] / np.sqrt(total * soft[taken[at], t])
            step[found] = t
            found += 1
    return basis[:found], step[:found]


@kernel
def _assemble(on_p: Floats, on_q: Floats, step: Ints, response_p: Floats, response_q: Floats) -> Floats:
    """The lower triangle of A S Aᵀ, for unknowns in the order of their `step`."""
    count, points = on_p.shape
    matrix, weighted = np.zeros((count, count)), np.zeros(points)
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
