"""Problem (6) by Mehrotra's method. On large feeders, a constraint is included only in the steps that need it.

Beside the aggregators' variables there are the market's: each point's reactive power, the trade with the upstream grid
(which is one more point, and uses no constraint), and each carried constraint's usage. Inside this module a price is in
cents per kW and step.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, sum_by
from feedermarket_core.model.window import Guess, Optimum, Prices, SolverError, Window
from feedermarket_core.solvers import mehrotra
from feedermarket_core.solvers.fast import aggregators, barrier, passes, warm
from feedermarket_core.solvers.fast.barrier import DIRECTION, FIELDS, HIGH, INV_HESSIAN, LIN, LOW, RESIDUAL, RHS, VALUE
from feedermarket_core.solvers.fast.coupling import Coupling, Response
from feedermarket_core.solvers.fast.schur import SchurComplement
from feedermarket_core.solvers.fast.schur_cg import IterativeSchur
from feedermarket_core.solvers.fast.working_set import WorkingSet

_STOPPING = mehrotra.Stopping(
    tolerance=1.0, stalls_below=1e4, patience=4, progress=0.9, most_iterations=barrier.MOST_ITERATIONS
)
_STRICTNESS = (10.0, 1e3, 1e5)  # the tolerance on μ is divided by each in turn
_MOST_STARTS = 5
_START_AGAIN_ABOVE = 200  # violated constraints, from which recovering takes longer than a new start
_LEAN_WEIGHT = 10.0  # which holds reactive power within about a tenth of its range from one end
_SETTLED = 0.01  # of the first iterate's infeasibility. Until then, what an iterate violates says little
_SETTLED_WHEN_WARM = 0.3  # a warm start is much nearer to begin with
_SAMPLE = 1500  # aggregators, over which the ratio test of a long step is taken
_ITERATIVE_ABOVE = 1e8  # multiplications to form the Schur complement


def solve(window: Window, guess: Guess | None = None) -> Iterator[Optimum]:
    """Solutions of (6) at ever tighter tolerances, until the caller accepts one or the method stalls.

    A small μ is only a mean. It can hide a few variables that are not yet on their bounds, which only a certificate
    shows. With a `guess`, the first start is warm.
    """
    working_set, iterations, allows_cg = WorkingSet(window), 0, True
    for _ in range(_MOST_STARTS):
        carried = working_set.carried.sum()
        with np.errstate(all="ignore"):  # an infeasible window overflows, and is then refused by its certificate
            problem = _Problem(window, working_set, guess, allows_cg)
        for strictness in _STRICTNESS:
            problem.strictness = strictness
            with np.errstate(all="ignore"):
                best, error = mehrotra.solve(problem, _STOPPING)
                if _STOPPING.tolerance < error < _STOPPING.stalls_below and problem.takes_long_steps:
                    problem.takes_long_steps = False  # each leaves a residual, which can hold up the last iterations
                    best, error = min((best, error), mehrotra.solve(problem, _STOPPING), key=lambda found: found[1])
            if problem.needs_restart:
                break
            yield replace(best, iterations=iterations + best.iterations)
            if error > _STOPPING.tolerance:
                break
        # A poor guess or a constraint that joins late can stall the method, so it restarts cold with the larger working
        # set. If none joined, the last resort is a direct factorisation in place of conjugate gradients.
        if guess is not None:
            guess = None
        elif working_set.carried.sum() == carried:
            if not problem.uses_cg:
                return
            allows_cg = False
        iterations += problem.iterations
        del problem  # or a large fleet would be in memory twice


class _Problem:
    """Problem (6) as a `mehrotra.Problem`. Powers and prices are [T, 2, K + 1], as in `coupling`."""

    powers: Floats
    d_powers: Floats  # their Newton direction at unchanged prices
    prices: Floats
    d_fleet_p: Floats  # [T, K], the fleet's part of `d_powers`
    coupling_residual: Floats  # [n]
    schur: SchurComplement | IterativeSchur

    def __init__(self, window: Window, working_set: WorkingSet, guess: Guess | None, allows_cg: bool) -> None:
        self.window, self.working_set = window, working_set
        self.iterations = 0
        self.stride = 1  # as in `passes.run_phase`
        self.kept = 0.0  # as in `barrier.advance`
        self.needs_restart = False
        self.strictness = _STRICTNESS[0]
        self.infeasibility = 1.0  # as a share of the first iterate's
        self.is_warm = guess is not None
        self.takes_long_steps = self.is_warm  # a cold start is what a warm one falls back on
        self.allows_cg = allows_cg
        self.fleet = aggregators.FleetVariables(window)
        steps, self.coupling = window.steps, Coupling(window.network, window.steps)
        self.points = points = self.coupling.points
        self.response, self.d_prices = Response(points, steps), np.zeros((steps, 2, points))
        self.block_response = np.zeros((len(self.fleet.blocks), steps, steps))

        # The market's variables. The upstream grid's are its import, its export and its reactive power.
        self.reactive = np.zeros((FIELDS, steps, points - 1))
        self.upstream = np.zeros((FIELDS, 3, steps))
        self.usage = np.zeros((FIELDS, 0))
        # Each stands for many aggregators. With the barrier of just one it would block every step.
        count = len(window.fleet)
        self.reactive_weight = max(1.0, count / (points - 1))
        self.upstream_weight = max(self.reactive_weight, count / 12)
        self.usage_weight = max(self.reactive_weight, count / 100)
        self._set_bounds_and_costs()
        self._start(guess)
        self._linearise(0.0)

    def _market(self) -> list[tuple[Floats, float]]:
        """Each kind of the market's variables as [FIELDS, n], with the weight of its barrier."""
        return [
            (self.reactive.reshape(FIELDS, -1), self.reactive_weight),
            (self.upstream.reshape(FIELDS, -1), self.upstream_weight),
            (self.usage, self.usage_weight),
        ]

    def _set_bounds_and_costs(self) -> None:
        window = self.window
        fleet, upstream = window.fleet, window.upstream
        self.reactive[LOW], self.reactive[HIGH] = (window.by_point(end).T for end in fleet.q_range_kvar())
        self.upstream[HIGH, 0] = upstream.import_max_kw
        self.upstream[LOW, 1] = -upstream.export_max_kw
        self.upstream[LIN, :2] = window.step_hours * np.stack([upstream.import_c_per_kwh, upstream.export_c_per_kwh])
        self.upstream[LOW, 2] = -upstream.q_max_kvar
        self.upstream[HIGH, 2] = upstream.q_max_kvar
        limits = fleet.p_max_kw, fleet.p_min_kw, fleet.q_max_kvar, fleet.q_min_kvar
        self.least_usage = -2 * np.abs(limits).sum() - 1  # a bound that cannot bind

    def _start(self, guess: Guess | None) -> None:
        """Choose the scales, the regularisation and the first iterate."""
        window = self.window
        price_scale = window.step_hours * window.price_unit_c_per_kwh
        self.balance_price = np.zeros((2, window.steps))
        self.balance_price[0] = price_scale
        if guess is not None:
            self.balance_price[:] = guess.prices.energy_c_per_kwh, guess.prices.reactive_c_per_kvarh
            self.balance_price *= window.step_hours
        price_scale = max(price_scale, float(np.abs(self.balance_price).mean()))
        self.power_scale = window.power_unit_kw
        self.wear_scale = min(price_scale, 2 * self.power_scale * window.fleet.wear_weight.min(initial=np.inf))
        self.dual_reg, self.primal_reg = barrier.regularisation(self.power_scale, price_scale, self.wear_scale)

        slack, dual = 0.5 * self.power_scale, 0.3 * price_scale  # these took the fewest iterations
        scales = np.array([self.power_scale, price_scale, self.wear_scale, slack, dual])
        if guess is None:
            self._start_cold(scales)
        else:
            self._start_warm(scales, guess, warm.MU_SHARE * self.power_scale * price_scale)

    def _start_cold(self, scales: Floats) -> None:
        window, slack, dual = self.window, scales[passes.FIRST_SLACK], scales[passes.FIRST_DUAL]
        for variables, weight in self._market():
            barrier.start(variables, weight * slack * 0.1, weight * slack * dual)
        mu = self.usage_weight * slack * dual
        usage = self._carry(self.working_set.carried, np.zeros(window.bound.shape), mu)
        usage[barrier.SLACK_HIGH] = np.maximum(usage[barrier.DISTANCE_HIGH], slack)
        usage[barrier.DUAL_HIGH] = mu / np.maximum(usage[barrier.SLACK_HIGH], self.usage_weight * slack)
        self.fleet.start(self.coupling.prices(self._multipliers())[:, 0].T, scales, None)

    def _start_warm(self, scales: Floats, guess: Guess, mu: float) -> None:
        """The steps of `warm`: the fleet first, then the variables that balance it, and last the constraints."""
        window, reactive, upstream, scale = self.window, self.reactive, self.upstream, self.power_scale
        prices = warm.point_prices(window, guess.prices)
        energy_price = warm.off_zero(prices[:, 0].T, mu, scale)
        fleet_p = window.by_point(self.fleet.start(energy_price, scales, mu))
        if guess.point_powers is not None:
            has_no_price = warm.is_near_zero(prices[:, 0, :-1].T, mu, scale)
            spilled_kw = has_no_price * np.maximum(fleet_p - guess.point_powers[0], 0)
            self.fleet.spill(spilled_kw, mu)
            fleet_p -= spilled_kw

        reactive_price, upstream_price = _of_market(prices)
        reactive[VALUE] = warm.central_value(reactive, reactive_price, self.reactive_weight * mu)
        if self.working_set.has_many_points:
            self.working_set.lean_from_nearly_binding(window.network.usage(fleet_p, reactive[VALUE].T))
            reactive[VALUE] = warm.central_value(reactive, reactive_price, self.reactive_weight * mu, self._lean())
        if guess.point_powers is not None:
            reactive[VALUE] = warm.towards(reactive, guess.point_powers[1].T)
        lacking_kw = window.bought_losses_kw - fleet_p.sum(axis=0)
        upstream[VALUE] = np.clip([lacking_kw, lacking_kw, -reactive[VALUE].sum(axis=1)], upstream[LOW], upstream[HIGH])
        for variables, price, weight, slack in (
            (reactive, reactive_price, self.reactive_weight, warm.REACTIVE_SLACK),
            (upstream, upstream_price, self.upstream_weight, warm.UPSTREAM_SLACK),
        ):
            warm.start(variables, price, weight * slack * scale, weight * mu)
        warm.lean(reactive, self._lean())

        usage, weight = window.network.usage(fleet_p, reactive[VALUE].T), self.usage_weight
        self.working_set.add_expected(guess.prices.limit_c > 0, usage)
        variables = self._carry(self.working_set.carried, usage, weight * mu)
        largest = window.network.largest_sensitivity[self.coupling.constraint]
        limit_price = guess.prices.limit_c[self.coupling.carried] * largest
        warm.start_usage(variables, limit_price, weight * warm.USAGE_SLACK * scale, weight * mu)

    def _carry(self, added: Flags, usage: Floats, mu: float) -> Floats:
        """The new variables of the constraints that are `added` [M, T], at their `usage` [M, T].

        The caller sets the slacks and duals of their upper bounds.
        """
        largest = self.window.network.largest_sensitivity[np.nonzero(added)[0]]
        new = np.zeros((FIELDS, len(largest)))
        new[VALUE], new[LOW], new[HIGH] = usage[added] / largest, self.least_usage, self.window.bound[added] / largest
        barrier.start(new, 1.0, mu)
        self.coupling.carry(added)
        self.usage = np.hstack([self.usage, new])
        return self.usage[:, self.usage.shape[1] - len(largest) :]

    def _lean(self) -> Floats:
        """[T, K]: the further weight of reactive power's upper bound, or where that is negative of its lower one."""
        return _LEAN_WEIGHT * self.working_set.lean

    def error(self) -> float:
        """The largest error of an average aggregator, as a multiple of its tolerance."""
        if self.needs_restart:
            return np.inf
        scales = self.power_scale, self.largest_price, self.wear_scale
        return barrier.scaled_error(self.strictness * self.mu, self.primal_squares, self.dual_squares, *scales)

    def solution(self) -> Optimum:
        window = self.window
        energy, reactive = self.balance_price / window.step_hours
        limit_c = np.zeros(window.bound.shape)
        largest = window.network.largest_sensitivity[self.coupling.constraint]
        limit_c[self.coupling.carried] = self._multipliers()[2 * window.steps :] / largest
        kw, kvar = self.powers.transpose(1, 2, 0).copy()
        return Optimum(Prices(energy, reactive, limit_c), kw[:-1], kvar[:-1], kw[-1], kvar[-1], self.iterations)

    @property
    def uses_cg(self) -> bool:
        """Whether the Newton system is solved by conjugate gradients."""
        is_large = len(self.coupling.constraint) ** 2 * self.points > _ITERATIVE_ABOVE
        return self.allows_cg and self.working_set.has_many_points and is_large

    def factorise(self) -> None:
        diagonal = np.append(np.full(self.balance_price.size, self.dual_reg), self.usage[INV_HESSIAN])
        if self.uses_cg:
            self.schur = IterativeSchur(self.coupling, self.response, diagonal, self.mu)
        else:
            self.schur = SchurComplement(self.coupling, self.response, diagonal)

    def solve_newton(self) -> None:
        """Find the direction of the prices, then that of every variable, and do the ratio test over them all."""
        reactive, upstream, usage, balances = self.reactive, self.upstream, self.usage, self.balance_price.size
        self.d_powers = self._powers(self.d_fleet_p, *(-part[INV_HESSIAN] * part[RHS] for part in (reactive, upstream)))
        rhs = np.append(np.zeros(balances), usage[RHS])
        try:
            d_multipliers, d_usage, remainder = self.schur.solve(self.d_powers, rhs, self.coupling_residual)
        except SolverError:  # storage with next to no wear ties the steps too tightly for conjugate gradients
            self.allows_cg = False
            self.factorise()
            d_multipliers, d_usage, remainder = self.schur.solve(self.d_powers, rhs, self.coupling_residual)
        self.d_prices = d_prices = self.coupling.prices(d_multipliers)
        self.d_balance_price = d_multipliers[:balances].reshape(2, -1)
        usage[DIRECTION] = d_usage[balances:]
        # Shifting the targets makes each constraint's duals move exactly as the prices assumed.
        usage[barrier.TARGET_LOW] += usage[barrier.DUAL_LOW] * remainder[balances:]
        usage[barrier.TARGET_HIGH] -= usage[barrier.DUAL_HIGH] * remainder[balances:]
        for part, d_price in zip((reactive, upstream), _of_market(d_prices), strict=True):
            part[DIRECTION] = part[INV_HESSIAN] * (d_price - part[RHS])
        # A long step cannot leave the bounds, so a sample serves a large fleet. That halves the passes over its memory.
        self.stride = max(1, len(self.window.fleet) // _SAMPLE) if self.takes_long_steps else 1
        of_blocks, _ = self._run(passes.RATIO_TEST)
        of_blocks[:, 1:] *= self.stride
        tests = np.vstack([of_blocks, *(barrier.ratio_test(part, self.dual_reg) for part, _ in self._market())])
        self.inverse_step = tests[:, 0].max()
        self.complementarity_change = tests[:, 1].sum(), tests[:, 2].sum()  # the terms in α and α²

    def centring(self) -> tuple[float, float]:
        return barrier.centring(
            self.complementarity, self.inverse_step, *self.complementarity_change, self.takes_long_steps
        )

    def correct(self, sigma: float, weight: float) -> None:
        target_mu = sigma * self.mu
        _, totals = self._run(passes.CORRECT, (target_mu, weight, 0.0))
        for variables, barrier_weight in self._market():
            barrier.correct(variables, barrier_weight * target_mu, weight, self.dual_reg)
        self.d_fleet_p = self._by_point(totals[:, 1])
        if self.working_set.lean.any():
            lean_mu = self.reactive_weight * target_mu * self._lean()
            barrier.lean(self.reactive, lean_mu, self.dual_reg)

    def step_length(self, sigma: float) -> float:
        step, self.kept = barrier.step_length(self.inverse_step, sigma, self.takes_long_steps)
        return step

    def advance(self, step: float) -> None:
        """Take the step and linearise there."""
        for variables, _ in self._market():
            barrier.advance(variables, step, self.kept, self.dual_reg)
        self.balance_price += step * self.d_balance_price
        self.infeasibility *= 1 - step
        if not self.working_set.is_complete:
            self._add_violated(self.powers + step * (self.d_powers + self.response.to(self.d_prices)))
        self._linearise(step)
        self.takes_long_steps &= self.iterations < barrier.MOST_LONG_STEPS

    def _add_violated(self, powers: Floats) -> None:
        """Add the constraints that these powers violate, or ask for a restart if there are many.

        A new constraint's slack starts at the size of its violation, and at least at a slack that is usual at this μ.
        """
        usage = self.window.network.usage(powers[:, 0, :-1].T, powers[:, 1, :-1].T)
        violated = self.working_set.violated(usage)
        if self.infeasibility >= (_SETTLED_WHEN_WARM if self.is_warm else _SETTLED) or not violated.any():
            return
        restart_is_cheap = not self.working_set.has_many_points and not self.working_set.carried.any()
        if restart_is_cheap and violated.sum() > _START_AGAIN_ABOVE:
            self.working_set.add_nearly_binding(usage)
            self.needs_restart = True
        else:
            mu = self.usage_weight * self.mu
            new = self._carry(self.working_set.add_worst(violated, usage), usage, mu)
            usual_slack = np.sqrt(self.mu * self.power_scale / self.wear_scale)
            new[barrier.SLACK_HIGH] = np.maximum(-new[barrier.DISTANCE_HIGH], usual_slack)
            new[barrier.DUAL_HIGH] = mu / new[barrier.SLACK_HIGH]

    def _linearise(self, step: float) -> None:
        """Finds the residuals and the predictor's right-hand side. The fleet takes its `step` in the same pass."""
        self.prices = prices = self.coupling.prices(self._multipliers())
        self.largest_price = np.abs(prices[:, 0]).max()
        sums, totals = self._run(passes.PREDICT, (step, self.kept, self.primal_reg))
        total = sums.sum(axis=0)
        for variables, _ in self._market():
            total[:2] += barrier.gradient(variables)
        for part, price in zip((self.reactive, self.upstream), _of_market(prices), strict=True):
            part[RESIDUAL] -= price
        self.usage[RESIDUAL] = 0.0
        for variables, weight in self._market():
            total[2] += barrier.predict(variables, self.dual_reg, self.primal_reg / weight)
        self.complementarity, primal_squares, dual_squares = total
        bounds = sum(2 * weight * variables.shape[1] for variables, weight in self._market())
        bounds += _LEAN_WEIGHT * self.reactive_weight * np.count_nonzero(self.working_set.lean)
        self.mu = self.complementarity / (self.fleet.bound_count + bounds)

        self.powers = self._powers(self._by_point(totals[:, 0]), self.reactive[VALUE], self.upstream[VALUE])
        self.d_fleet_p = self._by_point(totals[:, 1])
        of_market = self._powers(0.0, self.reactive[INV_HESSIAN], self.upstream[INV_HESSIAN])
        block_point = self.fleet.blocks[:, passes.POINT].copy()
        self.response.gather(self.block_response, block_point, of_market[:, 0, -1], of_market[:, 1])
        self.coupling_residual = self.coupling.usage(self.powers)
        self.coupling_residual[: self.window.steps] += self.window.bought_losses_kw
        self.coupling_residual[self.balance_price.size :] -= self.usage[VALUE]

        count = len(self.window.fleet)
        self.primal_squares = primal_squares / count + (np.abs(self.coupling_residual).max() / count) ** 2
        self.dual_squares = dual_squares / count

    def _multipliers(self) -> Floats:
        return np.append(self.balance_price, self.usage[barrier.DUAL_HIGH] - self.usage[barrier.DUAL_LOW])

    def _powers(self, fleet_p: Floats | float, reactive: Floats, upstream: Floats) -> Floats:
        """All points' powers, from the fleet's p and the reactive power [T, K], and the upstream variables [3, T]."""
        powers = np.empty((self.window.steps, 2, self.points))
        powers[:, 0, :-1], powers[:, 1, :-1] = fleet_p, reactive
        powers[:, 0, -1], powers[:, 1, -1] = upstream[0] + upstream[1], upstream[2]
        return powers

    def _run(self, phase: int, scalars: tuple[float, ...] = (0, 0, 0)) -> tuple[Floats, Floats]:
        """`passes.run_phase` over all blocks, with the phase's scalars. Returns its sums and totals."""
        blocks = len(self.fleet.blocks)
        sums, totals = np.zeros((blocks, 3)), np.zeros((blocks, 2, self.window.steps))
        prices = (each[:, 0].T.copy() for each in (self.prices, self.d_prices))
        of_fleet = self.fleet.gains, self.window.fleet.first_storage, self.fleet.has_purchase
        inputs = *of_fleet, phase, tuple(map(float, scalars)), self.dual_reg, *prices, self.stride
        self.fleet.each_block(passes.run_phase, *inputs, sums, totals, self.block_response)
        return sums, totals

    def _by_point(self, per_block: Floats) -> Floats:
        """[B, T] added up to [T, K]."""
        return sum_by(self.fleet.blocks[:, passes.POINT], per_block, self.points - 1).T


def _of_market(prices: Floats) -> tuple[Floats, Floats]:
    """The prices of the points' reactive power [T, K], and of the upstream grid's variables [3, T]."""
    return prices[:, 1, :-1], prices[:, [0, 0, 1], -1].T
