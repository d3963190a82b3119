import cProfile
import pstats
import subprocess
import sys
import tomllib
from datetime import date, datetime, time, timedelta, timezone
from pathlib import Path

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from feedermarket_core.base.errors import InputError
from feedermarket_core.scenario.file import load_scenario, parse_overrides
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.writing import write_scenario
from tests.fuzz.capped import within_the_cap_on_time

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


def test_a_written_setting_stands_under_its_description():
    assert (
        "\n\n\n# The simulated clock.\n[time]\n\n"
        "# Start of the first step, such as 2012-07-02T00:00:00. Unset, the meter file's first midnight, or else 6\n"
        "# December 2012.\n# start =\n\n"
        '# The wall clock that tariffs, cars and synthetic profiles follow.\ntimezone = "Australia/Sydney"\n\n'
    ) in write_scenario(Scenario())


CONTROL_CHARACTERS = "".join(map(chr, [*range(32), 0x7F, 0x85, 0x2028, 0xFEFF]))
ODD_TEXTS = [
    CONTROL_CHARACTERS,
    r"C:\Users\eve\x41\new\u0041.csv",
    r"\\server\data" + "\\",
    "'" * 3 + '"' * 3,
    "#a.b=🔌",
]

names = st.sampled_from(ODD_TEXTS) | st.text(st.characters(exclude_categories=["Cs"]), min_size=1, max_size=8)
keys = names | st.sampled_from(["", "0", "a-b", "true"])
sizes = st.floats(0, 1e9, exclude_min=True)
offsets = st.none() | st.integers(-14 * 60, 14 * 60).map(lambda minutes: timezone(timedelta(minutes=minutes)))
moments = st.datetimes(datetime(1900, 1, 1), datetime(2200, 1, 1), timezones=offsets)
whole_minutes = moments.map(lambda moment: moment.replace(second=0, microsecond=0))
times_of_day = st.times().map(lambda moment: f"{moment:%H:%M}")
parameters = st.recursive(
    st.one_of(keys, st.booleans(), st.integers(), st.floats(allow_nan=False), moments, st.dates(), st.times()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3),
    max_leaves=8,
)


def table_of(optional=None, **required):
    return st.fixed_dictionaries(required, optional=optional)


def events_of(kind, **needed):
    optional = {"hours": sizes, "announced": st.booleans()}
    return table_of(optional, kind=st.just(kind), at=whole_minutes | times_of_day, **needed)


events = st.one_of(
    events_of("outage"),
    events_of("derate", line=names, limit_kva=sizes),
    events_of("cloud", solar_share=st.floats(0, 1)),
    events_of("leave", aggregator=names),
)
participants = table_of(
    {"id": names},
    model=st.just(r"C:\models\tank.py:Tank"),
    node=names,
    parameters=st.dictionaries(keys, parameters, max_size=3),
)
lines = table_of({"limit_kva": sizes}, **{"from": names, "to": names}, r_ohm=sizes, x_ohm=sizes)
bands = st.dictionaries(times_of_day, st.floats(-1e9, 1e9), min_size=1, max_size=3)
scenarios = table_of(
    seed=st.integers(0, 2**63 - 1),
    events=st.lists(events, max_size=3),
    participants=st.lists(participants, max_size=2),
    time=table_of({"start": whole_minutes}),
    feeder=table_of({"lines": st.lists(lines, max_size=2), "root": names}),
    fleet=table_of({"nodes": st.lists(names, min_size=1, max_size=2), "ev_kwh": st.tuples(sizes, sizes).map(sorted)}),
    meters=table_of({"file": names.map(Path), "columns": st.dictionaries(keys, st.just("load"), max_size=2)}),
    upstream=table_of(connected=st.just(True), import_c_per_kwh=bands),
    market=table_of(clearing=st.just("admm")),
)


def with_parameters(**parameters):
    participant = {"model": "tank:Tank", "node": "1", "parameters": parameters}
    return {"participants": [participant], "market": {"clearing": "admm"}}


@settings(max_examples=25, derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow])
@given(scenarios)
@example(with_parameters(texts={text: text for text in ODD_TEXTS}))
@example(with_parameters(mixed=[{"a": [{"b": {}}, []]}, 1, [date(2012, 7, 1), time(7, 30)]], zero=-0.0, most=1e308))
def test_any_scenario_is_written_as_toml_1_0_and_read_back_equal(content):
    scenario = Scenario.model_validate(content)
    read_back = Scenario.model_validate(tomllib.loads(write_scenario(scenario)))

    assert read_back == scenario
    assert read_back.model_dump_json() == scenario.model_dump_json()  # tells 1 from 1.0, and one offset from another


def test_a_parameter_that_toml_cannot_hold_is_refused():
    with pytest.raises(InputError, match="None cannot be saved in a scenario file"):
        write_scenario(Scenario.model_validate(with_parameters(limits=[0, None])))


@pytest.mark.parametrize(
    "content_of",
    [
        lambda count: {"feeder": {"lines": [{"from": 0, "to": 1, "r_ohm": 0.1, "x_ohm": 0.1}] * count}},
        lambda count: {"fleet": {"nodes": ["a"] * count}},
        lambda count: with_parameters(**{f"key{number}": number for number in range(count)}),
    ],
    ids=["tables in a list", "values in a list", "keys in a table"],
)
def test_the_work_of_writing_grows_linearly(content_of):
    def function_calls(count):
        scenario, profile = Scenario.model_validate(content_of(count)), cProfile.Profile()
        profile.runcall(write_scenario, scenario)
        return pstats.Stats(profile).total_calls

    write_scenario(Scenario())  # so that imports are not counted
    small, medium, large = map(function_calls, (50, 100, 150))
    assert large - medium < 1.1 * (medium - small)


def test_reading_a_scenario_does_not_import_the_writer():
    code = (
        "import sys; from feedermarket_core.scenario.file import load_scenario; "
        "load_scenario(None, {}); sys.exit('tomlkit' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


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


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = 1\n" + "a.'b' . \"c\"." * 34 + "d = 1", "line 2: a key has more than the limit of 100 parts"),
        (f"[time]\ntimezone = '{'a/' * 1000}a'", "time.timezone: .* is not a time zone"),
        ('[meters]\nfile = "a\\u0000"', "meters.file: .* is not a path"),
        ("a" * 100_000 + " = 1", r"a \[\.\.\.\] a+: unknown key"),
    ],
    ids=["a key of many parts", "a zone of many parts", "a NUL in a path", "a long key"],
)
def test_an_outsized_or_odd_entry_is_refused_with_the_files_name(tmp_path, text, message):
    (tmp_path / "odd.toml").write_text(text)
    with pytest.raises(InputError, match=rf"odd\.toml.*{message}"):
        load_scenario(tmp_path / "odd.toml", {})


def test_many_unknown_keys_are_refused_quickly(tmp_path):
    (tmp_path / "many.toml").write_text("".join(f"k{at} = 1\n" for at in range(3000)))
    with within_the_cap_on_time(), pytest.raises(InputError, match="and 2,960 more"):
        load_scenario(tmp_path / "many.toml", {})
