"""How far the first step's energy prices can move while the dispatch stays optimal, by linear programming."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feedermarket_core.base.arrays import Flags, Floats, Ints, sum_by
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW, DUAL_C_PER_KWH
from feedermarket_core.market.uniqueness.binding import Binding, UndecidedError
from feedermarket_core.market.uniqueness.conditions import Conditions, conditions_of
from feedermarket_core.market.uniqueness.screen import forced_to_zero
from feedermarket_core.market.uniqueness.solution import Solution
from feedermarket_core.model.window import Window

SAME_PRICE_C_PER_KWH = 2 * DUAL_C_PER_KWH  # a narrower range is within the accuracy of private clearing

_MOST_ROWS = 200_000  # of a linear programme. The default fleet with physical storage stays below it
_SHIFT, _PROJECTIONS, _NO_PART = 1e-10, 4, 1e-9  # of the inverse iteration in `_determined`
_UNBOUNDED = 100  # times the window's largest price or cost of lost load


@dataclass(frozen=True)
class PriceRange:
    """The energy prices that support the dispatch of one step."""

    is_unique: bool  # at the root, and wherever an aggregator pays a nodal price
    lowest_c_per_kwh: float  # at the root. It may be infinite
    highest_c_per_kwh: float
    widest_c_per_kwh: float = 0.0  # the widest range found of a price at which somebody trades
    at_stake_c: float = 0.0  # what the winners gain, or the losers lose, from one end of the range to the other


def price_range(window: Window, solution: Solution, binding: Binding) -> PriceRange:
    """The range of the root's price is exact. Those at the points are found along one mix of all their prices."""
    conditions, price = _reduced(conditions_of(window, solution, binding)), float(solution.prices.energy_c_per_kwh[0])
    if conditions is None:
        return PriceRange(True, price, price)
    largest = max(np.abs(solution.local_prices.energy_c_per_kwh).max(), np.max(window.lost_load_c_per_kwh))
    reach = _UNBOUNDED * float(largest)

    p_kw, paid_points = solution.dispatch.p_kw[:, 0], binding.paid_points
    root_kw = solution.upstream_kw[0] - window.bought_losses_kw[0]
    traded_kw = np.append(root_kw, p_kw)
    traded_kw[np.abs(traded_kw) <= DEVICE_LIMIT_KW] = 0.0
    price_of = np.append(0, 1 + np.searchsorted(paid_points, binding.point) if binding.is_paid else 0 * binding.point)

    of_root = _extremes(conditions, np.eye(1, 1 + len(paid_points))[0], reach)
    spans = [of_root[1] - of_root[0]]
    if binding.is_paid and (binding.step == 0).any():
        # This mix favours sellers. Its weights are uneven and none is zero, so that no change of prices cancels in it.
        weights = sum_by(price_of, traded_kw, 1 + len(paid_points)) / window.power_unit_kw + 0.01
        weights *= 1 + np.sqrt(2 + np.arange(len(weights)) * np.pi) % 1
        of_mix = _extremes(conditions, weights, reach)
        spans.append(of_mix[1] - of_mix[0])

    if np.abs(spans).max() <= SAME_PRICE_C_PER_KWH:
        return PriceRange(True, price, price)
    lowest, highest = price + np.where(np.abs(of_root[:, 0]) < reach / 2, of_root[:, 0], [-np.inf, np.inf])
    span = np.array(spans)[:, price_of]
    gain_c = window.step_hours * span * traded_kw
    at_stake_c = np.maximum([gain_c, -gain_c], 0).sum(axis=2).max()
    return PriceRange(False, lowest, highest, np.abs(span[:, traded_kw != 0]).max(initial=0), at_stake_c)


def _reduced(conditions: Conditions) -> Conditions | None:
    """The conditions without the unknowns that equations fix, or that no chain of rows ties to the first step's prices.

    Those prices come first among the unknowns that are left. One that is fixed has a row that says so. If all are,
    there are no conditions left.
    """
    matrix, low, high, prices = conditions.matrix, conditions.low, conditions.high, conditions.first_prices
    equations = matrix[np.flatnonzero(low == high)]
    is_fixed = forced_to_zero(equations)
    is_fixed[~is_fixed] = _determined(equations[:, np.flatnonzero(~is_fixed)])
    if is_fixed[prices].all():
        return None
    has_term = (matrix @ sp.diags_array(1.0 * ~is_fixed) != 0).astype(np.float64)
    is_tied = np.zeros(matrix.shape[1], bool)
    is_tied[prices] = True
    while ((further := has_term.T @ (has_term @ is_tied) > 0) & ~is_tied).any():
        is_tied |= further
    rows = np.flatnonzero(has_term @ is_tied)
    if len(rows) > _MOST_ROWS:
        raise UndecidedError
    is_tied[prices] = False
    kept: Ints = np.append(prices, np.flatnonzero(is_tied))
    fixed_prices = sp.eye_array(len(prices), len(kept), format="csr")[np.flatnonzero(is_fixed[prices])]
    zeros = np.zeros(fixed_prices.shape[0])
    return Conditions(
        sp.vstack([matrix[rows][:, kept], fixed_prices], format="csr"),
        np.append(low[rows], zeros),
        np.append(high[rows], zeros),
        np.arange(len(prices)),
    )


def _determined(equations: sp.csr_array) -> Flags:
    """The unknowns that `equations` @ x = 0 force to zero together: no solution of them has a part in those.

    Inverse iteration projects two random vectors on the solutions. An equation that is nearly implied by the others
    counts as absent, so that a doubtful unknown is left to the linear programme.
    """
    count = equations.shape[1]
    if not count:
        return np.zeros(0, bool)
    normal = sp.csc_array(equations.T @ equations + _SHIFT * sp.eye_array(count))
    try:
        factors = splu(normal, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return np.zeros(count, bool)
    solutions = np.random.default_rng(0).standard_normal((count, 2))
    for _ in range(_PROJECTIONS):
        solutions = _SHIFT * factors.solve(solutions)
    return np.abs(solutions).max(axis=1) < _NO_PART


def _extremes(conditions: Conditions, weights: Floats, reach: float) -> Floats:
    """[2, prices]: the changes of the first step's prices that have the least and the largest weighted sum.

    No price that has a weight changes by more than `reach`.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import, and seldom needed

    cost = np.zeros(conditions.matrix.shape[1])
    cost[conditions.first_prices] = weights
    most = np.where(cost == 0, np.inf, reach)
    rows = LinearConstraint(conditions.matrix, conditions.low, conditions.high)
    answers = [milp(sign * cost, bounds=Bounds(-most, most), constraints=rows) for sign in (1, -1)]
    if not all(answer.success for answer in answers):
        raise UndecidedError
    return np.array([answer.x[conditions.first_prices] for answer in answers])
