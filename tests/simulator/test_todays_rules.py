"""Whole runs under the rules that networks use today: fixed or dynamic limits, and inverters on curves."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import feedermarket
from tests import circuits
from tests.forgery import forge, raised
from tests.replay import faults
from tests.stack import MEMORY, NATS, SMALL, differences

IMPORT_C, EXPORT_C = 30.0, 6.0
# A high source and small inverters, so that Volt-VAr, Volt-Watt and the ratings all act.
ON_CURVES = {
    "preset": "australia",
    "feeder.v_root_pu": 1.06,
    "feeder.v_max_volts": 256,
    "inverters.kva_per_kwp": 0.7,
    "upstream.import_c_per_kwh": IMPORT_C,
    "upstream.export_c_per_kwh": EXPORT_C,
    "time.steps": 3,
}
RATING_KVA = {"a1": 5.6, "a2": 7.0, "a3": 0.0, "a4": 2.1, "a5": 8.4}
DESIGNS = {
    "none": {"market.clearing": "none", "market.export_limit_kw": 10, "feeder.v_root_pu": 1.09},
    "envelopes": {"market.clearing": "envelopes"},
    "no_reactive": {"market.reactive_trading": False},
}


@pytest.fixture(scope="module")
def run_of(run_once, street_settings):
    def run_of(design, **more):
        name = "-".join(["curves", design, *more])
        changes = {key: value for changes in more.values() for key, value in changes.items()}
        return feedermarket.open_run(run_once(name, street_settings | ON_CURVES | DESIGNS.get(design, {}) | changes))

    return run_of


def homes_of(run):
    """The single-phase homes' rows of `dispatch`, with their connections' solar and voltage."""
    seen = run.table("connections")[
        ["step", "connection", "solar_kw", "volt_watt_kw", "rating_kw", "solar_spilled_kw", "v_max_volts"]
    ]
    homes = run.dispatch.merge(seen, on=["step", "connection"], suffixes=("_of_the_home", ""))
    return homes.assign(kva=homes.aggregator.map(RATING_KVA))[homes.phases != "abc"]


@pytest.mark.parametrize("design", DESIGNS)
def test_homes_that_trade_no_reactive_power_are_on_australia_a(run_of, design):
    run = run_of(design)
    homes = homes_of(run)

    due_kvar = homes.kva * np.interp(homes.v_max_volts, [207, 220, 240, 258], [0.44, 0, 0, -0.6])
    most_kw = homes.kva * np.interp(homes.v_max_volts, [253, 260], [1, 0.2])
    assert homes.q_kvar.min() < -1
    assert_allclose(homes.q_kvar, due_kvar, atol=1e-4)
    assert (homes.solar_kw <= most_kw + 1e-4).all()
    assert (np.hypot(homes.solar_kw, homes.q_kvar) <= homes.kva + 1e-4).all()
    assert_allclose(homes.p_kw, homes.net_supply_kw - homes.storage_kw + homes.shed_kw - homes.spill_kw, atol=1e-6)
    assert faults(run, ac_safe=design != "none") == []
    assert run.verify(equilibrium=design == "no_reactive") == []


def test_volt_watt_and_the_rating_cost_solar_under_a_fixed_limit(run_of):
    run = run_of("none")
    rows, solar = run.table("connections"), run.summary["solar"]

    assert min(solar["volt_watt_kwh"], solar["rating_kwh"]) > 0.1
    parts_kw = rows[["solar_kw", "solar_spilled_kw", "volt_watt_kw", "rating_kw"]].sum(axis=1)
    assert_allclose(parts_kw, rows.solar_available_kw, atol=1e-4)


@pytest.mark.parametrize("design", DESIGNS)
def test_homes_are_billed_for_what_flowed(run_of, design):
    run = run_of(design)
    dispatch, prices = run.dispatch, run.prices
    traded_kw = np.concatenate([trade["p_kw"] for trade in sorted(run.messages(kind="trade"), key=_by_step_and_sender)])

    price = np.where(dispatch.p_kw > 0, EXPORT_C, IMPORT_C)
    if design == "no_reactive":
        price = prices.energy_c_per_kwh[dispatch.step].to_numpy()
    assert (traded_kw - dispatch.p_kw).max() > 0.05
    assert_allclose(dispatch.energy_income_c, price * dispatch.p_kw, atol=1e-9)  # a step is an hour
    assert not dispatch.reactive_income_c.any()
    losses_kw = run.table("totals").loss_cost_c / prices.energy_c_per_kwh
    assert_allclose(dispatch.groupby("step").p_kw.sum() + prices.upstream_kw, losses_kw, atol=1e-4)


def _by_step_and_sender(message):
    return message["step"], message["sender"]


def test_an_inverter_that_trades_reactive_power_keeps_its_rating(run_of):
    run = run_of("market", large={"inverters.kva_per_kwp": 0.85})
    homes = homes_of(run)

    loading = np.hypot(homes.solar_kw, homes.q_kvar) / (homes.kva * 0.85 / 0.7)
    assert loading[homes.q_kvar.abs() > 0.1].max() == pytest.approx(1, abs=1e-6)
    assert loading.max() <= 1 + 1e-6
    assert run.verify() == []


@pytest.mark.parametrize("rule", ["any_use", "full_use"])
def test_with_dynamic_envelopes_every_home_is_inside_its_limits(run_of, rule):
    run = run_of("envelopes", **{rule: {"envelopes.safe_for": rule, "feeder.v_max_volts": 250}})
    rows = run.table("connections").query("in_market")

    assert rows.p_kw.between(-rows.import_limit_kw - 1e-6, rows.export_limit_kw + 1e-6).all()
    assert np.isclose(rows.p_kw, rows.export_limit_kw)[rows.export_limit_kw > 0].any()
    assert run.verify() == []


def test_a_home_charges_less_where_its_inverter_cuts_the_solar(run_of):
    """It does not make up for the cut by importing, which its import limit may not allow."""
    storing = {"fleet.charger_kw": 10, "fleet.initial_charge": [0.1, 0.1], "fleet.stored_c_per_kwh": 20}
    run = run_of("none", storing=storing | {"time.horizon": 1, "time.step_minutes": 15, "feeder.v_root_pu": 1.1})
    homes = homes_of(run)

    withheld = [notice["withheld_kw"] for notice in run.messages(kind="prices") if "withheld_kw" in notice]
    assert np.max(withheld) > 0.05
    assert homes[(homes.rating_kw > 0) & (homes.storage_kw > 0.1)].p_kw.min() == pytest.approx(0, abs=1e-6)
    assert 0 < homes.solar_spilled_kw.max() < 0.05  # only the margin
    assert run.verify() == []


def test_a_home_that_has_left_absorbs_nothing(run_of):
    run = run_of("envelopes", left={"events": [{"kind": "leave", "at": "12:00", "aggregator": "a2"}]})
    left = run.dispatch.query("aggregator == 'a2'")

    assert left.q_kvar.iloc[0] < -1
    assert not left[["p_kw", "q_kvar", "export_limit_kw", "import_limit_kw"]].iloc[1:].any(axis=None)
    assert run.verify() == []


@pytest.mark.parametrize("more", [{"market.clearing": "envelopes"}, {"market.limit_trading": False}])
def test_limits_that_bind_can_be_checked_from_a_balanced_run(tmp_path, more):
    selling = {"upstream.connected": True, "upstream.import_c_per_kwh": 30, "upstream.export_c_per_kwh": 25}
    run = feedermarket.run(out=tmp_path, settings=SMALL | MEMORY | selling | more)
    rows = run.table("connections")

    assert (rows[["export_limit_kw", "import_limit_kw"]] >= 0).all(axis=None)
    assert rows.p_kw.between(-rows.import_limit_kw - 1e-3, rows.export_limit_kw + 1e-3).all()
    assert np.isclose(rows.p_kw, rows.export_limit_kw, atol=1e-3).any()
    assert run.dispatch.inside_envelope.all()
    assert run.verify() == []


@pytest.mark.parametrize("hour", [11, 20])
def test_a_balanced_market_reports_each_aggregators_own_limits(tmp_path, hour):
    """They are those of dynamic envelopes, though the DNSP issues them for classes."""
    start = {"time.start": f"2012-12-06T{hour}:00:00", "time.steps": 1, "time.horizon": 1}
    settings = SMALL | MEMORY | start | {"upstream.connected": True, "fleet.aggregators": 30, "feeder.base_kv": 1.0}
    market, envelopes = (
        feedermarket.run(out=tmp_path / name, settings=settings | {"market.clearing": name}).dispatch
        for name in ("central", "envelopes")
    )
    limits = ["export_limit_kw", "import_limit_kw"]

    assert market.groupby("node").export_limit_kw.nunique().min() > 1
    assert_allclose(market[limits], envelopes[limits], rtol=0.01)


def test_untraded_envelopes_with_phases_hold_in_kw(tmp_path, street_settings):
    run = feedermarket.run(out=tmp_path, settings=street_settings | {"market.limit_trading": False, "time.steps": 2})
    dispatch = run.dispatch

    assert (dispatch.p_kw - dispatch.export_limit_kw).max() == pytest.approx(0, abs=1e-3)
    assert (dispatch.p_kw >= -dispatch.import_limit_kw - 1e-3).all()
    assert run.verify() == []


@pytest.mark.parametrize("seed", [49, 64])
def test_an_untraded_envelope_is_not_set_by_a_line_that_the_home_does_not_load(tmp_path, seed):
    """Such a sensitivity is a rounding error, and so is the home's share of that line."""
    settings = circuits.settings_in(tmp_path, *circuits.random_feeder(seed)) | {"preset": "australia"}
    untraded = {"market.limit_trading": False, "market.reactive_trading": False, "inverters.curves": "none"}
    run = feedermarket.run(out=tmp_path / "run", settings=settings | untraded | {"time.step_minutes": 15})

    assert_allclose(run.dispatch.allowed_min_kw, -run.dispatch.import_limit_kw, atol=1e-3)
    assert run.dispatch.inside_envelope.all()


