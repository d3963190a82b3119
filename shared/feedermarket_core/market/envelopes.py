"""Problem (3): each aggregator's share w of every grid limit.

As printed it maximises max(0, p) and is not convex. Here it is an export envelope, 0 ≤ p ≤ capability, found in two
stages: the largest total export, then the evenest shares that still allow nearly all of it.
"""

from dataclasses import dataclass

import numpy as np

from feedermarket_core.arrays import Floats, Ints, sum_by
from feedermarket_core.errors import RunError
from feedermarket_core.grid.linear import Grid
from feedermarket_core.market import qp
from feedermarket_core.market.evenest import evenest
from feedermarket_core.market.window import SolverError, Window

EXPORT_KEPT = 0.999


@dataclass(frozen=True)
class Classes:
    """C classes of aggregators with the same node and limits. Each class gets one envelope."""

    point: Ints  # [C]
    size: Ints  # [C], how many aggregators
    p_max_kw: Floats  # [C]
    q_min_kvar: Floats  # [C]
    q_max_kvar: Floats  # [C]
    capability_kw: Floats  # [C, T], the members' mean

    @classmethod
    def of(cls, window: Window) -> tuple["Classes", Ints]:
        """The classes, and each aggregator's."""
        fleet = window.fleet
        traits = np.column_stack([window.point, fleet.p_max_kw, fleet.q_min_kvar, fleet.q_max_kvar])
        alike, member_of, size = np.unique(traits, axis=0, return_inverse=True, return_counts=True)
        capability_kw = sum_by(member_of, fleet.export_capability_kw(), len(size)) / size[:, None]
        return cls(alike[:, 0].astype(np.int64), size, alike[:, 1], alike[:, 2], alike[:, 3], capability_kw), member_of


@dataclass(frozen=True)
class Envelopes:
    """The point (p, q) that solves (3) for each class, and the level that all share: w = max(g(p, q), level)."""

    point: Ints  # [C]
    p_kw: Floats  # [C, T]
    q_kvar: Floats  # [C, T]
    level: Floats  # [M, T]

    def shares(self, grid: Grid, t: int) -> Floats:
        """w in step t, [C, M]."""
        return np.maximum(grid.usage_of_each(self.point, self.p_kw[:, t], self.q_kvar[:, t]), self.level[:, t])

    def range_kw(self, grid: Grid, t: int) -> tuple[Floats, Floats]:
        """The lowest and highest p, [C], that the shares allow at q = 0. Where they cross, limit must be bought."""
        shares, per_kw = self.shares(grid, t), grid.per_kw.T[self.point]
        edge = shares / np.where(per_kw == 0, 1.0, per_kw)
        hopeless = ((per_kw == 0) & (shares < -1e-9 * grid.bound)).any(axis=1)
        highest = np.where(hopeless, -np.inf, np.where(per_kw > 0, edge, np.inf).min(axis=1))
        return np.where(per_kw < 0, edge, -np.inf).max(axis=1), highest


class Allocator:
    """Solves (3) step by step, and remembers the last window's steps, since most of them return in the next."""

    def __init__(self, grid: Grid, export_kept: float = EXPORT_KEPT) -> None:
        self._grid, self._export_kept = grid, export_kept
        self._solved: dict[bytes, tuple[Floats, Floats, Floats]] = {}

    def allocate(self, classes: Classes, bound: Floats) -> Envelopes:
        """`bound` is ν, [M, T]."""
        traits = np.concatenate([classes.point, classes.size, classes.q_min_kvar, classes.q_max_kvar]).tobytes()
        solved, steps = {}, []
        for capability_kw, own_bound in zip(classes.capability_kw.T, bound.T, strict=True):
            key = traits + capability_kw.tobytes() + own_bound.tobytes()
            if key not in solved:
                solved[key] = self._solved.get(key) or self._solve_step(classes, capability_kw, own_bound)
            steps.append(solved[key])
        self._solved = solved
        return Envelopes(classes.point, *(np.column_stack(part) for part in zip(*steps, strict=True)))

    def _solve_step(self, classes: Classes, capability_kw: Floats, bound: Floats) -> tuple[Floats, Floats, Floats]:
        try:
            p_kw, q_kvar = _evenest_point(self._grid, classes, capability_kw, bound, self._export_kept)
        except SolverError as error:
            raise RunError(f"no envelopes could be found: {error}.") from None
        return p_kw, q_kvar, _level(self._grid.usage_of_each(classes.point, p_kw, q_kvar), classes.size, bound)


def _evenest_point(
    grid: Grid, classes: Classes, capability_kw: Floats, bound: Floats, export_kept: float
) -> tuple[Floats, Floats]:
    """In the solvers, each class's p and q run from 0 to 1 over their ranges, and an equal share of a row is 1."""
    weight = classes.size / classes.size.sum()
    low = np.stack([0 * capability_kw, classes.q_min_kvar])
    span = np.stack([capability_kw, classes.q_max_kvar - classes.q_min_kvar])
    per_unit = np.stack([grid.per_kw[:, classes.point], grid.per_kvar[:, classes.point]], axis=1)
    per_unit *= (classes.size.sum() / bound)[:, None, None]
    use, offset = per_unit * span, (per_unit * low).sum(axis=1)
    contested = (offset + np.maximum(use, 0).sum(axis=1)).max(axis=1) > 1  # any other row is shared equally
    at_rest = np.stack([capability_kw, np.clip(0, classes.q_min_kvar, classes.q_max_kvar)])
    if (per_unit * at_rest).sum(axis=1).max() <= 1:
        return at_rest[0], at_rest[1]

    use, offset = use[contested], offset[contested]
    exported = np.stack([weight * capability_kw / (weight @ capability_kw or 1.0), 0 * weight])
    largest = exported.sum()
    if ((per_unit * at_rest).sum(axis=1) @ weight).max() > 1:
        rows, none = (use * weight).reshape(len(use), -1), np.zeros(low.size)
        within = np.full(len(use), -np.inf), 1 - offset @ weight
        largest = exported.ravel() @ qp.minimise(none, -exported.ravel(), (none, none + 1), rows, within)
    # The solver needs some room, also where all export is kept or there is none.
    p_kw, q_kvar = low + span * evenest(use, offset, weight, exported, min(export_kept * largest, largest - 1e-7))
    return p_kw, q_kvar


def _level(usage: Floats, size: Ints, bound: Floats) -> Floats:
    """[M]: the level at which Σ size × max(usage, level) = ν, for `usage` [C, M].

    If the k heaviest users keep their usage, the others share the rest. The true level is the lowest over k.
    """
    order = np.argsort(-usage, axis=0, kind="stable")
    members = size[order]
    used = members * np.take_along_axis(usage, order, axis=0)
    return ((bound - (np.cumsum(used, axis=0) - used)) / (size.sum() - (np.cumsum(members, axis=0) - members))).min(
        axis=0
    )
