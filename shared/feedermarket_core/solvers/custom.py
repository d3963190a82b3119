"""Problem (4) for a custom participant, whose model the user writes in CVXPY."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.participant import Dynamics, Model, Participant, Steps
from feedermarket_core.model.window import LocalPrices
from feedermarket_core.solvers.cvxpy_lock import with_cvxpy_lock
from feedermarket_core.solvers.reference import FIXED_WITHIN_KW

_OPTIONS = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


class ModelError(Exception):
    """A fault in a user's model. The message says what is wrong."""


@dataclass(frozen=True)
class CustomPlan:
    """A custom participant's solution of (4) over one window."""

    p_kw: Floats  # [T], sold
    power_kw: Floats  # [T], drawn by its devices
    next_state: Floats  # [n], after the first step
    step_utility_c: float  # of the first step
    payoff_c: float  # utility plus income, over the window


def matrices(participant: Participant, step_hours: float) -> tuple[Floats, Floats, Floats]:
    """A [n, n], B [n, m] and x0 [n] of the participant's dynamics x' = A x + B u, checked."""
    if not isinstance(dynamics := participant.dynamics(step_hours), Dynamics):
        raise ModelError("dynamics() must return a feedermarket.Dynamics")
    a, b = np.atleast_2d(np.asarray(dynamics.a, float), np.asarray(dynamics.b, float))
    x0 = np.asarray(dynamics.x0, float).ravel()
    if a.shape != (len(x0), len(x0)) or b.ndim != 2 or len(b) != len(x0) or not b.size:
        raise ModelError(f"with {len(x0)} states, A must be n × n and B n × m, not {a.shape} and {b.shape}")
    if not all(np.isfinite(part).all() for part in (a, b, x0)):
        raise ModelError("its dynamics are not finite")
    return a, b, x0


class CustomProblem:
    """Problem (4) of one participant over one window. Prices are parameters, so it is built only once."""

    @with_cvxpy_lock
    def __init__(self, participant: Participant, steps: Steps, state: Floats) -> None:
        a, b, _ = matrices(participant, steps.hours)
        count = len(steps.times)
        self._x = cp.Variable((len(a), count + 1), name="x")
        u = cp.Variable((b.shape[1], count), name="u")
        self._model = model = participant.model(self._x, u, steps)
        if problems := list(_problems(model, count)):
            raise ModelError("; ".join(problems[:3]))
        self._p = cp.Variable(count)
        self._price = cp.Parameter(count)
        self._stiffness = cp.Parameter(count, nonneg=True)
        self._spread_c_per_kw = cp.Parameter(count, nonneg=True)  # what buying costs beyond what selling earns
        self._step_hours = steps.hours
        self._terminal_c = cp.sum(cp.Constant(0) + model.terminal_c)
        income_c = steps.hours * (self._price @ self._p - self._stiffness @ cp.square(self._p) / 2)
        self._problem = cp.Problem(
            cp.Maximize(cp.sum(model.utility_c) + self._terminal_c + income_c),
            [
                self._x[:, 0] == state,
                self._x[:, 1:] == a @ self._x[:, :-1] + b @ u,
                self._p + model.power_kw <= 0,
                cp.abs(self._p) <= participant.connection_kw,
                *model.constraints,
            ],
        )

    @cached_property
    def _problem_with_two_prices(self) -> cp.Problem:
        payoff_c = self._problem.objective.expr - self._spread_c_per_kw @ cp.neg(self._p)
        return cp.Problem(cp.Maximize(payoff_c), self._problem.constraints)

    @with_cvxpy_lock
    def respond(self, local_prices: LocalPrices, first_kw: float | None = None) -> CustomPlan:
        """Solve at these prices. `first_kw` fixes what it sells in the first step."""
        self._price.value = local_prices.energy_c_per_kwh[0]
        self._stiffness.value = (
            0 * self._price.value if local_prices.stiffness is None else local_prices.stiffness[0, 0]
        )
        problem, model = self._problem, self._model
        if local_prices.import_c_per_kwh is not None:
            spread = local_prices.import_c_per_kwh[0] - local_prices.energy_c_per_kwh[0]
            self._spread_c_per_kw.value = self._step_hours * np.maximum(spread, 0)  # rounding may leave it below zero
            problem = self._problem_with_two_prices
        if first_kw is not None:
            problem = cp.Problem(
                problem.objective, [*problem.constraints, cp.abs(self._p[0] - first_kw) <= FIXED_WITHIN_KW]
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                problem.solve(solver="CLARABEL", warm_start=False, **_OPTIONS)
            except cp.SolverError:  # it could not reach the tight tolerances
                problem.solve(solver="CLARABEL", warm_start=False)
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise ModelError(f"its model is {problem.status.replace('_', ' ')}")
        power_kw = np.asarray(model.power_kw.value, float)
        return CustomPlan(
            np.minimum(self._p.value, -power_kw),
            power_kw,
            self._x.value[:, 1],
            float(model.utility_c.value[0]),
            float(problem.value),
        )

    @with_cvxpy_lock
    def terminal_c(self, state: Floats) -> float:
        """The terminal utility of a state [n]."""
        self._x.value = np.repeat(state[:, None], self._x.shape[1], axis=1)
        if self._terminal_c.value is None:
            raise ModelError("terminal_c must depend on x alone")
        return float(self._terminal_c.value)


def _problems(model: Any, steps: int) -> Iterator[str]:
    """A message for each way in which the model is malformed or not convex."""
    if not isinstance(model, Model):
        yield "model() must return a feedermarket.Model"
        return
    for name in ("power_kw", "utility_c"):
        if not isinstance(expression := getattr(model, name), cp.Expression) or expression.shape != (steps,):
            yield f"{name} must be a CVXPY expression with one entry for each of the {steps} steps"
            return
    for name, curvature in (("utility_c", "concave"), ("terminal_c", "concave"), ("power_kw", "convex")):
        for term in _terms(getattr(model, name)):
            if not getattr(term, f"is_{curvature}")():
                yield f"the term {_short(term)} of {name} is not {curvature} by CVXPY's rules"
    for at, constraint in enumerate(model.constraints):
        if not isinstance(constraint, cp.Constraint) or not constraint.is_dcp():
            yield f"constraints[{at}], {_short(constraint)}, is not a convex constraint by CVXPY's rules"
    parts = [model.power_kw, model.utility_c, *_terms(model.terminal_c), *model.constraints]
    variables = [variable for part in parts if hasattr(part, "variables") for variable in part.variables()]
    if any(variable.attributes["boolean"] or variable.attributes["integer"] for variable in variables):
        yield "it has an integer or boolean variable, which is not convex"


def _terms(expression: Any) -> list[Any]:
    """The summands of an expression."""
    if isinstance(expression, AddExpression):
        return [term for part in expression.args for term in _terms(part)]
    return [expression] if isinstance(expression, cp.Expression) else []


def _short(term: Any) -> str:
    with np.printoptions(threshold=3, edgeitems=1):
        return " ".join(str(term).split())[:200]
