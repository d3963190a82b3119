"""A run's breach: how far it is past the grid's limits, beyond what the street does by itself."""

from types import SimpleNamespace

import numpy as np
import pytest

import feedermarket
from feedermarket_core.network.phased.allowance import CLEARANCE_PU, CLEARANCE_RATING
from feedermarket_core.network.phased.flow import CircuitFlow
from feedermarket_core.record import breach
from feedermarket_core.record.folder import RunFolder
from tests.circuits import random_feeder, settings_in
from tests.replay import replay
from tests.stack import MEMORY

NO_MARKET = {"market.clearing": "none", "market.export_limit_kw": 1000}
SIZES = ["breach_voltage_pu", "breach_overload_share"]

# The source is above the band, and the mill on phase b is below it and overloads the transformer.
STRAINED = """\
Clear
Set DefaultBaseFrequency=50
New Circuit.strained bus1=zone basekv=11 pu=1.07 MVAsc3=50 MVAsc1=50
New Transformer.pole xhl=2 %loadloss=1 buses=[zone pole] conns=[delta wye] kvs=[11 0.4] kvas=[15 15]
New LineCode.wire nphases=3 r1=0.9 x1=0.2 r0=1.2 x0=0.4 c1=0 c0=0 units=km
New Line.near bus1=pole bus2=near linecode=wire length=0.1 units=km
New Line.far bus1=pole bus2=far linecode=wire length=0.35 units=km
New Load.home bus1=near.1 phases=1 kv=0.23 kw=1
New Load.mill bus1=far.2 phases=1 kv=0.23 kw=17 pf=1
Set VoltageBases=[11 0.4]
CalcVoltageBases
Solve
"""


def one_home(folder, net_kw, place):
    """The settings of a home with no storage, whose solar less its load is `net_kw` in successive hours."""
    rows = [f"2024-03-04 {hour:02}:00,{max(-kw, 0)},{max(kw, 0)}" for hour, kw in enumerate([*net_kw, 0])]
    (folder / "meters.csv").write_text("\n".join(["interval_start,m_load_kw,m_pv_kw", *rows]))
    (folder / "fleet.csv").write_text(f"{place[0]},meter,ev_kwh,battery_kwh\n{place[1]},m,0,0\n")
    return MEMORY | {
        "meters.file": folder / "meters.csv",
        "fleet.file": folder / "fleet.csv",
        "upstream.connected": True,
        "time": {"steps": len(net_kw), "step_minutes": 60, "horizon": 1},
    }


def on_a_resistor(folder, net_kw, settings=()):
    line = {"feeder.lines": [{"from": "0", "to": "1", "r_ohm": 1, "x_ohm": 0}], "feeder.base_kv": 0.23}
    home = one_home(folder, net_kw, ("node", "1"))
    return feedermarket.run(out=folder / "run", settings=home | line | NO_MARKET | dict(settings))


def v_on_the_resistor_pu(kw):
    """It solves v (v - 230 V) = p r."""
    return (230 + np.sqrt(230**2 + 4e3 * kw)) / 2 / 230


def on_the_strained_street(folder, net_kw, settings, script=STRAINED):
    (folder / "feeder.dss").write_text(script)
    home = one_home(folder, net_kw, ("connection", "home"))
    return feedermarket.run(out=folder / "run", settings=home | {"feeder.file": folder / "feeder.dss"} | settings)


def street_alone(run):
    """OpenDSS's solution without the market's homes."""
    rows = run.table("connections")
    rows = rows.assign(p_kw=rows.p_kw - rows.market_p_kw, q_kvar=rows.q_kvar - rows.market_q_kvar)
    return replay(SimpleNamespace(path=run.path, table=lambda name: rows if name == "connections" else run.table(name)))


