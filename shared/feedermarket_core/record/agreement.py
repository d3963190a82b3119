"""Compares a logged value with the one that the audit derives."""

from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats

ROUNDING = 1e-9
AC_ROUNDING = 1e-6


def differ(stated: Any, expected: Any, allowed: Floats | float | None = None) -> bool:
    stated, expected = np.asarray(stated, float), np.asarray(expected, float)
    allowed = ROUNDING * np.abs(expected).max(initial=1e-3) if allowed is None else allowed
    return stated.shape != expected.shape or not (np.abs(stated - expected) <= allowed).all()
