"""Tie-breaking: where (6) has many optimal prices or dispatches, the rules that choose the same one for any solver."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Flags, Floats, Ints, sum_by
from feedermarket_core.market.response import Response
from feedermarket_core.model.window import TIE_SHARE, Optimum, Prices, SolverError, Window
from feedermarket_core.solvers import qp

_NOISE_SHARE = 1e-3  # of the tie tolerance: a smaller price is rounding noise
_ROWS_AT_ONCE = 20
_LEAST_ROOM, _MOST_ROOM = 1e-9, 1e-7  # of what one point can do to a constraint. The certificate judges the result


def prices_to_post(window: Window, solved: Prices) -> tuple[Prices, float]:
    """The prices without the solver's noise and arbitrary choices, and the tie tolerance in c/kWh.

    Two prices within that tolerance count as equal. Identical constraints share their price equally.
    """
    at_points, _ = solved.at_points(window.network, window.step_hours)
    tie = TIE_SHARE * max(float(np.abs(at_points).max()), window.price_unit_c_per_kwh)
    first = window.first_identical_constraint
    limit_c = sum_by(first, solved.limit_c, len(first))[first] / np.bincount(first)[first, None]
    limit_c[_price_effect(window, limit_c) < _NOISE_SHARE * tie] = 0.0
    energy = np.where(np.abs(solved.energy_c_per_kwh) < _NOISE_SHARE * tie, 0.0, solved.energy_c_per_kwh)
    return Prices(energy, _smallest_reactive_price(window, limit_c), limit_c), tie


def _price_effect(window: Window, limit_c: Floats) -> Floats:
    """[M, T]: the most that each constraint's price β moves a nodal price, in c/kWh."""
    return limit_c * window.network.largest_sensitivity[:, None] / window.step_hours


def _smallest_reactive_price(window: Window, limit_c: Floats) -> Floats:
    """[T]: of all γ that balance reactive power at these limit prices, the one nearest to zero.

    Each point switches from its least to its most reactive power where γ passes its breakpoint, so supply is a
    staircase in γ. Where a flat part of it lies at zero, every γ along that part balances.
    """
    low_kvar, high_kvar = window.fleet.q_range_kvar()
    upstream_kvar = window.upstream.limits()[2]
    zeros = np.zeros(window.steps)
    breakpoints = np.vstack([window.network.limit_cost(limit_c)[1] / window.step_hours, zeros])
    order = np.argsort(breakpoints, axis=0)
    range_kvar = np.vstack([window.by_point(high_kvar - low_kvar), 2 * upstream_kvar])
    switched_kvar = np.vstack([zeros, np.take_along_axis(range_kvar, order, axis=0).cumsum(axis=0)])
    supplied = low_kvar.sum(axis=0) - upstream_kvar + switched_kvar
    ends = np.pad(np.take_along_axis(breakpoints, order, axis=0), ((1, 1), (0, 0)), constant_values=(-np.inf, np.inf))
    rounding = 1e-12 * range_kvar.sum(axis=0)
    steps = np.arange(window.steps)
    lowest = ends[(supplied < -rounding).sum(axis=0), steps]
    highest = ends[(supplied <= rounding).sum(axis=0), steps]
    return np.clip(0.0, lowest, highest)


