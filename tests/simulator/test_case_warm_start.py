"""A case that is taken from a run holds the prices from which that round's solver started."""

import json

import pytest

import feedermarket
from feedermarket_core.formats.case import read_case
from feedermarket_core.market.clearing import clear


@pytest.fixture
def case(small_run):
    return feedermarket.open_run(small_run).case(2)


def test_it_takes_the_same_path_to_the_same_prices(case, small_run, tmp_path):
    (tmp_path / "case.json").write_text(json.dumps(case))
    read, run = read_case(tmp_path / "case.json"), feedermarket.open_run(small_run)
    cleared = clear(read.window(), "fast", read.warm_start.prices(read.network))

    assert case["warm_start"]["limit_price"]
    assert cleared.iterations == run.table("metrics").iterations[2]
    assert cleared.prices.energy_c_per_kwh[0] == pytest.approx(run.prices.energy_c_per_kwh[2], abs=1e-9)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"limit_price": {"v_max:nowhere": [0.0] * 12}}, "warm_start.limit_price: 'v_max:nowhere' is not a limit"),
        ({"limit_price": {"v_max:11": [0.0]}}, "warm_start.limit_price.v_max:11: has 1 steps"),
        ({"limit_price": {"v_max:11": [-1.0] * 12}}, "warm_start.limit_price.v_max:11[0]"),
        ({"reactive_c_per_kvarh": [0.0]}, "warm_start.reactive_c_per_kvarh: has 1 steps"),
    ],
)
def test_prices_that_do_not_fit_it_are_refused(case, change, said, tmp_path, cli):
    case["warm_start"] |= change
    (tmp_path / "case.json").write_text(json.dumps(case))
    status, _, errors = cli("clear", tmp_path / "case.json", "--out", tmp_path / "result.json")

    assert (status, said in errors) == (2, True), errors
