import numpy as np
import pytest

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.table import TableOptions, read_table
from tests.fuzz.capped import within_the_cap_on_time


@pytest.fixture
def times(write):
    def times(*cells, day_first=None):
        options = TableOptions(day_first=day_first, section="tariff")
        table = read_table(write(["when|x", *(f"{cell}|1" for cell in cells)]), options=options)
        found = table.times(table.columns[0])
        return [str(moment)[:16] for moment in found.wall.astype("datetime64[s]")], found.offset / 3600, found.note

    return times


@pytest.mark.parametrize(
    "cell",
    [
        "2012-07-14T13:30",
        "2012/7/14 13:30:00.000",
        "2012-07-14 13:29:59.999",
        "14/07/2012 13:30",
        "7/14/2012 1:30 PM",
        "14.07.12 13.30",
        "14-Jul-12 1:30pm",
        "Saturday, July 14th, 2012 13:30",
        "201207141330",
        "20120714T133000",
        "41104.5625",
    ],
)
def test_spellings_of_one_moment(times, cell):
    wall, offset, _ = times(cell)
    assert wall == ["2012-07-14T13:30"]
    assert np.isnan(offset[0])


@pytest.mark.parametrize(
    ("cell", "hours"),
    [("2012-07-14 13:30Z", 0), ("2012-07-14T13:30:00+09:30", 9.5), ("2012-07-14 13:30 -0330", -3.5), ("1342272600", 0)],
)
def test_offsets_are_kept(times, cell, hours):
    wall, offset, _ = times(cell)
    assert (wall, offset[0]) == (["2012-07-14T13:30"], hours)


def test_midnight_may_be_24_00_or_12_am(times):
    assert times("2012-07-13 24:00", "2012-07-14 12:00 AM", "2012-07-14")[0] == ["2012-07-14T00:00"] * 3


def test_one_clear_date_settles_the_order_of_day_and_month(times):
    wall, _, note = times("7/12/2012", "7/13/2012")
    assert (wall[0], note) == ("2012-07-12T00:00", "Dates are read with the month first.")
    assert times("1/7/2012", day_first=True)[0] == ["2012-07-01T00:00"]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1/1/2012", "2/1/2012"], r"line 3: '2/1/2012' may have the day or the month first. Set tariff\.day_first"),
        (["13/1/2012", "1/14/2012"], "line 3: '1/14/2012' is not a date with the day first"),
        (["23-07-01", "23-07-02"], "may have the year first or last"),
        (["2012-07-01", ""], "line 3: '' is not a date"),
        (["2012-07-01 25:00"], "is not a date or time"),
        (["2012-07-01 10:00 EST"], "is not a date or time"),
    ],
)
def test_doubtful_dates_are_refused(times, cells, message):
    with pytest.raises(InputError, match=message):
        times(*cells)


def test_a_long_run_of_spaces_in_a_time_is_refused_quickly(times):
    with within_the_cap_on_time(), pytest.raises(InputError, match=r"line 2: .* is not a date or time"):
        times(f'"2012-07-14 1:00{" " * 2000}x\ny"')


def test_a_long_run_of_spaces_is_quickly_found_not_to_fit_a_stated_format(read):
    with within_the_cap_on_time(), pytest.raises(InputError, match=r"does not fit meters\.time_format"):
        read(["start,load_kwh", f"2012-07-14{' ' * 100_000}x,1"], time_format="%Y %j")
