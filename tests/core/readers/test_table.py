import csv
import gzip
import io
import tracemalloc
import zipfile
from datetime import date, datetime, time

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.table import TableOptions, delimited, files, read_table, rows
from tests.fuzz.capped import within_the_cap_on_time

CLEAN = "from,to,r_ohm\na,b,0.5\nb,c,1200.25\n"


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, content in sheets.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        (CLEAN, [2, 3]),
        (CLEAN.replace(",", "\t").encode("utf-16"), [2, 3]),
        (CLEAN.replace(",", " | ").rstrip(), [2, 3]),
        ("From;TO;R (Ohm)\r\na;b;0,5\r\nb;c;1.200,25\r\n", [2, 3]),
        ("sep=;\nfrom;to;r_ohm\na;b;0.5\nb;c;1 200.25\n", [3, 4]),
        ('"from","to","r_ohm"\n"a","b","0,5"\n"b","c","1200,25"\n', [2, 3]),
        ('Lines, as built,,\n"of the\nnorth",,\n,,\nfrom,to,r_ohm,\n\na,b,5e-1,\n,,\nb,c,"1,200.25",\n\n', [7, 9]),
        ("Drawn,2024,by us\nfrom,to,r_ohm\na,b,.5\nfrom,to,r_ohm\nb,c,+1200.25\n", [3, 5]),
        (gzip.compress(CLEAN.encode(), mtime=0), [2, 3]),
        (zipped({"x/lines.csv": CLEAN, "notes.pdf": b"\0", "__MACOSX/._lines.csv": b"\0", "a.txt": "Hello"}), [2, 3]),
    ],
    ids=range(10),
)
def test_files_as_people_save_them_give_the_clean_table_with_true_lines(write, content, lines):
    table = read_table(write(content), known=["from", "to", "r_ohm"])
    assert table.texts(table.require("from")) == ["a", "b"]
    assert table.numbers(table.require("resistance", "r_ohm")).tolist() == [0.5, 1200.25]
    assert table.lines.tolist() == lines


def test_a_header_is_found_by_its_width_when_no_name_is_known(write):
    table = read_table(write("A title\n\n" + CLEAN))
    assert (table.names, table.row(1)) == (("from", "to", "r_ohm"), ["b", "c", "1200.25"])


def test_a_workbook_keeps_its_row_numbers_and_typed_cells(write):
    content = [[], [], [None, "Node", "When", "At", "kW"], [None, 7, date(2012, 7, 1), time(0, 30), 0.1], []]
    content.append([None, "8", datetime(2012, 7, 1, 13, 30), time(1), "1.5"])
    table = read_table(
        write(workbook({"Read me": [["Node", "Where it is"], ["kW", "Power"]], "Data": content})), ["node"]
    )
    assert table.place(1).endswith("(sheet Data) line 6")
    assert table.texts(table.require("node")) == ["7", "8"]
    assert table.numbers(table.require("kw")).tolist() == [0.1, 1.5]
    assert np.diff(table.times(table.columns[table.require("when")]).wall).tolist() == [13.5 * 3600]


def test_one_of_several_sheets_must_be_chosen(write):
    path = write(workbook({"North": [["a", "b"], [1, 2]], "South": [["a", "b"], [3, 4]]}))
    with pytest.raises(InputError, match=r"sheet North.*sheet South.*Set fleet\.sheet"):
        read_table(path, options=TableOptions(section="fleet"))
    with pytest.raises(InputError, match=r"no sheet 'West'.*'North', 'South'"):
        read_table(path, options=TableOptions(sheet="West"))
    assert read_table(path, options=TableOptions(sheet="south")).matrix([0, 1]).tolist() == [[3, 4]]


def test_parquet_keeps_every_digit_and_its_time_zone(tmp_path):
    columns = {"t": pa.array([0, 1800], pa.timestamp("s", "Australia/Sydney")), "x": [0.1 + 0.2, None]}
    parquet.write_table(pa.table(columns), tmp_path / "a.parquet")
    table = read_table(tmp_path / "a.parquet")
    np.testing.assert_array_equal(table.numbers(1), [0.1 + 0.2, np.nan])
    times = table.times(table.columns[0])
    assert (times.wall - times.offset).tolist() == [0, 1800]
    assert table.place(1, 1).endswith("a.parquet row 2, column 'x'")


@pytest.mark.parametrize(("content", "decimal"), [('a,b\nx,"1,234"\n', "point"), ("a;b\nx;1.234\n", "comma")])
def test_a_mark_that_could_group_thousands_is_asked_about(write, content, decimal):
    with pytest.raises(InputError, match=r"line 2, column 'b': '1.234' may have decimals.*Set fleet\.decimal"):
        read_table(write(content), options=TableOptions(section="fleet")).numbers(1)
    assert read_table(write(content), options=TableOptions(decimal=decimal)).numbers(1).tolist() == [1234]


def test_the_decimal_mark_is_learnt_from_other_columns(write):
    assert read_table(write("a\tb\n0,5\t1,234\n")).numbers(1).tolist() == [1.234]
    assert read_table(write("a;b\n0.5;1.234\n")).numbers(1).tolist() == [1.234]


