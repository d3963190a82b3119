"""The search for an AC correction under which the executed step meets every limit in an AC power flow."""

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.model.window import Dispatch, Window
from feedermarket_core.network.correction import Correction
from feedermarket_core.network.model import NetworkModel
from feedermarket_core.network.phased.allowance import CLEARANCE_PU, CLEARANCE_RATING

MOST_CHECKS = 50

_PATIENT_CHECKS = 20  # after these, a safe dispatch will do even if it wastes some capacity
_BEYOND_PU, _SHORT_PU = 5e-4, 1.5e-3  # how far a voltage may pass its limit, and stop short of one that is priced
_BEYOND_RATING, _SHORT_OF_RATING = 3e-3, 1e-2
_LOSSES_WITHIN = 0.02


class CorrectionSearch:
    """A fixed-point iteration on the correction of one window.

    Errors grow with the square of the flows, so taking each new one in full can oscillate. Steps are therefore relaxed.
    """

    def __init__(self, network: NetworkModel, uncorrected: Window, first: Correction) -> None:
        self._network, self._uncorrected, self._correction = network, uncorrected, first
        self.window = uncorrected.corrected(network, first)  # the one to clear next
        self._is_thermal = np.array([constraint.is_thermal for constraint in network.constraints])
        self._most_beyond = np.where(self._is_thermal, _BEYOND_RATING, _BEYOND_PU)
        self._checks = 0
        self._last_gap: Floats | None = None
        self._relaxation = np.ones(uncorrected.steps)

    def accepts(self, dispatch: Dispatch, binding: Flags, bought_kw: float, measured: Correction) -> bool:
        """Whether the first step of this `dispatch` of `window` may be executed, given the error `measured` at it.

        It has to be safe in AC, the losses that are bought (`bought_kw`) have to match those measured, and no `binding`
        [M] bound may be too tight.
        """
        network, window, bound = self._network, self.window, self._uncorrected.bound[:, 0]
        true_bound, per_pu, thermal = self._true_bound(measured), network.usage_per_pu(bound), self._is_thermal
        most_wasted = np.where(thermal, _SHORT_OF_RATING, _SHORT_PU)
        if window.allowance is not None:
            may_shed = not dispatch.shed_kw.size or dispatch.shed_kw[:, 0].sum() > 1e-6 * window.power_unit_kw
            if may_shed:  # a limit that was relaxed for the homes' load must leave room for all of that load
                clearance = np.where(thermal, CLEARANCE_RATING, CLEARANCE_PU)
                most_wasted = np.where(window.allowance[:, 0] > 0, clearance / 2, most_wasted)
        is_safe = ((self._usage(dispatch) - true_bound) / per_pu <= self._most_beyond).all()
        wasted_pu = (true_bound - window.bound[:, 0]) / per_pu
        is_tight = (wasted_pu <= most_wasted)[binding].all()
        true_losses_kw = measured.losses_kw[0] if window.upstream.limits()[0, 0] > 0 else 0.0
        losses_match = abs(bought_kw - true_losses_kw) <= _LOSSES_WITHIN * true_losses_kw + 1e-4 * window.power_unit_kw
        is_good_enough = (is_tight and losses_match) or self._checks >= _PATIENT_CHECKS
        return bool(is_safe and is_good_enough)

    def uncorrectable_constraint(self, dispatch: Dispatch, measured: Correction) -> str | None:
        """The name of a constraint that the dispatch violates in AC, and whose bound cannot be tightened any further.

        A corrected bound always allows doing nothing. That is too loose where exports and imports cancel in the linear
        model, but their losses alone take the constraint past its limit.
        """
        network, uncorrected = self._network, self._uncorrected
        tightest = uncorrected.corrected(network, measured).bound[:, 0]
        beyond = np.minimum(self._usage(dispatch), tightest) - self._true_bound(measured)
        in_tolerances = beyond / network.usage_per_pu(uncorrected.bound[:, 0]) / self._most_beyond
        return network.constraints[in_tolerances.argmax()].name if in_tolerances.max() > 1 else None

    def _usage(self, dispatch: Dispatch) -> Floats:
        """[M]: each constraint's usage in the first step, in the linear model."""
        window = self.window
        return self._network.usage(window.by_point(dispatch.p_kw[:, 0]), window.by_point(dispatch.q_kvar[:, 0]))

    def _true_bound(self, measured: Correction) -> Floats:
        """[M]: the first step's bounds that make up for this error. Where limits can be relaxed, after that."""
        if self.window.allowance is not None:
            return self._uncorrected.corrected(self._network, measured).bound[:, 0]
        return self._uncorrected.bound[:, 0] + self._network.usage_error(measured.error)[:, 0]

    def move_towards(self, measured: Correction) -> None:
        """Moves the correction towards the `measured` one, and makes the next `window`. It relaxes by Aitken's rule."""
        network, old = self._network, self._correction
        gap = network.usage_error(measured.error - old.error) / self._uncorrected.scale
        if self._last_gap is not None:
            change = gap - self._last_gap
            secant = -(self._last_gap * change).sum(axis=0) / np.maximum((change**2).sum(axis=0), 1e-30)
            self._relaxation = np.where(secant > 0, np.clip(self._relaxation * secant, 0.1, 1.0), 1.0)
        self._last_gap = gap
        self._checks += 1
        self._correction = Correction(
            old.error + self._relaxation * (measured.error - old.error),
            old.losses_kw + self._relaxation * (measured.losses_kw - old.losses_kw),
        )
        self.window = self._uncorrected.corrected(network, self._correction)
