"""The extremes of each step, which are all that a summary needs of the tables by node and by line."""

from typing import NamedTuple

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints


class Extreme(NamedTuple):
    """One extreme value, with where and when it occurs."""

    value: float
    row: int  # among the steps
    place: int


class Extremes(NamedTuple):
    """The lowest and the highest value of each step, with the first place that has it. NaN where a step has none."""

    lowest: Floats
    lowest_place: Ints
    highest: Floats
    highest_place: Ints
    has_gap: Flags  # whether any place has no value

    @classmethod
    def of(cls, *by_step: Floats) -> "Extremes":
        """The extremes over one or more arrays, each [steps, places]."""
        lowest, highest = np.fmin.reduce(by_step), np.fmax.reduce(by_step)
        low, high = (function.reduce(ends, axis=1) for function, ends in ((np.fmin, lowest), (np.fmax, highest)))
        low_place, high_place = (lowest == low[:, None]).argmax(axis=1), (highest == high[:, None]).argmax(axis=1)
        return cls(low, low_place, high, high_place, np.isnan(lowest).any(axis=1))

    def least(self) -> Extreme | None:
        """The lowest value of all steps, where it first occurs. None if there are no values."""
        if np.isnan(self.lowest).all():
            return None
        row = int(np.nanargmin(self.lowest))
        return Extreme(float(self.lowest[row]), row, int(self.lowest_place[row]))

    def most(self) -> Extreme | None:
        """The same for the highest value."""
        if np.isnan(self.highest).all():
            return None
        row = int(np.nanargmax(self.highest))
        return Extreme(float(self.highest[row]), row, int(self.highest_place[row]))
