"""Finds the use of the export and import limits that is worst for each constraint in the AC power flow.

A corner is a use with each connection point at one of its two limits: flags [K] that are true for the export limit. In
the linear model, a constraint's worst use is its own corner, where the points with a positive sensitivity export. In
AC, small sensitivities change their sign on the way there. So near its bound, a constraint's corner is improved by
trying each point at its other limit.

An excess is in pu, or a share of a rating.
"""

from functools import cached_property

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.market.kw_limits import Limits, SafeFor, by_point, most_used
from feedermarket_core.network.model import NetworkModel, RunFlow

TOLERANCE = 1e-4  # the most excess that AC-safe limits have

_CASES_AT_ONCE = 64  # in one call of the power flow, which bounds its memory
_CORNERS_AT_ONCE = 8  # that are solved before the next ones are chosen
_MARGIN = 1.3  # on the linear model's change from one corner to another
_NEAR_PU, _NEAR_RATING = 0.015, 0.25  # a constraint that is this near its bound at its own corner is searched
_MOST_GROUPS = 128  # of points that are tried at their other limit together
_MOST_CLIMBS, _MOST_CLIMBS_WITH_CONTROLS = 12, 4  # where taps move, slopes say little
_NO_EFFECT = 1e-9  # of one kW, on an excess


def worst_excess(
    network: NetworkModel,
    run_flow: RunFlow,
    steps: Ints,
    settings: Floats | None,
    point: Ints,
    size: Ints,
    export_kw: Floats,
    import_kw: Floats,
    bound: Floats,
    safe_for: SafeFor,
) -> Floats:
    """[M, T]: how far each constraint is past its bound [M, T] at the worst use of the limits [C, T].

    A constraint that is violated with all homes idle is measured from that violation. If any use has no AC solution,
    every excess is infinite. A constraint that is clearly safe is not searched, and gets its largest excess over the
    corners that were solved for the others.
    """
    exports_kw, imports_kw = by_point(network, point, size, (export_kw, import_kw))
    excess = np.empty(bound.shape)
    for t, step in enumerate(steps):
        flow = StepFlow(network, run_flow, step, settings, bound[:, t])
        search = CornerSearch(flow, (exports_kw[:, [t]], imports_kw[:, [t]]))
        if needs_search(flow, safe_for):
            search.run()
        excess[:, t] = search.excess
    return excess


def needs_search(flow: "StepFlow", safe_for: SafeFor) -> bool:
    """Whether a worst use can be any other than the two of `full_use_corners`."""
    if safe_for == "full_use":
        return False
    network = flow.network
    if flow.has_curves and len(network.point_names) <= _MOST_GROUPS:
        return True  # what an export makes inverters absorb can outweigh it
    return network.has_mixed_signs


def full_use_corners(network: NetworkModel) -> Flags:
    """[2, K]: all export, and all import."""
    return np.array([[True], [False]]).repeat(len(network.point_names), axis=1)


def injections_kw(corners: Flags, at_points: Limits) -> Floats:
    """[K, J], at the corners [J, K] of the limits [K, 1]."""
    export_kw, import_kw = at_points
    return np.where(corners.T, export_kw, -import_kw)


class StepFlow:
    """The AC power flow of one step, as each constraint's excess."""

    def __init__(
        self, network: NetworkModel, run_flow: RunFlow, step: int, settings: Floats | None, bound: Floats
    ) -> None:
        self.network, self._run_flow, self._step, self._settings = network, run_flow, step, settings
        self.has_curves = run_flow.has_curves
        self.per_pu = network.usage_per_pu(bound)  # [M]
        idle = self._usage(np.zeros((len(network.point_names), 1)))
        self._allowed = np.fmax(bound, idle[:, 0])
        # Homes change the losses in an overloaded line that supplies none of them. That must not cost their limits.
        self._is_beyond_homes = (self._allowed > bound) & (network.largest_sensitivity <= _NO_EFFECT * self.per_pu)
        self.idle_excess = self._excess_of(idle)[:, 0]  # [M]

    @cached_property
    def has_controls(self) -> bool:
        """Whether the network has regulators or switched capacitors."""
        none = np.zeros(len(self.network.point_names))
        idle = self._run_flow.executed(self._step, self._settings, none, none)
        return bool(idle and idle.phases and len(idle.phases.settings))

    def excess(self, point_kw: Floats) -> Floats:
        """[M, X], at the injections [K, X]. It is infinite in a case that has no AC solution."""
        starts = range(0, point_kw.shape[1], _CASES_AT_ONCE)
        return self._excess_of(np.hstack([self._usage(point_kw[:, at : at + _CASES_AT_ONCE]) for at in starts]))

    def _usage(self, point_kw: Floats) -> Floats:
        return self._run_flow.ac_usage(np.full(point_kw.shape[1], self._step), self._settings, point_kw)

    def _excess_of(self, usage: Floats) -> Floats:
        excess = (usage - self._allowed[:, None]) / self.per_pu[:, None]
        excess[self._is_beyond_homes] = 0.0
        excess[:, np.isnan(usage).any(axis=0)] = np.inf
        return excess