def test_a_balanced_breach_is_the_excess_over_the_limits_in_force(tmp_path):
    derate = {"kind": "derate", "at": "04:00", "hours": 1, "line": "1", "limit_kva": 1.6}
    run = on_a_resistor(tmp_path, [2.8, 4, -5, 2, 2], {"events": [derate]})
    totals, below_pu = run.table("totals"), 0.95 - v_on_the_resistor_pu(-5)
    assert 1.05 < v_on_the_resistor_pu(2.8) < 1.051, "the first step is past the band, but within the tolerance"
    assert list(totals.breach_voltage_pu) == pytest.approx([0, v_on_the_resistor_pu(4) - 1.05, below_pu, 0, 0])
    assert list(totals.breach_voltage_limit.fillna("")) == ["", "v_max:1", "v_min:1", "", ""]
    assert run.summary["breach"] == {
        "steps": [1, 2, 4],
        "hours": 3,
        "voltage_pu": pytest.approx(below_pu),
        "voltage_limit": "v_min:1",
        "voltage_step": 2,
        "overload_share": pytest.approx(2 / 1.6 - 1),
        "overload_limit": "thermal:1",
        "overload_step": 4,
    }
    assert run.verify() == []


def test_a_step_with_no_ac_solution_is_blank(tmp_path):
    run = on_a_resistor(tmp_path, [-14, 1])  # the line can deliver 230² / 4 W
    np.testing.assert_equal(run.table("totals")[SIZES].to_numpy(), [[np.nan, np.nan], [0, 0]])
    assert (run.summary["breach"], run.summary["outside_band"]["unsolved_steps"]) == (None, 1)


def test_a_linear_market_has_the_breach_that_its_model_hides(tmp_path):
    run = on_a_resistor(tmp_path, [-9], {"market.clearing": "central", "feeder.v_min_pu": 0.9})
    assert run.summary["v_pu"]["min"] == pytest.approx(0.9)
    assert run.summary["breach"]["voltage_pu"] == pytest.approx(0.9 - v_on_the_resistor_pu(run.dispatch.p_kw[0]))


@pytest.mark.parametrize(
    ("design", "is_said"),
    [
        (NO_MARKET, True),
        ({"market.clearing": "envelopes"}, True),
        ({"envelopes.ac_safe": False}, True),
        ({}, False),
        ({"market.limit_trading": False}, False),
        ({"market.clearing": "admm"}, False),
    ],
    ids=str,
)
def test_idle_homes_have_no_breach_on_a_street_that_breaks_its_limits(tmp_path, design, is_said):
    """An AC-safe market has no need to say so, as it warns of the limits that moved."""
    summary = on_the_strained_street(tmp_path, [0], design | {"market.reactive_trading": False}).summary
    reached = summary["customer_voltage"]
    assert (reached["min_pu"] < 0.94, reached["max_pu"] > 1.06, summary["worst_loading"]["share"] > 1.2) == (True,) * 3
    assert summary["breach"] is None
    assert any("so it has no breach" in text for text in summary["warnings"]) == is_said


def test_only_what_homes_add_to_the_streets_violation_is_a_breach_as_opendss_finds_it(tmp_path):
    """The mill exports here. The home's load relieves the street, and its export makes things worse."""
    script = STRAINED.replace("Load.mill", "Generator.mill")
    run = on_the_strained_street(tmp_path, [-1, 3], NO_MARKET, script)
    found, alone = replay(run), street_alone(run)
    added_pu = (found.ports.v_pu - alone.ports.v_pu)[found.ports.step == 1].max()
    added_share = (found.loadings.loading - alone.loadings.loading).iloc[-1]
    assert (alone.ports.v_pu.min() > 1.06, alone.loadings.loading.min() > 1.02) == (True, True)
    assert run.summary["violation_steps"] == [0, 1]
    assert run.summary["breach"] == {
        "steps": [1],
        "hours": 1,
        "voltage_pu": pytest.approx(added_pu - CLEARANCE_PU, abs=2e-5),
        "voltage_limit": "v_max:home:a",
        "voltage_step": 1,
        "overload_share": pytest.approx(added_share - CLEARANCE_RATING, abs=1e-4),
        "overload_limit": "thermal:transformer.pole",
        "overload_step": 1,
    }
    assert f"own breach is up to {added_pu - CLEARANCE_PU:.3f}" in " ".join(run.summary["warnings"])
    assert run.verify() == []


