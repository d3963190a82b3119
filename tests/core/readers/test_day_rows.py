from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from feedermarket_core.base.errors import InputError

SYDNEY = "Australia/Sydney"
ENDS = [f"{minutes // 60 % 24}:{minutes % 60:02}" for minutes in range(30, 1441, 30)]
NET = ",".join(["Customer", "date", *ENDS])
RAW = [
    '"Solar homes, see the ""notes"""' + "," * 53,
    ",".join(["Customer", "Generator Capacity", "Postcode", "Consumption Category", "date", *ENDS, "Row Quality"]),
]
RAMP = [float(slot % 7 + slot) for slot in range(1, 49)]


def net_row(customer, date, values):
    return ",".join(map(str, [customer, date, *np.broadcast_to(values, 48)]))


def raw_row(customer, category, date, values, quality=""):
    return net_row(f"{customer},1.5,2000,{category}", date, values) + f",{quality}"


def from_midnight(meters, steps):
    return meters.series(meters.first_midnight(SYDNEY), steps, 30, SYDNEY)


def test_net_layout_is_kwh_of_import_and_ends_with_the_midnight_column(read):
    meters = read([NET, net_row(10, "2012-07-01", RAMP), net_row(9, "2012-07-01", -0.25)])
    series = from_midnight(meters, 48)
    assert (meters.ids, meters.step_minutes) == (("9", "10"), 30)
    assert meters.net_import_kwh == sum(RAMP) - 12
    assert meters.first_midnight(SYDNEY).isoformat() == "2012-07-01T00:00:00+10:00"
    assert series.net_supply_kw.tolist() == [[0.5] * 48, [-2 * kwh for kwh in RAMP]]
    assert series.load_kw.tolist() == [[0] * 48, [2 * kwh for kwh in RAMP]]


@pytest.mark.parametrize("dates", [("1-Jul-12", "2-Jul-12"), ("1/07/2012", "2/07/2012")])
def test_published_layout_adds_controlled_load_and_subtracts_solar(read, dates):
    rows = [raw_row(1, kind, date, kwh) for date in dates for kind, kwh in [("GC", 1), ("CL", 0.5), ("GG", 2)]]
    rows += [raw_row(2, kind, date, kwh, "NA") for date in dates for kind, kwh in [("GG", 0.25), ("GC", 1)]]
    meters = read(RAW + rows)
    series = from_midnight(meters, 96)
    assert [moment.isoformat()[:16] for moment in meters.span(SYDNEY)] == ["2012-07-01T00:00", "2012-07-03T00:00"]
    assert series.net_supply_kw.tolist() == [[1] * 96, [-1.5] * 96]
    assert series.load_kw.tolist() == [[3] * 96, [2] * 96]
    assert "'NA' on 4" in " ".join(meters.notes)


def test_published_layout_saved_again_with_the_month_first_is_not_misread(read):
    rows = RAW + [raw_row(1, "GC", date, 1) for date in ("7/1/2012", "7/2/2012")]
    with pytest.raises(InputError, match=r"line 3: '7/1/2012' may have the day or the month first.*meters.day_first"):
        read(rows)
    assert read(rows, day_first=False).first_midnight(SYDNEY).date().isoformat() == "2012-07-01"


def test_published_layout_keeps_sydneys_clock_in_a_run_elsewhere(read):
    meters = read([*RAW, raw_row(1, "GC", "1-Jan-13", 1)], run_zone="Australia/Brisbane")
    assert meters.span("Australia/Brisbane")[0].isoformat() == "2012-12-31T23:00:00+10:00"


def test_the_day_that_clocks_go_forward_has_46_half_hours(read):
    day = [*RAMP[:4], 0, 0, *RAMP[6:]]
    meters = read([NET, net_row(1, "2012-10-07", day), net_row(1, "2012-10-08", 100)])
    assert (from_midnight(meters, 47).load_kw[0] / 2).tolist() == [*RAMP[:4], *RAMP[6:], 100]


