"""The working set: the constraints that are in the solver's problem in each step. Others join once violated."""

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.model.window import Window

_FEW_SENSITIVITIES = 2500  # a network with no more carries all its constraints from the start
_VIOLATED = 1e-8  # of a constraint's scale
_MOST_AT_ONCE = 100  # in one step
_CROWDED = 20  # violated constraints in one step
_MANY_POINTS = 400  # with more, each carried constraint adds much to an iteration's time
_NEARLY_BINDING = 0.2  # of a constraint's scale
_EXPECTED = 0.02  # of its scale: a constraint with no more room at a warm start is carried


class WorkingSet:
    """The constraints that are in the solver's problem, as the flags `carried` [M, T]. None is ever dropped.

    `lean` [T, K] biases the barrier of reactive power: it is 1 where a point should rather absorb, -1 where it should
    supply, and otherwise 0. Without it, reactive power that has no price stays in the middle of its range, until
    hundreds of constraints have joined only to push it aside. The bias costs iterations, so only a network with many
    connection points gets it.
    """

    def __init__(self, window: Window) -> None:
        self._window, network = window, window.network
        is_first = window.first_identical_constraint == np.arange(len(network.constraints))
        self._distinct = (is_first & (network.largest_sensitivity > 0))[:, None].repeat(window.steps, axis=1)
        is_small = self._distinct[:, 0].sum() * len(network.point_names) <= _FEW_SENSITIVITIES
        self.carried: Flags = self._distinct & is_small
        self.is_complete = bool(is_small)
        self.has_many_points = len(network.point_names) > _MANY_POINTS
        self.lean = np.zeros((window.steps, len(network.point_names)))

    def violated(self, usage: Floats) -> Flags:
        """[M, T]: the constraints that are left out, and that this usage [M, T] violates. Crowded steps get a lean."""
        window = self._window
        violated = self._distinct & ~self.carried & (usage - window.bound > _VIOLATED * window.scale)
        if self.has_many_points:
            self._lean_from(violated)
        return violated

    def lean_from_nearly_binding(self, usage: Floats) -> None:
        self._lean_from(self._within(_NEARLY_BINDING, usage))

    def _lean_from(self, constraints: Flags) -> None:
        crowded = (constraints.sum(axis=0) > _CROWDED) & ~self.lean.any(axis=1)
        if crowded.any():
            _, per_kvar = self._window.network.limit_cost(constraints[:, crowded] / self._window.scale[:, crowded])
            self.lean[crowded] = np.sign(per_kvar.T)

    def _within(self, share: float, usage: Floats) -> Flags:
        """[M, T]: the constraints that this usage leaves less than a `share` of their scale."""
        return self._distinct & (self._window.bound - usage < share * self._window.scale)

    def add_nearly_binding(self, usage: Floats) -> None:
        self.add_worst(self._within(_NEARLY_BINDING, usage), usage)

    def add_expected(self, was_priced: Flags, usage: Floats) -> None:
        """For a warm start: the constraints [M, T] that had a price, and those that its first `usage` nearly meets."""
        self.carried |= self._distinct & was_priced
        self.add_worst(self._within(_EXPECTED, usage) & ~self.carried, usage)

    def add_worst(self, violated: Flags, usage: Floats) -> Flags:
        """Adds the `violated` constraints, at most `_MOST_AT_ONCE` in each step, and returns those added [M, T]."""
        window, added = self._window, violated.copy()
        for t in np.flatnonzero(violated.sum(axis=0) > _MOST_AT_ONCE):
            found = np.flatnonzero(violated[:, t])
            excess_kw = (usage[found, t] - window.bound[found, t]) / window.network.largest_sensitivity[found]
            added[found[np.argsort(excess_kw, kind="stable")[:-_MOST_AT_ONCE]], t] = False
        self.carried |= added
        return added
