"""One answer where (6) has many: the prices to post, and the dispatch among those that are optimal at them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Flags, Floats, Ints, sum_by
from feedermarket_core.market.response import Response
from feedermarket_core.model.window import TIE_SHARE, Optimum, Prices, Window
from feedermarket_core.solvers import qp

_NOISE_SHARE = 1e-3  # of a tie


def prices_to_post(window: Window, solved: Prices) -> tuple[Prices, float]:
    """The prices without the solver's noise and arbitrary choices, and the gap within which two count as equal."""
    at_points, _ = solved.at_points(window.network, window.step_hours)
    tie = TIE_SHARE * max(float(np.abs(at_points).max()), window.price_unit_c_per_kwh)
    twin = window.first_identical_constraint
    limit_c = sum_by(twin, solved.limit_c, len(twin))[twin] / np.bincount(twin)[twin, None]
    limit_c[_price_effect(window, limit_c) < _NOISE_SHARE * tie] = 0.0
    energy = np.where(np.abs(solved.energy_c_per_kwh) < _NOISE_SHARE * tie, 0.0, solved.energy_c_per_kwh)
    return Prices(energy, _smallest_reactive_price(window, limit_c), limit_c), tie


def _price_effect(window: Window, limit_c: Floats) -> Floats:
    """[M, T]: the most that each limit's price moves a nodal price."""
    return limit_c * window.network.largest_sensitivity[:, None] / window.step_hours


def _smallest_reactive_price(window: Window, limit_c: Floats) -> Floats:
    """Of all γ that balance reactive power at these limit prices, the one nearest to zero.

    A whole range does so where the points that supply their most offer just what the others absorb.
    """
    fleet, reach, none = window.fleet, window.upstream.limits()[2], np.zeros(window.steps)
    turning = np.vstack([window.network.per_kvar.T @ limit_c / window.step_hours, none])
    order = np.argsort(turning, axis=0)
    swing = np.vstack([window.by_point(fleet.q_max_kvar - fleet.q_min_kvar)[:, None] + none, 2 * reach])
    supplied = (
        fleet.q_min_kvar.sum() - reach + np.vstack([none, np.take_along_axis(swing, order, axis=0).cumsum(axis=0)])
    )
    ends = np.pad(np.take_along_axis(turning, order, axis=0), ((1, 1), (0, 0)), constant_values=(-np.inf, np.inf))
    rounding, steps = 1e-12 * swing.sum(axis=0), np.arange(window.steps)
    lowest, highest = ends[(supplied < -rounding).sum(axis=0), steps], ends[(supplied <= rounding).sum(axis=0), steps]
    return np.clip(0.0, lowest, highest)


@dataclass(frozen=True)
class Product:
    """Active or reactive power. The upstream grid is participant N, alone at point K, and as large as the fleet."""

    low: Floats  # [N + 1, T], the optimal range
    high: Floats  # [N + 1, T]
    size: Floats  # [N + 1]
    point: Ints  # [N + 1]
    total: Floats  # [K + 1, T], an optimal dispatch that lies within the ranges

    @classmethod
    def of(cls, window: Window, ranges: list[Floats], size: Floats, total: Floats) -> "Product":
        point = np.append(window.point, len(total) - 1)
        total = np.clip(total, *(sum_by(point, end, len(total)) for end in ranges))
        return cls(ranges[0], ranges[1], np.append(size, size.sum() or 1.0), point, total)

    def levels(self, steps: int) -> Floats:
        """[K + 1, steps]: the levels at which each point's participants add up to its total."""
        low, high, size, points = self.low[:, :steps], self.high[:, :steps], self.size[:, None], len(self.total)
        total = self.total[:, :steps]

        def excess(level: Floats) -> Floats:
            return sum_by(self.point, np.clip(level[self.point] * size, low, high), points) - total

        idle = np.abs(excess(0 * total)) <= 1e-12 * self.size.sum()
        reach = (np.maximum(-low, high) / np.where(size > 0, size, np.inf)).max()
        below, above = np.where(idle, 0, -reach), np.where(idle, 0, reach)
        for _ in range(0 if idle.all() else 56):
            middle = (below + above) / 2
            over = excess(middle) > 0
            below, above = np.where(over, below, middle), np.where(over, middle, above)
        return below

    def shares(self, levels: Floats) -> Floats:
        """[N + 1, T]: by the `levels` in the steps that they cover, and later in proportion to the ranges."""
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
        bought_kw = (energy > upstream.import_c_per_kwh) * upstream.import_max_kw
        active_ranges.append(
            np.vstack([p_kw, bought_kw - (energy < upstream.export_c_per_kwh) * upstream.export_max_kw])
        )
        reactive_ranges.append(np.vstack([q_kvar, np.sign(prices.reactive_c_per_kvarh + nudge) * upstream.q_max_kvar]))
    point_kw, point_kvar = (
        np.vstack([optimum.point_kw, optimum.upstream_kw]),
        np.vstack([optimum.point_kvar, optimum.upstream_kvar]),
    )
    active = Product.of(window, active_ranges, fleet.p_max_kw - fleet.p_min_kw, point_kw)
    reactive = Product.of(window, reactive_ranges, fleet.q_max_kvar - fleet.q_min_kvar, point_kvar)
    priced = _price_effect(window, prices.limit_c) > tie
    for t in range(steps):
        active.total[:, t], reactive.total[:, t] = np.split(
            _least_trade(window, (active, reactive), priced[:, t], t), 2
        )
    return active, reactive


