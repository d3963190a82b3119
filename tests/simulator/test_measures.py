"""The saving, the benefit and the rank of a comparison, on cases that can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import feedermarket
from feedermarket.studies import cautions
from feedermarket.studies.end_effect import EndEffects
from feedermarket.studies.ranking import overall_ranks
from feedermarket.studies.running import run_all
from feedermarket.studies.tables import tabulate
from feedermarket.studies.variants import Value, crossed
from tests.stack import SMALL, as_options

NO_STORAGE = {"fleet.ev_kwh": [0, 0], "fleet.battery_kwh": [0, 0]}
NO_MARKET = {"market.clearing": "none"}


def homes(folder, **solar_and_load_kw):
    """The settings of single homes with steady solar and load, on a strong line to a grid at 28 and 8 c/kWh."""
    header = ",".join(f"{name}_pv_kw,{name}_load_kw" for name in solar_and_load_kw)
    values = ",".join(str(kw) for both in solar_and_load_kw.values() for kw in both)
    rows = [f"2025-03-{3 + hour // 24:02} {hour % 24:02}:00,{values}" for hour in range(48)]
    (folder / "meters.csv").write_text("\n".join([f"interval_start,{header}", *rows]))
    (folder / "fleet.csv").write_text("\n".join(["aggregator,node,meter", *(f"{n},1,{n}" for n in solar_and_load_kw)]))
    return NO_STORAGE | {
        "feeder.lines": [{"from": "0", "to": "1", "r_ohm": 1e-6, "x_ohm": 1e-6}],
        "meters.file": str(folder / "meters.csv"),
        "fleet.file": str(folder / "fleet.csv"),
        "time": {"hours": 3, "step_minutes": 60, "horizon": 3, "shrinking": True},
        "upstream": {"connected": True, "import_c_per_kwh": 28, "export_c_per_kwh": 8},
    }


def tables_of(out, settings, *changes, stored_c_per_kwh=None):
    """A comparison's tables, without the time that its report takes."""
    others = [{key: Value.of(key, value) for key, value in each.items()} for each in changes]
    variants = crossed(None, settings, [], others, out, of_designs=False)
    assert run_all(variants, None, progress=False) == {}
    return tabulate(variants, set(), out, stored_c_per_kwh)


def trader(folder):
    """A home with nothing but a battery at its floor, which can buy at 10 c/kWh for two hours and then sell at 20."""
    prices = {"00:00": 10, "02:00": 20}
    return homes(folder, home=(0, 0)) | {
        "time": {"steps": 4, "step_minutes": 60, "horizon": 4, "shrinking": True},
        "upstream": {"connected": True, "import_c_per_kwh": prices, "export_c_per_kwh": prices},
        "fleet.initial_charge": [0.2, 0.2],
        "fleet.efficiency": 1,
    }


def test_with_no_market_the_retailer_gains_what_neighbours_lose(tmp_path, cli):
    settings = homes(tmp_path, sunny=(3, 0), dark=(0, 5))
    found = feedermarket.compare(out=tmp_path / "out", settings=settings, variants=[NO_MARKET])
    without = found.table.iloc[1]

    # 9 kWh pass from one to the other. The market prices them at the import tariff, so the seller loses 20 c on each.
    assert (without.saving_c, without.benefit_c, without.retailer_gain_c) == pytest.approx((-180, -180, 180), abs=1e-3)
    assert (without.gain_c, without.network_gain_c) == pytest.approx((0, 0), abs=1e-3)
    assert list(found.gains.saving_c) == pytest.approx([0, 0, -180, 0], abs=1e-3)
    assert (list(found.table["rank"]), list(found.table.losers_by_benefit)) == ([1, 2], [0, 1])
    assert without.saving_dollars_per_home_day == pytest.approx(-1.8 * 8 / 2, abs=1e-4)
    spread = without.filter(regex="saving_(min|max)_")
    assert list(spread) == pytest.approx([-1.8 * 8, 0], abs=1e-4)
    assert without.saving_percent_of_bills == pytest.approx(-100 * 180 / (2 * 3 * 28), abs=1e-3)
    for name, table in (("comparison", found.table), ("gains", found.gains), ("seeds", found.seeds)):
        written = pd.read_csv(found.path / f"{name}.csv")
        assert list(written) == list(table)
        assert list(written.filter(like="saving_c").iloc[-1]) == pytest.approx(
            list(table.filter(like="saving_c").iloc[-1])
        )
    for text in (repr(found), found._repr_html_(), (found.path / "report.html").read_text()):
        assert text.index("-180.00") < text.index("Gain in welfare")
        assert "scaled from 3 h" in text


