"""Every cent of a run has a payer and a payee, and its energy results are those that the meters give."""

import shutil

import numpy as np
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import feedermarket
from feedermarket_core.record import paid_prices
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.views import aggregator, day, words
from feedermarket_core.views.history import Choice, History
from tests.damage import forge_table
from tests.forgery import forge, raised
from tests.random_scenarios import DESIGNS, random_scenario

NOBODY = dict.fromkeys(
    ("homes_c", "upstream_c", "losses_c", "congestion_rent_c", "network_charges_c", "retailer_margin_c"), 0.0
)
NO_MARKET = {"market.clearing": "none"}
CHARGES = {
    "network_charges": {
        "import_c_per_kwh": 10,
        "export_c_per_kwh": 1,
        "local_import_c_per_kwh": 3,
        "local_export_c_per_kwh": 0.5,
    }
}
LOSSY = {"feeder.lines": [{"from": "0", "to": "1", "r_ohm": 2.0, "x_ohm": 0.0}], "feeder.v_min_pu": 0.9}
GROSS = {"roof_load_kw": 1, "roof_pv_kw": 4, "flat_load_kw": 5, "flat_pv_kw": 0}


def neighbours(folder, settings, readings=GROSS):
    """Two hours in which one home has 3 kW to spare and the other needs 5 kW, at 40 c/kWh in and 6 c/kWh out."""
    rows = [f"2024-03-01 {hour:02}:00,{','.join(map(str, readings.values()))}" for hour in range(3)]
    (folder / "meters.csv").write_text("\n".join([f"interval_start,{','.join(readings)}", *rows]))
    (folder / "fleet.csv").write_text("aggregator,node,meter\nroof,1,roof\nflat,1,flat\n")
    base = {
        "bus.transport": "memory",
        "feeder.base_kv": 0.4,
        "feeder.lines": [{"from": "0", "to": "1", "r_ohm": 1e-6, "x_ohm": 1e-6}],
        "meters.file": str(folder / "meters.csv"),
        "fleet": {"file": str(folder / "fleet.csv"), "ev_kwh": [0, 0], "battery_kwh": [0, 0], "reactive_kvar": 0},
        "time": {"steps": 2, "step_minutes": 60, "horizon": 1},
        "upstream": {"connected": True, "import_c_per_kwh": 40, "export_c_per_kwh": 6},
    }
    return feedermarket.run(out=folder / "run", settings=base | settings)


def losses_kw(drawn_kw):
    """Of the `LOSSY` line, from P = I (V - I R)."""
    amps = (400 - np.sqrt(400**2 - 4 * 2.0 * 1e3 * drawn_kw)) / (2 * 2.0)
    return 2.0 * amps**2 / 1e3


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    return neighbours(tmp_path_factory.mktemp("market"), CHARGES)


@pytest.fixture(scope="module")
def retail(tmp_path_factory):
    return neighbours(tmp_path_factory.mktemp("retail"), CHARGES | NO_MARKET)


def test_with_no_market_the_retailer_keeps_what_neighbours_would_have_traded(retail):
    summary, charges_c = retail.summary, 10 * 10 + 6 * 1
    expected = {"homes_c": 6 * 6 - 10 * 40 - charges_c, "upstream_c": 4 * 40, "retailer_margin_c": 6 * (40 - 6)}
    assert summary["account"] == approx(NOBODY | expected | {"network_charges_c": charges_c}, abs=1e-3)
    assert (summary["traded_kwh"], summary["energy"]["local_share"]) == (0, 0)
    assert (summary["upstream_cost_c"], summary["welfare_c"]) == approx((160, -160 - charges_c))
    assert summary["paid_c_per_kwh"] == approx({"bought": 50, "sold": 5})
    assert summary["home_bill_c"] == approx({"min": -30, "p10": 23, "median": 235, "p90": 447, "max": 500, "mean": 235})
    assert_allclose(retail.prices[["energy_c_per_kwh", "import_c_per_kwh", "export_c_per_kwh"]], [[40, 50, 5]] * 2)
    assert_allclose(retail.dispatch.paid_c_per_kwh, [5, 50] * 2)
    assert_allclose(retail.table("connections").energy_c_per_kwh, [5, 50] * 2)