@dataclass(frozen=True)
class Product:
    """The optimal ranges of one traded product, active or reactive power, and each point's total of it.

    The upstream grid is participant N, alone at point K, and as large as the fleet. At a level, a participant trades
    level × size, clipped to its range.
    """

    low: Floats  # [N + 1, T], the optimal range
    high: Floats  # [N + 1, T]
    size: Floats  # [N + 1], the width of the connection's range
    point: Ints  # [N + 1]
    total: Floats  # [K + 1, T], an optimal dispatch that lies within the ranges

    @classmethod
    def of(cls, window: Window, ranges: list[Floats], size: Floats, total: Floats) -> "Product":
        point = np.append(window.point, len(total) - 1)
        total = np.clip(total, *(sum_by(point, end, len(total)) for end in ranges))
        return cls(ranges[0], ranges[1], np.append(size, size.sum() or 1.0), point, total)

    def levels(self, steps: int) -> Floats:
        """[K + 1, steps]: the levels at which each point's participants add up to its total, by bisection."""
        low, high = self.low[:, :steps], self.high[:, :steps]
        size = self.size[:, None]
        points = len(self.total)
        total = self.total[:, :steps]

        def excess(level: Floats) -> Floats:
            return sum_by(self.point, np.clip(level[self.point] * size, low, high), points) - total

        idle = np.abs(excess(0 * total)) <= 1e-12 * self.size.sum()
        largest_level = (np.maximum(-low, high) / np.where(size > 0, size, np.inf)).max()
        below, above = np.where(idle, 0, -largest_level), np.where(idle, 0, largest_level)
        if idle.all():
            return below
        for _ in range(56):
            middle = (below + above) / 2
            over = excess(middle) > 0
            below, above = np.where(over, below, middle), np.where(over, middle, above)
        return below

    def shares(self, levels: Floats) -> Floats:
        """[N + 1, T]: each participant's trade, by the `levels` as far as they go and then in proportion to ranges."""
        low, high = (sum_by(self.point, end, len(self.total)) for end in (self.low, self.high))
        part = (self.total - low) / np.where(high > low, high - low, 1.0)
        wanted = self.low + part[self.point] * (self.high - self.low)
        wanted[:, : levels.shape[1]] = levels[self.point] * self.size[:, None]
        return np.clip(wanted, self.low, self.high)


def break_ties(
    window: Window, prices: Prices, tie: float, optimum: Optimum, response: Response, steps: int
) -> tuple[Product, Product]:
    """In each of the first `steps`, the optimal dispatch with the least Σ p²/(p_max - p_min) + q²/(q_max - q_min)."""
    fleet, upstream = window.fleet, window.upstream
    active_ranges, reactive_ranges = [], []
    for nudge, p_kw, q_kvar in zip((-tie, tie), response.p_kw, response.q_kvar, strict=True):
        energy = prices.energy_c_per_kwh + nudge
        bought_kw = np.where(energy > upstream.import_c_per_kwh, upstream.import_max_kw, 0.0)
        sold_kw = np.where(energy < upstream.export_c_per_kwh, upstream.export_max_kw, 0.0)
        active_ranges.append(np.vstack([p_kw, bought_kw - sold_kw]))
        reactive_ranges.append(np.vstack([q_kvar, np.sign(prices.reactive_c_per_kvarh + nudge) * upstream.q_max_kvar]))
    point_kw = np.vstack([optimum.point_kw, optimum.upstream_kw])
    point_kvar = np.vstack([optimum.point_kvar, optimum.upstream_kvar])
    active = Product.of(window, active_ranges, fleet.p_max_kw - fleet.p_min_kw, point_kw)
    reactive = Product.of(window, reactive_ranges, fleet.q_max_kvar - fleet.q_min_kvar, point_kvar)
    priced = _price_effect(window, prices.limit_c) > tie
    for t in range(steps):
        totals = _least_trade(window, (active, reactive), priced[:, t], t)
        active.total[:, t], reactive.total[:, t] = np.split(totals, 2)
    return active, reactive


@dataclass(frozen=True)
class _Rows:
    """The two balances and then the scaled constraints of step t, as a matrix on the points' totals of p and of q."""

    window: Window
    t: int
    balance_factor: float

    def __matmul__(self, totals: Floats) -> Floats:
        kw, kvar = np.split(totals, 2)
        usage = self.window.network.usage(kw[:-1], kvar[:-1]) / self.window.scale[:, self.t]
        return np.append(self.balance_factor * np.array([kw.sum(), kvar.sum()]), usage)

    def chosen(self, is_chosen: Flags) -> Floats:
        """Some of the rows, of which the first two are the balances."""
        constraints, points = np.flatnonzero(is_chosen[2:]), len(self.window.network.point_names) + 1
        rows = np.zeros((2 + len(constraints), 2 * points))
        rows[0, :points] = rows[1, points:] = self.balance_factor
        scaled = np.array(self.window.network.sensitivities(constraints)) / self.window.scale[constraints, self.t, None]
        rows[2:, : points - 1], rows[2:, points:-1] = scaled
        return rows


