"""Carries a series over from one window of the receding horizon to the next."""

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints


def next_steps(known: int, steps: int) -> Ints:
    """For each of the next window's `steps`, its place in a window of `known` steps. The last place repeats."""
    return np.minimum(np.arange(1, steps + 1), known - 1)


def a_step_on(series: Floats, steps: int) -> Floats:
    """A series [..., T] of one window, as a guess for the `steps` of the next."""
    return series[..., next_steps(series.shape[-1], steps)]
