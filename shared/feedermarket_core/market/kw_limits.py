"""Envelopes as networks issue them: an export and an import limit for each connection.

With phases, an export raises some voltages and lowers others. Limits for "any_use" are safe whatever each connection
does within its own limits. In a constraint with the sensitivity a, a connection then counts with b = max(a × export, -a
× import). Limits for "full_use" need only be safe with all at their export limit, and with all at their import limit.

Capacity is allocated in three stages: imports for the uncontrolled load, then exports, then further imports.
`linear_limits` does that in the linear model, and `ac_limits.py` in the AC power flow.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, sum_by
from feedermarket_core.base.limits import MAGNITUDE
from feedermarket_core.network.model import LinearModel

SafeFor = Literal["any_use", "full_use"]
Limits = tuple[Floats, Floats]  # export and import in kW, [C, T] each

_BISECTIONS = 60
_LEAST_RATE_KW = 1e-9  # a smaller load or claim is rounding, and no reason to raise a level further
_ROUNDING = 1e-12  # of a constraint's use: a stage that adds no more than this does not load it


@dataclass(frozen=True)
class Applicants:
    """The inputs for limits in kW, of C classes of aggregators over T steps. Every kW is for one member."""

    point: Ints  # [C]
    size: Ints  # [C], members
    homes: Floats  # [C], homes in a member
    load_kw: Floats  # [C, T], forecast uncontrolled import
    claim: Floats  # [C, T], export limits are in proportion to it; may be zero
    most_export_kw: Floats  # [C, T]
    most_import_kw: Floats  # [C, T]

    def in_step(self, t: int) -> "Applicants":
        """The same in one step, with T = 1."""
        series = self.load_kw, self.claim, self.most_export_kw, self.most_import_kw
        return Applicants(self.point, self.size, self.homes, *(each[:, [t]] for each in series))


@dataclass(frozen=True)
class Stage:
    """One stage of the allocation, in which all export limits or all import limits rise with one common level.

    Each limit is start + level × rate, but at least as `before` and at most `most_kw`. The arrays are [C, T], and a
    level is [T].
    """

    before: Limits
    raises_exports: bool  # or else imports
    rate_kw: Floats
    most_kw: Floats
    start_kw: Floats | float = 0.0

    def limits_at(self, level: Floats | float) -> Limits:
        export_kw, import_kw = self.before
        raised_kw = np.minimum(self.start_kw + level * self.rate_kw, self.most_kw)
        if self.raises_exports:
            return np.maximum(raised_kw, export_kw), import_kw
        return export_kw, np.maximum(raised_kw, import_kw)

    @property
    def top_level(self) -> Floats:
        """The level at which every limit that rises has reached its most."""
        levels = (self.most_kw - self.start_kw) / np.where(self.rate_kw > _LEAST_RATE_KW, self.rate_kw, np.inf)
        return levels.max(axis=0, initial=0.0)


def in_stages(applicants: Applicants, safe_for: SafeFor, largest_level: Callable[[Stage], Floats | float]) -> Limits:
    """The limits after all three stages, each at the largest level that is safe."""
    most_export_kw, most_import_kw = np.clip([applicants.most_export_kw, applicants.most_import_kw], 0, MAGNITUDE)
    load_kw, none = np.clip(applicants.load_kw, 0, most_import_kw), np.zeros(applicants.load_kw.shape)

    loads = Stage((none, none), False, load_kw, load_kw)
    _, needed_kw = after_loads = loads.limits_at(largest_level(loads))

    exports = Stage(after_loads, True, np.maximum(applicants.claim, 0), most_export_kw)
    after_exports = exports.limits_at(largest_level(exports))

    # At full use, imports do not compete with exports. So loads need no head start, and the limits come out equal.
    start_kw = needed_kw if safe_for == "any_use" else 0.0
    imports = Stage(after_exports, False, none + applicants.homes[:, None], most_import_kw, start_kw)
    return imports.limits_at(largest_level(imports))


def linear_limits(network: LinearModel, applicants: Applicants, bound: Floats, safe_for: SafeFor) -> Limits:
    """The largest limits that keep the bounds [M, T] in the linear model. A bound below zero counts as zero."""
    room = np.maximum(bound, 0)
    return in_stages(applicants, safe_for, lambda stage: _largest_level(network, applicants, room, safe_for, stage))


def most_used(network: LinearModel, point: Ints, size: Ints, export_kw: Floats, import_kw: Floats) -> Floats:
    """Σb, [M, T]: the most that all classes can use of each constraint inside their limits [C, T]."""
    at_points = by_point(network, point, size, (export_kw, import_kw))
    return np.vstack([_used(network.sensitivities(block)[0], at_points, "any_use") for block in network.blocks()])


def by_point(network: LinearModel, point: Ints, size: Ints, limits: Limits) -> Limits:
    """The sums of all members' limits at each connection point, [K, T] each."""
    export_kw, import_kw = (sum_by(point, size[:, None] * each, len(network.point_names)) for each in limits)
    return export_kw, import_kw


def _used(per_kw: Floats, at_points: Limits, safe_for: SafeFor) -> Floats:
    """[constraints, T]: the worst use of the limits [K, T], with the sensitivities [constraints, K]."""
    export_kw, import_kw = at_points
    if safe_for == "full_use":
        return np.maximum(per_kw @ export_kw, -per_kw @ import_kw)
    by_export = np.maximum(per_kw, 0)
    return by_export @ export_kw + (by_export - per_kw) @ import_kw


def _largest_level(
    network: LinearModel, applicants: Applicants, bound: Floats, safe_for: SafeFor, stage: Stage
) -> Floats:
    """[T]: a stage's largest safe level, by bisection in each block of constraints that lowers it."""

    def at_points(level: Floats | float) -> Limits:
        return by_point(network, applicants.point, applicants.size, stage.limits_at(level))

    level = stage.top_level
    before, at_level = at_points(0.0), at_points(level)
    for block in network.blocks():
        per_kw = network.sensitivities(block)[0]
        room = np.maximum(bound[block], (1 + _ROUNDING) * _used(per_kw, before, safe_for))
        is_over = _used(per_kw, at_level, safe_for) > room
        if not is_over.any():
            continue
        contested = is_over.any(axis=1)
        per_kw, room = per_kw[contested], room[contested]
        fits, too_much = np.where(is_over.any(axis=0), 0.0, level), level
        for _ in range(_BISECTIONS):
            middle = (fits + too_much) / 2
            is_safe = (_used(per_kw, at_points(middle), safe_for) <= room).all(axis=0)
            fits, too_much = np.where(is_safe, middle, fits), np.where(is_safe, too_much, middle)
        level, at_level = fits, at_points(fits)
    return level
