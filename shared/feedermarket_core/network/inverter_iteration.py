"""The search for the voltages at which inverters, by following their curves, cause those same voltages.

Reading the curves at the last power flow's voltages does not converge on a weak feeder, where the loop's gain is far
above 1. So the voltages that they read move only a share of the way, which Aitken's rule sets from the last two moves.
"""

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints

MOST_CURVE_ITERATIONS = 2000
_FIRST_SHARE = 0.5
_LEAST_SHARE = 1e-4
_MOST_GROWTH = 2.0  # of the share in one move, since a flat part of a curve says nothing of the steep part next to it
_LONGEST_MOVE_PU = 0.02


class CurveIteration:
    """`v_pu` [I, X] are the voltages at which I inverters read their curves, in X independent cases."""

    def __init__(self, first_pu: Floats, tolerance_pu: float = 1e-9) -> None:
        self.v_pu, self._tolerance_pu = first_pu.copy(), tolerance_pu
        self._move, self._residual = np.zeros(first_pu.shape), np.zeros(first_pu.shape)
        self._share = np.full(first_pu.shape[1], _FIRST_SHARE)

    def advance(self, cases: Ints, caused_pu: Floats) -> Flags:
        """Move `v_pu` on in m cases, given the voltages [I, m] that it caused. Returns those that agree, which stay."""
        residual = caused_pu - self.v_pu[:, cases]
        move, change, share = self._move[:, cases], residual - self._residual[:, cases], self._share[cases]
        moved, changed, against = (move**2).sum(axis=0), (change**2).sum(axis=0), -(move * change).sum(axis=0)
        # Where the last move did not bring the voltages closer, only the size of its effect is known.
        inverse_gain = np.where(against > 0, against, np.sqrt(moved * changed)) / np.maximum(changed, 1e-300)
        share = np.where(moved > 0, np.clip(inverse_gain, _LEAST_SHARE, np.minimum(_MOST_GROWTH * share, 1.0)), share)

        apart_pu = np.abs(residual).max(axis=0)
        agrees: Flags = apart_pu <= self._tolerance_pu
        move = residual * np.where(agrees, 0.0, share / np.maximum(share * apart_pu / _LONGEST_MOVE_PU, 1.0))
        self._share[cases], self._residual[:, cases], self._move[:, cases] = share, residual, move
        self.v_pu[:, cases] += move
        return agrees
