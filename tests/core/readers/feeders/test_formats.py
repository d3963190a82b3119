import pytest

from feedermarket_core.readers.feeders.read import is_feeder_file, read_feeder
from feedermarket_core.readers.table.files import first_rows
from tests.core.readers.feeders.feeder_files import EXAMPLES, refusal, voltages

# From pandapower 3.5.6, on village.json.
VILLAGE_PU = [1.0, 0.9981754, 1.0143282, 1.0026187, 0.9974007, 0.9953109, 0.9996819, 0.9964202]


def is_feeder(path):
    return is_feeder_file(path, first_rows(path))


@pytest.mark.parametrize("name", ["village.m", "village.json", "village.dss"])
def test_the_village_is_the_same_in_each_format_under_any_name(write, name):
    path = write((EXAMPLES / name).read_text().encode("utf-16"), "village.txt")
    assert is_feeder(path)
    assert voltages(read_feeder(path)) == pytest.approx(dict(zip("12345678", VILLAGE_PU, strict=True)), abs=1e-6)


@pytest.mark.parametrize("text", ["Edit Vsource.Source pu=1.02", "new line.l1 bus1=a bus2=b", "Redirect Lines.txt"])
def test_a_part_of_an_opendss_script_is_known_as_one(write, text):
    assert is_feeder(write(["! feeder 1", text], "Master.txt"))
    assert not is_feeder(write(["New line. Readings of the new meter", "time,kwh"]))


def test_a_table_of_lines_is_told_from_meter_data(write, tmp_path):
    assert is_feeder(EXAMPLES / "street.csv")
    assert is_feeder(write(["Lines", "From;To;R;X", "a;b;1;1"]))
    assert not is_feeder(write(["from,to,load_kw", "2024-01-01 00:00,2024-01-01 00:30,1"]))
    assert not is_feeder(write(b"\0\1\2"))
    assert not is_feeder(tmp_path / "gone.csv")


@pytest.mark.parametrize(
    ("name", "message"), [("a.mat", "savecase"), ("a.p", "to_json"), ("a.json", "no table of buses")]
)
def test_a_file_of_a_related_format_is_refused_with_how_to_convert_it(write, name, message):
    assert message in refusal(write("{}", name))
