"""Problem (3): each aggregator's share w of every grid limit.

As printed it maximises max(0, p) and is not convex. Here it is an export envelope, 0 ≤ p ≤ capability, found in two
stages: the largest total export, then the evenest shares that still allow nearly all of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, sum_by
from feedermarket_core.base.errors import RunError
from feedermarket_core.model.window import SolverError, Window
from feedermarket_core.network.radial import RadialNetwork
from feedermarket_core.solvers import qp
from feedermarket_core.solvers.even_shares import evenest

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
    claim: Floats | None = None  # [C], where envelopes are in proportion to it

    @classmethod
    def of(cls, window: Window, steps: int | None = None) -> tuple["Classes", Ints]:
        """The classes over the first `steps`, and each aggregator's. One that has left has -1."""
        fleet, here = window.fleet, slice(None) if window.present is None else window.present
        claim = np.zeros(len(fleet)) if window.claim is None else window.claim
        traits = np.column_stack([window.point, fleet.p_max_kw, fleet.q_min_kvar, fleet.q_max_kvar, claim])[here]
        member_of = np.full(len(fleet), -1)
        alike, member_of[here], size = np.unique(traits, axis=0, return_inverse=True, return_counts=True)
        capability_kw = sum_by(member_of[here], fleet.export_capability_kw()[here, :steps], len(size)) / size[:, None]
        point, p_max_kw, q_min_kvar, q_max_kvar, claim = alike.T
        limits = p_max_kw, q_min_kvar, q_max_kvar, capability_kw
        return cls(point.astype(np.int64), size, *limits, None if window.claim is None else claim), member_of


@dataclass(frozen=True)
class Envelopes:
    """The point (p, q) that solves (3) for each class, and the level that all share: w = max(g(p, q), level).

    Where envelopes cannot be traded, w also covers an import that is the same for everyone.
    """

    point: Ints  # [C]
    p_kw: Floats  # [C, T]
    q_kvar: Floats  # [C, T]
    level: Floats  # [M, T]
    import_kw: Floats | None = None  # [T]

    @classmethod
    def around(
        cls, grid: RadialNetwork, classes: Classes, p_kw: Floats, q_kvar: Floats, bound: Floats, traded: bool
    ) -> "Envelopes":
        """The shares that cover these points, and add up to `bound` [M, T]."""
        import_kw = None
        if not traded:
            per_kw = np.maximum(-grid.per_kw[:, classes.point], 0) @ classes.size
            import_kw = (bound / np.maximum(per_kw, 1e-9 * grid.bound)[:, None]).min(axis=0)
        least = cls(classes.point, p_kw, q_kvar, np.full(bound.shape, -np.inf), import_kw)
        levels = [_level(least.shares(grid, t), classes.size, bound[:, t]) for t in range(bound.shape[1])]
        return replace(least, level=np.column_stack(levels))

    def shares(self, grid: RadialNetwork, t: int) -> Floats:
        """w in step t, [C, M]."""
        shares = np.maximum(grid.usage_of_each(self.point, self.p_kw[:, t], self.q_kvar[:, t]), self.level[:, t])
        return shares if self.import_kw is None else np.maximum(shares, -self.import_kw[t] * grid.per_kw.T[self.point])

    def range_kw(self, grid: RadialNetwork, t: int) -> tuple[Floats, Floats]:
        """The lowest and highest p, [C], that the shares allow at q = 0. Where they cross, limit must be bought."""
        shares, per_kw = self.shares(grid, t), grid.per_kw.T[self.point]
        edge = shares / np.where(per_kw == 0, 1.0, per_kw)
        hopeless = ((per_kw == 0) & (shares < -1e-9 * grid.bound)).any(axis=1)
        highest = np.where(hopeless, -np.inf, np.where(per_kw > 0, edge, np.inf).min(axis=1))
        return np.where(per_kw < 0, edge, -np.inf).max(axis=1), highest


class Allocator:
    """Solves (3) step by step, and remembers the last window's steps, since most of them return in the next."""

    def __init__(self, grid: RadialNetwork, export_kept: float = EXPORT_KEPT, traded: bool = True) -> None:
        """Envelopes that cannot be `traded` are found at q = 0, so that no share is negative."""
        self._grid, self._export_kept, self._traded = grid, export_kept, traded
        self._solved: dict[bytes, Envelopes] = {}

    def allocate(self, classes: Classes, bound: Floats) -> Envelopes:
        """`bound` is ν, [M, T]."""
        if not self._traded:
            classes = replace(classes, q_min_kvar=0 * classes.q_min_kvar, q_max_kvar=0 * classes.q_max_kvar)
        traits = b"".join(own.tobytes() for own in vars(classes).values() if own is not None and own.ndim == 1)
        solved, steps = {}, []
        for capability_kw, own_bound in zip(classes.capability_kw.T, bound.T, strict=True):
            key = traits + own_bound.tobytes() + (capability_kw.tobytes() if classes.claim is None else b"")
            if key not in solved:
                solved[key] = self._solved.get(key) or self._solve_step(classes, capability_kw, own_bound)
            steps.append(solved[key])
        self._solved = solved
        p_kw, q_kvar, level = (np.hstack([getattr(own, name) for own in steps]) for name in ("p_kw", "q_kvar", "level"))
        import_kw = None if self._traded else np.concatenate([own.import_kw for own in steps])
        return Envelopes(classes.point, p_kw, q_kvar, level, import_kw)

    def _solve_step(self, classes: Classes, capability_kw: Floats, bound: Floats) -> Envelopes:
        try:
            if classes.claim is None:
                p_kw, q_kvar = _evenest_point(self._grid, classes, capability_kw, bound, self._export_kept)
            else:
                p_kw, q_kvar = _by_claim(self._grid, classes, classes.claim, bound), 0 * capability_kw
        except SolverError as error:
            raise RunError(f"no envelopes could be found: {error}.") from None
        return Envelopes.around(self._grid, classes, p_kw[:, None], q_kvar[:, None], bound[:, None], self._traded)


def _by_claim(grid: RadialNetwork, classes: Classes, claim: Floats, bound: Floats) -> Floats:
    """[C]: the largest exports in proportion to the claims, each up to its connection."""
    per_kw = grid.per_kw[:, classes.point] * classes.size
    fits, too_much = 0.0, float((classes.p_max_kw / np.where(claim > 0, claim, np.inf)).max())
    for _ in range(60):
        middle = (fits + too_much) / 2
        holds = (per_kw @ np.minimum(middle * claim, classes.p_max_kw) <= bound).all()
        fits, too_much = (middle, too_much) if holds else (fits, middle)
    return np.minimum(fits * claim, classes.p_max_kw)


def _evenest_point(
    grid: RadialNetwork, classes: Classes, capability_kw: Floats, bound: Floats, export_kept: float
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
    left, others = bound - (np.cumsum(used, axis=0) - used), size.sum() - (np.cumsum(members, axis=0) - members)
    return (left / others).min(axis=0)
