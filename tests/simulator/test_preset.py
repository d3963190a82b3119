"""The preset "australia" as a user meets it, and settings of homes that are impossible."""

import tomllib
from pathlib import Path

import pytest

import feedermarket
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.settings.presets import PRESETS
from feedermarket_core.scenario.writing import write_scenario

DATA = Path(__file__).parents[2] / "examples" / "data"
NOON = {"preset": "australia", "time.start": "2012-12-06T13:00:00", "time.steps": 1, "time.horizon": 1}
MV_LINE = [{"from": "0", "to": "1", "r_ohm": 0.1, "x_ohm": 0.1}]


@pytest.mark.parametrize(
    "stated",
    [
        {"storage.model": "paper"},
        {"upstream.connected": False},
        {"market.clearing": "none"},
        {"market.clearing": "envelopes"},
        {"market.clearing": "admm"},
        {"market.clearing": "peer"},
        {"market.limit_trading": False},
        {"feeder.v_max_pu": 1.08},
        {"feeder.phases": "balanced", "feeder.v_min_pu": 0.9},
        {"feeder.phases": "balanced", "feeder.v_root_pu": 1.1},
        {"feeder.lines": MV_LINE, "fleet.aggregators": 2},
        {"feeder.lines": MV_LINE, "fleet.aggregators": 2, "feeder.phases": "each"},
        {"feeder.file": DATA / "village.m"},
        {"feeder.file": DATA / "street.csv", "fleet.file": DATA / "fleet.csv", "meters.file": DATA / "meters.csv"}
        | {"tariff.file": DATA / "prices.csv", "time.start": None},
        {"fleet.charger_kw": 3.0, "fleet.solar_share": 0.1, "inverters.curves": "none", "fleet.aggregators": 6},
    ],
    ids=lambda stated: " ".join(stated),
)
def test_a_setting_overrides_the_preset_with_no_clash_and_is_stored(stated):
    scenario = load_scenario(None, NOON | stated)
    for key, value in stated.items():
        section, name = key.split(".")
        assert name == "lines" or getattr(getattr(scenario, section), name) == value
    built = build_scenario(scenario)
    assert built.setup.ac_safe == (stated.get("market.clearing") not in ("none", "peer"))
    assert Scenario.model_validate(tomllib.loads(write_scenario(scenario))) == scenario


def test_a_stated_charger_is_the_cars_too_and_a_band_in_pu_replaces_the_volts():
    built = build_scenario(load_scenario(None, NOON | {"fleet.charger_kw": 3.0, "feeder.v_max_pu": 1.08}))
    assert built.fleet.u_max_kw.max() == 3
    feeder = built.setup.feeder
    assert (feeder.v_min_pu, feeder.v_max_pu) == pytest.approx((216 / 230.94, 1.08), abs=1e-5)


def test_the_preset_takes_effect_in_any_file_that_init_writes(tmp_path, cli):
    plain, named, edited = (tmp_path / f"{name}.toml" for name in ("plain", "named", "edited"))
    assert cli("init", plain)[0] == cli("init", named, "--set", "preset=australia", "--set", "fleet.ev_share=1")[0] == 0
    edited.write_text('preset = "australia"\n' + plain.read_text())
    preset = load_scenario(None, {"preset": "australia"})
    assert load_scenario(plain, {}) == Scenario() != preset
    assert load_scenario(plain, {"preset": "australia"}) == load_scenario(edited, {}) == preset
    assert load_scenario(named, {}) == load_scenario(None, {"preset": "australia", "fleet.ev_share": 1})
    assert load_scenario(named, {"storage.model": "paper"}).fleet.objective == "paper"


def test_the_manual_lists_every_value_of_the_preset():
    page = (Path(__file__).parents[2] / "docs" / "homes.md").read_text()
    table = page[page.index("## The preset") :]
    assert [key for key in PRESETS["australia"] if f"`{key}`" not in table] == []