def test_in_a_market_homes_pay_the_local_rates_and_the_root_the_rest(market):
    summary, own_c, root_c = market.summary, 10 * 3 + 6 * 0.5, 4 * 7
    expected = {"homes_c": -4 * 47 - own_c, "upstream_c": 4 * 40, "network_charges_c": own_c + root_c}
    assert summary["account"] == approx(NOBODY | expected, abs=1e-3)
    assert (summary["upstream_cost_c"], summary["welfare_c"]) == approx((160, -160 - own_c - root_c), abs=1e-3)
    assert market.table("nodes").income_c.sum() == approx(expected["homes_c"], abs=1e-3)
    assert_allclose(market.dispatch[["paid_c_per_kwh", "network_charge_c"]], [[46.5, 1.5], [50, 15]] * 2, atol=1e-4)


def test_a_solvers_rounding_is_no_sale(market):
    """Homes that sit at the kink of their charges have been seen with a p of up to 5e-5 kW."""
    found = paid_prices.of_flows(RunFolder(market.path).round(0), np.full(3, 47.0), np.array([5e-5, -5e-5, 0.01]))
    assert_allclose(found, [50, 50, 46.5])


def test_the_energy_results_are_those_of_the_meters(market):
    expected = {"load_kwh": 12, "solar_kwh": 8, "curtailed_kwh": 0, "start_stored_kwh": 0, "end_stored_kwh": 0}
    expected |= {"self_consumption": 1 / 4, "self_sufficiency": 1 / 6, "local_share": 3 / 5}
    assert market.summary["energy"] == approx(expected | {"peak_import_kw": 2, "peak_export_kw": 0}, abs=1e-4)


def test_the_terminal_and_the_views_show_the_account_and_the_prices_that_were_paid(retail):
    text = words.summary_text(RunFolder(retail.path))
    assert "homes -$4.70, upstream grid $1.60, retailer's margin $2.04, network charges $1.06" in text
    assert "homes bought at 50.00 c/kWh and sold at 5.00 c/kWh" in text
    assert "$2.35 over 2 h on average, from -$0.30 to $5.00" in text

    history = History(RunFolder(retail.path))
    views = day.day(history, Choice(0)), aggregator.aggregator(history, Choice(0, aggregator="flat"))
    whole, flat = ({getattr(block, "key", ""): block for block in view} for view in views)
    assert (whole["account"].rows[0], whole["account"].rows[-1]) == (
        ("Homes", "-470.0", "-2.35"),
        ("Total", "0.0", "0.00"),
    )
    assert [series.y[0] for series in whole["tariff"].series] == [50, 5]
    assert flat["bill"].rows[1:] == [("Network charges", "-50.00", "-100.00"), ("Total", "-250.00", "-500.00")]


@pytest.mark.parametrize("design", ["central", "ac_safe", "none"])
def test_the_network_pays_the_tariff_for_the_losses_under_every_design(design, tmp_path):
    run = neighbours(tmp_path, LOSSY | {"network_charges.import_c_per_kwh": 10} | DESIGNS[design])
    account, lost_c = run.summary["account"], 2 * 40 * losses_kw(2)
    assert (account["losses_c"], account["upstream_c"]) == approx((-lost_c, 160 + lost_c), rel=1e-5)
    assert account["network_charges_c"] == approx(100 if design == "none" else 40, rel=1e-5)
    assert account["homes_c"] == approx(-464 if design == "none" else -200, rel=1e-5)
    assert_allclose(run.prices.root_kw, 2 + losses_kw(2), rtol=1e-5)


