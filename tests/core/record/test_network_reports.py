"""Each customer's limits, solar and voltage: in the tables, the summary and the views."""

import re
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

import feedermarket
from feedermarket_core.record.counted import CountedRows
from feedermarket_core.record.extremes import Extremes
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.network_summary import NetworkFigures
from feedermarket_core.record.summary import summarise
from feedermarket_core.views import aggregator, customer, day, fairness, feeder, traffic
from feedermarket_core.views.history import Choice, History
from feedermarket_core.views.words import summary_text
from tests import lane
from tests.stack import MEMORY, SMALL

FATES = ["solar_kw", "solar_spilled_kw", "volt_watt_kw", "rating_kw"]
LIMITS = ["export_limit_kw", "import_limit_kw"]
BALANCED = SMALL | {"time.steps": 2, "time.horizon": 2, "upstream.connected": True, "upstream.export_c_per_kwh": 8}
# A roof that the street has behind a customer in the market.
ROOF = "New PVSystem.shared bus1=end.1 phases=1 kv=0.23 pmpp=3 kva=3\nSet VoltageBases"
STEADY = """
from feedermarket import Model, Participant

class Steady(Participant):
    def __init__(self, kw):
        self.kw = kw

    def model(self, x, u, steps):
        return Model(power_kw=u[0], utility_c=0 * u[0], constraints=[u[0] == self.kw])
"""


@pytest.fixture(scope="module")
def runs(run_once, small_run, lane_run, lane_settings, tmp_path_factory):
    """Opens a run by its name here. Each is made when it is first asked for."""
    folder = tmp_path_factory.mktemp("roof")
    (folder / "lane.dss").write_text(lane.SCRIPT.replace("Set VoltageBases", ROOF))
    curves = {"inverters.volt_var": [[230, 0], [250, -0.6]], "inverters.volt_watt": [[238, 1], [250, 0.2]]}
    street = {"feeder.file": folder / "lane.dss", "feeder.background": "all", "inverters.kva_per_kwp": 0.6}
    settings = {
        "untraded": BALANCED | {"market.limit_trading": False, "envelopes.sharing": "equal_kw"},
        "evening": BALANCED | {"market.clearing": "envelopes", "time.start": "2012-12-06T20:00:00"},
        "fixed": BALANCED
        | {"market.clearing": "none", "fleet.battery_kwh": [0, 0], "fleet.ev_kwh": [0, 0], "feeder.base_kv": 0.9},
        "curves": lane_settings | curves | street | {"market.clearing": "none", "time.steps": 2},
    }
    shared = {"market": small_run, "lane": lane_run}
    return lambda name: feedermarket.open_run(shared.get(name) or run_once(f"reports-{name}", settings[name]))


def column_of(run):
    return lambda table, name: run.table(table)[name].to_numpy()


def cards(view, run, **picked):
    blocks = view(History(RunFolder(run.path)), Choice(0, **picked))
    return {getattr(block, "key", "text"): block for block in blocks}


@pytest.mark.parametrize("name", ["market", "lane", "untraded", "evening", "fixed", "curves"])
def test_connections_has_limits_in_the_market_only_and_its_solar_adds_up(runs, name):
    run = runs(name)
    table, dispatch = run.table("connections"), run.dispatch
    inside = table[table.in_market].set_index(["step", "connection"]).sort_index()
    assert (inside[LIMITS] >= 0).all(axis=None)
    assert table[~table.in_market][LIMITS].isna().all(axis=None)
    sums = dispatch.groupby(["step", "connection" if "connection" in dispatch else "aggregator"])
    own = inside[["market_p_kw", "market_q_kvar", *LIMITS]].to_numpy()
    assert own == pytest.approx(sums[["p_kw", "q_kvar", *LIMITS]].sum().to_numpy())
    assert (table[FATES] >= 0).all(axis=None)
    assert table[FATES].sum(axis=1).to_numpy() == pytest.approx(table.solar_available_kw.to_numpy(), abs=1e-4)
    by_node = run.table("nodes").set_index(["step", "node"]).envelope_kw
    is_in_kw = "connection" in dispatch or name == "evening"
    export_kw = dispatch.export_limit_kw if is_in_kw else dispatch.envelope_max_kw.fillna(0).clip(lower=0)
    assert by_node.to_dict() == pytest.approx(export_kw.groupby([dispatch.step, dispatch.node]).sum().to_dict())


