"""Problems (6) and (4) in CVXPY, as the paper states them. This is the readable reference, and the fallback.

Limit trades are left out: when they are free, all that remains of them is Σg ≤ ν, whose dual is their price β.
Power is in units of a typical aggregator's and money in units of a typical price, or solvers misjudge the problem.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.base.sparse import membership
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import LocalPrices, Optimum, Plan, Prices, SolverError, Window

FIXED_WITHIN_KW = 1e-6  # a logged trade may lie a rounding error beyond what can be sold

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


def solve(window: Window, solver: str) -> Optimum:
    """Problem (6). Prices are the duals of the two balances and of the grid's rows."""
    fleet, network, upstream = window.fleet, window.network, window.upstream
    kw, price_unit = window.power_unit_kw, window.price_unit_c_per_kwh
    own = _Aggregators.of(fleet, window.step_hours, window.lost_load_c_per_kwh, kw, price_unit)
    q = cp.Variable((len(fleet), window.steps))
    bought, sold, upstream_q = cp.Variable(window.steps), cp.Variable(window.steps), cp.Variable(window.steps)
    at_point = membership(window.point, len(network.point_names))
    carried = np.ones(window.bound.shape, bool) if window.implied is None else ~window.implied
    usage, state_equations = _usage(window, carried, at_point @ own.p, at_point @ q, kw)

    energy_balance = cp.sum(own.p, axis=0) + bought - sold == window.bought_losses_kw / kw
    reactive_balance = cp.sum(q, axis=0) + upstream_q == 0
    grid_limits = usage <= window.bound[carried] / window.scale[carried]
    tariff = (upstream.import_c_per_kwh @ bought - upstream.export_c_per_kwh @ sold) / price_unit
    problem = cp.Problem(
        cp.Maximize(own.utility - tariff),
        [
            *own.constraints,
            *_between(q, fleet.q_min_kvar[:, None] / kw, fleet.q_max_kvar[:, None] / kw),
            *_between(bought, 0, upstream.import_max_kw / kw),
            *_between(sold, 0, upstream.export_max_kw / kw),
            *_between(upstream_q, -upstream.q_max_kvar / kw, upstream.q_max_kvar / kw),
            *state_equations,
            energy_balance,
            reactive_balance,
            grid_limits,
        ],
    )
    _solve(problem, solver)

    limit_c = np.zeros(window.bound.shape)
    limit_c[carried] = grid_limits.dual_value * (price_unit * kw * window.step_hours) / window.scale[carried]
    return Optimum(
        Prices(-price_unit * energy_balance.dual_value, -price_unit * reactive_balance.dual_value, limit_c),
        point_kw=kw * at_point @ own.p.value,
        point_kvar=kw * at_point @ q.value,
        upstream_kw=kw * (bought.value - sold.value),
        upstream_kvar=kw * upstream_q.value,
        iterations=int(problem.solver_stats.num_iters or 0),
    )


def respond(fleet: Fleet, terms: LocalPrices, first_kw: Floats | None = None) -> Plan:
    """Problem (4) at each aggregator's nodal price. Reactive power is linear and stands apart.

    With `first_kw` [N], that is what each sells in the first step.
    """
    kw = float(np.abs(np.vstack([fleet.net_supply_kw, fleet.u_max_kw / 4])).mean()) or 1.0
    price_unit = max(terms.price_unit_c_per_kwh / 10, fleet.wear_weight.max(initial=0) * kw)
    own = _Aggregators.of(fleet, terms.step_hours, terms.lost_load_c_per_kwh, kw, price_unit)
    income = cp.sum(cp.multiply(terms.energy_c_per_kwh / price_unit, own.p))
    if terms.stiffness is not None:
        income -= cp.sum(cp.multiply(terms.stiffness[0] * kw / (2 * price_unit), cp.square(own.p)))
    fixed = [] if first_kw is None else _between(own.p[:, 0], (first_kw - FIXED_WITHIN_KW) / kw, first_kw / kw)
    _solve(cp.Problem(cp.Maximize(own.utility + income), [*own.constraints, *fixed]), "clarabel")
    supply_value, none = price_unit * own.supply.dual_value, np.zeros_like(fleet.u_min_kw)
    if own.dynamics is None:
        return Plan(none, supply_value, none, none)
    u_kw = np.clip(kw * own.u.value, fleet.u_min_kw, fleet.u_max_kw)
    missed_kwh = (
        none if own.missed is None else np.clip(kw * terms.step_hours * own.missed.value, 0, fleet.most_missed_kwh)
    )
    return Plan(u_kw, supply_value, price_unit * own.dynamics.dual_value, missed_kwh)


