"""The second stage of (3) for one step: the shares of M constraints among C classes that are nearest to equal.

    minimise    ½ Σ weight (w - 1)²
    subject to  w ≥ g(x),   Σ weight w = 1 for each constraint,   0 ≤ x ≤ 1,   exported·x ≥ least

x [2, C] is each class's p and q as a fraction of its range. The shares w and the usage g are [M, C], scaled so that an
equal share is 1. So many shares make a general solver slow on a long feeder. But with z the dual of w ≥ g, the optimum
has w - 1 = z - Σ weight z. That eliminates w, and a Newton step of Mehrotra's method is one dense system in x: a 2 × 2
block for each class, plus a term of rank one for each constraint.
"""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.window import SolverError
from feedermarket_core.solvers import mehrotra

_ACCEPTABLE_ERROR = 1e-8
_STOPPING = mehrotra.Stopping(
    tolerance=1e-11, stalls_below=_ACCEPTABLE_ERROR, patience=0, progress=1.0, most_iterations=79
)
_FRACTION_TO_BOUNDARY = 0.995
# Mehrotra's steps can cycle between two points near the boundary. Cautious ones stay near the central path.
_CAUTIOUS_SIGMA, _CAUTIOUS_FRACTION = 0.2, 0.9


def even_shares(use: Floats, offset: Floats, weight: Floats, exported: Floats, least: float) -> Floats:
    """The optimal x [2, C], where g = `offset` [M, C] + Σ `use` [M, 2, C] × x.

    `weight` [C] adds up to one, and `exported` is [2, C].
    """
    for is_cautious in (False, True):
        with np.errstate(all="ignore"):
            x, error = mehrotra.solve(_SharingProblem(use, offset, weight, exported, least, is_cautious), _STOPPING)
        if error < _ACCEPTABLE_ERROR:
            return np.clip(x, 0, 1)
    raise SolverError(f"the even shares were found only to {error:.1g}")


