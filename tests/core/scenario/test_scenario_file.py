import tomllib
from datetime import datetime

import pytest

from feedermarket_core.base.errors import InputError
from feedermarket_core.scenario.file import load_scenario, parse_overrides, write_scenario
from feedermarket_core.scenario.settings import Scenario

UNUSUAL = """
seed = 7
[time]
start = 2012-04-01T02:30:00+10:00
shrinking = true
[feeder]
lines = [
    { from = 0, to = 'Müller "1"', r_ohm = 1e-7, x_ohm = 0.2 },
    { from = 0, to = 'a\\b', r_ohm = 0.1, x_ohm = 0, limit_kva = 400 },
]
[fleet]
nodes = ['a\\b']
ev_kwh = [10, 60.5]
[meters]
file = "data/my meters.csv"
columns = { "P 1.a" = "load", Temp = "ignore" }
[upstream]
import_c_per_kwh = { "22:00" = 9, "7:00" = 30.25 }
export_c_per_kwh = -1
"""


@pytest.fixture
def load(tmp_path):
    def load(content, *assignments):
        path = tmp_path / "scenario.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_scenario(path, parse_overrides(assignments))

    return load


@pytest.mark.parametrize("text", ["seed = 0", UNUSUAL], ids=["default", "unusual"])
def test_a_written_scenario_loads_back_the_same(load, text):
    scenario = load(text)
    assert load(write_scenario(scenario)) == scenario


def test_a_written_scenario_shows_every_setting():
    text = write_scenario(Scenario())
    written = tomllib.loads(text)
    for section, values in Scenario().model_dump().items():
        for name in values if isinstance(values, dict) else ():
            assert name in written[section] or f"\n# {name} =\n" in text


def test_values_are_read_as_written(load, tmp_path):
    scenario = load(UNUSUAL)

    assert scenario.time.start == datetime.fromisoformat("2012-03-31T16:30:00Z")
    assert [(line.near, line.far) for line in scenario.feeder.lines] == [("0", 'Müller "1"'), ("0", "a\\b")]
    assert scenario.meters.file == tmp_path.resolve() / "data" / "my meters.csv"
    assert list(scenario.upstream.import_c_per_kwh.items()) == [("07:00", 30.25), ("22:00", 9)]
    assert scenario.upstream.export_c_per_kwh == {"00:00": -1}


def test_overrides_win_and_their_paths_start_at_the_working_folder(load, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    scenario = load(UNUSUAL, "seed=8", "market.solver = piqp", "meters.file=2012")

    assert (scenario.seed, scenario.market.solver, scenario.time.shrinking) == (8, "piqp", True)
    assert scenario.meters.file == tmp_path.resolve() / "elsewhere" / "2012"


def test_an_override_needs_a_key_and_a_value():
    with pytest.raises(InputError, match="--set seed: write KEY=VALUE"):
        parse_overrides(["seed"])


def test_every_problem_is_listed_at_once(load):
    with pytest.raises(InputError) as raised:
        load("seed = -1\n[time]\nsteps = 0\n[fleet]\nagregators = 3\nwear_weight = 0\n[market]\nsolver = 'gurobi'")
    places = {problem.split(": ")[1] for problem in raised.value.problems}
    assert places == {"seed", "time.steps", "fleet.agregators", "fleet.wear_weight", "market.solver"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fleet.agregators = 3", "fleet.agregators: unknown key. Did you mean 'aggregators'?"),
        ("horizon = 3", "Did you mean 'time.horizon'?"),
        ("[flet]\naggregators = 3", "Did you mean 'fleet'?"),
        ("market.solver = 'PIQP'", "Did you mean 'piqp'?"),
        ("time.timezone = 'Australia/Sidney'", "Did you mean 'Australia/Sydney'?"),
        ("fleet.connection_kw = nan", "fleet.connection_kw: should be a finite number"),
        ("fleet.wear_weight = 0", "fleet.wear_weight: should be greater than 0"),
        ("fleet.aggregators = true", "fleet.aggregators: should be a valid integer"),
        ("fleet.aggregators = '30'", "'30' is text. Write the number without quotes."),
        ("fleet.ev_kwh = [60, 10]", "write the lower value first, as [10, 60]"),
        ("fleet = 3", "fleet: should be a table of keys"),
        ("time.start = '02/07/2012'", "Write it year first"),
        ("upstream.import_c_per_kwh = { '24:00' = 3 }", "'24:00' is not a time of day"),
        ("fleet.aggregators = 100000\ntime.horizon = 96", "times time.horizon is 9,600,000"),
        ("format = 'feedermarket-scenario/2'\nnovelty = 1", "newer than feedermarket-scenario/1. Upgrade"),
        ("market.solver = piqp", "Text needs quotes"),
        ('meters.file = "C:\\data\\m.csv"', "Write a Windows path in single quotes"),
        ("seed = 1\ntime.steps =\u00a04", "not plain text (no-break space)"),
        ("market.solver = “piqp”", "not plain text (left double quotation mark)"),
        ("```toml\nseed = 1\n```", "Remove the lines that start with ```"),
    ],
)
def test_a_bad_setting_is_named_with_its_cure(load, text, message):
    with pytest.raises(InputError) as raised:
        load(text)
    assert message in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows_read_the_same_and_an_assumed_encoding_is_reported(load, encoding, caplog):
    assert load(UNUSUAL.replace("\n", "\r\n").encode(encoding)) == load(UNUSUAL)
    assert ("is read as Windows-1252" in caplog.text) == (encoding == "cp1252")


def test_an_empty_file_gives_the_defaults_with_a_warning(load, caplog):
    assert load("\n") == Scenario()
    assert "scenario.toml is empty" in caplog.text
