"""The small quadratic programmes of one step, passed straight to a solver because CVXPY's set-up would dominate."""

import clarabel
import numpy as np
import piqp
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.window import SolverError

Range = tuple[Floats, Floats]


def minimise(square: Floats, linear: Floats, bounds: Range, rows: Floats | sp.sparray, row_bounds: Range) -> Floats:
    """The x within `bounds`, with `rows` @ x within `row_bounds`, that minimises Σ ½ square x² + linear x."""
    return minimise_with_duals(square, linear, bounds, rows, row_bounds)[0]


def minimise_with_duals(
    square: Floats, linear: Floats, bounds: Range, rows: Floats | sp.sparray, row_bounds: Range
) -> tuple[Floats, Floats]:
    """Like `minimise`, and with each row's dual: by how much the minimum falls as that row's bounds rise."""
    low, high = row_bounds
    equal = low == high
    duals = np.zeros(len(low))
    if isinstance(rows, np.ndarray):
        solver, as_given = piqp.DenseSolver(), np.asfortranarray
        hessian = np.diag(square)
    else:
        solver, as_given = piqp.SparseSolver(), sp.csc_matrix
        hessian = sp.diags_array(square)
        rows = sp.csr_matrix(rows)
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-10
    solver.setup(
        as_given(hessian),
        linear,
        as_given(rows[equal]),
        low[equal],
        as_given(rows[~equal]),
        low[~equal],
        high[~equal],
        *bounds,
    )
    if solver.solve() == piqp.PIQP_SOLVED:
        duals[equal], duals[~equal] = solver.result.y, solver.result.z_u - solver.result.z_l
        return np.clip(solver.result.x, *bounds), duals
    return _by_clarabel(sp.csc_matrix(hessian), linear, bounds, sp.csr_matrix(rows), row_bounds)


def _by_clarabel(
    hessian: sp.csc_matrix, linear: Floats, bounds: Range, rows: sp.csr_matrix, row_bounds: Range
) -> tuple[Floats, Floats]:
    """The fallback where PIQP fails. Clarabel takes equations and upper bounds only, so a range becomes two rows."""
    low, high = row_bounds
    equal = low == high
    ranged = sp.vstack([rows[~equal], sp.eye(len(linear))])
    upper = np.concatenate([high[~equal], bounds[1], -low[~equal], -bounds[0]])
    finite = np.isfinite(upper)
    matrix = sp.vstack([rows[equal], sp.vstack([ranged, -ranged], "csr")[finite]], "csc")
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(finite.sum()))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    rhs = np.concatenate([low[equal], upper[finite]])
    answer = clarabel.DefaultSolver(hessian, linear, matrix, rhs, cones, settings).solve()
    if answer.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        raise SolverError(f"neither PIQP nor Clarabel solved one step's problem ({answer.status})")
    duals = np.zeros(len(low))
    upper_duals = np.zeros(len(upper))
    duals[equal], upper_duals[finite] = np.split(np.array(answer.z), [equal.sum()])
    duals[~equal] = -np.diff(upper_duals.reshape(2, -1), axis=0)[0, : (~equal).sum()]
    return np.clip(answer.x, *bounds), duals