def test_the_streets_load_is_in_the_roots_flow_and_the_losses_but_not_in_the_bills(tmp_path):
    (tmp_path / "feeder.csv").write_text("from,to,r_ohm,x_ohm,load_kw\n0,1,2.0,0,3\n")
    feeder = {"file": str(tmp_path / "feeder.csv"), "base_kv": 0.4, "v_min_pu": 0.9, "background": "all"}
    run = neighbours(tmp_path, {"feeder.lines": None} | {f"feeder.{key}": value for key, value in feeder.items()})
    lost_c = 2 * 40 * losses_kw(5)
    assert run.summary["energy"]["peak_import_kw"] == approx(5 + losses_kw(5), rel=1e-5)
    expected = {"homes_c": -160, "upstream_c": 160 + lost_c, "losses_c": -lost_c}
    assert run.summary["account"] == approx(NOBODY | expected, abs=1e-3)


def test_a_limit_on_imports_earns_a_rent_and_shed_load_has_its_cost(tmp_path):
    run = neighbours(tmp_path, {"upstream.import_max_kw": 0.5, "market.lost_load_c_per_kwh": 100})
    assert run.summary["account"] == approx(
        NOBODY | {"homes_c": -100, "upstream_c": 40, "congestion_rent_c": 60}, abs=1e-2
    )
    assert run.dispatch.unserved_cost_c.sum() == approx(3 * 100, abs=1e-2)
    assert run.summary["energy"]["load_kwh"] == approx(12)


def test_the_operator_bears_the_cost_of_importing_what_curves_cut(tmp_path):
    """The feeder clears as an exporter of 1 kW at 6 c/kWh. Volt-Watt then cuts 2 kW, so it imports 1 kW at 40."""
    curves = {"inverters.volt_watt": [[210, 1], [220, 0.5]], "inverters.volt_var": [], "market.reactive_trading": False}
    run = neighbours(tmp_path, curves, GROSS | {"flat_load_kw": 2})
    expected = {"homes_c": -2 * 6, "upstream_c": 2 * 40, "congestion_rent_c": -2 * (40 - 6)}
    assert run.summary["account"] == approx(NOBODY | expected, abs=1e-2)


def test_a_step_with_no_ac_solution_adds_up_without_its_losses_and_says_so(tmp_path):
    run = neighbours(tmp_path, NO_MARKET | {"feeder.lines": [{"from": "0", "to": "1", "r_ohm": 30, "x_ohm": 0}]})
    summary = run.summary
    assert summary["account"] == approx(NOBODY | {"homes_c": -364, "upstream_c": 160, "retailer_margin_c": 204})
    assert summary["energy"]["peak_import_kw"] is None
    assert any("leaves out the losses" in warning for warning in summary["warnings"])


def test_load_and_solar_are_blank_behind_a_meter_that_shows_only_their_difference(tmp_path):
    run = neighbours(tmp_path, {}, {"roof_import_kw": 0, "roof_export_kw": 3, "flat_import_kw": 5, "flat_export_kw": 0})
    assert_allclose(run.dispatch[["load_kw", "solar_kw"]], [[np.nan, np.nan], [5, 0]] * 2)
    unknown = [name for name, value in run.summary["energy"].items() if value is None]
    assert unknown == ["load_kwh", "solar_kwh", "self_consumption", "self_sufficiency"]
    assert "unknown, since some meters" in words.summary_text(RunFolder(run.path))


def test_cars_and_batteries_are_apart_and_a_custom_participant_is_neither(tmp_path):
    settings = {"fleet.ev_kwh": [50, 50], "fleet.battery_kwh": [10, 10], "fleet.initial_charge": [0.5, 0.5]}
    settings |= {"fleet.charger_kw": 0, "fleet.ev_charger_kw": 2, "fleet.terminal_weight": 100, "time.steps": 1}
    guest = {"model": "feedermarket.participants:FlexibleLoad", "node": "1", "parameters": {"value_c_per_kwh": 60}}
    run = neighbours(tmp_path, settings | {"market.clearing": "admm", "participants": [guest]})
    found = run.dispatch[["load_kw", "solar_kw", "ev_kw", "battery_kw", "ev_kwh", "battery_kwh"]]
    assert_allclose(found, [[1, 4, 2, 0, 26.8, 5], [5, 0, 2, 0, 26.8, 5], [np.nan] * 6], atol=1e-4)
    assert run.dispatch.p_kw.iloc[-1] < -0.1
    expected = {"self_consumption": 3 / 4, "self_sufficiency": 3 / 10, "start_stored_kwh": 60, "end_stored_kwh": 63.6}
    assert {name: run.summary["energy"][name] for name in expected} == approx(expected, abs=1e-4)


