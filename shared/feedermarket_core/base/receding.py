"""Carries a series over from one window of the receding horizon to the next."""

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints


def next_steps(known: int, steps: int) -> Ints:
    """For each of the next window's `steps`, its index in the previous window, which had `known` steps.

    Steps beyond the end of the previous window get its last index.
    """
    return np.minimum(np.arange(1, steps + 1), known - 1)


def a_step_on(series: Floats, steps: int) -> Floats:
    """A series [..., T] of one window, shifted by a step to serve as a guess for the next window of `steps`."""
    return series[..., next_steps(series.shape[-1], steps)]
