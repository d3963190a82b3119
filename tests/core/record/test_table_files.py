"""A run's rows on their way to the disk and back, and into the summary's extremes."""

import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from feedermarket_core.base.errors import RunError
from feedermarket_core.record import table_files
from feedermarket_core.record.arrow import to_arrow, to_numpy
from feedermarket_core.record.extremes import Extremes
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.summary import summarise
from feedermarket_core.record.table_files import TableFiles
from tests.stack import MEMORY, SMALL

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
NUMBERS = arrays(st.sampled_from([np.float64, np.int64, np.bool_]), st.integers(0, 30))


@seeded
@given(NUMBERS | st.lists(st.none() | st.text(), max_size=20), st.integers(0, 12), st.booleans())
def test_columns_are_converted_as_pyarrow_converts_them(values, cut, is_masked):
    if isinstance(values, np.ndarray):
        values = np.ma.masked_array(values[::2], np.arange(len(values[::2])) == 1) if is_masked else values[::-1]
    ours, theirs = to_arrow(values), pa.array(values, pa.string() if isinstance(values, list) else None)
    ours.validate(full=True)
    assert (ours.type, repr(ours.to_pylist())) == (theirs.type, repr(theirs.to_pylist()))

    column = pa.chunked_array([ours[:cut], ours[cut:]])
    assert to_numpy(column).dtype == column.to_numpy().dtype
    assert_array_equal(to_numpy(column), column.to_numpy())


def test_a_run_does_not_load_pandas(tmp_path):
    code = f"import sys, feedermarket; feedermarket.run(settings={SMALL | MEMORY}); sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def written(path, steps):
    files = TableFiles(path, lambda: steps, "a1", needs_seals=True)
    for step in range(steps):
        rows = {"step": to_arrow(np.full(step % 3, step)), "kw": to_arrow(np.arange(step % 3) + step / 10)}
        files.write_part(step, {"some": pa.table(rows)})
    return files


@pytest.mark.parametrize("steps", [range(7), range(2, 5), range(3, 4)])
@pytest.mark.parametrize("columns", [None, ["kw"]])
def test_rows_read_the_same_before_and_after_they_are_joined(tmp_path, monkeypatch, steps, columns):
    monkeypatch.setattr(table_files, "_ROUNDS_PER_GROUP", 2)
    files = written(tmp_path, 7)
    before = pa.concat_tables(files.read("some", columns, steps))
    files.join_parts(["some"], range(7))
    files.remove_parts()

    assert before["step"].to_pylist() == [step for step in steps for _ in range(step % 3)]
    assert pa.concat_tables(files.read("some", columns, steps)).equals(before)


def test_the_parts_of_an_unfinished_run_are_read_in_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(table_files, "_ROUNDS_PER_GROUP", 3)
    pieces = written(tmp_path, 8).read("some", None, range(8))

    assert [[chunk.to_pylist() for chunk in piece["step"].chunks] for piece in pieces] == [
        [[1, 2, 2]],
        [[4, 5, 5]],
        [[7]],
    ]


@pytest.mark.parametrize("damage", ["cut off", "changed", "empty", "missing"])
def test_a_damaged_part_is_refused_by_name(tmp_path, damage):
    files, part = written(tmp_path, 3), tmp_path / "parts" / "000002.zip"
    data = part.read_bytes()
    damaged = {"cut off": data[:200], "changed": data.replace(np.float64(1.2).tobytes(), bytes(8)), "empty": b""}
    part.unlink()
    if damage != "missing":
        part.write_bytes(damaged[damage])

    with pytest.raises(RunError, match=r"000002\.zip is (damaged|missing)"):
        list(files.read("some", None, range(3)))


@seeded
@given(arrays(float, (2, 4, 3), elements=st.sampled_from([np.nan, -1.0, 0.5, 2.0, np.inf])))
def test_the_extremes_are_the_first_of_the_whole_table(by_phase):
    found = Extremes.of(*by_phase)
    for extreme, merged, best in (
        (found.least(), np.fmin(*by_phase), np.nanmin),
        (found.most(), np.fmax(*by_phase), np.nanmax),
    ):
        if np.isnan(merged).all():
            assert extreme is None
        else:
            assert extreme == (best(merged), *np.argwhere(merged == best(merged))[0])
    assert_array_equal(found.has_gap, np.isnan(by_phase).all(axis=0).any(axis=1))


@pytest.mark.parametrize("run", ["small_run", "country_run"])
def test_a_summary_from_pieces_is_that_from_whole_columns(run, request):
    folder = RunFolder(request.getfixturevalue(run))
    rounds = folder.log.rounds()

    def column(table, name):
        return folder.table(table)[name].to_numpy()

    def by_round(table, names):
        return zip(*(np.split(column(table, name), rounds) for name in names), strict=True)

    whole, from_pieces = (summarise(folder.context, rounds, column, pieces) for pieces in (None, by_round))
    assert json.dumps(from_pieces) == json.dumps(whole) == json.dumps(folder.figures())
