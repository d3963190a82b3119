"""The Newton system of `schur` by conjugate gradients, where hundreds of constraints bind among many points.

Only storage ties the steps together, and its wear keeps that tie weak beside what a price does within its own step. So
each step's own block of D + A S Aᵀ is a good preconditioner, and the blocks between steps are never formed.
"""

from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.jit import kernel
from feedermarket_core.model.window import SolverError
from feedermarket_core.solvers.fast.coupling import Coupling, Response
from feedermarket_core.solvers.fast.schur import cholesky
from feedermarket_core.solvers.fast.threads import MOST_THREADS, share_out, threads_for

_MOST_ITERATIONS = 100
_TOLERANCES = 10.0, 0.3  # of the predictor and of the corrector, as multiples of √μ
_NEGLIGIBLE = 1e-4  # of the points' median response in p. The preconditioner leaves out a smaller one in q


class IterativeSchur:
    """The preconditioner for one iteration: the Cholesky factor L of each step's block. D is `diagonal` [n]."""

    def __init__(self, coupling: Coupling, response: Response, diagonal: Floats, mu: float) -> None:
        self._coupling, self._response, self._diagonal, self._mu = coupling, response, diagonal, mu
        self._order, self._first = coupling.by_step()
        self._in_same_step = np.abs(response.in_same_step())
        # Most reactive power is at a limit, and then responds to no price. The root's is always kept.
        usual = np.median(self._in_same_step[:, : coupling.points], axis=1, keepdims=True)
        self._is_kept = self._in_same_step > _NEGLIGIBLE * usual
        self._is_kept[:, : coupling.points] = self._is_kept[:, -1] = True
        sizes = np.diff(self._first)
        self._factor_at = np.append(0, np.cumsum(sizes**2))
        self._factors = np.empty(self._factor_at[-1])
        largest_first = iter(np.argsort(-sizes).tolist())

        def take_steps(_: int) -> None:
            for t in largest_first:
                self._factorise(t)

        share_out(take_steps, MOST_THREADS)
        self._last: Floats | None = None

    def _factorise(self, t: int) -> None:
        coupling, response, is_kept = self._coupling, self._in_same_step[t], self._is_kept[t]
        equations = self._order[self._first[t] : self._first[t + 1]]
        rows = _scaled_rows(coupling.rows, coupling.row[equations], np.flatnonzero(is_kept), np.sqrt(response[is_kept]))
        upper = cholesky(rows @ rows.T, self._diagonal[equations])
        self._factors[self._factor_at[t] : self._factor_at[t + 1]] = upper.T.ravel()

    def _whitened(self, values: Floats) -> Floats:
        """L⁻¹ `values`, in the order of the steps."""
        return self._substituted(values[self._order], is_transposed=False)

    def _unwhitened(self, vector: Floats) -> Floats:
        """L⁻ᵀ `vector`, in the order of the equations."""
        values = np.empty(len(vector))
        values[self._order] = self._substituted(vector.copy(), is_transposed=True)
        return values

    def _substituted(self, vector: Floats, is_transposed: bool) -> Floats:
        parts = threads_for(len(self._factors) // 2)
        share_out(
            partial(_substitute, self._factors, self._factor_at, self._first, vector, is_transposed, parts), parts
        )
        return vector

    def solve(self, d_powers: Floats, rhs: Floats, residual: Floats) -> tuple[Floats, Floats, Floats]:
        """As `SchurComplement.solve`, but what is left unsolved stays in the residual of the coupling equations.

        The first call is for the predictor, and the corrector starts from its answer.
        """
        coupling, diagonal = self._coupling, self._diagonal

        def product(vector: Floats) -> Floats:
            multipliers = self._unwhitened(vector)
            return self._whitened(
                diagonal * multipliers - coupling.usage(self._response.to(coupling.prices(multipliers)))
            )

        operator = LinearOperator((len(rhs), len(rhs)), product, dtype=float)
        wanted = self._whitened(residual + coupling.usage(d_powers) + diagonal * rhs)
        tolerance = _TOLERANCES[self._last is not None] * np.sqrt(self._mu)
        self._last, failed = cg(operator, wanted, self._last, rtol=1e-14, atol=tolerance, maxiter=_MOST_ITERATIONS)
        if failed:
            raise SolverError("conjugate gradients did not converge")
        d_multipliers = self._unwhitened(self._last)
        return d_multipliers, diagonal * (d_multipliers - rhs), np.zeros_like(rhs)


@kernel
def _scaled_rows(rows: Floats, chosen: Ints, columns: Ints, scale: Floats) -> Floats:
    scaled = np.empty((len(chosen), len(columns)))
    for at in range(len(chosen)):
        row = rows[chosen[at]]
        for k in range(len(columns)):
            scaled[at, k] = row[np.uint64(columns[k])] * scale[k]
    return scaled


@kernel
def _substitute(
    factors: Floats, factor_at: Ints, first: Ints, vector: Floats, is_transposed: bool, parts: int, part: int
) -> None:
    """Solve with L, or with its transpose, in place. It does one `part` of the steps, of so many `parts`."""
    for t in range(part, len(first) - 1, parts):
        x = vector[first[t] : first[t + 1]]
        lower = factors[factor_at[t] : factor_at[t + 1]].reshape(len(x), len(x))
        if is_transposed:
            for i in range(len(x) - 1, -1, -1):
                x[i] = found = x[i] / lower[i, i]
                for j in range(i):
                    x[j] -= lower[i, j] * found
        else:
            for i in range(len(x)):
                known = 0.0
                for j in range(i):
                    known += lower[i, j] * x[j]
                x[i] = (x[i] - known) / lower[i, i]
