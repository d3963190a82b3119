"""A solver's result does not depend on what else its process does."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from feedermarket.participants import FlexibleLoad
from feedermarket_core.model.participant import Steps
from feedermarket_core.model.window import LocalPrices
from feedermarket_core.solvers import reference
from feedermarket_core.solvers.custom import CustomProblem
from feedermarket_core.solvers.cvxpy_lock import CVXPY_LOCK
from tests.core.market.windows import random_window

WINDOW = random_window(0, aggregators=1, steps=1)
PRICES = LocalPrices(np.full((1, 1), 10.0), np.zeros((1, 1)), 1e-5, 0.5, 300.0)
STEPS = Steps(0.5, [datetime(2012, 12, 6)], np.array([0.25]))
USES_OF_CVXPY = {
    "clearing": lambda: reference.solve(WINDOW, "clarabel"),
    "response": lambda: reference.respond(WINDOW.fleet, PRICES),
    "custom participant": lambda: CustomProblem(FlexibleLoad(), STEPS, np.zeros(1)).respond(PRICES, first_kw=-1.0),
}

CLEAR_AFTER = """
from feedermarket_core.market.clearing import clear, compile_solvers
from feedermarket_core.market.response import compile_response
from tests.core.market.windows import random_window

{load}()
cleared = clear(random_window(0), "fast")
print(cleared.prices.energy_c_per_kwh.tolist(), cleared.dispatch.u_kw.tolist())
"""


def lock_is_free():
    if free := CVXPY_LOCK.acquire(blocking=False):
        CVXPY_LOCK.release()
    return free


@pytest.mark.parametrize("use", USES_OF_CVXPY)
def test_other_threads_are_kept_from_cvxpy_while_a_problem_is_built_or_solved(use, monkeypatch):
    seen = set()

    def spy_on(owner, name):
        method = getattr(owner, name)

        def spy(*args, **kwargs):
            seen.add((name, other_thread.submit(lock_is_free).result()))
            return method(*args, **kwargs)

        monkeypatch.setattr(owner, name, spy)

    spy_on(cp.Variable, "__init__")
    spy_on(cp.Problem, "solve")
    with ThreadPoolExecutor(1) as other_thread:
        USES_OF_CVXPY[use]()
        assert other_thread.submit(lock_is_free).result()
    assert seen == {("__init__", False), ("solve", False)}


def test_the_order_in_which_kernels_are_loaded_changes_no_bit():
    first, second = (
        subprocess.check_output([sys.executable, "-c", CLEAR_AFTER.format(load=load)], cwd=Path(__file__).parents[3])
        for load in ("compile_solvers", "compile_response")
    )
    assert first and first == second
