import numpy as np
from numpy.testing import assert_allclose

from feedermarket_core.market.clearing import clear
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from tests.core.market.printed import rows_of


def test_many_nearly_alike_constraints_bind_at_once_on_the_fast_path():
    """The dispatch is judged by the printed equation (2), and the prices by another solver."""
    rng = np.random.default_rng(0)
    lines = [
        {"from": int(rng.integers(max(0, far - 6), far)), "to": far, "r_ohm": r_ohm, "x_ohm": r_ohm / 2}
        for far, r_ohm in enumerate(rng.uniform(0.01, 0.05, 119).tolist(), 1)
    ]
    settings = {"feeder.lines": lines, "time.start": "2012-12-06T06:00", "time.step_minutes": 120, "time.horizon": 8}
    window = build_scenario(load_scenario(None, settings)).first_window()
    cleared = clear(window, "fast")

    per_kw, per_kvar, bound = rows_of(window)
    filled = (per_kw @ cleared.dispatch.p_kw + per_kvar @ cleared.dispatch.q_kvar) / bound[:, None]
    priced = cleared.prices.limit_c * window.network.largest_sensitivity[:, None] > 1e-3
    assert priced.sum(axis=0).max() >= 5
    assert filled.max() < 1 + 1e-6
    assert_allclose(filled[priced], 1, atol=1e-6)
    assert_allclose(
        cleared.local_prices.energy_c_per_kwh, clear(window, "piqp").local_prices.energy_c_per_kwh, atol=1e-3
    )