def test_curves_work_behind_regulators(tmp_path, country_settings):
    curve = {"inverters.volt_var": [[225, 0.4], [240, -0.4]], "market.reactive_trading": False, "time.steps": 3}
    run = feedermarket.run(out=tmp_path, settings=country_settings | curve)

    assert run.dispatch.q_kvar.abs().max() > 1
    assert faults(run) == []
    assert run.verify() == []
    a_tap_up = [("settings", lambda taps: [taps[0] + 0.00625, *taps[1:]])]
    assert "controls are not where the trades take them" in forge(
        run.path, 1, {("settlement", "coordinator"): a_tap_up}
    )


@pytest.mark.slow
def test_the_tables_are_the_same_over_nats(run_of):
    assert differences(run_of("envelopes").path, run_of("envelopes", nats=NATS).path) == []


def wider(limits_kw):
    return limits_kw + 3.0


@pytest.mark.parametrize(
    ("changes", "found"),
    [
        ({("envelopes", "dnsp"): [("p_kw", wider), ("export_limit_kw", wider)]}, "limits are not safe at any use"),
        ({("envelopes", "dnsp"): [("p_kw", np.zeros_like), ("export_limit_kw", np.zeros_like)]}, "outside its limits"),
        ({("ac_check", "dnsp"): [("inverter_kvar", raised)]}, "the inverter of a1 is not on its curves"),
    ],
)
def test_verify_finds_forged_limits_and_inverters(run_of, tmp_path, changes, found):
    path = shutil.copytree(run_of("envelopes").path, tmp_path / "copy")
    assert found in forge(path, 1, changes)
