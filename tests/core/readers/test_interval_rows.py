import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from feedermarket_core.base.errors import InputError

SYDNEY = "Australia/Sydney"
HALF_HOUR = timedelta(minutes=30)
VALUES = [float(1 + step * 7 % 11) for step in range(50)]


def table(header, *cells, first="2012-07-01 00:00", count=48, minutes=30):
    """A row per interval, with constant `cells` or, without any, VALUES."""
    times = [datetime.fromisoformat(first) + timedelta(minutes=minutes * step) for step in range(count)]
    return [header, *(",".join(map(str, [t, *(cells or [VALUES[k]])])) for k, t in enumerate(times))]


def series(meters, steps=48):
    return meters.series(meters.first_midnight(SYDNEY), steps, 30, SYDNEY)


@pytest.mark.parametrize(
    ("header", "cells", "ids", "net_supply", "load"),
    [
        ("time,load_kw,pv_kw", (3, 1), ["1"], [-2], [3]),
        ("Time,House Consumption (Wh),Rooftop solar [k W]", (500, 4), ["1"], [3], [1]),
        ("time,ImportKWh,ExportKWh,Price (c/kWh),Voltage", (1, 0.25, 30, 240), ["1"], [-1.5], [1.5]),
        ("time,load_kw,pv_kw,import_kw,export_kw", (3, 5, 0, 1), ["1"], [1], [3]),
        ("time,net_export_MW,solar_kW", (0.002, 5), ["1"], [2], [3]),
        ("time,general consumption kW,controlled load kW,generation kW", (1, 2, 4), ["1"], [1], [3]),
        ("time,h2_load_kw,h2_pv_kw,h10_load_kw,h10_pv_kw", (1, 2, 3, ""), ["h2", "h10"], [1, -3], [1, 3]),
        ("time,load1 (watts),pv2 (kilowatt hours)", (1000, 2), ["1", "2"], [-1, 4], [1, 0]),
    ],
)
def test_names_give_the_unit_the_flow_and_the_meter(read, header, cells, ids, net_supply, load):
    found = series(read(table(header, *cells)))
    assert list(found.ids) == ids
    assert found.net_supply_kw[:, 0].tolist() == net_supply
    assert found.load_kw[:, 0].tolist() == load


def test_a_wide_table_of_bare_names_must_be_told_unit_and_sign(read):
    rows = table("time,W1,102", 2, -1)
    with pytest.raises(InputError, match=r"(?s)meters\.unit.*meters\.sign"):
        read(rows)
    assert read(rows, unit="kW", sign="import").net_import_kwh == 24
    assert read(rows, unit="kWh", sign="export").net_import_kwh == -48
    assert read(rows, unit="kW", sign="import").ids == ("102", "W1")


def test_the_unit_may_stand_in_a_title_or_below_the_header(read):
    header, *rows = table("time,load", 500)
    assert read(["Readings of a 5 kW system in Wh", "Meter,123", header, *rows]).net_import_kwh == 24
    assert read([header, ",[W]", *rows]).net_import_kwh == 12


def test_columns_can_be_explained(read):
    rows = table("when,P1,P2,T", 3, 1, 25)
    meters = read(rows, unit="kW", columns={"p1": "load", "P2": "load", "T": "ignore"})
    assert (meters.ids, meters.net_import_kwh) == (("P1", "P2"), 96)
    meters = read(rows, unit="kW", columns={"P1": "load", "P2": "solar", "T": "ignore"})
    assert (meters.ids, meters.net_import_kwh) == (("1",), 48)
    with pytest.raises(InputError, match=r"meters\.columns: .* no column or channel 'P11'. Did you mean 'P1'"):
        read(rows, columns={"P11": "load"})