def _least_trade(window: Window, products: tuple[Product, Product], priced: Flags, t: int) -> Floats:
    """The points' totals of p and then of q, [2 (K + 1)], in the least trade of step t.

    The two balances and the `priced` constraints [M] stay exactly where the optimum has them, so it stays optimal.
    """
    points = len(products[0].total)
    low = np.concatenate([product.low[:, t] for product in products])
    high = np.concatenate([product.high[:, t] for product in products])
    size = np.concatenate([product.size for product in products])
    total = np.concatenate([product.total[:, t] for product in products])
    point = np.append(products[0].point, products[1].point + points)

    # The balances and then the constraints, as lower ≤ rows @ totals ≤ upper.
    rows = _Rows(window, t, 1 / products[0].size.sum())
    is_equation = np.append([True, True], priced)
    at_optimum = rows @ total
    bound = np.append([0, 0], window.bound[:, t] / window.scale[:, t])
    upper = np.where(is_equation, at_optimum, np.maximum(at_optimum, bound))
    lower = np.where(is_equation, upper, -np.inf)

    least = sum_by(point, np.clip(0, low, high), len(total))
    at_least = rows @ least
    if (np.abs(at_least - np.clip(at_least, lower, upper)) < 1e-9).all():
        return least

    # Participants with the same point, size and range form a group. The variables are each group's level, and then
    # the mean level of each point that has a group.
    free = high > low
    groups, count = np.unique(np.column_stack([point, size, low, high])[free], axis=0, return_counts=True)
    weight = count * groups[:, 1]
    lowest_level, highest_level = (groups[:, 2:] / groups[:, 1:2]).T
    free_points, at = np.unique(groups[:, 0].astype(np.int64), return_inverse=True)
    point_weight = sum_by(at, weight, len(free_points))
    fixed = sum_by(point, np.where(free, 0, low), len(total))
    mean_level = sp.csr_array((weight / point_weight[at], (at, np.arange(len(at)))))
    defines_means = sp.hstack([mean_level, -sp.eye_array(len(free_points))])
    unbounded = np.full(len(free_points), np.inf)
    zeros = np.zeros(len(free_points))
    by_fixed = rows @ fixed
    row_kw = np.append([0, 0], window.scale[:, t] / np.maximum(window.network.largest_sensitivity, 1e-30))
    working_set = is_equation.copy()  # any other constraint joins once it is violated
    while True:
        # Each row is scaled to what the free participants can do to it.
        on_means = rows.chosen(working_set)[:, free_points] * point_weight
        scale = np.abs(on_means).max(axis=1)
        used = scale > 1e-12
        scaled_rows = np.pad(on_means[used] / scale[used, None], ((0, 0), (len(weight), 0)))
        row_low, row_high = ((end - by_fixed)[working_set][used] / scale[used] for end in (lower, upper))
        answer = _minimise(
            np.append(weight / weight.mean(), zeros),
            np.zeros(len(weight) + len(free_points)),
            (np.append(lowest_level, -unbounded), np.append(highest_level, unbounded)),
            sp.vstack([defines_means, sp.csr_array(scaled_rows)]),
            np.array([np.append(zeros, row_low), np.append(zeros, row_high)]),
            is_constraint=np.append(zeros, np.ones(len(row_low))),
        )
        chosen = fixed.copy()
        chosen[free_points] += sum_by(at, weight * answer[: len(weight)], len(free_points))
        excess = np.where(working_set, 0.0, rows @ chosen - upper)
        if not (excess > 1e-9).any():
            return chosen
        # A few of the worst usually cure the rest, and each dense row slows the solver.
        worst = np.argsort(-excess * row_kw, kind="stable")[: max(_ROWS_AT_ONCE, working_set.sum() // 2)]
        working_set[worst[excess[worst] > 0]] = True


def _minimise(
    square: Floats, linear: Floats, bounds: qp.Range, rows: sp.sparray, row_bounds: Floats, is_constraint: Floats
) -> Floats:
    """`qp.minimise`, with a little room in the constraints if it fails without.

    More constraints may have a price than there are free points. Their equations then agree only up to rounding.
    """
    low, high = row_bounds

    def with_room(room: float) -> Floats:
        return qp.minimise(square, linear, bounds, rows, (low - room * is_constraint, high + room * is_constraint))

    for room in (0.0, _LEAST_ROOM):
        with suppress(SolverError):
            return with_room(room)
    return with_room(_MOST_ROOM)
