"""The equations of (6) that tie the connection points together, and the points' response to their prices.

A point's powers or prices are [T, 2, K + 1]: in each step, active and then reactive, with the upstream grid last.
"""

from functools import partial

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.base.jit import kernel
from feedermarket_core.network.model import LinearModel
from feedermarket_core.solvers.fast.threads import share_out, threads_for


class Coupling:
    """n equations, each in one step: the T balances of p, the T of q, and then the usage of the carried constraints.

    Their multipliers are λ, γ and β. A constraint is scaled to kW at the point that uses it most.
    """

    def __init__(self, network: LinearModel, steps: int) -> None:
        self._network, self.steps = network, steps
        self.points = len(network.point_names) + 1
        self.rows = np.zeros((2, 2 * self.points))  # [R, 2 (K + 1)], the distinct left-hand sides
        self.rows[0, : self.points] = self.rows[1, self.points :] = -1.0
        self.row = np.arange(2).repeat(steps)  # [n]
        self.step = np.tile(np.arange(steps), 2)  # [n]
        self.constraint = np.zeros(0, np.int64)  # [n - 2 T]
        self._row_of = np.full(len(network.constraints), -1)

    @property
    def carried(self) -> tuple[Ints, Ints]:
        """The places of the carried constraints in an array [M, T]."""
        return self.constraint, self.step[2 * self.steps :]

    def carry(self, added: Flags) -> None:
        """Appends an equation for each constraint and step that is `added` [M, T]."""
        constraint, step = np.nonzero(added)
        new = np.unique(constraint[self._row_of[constraint] < 0])
        self._row_of[new] = len(self.rows) + np.arange(len(new))
        rows = np.zeros((len(new), 2, self.points))
        rows[:, :, :-1] = np.stack(self._network.sensitivities(new), axis=1)
        rows /= self._network.largest_sensitivity[new, None, None]
        self.rows = np.vstack([self.rows, rows.reshape(len(new), 2 * self.points)])
        self.row, self.step = np.append(self.row, self._row_of[constraint]), np.append(self.step, step)
        self.constraint = np.append(self.constraint, constraint)

    def by_step(self) -> tuple[Ints, Ints]:
        """The equations in the order of their steps [n], and where each step's begin in that order [T + 1]."""
        order = np.argsort(self.step, kind="stable")
        return order, np.searchsorted(self.step[order], np.arange(self.steps + 1))

    def usage(self, powers: Floats) -> Floats:
        """[n]: the left-hand sides."""
        sides, by_step, parts = np.empty(len(self.row)), powers.reshape(self.steps, -1), self._threads()
        share_out(partial(_left_sides, self.rows, self.row, self.step, by_step, sides, parts), parts)
        return sides

    def prices(self, multipliers: Floats) -> Floats:
        """The points' prices, from the equations' multipliers [n]."""
        prices, parts = np.zeros((self.steps, 2 * self.points)), self._threads()
        share_out(partial(_combine, self.rows, self.row, self.step, -multipliers, prices, parts), parts)
        return prices.reshape(self.steps, 2, -1)

    def _threads(self) -> int:
        return threads_for(len(self.row) * 2 * self.points)


class Response:
    """The derivative of the points' powers by their prices.

    Storage ties the steps of `active` together. It is symmetric, so it has only the pairs of steps s ≥ t, at
    s (s + 1) / 2 + t.
    """

    def __init__(self, points: int, steps: int) -> None:
        self.active = np.zeros((steps * (steps + 1) // 2, points))
        self.reactive = np.zeros((steps, points))
        self._same_step = np.cumsum(np.arange(1, steps + 1)) - 1

    def gather(self, of_blocks: Floats, block_point: Ints, upstream: Floats, reactive: Floats) -> None:
        """From the lower triangles of the fleet's blocks [B, T, T], which it clears, and the upstream grid's [T]."""
        parts = threads_for(of_blocks.size // 2)
        share_out(partial(_gather, of_blocks, block_point, self.active, parts), parts)
        self.active[self._same_step, -1] = upstream
        self.reactive = np.ascontiguousarray(reactive)

    def in_same_step(self) -> Floats:
        """[T, 2 (K + 1)]"""
        return np.hstack([self.active[self._same_step], self.reactive])

    def to(self, prices: Floats) -> Floats:
        """The change of the powers at this change of the prices."""
        change, parts = np.zeros(prices.shape), threads_for(2 * self.active.size)
        share_out(partial(_respond_to, self.active, self.reactive, prices, change, parts), parts)
        return change


# Each of these kernels does one `part` of the work, of so many `parts`.


@kernel
def _left_sides(rows: Floats, row: Ints, step: Ints, powers: Floats, sides: Floats, parts: int, part: int) -> None:
    for at in range(len(row)):
        if step[at] % parts == part:
            own, of_step, total = row[at], step[at], 0.0
            for k in range(rows.shape[1]):
                total += rows[own, k] * powers[of_step, k]
            sides[at] = total


@kernel
def _combine(rows: Floats, row: Ints, step: Ints, weights: Floats, combined: Floats, parts: int, part: int) -> None:
    for at in range(len(row)):
        if step[at] % parts == part:
            own, of_step, weight = rows[row[at]], combined[step[at]], weights[at]
            for k in range(len(own)):
                of_step[k] += weight * own[k]


@kernel
def _gather(of_blocks: Floats, block_point: Ints, active: Floats, parts: int, part: int) -> None:
    for s in range(part, of_blocks.shape[1], parts):
        pairs = active[s * (s + 1) // 2 : (s + 1) * (s + 2) // 2]
        pairs[:] = 0.0
        for block in range(len(of_blocks)):
            point = block_point[block]
            for t in range(s + 1):
                pairs[t, point] += of_blocks[block, s, t]
                of_blocks[block, s, t] = 0.0


@kernel
def _respond_to(active: Floats, reactive: Floats, prices: Floats, change: Floats, parts: int, part: int) -> None:
    steps, points = reactive.shape
    first, stop = np.uint64(points * part // parts), np.uint64(points * (part + 1) // parts)
    pair = 0
    for s in range(steps):
        for t in range(s):
            for k in range(first, stop):
                change[s, 0, k] += active[pair, k] * prices[t, 0, k]
                change[t, 0, k] += active[pair, k] * prices[s, 0, k]
            pair += 1
        for k in range(first, stop):
            change[s, 0, k] += active[pair, k] * prices[s, 0, k]
            change[s, 1, k] = reactive[s, k] * prices[s, 1, k]
        pair += 1
