"""Operating envelopes: each aggregator's share w of every constraint's bound ν, found for classes of aggregators.

They come from problem (3), in `allocator.py`, or from export and import limits, in `kw_limits.py`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, sum_by
from feedermarket_core.base.limits import MAGNITUDE
from feedermarket_core.market.kw_limits import Applicants, most_used
from feedermarket_core.model.window import Window
from feedermarket_core.network.model import LinearModel


@dataclass(frozen=True)
class Classes:
    """C classes of aggregators with the same connection point and limits. Each class gets one envelope."""

    point: Ints  # [C]
    size: Ints  # [C], how many aggregators
    p_max_kw: Floats  # [C]
    q_min_kvar: Floats  # [C]
    q_max_kvar: Floats  # [C]
    capability_kw: Floats  # [C, T], the members' mean
    claim: Floats | None = None  # [C], where envelopes are in proportion to it
    # What limits in kW need:
    load_kw: Floats | None = None  # [C, T], the members' mean uncontrolled import
    import_max_kw: Floats | None = None  # [C], the mean of their connections' import limits
    homes: Floats | None = None  # [C], their mean number of homes

    @classmethod
    def of(cls, window: Window, steps: int | None = None, apart: bool = False) -> tuple["Classes", Ints]:
        """The classes over the first `steps`, and each aggregator's class [N]. One that has left has -1.

        With `apart`, or on a network that needs limits in kW, each aggregator is a class of its own, since those limits
        allow for its own load.
        """
        fleet, here = window.fleet, slice(None) if window.present is None else window.present
        claim = np.zeros(len(fleet)) if window.claim is None else window.claim
        traits = [window.point, fleet.p_max_kw, fleet.q_min_kvar, fleet.q_max_kvar, claim]
        if apart or window.network.needs_kw_limits:
            traits.append(np.arange(len(fleet)))
        member_of = np.full(len(fleet), -1)
        alike, member_of[here], size = np.unique(
            np.column_stack(traits)[here], axis=0, return_inverse=True, return_counts=True
        )

        def mean(values: Floats) -> Floats:
            return (sum_by(member_of[here], values[here], len(size)).T / size).T

        point, p_max_kw, q_min_kvar, q_max_kvar, claim = alike.T[:5]
        classes = cls(
            point.astype(np.int64),
            size,
            p_max_kw,
            q_min_kvar,
            q_max_kvar,
            mean(fleet.export_capability_kw()[:, :steps]),
            None if window.claim is None else claim,
            mean(fleet.uncontrolled_import_kw()[:, :steps]),
            mean(0.0 - fleet.p_min_kw),
            mean(np.ones(len(fleet)) if window.homes is None else window.homes),
        )
        return classes, member_of

    def applicants(self, steps: Ints | slice = slice(None)) -> Applicants:
        """The inputs for limits in kW in these steps. Without a `claim`, exports are in proportion to capability."""
        if self.load_kw is None or self.import_max_kw is None or self.homes is None:
            raise ValueError("these classes are not for limits in kW")
        load_kw = self.load_kw[:, steps]
        each_step = np.ones(load_kw.shape[1])
        if self.claim is None:
            claim = most_export_kw = self.capability_kw[:, steps]
        else:
            claim, most_export_kw = np.outer(self.claim, each_step), np.outer(self.p_max_kw, each_step)
        most_import_kw = np.outer(self.import_max_kw, each_step)
        return Applicants(self.point, self.size, self.homes, load_kw, claim, most_export_kw, most_import_kw)


class Shares(NamedTuple):
    """The envelopes of one step."""

    of_class: Floats  # w, [C, M]
    member_of: Ints  # [N], each aggregator's class; -1 for one that has left
    covered: Ints | None = None  # rising: the constraints that `of_class` has, where it does not have all

    def of(self, constraints: Ints) -> Floats:
        """The shares w of these constraints, [C, constraints]. They must be among those that are `covered`."""
        return self.of_class[:, constraints if self.covered is None else np.searchsorted(self.covered, constraints)]

    def issued(self, constraints: Ints) -> Floats:
        """Σw, [constraints], over the aggregators that have not left."""
        members = np.bincount(self.member_of[self.member_of >= 0], minlength=len(self.of_class))
        return members @ self.of(constraints)


@dataclass(frozen=True)
class Envelopes:
    """The envelopes of C classes, stored in a compact form from which `shares` gives w.

    Under problem (3), a class's share of a constraint is w = max(g(p, q), level). Here (p, q) is the class's solution
    of (3), g is its usage of the constraint, and the level is common to all classes and makes the shares add up to the
    bound. Where envelopes cannot be traded, w also covers `import_kw`, which is the same for everyone.

    With limits in kW, p is the export limit, and w is the most that a member can use within its two limits, plus the
    level. The level is then an equal part of what all the limits together leave of the bound.
    """

    point: Ints  # [C]
    p_kw: Floats  # [C, T]
    q_kvar: Floats  # [C, T]
    level: Floats  # [M, T]
    import_kw: Floats | None = None  # [T]
    import_limit_kw: Floats | None = None  # [C, T]

    @classmethod
    def of_kw_limits(
        cls, network: LinearModel, classes: Classes, export_kw: Floats, import_kw: Floats, bound: Floats
    ) -> "Envelopes":
        """The envelopes of these limits [C, T], whose shares add up to `bound` [M, T]."""
        left = bound - most_used(network, classes.point, classes.size, export_kw, import_kw)
        return cls(classes.point, export_kw, 0 * export_kw, left / classes.size.sum(), import_limit_kw=import_kw)

    @classmethod
    def around(
        cls, network: LinearModel, classes: Classes, p_kw: Floats, q_kvar: Floats, bound: Floats, traded: bool
    ) -> "Envelopes":
        """The envelopes that cover these points, and whose shares add up to `bound` [M, T]."""
        import_kw = None if traded else _equal_import_kw(network, classes, p_kw, bound)
        least = cls(classes.point, p_kw, q_kvar, np.full(bound.shape, -np.inf), import_kw)
        levels = [_level(least.shares(network, t), classes.size, bound[:, t]) for t in range(bound.shape[1])]
        return replace(least, level=np.column_stack(levels))

    def shares(self, network: LinearModel, t: int, chosen: Ints | slice = slice(None)) -> Floats:
        """w in step t, [C, chosen constraints]."""
        per_kw, per_kvar = network.sensitivities(chosen)
        return self._shares(per_kw.T[self.point], per_kvar.T[self.point], t, chosen)

    def _shares(self, per_kw: Floats, per_kvar: Floats, t: int, chosen: Ints | slice) -> Floats:
        used, level = per_kw * self.p_kw[:, t, None] + per_kvar * self.q_kvar[:, t, None], self.level[chosen, t]
        if self.import_limit_kw is not None:
            return np.maximum(used, -per_kw * self.import_limit_kw[:, t, None]) + level
        if self.import_kw is None:
            return np.maximum(used, level)
        return np.maximum(np.maximum(used, level), -self.import_kw[t] * per_kw)

    def to_settle(self, network: LinearModel, member_of: Ints, limit_c: Floats, traded: bool) -> Shares:
        """The first step's shares. Traded limits in kW list only the constraints with a price in `limit_c` [M]."""
        if self.import_limit_kw is None or not traded:
            return Shares(self.shares(network, 0), member_of)
        priced = np.flatnonzero(limit_c)
        return Shares(self.shares(network, 0, priced), member_of, priced)

    def of_each(self, member_of: Ints) -> "Envelopes":
        """The same envelopes with a row for each aggregator, given its class [N]."""
        import_limit_kw = None if self.import_limit_kw is None else self.import_limit_kw[member_of]
        by_class = {name: getattr(self, name)[member_of] for name in ("point", "p_kw", "q_kvar")}
        return replace(self, **by_class, import_limit_kw=import_limit_kw)

    def range_kw(self, window: Window, t: int, q_kvar: Floats | None = None) -> tuple[Floats, Floats]:
        """The lowest and highest p, [C], that the shares allow at `q_kvar` [C], or else at q = 0.

        If the lowest is above the highest, the shares allow no p, and the aggregator has to buy from others' envelopes.
        """
        lowest, highest = np.full(len(self.point), -np.inf), np.full(len(self.point), np.inf)
        for block in window.network.blocks():
            per_kw, per_kvar = (part.T[self.point] for part in window.network.sensitivities(block))
            shares = self._shares(per_kw, per_kvar, t, block)
            if q_kvar is not None:
                shares = shares - per_kvar * q_kvar[:, None]
            edge = shares / np.where(per_kw == 0, 1.0, per_kw)
            hopeless = ((per_kw == 0) & (shares < -1e-9 * window.scale[block, t])).any(axis=1)
            highest = np.minimum(highest, np.where(hopeless, -np.inf, np.where(per_kw > 0, edge, np.inf).min(axis=1)))
            lowest = np.maximum(lowest, np.where(per_kw < 0, edge, -np.inf).max(axis=1))
        return lowest, highest


def _equal_import_kw(network: LinearModel, classes: Classes, p_kw: Floats, bound: Floats) -> Floats:
    """[T]: the most that every aggregator may import, whichever of the others export their `p_kw` [C, T]."""
    per_kw = network.sensitivities()[0][:, classes.point] * classes.size
    per_import = np.maximum(-per_kw, 0).sum(axis=1)
    loaded = per_import > 0
    left = bound[loaded] - np.maximum(per_kw[loaded], 0) @ p_kw
    return np.maximum((left / per_import[loaded, None]).min(axis=0, initial=MAGNITUDE), 0)


def _level(usage: Floats, size: Ints, bound: Floats) -> Floats:
    """[M]: the level at which Σ size × max(usage, level) = ν, for `usage` [C, M].

    If the k heaviest users keep their usage, the others share the rest. The true level is the lowest over k.
    """
    order = np.argsort(-usage, axis=0, kind="stable")
    members = size[order]
    used = members * np.take_along_axis(usage, order, axis=0)
    left, others = bound - (np.cumsum(used, axis=0) - used), size.sum() - (np.cumsum(members, axis=0) - members)
    return (left / others).min(axis=0)