def test_the_day_that_clocks_go_back_has_50_half_hours(read):
    meters = read([NET, net_row(1, "2013-04-07", RAMP), net_row(1, "2013-04-08", 100)])
    twice = [RAMP[4] / 2, RAMP[5] / 2] * 2
    assert (from_midnight(meters, 51).load_kw[0] / 2).tolist() == [*RAMP[:4], *twice, *RAMP[6:], 100]


def test_energy_in_the_skipped_hour_is_kept_and_reported(read):
    meters = read([NET, net_row(1, "2012-10-07", 1)])
    assert (from_midnight(meters, 46).load_kw[0] / 2).tolist() == [1] * 4 + [2, 2] + [1] * 40
    assert "added to the next hour: 2, of meter 1." in " ".join(meters.notes)


def test_a_file_on_standard_time_can_say_so(read):
    meters = read([NET, net_row(1, "2012-10-07", RAMP)], timezone="UTC+10")
    assert (from_midnight(meters, 48).load_kw[0] / 2).tolist() == RAMP


def test_controlled_load_that_begins_later_is_zero_until_then(read):
    meters = read([*RAW, *(raw_row(1, kind, f"{day}-Jul-12", 1) for kind, day in [("GC", 1), ("GC", 2), ("CL", 2)])])
    assert from_midnight(meters, 96).load_kw.tolist() == [[2] * 48 + [4] * 48]
    assert "Intervals before CL begins or after it ends, taken as zero: 48, of meter 1." in meters.notes


def test_a_day_without_its_solar_row_is_a_gap(read):
    meters = read([*RAW, *(raw_row(1, kind, f"{day}-Jul-12", 1) for kind, day in [("GC", 1), ("GC", 2), ("GG", 1)])])
    with pytest.raises(InputError, match="lacks the one at 2012-07-02 00:00"):
        from_midnight(meters, 96)


@pytest.mark.parametrize(
    "labels",
    [["0:00", *ENDS[:-1]], [*ENDS[:-1], "24:00"], [f"{a}-{b}" for a, b in zip(["0:00", *ENDS], ENDS, strict=False)]],
)
def test_other_day_rows_show_their_stamp_but_must_be_told_unit_and_sign(read, labels):
    rows = [",".join(["Site", "Day", *labels]), net_row("a", "2012-07-01", RAMP)]
    with pytest.raises(InputError, match=r"(?s)meters\.unit.*meters\.sign"):
        read(rows)
    start = datetime(2012, 7, 1, tzinfo=ZoneInfo(SYDNEY))
    assert read(rows, unit="kW", sign="export").series(start, 48, 30, SYDNEY).net_supply_kw.tolist() == [RAMP]


GOOD = net_row(1, "2012-07-01", 1)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([NET, GOOD, "", GOOD[:-2]], "line 4: 47 readings, expected 48. Is a column missing"),
        ([*RAW, raw_row(1, "GC", "1-Jul-12", 1).replace("12,1,", "12,")], "line 3: 47 readings, expected 48"),
        ([NET, GOOD, GOOD, GOOD + ",1"], "line 4: 51 cells, but the header on line 1 has 50"),
        ([NET, GOOD[:-1] + "1o"], "line 2, column '0:00': '1o' is not a number"),
        ([NET, GOOD[1:]], "line 2, column 'Customer': names no meter"),
        ([NET, net_row(1, "2012-02-30", 1)], "line 2: '2012-02-30' is not a date"),
        ([NET, net_row(1, "2012-07-01 12:00", 1)], "should be a date alone"),
        ([NET, GOOD, net_row(1, "2912-07-02", 1)], "line 2 has 2012-07-01 00:00, and line 3 has 2912.*30 years"),
        ([NET.replace(",9:30", ""), GOOD[:-2]], "Is the column 9:30 missing"),
        ([*RAW, raw_row(1, "XX", "1-Jul-12", 1)], "line 3: nothing says which way 'XX' flows"),
    ],
)
def test_faults_are_named_with_their_line(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(rows)
