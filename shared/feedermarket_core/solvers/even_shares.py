"""The second stage of (3) for one step, by Mehrotra's method.

    minimise ½ Σ weight (w - 1)²   so that   w ≥ g(x),   Σ weight w = 1 in each row,   0 ≤ x ≤ 1,   exported·x ≥ least

There is a share w for each of M rows and C classes, which makes a general solver slow on a long feeder. But with z
the multiplier of w ≥ g, the optimum has w - 1 = z - Σ weight z. So shares drop out, and a Newton step is one dense
system in the 2C values of x: a 2 × 2 block for each class, and a term of rank one for each row.
"""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.window import SolverError

_MOST_ITERATIONS = 80
_CLOSE, _CLOSE_ENOUGH = 1e-11, 1e-8


def even_shares(use: Floats, offset: Floats, weight: Floats, exported: Floats, least: float) -> Floats:
    """x, [2, C], where g = `offset` [M, C] + Σ `use` [M, 2, C] × x. `weight` [C] adds up to one."""
    problem = _Problem(use, offset, weight, exported, least)
    best, best_error = problem.x, np.inf
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            error = problem.linearise()
            if error < best_error:
                best, best_error = problem.x, error
            if not error > _CLOSE or (best_error < _CLOSE_ENOUGH and error > best_error):
                break
            problem.step()
    if not best_error < _CLOSE_ENOUGH:
        raise SolverError(f"the evenest shares were found only to {best_error:.1g}")
    return np.clip(best, 0, 1)


class _Problem:
    """Slacks and multipliers stand end to end: w ≥ g [M C], x ≥ 0 [2 C], x ≤ 1 [2 C], and the export [1]."""

    def __init__(self, use: Floats, offset: Floats, weight: Floats, exported: Floats, least: float) -> None:
        self.use, self.offset, self.weight, self.exported, self.least = use, offset, weight, exported, least
        self.x = np.full(exported.shape, 0.5)
        self.cuts = np.cumsum([offset.size, exported.size, exported.size])
        size = max(1.0, float(np.abs(use).max()) / 2)
        self.slack = np.concatenate([np.full(offset.size, size), np.full(2 * exported.size + 1, 0.5)])
        self.dual = size**2 / self.slack
        self.dual[offset.size :] *= 1 + len(use) / 10

    def _parts(self, values: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        (a, b, c), shape = self.cuts, self.x.shape
        return values[:a].reshape(self.offset.shape), values[a:b].reshape(shape), values[b:c].reshape(shape), values[c:]

    def _room(self, x: Floats, z: Floats) -> Floats:
        """The linear part of every constraint."""
        shares = z - (z @ self.weight)[:, None] - np.einsum("mkc,kc->mc", self.use, x)
        return np.concatenate([shares.ravel(), x.ravel(), -x.ravel(), [np.vdot(self.exported, x)]])

    def _pull(self, duals: Floats) -> Floats:
        """Of all multipliers on x, [2, C]."""
        z, low, high, export = self._parts(duals)
        return self.weight * (np.einsum("mkc,mc->kc", self.use, z) - low + high) - export * self.exported

    def linearise(self) -> float:
        """Returns the largest error."""
        self.unmet = self._room(self.x, self._parts(self.dual)[0]) - self.slack
        shares, _, high, export = self._parts(self.unmet)
        shares += 1 - self.offset
        high += 1
        export -= self.least
        self.residual = self._pull(self.dual)
        self.product = float(self.slack @ self.dual) / len(self.slack)
        scale = 1 + np.abs(self._parts(self.dual)[1:3]).max()
        return max(self.product, 1e-2 * np.abs(self.unmet).max(), 1e-4 * np.abs(self.residual).max() / scale)

    def step(self) -> None:
        weight, count, pairs = self.weight, len(self.weight), self.cuts[0]
        stiff = self.dual / self.slack
        loose = 1 / (1 + self._parts(stiff)[0])
        stiff[:pairs] *= loose.ravel()
        taut, low, high, export = self._parts(stiff)
        give = loose @ weight
        weighted = self.use * (weight * taut)[:, None]
        rows = np.vstack([weighted.reshape(-1, 2 * count), self.exported.ravel()])
        rows *= np.sqrt(np.append(1 / give, export))[:, None]
        matrix = rows.T @ rows
        blocks = np.einsum("mkc,mjc->kjc", weighted, self.use)
        blocks[[0, 1], [0, 1]] += weight * (low + high)
        matrix.reshape(2, count, 2, count)[:, np.arange(count), :, np.arange(count)] += blocks.transpose(2, 0, 1)
        matrix[np.diag_indices_from(matrix)] *= 1 + 1e-14
        factor, pivots, _ = dgetrf(matrix.T, overwrite_a=True)  # unlike Cholesky's, it outlives a rounded pivot

        def duals_for(lacking: Floats) -> Floats:
            moves = stiff * lacking
            z = self._parts(moves)[0]
            z += taut * (z @ weight / give)[:, None]
            return moves

        def newton(missing: Floats) -> tuple[Floats, Floats, Floats, float]:
            lacking = missing / self.dual - self.unmet
            force = self.residual + self._pull(duals_for(lacking))
            x = -dgetrs(factor, pivots, force.ravel())[0].reshape(self.x.shape)
            dual = duals_for(lacking - self._room(x, 0 * taut))
            slack = (missing - self.slack * dual) / self.dual
            return x, slack, dual, max(-(slack / self.slack).min(), -(dual / self.dual).min())

        _, slack, dual, steepest = newton(-self.slack * self.dual)
        step = 1 / max(steepest, 1.0)
        left = float((self.slack + step * slack) @ (self.dual + step * dual)) / len(slack) / self.product
        x, slack, dual, steepest = newton(
            max(left**3, 1e-3) * self.product - self.slack * self.dual - step * slack * dual
        )
        step = 1 / max(steepest / 0.995, 1.0)
        self.x, self.slack, self.dual = self.x + step * x, self.slack + step * slack, self.dual + step * dual