def test_a_balanced_connection_is_an_aggregator_with_its_nodes_voltage_and_prices(runs):
    run = runs("market")
    table = run.table("connections").merge(run.voltages).merge(run.table("nodes"), on=["step", "node"])
    assert list(run.table("connections").connection) == list(run.dispatch.aggregator)
    assert len(table) == len(run.dispatch)
    assert list(table.v_min_pu) == list(table.v_max_pu) == list(table.v_ac_pu)
    assert list(table.energy_c_per_kwh_x) == list(table.energy_c_per_kwh_y)
    assert table.energy_c_per_kwh_x.nunique() > table.step.nunique()


def test_a_custom_participants_power_is_neither_solar_nor_uncontrolled_load(tmp_path):
    (tmp_path / "steady.py").write_text(STEADY)
    model = f"{tmp_path / 'steady.py'}:Steady"
    participants = [{"model": model, "node": "2", "id": f"draws{kw}", "parameters": {"kw": kw}} for kw in (-3, 2)]
    settings = BALANCED | MEMORY | {"time.steps": 1, "market.clearing": "admm", "participants": participants}
    rows = feedermarket.run(out=tmp_path / "run", settings=settings).table("connections").tail(2)
    assert list(rows.p_kw) == pytest.approx([3, -2], abs=1e-3)
    assert not rows[["solar_available_kw", *FATES, "uncontrolled_import_kw"]].any(axis=None)


def test_the_table_shows_that_untraded_envelopes_are_kept_and_traded_ones_are_not(runs):
    untraded, traded = runs("untraded").dispatch, runs("market").dispatch
    assert (untraded.p_kw > untraded.envelope_max_kw + 0.1).any(), "reactive power makes room"
    assert untraded.inside_envelope.all()
    assert untraded.p_kw.between(-untraded.import_limit_kw - 1e-3, untraded.export_limit_kw + 1e-3).all()
    buyers = traded[traded.limit_income_c < -0.01]
    assert len(buyers)
    assert not buyers.inside_envelope.any()
    marked = cards(aggregator.aggregator, runs("market"), aggregator=buyers.aggregator.iloc[0])["own_power"].series[-1]
    own = traded[traded.aggregator == buyers.aggregator.iloc[0]]
    assert list(np.isnan(marked.y)) == list(own.inside_envelope)


def test_the_streets_part_of_a_connection_is_told_apart_and_its_solar_counts(runs):
    run = runs("curves")
    table, dispatch = run.table("connections").query("step == 0").set_index("connection"), run.dispatch
    homes = dispatch.query("step == 0 and connection == 'elm'")
    delivered_kw = (homes.net_supply_kw - homes.spill_kw - homes.storage_kw).sum()
    assert table.market_p_kw["elm"] == pytest.approx(delivered_kw, abs=1e-4)
    assert abs(table.p_kw["elm"] - table.market_p_kw["elm"]) > 0.1
    assert table.solar_kw["barn"] == pytest.approx(table.p_kw["barn"] + 1)  # its load is 1 kW
    assert table.solar_kvar["elm"] == pytest.approx(homes.q_kvar.sum())
    assert table.solar_kvar["elm"] < -0.1
    series = {each.name: each.y[0] for each in cards(customer.customer, run, connection="elm")["customer"].series}
    assert series == {
        "Import to export limit": table.export_limit_kw["elm"],
        "Power to which the limits apply": table.market_p_kw["elm"],
        "With its other load and solar": table.p_kw["elm"],
    }
    assert "has no limits" in cards(customer.customer, run, connection="barn")["customer_figures"].lead


@pytest.mark.parametrize(("name", "hours", "band"), [("fixed", 0.5, (0.95, 1.05)), ("curves", 1, None)])
def test_the_summary_counts_hours_outside_the_band_and_curtailed_solar(runs, name, hours, band):
    run = runs(name)
    table, summary = run.table("connections"), run.summary
    low, high = band or np.array(lane.BAND_VOLTS) / (400 / 3**0.5)
    outside = hours * table[(table.v_min_pu < low - 1e-3) | (table.v_max_pu > high + 1e-3)].connection.value_counts()
    found = summary["outside_band"]
    assert 0 < found["customers"] == len(outside) < found["all_customers"] == table.connection.nunique()
    assert (found["customer_hours"], found["longest_hours"]) == (outside.sum(), outside.max())
    assert outside[found["longest_connection"]] == outside.max()
    assert summary["customer_voltage"]["max_pu"] == table.v_max_pu.max()
    lost_kwh = [summary["solar"][key] for key in ("spilled_kwh", "volt_watt_kwh", "rating_kwh")]
    assert lost_kwh == pytest.approx(list(hours * table[FATES[1:]].sum()))
    share = 1 - table.solar_kw.sum() / table.solar_available_kw.sum()
    assert summary["solar"]["curtailed_share"] == pytest.approx(share, abs=1e-6)
    assert f"({share:.1%})" in summary_text(RunFolder(run.path))