def test_a_long_table_reads_the_same_in_any_row_order(read):
    header = "timestamp,NMI,suffix,value,uom"
    rows = table(header, "b", "E1", 1, "kWh")[1:] + table(header, "b", "B1", 250, "Wh")[1:]
    rows += table(header, "b", "Q1", 9, "kVArh")[1:] + table(header, "a", "E1", 4, "kW", count=96, minutes=15)[1:]
    ordered = read([header, *rows], stamp="start")
    random.Random(0).shuffle(rows)
    shuffled = read([header, *rows], stamp="start")
    assert (shuffled.ids, shuffled.step_minutes, shuffled.notes) == (("a", "b"), 15, ordered.notes)
    assert series(shuffled).net_supply_kw.tolist() == [[-4] * 48, [-1.5] * 48]


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_excel_and_parquet_from_pandas(read, tmp_path, kind):
    index = pd.date_range("2012-07-01", periods=48, freq="30min", tz=SYDNEY if kind == "parquet" else None)
    frame = pd.DataFrame({"load_kw": VALUES[:48]}, index)
    path = tmp_path / f"a.{kind}"
    frame.to_excel(path) if kind == "xlsx" else frame.to_parquet(path)
    meters = read(path)
    assert meters.first_midnight(SYDNEY) == datetime(2012, 7, 1, tzinfo=ZoneInfo(SYDNEY))
    assert series(meters).load_kw.tolist() == [VALUES[:48]]


@pytest.mark.parametrize(
    ("header", "first", "settings", "begins"),
    [
        ("interval_start,load_kw", "2012-07-01 10:00", {}, "10:00"),
        ("Period Ending,load_kw", "2012-07-01 10:00", {}, "09:30"),
        ("time,load_kw", "2012-07-01 10:00", {"stamp": "end"}, "09:30"),
        ("time,load_kw", "2012-07-01 00:00", {}, "00:00"),
        ("time,load_kw", "2012-07-01 00:30", {}, "00:00"),
        ("start (UTC),load_kw", "2012-07-01 01:00", {}, "11:00"),
        ("start,load_kw", "2012-07-01 01:00+08:00", {}, "03:00"),
        ("start,load_kw", "2012-07-01 01:00", {"timezone": "Australia/Adelaide"}, "01:30"),
    ],
)
def test_where_the_first_interval_begins(read, header, first, settings, begins):
    assert f"{read(table(header, first=first), **settings).span(SYDNEY)[0]:%d %H:%M}" == f"01 {begins}"


def test_midnight_after_the_evening_of_its_own_date_closes_that_date(read):
    ends = [f"{minutes // 60 % 24}:{minutes % 60:02}" for minutes in range(30, 1441, 30)]
    rows = [f"2012-07-0{day},{end},{VALUES[k] + day}" for day in (1, 2) for k, end in enumerate(ends)]
    expected = [[value + day for day in (1, 2) for value in VALUES[:48]]]
    header = "date,interval_end,load_kw"
    assert series(read([header, *rows]), 96).load_kw.tolist() == expected
    assert series(read([header, *rows[::-1]]), 96).load_kw.tolist() == expected
    random.Random(0).shuffle(rows)
    with pytest.raises(InputError, match=r"meters\.midnight_ends_date"):
        read([header, *rows])
    assert series(read([header, *rows], midnight_ends_date=True), 96).load_kw.tolist() == expected


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("stamp", ["start", "end", "end by the clock at the start"])
@pytest.mark.parametrize(("day", "count"), [((2012, 10, 7), 46), ((2013, 4, 7), 50)])
def test_a_true_wall_clock_keeps_every_reading_in_place(read, day, count, stamp, direction):
    zone = ZoneInfo(SYDNEY)
    starts = [datetime(*day, tzinfo=zone).astimezone(UTC) + step * HALF_HOUR for step in range(count)]
    instants = [start + HALF_HOUR for start in starts] if stamp == "end" else starts
    wall = [instant.astimezone(zone).replace(tzinfo=None) for instant in instants]
    if stamp == "end by the clock at the start":
        wall = [moment + HALF_HOUR for moment in wall]
    rows = [f"{moment},{value}" for moment, value in zip(wall, VALUES, strict=False)]
    meters = read([f"{stamp.split()[0]},load_kw", *rows[::direction]])
    assert series(meters, count).load_kw.tolist() == [VALUES[:count]]
    assert meters.span(SYDNEY)[1] == datetime(*day, tzinfo=zone) + timedelta(days=1)


def test_standard_time_is_not_mistaken_for_the_wall_clock(read):
    rows = table("start,load_kw", first="2012-10-07 00:00")
    with pytest.raises(InputError, match=r'line 6: the reading at 2012-10-07 02:00 .*meters\.timezone.*"UTC\+10:00"'):
        read(rows)
    assert series(read(rows, timezone="UTC+10:00")).load_kw.tolist() == [VALUES[:48]]


