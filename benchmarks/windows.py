"""The time to find one window's prices with the fast solver, CVXPY, PyPSA and the paper's formulation."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from cvxpy.reductions.solvers.qp_solvers.piqp_qpif import PIQP

import feedermarket
from benchmarks.measure import Row, timed
from benchmarks.pypsa_window import pypsa_prices
from feedermarket_core.base.arrays import Floats
from feedermarket_core.formats.case import read_case
from feedermarket_core.market.clearing import clear, compile_solvers
from feedermarket_core.model.window import Guess, Optimum, Window
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from feedermarket_core.solvers import reference
from feedermarket_core.solvers.fast import clearing as fast
from tests.core.market.printed import solve_printed
from tests.core.market.windows import shares_of

_AGREE_C_PER_KWH = 1e-2
_REPEATS = 25


def first_window(settings: dict[str, Any]) -> Window:
    built = build_scenario(load_scenario(None, settings))
    return built.first_window()


def against_other_routes(case: Path | None) -> Iterator[Row]:
    window = read_case(case).window() if case else first_window({})
    compile_solvers()
    time_fast = partial(timed, lambda: next(fast.solve(window)), _REPEATS)
    fast_s, optimum = time_fast()
    yield Row("Prices of one window, fast path from a cold start", f"{fast_s:.3f} s, {optimum.iterations} iterations")
    certified_s, _ = timed(lambda: clear(window, "fast"), _REPEATS)
    yield Row("The same with every response and the certificate", f"{certified_s:.3f} s")
    shares = shares_of(window)
    for name, solve, repeats, target in (
        ("CVXPY with PIQP", lambda: _piqp_prices(window), 3, 15),
        ("PyPSA with HiGHS", lambda: pypsa_prices(window), 1, 200),
        ("(6) as printed, on SCS", lambda: solve_printed(window, shares, "scs").energy_c_per_kwh, 1, 0),
    ):
        # A shared machine's speed drifts, so each is compared with the fast solver just before and just after it.
        before_s, _ = time_fast()
        seconds, prices = timed(solve, repeats)
        after_s, _ = time_fast()
        ratio = 2 * seconds / (before_s + after_s)
        gap = np.abs(prices - optimum.prices.energy_c_per_kwh).max()
        yield Row(
            name,
            f"{ratio:,.0f} times as long: {seconds:.1f} s; prices differ by {gap:.0e} c/kWh",
            f"{target} times, {_AGREE_C_PER_KWH} c/kWh" if target else f"{_AGREE_C_PER_KWH} c/kWh",
            bool(ratio >= target and gap <= _AGREE_C_PER_KWH),
        )


def warm_windows() -> Iterator[Row]:
    """Every fourth window of the default day, each from the prices of the round before."""
    compile_solvers()
    found = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = RunFolder(feedermarket.run(out=scratch, settings={"bus.transport": "memory"}).path)
        for step in range(2, 48, 4):
            window = folder.round(step).window
            guess = folder.round(step - 1).next_guess(window.steps)
            fast_s, optimum = timed(partial(_first_optimum, window, guess), 9)
            rows_s, prices = timed(partial(_piqp_prices, window))
            native_s, _ = timed(partial(reference.solve, window, "piqp"))
            gap = np.abs(prices - optimum.prices.energy_c_per_kwh).max()
            found.append((fast_s, optimum.iterations, rows_s / fast_s, native_s / fast_s, gap))
    fast_s, iterations, ratio, native_ratio, _ = np.median(found, axis=0)
    gap = np.max(found, axis=0)[-1]
    yield Row("Prices of a warm window (median)", f"{fast_s:.3f} s, {iterations:.0f} iterations")
    measured, holds = (
        f"{ratio:.0f} times as long; prices differ by {gap:.0e} c/kWh",
        ratio >= 50 and gap <= _AGREE_C_PER_KWH,
    )
    yield Row("CVXPY with PIQP", measured, f"50 times, {_AGREE_C_PER_KWH} c/kWh", bool(holds))
    yield Row("The same with PIQP's own bounds on variables, as in the fallback", f"{native_ratio:.0f} times as long")


def _first_optimum(window: Window, guess: Guess) -> Optimum:
    return next(fast.solve(window, guess))


def _piqp_prices(window: Window) -> Floats:
    """With every bound as a constraint, which is how the targets were set."""
    with patch.object(PIQP, "BOUNDED_VARIABLES", False):
        return reference.solve(window, "piqp").prices.energy_c_per_kwh


def long_feeder() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    lines = [
        {"from": int(rng.integers(max(0, far - 6), far)), "to": far, "r_ohm": r_ohm, "x_ohm": r_ohm / 2}
        for far, r_ohm in enumerate(rng.uniform(0.01, 0.05, 119).tolist(), 1)
    ]
    window = first_window({"feeder.lines": lines})
    compile_solvers()
    seconds, cleared = timed(lambda: clear(window, "fast"), 3)
    measured = f"{seconds:.2f} s, with limits priced in {cleared.prices.limit_c.any(axis=0).sum()} steps"
    yield Row("Certified prices of 300 aggregators on 120 nodes", measured, "2 s", seconds <= 2)