class CornerSearch:
    """The worst corner so far of each constraint, for one step's limits [K, 1]. It starts with those of full use."""

    def __init__(self, flow: StepFlow, at_points: Limits) -> None:
        self._flow, self._network, self._limits = flow, flow.network, at_points
        self._corners = full_use_corners(flow.network)  # [J, K]: each has been the worst of some constraint
        self._at_full_use = flow.excess(injections_kw(self._corners, at_points))
        self.excess, self._worst_corner = self._at_full_use.max(axis=1), self._at_full_use.argmax(axis=1)  # [M] each
        self._linear_error = np.zeros(len(self.excess))  # [M], the largest at the corners of the linear model
        self.has_climbed = False

    def run(self, until_broken: bool = False) -> None:
        """Finds each constraint's worst corner. `until_broken` stops once a constraint's own corner breaks it."""
        if np.isinf(self.excess).any():
            return
        ceiling = self._solve_own_corners(until_broken)
        if not (until_broken and self.excess.max() > TOLERANCE):
            self._climb(np.maximum(ceiling, self.excess))
            self.has_climbed = True

    def unsafe_corners(self) -> Flags:
        """[J, K]: the corners of the constraints that are broken most. There are none if all hold."""
        broken = _highest_first(self.excess, self.excess > TOLERANCE)
        return self._corners[list(dict.fromkeys(self._worst_corner[broken].tolist()))[:_CORNERS_AT_ONCE]]

    def _solve_own_corners(self, until_broken: bool) -> Floats:
        """Solves each constraint's own corner, unless a similar corner already shows the constraint to be safe.

        Returns each constraint's ceiling [M], which is an upper estimate of the excess at its own corner.
        """
        network, points = self._network, np.arange(len(self._network.point_names))
        own_use = most_used(network, points, np.ones_like(points), *self._limits)
        per_pu = self._flow.per_pu[:, None]

        def ceiling_from(corners: Flags, excess: Floats) -> Floats:
            point_kw = injections_kw(corners, self._limits)
            linear = network.usage(point_kw, 0 * point_kw) / per_pu
            error = np.abs(excess - self._flow.idle_excess[:, None] - linear).max(axis=1)
            self._linear_error = np.maximum(self._linear_error, error)
            return (excess + _MARGIN * (own_use / per_pu - linear)).min(axis=1)

        ceiling = ceiling_from(full_use_corners(network), self._at_full_use)
        while len(chosen := self._undecided(ceiling)[:_CORNERS_AT_ONCE]):
            corners = _distinct(self._own_corners(chosen))
            ceiling = np.minimum(ceiling, ceiling_from(corners, self._solve(corners)))
            ceiling[chosen] = self.excess[chosen]
            if until_broken and self.excess.max() > TOLERANCE:
                break
        return ceiling

    def _climb(self, at_own_corner: Floats) -> None:
        """Hill-climbs from the corners of the constraints whose excess `at_own_corner` [M] is near zero.

        The trials around one constraint's corner measure the AC sensitivities of all constraints, so they serve similar
        constraints too. What counts as near grows with the linear model's error, which is large where inverters follow
        curves.
        """
        is_thermal = np.array([constraint.is_thermal for constraint in self._network.constraints])
        least_near = np.where(is_thermal, _NEAR_RATING, _NEAR_PU)
        ceiling = at_own_corner + np.maximum(least_near, 2 * self._linear_error)
        self._solve_from_middle(_highest_first(at_own_corner / least_near, ceiling > 0)[: 4 * _CASES_AT_ONCE])
        top = np.full(len(ceiling), -np.inf)  # the excess at a local maximum, which no single change makes worse
        for _ in range(_MOST_CLIMBS_WITH_CONTROLS if self._flow.has_controls else _MOST_CLIMBS):
            undecided = np.flatnonzero((np.maximum(ceiling, self.excess) > 0) & (self.excess > top + TOLERANCE / 2))
            if not len(undecided):
                return
            target = undecided[np.argmax((self.excess / least_near)[undecided])]
            start = self._corners[self._worst_corner[target]]
            groups = self._groups(target, start)
            tried = self._solve(np.vstack([start, start ^ groups]))
            if np.isinf(tried).any():
                return
            at_start, gains = tried[:, 0], np.maximum(tried[:, 1:] - tried[:, :1], 0)  # [M] and [M, groups]
            gain = gains.sum(axis=1)
            is_alike = at_start >= self.excess - least_near
            measured = at_start + 2 * gain + self._linear_error / 4  # changes can add up to more than their sum
            ceiling = np.where(is_alike, np.minimum(ceiling, measured), ceiling)
            top = np.where(gain <= TOLERANCE / 2, np.maximum(top, at_start + gain), top)

            is_promising = (ceiling > 0) & (at_start + gain > self.excess + TOLERANCE / 2)
            chosen = np.append(target, _highest_first((at_start + gain) / least_near, is_promising))
            improved = _distinct(start ^ ((gains[chosen[: 8 * _CORNERS_AT_ONCE]] > 0) @ groups))[: 2 * _CORNERS_AT_ONCE]
            self._solve(_distinct(np.vstack([improved, self._own_corners(chosen[:1])])))
            if self.excess[target] <= at_start[target] + TOLERANCE / 2:
                top[target] = self.excess[target]

    def _solve_from_middle(self, constraints: Ints) -> None:
        """Solves the corners that the constraints' AC sensitivities point to, measured halfway between the limits.

        Inverters' curves give a constraint several local maxima, and its own corner may be next to a low one.
        """
        if not len(constraints):
            return
        export_kw, import_kw = self._limits
        groups = self._groups(constraints[0], self._own_corners(constraints[:1])[0])
        middle_kw = (export_kw - import_kw) / 2
        tried = self._flow.excess(np.hstack([middle_kw, np.where(groups.T, export_kw, middle_kw)]))[constraints]
        self._solve(_distinct((tried[:, 1:] > tried[:, :1]) @ groups)[:_CASES_AT_ONCE])

    def _undecided(self, ceiling: Floats) -> Ints:
        """The constraints whose `ceiling` [M] is both unsafe and above their worst so far, the highest first."""
        return _highest_first(ceiling, ceiling > np.maximum(self.excess, 0) + TOLERANCE / 2)

    def _own_corners(self, constraints: Ints) -> Flags:
        """Each constraint's worst corner in the linear model.

        A point that has no effect on the constraint imports, since a lower voltage takes more current.
        """
        return self._network.sensitivities(constraints)[0] > _NO_EFFECT * self._flow.per_pu[constraints, None]

    def _groups(self, constraint: int, corner: Flags) -> Flags:
        """[groups, K]: the points that switch limits together in a trial.

        Each point is a group of its own, unless there are many. Then a group is points that are at the same limit and
        have a similar effect on the constraint.
        """
        export_kw, import_kw = self._limits
        free = np.flatnonzero(export_kw + import_kw)
        per_kw, per_kvar = (part[0, free] for part in self._network.sensitivities(np.array([constraint])))
        in_order = free[np.lexsort((np.arctan2(per_kvar, per_kw), corner[free]))]
        count = min(len(free), _MOST_GROUPS)
        groups = np.zeros((count, len(corner)), bool)
        groups[np.arange(len(free)) * count // max(len(free), 1), in_order] = True
        return groups

    def _solve(self, corners: Flags) -> Floats:
        """The excess [M, J] at these corners. Each is kept for the constraints whose worst it is."""
        excess = self._flow.excess(injections_kw(corners, self._limits))
        is_worse = excess.max(axis=1) > self.excess
        kept, place = np.unique(excess[is_worse].argmax(axis=1), return_inverse=True)
        self._worst_corner[is_worse] = len(self._corners) + place
        self._corners = np.vstack([self._corners, corners[kept]])
        self.excess = np.maximum(self.excess, excess.max(axis=1))
        return excess


def _distinct(corners: Flags) -> Flags:
    return corners[list({corner.tobytes(): at for at, corner in enumerate(corners)}.values())]


def _highest_first(values: Floats, is_chosen: Flags) -> Ints:
    chosen = np.flatnonzero(is_chosen)
    return chosen[np.argsort(-values[chosen], kind="stable")]
