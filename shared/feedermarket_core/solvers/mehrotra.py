"""Mehrotra's predictor-corrector iteration, for any problem that can solve its own Newton system.

Each inequality has a slack s > 0 and a dual z > 0, and μ is the mean of the complementarity products s z. An iteration
factorises the Newton system once and solves it twice:

1. The predictor (Δs, Δz) aims at s z = 0.
2. The further the predictor can go before it meets a bound, the smaller is the centring parameter σ.
3. The corrector aims at s z = σ μ - weight × Δs Δz, which makes up for the predictor's second-order error.
4. The iterate follows the corrector, and stops short of the nearest bound.

The rules for σ, the weight and the step length are tuned to each problem, so they belong to it.
"""

import math
from dataclasses import dataclass
from typing import Protocol, TypeVar

from feedermarket_core.model.window import SolverError

Solution_co = TypeVar("Solution_co", covariant=True)


class Problem(Protocol[Solution_co]):
    """A convex problem, linearised at its current iterate."""

    iterations: int  # taken so far

    def error(self) -> float:
        """The largest of the scaled complementarity, primal residual and dual residual."""

    def solution(self) -> Solution_co:
        """The current iterate, in a form that later iterations do not change."""

    def factorise(self) -> None:
        """Factorise the Newton system, or raise `SolverError`."""

    def solve_newton(self) -> None:
        """Find the Newton direction: the predictor, or after `correct` the corrector."""

    def centring(self) -> tuple[float, float]:
        """σ and the weight of the second-order term, from the predictor."""

    def correct(self, sigma: float, weight: float) -> None:
        """Change the right-hand side from the predictor's to the corrector's."""

    def step_length(self, sigma: float) -> float:
        """How far to follow the corrector: at most 1."""

    def advance(self, step: float) -> None:
        """Take the step, and linearise at the new iterate."""


@dataclass(frozen=True)
class Stopping:
    """When to stop. Rounding can keep the error above the tolerance, so the method also stops once it stalls."""

    tolerance: float
    stalls_below: float  # while the best error is above this, a lack of progress is not a stall
    patience: int  # iterations without progress that are not yet a stall
    progress: float  # an error counts as progress if it is below this share of the best one
    most_iterations: int


def solve(problem: Problem[Solution_co], stopping: Stopping) -> tuple[Solution_co, float]:
    """The best iterate and its error, which the caller must judge. A later call goes on from the last iterate."""
    best = problem.solution()
    best_error = math.inf
    best_iteration = problem.iterations
    while True:
        error = problem.error()
        if error < stopping.progress * best_error or error <= stopping.tolerance:
            best, best_error, best_iteration = problem.solution(), error, problem.iterations
        if error <= stopping.tolerance or not math.isfinite(error):
            break
        stalled = best_error < stopping.stalls_below and problem.iterations > best_iteration + stopping.patience
        if stalled or problem.iterations >= stopping.most_iterations:
            break
        try:
            problem.factorise()
        except SolverError:
            break
        problem.solve_newton()  # the predictor
        sigma, weight = problem.centring()
        problem.correct(sigma, weight)
        problem.solve_newton()  # the corrector
        problem.advance(problem.step_length(sigma))
        problem.iterations += 1
    return best, best_error
