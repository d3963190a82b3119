"""The Newton system of `schur` by conjugate gradients, where hundreds of constraints bind among many points.

Only storage ties the steps together, and its wear keeps that tie weak beside what a price does within its own step. So
each step's own block of D + A S Aᵀ is a good preconditioner, and the blocks between steps are never formed.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtrtri
from scipy.sparse.linalg import LinearOperator, cg

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.window import SolverError
from feedermarket_core.solvers.fast.coupling import Coupling, Response
from feedermarket_core.solvers.fast.schur import cholesky
from feedermarket_core.solvers.fast.threads import MOST_THREADS, share_out

_MOST_ITERATIONS = 100
_TOLERANCES = 10.0, 0.3  # of the predictor and of the corrector, as multiples of √μ


class IterativeSchur:
    """The preconditioner for one iteration. D is `diagonal` [n]."""

    def __init__(self, coupling: Coupling, response: Response, diagonal: Floats, mu: float) -> None:
        self._coupling, self._response, self._diagonal, self._mu = coupling, response, diagonal, mu
        order, first = coupling.by_step()
        scales, by_step = np.sqrt(np.abs(response.in_same_step())), np.split(order, first[1:-1])
        blocks: list[Floats] = [np.zeros(0)] * len(by_step)

        def invert(part: int) -> None:
            for t in range(part, len(by_step), MOST_THREADS):
                rows = coupling.rows[coupling.row[by_step[t]]]
                rows *= scales[t]
                upper = cholesky(rows @ rows.T, diagonal[by_step[t]])
                blocks[t] = np.tril(dtrtri(upper)[0].T).ravel()

        share_out(invert, MOST_THREADS)
        columns = [np.tile(equations, len(equations)) for equations in by_step]
        starts = np.append(0, np.diff(first).repeat(np.diff(first)).cumsum())
        # W, such that W (D + A S Aᵀ) Wᵀ has the identity as each step's block.
        self._whiten = sp.csr_array((np.concatenate(blocks), np.concatenate(columns), starts))
        self._last: Floats | None = None

    def solve(self, d_powers: Floats, rhs: Floats, residual: Floats) -> tuple[Floats, Floats, Floats]:
        """As `SchurComplement.solve`, but what is left unsolved stays in the residual of the coupling equations.

        The first call is for the predictor, and the corrector starts from its answer.
        """
        coupling, whiten, diagonal = self._coupling, self._whiten, self._diagonal
        transposed = whiten.T

        def product(vector: Floats) -> Floats:
            multipliers = transposed @ vector
            return whiten @ (diagonal * multipliers - coupling.usage(self._response.to(coupling.prices(multipliers))))

        operator = LinearOperator(whiten.shape, product, dtype=float)
        wanted = whiten @ (residual + coupling.usage(d_powers) + diagonal * rhs)
        tolerance = _TOLERANCES[self._last is not None] * np.sqrt(self._mu)
        self._last, failed = cg(operator, wanted, self._last, rtol=1e-14, atol=tolerance, maxiter=_MOST_ITERATIONS)
        if failed:
            raise SolverError("conjugate gradients did not converge")
        d_multipliers = transposed @ self._last
        return d_multipliers, diagonal * (d_multipliers - rhs), np.zeros_like(rhs)