def test_bills_that_cancel_are_no_base_for_a_percentage(tmp_path):
    table = tables_of(tmp_path, homes(tmp_path, sunny=(3, 0), dark=(0, 3.1)), NO_MARKET).table
    assert table.saving_c[1] < -100
    assert table.saving_percent_of_bills.isna().all()


def test_a_larger_battery_never_lowers_the_benefit_though_it_lowers_welfare(tmp_path):
    settings = trader(tmp_path) | {"fleet.charger_kw": 1, "fleet.wear_weight": 1e-6, "fleet.terminal_weight": 0.01}
    table = tables_of(tmp_path, settings, *({"fleet.battery_kwh": [kwh, kwh]} for kwh in (2, 10, 60))).table
    assert (np.diff(table.benefit_c) > 0).all()
    assert table.gain_c[3] < 0
    assert table.saving_c[1] == pytest.approx(1.3 * (20 - 10), abs=1e-2)  # it cycles its band, and ends where it began
    assert (list(table["rank"]), table.losers_by_benefit.sum()) == ([4, 3, 2, 1], 0)


@pytest.mark.parametrize(("stated", "own", "price"), [(None, None, 15), (None, 30, 30), (22, 30, 22)])
def test_stored_energy_has_one_price(tmp_path, stated, own, price):
    """The battery buys 2 kWh at 10 c. Where the home thinks them worth 30 c it buys 2 more at 20, and else sells."""
    settings = trader(tmp_path) | {"fleet.objective": "bill", "fleet.charger_kw": 1, "fleet.wear_weight": 1e-6}
    settings |= {"fleet.stored_c_per_kwh": own} if own else {"upstream.import_c_per_kwh": {"00:00": 10, "02:00": 20}}
    larger = tables_of(tmp_path, settings, {"fleet.battery_kwh": [50, 50]}, stored_c_per_kwh=stated).table.iloc[1]
    bought_kwh = larger.end_stored_kwh - larger.start_stored_kwh
    assert larger.stored_c_per_kwh == pytest.approx(price)
    assert (larger.saving_c, larger.benefit_c) == pytest.approx([price * bought_kwh - larger.bills_c] * 2, abs=1e-3)
    if own:
        assert (bought_kwh, larger.bills_c, larger.end_effect_c) == pytest.approx((4, 60, 4 * (own - price)), abs=1e-3)


def test_lost_load_is_taken_off_the_saving(tmp_path):
    outage = {"events": [{"kind": "outage", "at": "01:00", "hours": 1}]}
    settings = homes(tmp_path, home=(0, 2)) | {"market.lost_load_c_per_kwh": 500}
    table = tables_of(tmp_path, settings, outage).table
    assert (table.saving_c[1], table.benefit_c[1]) == pytest.approx([-2 * (500 - 28)] * 2, abs=1e-2)
    assert np.isnan(table.saving_percent_of_bills[1])


def test_a_leaking_battery_that_stays_idle_has_no_benefit(tmp_path):
    settings = trader(tmp_path) | {"fleet.charger_kw": 0, "storage.model": "physical"}
    settings |= {"storage.self_discharge_per_day": 0.5, "time.warm_up_steps": 2}
    idle = tables_of(tmp_path, settings, {"fleet.battery_kwh": [40, 40]}, stored_c_per_kwh=10).table.iloc[1]
    assert idle.benefit_c == pytest.approx(0, abs=1e-6)
    assert idle.saving_c == pytest.approx(10 * 8 * (0.5 ** (6 / 24) - 0.5 ** (2 / 24)))


