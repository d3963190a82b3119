"""A feeder gets the same checks inline, from a file and in a case."""

import json

import pytest

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.validation import validate
from feedermarket_core.formats.case import Case
from tests.core.market.windows import case_of, plain_fleet, window_of
from tests.core.scenario.scenarios import build

LINE = {"from": "0", "to": "1", "r_ohm": 0.07, "x_ohm": 0.2}
MATPOWER = """function mpc = tap
mpc.baseMVA = 1;
mpc.bus = [0 3 0 0 0 0 1 1 0 2.4 1 1.1 0.9; 1 1 0 0 0 0 1 1 0 2.4 1 1.1 0.9];
mpc.gen = [0 0 0 1 -1 1 1 1 1 0];
mpc.branch = [0 1 0.01 0.03 0 0 0 0 {tap} 0 1 -360 360];
"""


def case_with(**feeder):
    content = case_of(window_of(plain_fleet([[1.0]]), ["1"], [("0", "1", 0.07, 0.2, None)]), ["a"])
    content["feeder"] |= feeder
    return validate(Case, json.loads(json.dumps(content)))


@pytest.fixture(params=["inline", "file"])
def with_tap(request, tmp_path):
    def with_tap(ratio, **settings):
        if request.param == "inline":
            return build(feeder__lines=[LINE | {"ratio": ratio}], **settings)
        (tmp_path / "tap.m").write_text(MATPOWER.format(tap=1 / ratio))
        return build(feeder__file=tmp_path / "tap.m", **settings)

    return with_tap


@pytest.mark.parametrize(("ratio", "key"), [(1.06, "v_max_pu"), (0.94, "v_min_pu"), (1.05, "v_max_pu")])
def test_a_tap_that_leaves_the_band_is_refused(with_tap, ratio, key):
    said = rf"feeder.{key}: is [\d.]+, and node '1' is at {ratio:.4f} pu without the market"
    with pytest.raises(InputError, match=said):
        with_tap(ratio, feeder__v_min_pu=0.95, feeder__v_max_pu=1.05)
    with pytest.raises(InputError, match=said):
        case_with(lines=[LINE | {"ratio": ratio}])


def test_a_band_that_is_not_set_is_widened_with_a_warning(with_tap):
    setup = with_tap(1.06).setup
    assert setup.feeder.v_max_pu == pytest.approx(1.07)
    assert any("band is widened" in warning for warning in setup.warnings)


@pytest.mark.parametrize(
    ("load_kw", "rating", "said"),
    [(5000, None, "cannot carry its background"), (100, None, "is at 0.94"), (20, 20.1, "the line carries 20.1")],
    ids=["collapse", "only the AC voltage is outside", "only the AC flow is above the rating"],
)
def test_a_case_is_checked_with_an_ac_power_flow(load_kw, rating, said):
    with pytest.raises(InputError, match=said):
        case_with(lines=[LINE | {"limit_kva": rating}], sites=[{"node": "1", "load_kw": load_kw}])


def test_a_case_cannot_drop_a_constraint_by_calling_its_node_merged():
    lines = [LINE, LINE | {"from": "0", "to": "2"}, LINE | {"from": "0", "to": "3"}]
    assert case_with(lines=lines, merged=["1", "2"]).window().network.feeder.merged == ["2"]
