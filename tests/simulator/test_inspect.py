import json
from pathlib import Path

import pytest

from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario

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


def test_a_file_that_is_none_of_them_is_bad_input(cli, tmp_path):
    (path := tmp_path / "letter.txt").write_text("Dear reader,\nnothing here.\n")
    assert cli("inspect", path)[0] == cli("inspect", tmp_path / "absent.csv")[0] == 2


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_scenario_builds_from_any_folder(path, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert build_scenario(load_scenario(path, {})).context.network.bound.min() > 0
