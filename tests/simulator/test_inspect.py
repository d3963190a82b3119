import json
from pathlib import Path

import pandas as pd
import pytest

import feedermarket
from feedermarket_core.readers.table.files import first_rows
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from feedermarket_core.views.inspection import inspection_text
from tests.core.readers.day import EXPORT, IMPORT, LOAD, PRICE, SOLAR, TIMES, lines

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("street.csv", {"kind": "feeder", "base_kv": 0.4}),
        ("village.dss", {"kind": "feeder"}),
        ("meters.csv", {"meters": 4, "step_minutes": 30}),
        ("meters_nem12.csv", {"meters": 3, "start": "2025-01-14T01:00:00+11:00"}),
        ("fleet.csv", {"rows": 4, "aggregators": 3}),
        ("prices.csv", {"kind": "prices", "step_minutes": 60}),
    ],
)
def test_each_kind_of_file_is_recognised(cli, name, expected):
    path = EXAMPLES / "data" / name
    assert json.loads(cli("inspect", path, "--json")[1]).items() >= expected.items()
    assert cli("inspect", path)[1].startswith(f"{path}: ")


def test_a_feeder_is_solved_at_its_own_load(cli, tmp_path):
    (path := tmp_path / "lines.csv").write_text("from,to,r_ohm,x_ohm,load_kw\nsource,end,0.16,0,90\n")
    found = json.loads(cli("inspect", path, "--json", "--set", "feeder.base_kv=0.4")[1])
    assert (found["nodes"], found["load_kw"], found["v_ac_min_pu"]) == (2, 90, pytest.approx(0.9))
    assert json.loads(cli("inspect", path, "--json")[1])["v_ac_min_pu"] is None


def test_customers_volts_are_given_in_either_model(cli, tmp_path):
    """Each phase is a wire of its own, since r0 is r. There v (v0 - v) = r p."""
    path = tmp_path / "lines.csv"
    path.write_text("from,to,r_ohm,x_ohm,r0_ohm,x0_ohm,load_kw,phase,kv\nsource,end,0.16,0,0.16,0,30,b,0.4\n")
    v0 = 400 / 3**0.5
    each = json.loads(cli("inspect", path, "--json")[1])
    balanced = json.loads(cli("inspect", path, "--json", "--phases", "balanced")[1])

    assert (each["phases"], each["customers_by_phase"], each["warnings"]) == ("each", {"b": 1}, [])
    assert (each["v_min_volts"], each["v_max_volts"], each["v_max_pu"]) == pytest.approx((0.9 * v0, 0.9 * v0, 0.9))
    assert (each["v_ac_min_pu"], each["v_ac_max_pu"]) == pytest.approx((0.9, 1))
    v_pu = (1 + 0.88**0.5) / 2
    assert (balanced["v_max_volts"], balanced["v_port_error_pu"]) == pytest.approx((v_pu * v0, v_pu - 0.9), rel=1e-5)
    assert "Warning: The balanced equivalent is off by 0.0690 pu" in cli("inspect", path, "--phases", "balanced")[1]
    assert cli("inspect", path, "--phases", "all")[0] == 2


def test_controls_settle_and_the_error_against_opendss_is_given(cli, tmp_path):
    (path := tmp_path / "spur.dss").write_text(
        """New Circuit.spur basekv=11 bus1=top
        New Line.long bus1=top bus2=mid r1=4 x1=3 r0=5 x0=9 c1=0 c0=0
        New Transformer.boost buses=[mid out] kvs=[11 11] kvas=[5000 5000] xhl=0.1
        New RegControl.boost transformer=boost winding=2 vreg=122 band=1 ptratio=52.92
        New Load.mill bus1=out kv=11 kw=900 pf=0.95
        New Load.farm bus1=out.2 phases=1 kv=6.35 kw=100
        """
    )
    found = json.loads(cli("inspect", path, "--json")[1])

    assert found["customers_by_phase"] == {"b": 1, "abc": 1}
    assert found["regulators"]["transformer.boost"] > 1.04
    assert found["v_min_pu"] < 1.0 < 121.5 / 120 < found["v_max_pu"]
    assert found["v_error_pu"] == found["v_port_error_pu"] < 1e-6
    assert "Regulators, at their taps: transformer.boost 1.0" in inspection_text(path, found)


def test_a_stray_voltage_on_an_unused_winding_is_no_phase(cli, tmp_path):
    (path := tmp_path / "pole.dss").write_text(
        """New Circuit.pole basekv=11 bus1=top
        New Transformer.two phases=2 buses=[top.1.2 low.1.2] conns=[delta wye] kvs=[11 0.4] kvas=[30 30] xhl=3
        New Load.hut bus1=low.2 phases=1 kv=0.231 kw=3
        """
    )
    found = json.loads(cli("inspect", path, "--json")[1])
    assert 0.99 < found["v_ac_min_pu"] == pytest.approx(found["v_min_pu"])