def test_the_most_affected_customer_was_longest_outside_the_band_or_else_lost_most_solar(runs):
    def shown(name):
        return re.search(r"of \w+ (\S+) \(node", cards(customer.customer, runs(name))["customer"].title)[1]

    highest_pu = runs("fixed").table("connections").groupby("connection").v_max_pu.max()
    assert highest_pu[shown("fixed")] == highest_pu.max() > 1.051
    homes = runs("curves").table("connections").query("in_market")
    assert homes.v_max_volts.max() < lane.BAND_VOLTS[1] + 0.2
    assert shown("curves") == homes.groupby("connection")[FATES[1:]].sum().sum(axis=1).idxmax()


def test_each_cause_of_curtailment_and_the_worst_loading_are_reported(runs):
    run = runs("curves")
    assert min(run.summary["solar"][key] for key in ("volt_watt_kwh", "rating_kwh")) > 0.1
    worst = run.table("lines").sort_values("loading", na_position="first").iloc[-1]
    assert list(run.summary["worst_loading"].values()) == [worst.loading, worst.from_node, worst.to_node, worst.step]
    assert "only the fixed export limit and the inverters' curves" in run.summary["warnings"][0]


def test_import_limits_below_the_load_are_a_warning(runs):
    run = runs("evening")
    table = run.table("connections").eval("short_kw = uncontrolled_import_kw - import_limit_kw")
    short, worst = table[table.short_kw > 1e-3], table.loc[table.short_kw.idxmax()]
    found = run.summary["import_short"]
    assert (found["steps"], found["customers"]) == (sorted(set(short.step)), short.connection.nunique())
    assert found["kwh"] == pytest.approx(short.short_kw.sum() / 2)
    (warning,) = (text for text in run.summary["warnings"] if text.startswith("Import limits"))
    assert f"{worst.connection} (node {worst.node}) in step {worst.step}" in warning
    assert f"a limit of {worst.import_limit_kw:.2f} kW for {worst.uncontrolled_import_kw:.2f} kW" in warning
    assert runs("fixed").summary["import_short"] is None
    context = RunFolder(runs("market").path).context  # whose limits in kW bind nobody
    rows = CountedRows(context.setup, 2, column_of(run))
    assert list(NetworkFigures(context, rows, Extremes.of(np.ones((2, 1)))).import_warnings()) == []


@pytest.mark.parametrize(("safe_for", "blames_partial_use"), [("any_use", False), ("full_use", True)])
def test_with_dynamic_envelopes_a_violation_gets_only_advice_that_can_help(runs, safe_for, blames_partial_use):
    run = runs("evening")
    context = RunFolder(run.path).context
    context.setup = context.setup.model_copy(update={"safe_for": safe_for})

    def column(table, name):
        values = column_of(run)(table, name)
        return values + 0.2 if name == "v_ac_pu" else values

    warning = summarise(context, 2, column)["warnings"][0]
    assert warning.startswith("AC voltages left the band")
    assert ("partial use" in warning, "ac_safe" in warning) == (blames_partial_use, False)


@pytest.mark.parametrize("name", ["evening", "curves"])
def test_with_no_market_no_view_speaks_of_prices_or_trades(runs, name, cli):
    run = runs(name)
    texts = [summary_text(RunFolder(run.path)), cli("log", run.path)[1]]
    views = day.day, feeder.feeder, customer.customer, aggregator.aggregator, fairness.fairness
    for view in (*views, traffic.messages, traffic.solver):
        texts += [str(asdict(block)) for block in cards(view, run).values()]
    said = re.findall(r"Energy price|Reactive price|priced|[Tt]raded|Sold|sellers|Clear|market does", "\n".join(texts))
    assert said == []


def test_a_run_of_the_first_release_has_none_of_this_and_is_still_shown(cli, tmp_path):
    run = feedermarket.open_run(shutil.copytree(Path(__file__).parents[2] / "stored" / "run", tmp_path / "run"))
    with pytest.raises(feedermarket.InputError, match="an earlier release made it"):
        run.table("connections")
    assert "connections" not in [path.stem for path in run.export(tmp_path / "csv")]
    assert "earlier release" in cards(customer.customer, run)["text"].text
    assert cards(aggregator.aggregator, run)["now"].rows[0][0] == "Envelope, at 0 kvar"
    assert cli("report", run.path)[0] == 0
