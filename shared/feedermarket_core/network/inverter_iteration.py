"""The search for the voltages at which inverters, by following their curves, cause those same voltages.

Reading the curves at the last power flow's voltages does not converge on a weak feeder, where the loop's gain is far
above 1. So the voltages that they read move only a share of the way, which Aitken's rule sets from the last two moves.
"""

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints, contiguous
from feedermarket_core.base.jit import inner, kernel

FIRST_SHARE = 0.5
_LEAST_SHARE = 1e-4
_MOST_GROWTH = 2.0  # of the share in one move, since a flat part of a curve says nothing of the steep part next to it
_LONGEST_MOVE_PU = 0.02
# The rows of one case's state [3, I]: the voltages that the inverters read, their last move, and the last residual.
READ, _MOVE, _RESIDUAL = range(3)


class CurveIteration:
    """The search in X independent cases, from the voltages `first_pu` [I, X]."""

    def __init__(self, first_pu: Floats, tolerance_pu: float = 1e-9) -> None:
        self._states, self._tolerance_pu = np.zeros((first_pu.shape[1], 3, len(first_pu))), tolerance_pu
        self._states[:, READ] = first_pu.T
        self._shares = np.full(first_pu.shape[1], FIRST_SHARE)

    @property
    def v_pu(self) -> Floats:
        """[I, X]: the voltages at which the inverters read their curves."""
        return self._states[:, READ].T

    def advance(self, cases: Ints, caused_pu: Floats) -> Flags:
        """Move `v_pu` on in m cases, given the voltages [I, m] that it caused. Returns those that agree, which stay."""
        return _advance_each(self._states, self._shares, cases, contiguous(caused_pu.T), self._tolerance_pu)


@kernel
def _advance_each(states: Floats, shares: Floats, cases: Ints, caused_pu: Floats, tolerance_pu: float) -> Flags:
    agrees = np.zeros(len(cases), np.bool_)
    for at in range(len(cases)):
        agrees[at], shares[cases[at]] = advance(states[cases[at]], shares[cases[at]], caused_pu[at], tolerance_pu)
    return agrees


@inner
def advance(state: Floats, share: float, caused_pu: Floats, tolerance_pu: float) -> tuple[bool, float]:
    """One case's move, given the voltages [I] that it caused. Returns whether they agree, and the share of the move."""
    moved = changed = against = apart_pu = 0.0
    agrees = True
    for i in range(len(caused_pu)):
        residual = caused_pu[i] - state[READ, i]
        change = residual - state[_RESIDUAL, i]
        moved, changed, against = moved + state[_MOVE, i] ** 2, changed + change**2, against - state[_MOVE, i] * change
        apart_pu = max(apart_pu, abs(residual))
        agrees &= abs(residual) <= tolerance_pu
        state[_RESIDUAL, i] = residual
    if moved > 0:
        # Where the last move did not bring the voltages closer, only the size of its effect is known.
        inverse_gain = (against if against > 0 else np.sqrt(moved * changed)) / max(changed, 1e-300)
        share = min(max(inverse_gain, _LEAST_SHARE), min(_MOST_GROWTH * share, 1.0))
    taken = 0.0 if agrees else share / max(share * apart_pu / _LONGEST_MOVE_PU, 1.0)
    for i in range(len(caused_pu)):
        state[_MOVE, i] = taken * state[_RESIDUAL, i]
        state[READ, i] += state[_MOVE, i]
    return agrees, share