def test_a_warm_up_is_not_counted(tmp_path):
    settings = homes(tmp_path, sunny=(3, 0), dark=(0, 5)) | {"time.warm_up_steps": 2}
    assert tables_of(tmp_path, settings, NO_MARKET).table.saving_c[1] == pytest.approx(-180, abs=1e-3)


def test_only_the_same_time_and_the_same_homes_are_compared(tmp_path):
    settings = homes(tmp_path, sunny=(3, 0), dark=(0, 5))
    (tmp_path / "one.csv").write_text("aggregator,node,meter\nsunny,1,sunny")
    changes = [
        {"time.hours": 2},
        {"time.start": "2025-03-03T05:00:00"},
        {"fleet.file": tmp_path / "one.csv"},
        {"time.step_minutes": 30} | NO_MARKET,
    ]
    found = feedermarket.compare(out=tmp_path / "out", settings=settings, variants=changes)
    table = found.table
    assert table.loc[1:2, ["saving_c", "benefit_c", "gain_c", "gain_percent"]].isna().all(axis=None)
    assert table.filter(like="rank").loc[1:2].isna().all(axis=None)
    assert table.loc[3, ["saving_c", "benefit_c", "rank"]].isna().all()
    assert table.saving_c[4] == pytest.approx(-180, abs=1e-3)
    by_variant = found.gains.groupby("variant", sort=False).saving_c
    assert list(by_variant.count()) == [2, 0, 0, 1, 2]
    said = "\n".join(found.warnings)
    assert "with time.hours=2: It has no gain and no rank, since it counts 2 h from 2025-03-03 00:00" in said
    assert "one.csv: It has no saving, benefit or rank" in said
    assert "Its homes plan 1.5 h ahead and the first variant's 3 h" in said
    assert "fleet.file=one.csv" in table.run[3]


def test_safety_comes_before_money_and_every_warning_is_passed_on(tmp_path, cli):
    settings = homes(tmp_path, sunny=(14, 0)) | NO_MARKET | {"feeder.base_kv": 0.23, "time.hours": 2}
    settings["feeder.lines"] = [{"from": "0", "to": "1", "r_ohm": 1.2, "x_ohm": 3.0}]
    found = feedermarket.compare(out=tmp_path, settings=settings, vary={"market.export_limit_kw": [1, 2, 5, 14]})
    table = found.table
    assert table.benefit_c.is_monotonic_increasing
    assert list(table["rank"].fillna(0)) == [2, 1, 3, 0]
    assert table.filter(regex="rank|breach").loc[3].isna().all()
    assert (list(table.breach_hours[:3]), table.unsolved_steps[3]) == ([0, 0, 2], 2)
    assert table.breach_pu[2] == pytest.approx(table.v_max_pu[2] - 1.05)
    page = (tmp_path / "report.html").read_text()
    assert (page.count("(no AC solution)"), page.count("(breaks the limits)"), "Steps left out" in page) == (1, 1, True)
    for text in (repr(found), (tmp_path / "report.html").read_text()):
        assert f"2 h, {table.breach_pu[2]:.4f} pu" in text
        for path in table.run[2:]:
            warnings = feedermarket.open_run(tmp_path / path).summary["warnings"]
            assert warnings
            assert all(warning.split("'")[0] in text for warning in warnings)