def test_meter_data_shows_each_role_the_four_flows_and_a_day(cli, tmp_path):
    rows = lines("start,Production (kWh),Feed-in (kWh),Grid Consumption (kWh),Cost", TIMES, SOLAR, EXPORT, IMPORT, "1")
    (path := tmp_path / "home.csv").write_text("\n".join(rows))
    found = json.loads(cli("inspect", path, "--json")[1])

    assert list(found["columns"].values()) == ["time", "solar", "export", "import", "ignore"]
    totals = [found[f"{flow}_kwh"] for flow in ("import", "export", "load", "solar")]
    assert totals == pytest.approx([IMPORT.sum(), EXPORT.sum(), LOAD.sum(), SOLAR.sum()])
    assert found["average_day"]["solar_kw"] == pytest.approx(SOLAR.reshape(2, 24, 2).sum(axis=(0, 2)) / 2)
    text = cli("inspect", path)[1]
    assert "    import: 'Grid Consumption (kWh)'\n" in text and "An average day of one meter" in text

    path.write_text("\n".join(lines("start,import_kwh,export_kwh", TIMES, IMPORT, EXPORT)))
    found = json.loads(cli("inspect", path, "--json")[1])
    assert (found["load_kwh"], found["solar_kwh"], list(found["average_day"])) == (None, None, ["net_import_kw"])


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
def test_prices_are_recognised_in_any_kind_of_file(cli, tmp_path, kind):
    frame = pd.DataFrame({"Interval Start": TIMES, "Import C Per Kwh": PRICE + 10, "Export C Per Kwh": PRICE})
    getattr(frame, f"to_{kind.replace('xlsx', 'excel')}")(path := tmp_path / f"a.{kind}", index=False)
    found = json.loads(cli("inspect", path, "--json")[1])
    assert [found["mean_c_per_kwh"], found["mean_export_c_per_kwh"]] == pytest.approx([PRICE.mean() + 10, PRICE.mean()])
    assert found["average_day"]["export_c_per_kwh"] == pytest.approx(PRICE.reshape(2, 24, 2).mean(axis=(0, 2)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_large_file_is_recognised_by_its_beginning(cli, tmp_path, encoding):
    starts = pd.date_range("2020-01-01", periods=50_000, freq="5min", tz="UTC")
    pd.DataFrame({"start": starts, "Spot €/MWh": 80.0}).to_csv(tmp_path / "a.csv", index=False, encoding=encoding)
    assert first_rows(tmp_path / "a.csv")[0] == ["start", "Spot €/MWh"]
    assert json.loads(cli("inspect", tmp_path / "a.csv", "--json")[1])["mean_c_per_kwh"] == pytest.approx(8)


def test_a_refusals_settings_can_be_pasted_into_a_scenario(cli, tmp_path):
    (path := tmp_path / "a.csv").write_text("\n".join(lines("start,Hinta", TIMES, 10 * PRICE)))
    assert "was read as --kind meters" in cli("inspect", path)[2]
    assert "Did you mean 'prices'" in cli("inspect", path, "--kind", "price")[2]
    code, _, errors = cli("inspect", path, "--kind", "prices")
    block = "\n".join(line for line in errors.splitlines() if not line.startswith("error:"))
    (scenario := tmp_path / "scenario.toml").write_text(block)
    assert code == cli("inspect", path, "--scenario", scenario)[0] == 2
    scenario.write_text(block.replace('"?"', '"$/MWh"', 1))
    found = json.loads(cli("inspect", path, "--scenario", scenario, "--json")[1])
    assert found["mean_c_per_kwh"] == pytest.approx(PRICE.mean())


def test_a_file_that_is_none_of_them_is_bad_input(cli, tmp_path):
    (path := tmp_path / "letter.txt").write_text("Dear reader,\nnothing here.\n")
    assert cli("inspect", path)[0] == cli("inspect", tmp_path / "absent.csv")[0] == 2


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_scenario_builds_from_any_folder(path, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert build_scenario(load_scenario(path, {})).context.network.bound.min() > 0


def test_python_gives_what_the_command_does_and_says_that_a_run_has_another_source_voltage(cli):
    path, scenario = EXAMPLES / "tutorial" / "feeder.csv", EXAMPLES / "tutorial" / "street.toml"
    found = feedermarket.inspect(path, scenario=scenario)
    assert found == json.loads(cli("inspect", path, "--scenario", scenario, "--json")[1])
    assert "A run takes its voltage from feeder.v_root_pu" in found["notes"][-1]
    assert feedermarket.inspect(str(path))["notes"] == found["notes"][:-1]
