"""Problem (6) by Mehrotra's method, with constraint generation on large feeders.

Beside the aggregators' variables there are the market's: each point's reactive power, the trade with the upstream grid
(which is one more point, and uses no constraint), and each constraint's usage. Inside this module a price is in cents
per kW and step.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints, sum_by
from feedermarket_core.model.window import Optimum, Prices, Window
from feedermarket_core.solvers import mehrotra
from feedermarket_core.solvers.fast import aggregators, barrier
from feedermarket_core.solvers.fast.barrier import DIRECTION, FIELDS, HIGH, INV_HESSIAN, LIN, LOW, RESIDUAL, RHS, VALUE
from feedermarket_core.solvers.fast.schur import SchurComplement

_STOPPING = mehrotra.Stopping(
    tolerance=1.0, stalls_below=1e4, patience=4, progress=0.9, most_iterations=barrier.MOST_ITERATIONS
)
_STRICTNESS = (10.0, 1e3, 1e5)  # the tolerance on μ is divided by each in turn
_FEW_CONSTRAINTS = 250  # a feeder with more starts with none, and gets those that turn out to be violated
_NEARLY_BINDING = 0.8  # such a constraint has at most 20% of its scale to spare


def solve(window: Window, guess_c_per_kwh: Floats | None = None) -> Iterator[Optimum]:
    """Solutions of (6) at ever tighter tolerances, until the caller accepts one or the method stalls.

    A small μ is only a mean. It can hide a few variables that are not yet on their bounds, which only a certificate
    shows. A guess at the energy price [T] gives the prices their scale and their first value.
    """
    network = window.network
    is_first = window.first_identical_constraint == np.arange(len(network.constraints))
    distinct = is_first & (network.largest_sensitivity > 0)
    working_set = distinct if distinct.sum() <= _FEW_CONSTRAINTS else np.zeros_like(distinct)
    iterations = 0
    while True:
        with np.errstate(all="ignore"):  # an infeasible window overflows, and is then refused by its certificate
            problem = _Problem(window, np.flatnonzero(working_set), guess_c_per_kwh)
        for strictness in _STRICTNESS:
            problem.strictness = strictness
            with np.errstate(all="ignore"):
                best, error = mehrotra.solve(problem, _STOPPING)
                added = _constraints_to_add(window, best, distinct & ~working_set)
            if added.any():
                break
            yield replace(best, iterations=iterations + best.iterations)
            if error > _STOPPING.tolerance or strictness == _STRICTNESS[-1]:
                return
        working_set = working_set | added
        iterations += best.iterations


def _constraints_to_add(window: Window, optimum: Optimum, left_out: Flags) -> Flags:
    """[M]: if a constraint that was `left_out` is violated, the most violated or nearly binding of those. Else none."""
    if not left_out.any():
        return left_out
    usage = window.network.usage(optimum.point_kw, optimum.point_kvar)
    loading = np.where(left_out, 1 + ((usage - window.bound) / window.scale).max(axis=1), -np.inf)
    if not loading.max() > 1 + 1e-9:
        return np.zeros_like(left_out)
    return loading >= max(_NEARLY_BINDING, np.sort(loading)[-min(_FEW_CONSTRAINTS, len(loading))])


class _Problem:
    """Problem (6) with only the given `constraints`, as a `mehrotra.Problem`.

    R coupling equations tie the K + 1 points together: the two balances, and then one for each constraint's usage.
    Their matrices `on_p` and `on_q` are [R, K + 1], and their multipliers [R, T] are λ, γ and β.
    """

    point_p: Floats  # [K + 1, T], each point's active power
    d_point_p: Floats  # [K + 1, T], its Newton direction at unchanged prices
    response: Floats  # [K + 1, T, T], its derivative by the point's price
    coupling_residual: Floats  # [R, T]

    def __init__(self, window: Window, constraints: Ints, guess_c_per_kwh: Floats | None) -> None:
        self.window = window
        self.constraints = constraints
        self.iterations = 0
        self.strictness = _STRICTNESS[0]
        self.fleet = aggregators.FleetVariables(
            window.fleet, window.point, window.step_hours, window.lost_load_c_per_kwh
        )

        # Each constraint is scaled to kW at the point that uses it most.
        network = window.network
        self.points = points = len(network.point_names)
        self.largest_sensitivity = network.largest_sensitivity[constraints, None]
        self.on_p, self.on_q = np.zeros((2, 2 + len(constraints), points + 1))
        self.on_p[0] = self.on_q[1] = -1.0
        per_kw, per_kvar = network.sensitivities(constraints)
        self.on_p[2:, :points] = per_kw / self.largest_sensitivity
        self.on_q[2:, :points] = per_kvar / self.largest_sensitivity

        # The market's variables, and three views of them: [FIELDS, K + 1, T], [FIELDS, 2, T] and [FIELDS, R - 2, T].
        self.variables = np.zeros((FIELDS, (points + 3 + len(constraints)) * window.steps))
        table = self.variables.reshape(FIELDS, -1, window.steps)
        self.reactive, self.traded, self.usage = np.split(table, [points + 1, points + 3], axis=1)
        self._set_bounds_and_costs()
        self._start(guess_c_per_kwh)
        self.advance(0.0)

    def _set_bounds_and_costs(self) -> None:
        window = self.window
        fleet, upstream = window.fleet, window.upstream
        self.reactive[LOW, :-1] = window.by_point(fleet.q_min_kvar)[:, None]
        self.reactive[HIGH, :-1] = window.by_point(fleet.q_max_kvar)[:, None]
        self.reactive[LOW, -1] = -upstream.q_max_kvar
        self.reactive[HIGH, -1] = upstream.q_max_kvar
        self.traded[HIGH, 0] = upstream.import_max_kw
        self.traded[LOW, 1] = -upstream.export_max_kw
        self.traded[LIN] = window.step_hours * np.stack([upstream.import_c_per_kwh, upstream.export_c_per_kwh])
        self.usage[HIGH] = window.bound[self.constraints] / self.largest_sensitivity
        limits = fleet.p_max_kw, fleet.p_min_kw, fleet.q_max_kvar, fleet.q_min_kvar
        self.usage[LOW] = -2 * np.abs(limits).sum() - 1  # a bound that cannot bind

    def _start(self, guess_c_per_kwh: Floats | None) -> None:
        """Choose the scales, the regularisation and the first iterate."""
        window = self.window
        price_scale = window.step_hours * window.price_unit_c_per_kwh
        self.balance_price = np.zeros((2, window.steps))
        self.balance_price[0] = price_scale if guess_c_per_kwh is None else window.step_hours * guess_c_per_kwh
        self.d_balance_price = np.zeros((2, window.steps))
        price_scale = max(price_scale, float(np.abs(self.balance_price).mean()))
        self.power_scale = window.power_unit_kw
        self.wear_scale = min(price_scale, 2 * self.power_scale * window.fleet.wear_weight.min(initial=np.inf))
        self.dual_reg, self.primal_reg = barrier.regularisation(self.power_scale, price_scale, self.wear_scale)
        # A market variable stands for many aggregators. With the barrier of just one it would block every step.
        self.barrier_weight = weight = max(1.0, len(window.fleet) / self.points)
        self.bound_count = self.fleet.bound_count + 2 * weight * self.variables.shape[1]

        slack, dual = 0.5 * self.power_scale, 0.3 * price_scale  # these took the fewest iterations
        barrier.start(self.variables, weight * slack * 0.1, weight * slack * dual)
        usage = self.usage
        usage[barrier.SLACK_HIGH] = np.maximum(usage[barrier.DISTANCE_HIGH], slack)
        usage[barrier.DUAL_HIGH] = weight * slack * dual / np.maximum(usage[barrier.SLACK_HIGH], weight * slack)
        self._run(aggregators.START, -self.on_p.T @ self._multipliers(), slack, dual)

    def error(self) -> float:
        """The largest error of an average aggregator, as a multiple of its tolerance."""
        mu = self.strictness * self.complementarity / self.bound_count
        scales = self.power_scale, self.largest_price, self.wear_scale
        return barrier.scaled_error(mu, self.primal_squares, self.dual_squares, *scales)

    def solution(self) -> Optimum:
        energy, reactive = self.balance_price / self.window.step_hours
        limit_c = np.zeros(self.window.bound.shape)
        limit_c[self.constraints] = self._multipliers()[2:] / self.largest_sensitivity
        kw, kvar = self.point_p, self.reactive[VALUE].copy()
        return Optimum(Prices(energy, reactive, limit_c), kw[:-1], kvar[:-1], kw[-1], kvar[-1], self.iterations)

    def factorise(self) -> None:
        diagonal = np.vstack([np.full((2, self.window.steps), self.dual_reg), self.usage[INV_HESSIAN]])
        self.schur = SchurComplement(self.on_p, self.on_q, self.response, self.reactive[INV_HESSIAN], diagonal)

    def solve_newton(self) -> None:
        """Find the direction of the prices, then that of every variable, and do the ratio test over them all."""
        reactive, traded, usage = self.reactive, self.traded, self.usage
        self.d_point_p[-1] = -(traded[INV_HESSIAN] * traded[RHS]).sum(axis=0)
        d_point_q = -reactive[INV_HESSIAN] * reactive[RHS]
        rhs = np.vstack([np.zeros((2, self.window.steps)), usage[RHS]])
        d_multipliers, d_usage, remainder = self.schur.solve(self.d_point_p, d_point_q, rhs, self.coupling_residual)
        d_price_p, d_price_q = -self.on_p.T @ d_multipliers, -self.on_q.T @ d_multipliers
        self.d_balance_price = d_multipliers[:2]
        usage[DIRECTION] = d_usage[2:]
        # Shifting the targets makes each constraint's duals move exactly as the prices assumed.
        usage[barrier.TARGET_LOW] += usage[barrier.DUAL_LOW] * remainder[2:]
        usage[barrier.TARGET_HIGH] -= usage[barrier.DUAL_HIGH] * remainder[2:]
        reactive[DIRECTION] = reactive[INV_HESSIAN] * (d_price_q - reactive[RHS])
        traded[DIRECTION] = traded[INV_HESSIAN] * (d_price_p[-1] - traded[RHS])
        of_blocks, _, _ = self._run(aggregators.RATIO_TEST, d_price_p)
        tests = np.vstack([of_blocks, barrier.ratio_test(self.variables, self.dual_reg)])
        self.inverse_step = tests[:, 0].max()
        self.complementarity_change = tests[:, 1].sum(), tests[:, 2].sum()  # the terms in α and α²

    def centring(self) -> tuple[float, float]:
        return barrier.centring(self.complementarity, self.inverse_step, *self.complementarity_change)

    def correct(self, sigma: float, weight: float) -> None:
        target_mu = sigma * self.complementarity / self.bound_count
        _, totals, _ = self._run(aggregators.CORRECT, np.zeros_like(self.d_point_p), target_mu, weight)
        barrier.correct(self.variables, self.barrier_weight * target_mu, weight, self.dual_reg)
        self.d_point_p = self._by_point(totals[:, 1])

    def step_length(self, sigma: float) -> float:
        return barrier.step_length(self.inverse_step, sigma)

    def advance(self, step: float) -> None:
        """Take the step and linearise there, in one pass over the fleet."""
        barrier.advance(self.variables, step, self.dual_reg)
        self.balance_price += step * self.d_balance_price
        multipliers = self._multipliers()
        price_p, price_q = -self.on_p.T @ multipliers, -self.on_q.T @ multipliers
        self.largest_price = np.abs(price_p).max()

        sums, totals, response = self._run(aggregators.PREDICT, price_p, step, self.primal_reg)
        complementarity, primal_squares = barrier.gradient(self.variables)
        self.reactive[RESIDUAL] -= price_q
        self.traded[RESIDUAL] -= price_p[-1]
        self.usage[RESIDUAL] = 0.0
        dual_squares = barrier.predict(self.variables, self.dual_reg, self.primal_reg / self.barrier_weight)
        of_market = np.array([complementarity, primal_squares, dual_squares])
        self.complementarity, primal_squares, dual_squares = sums.sum(axis=0) + of_market

        self.point_p = self._by_point(totals[:, 0])
        self.point_p[-1] = self.traded[VALUE].sum(axis=0)
        self.d_point_p = self._by_point(totals[:, 1])
        self.response = self._by_point(response)
        self.response += np.tril(self.response, -1).transpose(0, 2, 1)
        self.response[-1] = np.diag(self.traded[INV_HESSIAN].sum(axis=0))
        self.coupling_residual = self.on_p @ self.point_p + self.on_q @ self.reactive[VALUE]
        self.coupling_residual[0] += self.window.bought_losses_kw
        self.coupling_residual[2:] -= self.usage[VALUE]

        count = len(self.window.fleet)
        self.primal_squares = primal_squares / count + (np.abs(self.coupling_residual).max() / count) ** 2
        self.dual_squares = dual_squares / count

    def _multipliers(self) -> Floats:
        return np.vstack([self.balance_price, self.usage[barrier.DUAL_HIGH] - self.usage[barrier.DUAL_LOW]])

    def _run(self, phase: int, price: Floats, first: float = 0.0, second: float = 0.0) -> tuple[Floats, Floats, Floats]:
        """`aggregators.run_phase` over all blocks, with the phase's two scalars. Returns sums, totals and response."""
        blocks, steps = len(self.fleet.blocks), self.window.steps
        response = np.zeros((blocks if phase == aggregators.PREDICT else 0, steps, steps))
        outputs = np.zeros((blocks, 3)), np.zeros((blocks, 2, steps)), response
        scalars = float(first), float(second)
        inputs = self.fleet.gains, self.window.fleet.first_storage, phase, scalars, self.dual_reg, price
        self.fleet.each_block(aggregators.run_phase, *inputs, *outputs)
        return outputs

    def _by_point(self, per_block: Floats) -> Floats:
        """[B, ...] added up to [K + 1, ...]. The last point is the upstream grid, and gets zeros."""
        flat = sum_by(self.fleet.blocks[:, aggregators.POINT], per_block.reshape(len(per_block), -1), self.points + 1)
        return flat.reshape(-1, *per_block.shape[1:])