def test_the_end_of_a_receding_run_decides_no_rank(tmp_path):
    """Both runs end before the dear hours. The one that sees them has bought for them, and so seems the worse."""
    settings = trader(tmp_path) | {"fleet.objective": "bill", "fleet.stored_c_per_kwh": 0, "fleet.charger_kw": 1}
    settings |= {"fleet.battery_kwh": [10, 10], "time": {"steps": 2, "step_minutes": 60, "horizon": 1}}
    table = tables_of(tmp_path, settings | {"fleet.wear_weight": 1e-6}, {"time.horizon": 4}).table
    assert (table.benefit_c[1], table.end_effect_c[1]) == pytest.approx((-20, 40), abs=1e-2)
    assert (list(table["rank"]), list(table.tied_by_the_end)) == ([1, 1], [True, True])


def test_the_end_is_valued_after_network_charges(tmp_path):
    """As above, but each kWh now costs 3 c to import and 4 c to export."""
    settings = trader(tmp_path) | {"fleet.objective": "bill", "fleet.stored_c_per_kwh": 0, "fleet.charger_kw": 1}
    settings |= {"fleet.battery_kwh": [10, 10], "time": {"steps": 2, "step_minutes": 60, "horizon": 1}}
    rates = {"import_c_per_kwh": 3, "export_c_per_kwh": 4, "local_import_c_per_kwh": 3, "local_export_c_per_kwh": 4}
    settings |= {"fleet.wear_weight": 1e-6, "network_charges": rates}
    table = tables_of(tmp_path, settings, {"time.horizon": 4}).table
    assert (table.benefit_c[1], table.end_effect_c[1]) == pytest.approx((-26, 32), abs=1e-2)


def test_the_same_market_ties_with_itself_and_is_never_behind_none_because_the_run_ends_early(tmp_path):
    """By 16:00 the market has given up more for fuller storages than those are worth at the tariff."""
    settings = {"seed": 1, "fleet": {"aggregators": 4, "homes_per_aggregator": 1}, "storage.model": "physical"}
    settings |= {"feeder.base_kv": 0.4, "upstream.connected": True}
    settings["network_charges"] = {"import_c_per_kwh": 6, "export_c_per_kwh": 2, "local_import_c_per_kwh": 4}
    settings["time"] = {"step_minutes": 120, "hours": 16, "horizon_hours": 24}
    table = tables_of(tmp_path, settings, NO_MARKET, {"market.clearing": "admm"}).table
    assert table.benefit_c[1] > 1
    assert (list(table["rank"]), table.tied_by_the_end[1]) == ([1, 1, 1], True)


def test_a_lead_counts_if_it_outlasts_the_end_effect_in_both_windows():
    table = pd.DataFrame({"benefit_c": [0, 10, 20, 99, 5, np.nan], "breach_hours": [0, 0, 0, 1, 1, 0]})
    by_window_c = np.array([[0, 0], [5, 5], [-8, 5], [0, 0], [0, 0], [0, 0]])
    effects = EndEffects(np.array([0, 1, 1, 2, 3, -1]), np.array([0, 0, 1, 0, 0, 0]), by_window_c)
    found = overall_ranks(table.assign(traded_kwh=1, mean_c_per_kwh=1), [0] * 6, effects)
    assert list(found["rank"].fillna(0)) == [3, 1, 1, 4, 5, 0]
    assert list(found.tied_by_the_end) == [False, True, True, False, False, False]


def test_seeds_give_each_gains_mean_and_range(tmp_path, cli):
    options = as_options(SMALL | {"time.steps": 1, "time.horizon": 2, "upstream.connected": True})
    status, shown, _ = cli(
        "compare",
        "--vary",
        "seed=0,1",
        "--variant",
        "market.clearing=none",
        "--stored-price",
        7,
        "--out",
        tmp_path,
        *options,
    )
    table, seeds = (pd.read_csv(tmp_path / name) for name in ("comparison.csv", "seeds.csv"))
    savings_c = table.saving_c[2:]
    assert (status, list(seeds.seeds), savings_c.nunique(), set(table.stored_c_per_kwh)) == (0, [2, 2], 2, {7})
    expected = [savings_c.mean(), savings_c.min(), savings_c.max()]
    assert list(seeds.filter(regex="_saving_c").iloc[1]) == pytest.approx(expected)
    assert "{:,.2f} ({:,.2f} to {:,.2f})".format(*expected) in shown