def test_an_empty_hour_in_the_wrong_place_points_to_end_stamps(read):
    rows = table("time,load_kw", 1, first="2012-10-07 00:00")
    rows[6:8] = [row[:-1] + "0" for row in rows[6:8]]
    with pytest.raises(InputError, match=r'set meters\.stamp = "end"'):
        read(rows)
    assert series(read(rows, stamp="end", midnight_ends_date=True), 46).load_kw.tolist() == [[1] * 46]


def test_solar_written_as_negative_must_be_declared(read):
    rows = table("time,load_kw,pv_kw", 3, -1)
    with pytest.raises(InputError, match=r"'pv_kw' is read as solar, but goes down to -1.*meters\.sign"):
        read(rows)
    assert read(rows, sign="import").net_import_kwh == 48


DIAL = ["time,import_kwh", *(f"{row},{5000 + k}" for k, row in enumerate(r[:19] for r in table("")[1:]))]


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (table("time,load_kw", first="2012-07-01 10:00"), {}, r"start or the end .* Set meters\.stamp"),
        (table("end,load_kw"), {"stamp": "start"}, r"marks each interval's end\. Remove meters\.stamp"),
        (table("time,load_kw"), {"unit": "kWh"}, r"unit of 'load_kw' as kW, but meters\.unit is 'kWh'"),
        (table("time,net_kw"), {}, r"Set meters\.sign"),
        (table("time,net_import_kw"), {"sign": "export"}, r"as import, but meters\.sign is 'export'"),
        (table("time,a,b,Total", 1, 2, 3), {}, r"'Total'.*meters\.columns"),
        (table("time,a,b,period", 1, 2, 3), {}, r"'period'.*meters\.columns"),
        (table("time,a,a", 1, 2), {}, r"which way 'a \(#2\)', 'a \(#3\)' flows"),
        (table("time,load_kw,load_kwh", 2, 1), {}, "may be given twice"),
        (table("time,load_kw,pv_kw,battery_kw", 2, 1, 1), {}, "nothing says what is in 'battery_kw'"),
        (table("time,import_kw,pv_kw", 2, 1), {}, "do not give the net flow"),
        (table("time,channel,kwh", "Solar tariff", 1), {}, "may be energy or a price"),
        (table("time,load,unit", 1, "kJ"), {}, "line 2: 'kJ' is not one of kWh"),
        (DIAL, {}, "running total"),
        ([*table("time,load_kw"), "2012-07-02 00:07,1"], {}, "line 50: 2012-07-02 00:07 is off the 30-minute steps"),
        ([*table("time,load_kw"), "2012-07-02 00:00Z,1"], {}, "line 2.*has no UTC offset, but line 50 has one"),
        ([*table("time,load_kw"), "2312-07-02 00:00,1"], {}, "line 50 has 2312-07-02 00:00: more than the limit"),
        ([*table("time,load_kw"), "noon,48"], {}, "line 50: 'noon' is not a date"),
        ([*table("time,load_kw,pv_kw", 1, 1), "2012-07-02 00:00,1"], {}, "line 50: 2 cells, expected 3"),
        (table("time,load_kw", minutes=1440), {}, "1440 minutes apart"),
        (table("time,load_kw", count=1), {}, "one time alone"),
        (table("")[1:], {}, "nothing says which way '#2' flows"),
        (["Customer,Postcode", "1,2000"], {}, "no column holds dates"),
    ],
)
def test_doubts_and_faults_are_refused_with_a_cure(read, rows, settings, message):
    with pytest.raises(InputError, match=message):
        read(rows, **settings)


def test_a_long_table_that_lacks_a_reading_keeps_the_others(read):
    rows = table("start,meter,load_kw", 150.0, 2) + table("", 7, 1)[1:-1]
    found = series(read(rows))
    assert found.ids == ("150",)
    np.testing.assert_array_equal(found.load_kw, 2)


def test_a_date_beyond_the_last_year_is_named_and_not_the_first_date(read):
    with pytest.raises(InputError, match="line 3: 2200-06-01 00:00 is not in the years 1900 to 2199"):
        read(["start,load_kwh", "2199-06-01 00:00,1", "2200-06-01 00:00,1"])
