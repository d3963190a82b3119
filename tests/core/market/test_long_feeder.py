import numpy as np

from feedermarket_core.market.clearing import clear
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario


def test_many_nearly_alike_rows_bind_at_once_on_the_fast_path():
    rng = np.random.default_rng(0)
    lines = [
        {"from": int(rng.integers(max(0, far - 6), far)), "to": far, "r_ohm": r_ohm, "x_ohm": r_ohm / 2}
        for far, r_ohm in enumerate(rng.uniform(0.01, 0.05, 119).tolist(), 1)
    ]
    world = build_scenario(load_scenario(None, {"feeder.lines": lines}))
    cleared = clear(world.setup.window(0, world.fleet.during(0, 48, world.fleet.x0_kwh)), "fast", 1)
    assert (cleared.prices.limit_c > 0).sum(axis=0).max() >= 5
    assert list(cleared.certificate.failures()) == []
