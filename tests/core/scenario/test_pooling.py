"""A home behaves alike alone and in an aggregator with neighbours who lack some of its devices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.market.certificate import welfare_c
from feedermarket_core.market.clearing import clear
from tests.core.scenario.scenarios import build

HEADER = "aggregator,node,homes,battery_kwh,ev_kwh,charger_kw,efficiency,wear_weight"
TARIFF = {"00:00": 0, "01:00": 3, "02:00": 1}


@pytest.mark.parametrize("model", ["paper", "physical"])
@pytest.mark.parametrize(
    ("owner", "neighbours"),
    [
        ("10,0,,,", "0,0,,,"),
        ("0,40,,,", "0,0,,,"),
        ("10,40,,,", "0,0,,0.5,3"),
        ("10,0,,,", "0,360,,0.7,0.1"),
        ("10,40,,,", "90,90,0,,"),
    ],
    ids=["a battery", "a car", "other settings", "only cars next door", "no charger next door"],
)
def test_pooling_changes_no_storage_power_and_no_welfare(write, owner, neighbours, model):
    meters = write("meters.csv", "interval_start,load_kw", *(f"2024-01-15 {hour:02}:00,0" for hour in range(24)))
    found = []
    for name in ("owner", "others"):
        built = build(
            fleet__file=write("fleet.csv", HEADER, f"owner,1,1,{owner}", f"{name},1,9,{neighbours}"),
            fleet__initial_charge=[0.5, 0.5],
            fleet__ev_leaves_h=[2, 0],
            fleet__ev_returns_h=[3, 0],
            meters__file=meters,
            storage__model=model,
            time__steps=4,
            time__step_minutes=60,
            upstream={"connected": True, "import_c_per_kwh": TARIFF, "export_c_per_kwh": TARIFF},
        )
        window = built.first_window()
        cleared = clear(window, "fast")
        u_kw = cleared.dispatch.u_kw
        found.append((u_kw[np.abs(u_kw).max(axis=1) > 1e-3], welfare_c(window, cleared.dispatch, cleared.upstream_kw)))

    (pooled_kw, pooled_c), (alone_kw, alone_c) = found
    assert len(alone_kw) > 0
    assert_allclose(np.sort(pooled_kw, axis=0), np.sort(alone_kw, axis=0), atol=1e-4)
    assert pooled_c == pytest.approx(alone_c, abs=1e-4)
