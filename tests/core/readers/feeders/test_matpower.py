import math

import numpy as np
import pytest

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.feeders.matlab import MatlabScript
from feedermarket_core.readers.feeders.read import read_feeder
from tests.core.readers.feeders import feeder_files as files
from tests.core.readers.feeders.feeder_files import SMALL_CASE, refusal
from tests.fuzz.capped import within_the_cap_on_time


@pytest.mark.parametrize(
    "saved", [SMALL_CASE, SMALL_CASE.replace("\n", "\r\n").encode("utf-16"), SMALL_CASE.replace("mpc", "s") + "end"]
)
def test_the_conversions_at_the_end_of_a_case_are_followed(write, saved):
    file = read_feeder(write(saved, "small.m"))
    assert [(line.near, line.r_ohm, line.limit_kva) for line in file.feeder.lines] == [
        ("1", 0.5, 4e3),
        ("2", 1.5, None),
    ]
    assert [complex(load.kw, load.kvar) for load in file.loads] == pytest.approx([80 + 60j, 160 + 120j])
    assert (file.feeder.v_root_pu, files.sites_of(file)["2"].shunt_kvar) == (1.03, -300)


def test_a_case_of_version_1(write):
    old = SMALL_CASE.replace("mpc = small", "[baseMVA, bus, gen, branch] = small").replace("mpc.", "")
    assert read_feeder(write(old, "old.m")).feeder == read_feeder(write(SMALL_CASE, "new.m")).feeder


def test_charging_lies_behind_the_tap(write):
    sites = files.sites_of(read_feeder(write(SMALL_CASE + "mpc.branch(2, [5 9]) = [0.01 1.25];", "a.m")))
    assert (sites["3"].shunt_kvar, sites["2"].shunt_kvar) == pytest.approx((-50 / 1.25**2, -350))


def test_a_generator_at_a_load_bus_is_fixed_and_no_load(write):
    file = read_feeder(write(SMALL_CASE + "mpc.gen = [mpc.gen; 3 0.05 0.01 0 0 1 1 1 1 0];", "a.m"))
    assert (files.sites_of(file)["3"].load_kw, len(file.loads)) == (-50, 2)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a = [1 -2, 3 - 4, 5-6 +7]", [[1, -2, -1, -1, 7]]),
        ("a = [-2^2 2^-1 2^3^2 8/2/2 1.5d1]", [[-4, 0.5, 64, 2, 15]]),
        ("a = [50/3 12/sqrt(3) pi (2)]", [[50 / 3, 12 / math.sqrt(3), math.pi, 2]]),
        ("a = [1 2; 3 4]; b = a; b(1, 1) = 9; a(end, :) = a(:, 1)'", [[1, 2], [1, 3]]),
        ("a = 1./[1:2:5] .* 2", [[2, 2 / 3, 0.4]]),
        ("a = 1;\n%{\na = 2;\n%}\nreturn\na = 3;", [[1]]),
    ],
)
def test_arithmetic_is_matlabs(text, value):
    np.testing.assert_allclose(MatlabScript(text, "a.m", {}).values["a"], value)


@pytest.mark.parametrize(
    "text",
    [
        "system('ls')",
        "if a > 1",
        "a = scale_load(2, a)",
        "a = [1 2; 3]",
        "a = [1 0,5 2]",
        "a = a * a",
        "a(3, 1) = 1",
        "a(1, :) = []",
        "a = 1:1e12",
        "a = " + "(" * 500,
        "a = [1 2",
    ],
)
def test_a_statement_that_cannot_be_followed_is_refused_with_its_line(text):
    with pytest.raises(InputError, match=r"a\.m line 2: cannot follow"):
        MatlabScript(f"a = [1 2; 3 4];\n{text}", "a.m", {})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("mpc.gen = [mpc.gen; 3 0 0 0 0 1 1 1 1 0]; mpc.bus(3, 2) = PV;", "holds the voltage of bus 3"),
        ("mpc.branch(2, 1) = 7;", "branch 2 is at bus 7"),
        ("mpc.bus(3, 1) = 2;", "two buses have the number 2"),
        ("mpc.bus(2, PD) = acos(2);", "mpc.bus row 2: PD is nan"),
        ("mpc.branch = mpc.branch(:, 1:4);", "has 4 columns"),
        ("mpc.dcline = [2 3 1];", "DC line"),
    ],
)
def test_a_faulty_case_is_refused(write, change, message):
    assert message in refusal(write(SMALL_CASE + change, "a.m"))


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("a = -1e308:1e308;", "the ends of a range are too far apart"),
        ("a = 1:5e6; none = a([], :);" + "b = none(:, :);" * 5, "computes more than the limit"),
        ("k = (1:200001)'; mpc.bus = [k k k k k k k k k k];", "mpc.bus has 200,001 rows. The limit is 200,000"),
    ],
    ids=["a range that overflows", "indices of an empty matrix", "rows from a range"],
)
def test_a_short_statement_cannot_ask_for_endless_work(write, statements, message):
    assert message in refusal(write(SMALL_CASE + statements, "a.m"))


def test_an_output_is_set_quickly_among_many_variables():
    text = "function mpc = a\n" + "".join(f"x{at} = 1; mpc = {at};" for at in range(12_000))
    with within_the_cap_on_time():
        assert MatlabScript(text, "a.m", {}).values["mpc"] == 11_999
