"""A case that is taken from a run holds the guess from which that round's solver started."""

import json

import pytest

import feedermarket
from feedermarket_core.formats.case import read_case
from feedermarket_core.market.clearing import clear
from tests.stack import MEMORY, SMALL


@pytest.fixture
def case(small_run):
    return feedermarket.open_run(small_run).case(2)


@pytest.mark.parametrize(("name", "has_powers"), [("small_run", False), ("spilling_run", True)])
def test_it_takes_the_same_path_to_the_same_prices(name, has_powers, request, tmp_path):
    run = feedermarket.open_run(request.getfixturevalue(name))
    case = run.case(2)
    (tmp_path / "case.json").write_text(json.dumps(case))
    read = read_case(tmp_path / "case.json")
    cleared = clear(read.window(), "fast", read.warm_start.guess(read.network))

    assert case["warm_start"]["limit_price"]
    assert ("point_kw" in case["warm_start"]) == has_powers
    assert cleared.iterations == run.table("metrics").iterations[2]
    assert cleared.prices.energy_c_per_kwh[0] == pytest.approx(run.prices.energy_c_per_kwh[2], abs=1e-9)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"limit_price": {"v_max:nowhere": [0.0] * 12}}, "warm_start.limit_price: 'v_max:nowhere' is not a limit"),
        ({"limit_price": {"v_max:11": [0.0]}}, "warm_start.limit_price.v_max:11: has 1 steps"),
        ({"limit_price": {"v_max:11": [-1.0] * 12}}, "warm_start.limit_price.v_max:11[0]"),
        ({"reactive_c_per_kvarh": [0.0]}, "warm_start.reactive_c_per_kvarh: has 1 steps"),
        ({"point_kw": {"nowhere": [0.0] * 12}}, "warm_start.point_kw: 'nowhere' is not where an aggregator is"),
        ({"point_kvar": {"11": [0.0]}}, "warm_start.point_kvar.11: has 1 steps"),
    ],
)
def test_a_guess_that_does_not_fit_it_is_refused(case, change, said, tmp_path, cli):
    case["warm_start"] |= change
    (tmp_path / "case.json").write_text(json.dumps(case))
    status, _, errors = cli("clear", tmp_path / "case.json", "--out", tmp_path / "result.json")

    assert (status, said in errors) == (2, True), errors


def test_a_case_without_an_aggregator_that_left_has_no_power_for_its_point(tmp_path):
    leave = {"kind": "leave", "at": "11:30", "aggregator": "a001"}
    settings = SMALL | MEMORY | {"envelopes.ac_safe": True, "time.steps": 3, "events": [leave]}
    case = feedermarket.run(out=tmp_path / "run", settings=settings).case(2)
    (tmp_path / "case.json").write_text(json.dumps(case))

    assert len(case["aggregators"]) == 9
    assert set(read_case(tmp_path / "case.json").warm_start.point_kw) == {each["node"] for each in case["aggregators"]}
