import csv
import io
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pytest

from feedermarket_core.formats.csv import write_csv


def written(*pieces):
    file = io.BytesIO()
    write_csv([pa.table(piece) for piece in pieces], file)
    return list(csv.reader(io.StringIO(file.getvalue().decode(), newline="")))


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()], ids=str)
@pytest.mark.parametrize("text", ["=1+1", "+1", "-A1", "@SUM(A1)", "  =1", "\t1", "\r1", "\n=1"])
def test_text_that_a_spreadsheet_would_run_gets_an_apostrophe(text, kind):
    assert written({"node": pa.array([text], kind), "step": [0]}) == [["node", "step"], ["'" + text, "0"]]


def test_other_text_and_negative_numbers_are_kept():
    names, values = ["a-1", 'x,"y"', "Müller", "a\r=1"], [-1.5, 0.1 + 0.2, -1e-12, 0.0]
    rows = written({"node": names, "p_kw": values})[1:]
    assert [(name, float(value)) for name, value in rows] == list(zip(names, values, strict=True))


def test_pieces_share_one_header_and_times_keep_their_offset_across_a_clock_change():
    first, kind = datetime(2012, 3, 31, 15, 30, tzinfo=UTC), pa.timestamp("us", "Australia/Sydney")
    pieces = [{"time": pa.array([first + timedelta(hours=later)], kind)} for later in (0, 1)]
    assert written(*pieces) == [["time"], ["2012-04-01T02:30:00+11:00"], ["2012-04-01T02:30:00+10:00"]]