def test_the_street_is_congested_at_noon_under_a_fixed_limit(tmp_path):
    stated = {"bus.transport": "memory", "market.clearing": "none", "fleet.joining_share": 0.5}
    run = feedermarket.run(settings=NOON | stated, out=tmp_path / "run")
    connections = run.table("connections")
    assert (len(connections), connections.in_market.sum()) in ((45, 22), (45, 23))
    with_all = feedermarket.run(settings=NOON | stated | {"fleet.joining_share": 1}, out=tmp_path / "all")
    assert connections[~connections.in_market].solar_spilled_kw.sum() > 1
    assert run.summary["solar"]["available_kwh"] == pytest.approx(with_all.summary["solar"]["available_kwh"])
    assert 230.94 * run.summary["v_ac_pu"]["max"] > 253
    folder = RunFolder(run.path)
    assert folder.changes_in(folder.rebuild(load_scenario(run.path / "scenario.toml", {}))) == []


def test_at_noon_a_limit_of_the_street_has_a_price_even_with_reactive_trading(tmp_path):
    stated = {"bus.transport": "memory", "fleet.initial_charge": [0.95, 1]}  # the morning's sun has filled them
    summary = feedermarket.run(settings=NOON | stated, out=tmp_path / "run").summary
    assert (summary["priced_steps"], summary["shed_kwh"]) == ([0], 0)


@pytest.mark.parametrize("solar_share", [0.6, 0])
def test_homes_with_no_solar_have_no_claim_under_sharing_by_solar(tmp_path, solar_share):
    stated = {"bus.transport": "memory", "envelopes.sharing": "solar", "fleet.solar_share": solar_share}
    run = feedermarket.run(settings=NOON | stated | {"fleet.aggregators": 5}, out=tmp_path / "run")
    assert RunFolder(run.path).setup.claims.count(0) == round(5 * (1 - solar_share))
    assert run.verify() == []


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (["preset=australian"], "preset: 'australian' is not one of none, australia. Did you mean"),
        (["preset=[1]"], "preset: "),
        (["preset=australia", "fleet=3"], "fleet: should be a table"),
        (["fleet.solar_share=1.2"], "fleet.solar_share: should be less than or equal to 1"),
        (["fleet.battery_share=-0.1"], "fleet.battery_share: should be greater than or equal to 0"),
        (["fleet.ev_share=60"], "fleet.ev_share: "),
        (["fleet.joining_share=0"], "fleet.joining_share: should be greater than 0"),
        (["fleet.joining_share=0.5"], "fleet.joining_share: homes outside the market need a feeder"),
        (["fleet.solar_kwp=[9, 3]"], "fleet.solar_kwp: write the lower value first"),
        (["fleet.objective=bill"], 'fleet.objective = "bill" needs storage.model = "physical"'),
        (["fleet.stored_c_per_kwh=10"], "fleet.stored_c_per_kwh has no effect"),
        (["preset=australia", "fleet.terminal_weight=1"], "fleet.terminal_weight has no effect"),
        (["inverters.volt_watt=[[253, 0.2], [260, 1]]"], "inverters.volt_watt: is not monotone"),
        (["inverters.volt_var=[[240, 0], [220, 0]]"], "inverters.volt_var: its voltages must rise"),
        (["inverters.volt_watt=[[1.1, 1], [1.13, 0.2]]"], "inverters.volt_watt: its voltages end at 1.13"),
        (["inverters.volt_var=[[92, 0.4], [108, -0.4]]"], "inverters.volt_var: its voltages end at 108"),
        (["inverters.volt_watt=[[253, 100], [260, 20]]"], "inverters.volt_watt[0][1]: "),
        (["inverters.volt_watt=[[110, 1], [120, 0]]", "market.clearing=none"], "inverters.volt_watt: is for a supply"),
        (["inverters.volt_watt=[[110, 1], [120, 0]]", "preset=australia"], "volt_watt for one of about 120 V"),
        (["inverters.volt_var=[[240, 0], [240.001, -1]]"], "inverters.volt_var: its points at 240 and 240.001 V"),
        (["fleet.solar_kwp=[6600, 6600]"], "fleet.solar_kwp: 6600 kWp is more than"),
        (["inverters.kva_per_kwp=0"], "inverters.kva_per_kwp: "),
        (["preset=australia", "market.clearing=admm", "market.reactive_trading=false"], "[inverters] with curves"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_impossible_settings_are_refused_by_name_before_the_run(tmp_path, cli, settings, said):
    options = (word for setting in ("fleet.aggregators=4", *settings) for word in ("--set", setting))
    status, _, errors = cli("run", "--out", tmp_path / "run", *options)
    assert (status, (tmp_path / "run").exists()) == (2, False)
    assert said in " ".join(errors.split())
