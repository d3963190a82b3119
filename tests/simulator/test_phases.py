"""Runs with phases under each market design, with events, as cases, and after an interruption."""

import json
import signal

import numpy as np
import pytest

import feedermarket
from feedermarket_services import dnsp
from tests.replay import faults, replay
from tests.stack import NATS, differences, launched

FLEXIBLE_LOAD = "feedermarket.participants:FlexibleLoad"
EVENTS = [
    {"kind": "derate", "at": "12:00", "hours": 1, "line": "mid", "limit_kva": 12},
    {"kind": "outage", "at": "13:00"},
]


@pytest.fixture(scope="module")
def street(street_run):
    return feedermarket.open_run(street_run)


@pytest.fixture
def street_with(street_settings, tmp_path):
    return lambda settings: feedermarket.run(out=tmp_path / "run", settings=street_settings | settings)


@pytest.fixture(scope="module")
def events_run(run_once, street_settings):
    return run_once("street-events", street_settings | {"events": EVENTS})


def at_connections(run, column):
    return run.table("connections")[column].to_numpy()


def test_admm_finds_the_prices_and_trades_of_central_clearing(street, street_with):
    run = street_with({"market.clearing": "admm"})
    assert (faults(run), run.verify(equilibrium=True)) == ([], [])
    assert set(run.table("metrics").solver) == {"admm"}
    for column in ("energy_c_per_kwh", "p_kw"):
        assert at_connections(run, column) == pytest.approx(at_connections(street, column), abs=0.01)


@pytest.mark.slow
def test_a_custom_participant_pays_the_price_of_its_own_phase(street_with):
    participants = [{"model": FLEXIBLE_LOAD, "node": "top", "phase": phase, "id": phase} for phase in "ac"]
    run = street_with({"market.clearing": "admm", "participants": participants})
    assert (faults(run), run.verify(equilibrium=True, participants=[FLEXIBLE_LOAD])) == ([], [])
    own = run.table("connections").query("connection.str.startswith('top.')")
    assert list(30 / (1 - own.p_kw)) == pytest.approx(list(own.energy_c_per_kwh), abs=0.02)
    drawn_kw = -own.pivot(index="step", columns="phases", values="p_kw")
    assert (drawn_kw.a > 3 * drawn_kw.c).all()


@pytest.mark.slow
def test_a_custom_participant_behind_a_delta_winding_is_connected_between_the_phases(country_settings, tmp_path):
    settings = {"market.clearing": "admm", "participants": [{"model": FLEXIBLE_LOAD, "node": "shed"}], "time.steps": 1}
    run = feedermarket.run(out=tmp_path, settings=country_settings | settings | {"time.horizon": 1})
    assert (faults(run), run.verify(participants=[FLEXIBLE_LOAD])) == ([], [])
    own = run.table("connections").set_index("connection").loc["shed.abc"]
    assert own.v_max_volts / own.v_max_pu == pytest.approx(480)


@pytest.mark.parametrize(
    "sharing", ["paper", *(pytest.param(rule, marks=pytest.mark.slow) for rule in ("equal_kw", "solar"))]
)
def test_envelopes_that_cannot_be_traded_are_safe_and_export_less(street, street_with, sharing):
    run = street_with({"market.limit_trading": False, "envelopes.sharing": sharing})
    assert (faults(run), run.verify(equilibrium=True)) == ([], [])
    assert not run.dispatch.limit_income_c.any()
    assert run.dispatch.p_kw.sum() < street.dispatch.p_kw.sum() - 5


@pytest.mark.parametrize("sharing", ["equal_kw", pytest.param("solar", marks=pytest.mark.slow)])
def test_the_sharing_rule_sets_export_limits_and_moves_money_but_no_power(street, street_with, sharing):
    run = street_with({"envelopes.sharing": sharing})
    assert run.verify() == []
    assert list(run.dispatch.p_kw) == pytest.approx(list(street.dispatch.p_kw), abs=1e-6)
    assert (run.dispatch.limit_income_c - street.dispatch.limit_income_c).abs().max() > 1
    assert run.dispatch.groupby("step").limit_income_c.sum().to_numpy() == pytest.approx(0, abs=0.01)
    issued = next(run.messages(step=0, kind="envelopes", arrays=True))
    limit_kw = dict(zip(issued["node"], np.ravel(issued["p_kw"]), strict=True))
    claims = {"one": 8, "two": 10, "five": 12} if sharing == "solar" else {"one": 1, "two": 1, "five": 1}
    per_claim_kw = [limit_kw[name] / claim for name, claim in claims.items()]
    assert per_claim_kw[0] > 0.1
    assert per_claim_kw == pytest.approx([per_claim_kw[0]] * 3)


def test_with_no_market_the_voltages_that_break_the_band_are_reported(street_with):
    run = street_with({"market.clearing": "none"})
    found = replay(run)
    assert (faults(run, found, ac_safe=False), run.verify()) == ([], [])
    assert found.ports.v_pu.max() > 1.06
    assert run.summary["violation_steps"] == [0, 1, 2]