def test_with_phases_the_root_supplies_all_connections_and_the_losses(street_run):
    run = feedermarket.open_run(street_run)
    drawn_kw = -run.table("connections").groupby("step").p_kw.sum()
    step_hours = run.summary["hours"] / len(drawn_kw)
    assert_allclose(run.prices.root_kw, drawn_kw + run.table("totals").losses_kwh / step_hours)


@pytest.mark.parametrize("field", ["energy_income_c", "limit_income_c", "network_charge_c"])
def test_verify_finds_a_cent_with_no_payer(field, market, tmp_path):
    found = forge(shutil.copytree(market.path, tmp_path / "run"), 1, {("ledger", "coordinator"): [(field, raised)]})
    assert f"step 1: the account does not add up: its parties receive {-1 if 'charge' in field else 1} c" in found


def test_verify_finds_money_that_was_moved_between_parties(retail, tmp_path):
    path = shutil.copytree(retail.path, tmp_path / "run")
    forge_table(
        path,
        "totals",
        homes_c=lambda table: pc.add(table["homes_c"], 1),
        retailer_margin_c=lambda table: pc.subtract(table["retailer_margin_c"], 1),
    )
    assert "step 0: homes_c in the table totals is not what the log gives" in feedermarket.open_run(path).verify()[0]


MIXES = [
    ("local_charges", "curves"),
    ("outage", "charges", "physical"),
    ("upstream_limit", "local_charges"),
    ("island", "local_charges", "curves"),
    (),
]


def check_account(run):
    """Holds a run's account and energy against formulas that use only the other columns of its tables."""
    totals, prices, dispatch = run.table("totals"), run.prices, run.dispatch
    homes, hours = dispatch.groupby("step").sum(numeric_only=True), run.summary["hours"] / len(totals)
    assert run.verify() == []
    assert_allclose(totals[list(NOBODY)].sum(axis=1), 0, atol=1e-8)
    assert sum(run.summary["account"].values()) == approx(0, abs=1e-8)

    income_c = homes.energy_income_c + homes.reactive_income_c + homes.limit_income_c - homes.network_charge_c
    assert_allclose(totals.homes_c, income_c, atol=1e-8)
    # Welfare counts as a cost what leaves the homes, the operator and the retailer, but for the trades' imbalance.
    imbalance_c_per_h = (homes.p_kw + prices.upstream_kw) * prices.energy_c_per_kwh - totals.loss_cost_c / hours
    kept_c = totals.homes_c + totals.congestion_rent_c + totals.retailer_margin_c - totals.loss_cost_c
    assert_allclose(kept_c - hours * imbalance_c_per_h, totals.welfare_c - homes.utility_c, atol=0.02)

    supplied_kw = dispatch.solar_kw - dispatch.load_kw + dispatch.shed_kw - dispatch.ev_kw - dispatch.battery_kw
    assert_allclose(supplied_kw - dispatch.dumped_kw, dispatch.p_kw, atol=1e-3)
    assert_allclose(dispatch.ev_kwh + dispatch.battery_kwh, dispatch.stored_kwh)


@pytest.mark.parametrize(("seed", "design"), list(enumerate(2 * list(DESIGNS))))
def test_the_account_of_a_random_scenario_adds_up(seed, design, tmp_path):
    check_account(feedermarket.run(out=tmp_path, settings=random_scenario(seed, design, MIXES[seed % len(MIXES)])))