def test_blank_cells_and_their_spellings_are_nan(write):
    values = read_table(write("a,b\nx,\nx,NA\nx,#N/A\nx\nx,−2\n"), ["a"]).numbers(1)
    np.testing.assert_array_equal(values, [np.nan] * 4 + [-2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no data"),
        ("a,b\n", "no rows below the header on line 1"),
        ("a,c\n1,2\n", "no column 'b'. Its columns are a, c"),
        ("a,b,B\n1,2,3\n", "two columns are named 'b'"),
        ("a,b\n1,2\n1,2\n1,2,5\n", "line 4: 3 cells, but the header on line 1 has 2"),
        ('a,b\n1,2\n"1,2\n1,2\n', "line 3: a quote is opened and never closed"),
        ("a,b\n1,inf\n", "line 2, column 'b': 'inf' is not a number"),
        ("a,b\n1,1e999\n", "'1e999' is too large"),
        ("a;b\n1;0,5\n1;0,7\n1;0.5\n", "line 4, column 'b': '0.5' does not fit the decimal comma"),
        (zipped({"a.csv": CLEAN})[:-30], "cannot be unpacked"),
        (zipped({"a.csv": CLEAN}).replace(b"a.csv", b"", 1), "cannot be unpacked"),
        (gzip.compress(CLEAN.encode())[:-9], "cannot be unpacked"),
        (zipped({"xl/workbook.xml": "<"}), "cannot be read as a workbook"),
        (b"PAR1 and no more", "cannot be read as a Parquet table"),
    ],
    ids=range(14),
)
def test_faults_name_the_place_and_the_value(write, content, message):
    with pytest.raises(InputError, match=message):
        table = read_table(write(content), ["a"])
        table.numbers(table.require("b"))


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a.zip": zipped({"a.csv": data})})])
def test_an_archive_that_unpacks_beyond_the_limit_is_refused(write, monkeypatch, pack):
    monkeypatch.setattr(files, "MOST_BYTES", 10_000)
    with pytest.raises(InputError, match=r"unpacks to more than the limit of 0\.01 MB"):
        read_table(write(pack(b"1,2\n" * 3000)))


def test_too_many_cells_are_refused(write, monkeypatch):
    monkeypatch.setattr(rows, "MOST_CELLS", 100)
    with pytest.raises(InputError, match="more than the limit of 100 cells"):
        read_table(write("1,2\n" * 51))


def test_a_stray_cell_in_the_far_corner_of_a_sheet_is_refused_before_loading(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="more than the limit of 100,000,000 cells"):
        read_table(tmp_path / "a.xlsx")


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(st.text('a1é ,"\n', max_size=4), max_size=4), max_size=12), st.integers(1, 30))
def test_splitting_agrees_with_the_csv_module_wherever_blocks_end(content, block):
    buffer = io.StringIO()
    expected = []
    for row in content:
        line = buffer.getvalue().count("\n") + 1
        csv.writer(buffer, lineterminator="\n").writerow(row)
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            expected.append((line, cells))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_BLOCK_CHARACTERS", block)
        found = delimited.split_text(buffer.getvalue(), "a.csv", "")
    assert [(found.lines[row], found.row(row)) for row in range(len(found))] == expected


def test_a_matrix_read_in_pieces_keeps_values_and_lines(write, monkeypatch):
    monkeypatch.setattr("feedermarket_core.readers.table.table._CELLS_AT_ONCE", 4)
    lines = ["k,a,b,c", *(f"x,{row},{row}.5,y" for row in range(9))]
    assert read_table(write(lines)).matrix([1, 2]).tolist() == [[row, row + 0.5] for row in range(9)]
    with pytest.raises(InputError, match="line 11, column 'b': 'z'"):
        read_table(write([*lines, "x,1,z,y"])).matrix([1, 2])


def test_a_small_file_reserves_little_memory(write):
    path = write(CLEAN)
    tracemalloc.start()
    read_table(path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < rows.MOST_BYTES / 10


def test_a_long_run_of_digits_does_not_stall_the_search_for_the_header(write):
    with within_the_cap_on_time():
        assert read_table(write(f"{CLEAN}{'1' * 50_000}x,d,1\n")).names == ("from", "to", "r_ohm")


def test_a_wide_table_is_searched_for_many_names_quickly(write):
    table = read_table(write([",".join(f"c{at}" for at in range(20_000)), "1"]))
    with within_the_cap_on_time():
        assert [table.find(f"C {at}") for at in range(1000)] == list(range(1000))


def test_too_many_columns_are_refused_before_repeats_of_the_header_are_sought(write, monkeypatch):
    monkeypatch.delattr(rows.Rows, "take")
    with pytest.raises(InputError, match="line 1: more than the limit of 50,000 columns"):
        read_table(write(["a," * 50_001] * 2))


def test_a_zip_member_without_a_name_is_read(write):
    assert len(read_table(write(zipped({zipfile.ZipInfo(""): CLEAN})))) == 2


def test_archives_inside_an_archive_share_one_limit_on_their_files(write):
    inner = zipped({f"{at}.pdf": "" for at in range(7000)})
    with pytest.raises(InputError, match=r"\(c\.zip\): unpacks to more than the limit of 20,000 files"):
        read_table(write(zipped(dict.fromkeys(["a.zip", "b.zip", "c.zip"], inner))))


def edited_workbook(old, new):
    with zipfile.ZipFile(io.BytesIO(workbook({"a": [["at", "kw"], [datetime(2012, 7, 1), 1]]}))) as archive:
        return zipped({name: archive.read(name).replace(old, new) for name in archive.namelist()})


def test_a_workbook_with_a_date_beyond_all_range_is_refused(write):
    with pytest.raises(InputError, match=r"a\.xlsx: cannot be read as a workbook"):
        read_table(write(edited_workbook(b"<v>41091</v>", b"<v>-1e300</v>"), "a.xlsx"))


def test_a_stray_cell_far_from_a_small_table_is_refused(write):
    with pytest.raises(InputError, match="reaches to row 99,999 and column 100, with only 4 cells"):
        read_table(write(edited_workbook(b'r="A2"', b'r="CV99999"')))