def test_without_ac_safe_limits_the_linear_model_decides(street_with):
    run = street_with({"envelopes.ac_safe": False})
    found = replay(run)
    assert (faults(run, found, ac_safe=False), run.verify()) == ([], [])
    assert not list(run.messages(kind="ac_check"))
    assert list(run.voltages.query("node == 'top'").v_pu) == pytest.approx([1.05] * 3, abs=1e-5)
    assert found.ports.v_pu.max() < 1.049


def test_a_derating_holds_in_each_conductor_and_an_outage_makes_an_island(events_run):
    run = feedermarket.open_run(events_run)
    found = replay(run)
    assert (faults(run, found), run.verify(equilibrium=True)) == ([], [])
    amps = 70 * found.loadings.query("element == 'line.low'").loading.to_numpy()
    derated_amps = 12 / (3**0.5 * 0.4)
    assert amps[0] > 2 * derated_amps
    assert amps[1] == pytest.approx(derated_amps, rel=0.01)
    assert list(run.prices.upstream_kw.round(6) != 0) == [True, True, False]


@pytest.mark.parametrize(("name", "step"), [("country_run", 0), ("country_run", 2), ("events_run", 1)])
def test_a_window_taken_out_clears_as_its_round_did(request, tmp_path, cli, name, step):
    run = feedermarket.open_run(request.getfixturevalue(name))
    assert cli("case", run.path, "--step", step, "--out", tmp_path / "case.json")[0] == 0
    assert cli("clear", tmp_path / "case.json", "--out", tmp_path / "result.json")[0] == 0
    result = json.loads((tmp_path / "result.json").read_text())
    limits, executed, voltages = (run.table(key).query(f"step == {step}") for key in ("limits", "dispatch", "voltages"))
    priced = {row: prices[0] for row, prices in zip(result["limit_rows"], result["limit_price"], strict=True)}

    assert result["energy_price_c_per_kwh"][0] == pytest.approx(run.prices.energy_c_per_kwh[step], abs=1e-6)
    assert len(limits) > 0
    assert [priced[row] for row in limits.limit] == pytest.approx(list(limits.price_c_per_unit), rel=1e-6)
    assert [each["p_kw"][0] for each in result["aggregators"]] == pytest.approx(list(executed.p_kw), abs=1e-4)
    assert [result["voltage_pu"][node][0] for node in voltages.node] == pytest.approx(list(voltages.v_pu), abs=1e-6)


def test_a_resumed_run_finds_the_controls_where_they_were_left(country_run, country_settings, tmp_path, monkeypatch):
    def crash_in_step_1(context, run_flow, settlement, settings, report=dnsp.grid_state_of):
        assert settlement.step < 1
        return report(context, run_flow, settlement, settings)

    with monkeypatch.context() as patch:
        patch.setattr(dnsp, "grid_state_of", crash_in_step_1)
        with pytest.raises(feedermarket.RunError, match="the dnsp service crashed"):
            feedermarket.run(out=tmp_path, settings=country_settings)
    assert feedermarket.open_run(tmp_path).summary["steps"] <= 1
    feedermarket.resume(tmp_path)
    assert differences(tmp_path, country_run) == []


@pytest.mark.slow
def test_a_run_on_nats_is_interrupted_and_resumed_to_the_same_tables(country_run, country_settings, tmp_path):
    with launched(tmp_path, country_settings | NATS | {"bus.pace_s": 3.0, "bus.processes": 1}) as run:
        run.wait_for_round(1)
        run.popen.send_signal(signal.SIGINT)
        assert (run.finish(), run.rounds() < 3) == (130, True), run.stderr
    assert feedermarket.resume(tmp_path).verify() == []
    assert differences(tmp_path, country_run) == []


def test_losses_that_the_upstream_grid_supplies_need_no_second_clearing(street_with):
    run = street_with({"time.start": "2012-12-06T01:00:00", "feeder.v_min_pu": 0.8, "feeder.v_max_pu": 1.2})
    totals, prices = run.table("totals"), run.prices
    assert list(run.table("metrics").ac_checks) == [1, 1, 1]
    assert list(totals.loss_cost_c) == pytest.approx(list(totals.losses_kwh * prices.energy_c_per_kwh), rel=1e-6)
    assert list(prices.upstream_kw + run.dispatch.groupby("step").p_kw.sum()) == pytest.approx(list(totals.losses_kwh))
    assert run.verify(equilibrium=True) == []


@pytest.mark.parametrize(
    ("settings", "said"), [([1.0], "should have 4 values"), ([0, 1, 1, 1], "[0]: should be from 0.5")]
)
def test_a_case_with_wrong_control_settings_is_refused(country_run, tmp_path, cli, settings, said):
    case = feedermarket.open_run(country_run).case(1) | {"control_settings": settings}
    (tmp_path / "case.json").write_text(json.dumps(case))
    status, _, error = cli("clear", tmp_path / "case.json", "--out", tmp_path / "result.json")
    assert (status, said in error) == (2, True)
