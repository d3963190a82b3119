"""Problem (3): each aggregator's share w of every grid limit.

As printed it maximises max(0, p) and is not convex. Here it is an export envelope, 0 ≤ p ≤ capability, found in two
stages: the largest total export, then the evenest shares that still allow nearly all of it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from feedermarket_core.arrays import Floats, Ints, sum_by
from feedermarket_core.errors import RunError
from feedermarket_core.grid.linear import Grid
from feedermarket_core.market import qp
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
    """The variables are each class's p and q in units of `kw`, then its shares less an equal one, in equal shares."""
    count, weight = len(classes.size), classes.size / classes.size.sum()
    kw = max(capability_kw.max(), classes.q_max_kvar.max(), -classes.q_min_kvar.min()) or 1.0
    low, high = np.append(np.zeros(count), classes.q_min_kvar) / kw, np.append(capability_kw, classes.q_max_kvar) / kw
    # [M, 2C]: the use of each row, where 1 is an equal share. A row that no class could overuse is shared equally.
    use = np.hstack([grid.per_kw[:, classes.point], grid.per_kvar[:, classes.point]])
    use *= kw * classes.size.sum() / bound[:, None]
    use = use[np.maximum(use * low, use * high).reshape(-1, 2, count).sum(axis=1).max(axis=1) > 1]
    if not len(use):
        return capability_kw, np.clip(0, classes.q_min_kvar, classes.q_max_kvar)

    rows, exported = len(use), np.append(weight, np.zeros(count))
    within = (np.full(rows, -np.inf), np.ones(rows))
    largest = exported @ qp.minimise(0 * low, -exported, (low, high), sp.csr_array(use * np.tile(weight, 2)), within)

    pairs = rows * count
    pair, row, member = np.arange(pairs), *np.divmod(np.arange(pairs), count)
    entries = (
        (pair, member, use[:, :count].ravel()),  # g - w ≤ 0
        (pair, count + member, use[:, count:].ravel()),
        (pair, 2 * count + pair, -np.ones(pairs)),
        (pairs + row, 2 * count + pair, weight[member]),  # Σw = ν
        (np.full(count, pairs + rows), np.arange(count), weight),  # the export that is kept
    )
    at_row, at_column, value = (np.concatenate(part) for part in zip(*entries, strict=True))
    free = np.full(pairs, np.inf)
    answer = qp.minimise(
        np.append(0 * low, count * weight[member]),
        np.zeros(2 * count + pairs),
        (np.append(low, -free), np.append(high, free)),
        sp.csr_array((value[value != 0], (at_row[value != 0], at_column[value != 0]))),
        (
            np.concatenate([-free, np.zeros(rows), [export_kept * largest]]),
            np.concatenate([np.ones(pairs), np.zeros(rows), [np.inf]]),
        ),
    )
    return kw * answer[:count], kw * answer[count : 2 * count]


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
