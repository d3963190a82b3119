"""The samples of what the formats have gained since the first release open, and give their stored values.

`tests/stored/README.md` lists the samples. The tolerances allow for another processor's rounding.
"""

import json
import shutil
import tomllib

import jsonschema
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import feedermarket
from feedermarket_core.protocol.codec import KINDS, decode
from feedermarket_core.protocol.schemas import schemas
from tests.compatibility.releases import FIRST_RELEASE, STORED, public_names
from tests.generated import ROOT

LANE, METERED = STORED / "lane", STORED / "metered"


def added(part):
    """The (section or kind, name) of each of the "settings" or of the fields of "messages" that is new."""
    names = public_names(ROOT / "tests") - public_names(FIRST_RELEASE)
    return {name[1:] for name in names if name[0] == part and len(name) == 3}


def single_messages():
    return [json.loads(line) for line in (STORED / "messages.jsonl").read_text().splitlines()]


def assert_contains(now, then, place="", atol=1e-4):
    """Every key of the JSON value `then` is in `now`, with the same text and nearly the same numbers."""
    if isinstance(then, dict):
        for key in then:
            assert_contains(now[key], then[key], f"{place}.{key}", atol)
    elif isinstance(then, list):
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_contains(*pair, f"{place}[{index}]", atol)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-5, abs=atol), place
    else:
        assert now == then, place


def test_every_new_setting_is_stated_in_a_stored_scenario():
    stated = set()
    for path in STORED.glob("*/scenario.toml"):
        for key, value in tomllib.loads(path.read_text(encoding="utf-8")).items():
            stated |= {(key, name) for name in value} if isinstance(value, dict) else {("", key)}
    assert added("settings") - stated == set()


def test_every_new_field_is_filled_in_a_stored_message():
    messages = single_messages()
    for manifest in STORED.rglob("run.json"):
        messages += feedermarket.open_run(manifest.parent).messages()
    filled = {(message["kind"], name) for message in messages for name in message if message[name] is not None}
    assert added("messages") - filled == set()


def test_each_single_message_fits_its_schema_and_reads_back():
    for message in single_messages():
        jsonschema.validate(message, schemas()[message["kind"]])
        if message["kind"] in KINDS:  # the others are read only by external participants
            assert json.loads(decode(json.dumps(message).encode(), None).encode()).items() >= message.items()


@pytest.mark.parametrize("name", ["market", "envelopes"])
def test_a_sealed_run_with_phases_opens_whole_and_verifies(name, tmp_path):
    """The copy has no input files beside it, like a run that was sent to a colleague."""
    run = feedermarket.open_run(shutil.copytree(LANE / name, tmp_path / name))
    assert run.verify() == []

    summary = json.loads((run.path / "summary.json").read_text())
    del summary["seal"]
    assert run.summary == summary
    tables = {path.stem: pd.read_parquet(path) for path in (run.path / "tables").iterdir()}
    assert {"connections", "controls", "moved_limits"} <= tables.keys()
    for table, stored in tables.items():
        pd.testing.assert_frame_equal(run.table(table)[stored.columns], stored, check_dtype=False)
    assert {path.stem for path in run.export(tmp_path / "csv")} >= tables.keys()


def test_a_sealed_run_that_was_interrupted_ends_as_one_that_was_not(tmp_path):
    copy = shutil.copytree(METERED, tmp_path / "metered") / "interrupted"
    before = feedermarket.open_run(copy)
    assert (before.summary["status"], before.summary["steps"]) == ("interrupted", 2)
    executed = before.dispatch

    run = feedermarket.resume(copy)
    assert (run.summary["status"], run.summary["steps"], run.verify()) == ("complete", 3, [])
    assert run.summary["welfare_c"] == pytest.approx(-8.379308, abs=1e-4)  # of the same scenario, never interrupted
    assert_allclose(run.dispatch.p_kw[: len(executed)], executed.p_kw)


def test_a_stored_run_still_gives_its_stored_case():
    case = json.loads((LANE / "case.json").read_text())
    assert {"local_charges", "warm_start", "control_settings", "later_lost_load_c_per_kwh"} <= case.keys()
    assert_contains(feedermarket.open_run(LANE / "market").case(1), case, atol=1e-8)


def test_a_case_with_phases_charges_and_a_warm_start_clears_to_its_stored_result(cli, tmp_path):
    assert cli("clear", LANE / "case.json", "--out", tmp_path / "result.json")[0] == 0
    now, then = (json.loads((folder / "result.json").read_text()) for folder in (tmp_path, LANE))
    assert then["limit_rows"] == ["v_max:elm:a", "v_max:ash:b"]
    assert_contains(now, then)


def test_a_stored_scenario_with_phases_gives_its_stored_run(tmp_path):
    now, then = feedermarket.run(LANE / "scenario.toml", out=tmp_path), feedermarket.open_run(LANE / "market")
    for name in ("connections", "controls"):
        stored = then.table(name)
        pd.testing.assert_frame_equal(now.table(name)[stored.columns], stored, rtol=1e-4, atol=1e-3)
    assert_contains(now.summary["account"], then.summary["account"], atol=1e-2)


def test_a_stored_scenario_gives_its_stored_comparison(tmp_path):
    feedermarket.compare(METERED / "scenario.toml", out=tmp_path, vary={"market.clearing": ["envelopes", "central"]})
    for name in ("comparison.csv", "gains.csv", "seeds.csv"):
        now, then = pd.read_csv(tmp_path / name), pd.read_csv(METERED / "comparison" / name)
        kept = then.columns.drop("run", errors="ignore")  # a run's folder is named after a hash of its exact inputs
        pd.testing.assert_frame_equal(now[kept], then[kept], rtol=1e-4, atol=1e-3)
