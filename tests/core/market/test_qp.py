import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.solvers import qp


@pytest.mark.parametrize("by_clarabel", [False, True])
def test_a_dual_is_what_raising_its_row_saves(by_clarabel, monkeypatch):
    if by_clarabel:
        monkeypatch.setattr(qp.piqp, "PIQP_SOLVED", None)
    bounds = np.full(4, -np.inf), np.full(4, 9.0)
    row_bounds = np.array([2, -np.inf, 4, -1]), np.array([2, -3, np.inf, 1])
    x, duals = qp.minimise_with_duals(np.ones(4), np.zeros(4), bounds, np.eye(4), row_bounds)
    assert_allclose([x, duals], [[2, -3, 4, 0], [-2, 3, -4, 0]], atol=1e-7)