@dataclass(frozen=True)
class _Aggregators:
    """What (4) and (6) share: each aggregator's utility and its own constraints."""

    p: Any
    u: Any
    missed: Any
    utility: Any
    supply: Any
    dynamics: Any
    constraints: list[Any]

    @classmethod
    def of(
        cls, fleet: Fleet, step_hours: float, lost_load: Floats | float, kw: float, price_unit: float
    ) -> "_Aggregators":
        kwh, cents = kw * step_hours, price_unit * kw * step_hours
        p, shed = cp.Variable(fleet.net_supply_kw.shape), cp.Variable(fleet.net_supply_kw.shape)
        utility = -cp.sum(shed @ np.broadcast_to(lost_load / price_unit, fleet.steps))
        constraints = [
            *_between(p, fleet.p_min_kw[:, None] / kw, fleet.p_max_kw[:, None] / kw),
            *_between(shed, 0, fleet.sheddable_kw / kw),
        ]
        u, missed, dynamics, h = None, None, None, 0
        if len(fleet.owner):  # CVXPY has no variables of size zero
            shape, target, own = fleet.u_min_kw.shape, fleet.target_kwh[:, None], fleet.physics
            x = cp.Variable(shape)  # x(1) to x(T), less the target
            x0, x_min, x_max = (
                (x_kwh - target) / kwh
                for x_kwh in (fleet.x0_kwh[:, None], fleet.floor_kwh, fleet.band_kwh()[1][:, None])
            )
            x_next = cp.multiply(own.retention[:, None], cp.hstack([x0, x[:, :-1]]) if fleet.steps > 1 else x0)
            u_range = np.array([fleet.u_min_kw, fleet.u_max_kw]) / kw
            ways = [(cp.Variable(shape), fleet.efficiency, u_range)]
            if fleet.is_physical:
                ways = [
                    (cp.Variable(shape), fleet.efficiency, np.maximum(u_range, 0)),
                    (cp.Variable(shape), own.discharge_factor, np.minimum(u_range, 0)),
                ]
                missed = cp.Variable(shape)
                x_next += missed - (own.drain_kwh + (1 - own.retention[:, None]) * target) / kwh
                constraints += _between(missed, 0, fleet.most_missed_kwh / kwh)
                utility -= cp.sum(own.missed_c_per_kwh / price_unit @ missed)
            for power, gain, power_range in ways:
                x_next += cp.multiply(gain[:, None], power)
                constraints += _between(power, *power_range)
                utility -= cp.sum(cp.multiply(fleet.wear_weight[:, None] * kw**2 / cents, cp.square(power)))
            dynamics = x == x_next
            constraints += [dynamics, *_between(x, x_min, x_max)]
            utility -= cp.sum(cp.multiply(fleet.later_state_weight() * kwh**2 / cents, cp.square(x)))
            u = sum(power for power, _, _ in ways)
            h = membership(fleet.owner, len(fleet)) @ u
        supply = p <= fleet.net_supply_kw / kw - h + shed
        return cls(p, u, missed, utility, supply, dynamics, [*constraints, supply])


def _usage(window: Window, carried: Flags, point_p: Any, point_q: Any, kw: float) -> tuple[Any, list[Any]]:
    """Σg over its scale for each `carried` constraint and step, and the equations of any variables that this adds."""
    network, (constraint, step) = window.network, np.nonzero(carried)

    def applied(matrix: sp.csr_array, variable: Any) -> Any:
        """The carried entries of `matrix` @ `variable`, each over its scale."""
        chosen = (sp.diags_array(1 / window.scale[carried]) @ matrix[constraint]).tocoo()
        place = chosen.row, chosen.col * window.steps + step[chosen.row]
        return sp.csr_array((chosen.data, place), shape=(len(step), variable.size)) @ cp.vec(variable, order="C")

    equations = network.state_equations(kw)
    if equations is None:
        per_p, per_q = kw * sp.csr_array(network.per_kw), kw * sp.csr_array(network.per_kvar)
        return applied(per_p, point_p) + applied(per_q, point_q), []
    # Flows and voltages are variables, because dense sensitivities are slow on long feeders.
    state = cp.Variable((equations.matrix.shape[1], window.steps))
    follows = equations.matrix @ state == equations.per_p @ point_p + equations.per_q @ point_q
    return applied(sp.csr_array(equations.usage), state), [follows]


def _between(variable: Any, low: Any, high: Any) -> list[Any]:
    return [variable >= low, variable <= high]


def _solve(problem: Any, solver: str) -> None:
    """Any answer is passed on, "inaccurate" ones too: the certificate judges it, not the solver's status."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=solver.upper(), canon_backend="SCIPY", **_OPTIONS[solver])
    except cp.SolverError:
        raise SolverError("it gave up without an answer") from None
    if any(constraint.dual_value is None for constraint in problem.constraints) or problem.variables()[0].value is None:
        raise SolverError(f"it called the problem {problem.status.replace('_', ' ')}")
