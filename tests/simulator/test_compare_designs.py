"""`compare --designs`."""

import pandas as pd
import pytest

import feedermarket
from feedermarket.studies.variants import plan
from tests.stack import SMALL, as_options

NAMES = ["fixed limit", "dynamic envelopes", "market without reactive trading", "full market"]
TINY = SMALL | {"time.steps": 1, "time.horizon": 2, "upstream.connected": True, "upstream.export_c_per_kwh": 8}


def scenarios(out, settings):
    return [variant.scenario for variant in plan(None, TINY | settings, [], [], out, of_designs=True)]


def check_the_chart_of_voltage_and_curtailment(study):
    figure = study.plot("highest_voltage")
    voltage, solar = ([line.get_ydata() for line in axes.lines] for axes in figure.axes)
    assert [max(pu) for pu in voltage] == pytest.approx([*study.table.v_max_pu, 1.05])
    assert [0.5 * sum(kw) for kw in solar] == pytest.approx(list(study.table.curtailed_kwh), abs=1e-6)
    assert [name.get_text() for name in figure.legends[0].texts] == [*NAMES, "limit"]
    assert "lowest_voltage" in study.charts()


def test_the_four_designs_run_in_order_and_report_the_networks_figures(cli, tmp_path):
    settings = TINY | {
        "envelopes.ac_safe": True,
        "fleet.battery_kwh": [0, 0],
        "fleet.ev_kwh": [0, 0],
        "feeder.base_kv": 0.9,
    }
    status, shown, _ = cli("compare", "--designs", *as_options(settings), "--out", tmp_path)
    table = pd.read_csv(tmp_path / "comparison.csv")
    assert (status, list(table.variant), list(table.design)) == (0, NAMES, NAMES)
    for row in table.itertuples():
        run = feedermarket.open_run(tmp_path / row.run)
        seen = run.table("connections")
        assert row.customers_outside_band == ((seen.v_max_pu > 1.051) | (seen.v_min_pu < 0.949)).sum()
        assert row.v_max_pu == pytest.approx(seen.v_max_pu.max())
        curtailed = 1 - seen.solar_kw.sum() / seen.solar_available_kw.sum()
        assert row.curtailed_percent == pytest.approx(100 * curtailed, abs=1e-4)
        assert row.bill_per_home_c == pytest.approx(-run.dispatch.filter(like="income").sum().sum() / 110)
    assert table.customers_outside_band[0] > 0 == table.customers_outside_band[1:].max()
    check_the_chart_of_voltage_and_curtailment(feedermarket.compare(designs=True, settings=settings, out=tmp_path))
    for text in (shown, (tmp_path / "report.html").read_text()):
        assert f"{table.curtailed_kwh[1]:.1f}" in text
        assert f"{table.account_losses_c[3]:,.2f}" in text
        assert "There are no network charges" in text
        assert "no Volt-VAr or Volt-Watt curves" in text
        assert "preset=australia" in text


def test_a_setting_holds_in_the_variants_that_can_take_it(tmp_path):
    settings = {"envelopes.ac_safe": True, "market.solver": "piqp", "upstream.export_max_kw": 50}
    settings |= {"market.limit_trading": False, "market.reactive_trading": False}
    found = [
        (each.envelopes.ac_safe, each.market.solver, each.upstream.export_max_kw, each.market.limit_trading)
        for each in scenarios(tmp_path, settings)
    ]
    assert found == [(False, "auto", None, True), (True, "auto", None, True), *[(True, "piqp", 50, False)] * 2]
    assert [each.market.reactive_trading for each in scenarios(tmp_path, settings)] == [False, False, False, True]


@pytest.mark.parametrize(
    ("settings", "markets"),
    [
        ({"market.clearing": "none"}, ["central", "central"]),
        ({"market.clearing": "envelopes"}, ["central", "central"]),
        ({"market.clearing": "peer"}, ["central", "central"]),
        ({"market.clearing": "admm"}, ["admm", "admm"]),
        ({"market.clearing": "admm", "inverters.curves": "australia_a"}, ["central", "admm"]),
    ],
)
def test_the_markets_keep_the_scenarios_clearing_where_it_can_run_them(tmp_path, settings, markets):
    assert [each.market.clearing for each in scenarios(tmp_path, settings)] == ["none", "envelopes", *markets]


def test_each_value_that_varies_gets_all_four_and_their_own_keys_are_refused(tmp_path):
    planned = plan(None, TINY, ["seed=2,1"], [], tmp_path, of_designs=True)
    assert [each.label for each in planned] == [f"{name}, seed={seed}" for seed in (2, 1) for name in NAMES]
    for vary, others in ((["market.clearing=none,admm"], []), ([], ["market.reactive_trading=false"])):
        with pytest.raises(feedermarket.InputError, match=r"--designs sets market\.\w+ for each variant"):
            plan(None, TINY, vary, others, tmp_path, of_designs=True)
