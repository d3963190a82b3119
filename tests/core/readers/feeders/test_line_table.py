import openpyxl
import pytest

from feedermarket_core.readers.feeders.read import read_feeder
from feedermarket_core.readers.feeders.result import Load
from tests.core.readers.feeders import feeder_files as files
from tests.core.readers.feeders.feeder_files import lines_of, notes_of, refusal

STREET = (files.EXAMPLES / "street.csv").read_text()
HEAD = "from,to,r_ohm,x_ohm"


def test_a_table_keeps_its_ohms_ratings_loads_and_coordinates(write):
    file = read_feeder(write(STREET))
    line = lines_of(file)["pole5"]
    assert (file.feeder.root, file.feeder.base_kv, file.base_kv_known) == ("transformer", 0.4, True)
    assert (line.near, line.r_ohm, line.x_ohm, line.limit_kva) == ("pole4", 0.0192, 0.0027, 100)
    assert Load("lane2", 6, 2) in file.loads
    assert files.sites_of(file)["lane2"].position == (115, 35)
    assert "out of service: lane2-pole4 (line 10)" in notes_of(file)


@pytest.mark.parametrize(
    "saved",
    [
        STREET.replace("\n", "\r\n").encode("utf-16"),
        ("Straße\n\n" + STREET.replace(",", ";").replace(".", ",")).encode("cp1252"),
        STREET.replace(HEAD, "From Bus,To Bus,R (Ω),X [ohm]").replace("\npole2", "\nPOLE2").encode("utf-8-sig"),
    ],
)
def test_a_table_as_people_save_it_gives_the_same_feeder(write, saved):
    file, clean = read_feeder(write(saved)), read_feeder(write(STREET))
    assert (file.feeder, file.loads) == (clean.feeder, clean.loads)


def test_a_workbook_with_numbered_buses(tmp_path):
    book = openpyxl.Workbook()
    for row in (HEAD.split(","), [1, 2, 0.5, 0.25], ["2", 3.0, 0, 0]):
        book.active.append(row)
    book.save(tmp_path / "lines.xlsx")
    feeder = read_feeder(tmp_path / "lines.xlsx", base_kv=11).feeder
    assert [(line.near, line.far, line.r_ohm) for line in feeder.lines] == [("1", "2", 0.5), ("2", "3", 0)]


def test_units_come_from_the_names_of_columns(write):
    path = write(["from,to,R (ohm/km),X (ohm/km),length_m,rating_A,P (MW),owner", "a,b,0.4,0.1,250,100,0.02,us"])
    file = read_feeder(path, base_kv=0.4)
    line = file.feeder.lines[0]
    assert (line.r_ohm, line.x_ohm, line.limit_kva, file.loads[0].kw) == pytest.approx((0.1, 0.025, 40 * 3**0.5, 20))
    assert "not read: owner" in notes_of(file)
    assert not read_feeder(path).base_kv_known


def test_ohms_at_another_voltage_are_referred(write):
    file = read_feeder(write([f"{HEAD},base_kv", "a,b,25,0,10", "b,c,0.1,0,0.4", "c,d,0.2,0,0.4"]), base_kv=0.4)
    assert [line.r_ohm for line in file.feeder.lines] == pytest.approx([0.04, 0.1, 0.2])


@pytest.mark.parametrize(
    ("rows", "root", "nodes"),
    [
        (["b,c,1,1,", "a,b,1,1,"], None, ["a", "b", "c"]),
        (["a,b,1,1,", "c,b,1,1,"], "C", ["c", "b", "a"]),
        (["a,Source,1,1,", "b,a,1,1,", "c,a,1,1,"], None, ["Source", "a", "b", "c"]),
        (["a,b,1,1,no", "b,c,1,1,yes", "c,d,1,1,no"], None, ["a", "b"]),
        (["a,b,1,1,", "b,a,1,1,"], None, ["a", "b"]),
    ],
)
def test_the_root(write, rows, root, nodes):
    assert read_feeder(write([f"{HEAD},open", *rows]), root=root).feeder.nodes() == nodes


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([HEAD, "a,b,1,1", "bb,c,1,1"], "any of the buses a, bb could be the root"),
        ([HEAD, "a,b,1,1", "b,c,1,1", "c,a,1,1"], "closes the loop b - a - c - b"),
        ([HEAD, "a,b,,1"], "line 2, column 'r_ohm': '' is not a number"),
        ([HEAD, "a,b,1,-1"], "line 2, column 'x_ohm': '-1' is negative"),
        ([HEAD, "a,A,1,1"], "line 2: the line starts and ends at bus 'a'"),
        (["from,to,r,x", "a,b,1,1"], "no column 'r_ohm'"),
        ([f"{HEAD},rating", "a,b,1,1,200"], "Name it limit_kva or limit_a"),
        ([f"{HEAD},load_kw,p_mw", "a,b,1,1,2,2"], "mean the same"),
        ([f"{HEAD},load_kw", "a,b,1,1,2", "a,b,1,1,2"], "line 3: bus 'b' already has a load on line 2"),
        ([f"{HEAD},closed", "a,b,1,1,yes", "b,c,1,1,"], "line 3, column 'closed'"),
        ([f"{HEAD},base_kv", "a,b,1,1,11000"], "not between 0.001 and 1,000 kV"),
    ],
)
def test_a_doubtful_table_is_refused(write, rows, message):
    assert message in refusal(write(rows))
