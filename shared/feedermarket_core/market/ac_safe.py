"""The search for bounds under which the executed step holds in an AC power flow."""

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.clearing import Clearing
from feedermarket_core.model.window import Window
from feedermarket_core.network.correction import Correction

MOST_CHECKS = 50

_PATIENT_CHECKS = 20  # after these, a safe dispatch will do even if it wastes some capacity
_BEYOND_PU, _SHORT_PU = 5e-4, 1.5e-3  # how far a voltage may pass its limit, and stop short of one that is priced
_BEYOND_RATING, _SHORT_OF_RATING = 3e-3, 1e-2
_LOSSES_WITHIN = 0.02


class Search:
    """Errors grow with the square of the flows, so taking each new one in full can swing. Steps are relaxed."""

    def __init__(self, first: Correction) -> None:
        self.correction, self._checks = first, 0
        self._last_gap: Floats | None = None
        self._relaxation = np.ones(len(first.losses_kw))

    def holds(
        self, uncorrected: Window, window: Window, cleared: Clearing, measured: Correction, carried: bool
    ) -> bool:
        """Whether the first step may be executed. If not, `correction` is the next to try."""
        grid, dispatch, self._checks = window.grid, cleared.dispatch, self._checks + 1
        usage = grid.usage(window.by_point(dispatch.p_kw[:, 0]), window.by_point(dispatch.q_kvar[:, 0]))
        excess = usage - measured.shift(grid)[:, 0] - uncorrected.bound[:, 0]
        thermal = np.array([name.startswith("thermal") for name in grid.rows])
        rating = grid.limit - grid.bound + uncorrected.bound[:, 0]
        excess /= np.where(thermal, rating, 2 * np.sqrt(np.abs(grid.limit)) * grid.feeder.base_kv)
        safe = (excess <= np.where(thermal, _BEYOND_RATING, _BEYOND_PU)).all()
        tight = (excess >= -np.where(thermal, _SHORT_OF_RATING, _SHORT_PU))[cleared.prices.limit_c[:, 0] > 0].all()
        due_kw = measured.losses_kw[0] * (window.upstream.limits()[0, 0] > 0)
        paid = abs(window.bought_losses_kw[0] - due_kw) <= _LOSSES_WITHIN * due_kw + 1e-4 * window.power_unit_kw
        if carried and safe and ((tight and paid) or self._checks > _PATIENT_CHECKS):
            return True
        self._move_towards(measured, window)
        return False

    def _move_towards(self, measured: Correction, window: Window) -> None:
        """Aitken's rule, for each step."""
        grid, old = window.grid, self.correction
        gap = (measured.shift(grid) - old.shift(grid)) / grid.bound[:, None]
        if self._last_gap is not None:
            change = gap - self._last_gap
            secant = -(self._last_gap * change).sum(axis=0) / np.maximum((change**2).sum(axis=0), 1e-30)
            self._relaxation = np.where(secant > 0, np.clip(self._relaxation * secant, 0.1, 1.0), 1.0)
        self._last_gap, part = gap, self._relaxation
        self.correction = Correction(
            old.error + part * (measured.error - old.error), old.losses_kw + part * (measured.losses_kw - old.losses_kw)
        )
