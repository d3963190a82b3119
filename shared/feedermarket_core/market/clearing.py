"""Step 2 of Algorithm 1: prices that are certified to clear the window."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import RunError
from feedermarket_core.market import ties
from feedermarket_core.market.certificate import Certificate, certify
from feedermarket_core.market.response import respond
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.upstream import Upstream
from feedermarket_core.model.window import Dispatch, Guess, LocalPrices, Optimum, Prices, SolverError, Window
from feedermarket_core.network import ieee13
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.registry import build_network

logger = logging.getLogger(__name__)

GENERAL_SOLVERS = ("piqp", "clarabel", "scs")


@dataclass(frozen=True)
class Clearing:
    """A cleared window: the prices to post, the dispatch that they lead to, and its certificate."""

    prices: Prices
    local_prices: LocalPrices  # as they are posted, which is before any network charges
    p_level: Floats  # [K, T'], the tie-break of the executed steps
    q_level: Floats  # [K, T']
    dispatch: Dispatch  # the responses to these prices, over all T steps
    upstream_kw: Floats  # [T]
    upstream_kvar: Floats  # [T]
    certificate: Certificate
    solver: str
    iterations: int
    failed: tuple[str, ...]  # each solver that was tried before, with its cause

    @property
    def tie_c_per_kwh(self) -> float:
        return self.local_prices.tie_c_per_kwh


def clear(
    window: Window,
    solver: str | tuple[str, ...] = "auto",
    guess: Guess | None = None,
) -> Clearing:
    """Solve (6) with each named solver in turn, until the prices of one are certified.

    A `guess` is a warm start.
    """
    failed: list[str] = []
    if solver == "auto":
        solver = ("fast", *GENERAL_SOLVERS)
    elif isinstance(solver, str):
        solver = (solver,)
    for name in solver:
        if failed:
            logger.warning("%s; trying %s", failed[-1], name)
        cause = "it gave no answer"
        try:
            for optimum in _solve(window, name, guess):
                try:
                    cleared = _at_posted_prices(window, optimum, name, tuple(failed))
                except SolverError as error:  # the next candidate's ties may still be broken
                    cause = str(error)
                    continue
                if not (cause := ", and ".join(cleared.certificate.failures())):
                    return cleared
        except SolverError as error:
            cause = str(error)
        failed.append(f"{name} failed: {cause}")
    raise RunError("no prices could be certified. " + ". ".join(failed) + ".")


def compile_solvers(physical: bool = False) -> None:
    """Load or compile the fast solvers now, by clearing a trivial window."""
    feeder = Feeder(root=ieee13.ROOT, base_kv=1, v_root_pu=1, v_min_pu=0.9, v_max_pu=1.1, lines=ieee13.LINES[:1])
    network = build_network(feeder, [ieee13.LINES[0].far])
    clear(Window(network, Fleet.empty(1, 2, physical), np.zeros(1, np.int64), Upstream.island(2), 1.0, 1.0), "fast")


def _solve(window: Window, solver: str, guess: Guess | None) -> Iterable[Optimum]:
    """The solver's candidate answers, each more accurate than the one before."""
    if solver == "fast":
        from feedermarket_core.solvers.fast import clearing as fast  # slow to import

        return fast.solve(window, guess)
    from feedermarket_core.solvers import reference  # slow to import, and seldom needed

    return [reference.solve(window, solver)]


def _at_posted_prices(window: Window, optimum: Optimum, solver: str, failed: tuple[str, ...]) -> Clearing:
    """Let every aggregator respond to a solver's prices, break the ties, and certify the result."""
    steps = window.executed_steps or window.steps
    prices, tie = ties.prices_to_post(window, optimum.prices)
    energy, reactive = prices.at_points(window.network, window.step_hours)
    if not np.isfinite([energy, reactive]).all():
        raise SolverError("its prices are not finite")
    local_prices = LocalPrices(
        energy[window.point], reactive[window.point], tie, window.step_hours, window.lost_load_c_per_kwh
    )
    response = respond(window.fleet, local_prices.after(window.charges))
    active_power, reactive_power = ties.break_ties(window, prices, tie, optimum, response, steps)
    p_level, q_level = active_power.levels(steps), reactive_power.levels(steps)
    p_kw, q_kvar = active_power.shares(p_level), reactive_power.shares(q_level)
    dispatch = response.at(p_kw[:-1], q_kvar[:-1])
    certificate = certify(window, prices, dispatch, p_kw[-1], q_kvar[-1], response.best_payoff_c.sum())
    return Clearing(
        prices,
        local_prices,
        p_level[:-1],
        q_level[:-1],
        dispatch,
        p_kw[-1],
        q_kvar[-1],
        certificate,
        solver,
        optimum.iterations,
        failed,
    )
