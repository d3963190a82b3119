import math

import numpy as np
import pytest
from hypothesis import given

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.feeders.matlab import MatlabScript
from feedermarket_core.readers.feeders.read import read_feeder
from tests.core.readers.feeders import feeder_files as files
from tests.core.readers.feeders.feeder_files import refusal

CASE = """function mpc = small
mpc.baseMVA = 10;
mpc.bus = [ % in kVA
  1 3   0 0 0 0   1 1 0 12.5 1 1 1;
  2 1 100 0 0 0.3 1 1 0 12.5 1 1 1;
  3 1 200 0 0 0   1 1 0 12.5 1 1 1;
];
mpc.gen = [1 0 0 9 -9 1.03 10 1 9 0];
mpc.branch = [
  1 2 0.5 0.25 0 4 0 0 0 0 1
  3 2 1.5 0.75 0 0 0 0 0 0 1
];
mpc.bus_name = {'a; 100%'; 'it''s}'; 'c'};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
pf = 0.8;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
mpc.bus(:, PD) = mpc.bus(:, PD) * pf;
"""


@pytest.mark.parametrize("saved", [CASE, CASE.replace("\n", "\r\n").encode("utf-16"), CASE.replace("mpc", "s") + "end"])
def test_the_conversions_at_the_end_of_a_case_are_followed(write, saved):
    file = read_feeder(write(saved, "small.m"))
    assert [(line.near, line.r_ohm, line.limit_kva) for line in file.feeder.lines] == [
        ("1", 0.5, 4e3),
        ("2", 1.5, None),
    ]
    assert [complex(load.kw, load.kvar) for load in file.loads] == pytest.approx([80 + 60j, 160 + 120j])
    assert (file.feeder.v_root_pu, files.sites_of(file)["2"].shunt_kvar) == (1.03, -300)


def test_a_case_of_version_1(write):
    old = CASE.replace("mpc = small", "[baseMVA, bus, gen, branch] = small").replace("mpc.", "")
    assert read_feeder(write(old, "old.m")).feeder == read_feeder(write(CASE, "new.m")).feeder


def test_charging_lies_behind_the_tap(write):
    sites = files.sites_of(read_feeder(write(CASE + "mpc.branch(2, [5 9]) = [0.01 1.25];", "a.m")))
    assert (sites["3"].shunt_kvar, sites["2"].shunt_kvar) == pytest.approx((-50 / 1.25**2, -350))


def test_a_generator_at_a_load_bus_is_fixed_and_no_load(write):
    file = read_feeder(write(CASE + "mpc.gen = [mpc.gen; 3 0.05 0.01 0 0 1 1 1 1 0];", "a.m"))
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
    assert message in refusal(write(CASE + change, "a.m"))


@files.quick
@given(files.damaged(CASE, ["", "0", "-", "1e308", "1e-320", "Inf", "[]", *"[](){}':;,\n^", "end", "..."]))
def test_a_damaged_case_never_crashes(write, text):
    files.assert_read_or_refused_by_name(write(text, "a.m"))
