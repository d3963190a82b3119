import gzip
import json
from dataclasses import replace
from functools import reduce
from operator import getitem

import numpy as np
import pytest

from feedermarket_core.base.errors import InputError
from feedermarket_core.formats.case import read_case
from feedermarket_core.formats.result import clear_case
from feedermarket_core.model.charges import Charges
from feedermarket_core.model.fleet import LABELS
from tests.core.market.printed import solve_printed
from tests.core.market.windows import case_of, plain_fleet, random_window, tariff, window_of

WINDOW = random_window(0, aggregators=3, steps=2, upstream=tariff([20, 30], [5, -2]))
IDS = ["Müller", "b", "c"]
STORAGE = ("aggregators", 0, "storages", 0)


def text_with(*changes):
    """The window's case as JSON. Each change is a path of keys and then the value to put there."""
    case = case_of(WINDOW, IDS)
    for *path, key, value in changes:
        reduce(getitem, path, case)[key] = value
    return json.dumps(case, ensure_ascii=False, indent=1)


def rates(import_c_per_kwh, export_c_per_kwh):
    return {"import_c_per_kwh": import_c_per_kwh, "export_c_per_kwh": export_c_per_kwh}


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "case.json"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_case(path)

    return read


@pytest.mark.parametrize("packing", ["utf-8", "utf-8-sig", "utf-16", "cp1252", "gzip"])
def test_a_described_window_reads_back_exactly(read, packing, caplog):
    case = read(gzip.compress(text_with().encode()) if packing == "gzip" else text_with().encode(packing))
    window = case.window()

    assert [aggregator.id for aggregator in case.aggregators] == IDS
    for name, values in WINDOW.fleet.arrays().items():
        assert name in LABELS or np.array_equal(getattr(window.fleet, name), values), name
    assert np.array_equal(window.network.per_kw[:, window.point], WINDOW.network.per_kw[:, WINDOW.point])
    assert case_of(window, IDS) == case_of(WINDOW, IDS)
    assert ("is read as Windows-1252" in caplog.text) == (packing == "cp1252")


def test_an_island_without_storage_reads_back(read):
    case = read(json.dumps(case_of(random_window(1, 3, 2, storages=(0, 0)), IDS)))
    assert case.upstream is None
    assert case.window().fleet.u_min_kw.shape == (0, 2)


def test_a_result_holds_the_optimum_under_its_own_envelopes(read):
    result = json.loads(json.dumps(clear_case(read(text_with()), "fast"), allow_nan=False))
    printed = solve_printed(WINDOW, np.array([aggregator["envelope"] for aggregator in result["aggregators"]]))

    assert result["welfare_c"] == pytest.approx(printed.objective_c, rel=1e-7)
    assert np.vstack([aggregator["u_kw"] for aggregator in result["aggregators"]]) == pytest.approx(
        printed.u_kw, abs=1e-5
    )
    assert result["energy_price_c_per_kwh"] == pytest.approx(printed.energy_c_per_kwh, abs=1e-5)


def test_a_result_states_the_charges_that_its_incomes_and_its_welfare_include(read):
    fleet = plain_fleet([[3.0], [-5.0]])
    window = window_of(fleet, ["hub", "hub"], upstream=tariff([36], [4]), step_hours=1.0)
    free = clear_case(read(json.dumps(case_of(window, IDS[:2]))), "fast")
    assert "network_charge_c" not in free["aggregators"][0]

    charged = replace(window, charges=Charges(np.array([4.0]), np.array([1.0])))
    result = clear_case(read(json.dumps(case_of(charged, IDS[:2]))), "fast")
    assert result["energy_price_c_per_kwh"] == pytest.approx([36])
    assert [own["network_charge_c"] for own in result["aggregators"]] == pytest.approx([3 * 1, 5 * 4])
    assert [own["income_c"] for own in result["aggregators"]] == pytest.approx([3 * 35, -5 * 40])
    assert result["welfare_c"] == pytest.approx(-2 * 36 - 23)


def test_prices_that_cross_by_a_rounding_error_are_cleared(read):
    """A run's rates are sums and means, so those that are meant to cancel may not."""
    upstream = ("upstream", "import_c_per_kwh", 0, 0.3), ("upstream", "export_c_per_kwh", 0, 0.1 + 0.2)
    case = read(text_with(*upstream, ("local_charges", rates([0.3, 1], [-0.1 - 0.2, 0]))))
    fast, general = (clear_case(case, solver)["welfare_c"] for solver in ("fast", "piqp"))
    assert fast == pytest.approx(general, rel=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("format", "feedermarket-case/2"), "newer than feedermarket-case/1. Upgrade"),
        (("format", "feedermarket-result/1"), "expected format = 'feedermarket-case/1'"),
        (("step_hour", 0.5), "step_hour: unknown key. Did you mean 'step_hours'?"),
        (("step_hours", True), "step_hours: should be a valid number"),
        (("step_hours", "0.5"), "Write the number without quotes"),
        (("aggregators", 1, "node", "suny"), "[1].node: 'suny' is not a node of the feeder. Did you mean 'sunny'?"),
        (("aggregators", 1, "id", "c"), "the id 'c' is used 2 times"),
        (("aggregators", 2, "net_supply_kw", 1, float("nan")), "aggregators[2].net_supply_kw[1]: should be a finite"),
        (("aggregators", 2, "sheddable_kw", [1.0]), "aggregators[2].sheddable_kw: has 1 steps"),
        ((*STORAGE, "wear_weight", 0), "storages[0].wear_weight: should be greater than 0"),
        ((*STORAGE, "efficiency", True), "storages[0].efficiency: should be a valid number"),
        ((*STORAGE, "u_min_kw", 1, 99), "u_min_kw: is above u_max_kw in step 1"),
        (("upstream", "export_c_per_kwh", 0, 21), "export_c_per_kwh: is above import_c_per_kwh in step 0"),
        (("local_charges", rates([3, 1], [0, -1.5])), "export_c_per_kwh add up to -0.5 in step 1"),
        (("local_charges", rates([3], [1, 1, 1])), "local_charges.export_c_per_kwh: has 3 steps"),
        (("local_charges", {"import_c_per_kwh": [3, 3]}), "local_charges.export_c_per_kwh: is missing"),
        (("feeder", "lines", 3, "to", "sunny"), "closes the loop mid - hub - sunny - mid"),
    ],
)
def test_a_bad_value_is_named_by_its_place(read, change, message):
    with pytest.raises(InputError) as raised:
        read(text_with(change))
    assert message in str(raised.value)


@pytest.mark.parametrize(
    "changes",
    [
        [("step_hours", 0), (*STORAGE, "wear_weight", 0), ("aggregators", 2, "p_max_kw", float("inf"))],
        [("aggregators", 1, "node", "x"), ("aggregators", 2, "id", "b"), (*STORAGE, "x_min_kwh", 999)],
    ],
    ids=["of single values", "between values"],
)
def test_problems_are_listed_together(read, changes):
    with pytest.raises(InputError) as raised:
        read(text_with(*changes))
    assert len(raised.value.problems) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (" \n", "the file is empty"),
        ("[]", "names no format"),
        ('{"a": 1, "a": 2}', "the key 'a' stands twice"),
        ('{"a": 1,\n}', "comma"),
        ('{\n// note\n"a": 1}', "line 2, column 1: .* JSON has no comments"),
        ("```json\n{}\n```", "Remove the lines that start with ```"),
        ('{"a":\u00a01}', "no-break space"),
        (gzip.compress(b"{}" * 99, mtime=0)[:-9], "the gzip file is damaged"),
    ],
)
def test_a_file_that_is_no_case_says_why(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
