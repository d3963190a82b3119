"""Problems (6) and (4) in CVXPY, as the paper states them. This is the readable reference, and the fallback.

Limit trades are left out: when they are free, all that remains of them is Σg ≤ ν, whose dual is their price β.
Power is in units of a typical aggregator's and money in units of a typical price, or solvers misjudge the problem.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.base.sparse import membership
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import LocalPrices, Optimum, Plan, Prices, SolverError, Window
from feedermarket_core.solvers.cvxpy_lock import with_cvxpy_lock

FIXED_WITHIN_KW = 1e-6  # a logged trade may lie a rounding error beyond what can be sold
_MOST_COEFFICIENTS = 20_000_000  # of dense constraints, past which a general solver would fill the memory

_OPTIONS: dict[str, dict[str, Any]] = {
    "clarabel": {
        "tol_gap_abs": 1e-13,
        "tol_gap_rel": 1e-13,
        "tol_feas": 1e-12,
        "static_regularization_constant": 1e-10,
    },
    "piqp": {"eps_abs": 1e-10, "eps_rel": 1e-12, "eps_duality_gap_abs": 1e-10, "eps_duality_gap_rel": 1e-13},
    "scs": {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iters": 100_000},
}


@with_cvxpy_lock
def solve(window: Window, solver: str) -> Optimum:
    """Solve problem (6). Prices are the duals of the two balances and of the grid's constraints."""
    fleet, network, upstream = window.fleet, window.network, window.upstream
    unit_kw, price_unit = window.power_unit_kw, window.price_unit_c_per_kwh
    aggregators = _Aggregators.of(fleet, window.step_hours, window.lost_load_c_per_kwh, unit_kw, price_unit)
    q = _bounded(*np.array(fleet.q_range_kvar()) / unit_kw)
    bought, sold, upstream_q = cp.Variable(window.steps), cp.Variable(window.steps), cp.Variable(window.steps)
    at_point = membership(window.point, len(network.point_names))
    included = np.ones(window.bound.shape, bool) if window.implied is None else ~window.implied
    usage, state_equations = _usage(window, included, at_point @ aggregators.p, at_point @ q, unit_kw)

    energy_balance = cp.sum(aggregators.p, axis=0) + bought - sold == window.bought_losses_kw / unit_kw
    reactive_balance = cp.sum(q, axis=0) + upstream_q == 0
    grid_limits = usage <= window.bound[included] / window.scale[included]
    tariff = (upstream.import_c_per_kwh @ bought - upstream.export_c_per_kwh @ sold) / price_unit
    welfare = aggregators.utility - tariff
    if (charges := window.charges) is not None:
        # The charges are the export rate on all of p, and the sum of both rates on what is bought.
        welfare -= cp.sum(aggregators.p @ (charges.export_c_per_kwh / price_unit))
        welfare -= _on_purchases(aggregators.p, charges.wedge_c_per_kwh / price_unit)
    problem = cp.Problem(
        cp.Maximize(welfare),
        [
            *aggregators.constraints,
            *_between(bought, 0, upstream.import_max_kw / unit_kw),
            *_between(sold, 0, upstream.export_max_kw / unit_kw),
            *_between(upstream_q, -upstream.q_max_kvar / unit_kw, upstream.q_max_kvar / unit_kw),
            *state_equations,
            energy_balance,
            reactive_balance,
            grid_limits,
        ],
    )
    _solve(problem, solver)

    limit_c = np.zeros(window.bound.shape)
    limit_c[included] = grid_limits.dual_value * (price_unit * unit_kw * window.step_hours) / window.scale[included]
    return Optimum(
        Prices(-price_unit * energy_balance.dual_value, -price_unit * reactive_balance.dual_value, limit_c),
        point_kw=unit_kw * at_point @ aggregators.p.value,
        point_kvar=unit_kw * at_point @ q.value,
        upstream_kw=unit_kw * (bought.value - sold.value),
        upstream_kvar=unit_kw * upstream_q.value,
        iterations=int(problem.solver_stats.num_iters or 0),
    )


