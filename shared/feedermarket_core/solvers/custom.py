"""Problem (4) for a user's own participant, in CVXPY."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.participant import Dynamics, Model, Participant, Steps
from feedermarket_core.model.window import LocalPrices

_OPTIONS = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_FIXED_WITHIN_KW = 1e-6


class ModelError(Exception):
    """What is wrong with a user's model, in words."""


@dataclass(frozen=True)
class CustomPlan:
    p_kw: Floats  # [T]
    power_kw: Floats  # [T]
    next_state: Floats  # [n]
    step_utility_c: float  # of the first step
    payoff_c: float


def matrices(participant: Participant, step_hours: float) -> tuple[Floats, Floats, Floats]:
    """A, B and x0."""
    if not isinstance(own := participant.dynamics(step_hours), Dynamics):
        raise ModelError("dynamics() must return a feedermarket.Dynamics")
    a, b = np.atleast_2d(np.asarray(own.a, float), np.asarray(own.b, float))
    x0 = np.asarray(own.x0, float).ravel()
    if a.shape != (len(x0), len(x0)) or b.ndim != 2 or len(b) != len(x0) or not b.size:
        raise ModelError(f"with {len(x0)} states, A must be n × n and B n × m, not {a.shape} and {b.shape}")
    if not all(np.isfinite(part).all() for part in (a, b, x0)):
        raise ModelError("its dynamics are not finite")
    return a, b, x0


class CustomProblem:
    """Built once, and solved at many prices."""

    def __init__(self, participant: Participant, steps: Steps, state: Floats) -> None:
        (a, b, _), count = matrices(participant, steps.hours), len(steps.times)
        self._x, u = cp.Variable((len(a), count + 1), name="x"), cp.Variable((b.shape[1], count), name="u")
        self._model = model = participant.model(self._x, u, steps)
        if problems := list(_problems(model, count)):
            raise ModelError("; ".join(problems[:3]))
        self._p, self._price, self._stiffness = (
            cp.Variable(count),
            cp.Parameter(count),
            cp.Parameter(count, nonneg=True),
        )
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

    def respond(self, terms: LocalPrices, first_kw: float | None = None) -> CustomPlan:
        """With `first_kw`, that is what it sells in the first step."""
        self._price.value = terms.energy_c_per_kwh[0]
        self._stiffness.value = 0 * self._price.value if terms.stiffness is None else terms.stiffness[0, 0]
        problem, model = self._problem, self._model
        if first_kw is not None:
            problem = cp.Problem(
                problem.objective, [*problem.constraints, cp.abs(self._p[0] - first_kw) <= _FIXED_WITHIN_KW]
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                problem.solve(solver="CLARABEL", warm_start=False, **_OPTIONS)
            except cp.SolverError:  # it could not get that close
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

    def terminal_c(self, state: Floats) -> float:
        self._x.value = np.repeat(state[:, None], self._x.shape[1], axis=1)
        if self._terminal_c.value is None:
            raise ModelError("terminal_c must depend on x alone")
        return float(self._terminal_c.value)


def _problems(model: Any, steps: int) -> Iterator[str]:
    if not isinstance(model, Model):
        yield "model() must return a feedermarket.Model"
        return
    for name in ("power_kw", "utility_c"):
        if not isinstance(own := getattr(model, name), cp.Expression) or own.shape != (steps,):
            yield f"{name} must be a CVXPY expression with one entry for each of the {steps} steps"
            return
    for name, shape in (("utility_c", "concave"), ("terminal_c", "concave"), ("power_kw", "convex")):
        for term in _terms(getattr(model, name)):
            if not getattr(term, f"is_{shape}")():
                yield f"the term {_short(term)} of {name} is not {shape} by CVXPY's rules"
    for at, constraint in enumerate(model.constraints):
        if not isinstance(constraint, cp.Constraint) or not constraint.is_dcp():
            yield f"constraints[{at}], {_short(constraint)}, is not a convex constraint by CVXPY's rules"
    parts = [model.power_kw, model.utility_c, *_terms(model.terminal_c), *model.constraints]
    variables = [own for part in parts if hasattr(part, "variables") for own in part.variables()]
    if any(own.attributes["boolean"] or own.attributes["integer"] for own in variables):
        yield "it has an integer or boolean variable, which is not convex"


def _terms(expression: Any) -> list[Any]:
    if isinstance(expression, AddExpression):
        return [term for part in expression.args for term in _terms(part)]
    return [expression] if isinstance(expression, cp.Expression) else []


def _short(term: Any) -> str:
    with np.printoptions(threshold=3, edgeitems=1):
        return " ".join(str(term).split())[:200]
