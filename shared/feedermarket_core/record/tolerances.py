"""The tolerances with which the audit and the summary judge a run's values."""

from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.network.model import NetworkModel

ROUNDING = 1e-9  # relative
AC_ROUNDING = 1e-6  # relative, for results of an AC power flow
AC_BEYOND_PU, AC_BEYOND_RATING = 1e-3, 1e-2  # how far past its limit a voltage or a flow may be without a violation


def differ(stated: Any, expected: Any, allowed: Floats | float | None = None) -> bool:
    """Whether two values differ in shape, or by more than `allowed`. By default only rounding is allowed."""
    stated, expected = np.asarray(stated, float), np.asarray(expected, float)
    allowed = ROUNDING * np.abs(expected).max(initial=1e-3) if allowed is None else allowed
    return stated.shape != expected.shape or not (np.abs(stated - expected) <= allowed).all()


def ac_tolerances(network: NetworkModel) -> Floats:
    """[M]: how far past each constraint a step may be without a violation, in pu or as a share of a rating."""
    return np.where([constraint.is_thermal for constraint in network.constraints], AC_BEYOND_RATING, AC_BEYOND_PU)