def test_homes_load_is_excused_only_where_the_street_breaks_the_limit_without_it(tmp_path):
    (tmp_path / "light").mkdir()
    assert on_the_strained_street(tmp_path, [-4], NO_MARKET).summary["breach"] is None
    light = on_the_strained_street(tmp_path / "light", [-4], NO_MARKET, STRAINED.replace("kw=17", "kw=12"))
    assert street_alone(light).loadings.loading.max() < 0.95
    overload = replay(light).loadings.loading.max() - 1
    assert light.summary["breach"]["overload_share"] == pytest.approx(overload, abs=1e-4) and overload > 0.1


def test_a_derated_line_is_held_to_a_share_of_its_new_rating(tmp_path):
    """The line has no rating of its own, and so one beyond reach before the event."""
    derate = {"kind": "derate", "at": "00:00", "line": "near", "limit_kva": 6}
    script = STRAINED.replace("kw=17", "kw=1").replace("pu=1.07", "pu=1")
    summary = on_the_strained_street(tmp_path, [2.1], NO_MARKET | {"events": [derate]}, script).summary
    assert 1.03 < summary["worst_loading"]["share"] < 1.05
    assert summary["breach"]["overload_share"] == pytest.approx(summary["worst_loading"]["share"] - 1)
    assert not any("breach" in text for text in summary["warnings"]), "the warning of the overload says it all"


def test_a_step_within_the_stated_limits_takes_no_power_flow(street_run, monkeypatch):
    settled = RunFolder(street_run).round(0)
    monkeypatch.delattr(CircuitFlow, "settle")
    assert [breach.columns(settled)["totals"][size] for size in SIZES] == [0, 0]


def test_what_the_taps_of_a_step_would_do_to_idle_homes_is_excused(country_settings, tmp_path):
    run = feedermarket.run(
        out=tmp_path, settings=country_settings | {"feeder.v_max_pu": 1.015} | {"market.clearing": "none"}
    )
    found, alone = replay(run).ports, street_alone(run).ports
    added_pu = found.v_pu - alone.v_pu.clip(lower=1.015)
    assert 0 <= added_pu.max() - run.summary["breach"]["voltage_pu"] <= CLEARANCE_PU
    assert added_pu.max() < found.v_pu.max() - 1.015 - 0.01


def test_a_rating_that_moves_further_for_an_ac_safe_markets_dispatch_is_no_breach(tmp_path):
    """The street overloads the derated line. The trades add to that in AC, and not in the linear model."""
    derate = {"kind": "derate", "at": "11:00", "line": "b1", "limit_kva": 6}
    settings = settings_in(tmp_path, *random_feeder(34)) | {"time.steps": 1, "time.horizon": 2, "events": [derate]}
    run = feedermarket.run(out=tmp_path / "run", settings=settings | {"feeder.v_max_pu": 1.05, "feeder.v_min_pu": 0.99})
    assert RunFolder(run.path).round(0).checked_window.lift.max() > 0.05
    assert (run.verify(), run.summary["breach"]) == ([], None)


def random_trouble(seed):
    """Settings that narrow the band, and may add curves, homes that do not join, a derating and an outage."""
    random = np.random.default_rng([seed, 1])
    at = f"{random.choice([11, 18])}:00"
    settings = {"time.start": f"2012-12-06T{at}", "time.steps": 2, "time.horizon": 2}
    settings |= {"feeder.v_min_pu": float(random.choice([0.95, 0.99])), "feeder.v_max_pu": 1.02}
    others = {"inverters.curves": "australia_a", "fleet.joining_share": 0.6}
    events = [{"kind": "derate", "at": at, "line": "b1", "limit_kva": 6}, {"kind": "outage", "at": at, "hours": 1}]
    settings |= {key: value for key, value in others.items() if random.random() < 0.5}
    return settings | {"events": [event for event in events if random.random() < 0.5]}


@pytest.mark.parametrize("seed", [4, 23, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(24, 32))])
def test_an_ac_safe_market_that_passes_its_audit_has_no_breach(tmp_path, seed):
    settings = settings_in(tmp_path, *random_feeder(seed)) | random_trouble(seed)
    run = feedermarket.run(out=tmp_path / "run", settings=settings)
    assert (run.verify(), run.summary["breach"]) == ([], None)
