"""The largest export and import limits that are safe in the AC power flow.

A corner is a case in which each connection point is at its export or its import limit. The three stages of `kw_limits`
first find limits that are safe at two corners: all export, and all import. `worst_use` then searches for other corners
that violate a constraint. Those are added and the limits are found again, until it finds none.
"""

import math
from functools import partial

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.market.kw_limits import Applicants, Limits, SafeFor, Stage, by_point, in_stages
from feedermarket_core.market.worst_use import (
    TOLERANCE,
    CornerSearch,
    StepFlow,
    full_use_corners,
    injections_kw,
    needs_search,
)
from feedermarket_core.network.model import NetworkModel, RunFlow

_WITHIN = 0.005  # a level that is this much higher than the one found is unsafe
_LEAST_KW = 1e-3  # for each home: levels whose limits differ by less count as the same
_UNLOADED = 1e-6  # a stage that adds no more than this to an excess does not load the constraint
_SECANT_TRIALS = 8  # after these, bisection
_LEVEL_BITS = 14
_MOST_PASSES = 30
_LEAST_MARGIN = 1e-3  # of an excess, where controls keep breaking a constraint


def ac_safe_limits(
    network: NetworkModel,
    run_flow: RunFlow,
    steps: Ints,
    settings: Floats | None,
    applicants: Applicants,
    bound: Floats,
    safe_for: SafeFor,
) -> Limits:
    """The limits [C, T] in these steps of a run [T], whose `worst_excess` is at most `TOLERANCE`.

    The bounds [M, T] include any allowance, and no AC correction. Each step is solved alone, with the controls starting
    from `settings`.
    """
    export_kw, import_kw = np.zeros((2, *applicants.load_kw.shape))
    for t, step in enumerate(steps):
        flow = StepFlow(network, run_flow, step, settings, bound[:, t])
        if np.isfinite(flow.idle_excess).all():
            export_kw[:, [t]], import_kw[:, [t]] = _StepLimits(flow, applicants.in_step(t)).find(safe_for)
    return export_kw, import_kw


class _StepLimits:
    """The search for one step's limits, which have to be safe at J corners."""

    def __init__(self, flow: StepFlow, applicants: Applicants) -> None:
        self._flow, self._network, self._applicants = flow, flow.network, applicants
        self._corners = full_use_corners(flow.network)  # [J, K]
        self._solved = {np.zeros(self._corners.shape[1]).tobytes(): flow.idle_excess}  # [M], by the injections

    def find(self, safe_for: SafeFor) -> Limits:
        """The largest safe limits [C, 1], or zero if no pass finds any that are safe."""
        margin, climbs = np.zeros(len(self._flow.idle_excess)), 0
        for _ in range(_MOST_PASSES):
            aim = np.maximum(-margin, self._flow.idle_excess / 2)[:, None]
            limits = in_stages(self._applicants, safe_for, partial(self._largest_level, aim))
            if not needs_search(self._flow, safe_for):
                return limits
            search = CornerSearch(self._flow, self._by_point(limits))
            search.run(until_broken=True)
            if not len(unsafe := search.unsafe_corners()):
                return limits
            self._corners = np.vstack([self._corners, unsafe])
            climbs += search.has_climbed
            if climbs > 1 and self._flow.has_controls:  # as taps move, some corner is always a little worse still
                margin += np.where(search.excess > TOLERANCE, np.maximum(search.excess, _LEAST_MARGIN), 0.0)
        return 0 * limits[0], 0 * limits[1]

    def _largest_level(self, aim: Floats, stage: Stage) -> float:
        """The stage's highest level, to within `_WITHIN`, at which no excess is above `aim` [M, 1].

        The first trial comes from the linear model, and each later one from the secants of all constraints.
        """
        top = float(stage.top_level[0])
        least_rise = _LEAST_KW / (stage.rate_kw[:, 0] / self._applicants.homes).max(initial=1e-9)
        at_start = self._excess(stage.limits_at(0.0))
        allowed = np.maximum(aim, at_start + _UNLOADED)
        last_level, last_over, slope = 0.0, at_start - allowed, self._linear_slope(stage)
        safe, unsafe, trials = 0.0, math.inf, 0
        while safe < top and unsafe > (just_above := max((1 + _WITHIN) * safe, safe + least_rise)):
            is_rising = slope > 0
            crossing = last_level + (-last_over[is_rising] / slope[is_rising]).min(initial=math.inf)
            if trials < _SECANT_TRIALS and safe <= crossing <= unsafe:
                level = (1 - _WITHIN / 2) * crossing
            elif math.isfinite(unsafe):
                level = (safe + unsafe) / 2
            else:
                level = 2 * safe
            level = top if max(level, just_above) >= top else _rounded_down(max(level, just_above))
            over = self._excess(stage.limits_at(level)) - allowed
            if over.max() <= 0:
                safe = level
            else:
                unsafe = level
            if np.isfinite(over).all():
                last_level, last_over, slope = level, over, (over - last_over) / (level - last_level)
            trials += 1
        return safe

    def _linear_slope(self, stage: Stage) -> Floats:
        """[M, J]: how fast each excess rises with the level in the linear model, before any limit reaches its most."""
        rate_kw, none = np.where(stage.most_kw > 0, stage.rate_kw, 0), np.zeros_like(stage.rate_kw)
        rates = (rate_kw, none) if stage.raises_exports else (none, rate_kw)
        point_kw = injections_kw(self._corners, self._by_point(rates))
        return self._network.usage(point_kw, 0 * point_kw) / self._flow.per_pu[:, None]

    def _excess(self, limits: Limits) -> Floats:
        """[M, J]: the excess at each corner. Results are cached, since a stage leaves some corners as they were."""
        cases = injections_kw(self._corners, self._by_point(limits)).T + 0.0  # -0.0 becomes 0.0
        if new := {key: case for case in cases if (key := case.tobytes()) not in self._solved}:
            self._solved.update(zip(new, self._flow.excess(np.column_stack(list(new.values()))).T, strict=True))
        return np.column_stack([self._solved[case.tobytes()] for case in cases])

    def _by_point(self, limits: Limits) -> Limits:
        return by_point(self._network, self._applicants.point, self._applicants.size, limits)


def _rounded_down(level: float) -> float:
    """The level cut to a few digits, so that rounding in a bound or a power flow does not change the limits."""
    mantissa, exponent = math.frexp(level)
    return math.ldexp(math.floor(mantissa * 2**_LEVEL_BITS), exponent - _LEVEL_BITS)
