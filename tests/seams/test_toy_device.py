"""A built-in device that behaves like a storage is added to the fleet alone, with no change to offers or solvers.

The toy is a hot-water tank: a third storage of each aggregator, which cannot discharge and is drained in every step.
"""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import feedermarket
from feedermarket_core.market.clearing import clear
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario import build
from feedermarket_core.scenario.homes import build_fleet

TANK = {
    "x0_kwh": 2.0,
    "x_min_kwh": 0.0,
    "x_max_kwh": 12.0,
    "target_kwh": 0.0,
    "efficiency": 1.0,
    "u_min_kw": 0.0,
    "u_max_kw": 3.6,  # the heater
    "wear_weight": 0.01,
    "state_weight": 0.0,
    "terminal_weight": 0.0,
    "discharge_factor": 1.0,
    "retention": 1.0,
    "missed_c_per_kwh": 100.0,  # the cost of going without hot water
    "drain_kwh": 1.5,  # the hot water that is drawn in each step
    "reserve_kwh": 0.0,
    "is_car": np.nan,  # neither a car nor a battery
}
CHEAP_THEN_DEAR = {
    "bus.transport": "memory",
    "fleet.aggregators": 2,
    "fleet.homes_per_aggregator": 1,
    "storage.model": "physical",
    "upstream": {"connected": True, "import_c_per_kwh": {"00:00": 10, "01:00": 40}, "export_c_per_kwh": 0},
    "time": {"start": "2012-12-06T00:00", "step_minutes": 60, "steps": 3, "horizon": 3, "shrinking": True},
}


def with_tanks(fleet):
    """The fleet with a tank after each aggregator's last storage."""
    ends = np.cumsum(fleet.storage_count)
    arrays = {name: np.insert(getattr(fleet, name), ends, value, axis=0) for name, value in TANK.items()}
    return replace(fleet, storage_count=fleet.storage_count + 1, **arrays)


@pytest.fixture(scope="module")
def tank_run(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(build, "build_fleet", lambda *inputs: with_tanks(build_fleet(*inputs)))
        return feedermarket.run(out=tmp_path_factory.mktemp("tanks"), settings=CHEAP_THEN_DEAR)


def test_the_tanks_heat_in_the_cheap_hour_and_the_run_verifies(tank_run):
    """Each starts with 2 kWh, and 4.5 kWh are drawn from it."""
    heater_kw = [[state["storage_kw"][-1] for state in tank_run.messages(step=step, kind="state")] for step in range(3)]
    assert_allclose(heater_kw, [[2.5, 2.5], [0, 0], [0, 0]], atol=1e-4)
    assert tank_run.verify() == []


def test_the_fast_solver_agrees_with_the_reference(tank_run):
    window = RunFolder(tank_run.path).round(0).window
    assert_allclose(clear(window, "fast").dispatch.u_kw, clear(window, "clarabel").dispatch.u_kw, atol=2e-3)