def _least_trade(window: Window, products: tuple[Product, Product], priced: Flags, t: int) -> Floats:
    """The totals [2 (K + 1)] of step t. The balances and the priced rows stay exactly where the optimum has them."""
    network, points = window.network, len(products[0].total)
    low, high = (
        np.concatenate([own.low[:, t] for own in products]),
        np.concatenate([own.high[:, t] for own in products]),
    )
    size, point = (
        np.concatenate([own.size for own in products]),
        np.append(products[0].point, products[1].point + points),
    )
    total = np.concatenate([own.total[:, t] for own in products])

    rows = np.zeros((2 + len(network.constraints), 2 * points))
    rows[0, :points] = rows[1, points:] = 1 / products[0].size.sum()
    rows[2:, : points - 1], rows[2:, points:-1] = (
        network.per_kw / window.scale[:, t, None],
        network.per_kvar / window.scale[:, t, None],
    )
    held = np.append([True, True], priced)
    top = np.where(
        held, rows @ total, np.maximum(rows @ total, np.append([0, 0], window.bound[:, t] / window.scale[:, t]))
    )
    bottom = np.where(held, top, -np.inf)

    least = sum_by(point, np.clip(0, low, high), len(total))
    if (np.abs(rows @ least - np.clip(rows @ least, bottom, top)) < 1e-9).all():
        return least

    # Participants with one point, size and range act as one. The variables are their levels, then the totals' moves.
    free = high > low
    alike, count = np.unique(np.column_stack([point, size, low, high])[free], axis=0, return_counts=True)
    weight, level_range = count * alike[:, 1], (alike[:, 2:] / alike[:, 1:2]).T
    moving, at = np.unique(alike[:, 0].astype(np.int64), return_inverse=True)
    unit = sum_by(at, weight, len(moving))
    fixed = sum_by(point, np.where(free, 0, low), len(total))
    adds_up = sp.hstack([sp.csr_array((weight / unit[at], (at, np.arange(len(at))))), -sp.eye_array(len(moving))])
    unbounded, none = np.full(len(moving), np.inf), np.zeros(len(moving))
    watched = held.copy()
    while True:
        # Each row is scaled to what the free participants can do to it.
        on_totals = rows[watched][:, moving] * unit
        scale = np.abs(on_totals).max(axis=1)
        scale = np.where(scale > 1e-12, scale, np.inf)
        edges = [(edge[watched] - rows[watched] @ fixed) for edge in (bottom, top)]
        used = np.isfinite(scale)
        answer = qp.minimise(
            np.append(weight / weight.mean(), none),
            np.zeros(len(weight) + len(moving)),
            (np.append(level_range[0], -unbounded), np.append(level_range[1], unbounded)),
            sp.vstack([adds_up, sp.csr_array(np.pad(on_totals[used] / scale[used, None], ((0, 0), (len(weight), 0))))]),
            (np.append(none, edges[0][used] / scale[used]), np.append(none, edges[1][used] / scale[used])),
        )
        chosen = fixed.copy()
        chosen[moving] += sum_by(at, weight * answer[: len(weight)], len(moving))
        broken = (rows @ chosen > top + 1e-9) & ~watched
        if not broken.any():
            return chosen
        watched |= broken