@with_cvxpy_lock
def respond(fleet: Fleet, local_prices: LocalPrices, first_kw: Floats | None = None, is_quick: bool = False) -> Plan:
    """Solve problem (4) at each aggregator's nodal price, without reactive power, which is linear and separable.

    `first_kw` [N] fixes what each sells in the first step. With `is_quick`, PIQP is tried first. Clarabel fails less
    often, but takes three times as long.
    """
    unit_kw = float(np.abs(np.vstack([fleet.net_supply_kw, fleet.u_max_kw / 4])).mean()) or 1.0
    price_unit = max(local_prices.price_unit_c_per_kwh / 10, fleet.wear_weight.max(initial=0) * unit_kw)
    aggregators = _Aggregators.of(fleet, local_prices.step_hours, local_prices.lost_load_c_per_kwh, unit_kw, price_unit)
    income = cp.sum(cp.multiply(local_prices.energy_c_per_kwh / price_unit, aggregators.p))
    if local_prices.import_c_per_kwh is not None:
        wedge = local_prices.import_c_per_kwh - local_prices.energy_c_per_kwh
        income -= _on_purchases(aggregators.p, wedge / price_unit)
    if local_prices.stiffness is not None:
        income -= cp.sum(cp.multiply(local_prices.stiffness[0] * unit_kw / (2 * price_unit), cp.square(aggregators.p)))
    fixed = []
    if first_kw is not None:
        fixed = _between(aggregators.p[:, 0], (first_kw - FIXED_WITHIN_KW) / unit_kw, first_kw / unit_kw)
    problem = cp.Problem(cp.Maximize(aggregators.utility + income), [*aggregators.constraints, *fixed])
    if is_quick:
        with suppress(SolverError):
            _solve(problem, "piqp")
    if problem.status != cp.OPTIMAL:
        _solve(problem, "clarabel")
    if problem.status == cp.USER_LIMIT:  # it diverged, and no certificate follows that would notice
        _solve(problem, "piqp")
    if problem.status == cp.USER_LIMIT:
        raise SolverError("it did not converge, and nor did PIQP")
    supply_value = price_unit * aggregators.supply.dual_value
    zeros = np.zeros_like(fleet.u_min_kw)
    if aggregators.dynamics is None:
        return Plan(zeros, supply_value, zeros, zeros)
    u_kw = np.clip(unit_kw * aggregators.u.value, fleet.u_min_kw, fleet.u_max_kw)
    missed_kwh = zeros
    if aggregators.missed is not None:
        missed_kwh = np.clip(unit_kw * local_prices.step_hours * aggregators.missed.value, 0, fleet.most_missed_kwh)
    return Plan(u_kw, supply_value, price_unit * aggregators.dynamics.dual_value, missed_kwh)


@dataclass(frozen=True)
class _Aggregators:
    """What (4) and (6) share: the aggregators' variables, utility and constraints, as CVXPY expressions.

    Power is in units of `unit_kw`, energy in `unit_kw` × Δ, and prices in `price_unit` c/kWh.
    """

    p: Any  # [N, T]
    u: Any  # [S, T], or None without storage
    missed: Any  # [S, T], or None without physical storage
    utility: Any
    supply: Any  # the constraint p ≤ a - Σu + shed
    dynamics: Any  # equation (1), or None without storage
    constraints: list[Any]  # all, with those two

    @classmethod
    def of(
        cls, fleet: Fleet, step_hours: float, lost_load: Floats | float, unit_kw: float, price_unit: float
    ) -> "_Aggregators":
        unit_kwh = unit_kw * step_hours
        unit_c = price_unit * unit_kw * step_hours
        p = _bounded(*np.array(fleet.p_range_kw()) / unit_kw)
        shed = _bounded(0, fleet.sheddable_kw / unit_kw)
        utility = -cp.sum(shed @ np.broadcast_to(lost_load / price_unit, fleet.steps))
        constraints = []
        u = missed = dynamics = None
        storage_power = 0
        if len(fleet.owner):  # CVXPY has no variables of size zero
            target = fleet.target_kwh[:, None]
            physics = fleet.physics
            x0, x_min, x_max = (
                (x_kwh - target) / unit_kwh
                for x_kwh in (fleet.x0_kwh[:, None], fleet.floor_kwh, fleet.band_kwh()[1][:, None])
            )
            x = _bounded(x_min, x_max)  # x(1) to x(T), less the target
            x_next = cp.multiply(physics.retention[:, None], cp.hstack([x0, x[:, :-1]]) if fleet.steps > 1 else x0)
            u_range = np.array([fleet.u_min_kw, fleet.u_max_kw]) / unit_kw
            flows = [(_bounded(*u_range), fleet.efficiency)]
            if fleet.is_physical:  # charging and discharging are separate flows, each with its gain and range
                flows = [
                    (_bounded(*np.maximum(u_range, 0)), fleet.efficiency),
                    (_bounded(*np.minimum(u_range, 0)), physics.discharge_factor),
                ]
                missed = _bounded(0, fleet.most_missed_kwh / unit_kwh)
                x_next += missed - (physics.drain_kwh + (1 - physics.retention[:, None]) * target) / unit_kwh
                utility -= cp.sum(physics.missed_c_per_kwh / price_unit @ missed)
            for power, gain in flows:
                x_next += cp.multiply(gain[:, None], power)
                utility -= cp.sum(cp.multiply(fleet.wear_weight[:, None] * unit_kw**2 / unit_c, cp.square(power)))
            dynamics = x == x_next
            constraints += [dynamics]
            utility -= cp.sum(cp.multiply(fleet.later_state_weight() * unit_kwh**2 / unit_c, cp.square(x)))
            if fleet.end_value_c_per_kwh is not None:
                utility += fleet.end_value_c_per_kwh / price_unit @ x[:, -1]
            u = sum(power for power, _ in flows)
            storage_power = membership(fleet.owner, len(fleet)) @ u
        supply = p <= fleet.net_supply_kw / unit_kw - storage_power + shed
        return cls(p, u, missed, utility, supply, dynamics, [*constraints, supply])


