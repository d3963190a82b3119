"""The search for the voltages at which inverters, by following their curves, cause those same voltages."""

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints

MOST_ITERATIONS = 500
_TOLERANCE_PU = 1e-9


class CurveIteration:
    """Aitken's relaxation of the voltages [I, X] at which I inverters read their curves, in X independent cases."""

    def __init__(self, first_pu: Floats) -> None:
        self.v_pu = first_pu.copy()
        self._residual = np.zeros(first_pu.shape)
        self._damping = np.full(first_pu.shape[1], 0.5)

    def advance(self, cases: Ints, caused_pu: Floats) -> Flags:
        """Move `v_pu` on in m cases, given the voltages [I, m] that it caused. Those that converged stay put."""
        residual, before = caused_pu - self.v_pu[:, cases], self._residual[:, cases]
        has_converged: Flags = np.all(np.abs(residual) <= _TOLERANCE_PU, axis=0)
        change = residual - before
        factor = -(before * change).sum(axis=0) / np.maximum((change**2).sum(axis=0), 1e-300)
        self._damping[cases] = np.clip(self._damping[cases] * np.where(factor > 0, factor, 1.0), 0.02, 1.0)
        self._residual[:, cases] = residual
        self.v_pu[:, cases] += self._damping[cases] * ~has_converged * residual
        return has_converged