def test_gains_add_up_where_a_variant_lacks_a_custom_participant(tmp_path):
    settings = homes(tmp_path, home=(0, 2)) | {"market.clearing": "admm", "time.hours": 1}
    settings["participants"] = [{"model": "feedermarket.participants:FlexibleLoad", "node": "1"}]
    tables = tables_of(tmp_path, settings, {"participants": []})
    without, (_, paid, home, gone) = tables.table.iloc[1], tables.gains.itertuples()
    assert paid.income_c < -1
    assert (gone.aggregator, gone.income_c, gone.saving_c) == (paid.aggregator, 0, -paid.income_c)
    assert (without.saving_c, without.benefit_c) == pytest.approx(
        (home.saving_c + gone.saving_c, home.benefit_c + gone.benefit_c)
    )
    assert without.saving_max_dollars_per_home_day == home.saving_dollars_per_home_day
    assert "custom participants are not those of the first variant" in cautions.warnings(tables)[0]


def test_a_gain_that_comes_from_other_homes_is_a_warning(tmp_path):
    settings = homes(tmp_path, home=(0, 2), other=(0, 1)) | {"time.hours": 1, "fleet.battery_kwh": [5, 5]}
    causes = {
        "load is not the first variant's": {"events": [{"kind": "leave", "at": "00:00", "aggregator": "home"}]},
        "start with another charge": {"fleet.initial_charge": [0.8, 0.8]},
        "the top of fleet.charge_band": {"fleet.charge_band": [0.2, 0.9]},
    }
    said = cautions.warnings(tables_of(tmp_path, settings, *causes.values(), {"fleet.charge_band": [0.1, 0.85]}))
    assert [cause in text for cause, text in zip(causes, said, strict=True)] == [True] * 3


def test_a_mean_price_of_zero_for_stored_energy_is_a_warning(tmp_path):
    island = homes(tmp_path, home=(4, 1)) | NO_MARKET | {"time.hours": 1, "upstream.connected": False}
    battery = {"fleet.battery_kwh": [20, 20]}
    for price, is_warned in ((None, True), (0, False)):
        said = cautions.warnings(tables_of(tmp_path, island, battery, stored_c_per_kwh=price))
        assert any("mean price is not above zero" in text for text in said) == is_warned


def test_a_seed_whose_first_variant_failed_is_in_no_mean(tmp_path):
    settings = homes(tmp_path, sunny=(3, 0), dark=(0, 5)) | {"time.hours": 1}
    seeds = [("seed", [Value.of("seed", seed) for seed in (0, 1)])]
    variants = crossed(None, settings, seeds, [{"market.clearing": Value.of("", "none")}], tmp_path, of_designs=False)
    run_all(variants[1:], None, progress=False)
    tables = tabulate(variants, {variants[0].path}, tmp_path, None)
    assert list(tables.table.saving_c[2:]) == pytest.approx([0, -60], abs=1e-3)
    assert (list(tables.seeds.seeds), tables.seeds.mean_saving_c[1]) == ([1, 1], pytest.approx(-60, abs=1e-3))
    assert "with that seed are against market.clearing=none, seed=0" in cautions.warnings(tables)[0]


def test_the_report_of_a_failure_holds_no_absolute_path(tmp_path):
    (variant,) = crossed(None, SMALL, [], [], tmp_path, of_designs=False)
    found = feedermarket.Comparison([variant], {variant.path: f"{tmp_path / 'pump.py'} line 6"}, tmp_path, None)
    assert "the scenario failed: pump.py line 6" in found._repr_html_()
    assert str(tmp_path) in found.warnings[0]


