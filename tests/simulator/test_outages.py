"""Storage serves the present first while nobody knows how long an event will last."""

import json

import pytest

import feedermarket


@pytest.fixture
def home(tmp_path):
    """A steady load of 1 kW, and a full battery that has 6.5 kWh to give."""
    rows = "".join(f"2024-01-15 {hour:02}:00,1,0\n" for hour in range(24))
    (tmp_path / "meters.csv").write_text("interval_start,home_load_kw,home_pv_kw\n" + rows)
    return {
        "bus.transport": "memory",
        "meters.file": tmp_path / "meters.csv",
        "fleet": {"aggregators": 1, "homes_per_aggregator": 1, "ev_kwh": [0, 0], "battery_kwh": [10, 10]},
        "fleet.initial_charge": [0.85, 0.85],
        "fleet.nodes": ["11"],
        "time.steps": 3,
        "upstream.connected": True,
        "events": [{"kind": "outage", "at": "00:00", "hours": 1}],
    }


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"market.clearing": "none"},
        {"market.clearing": "admm"},
        {"market.limit_trading": False},
        {"storage.model": "physical", "envelopes.ac_safe": True},
        {"events": [{"kind": "derate", "at": "00:00", "hours": 1, "line": "11", "limit_kva": 0.1}]},
    ],
    ids=["central", "no market", "admm", "untraded", "physical", "a derated line"],
)
def test_no_load_is_shed_beside_a_battery_that_can_serve_it(home, settings, tmp_path):
    run = feedermarket.run(out=tmp_path / "run", settings=home | settings)
    assert run.summary["shed_kwh"] == pytest.approx(0, abs=1e-3)
    assert run.dispatch.storage_kw[:2].max() < -0.89
    assert run.verify() == []


def test_a_long_outage_sheds_only_once_the_battery_is_empty(home, tmp_path, cli):
    long = {"events": [{"kind": "outage", "at": "00:00"}], "time.steps": 9, "time.step_minutes": 60, "time.horizon": 12}
    run = feedermarket.run(out=tmp_path / "run", settings=home | long)
    assert list(run.dispatch.shed_kw) == pytest.approx([0] * 7 + [8 - 6.5 / 0.9, 1], abs=1e-4)
    assert run.summary["welfare_c"] == pytest.approx(-1500 * run.summary["shed_kwh"], rel=0.01)
    assert run.verify(equilibrium=True) == []

    cli("case", run.path, "--step", 2, "--out", tmp_path / "case.json")
    cli("clear", tmp_path / "case.json", "--out", tmp_path / "result.json")
    assert json.loads((tmp_path / "result.json").read_text())["aggregators"][0]["shed_kw"][0] == pytest.approx(
        0, abs=1e-4
    )
