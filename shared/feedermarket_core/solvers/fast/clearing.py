"""Problem (6) by Mehrotra's method.

Beside the aggregators' cells there are the market's own: each point's reactive power, the upstream grid (as one more
point, which uses no row), and each row's usage. Inside, a price is in cents per kW and step.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints, sum_by
from feedermarket_core.model.window import Optimum, Prices, SolverError, Window
from feedermarket_core.solvers.fast import aggregators, barrier
from feedermarket_core.solvers.fast.barrier import COMPLIANCE, FIELDS, FORCE, HIGH, LIN, LOW, MOVE, RESIDUAL, VALUE
from feedermarket_core.solvers.fast.coupling import Coupling

_STRICTNESS = (10.0, 1e3, 1e5)  # on the products of slacks and duals
_FEW_ROWS = 250  # a feeder with more starts with none, and gets those that turn out to be broken
_NEARLY = 0.8


def solve(window: Window, guess_c_per_kwh: Floats | None = None) -> Iterator[Optimum]:
    """Ever closer answers, for as long as the caller is not content and the method still gains.

    The mean of all products can hide a few cells that are not yet on their bounds, which only a certificate shows.
    A guess at the energy price [T] gives the prices their size and their first value.
    """
    network = window.network
    distinct = (window.first_identical_constraint == np.arange(len(network.constraints))) & (
        network.largest_sensitivity > 0
    )
    watched = distinct & (distinct.sum() <= _FEW_ROWS)
    iterations = 0
    while True:
        with np.errstate(all="ignore"):  # an infeasible window overflows, and is then refused by its certificate
            problem = _Problem(window, np.flatnonzero(watched), guess_c_per_kwh)
            problem.predict(0.0)
        for strictness in _STRICTNESS:
            with np.errstate(all="ignore"):
                best, reached = _approach(problem, strictness)
                broken = _rows_to_watch(window, best, distinct & ~watched)
            if broken.any():
                break
            yield replace(best, iterations=iterations + best.iterations)
            if not reached or strictness == _STRICTNESS[-1]:
                return
        watched, iterations = watched | broken, iterations + best.iterations


def _rows_to_watch(window: Window, optimum: Optimum, left_out: Flags) -> Flags:
    """None if no row that was left out is broken. Else the worst ones, and with them those that are nearly so."""
    if not left_out.any():
        return left_out
    usage = window.network.usage(optimum.point_kw, optimum.point_kvar)
    share = np.where(left_out, 1 + ((usage - window.bound) / window.scale).max(axis=1), -np.inf)
    if not share.max() > 1 + 1e-9:
        return np.zeros_like(left_out)
    return share >= max(_NEARLY, np.sort(share)[-min(_FEW_ROWS, len(share))])


def _approach(problem: "_Problem", strictness: float) -> tuple[Optimum, bool]:
    """The best point on the way to the tolerance, and whether that was reached."""
    best, best_distance = problem.optimum(), np.inf
    while True:
        distance = problem.distance(strictness)
        if distance < 0.9 * best_distance or distance <= 1:
            best, best_distance = problem.optimum(), distance
        stalled = best_distance < 1e4 and problem.iterations > best.iterations + 4
        if not 1 < distance < np.inf or stalled or problem.iterations >= barrier.MOST_ITERATIONS:
            return best, distance <= 1
        try:
            problem.factorise()
        except SolverError:
            return best, False
        share, trust = barrier.centring(problem.products, *problem.reach())
        problem.correct(share, trust)
        problem.predict(barrier.step_length(problem.reach()[0], share))
        problem.iterations += 1


class _Problem:
    def __init__(self, window: Window, rows: Ints, guess_c_per_kwh: Floats | None) -> None:
        self.window, self.iterations = window, 0
        fleet, network, upstream = window.fleet, window.network, window.upstream
        hours, steps = window.step_hours, window.steps
        self.fleet = aggregators.FleetCells(fleet, window.point, hours, window.lost_load_c_per_kwh)
        self.points = points = len(network.point_names)

        # Rows are scaled to kW at the point that uses them most. Before them stand the two balances.
        self.rows, self.largest_sensitivity = rows, network.largest_sensitivity[rows, None]
        self.on_p, self.on_q = np.zeros((2, 2 + len(self.rows), points + 1))
        self.on_p[0], self.on_p[2:, :points] = -1.0, network.per_kw[self.rows] / self.largest_sensitivity
        self.on_q[1], self.on_q[2:, :points] = -1.0, network.per_kvar[self.rows] / self.largest_sensitivity

        self.cells = np.zeros((FIELDS, (points + 3 + len(self.rows)) * steps))
        table = self.cells.reshape(FIELDS, -1, steps)
        self.reactive, self.traded, self.usage = np.split(table, [points + 1, points + 3], axis=1)
        self.reactive[LOW, :-1], self.reactive[LOW, -1] = (
            window.by_point(fleet.q_min_kvar)[:, None],
            -upstream.q_max_kvar,
        )
        self.reactive[HIGH, :-1], self.reactive[HIGH, -1] = (
            window.by_point(fleet.q_max_kvar)[:, None],
            upstream.q_max_kvar,
        )
        self.traded[HIGH, 0], self.traded[LOW, 1] = upstream.import_max_kw, -upstream.export_max_kw
        self.traded[LIN] = hours * np.stack([upstream.import_c_per_kwh, upstream.export_c_per_kwh])
        self.usage[HIGH] = window.bound[self.rows] / self.largest_sensitivity
        ranges = fleet.p_max_kw, fleet.p_min_kw, fleet.q_max_kvar, fleet.q_min_kvar
        self.usage[LOW] = -2 * np.abs(ranges).sum() - 1  # beyond reach

        power, worth = window.power_unit_kw, hours * window.price_unit_c_per_kwh
        self.balance_price = np.zeros((2, steps))
        self.balance_price[0] = worth if guess_c_per_kwh is None else hours * guess_c_per_kwh
        worth = max(worth, float(np.abs(self.balance_price).mean()))
        self.fine = min(worth, 2 * power * fleet.wear_weight.min(initial=np.inf))
        self.power = power
        self.give, self.drag = barrier.proximal_terms(power, worth, self.fine)
        # A market cell stands for many aggregators. With the barrier of just one it would block every step.
        self.weight = max(1.0, len(fleet) / points)
        self.pairs = self.fleet.pairs + 2 * self.weight * self.cells.shape[1]
        power, worth = 0.5 * power, 0.3 * worth  # of the first products; these took the fewest iterations
        barrier.start(self.cells, self.weight * power * 0.1, self.weight * power * worth)
        self.usage[barrier.SLACK_HIGH] = np.maximum(self.usage[barrier.ROOM_HIGH], power)
        self.usage[barrier.DUAL_HIGH] = (
            self.weight * power * worth / np.maximum(self.usage[barrier.SLACK_HIGH], self.weight * power)
        )
        self._run(aggregators.START, power, worth, -self.on_p.T @ self._multipliers())
        self.balance_move, self.sold = np.zeros((2, steps)), np.zeros((points + 1, steps))

    def _multipliers(self) -> Floats:
        return np.vstack([self.balance_price, self.usage[barrier.DUAL_HIGH] - self.usage[barrier.DUAL_LOW]])

    def _run(self, phase: int, first: float, second: float, price: Floats) -> tuple[Floats, Floats, Floats]:
        teams, steps = len(self.fleet.teams), self.window.steps
        response = np.zeros((teams if phase == aggregators.PREDICT else 0, steps, steps))
        results = np.zeros((teams, 3)), np.zeros((teams, 2, steps)), response
        asked = self.fleet.gains, self.window.fleet.first_storage, phase, float(first), float(second), self.give, price
        self.fleet.each_team(aggregators.run_phase, *asked, *results)
        return results

    def _by_point(self, per_team: Floats) -> Floats:
        """With one more row, of zeros, for the upstream grid."""
        flat = sum_by(self.fleet.teams[:, aggregators.POINT], per_team.reshape(len(per_team), -1), self.points + 1)
        return flat.reshape(-1, *per_team.shape[1:])

    def predict(self, step: float) -> None:
        """Take the last step and linearise there."""
        barrier.advance(self.cells, step, self.give)
        self.balance_price += step * self.balance_move
        multipliers = self._multipliers()
        price_p, price_q = -self.on_p.T @ multipliers, -self.on_q.T @ multipliers

        sums, totals, response = self._run(aggregators.PREDICT, step, self.drag, price_p)
        products, slack_errors = barrier.gradient(self.cells)
        self.reactive[RESIDUAL] -= price_q
        self.traded[RESIDUAL] -= price_p[-1]
        self.usage[RESIDUAL] = 0.0
        residuals = barrier.predict(self.cells, self.give, self.drag / self.weight)
        self.products, slack_errors, residuals = sums.sum(axis=0) + (products, slack_errors, residuals)  # noqa: RUF005

        self.sold, self.moved, response = (
            self._by_point(totals[:, 0]),
            self._by_point(totals[:, 1]),
            self._by_point(response),
        )
        self.sold[-1] = self.traded[VALUE].sum(axis=0)
        response += np.tril(response, -1).transpose(0, 2, 1)
        response[-1] = np.diag(self.traded[COMPLIANCE].sum(axis=0))
        self.error = error = self.on_p @ self.sold + self.on_q @ self.reactive[VALUE]
        error[0] += self.window.bought_losses_kw
        error[2:] -= self.usage[VALUE]
        self.response = response

        count, self.worth = len(self.window.fleet), np.abs(price_p).max()
        self.errors = slack_errors / count + (np.abs(error).max() / count) ** 2, residuals / count

    def distance(self, strictness: float) -> float:
        """The largest error, as a multiple of its tolerance."""
        product = strictness * self.products / self.pairs
        return barrier.distance(product, *self.errors, self.power, self.worth, self.fine)

    def factorise(self) -> None:
        soft = np.vstack([np.full((2, self.window.steps), self.give), self.usage[COMPLIANCE]])
        self.coupling = Coupling(self.on_p, self.on_q, self.response, self.reactive[COMPLIANCE], soft)

    def correct(self, share: float, trust: float) -> None:
        centre = share * self.products / self.pairs
        _, totals, _ = self._run(aggregators.CORRECT, centre, trust, np.zeros_like(self.moved))
        barrier.correct(self.cells, self.weight * centre, trust, self.give)
        self.moved = self._by_point(totals[:, 1])

    def reach(self) -> tuple[float, float, float]:
        """Find the prices' move and every cell's, and return `barrier.reach` over them all."""
        reactive, traded, usage = self.reactive, self.traded, self.usage
        self.moved[-1] = -(traded[COMPLIANCE] * traded[FORCE]).sum(axis=0)
        force = np.vstack([np.zeros((2, self.window.steps)), usage[FORCE]])
        moved_q = -reactive[COMPLIANCE] * reactive[FORCE]
        moves, usage_moves, unfelt = self.coupling.solve(self.moved, moved_q, force, self.error)
        price_p, price_q = -self.on_p.T @ moves, -self.on_q.T @ moves
        self.balance_move, self.usage[MOVE] = moves[:2], usage_moves[2:]
        # Shifting the aim makes each row's duals move exactly as the prices assumed.
        usage[barrier.AIM_LOW] += usage[barrier.DUAL_LOW] * unfelt[2:]
        usage[barrier.AIM_HIGH] -= usage[barrier.DUAL_HIGH] * unfelt[2:]
        reactive[MOVE] = reactive[COMPLIANCE] * (price_q - reactive[FORCE])
        traded[MOVE] = traded[COMPLIANCE] * (price_p[-1] - traded[FORCE])
        reached = np.vstack([self._run(aggregators.REACH, 0, 0, price_p)[0], barrier.reach(self.cells, self.give)])
        return reached[:, 0].max(), reached[:, 1].sum(), reached[:, 2].sum()

    def optimum(self) -> Optimum:
        energy, reactive = self.balance_price / self.window.step_hours
        limit_c = np.zeros(self.window.bound.shape)
        limit_c[self.rows] = self._multipliers()[2:] / self.largest_sensitivity
        kvar = self.reactive[VALUE].copy()
        prices = Prices(energy, reactive, limit_c)
        return Optimum(prices, self.sold[:-1], kvar[:-1], self.sold[-1], kvar[-1], self.iterations)