class _SharingProblem:
    """A `mehrotra.Problem`.

    Slacks and duals are vectors in four parts: w ≥ g [M C], x ≥ 0 [2 C], x ≤ 1 [2 C], and the export [1].
    """

    complementarity_rhs: Floats  # the change of each slack × dual that the Newton step aims at

    def __init__(
        self, use: Floats, offset: Floats, weight: Floats, exported: Floats, least: float, is_cautious: bool
    ) -> None:
        self.is_cautious = is_cautious
        self.use = use
        self.offset = offset
        self.weight = weight
        self.exported = exported
        self.least = least
        self.part_ends = np.cumsum([offset.size, exported.size, exported.size])
        self.iterations = 0

        self.x = np.full(exported.shape, 0.5)
        size = max(1.0, float(np.abs(use).max()) / 2)
        self.slack = np.concatenate([np.full(offset.size, size), np.full(2 * exported.size + 1, 0.5)])
        self.dual = size**2 / self.slack
        self.dual[offset.size :] *= 1 + len(use) / 10
        self._linearise()

    def error(self) -> float:
        dual_scale = 1 + np.abs(self._parts(self.dual)[1:3]).max()
        primal_error = 1e-2 * np.abs(self.primal_residual).max()
        dual_error = 1e-4 * np.abs(self.dual_residual).max() / dual_scale
        return max(self.mu, primal_error, dual_error)

    def solution(self) -> Floats:
        return self.x

    def factorise(self) -> None:
        """Eliminate the slacks and duals, and factorise the [2 C, 2 C] Schur complement in x."""
        weight = self.weight
        classes = len(weight)
        # The barrier's Hessian is dual / slack. A share moves with its own dual, which damps that of w ≥ g.
        self.hessian = self.dual / self.slack
        damping = 1 / (1 + self._parts(self.hessian)[0])
        self.hessian[: self.offset.size] *= damping.ravel()
        self.mean_damping = damping @ weight
        on_shares, on_low, on_high, on_export = self._parts(self.hessian)

        weighted_use = self.use * (weight * on_shares)[:, None]
        rank_one = np.vstack([weighted_use.reshape(-1, 2 * classes), self.exported.ravel()])
        rank_one *= np.sqrt(np.append(1 / self.mean_damping, on_export))[:, None]
        matrix = rank_one.T @ rank_one
        blocks = np.einsum("mkc,mjc->kjc", weighted_use, self.use)
        blocks[[0, 1], [0, 1]] += weight * (on_low + on_high)
        each = np.arange(classes)
        matrix.reshape(2, classes, 2, classes)[:, each, :, each] += blocks.transpose(2, 0, 1)
        matrix[np.diag_indices_from(matrix)] *= 1 + 1e-14
        # LU, because Cholesky's method fails where rounding makes a pivot negative.
        self.factor, self.pivots, _ = dgetrf(matrix.T, overwrite_a=True)

    def solve_newton(self) -> None:
        shortfall = self.complementarity_rhs / self.dual - self.primal_residual
        rhs = self.dual_residual + self._gradient(self._dual_direction(shortfall))
        self.d_x = -dgetrs(self.factor, self.pivots, rhs.ravel())[0].reshape(self.x.shape)
        self.d_dual = self._dual_direction(shortfall - self._linear_part(self.d_x, np.zeros(self.offset.shape)))
        self.d_slack = (self.complementarity_rhs - self.slack * self.d_dual) / self.dual
        # 1 / (the step to the boundary)
        self.inverse_step = max(-(self.d_slack / self.slack).min(), -(self.d_dual / self.dual).min())

    def centring(self) -> tuple[float, float]:
        if self.is_cautious:
            return _CAUTIOUS_SIGMA, 0.0
        step = 1 / max(self.inverse_step, 1.0)
        predicted_mu = float((self.slack + step * self.d_slack) @ (self.dual + step * self.d_dual)) / len(self.slack)
        return max((predicted_mu / self.mu) ** 3, 1e-3), step

    def correct(self, sigma: float, weight: float) -> None:
        self.complementarity_rhs = sigma * self.mu - self.slack * self.dual - weight * self.d_slack * self.d_dual

    def step_length(self, sigma: float) -> float:
        fraction = _CAUTIOUS_FRACTION if self.is_cautious else _FRACTION_TO_BOUNDARY
        return 1 / max(self.inverse_step / fraction, 1.0)

    def advance(self, step: float) -> None:
        self.x = self.x + step * self.d_x
        self.slack = self.slack + step * self.d_slack
        self.dual = self.dual + step * self.d_dual
        self._linearise()

    def _linearise(self) -> None:
        """Find the residuals, μ, and the predictor's right-hand side."""
        self.primal_residual = self._linear_part(self.x, self._parts(self.dual)[0]) - self.slack
        shares, _, high, export = self._parts(self.primal_residual)
        shares += 1 - self.offset
        high += 1
        export -= self.least
        self.dual_residual = self._gradient(self.dual)
        self.mu = float(self.slack @ self.dual) / len(self.slack)
        self.complementarity_rhs = -self.slack * self.dual

    def _parts(self, values: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Views of the four parts: [M, C], [2, C], [2, C] and [1]."""
        a, b, c = self.part_ends
        shape = self.x.shape
        return values[:a].reshape(self.offset.shape), values[a:b].reshape(shape), values[b:c].reshape(shape), values[c:]

    def _linear_part(self, x: Floats, z: Floats) -> Floats:
        """Every inequality's slack without its constant term, where z [M, C] is the dual of w ≥ g."""
        shares = z - (z @ self.weight)[:, None] - np.einsum("mkc,kc->mc", self.use, x)
        return np.concatenate([shares.ravel(), x.ravel(), -x.ravel(), [np.vdot(self.exported, x)]])

    def _gradient(self, duals: Floats) -> Floats:
        """The gradient in x of the Lagrangian at these duals, [2, C]."""
        z, low, high, export = self._parts(duals)
        return self.weight * (np.einsum("mkc,mc->kc", self.use, z) - low + high) - export * self.exported

    def _dual_direction(self, shortfall: Floats) -> Floats:
        """The change of the duals that makes up for a `shortfall` of each inequality, at a fixed x."""
        direction = self.hessian * shortfall
        z = self._parts(direction)[0]
        z += self._parts(self.hessian)[0] * (z @ self.weight / self.mean_damping)[:, None]
        return direction