def test_variants_may_come_from_a_generator_and_hold_numpy_values(tmp_path):
    settings = homes(tmp_path, home=(0, 2)) | {"time.hours": np.int64(1), "market.limit_trading": np.True_}
    changes = (
        {"events": [{"kind": "cloud", "at": "00:00", "solar_share": share}], "fleet.battery_kwh": (np.int64(0), 0)}
        for share in np.zeros(1, np.float32)
    )
    assert list(feedermarket.compare(out=tmp_path / "out", settings=settings, variants=changes).table.variant) == [
        "the scenario",
        'events=[{kind = "cloud", at = "00:00", solar_share = 0.0}], fleet.battery_kwh=[0, 0]',
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "nothing varies"),
        ({"vary": {"seed": 3}}, "seed needs a list"),
        ({"vary": {"market.clearing": "none"}}, "needs a list"),
        ({"vary": ["seed=1,2"]}, "give each setting with its values"),
        ({"vary": {"seed": [object()]}}, "seed: .* cannot be saved"),
        ({"vary": {"seed": range(10**12)}}, "The limit is"),
        ({"vary": {1: [2, 3]}}, "give each setting with its values"),
        ({"vary": pd.DataFrame({"seed": [0, 1]})}, "give each setting with its values"),
        ({"variants": NO_MARKET}, "give a list"),
        ({"variants": 3}, "give a list"),
        ({"variants": iter([])}, "nothing varies"),
        ({"designs": ["none", "central"]}, "designs: is True or False"),
        ({"designs": True, "scenario": {"seed": 1}}, "give the path"),
        ({"designs": True, "stored_c_per_kwh": True}, "stored_c_per_kwh: is True"),
        ({"variants": [{"market.clearing": "nome"}]}, "Did you mean 'none'"),
        ({"designs": True, "stored_c_per_kwh": float("nan")}, "stored_c_per_kwh: is nan"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(tmp_path, arguments, cause):
    with pytest.raises(feedermarket.InputError, match=cause):
        feedermarket.compare(out=tmp_path / "out", settings=SMALL, **arguments)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (3, 5))])
def test_more_freedom_never_lowers_the_total_benefit(tmp_path, seed):
    """In a linear market that plans the whole run, a battery, a wider band and reactive trading are only options."""
    rng = np.random.default_rng(seed)
    steps, kwh = int(rng.integers(2, 5)), float(rng.uniform(2, 40))
    settings = {
        "seed": seed,
        "fleet.aggregators": 4,
        "fleet.homes_per_aggregator": int(rng.integers(1, 4)),
        "fleet.battery_kwh": [0, 0],
        "fleet.ev_kwh": [0, float(rng.choice([0, 20]))],
        "fleet.reactive_kvar": float(rng.uniform(0.3, 3)),
        "feeder.base_kv": float(rng.uniform(0.08, 0.14)),
        "time": {"steps": steps, "horizon": steps, "shrinking": True, "step_minutes": 120},
        "time.start": f"2012-12-06T{rng.integers(9, 14):02}:00:00",
        "upstream.connected": seed % 4 != 3,
        "market.reactive_trading": False,
        "storage.model": "physical" if seed % 2 else "paper",
    }
    if seed % 4 == 1:
        settings |= {"fleet.objective": "bill", "fleet.stored_c_per_kwh": float(rng.uniform(0, 30))}
    if seed % 3 == 2:
        settings["network_charges"] = {"import_c_per_kwh": 9, "local_import_c_per_kwh": 3, "local_export_c_per_kwh": 1}
    freedoms = [
        {"fleet.battery_kwh": [kwh, kwh]},
        {"feeder.v_min_pu": 0.93, "feeder.v_max_pu": 1.07},
        {"market.reactive_trading": True},
    ]
    one_by_one = rng.permutation(freedoms)
    changes = [{key: value for each in one_by_one[:count] for key, value in each.items()} for count in (1, 2, 3)]
    table = tables_of(tmp_path, settings, *changes).table
    solver_noise_c = 1e-5 * (table.traded_kwh * table.mean_c_per_kwh.abs()).max()
    assert np.diff(table.benefit_c).min() >= -solver_noise_c
    assert table.benefit_c[3] > 100 * solver_noise_c