def _usage(window: Window, included: Flags, point_p: Any, point_q: Any, unit_kw: float) -> tuple[Any, list[Any]]:
    """Σg over its scale for each `included` constraint and step, and the equations of any variables that this adds."""
    network = window.network
    constraint, step = np.nonzero(included)

    def applied(matrix: sp.csr_array, variable: Any) -> Any:
        """The included entries of `matrix` @ `variable`, each over its scale."""
        chosen = (sp.diags_array(1 / window.scale[included]) @ matrix[constraint]).tocoo()
        place = chosen.row, chosen.col * window.steps + step[chosen.row]
        return sp.csr_array((chosen.data, place), shape=(len(step), variable.size)) @ cp.vec(variable, order="C")

    equations = network.state_equations(unit_kw)
    if equations is None:
        per_p, per_q = (unit_kw * sp.csr_array(part) for part in network.sensitivities())
        if (count := np.diff(per_p.indptr)[constraint].sum()) > _MOST_COEFFICIENTS:
            raise SolverError(f"the window's constraints have {count:,} sensitivities, which is too many for it")
        return applied(per_p, point_p) + applied(per_q, point_q), []
    # Flows and voltages are variables, because dense sensitivities are slow on long feeders.
    state = cp.Variable((equations.matrix.shape[1], window.steps))
    follows = equations.matrix @ state == equations.per_p @ point_p + equations.per_q @ point_q
    return applied(sp.csr_array(equations.usage), state), [follows]


def _on_purchases(p: Any, wedge: Floats) -> Any:
    """Σ wedge × max(-p, 0). Terms with no wedge are left out, since each would add a variable that nothing bounds."""
    wedge = np.broadcast_to(wedge, p.shape).ravel()
    charged = np.flatnonzero(wedge > 0)
    return wedge[charged] @ cp.neg(cp.vec(p, order="C")[charged]) if len(charged) else 0.0


def _bounded(low: Any, high: Any) -> Any:
    """A variable whose bounds PIQP takes as such, which is quicker than as constraints."""
    low, high = (np.array(end, float) for end in np.broadcast_arrays(low, high))
    if (low > high).any():
        raise SolverError("it called the problem infeasible")
    return cp.Variable(low.shape, bounds=[low, high])


def _between(variable: Any, low: Any, high: Any) -> list[Any]:
    return [variable >= low, variable <= high]


def _solve(problem: Any, solver: str) -> None:
    """Solve, and raise only if there is no answer. An "inaccurate" one is passed on for the certificate to judge."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=solver.upper(), canon_backend="SCIPY", **_OPTIONS[solver])
    except cp.SolverError:
        raise SolverError("it gave up without an answer") from None
    if any(constraint.dual_value is None for constraint in problem.constraints) or problem.variables()[0].value is None:
        raise SolverError(f"it called the problem {problem.status.replace('_', ' ')}")
