"""Each form that a table of time series may have is read alike as meter data, as prices and as source voltages."""

from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.validation import validate
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.readers.meters.read import read_meters
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.source_voltage import read_source_voltage
from feedermarket_core.readers.tariff import read_tariff
from feedermarket_core.readers.tariff_settings import TariffSettings
from tests.core.readers.day import EDGES, START, SYDNEY, TIMES, lines, refusal, spelled

VALUES = np.random.default_rng(1).uniform(0.9, 1.1, 96).round(4)
TIMELINE = Timeline(datetime.fromisoformat(START), SYDNEY, 30, 96)
DATES, CLOCKS = spelled("%Y-%m-%d"), spelled("%H:%M")
IN_UTC = [time - timedelta(hours=11) for time in TIMES]
PLAIN = lines("start,{name}", TIMES, VALUES)
HOURLY = VALUES.reshape(-1, 2)[:, 0].repeat(2)
DAYS = [(DATES[48 * day], *VALUES[48 * day : 48 * day + 48]) for day in (0, 1)]


def as_meters(path, **settings):
    meters = read_meters(MeterSettings(file=path, **settings), SYDNEY)
    return meters.series(TIMELINE.start, 96, 30, SYDNEY).load_kw[0]


def as_prices(path, **settings):
    return read_tariff(TariffSettings(file=path, **settings), SYDNEY).levels.means_by_step(TIMELINE)[0][0]


def as_voltages(path):
    return read_source_voltage(path, TIMELINE)[0][0]


KINDS = {
    "meters": (as_meters, {"name": "load_kw", "bare": "load", "unit": "kW", "role": "load"}),
    "prices": (as_prices, {"name": "price_c_per_kwh", "bare": "price", "unit": "c/kWh", "role": "price"}),
    "voltages": (as_voltages, {"name": "v_pu", "bare": "v", "unit": "pu"}),
}
UNAIDED = {
    "comments": ['# made up, {{"a": 1}}', "# by nobody", *PLAIN[:9], "#2024-01-14 04:00,5", *PLAIN[9:]],
    "a header in a comment": ["# start,{name}", *PLAIN[1:]],
    "account lines": ["Name,Nobody", 'Address,"1 W Main St, Nowhere"', "Account,0001", "", *PLAIN],
    "a wider table above": ["Id,First day,Last day,Kind", "77,14/01/2024,16/01/2024,Curve", *PLAIN],
    "a legend and a total below": [*PLAIN, "Total,96.1", "", "Estimates are not marked."],
    "files joined end to end": ["Made up", *PLAIN[:49], "Made up", PLAIN[0], *PLAIN[49:]],
    "a row of units": ["start,{bare}", ",[{unit}]", *PLAIN[1:]],
    "a stacked header": [",Logger 1", ",000123", "start,{bare}", ",Analog", "hh:mm,{unit}", *PLAIN[1:]],
    "spaces": lines("date start {name}", DATES, CLOCKS, VALUES, delimiter="  "),
    "from - to": lines(
        "Period,{name}",
        [f"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}" for a, b in pairwise(EDGES)],
        VALUES,
    ),
    "times of day from-to": lines(
        "Date,Period,{name}", DATES, [f"{a:%H:%M}-{b:%H:%M}" for a, b in pairwise(EDGES)], VALUES
    ),
    "date and time apart": lines("Date,Start time,{name}", DATES, CLOCKS, VALUES),
    "guarded cells": lines("Date,Start time,{name}", DATES, [f'"=""{clock}"""' for clock in CLOCKS], VALUES),
    "numbered intervals": lines("Date,Periodo,{name}", DATES, [*range(1, 49)] * 2, VALUES),
    "year, month and day apart": lines("Year,Month,Day,Hour,Minute,{name}", spelled("%Y,%m,%d,%H,%M"), VALUES),
    "a zone in the header": lines("Start (CET),{name}", [time - timedelta(hours=10) for time in TIMES], VALUES),
    "a zone in the remarks": ["Time zone: UTC", *lines("Start,{name}", IN_UTC, VALUES)],
    "a zone in a column": lines("Start,Time Zone,{name}", IN_UTC, "UTC", VALUES),
    "an offset in a column": lines("Start,utc_offset,{name}", IN_UTC, "+00:00", VALUES),
    "an offset in the header": lines("Start (UTC − 2.5),{name}", [t - timedelta(hours=2.5) for t in IN_UTC], VALUES),
    "a zone named the other way": lines("Start (Etc/GMT-11),{name}", TIMES, VALUES),
    "remarks that name no clock": ["# Local times, not UTC", "# Export time in UTC: 2024-06-01 03:00", *PLAIN],
    "a zone and what it is not": ["# Times are in UTC, not local time", *lines("Start,{name}", IN_UTC, VALUES)],
    "another delimiter in a cell": lines("start,Site,{name}", TIMES, "Unit 1; High St|N", VALUES),
    "a total after each day": [
        *lines("Date,Start,{name}", DATES[:48], CLOCKS[:48], VALUES[:48]),
        "2024-01-14,Total,48.2",
        *lines("", DATES[48:], CLOCKS[48:], VALUES[48:]),
        "2024-01-15,Total,47.9",
    ],
    "times as four digits": lines("Date,Klo,{name}", DATES, [int(clock.replace(":", "")) for clock in CLOCKS], VALUES),
    "hours and their intervals": lines(
        "Date,Hour,Interval,{name}", DATES, np.arange(96) // 2 % 24 + 1, [1, 2] * 48, VALUES
    ),
    "two clocks": lines("HourUTC,HourLocal,{name}", IN_UTC[::-1], TIMES[::-1], VALUES[::-1]),
    "a time of download": lines("Date,Updated,Start,{name}", DATES, "2024-02-01 07:40", CLOCKS, VALUES),
    "a stray blank row": [*PLAIN[:30], "2024-01-14 14:10:43,Null", *PLAIN[30:]],
    "a few seconds off": lines("start,{name}", [t + timedelta(seconds=k % 7 - 3) for k, t in enumerate(TIMES)], VALUES),
    "ends a second early": lines("end,{name}", [edge - timedelta(seconds=1) for edge in EDGES[1:]], VALUES),
    "a row per day": lines(
        ",".join(["Date", *(f"{clock} {{name}}" for clock in CLOCKS[:48])]), *zip(*DAYS, strict=True)
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", UNAIDED)
def test_a_form_is_read_unaided_for_every_kind_of_series(write, kind, form):
    read, words = KINDS[kind]
    assert_allclose(read(write("\n".join(UNAIDED[form]).format(**words))), VALUES)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize("coarse_first", [True, False])
def test_the_interval_may_change(write, kind, stamp, coarse_first):
    read, words = KINDS[kind]
    is_coarse = (np.arange(96) < 48) == coarse_first
    firsts = [k for k in range(96) if not (is_coarse[k] and k % 2)]
    times = [EDGES[k + (stamp == "end") * (1 + is_coarse[k])] for k in firsts]
    values = np.where(is_coarse, HOURLY, VALUES)
    assert_allclose(read(write(lines(f"{stamp},{words['name']}", times, values[firsts]))), values)


@pytest.mark.parametrize("kind", KINDS)
def test_rows_that_state_their_ends_may_differ_in_length(write, kind):
    read, words = KINDS[kind]
    firsts = [0, 2, *range(4, 96)]
    rows = lines(
        f"From,To,{words['name']}", [EDGES[k] for k in firsts], [EDGES[k] for k in [*firsts[1:], 96]], VALUES[firsts]
    )
    assert_allclose(read(write(rows)), [*HOURLY[:4], *VALUES[4:]])


DESCRIBED = {
    "time_format": (lines("when,{name}", spelled("%Y/%j %Hh%M"), VALUES), {"time_format": "%Y/%j %Hh%M"}),
    "time_format over columns": (
        lines("a,b,c,{name}", spelled("%y,%m,%d %H%M"), VALUES),
        {"time_format": "%y %m %d %H%M", "columns": {"a": "time", "b": "time", "c": "time"}},
    ),
    "time_format with a zone": (
        lines("start,{name}", spelled("%y%j%H%MZ", IN_UTC), VALUES),
        {"time_format": "%y%j%H%MZ"},
    ),
    "time_format for ranges": (
        lines("when,{name}", [f"{a:%y%j%H%M} ~ {b:%y%j%H%M}" for a, b in pairwise(EDGES)], VALUES),
        {"time_format": "%y%j%H%M"},
    ),
    "no times": (lines("{name}", VALUES), {"start": "2024-01-14", "interval_minutes": 30}),
    "decimal commas alone": (
        lines("{name}", [str(value).replace(".", ",") for value in VALUES]),
        {"start": "2024-01-14", "interval_minutes": 30},
    ),
    "times of day alone": (lines("time,{name}", CLOCKS, VALUES), {"start": "2024-01-14"}),
    "no header": (lines("", TIMES, VALUES * 7, VALUES), {"columns": {"2": "ignore", "#3": "{role}"}, "unit": "{unit}"}),
    "names twice": (lines("start,{name},{name}", TIMES, VALUES * 7, VALUES), {"columns": {"#2": "ignore"}}),
    "header_row": (["start,{name}", "time,meter", *PLAIN[1:]], {"header_row": 1}),
    "a pattern": (lines("start,x1,x2,{name}", TIMES, VALUES * 2, VALUES * 3, VALUES), {"columns": {"x*": "ignore"}}),
    "where": (
        [*lines("Zone,start,{name}", "b", TIMES, VALUES * 2), *lines("", "A", TIMES, VALUES)],
        {"where": {"zone": "a"}},
    ),
    "within": (lines("time,{name}", [t + timedelta(minutes=10) for t in TIMES], VALUES), {"stamp": "within"}),
    "a wrong name": (lines("end,{name}", TIMES, VALUES), {"stamp": "start", "columns": {"end": "time"}}),
    "a wrong zone": (lines("start (UTC),{name}", TIMES, VALUES), {"timezone": SYDNEY}),
    "a column per date": (
        lines("Start,2024-01-14,2024-01-15", CLOCKS[:48], VALUES[:48], VALUES[48:]),
        {"unit": "{unit}", "sign": "import"},
    ),
    "a column per numbered interval": (
        lines(",".join(["Date", *(f"P{k}" for k in range(1, 49)), "Mean"]), *zip(*DAYS, strict=True), [1, 1]),
        {"unit": "{unit}", "sign": "import"},
    ),
    "days without dates": (
        lines(",".join(f"{clock} {{name}}" for clock in CLOCKS[:48]), *list(zip(*DAYS, strict=True))[1:]),
        {"start": "2024-01-14"},
    ),
    "ten-second samples": (
        lines("start,{name}", [TIMES[0] + timedelta(seconds=10 * k) for k in range(96 * 180)], VALUES.repeat(180)),
        {"interval_minutes": 30},
    ),
}


@pytest.mark.parametrize("kind", ["meters", "prices"])
@pytest.mark.parametrize("form", DESCRIBED)
def test_settings_describe_any_other_form(write, kind, form):
    read, words = KINDS[kind]
    rows, settings = DESCRIBED[form]

    def filled(value):
        if isinstance(value, dict):
            return {key: filled(each) for key, each in value.items() if key != "sign" or kind == "meters"}
        return value.format(**words) if isinstance(value, str) else value

    assert_allclose(read(write(filled("\n".join(rows))), **filled(settings)), VALUES)


def test_an_empty_line_among_counted_rows_is_a_missing_value(read):
    rows = lines("load_kw", VALUES)
    assert not read("\n\n".join(rows), start="2024-01-14", interval_minutes=30).warnings
    rows[11] = '""'
    meters = read(rows, start="2024-01-14", interval_minutes=30)
    assert_allclose(2 * meters.traces[0].net_kwh, [*VALUES[:10], np.nan, *VALUES[11:]])
    assert "line 13: follows an empty line" in meters.warnings[0]


def test_positions_count_from_the_first_column_of_a_sheet(tmp_path):
    frame = pd.DataFrame({"start": TIMES, "N": VALUES, "S": 2 * VALUES})
    frame.to_excel(path := tmp_path / "a.xlsx", index=False, startcol=1)
    assert_allclose(as_prices(path, unit="c/kWh", columns={"#3": "price"}), VALUES)


@pytest.mark.parametrize("kind", ["meters", "prices"])
def test_at_uneven_times_each_value_holds_until_the_next(write, kind):
    read, words = KINDS[kind]
    seconds = np.unique([0, *np.random.default_rng(2).integers(0, 96 * 1800, 300), 96 * 1800])
    values = np.random.default_rng(3).uniform(1, 2, len(seconds)).round(2)
    path = write(
        lines(f"last_changed,{words['name']}", [TIMES[0] + timedelta(seconds=int(s)) for s in seconds], values)
    )
    assert "the times are uneven" in refusal(read, path)
    assert_allclose(read(path, interval_minutes=30), values[:-1].repeat(np.diff(seconds)).reshape(96, -1).mean(axis=1))


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (PLAIN, {"start": "2024-02-01"}, r"meters\.start: is for a file without dates.*Did you mean time\.start"),
        (PLAIN[:9] + PLAIN[10:], {"start": "2024-02-01", "interval_minutes": 30}, "line 10: is not 30 minutes after"),
        (lines("time,{name}", CLOCKS[6:], VALUES[6:]), {"start": "2024-01-14"}, "line 2: is at 03:00, but"),
        (PLAIN, {"time_format": "%d.%m.%Y"}, r"line 2: '2024-01-14 00:00:00' does not fit meters\.time_format"),
        (PLAIN, {"where": {"begin": "x"}}, r"meters\.where: .* has no column 'begin'"),
        (lines("Type,start,{name}", "Power", TIMES, VALUES), {"where": {"Type": "Powr"}}, "Did you mean 'Power'"),
        (["Title", "", *PLAIN], {"header_row": 2}, r"meters\.header_row: line 2 of .* is empty"),
        (lines("101,102", VALUES, VALUES), {}, r"line 1: its whole numbers may name the columns.*meters\.header_row"),
        (lines("start,load (mWh)", TIMES, VALUES), {}, "nothing gives the unit"),
        (lines("start,{name}", spelled("%y%m%d%H%M"), VALUES), {}, r"'2401140000' is not a date.*meters\.time_format"),
        (PLAIN, {"columns": {"#3": "load"}}, "has no column or channel '#3'"),
        ([PLAIN[0], PLAIN[1], "oops,1", *PLAIN[2:]], {}, "line 3: 'oops' is not a date"),
        ([*PLAIN[:-1], "2024-0"], {}, "line 97: '2024-0' is not a date"),
        ([*PLAIN, "2024-01-16 00:00:00,3.4e38"], {}, "line 98, column 'load_kw': 3.4e.38 is too large"),
        (lines("Start (EST),{name}", TIMES, VALUES), {}, r"in EST, which is not one clock.*meters\.timezone"),
        (
            lines("Date,Hour,{name}", "2024-01-14", range(1, 26), VALUES[:25]),
            {},
            "more 60-minute intervals than it has",
        ),
    ],
)
def test_a_setting_or_a_row_that_does_not_fit_is_named(write, rows, settings, message):
    with pytest.raises(InputError, match=message):
        as_meters(write("\n".join(rows).format(name="load_kw")), **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"columns": {"a": "lod"}}, r"^columns\.a: 'lod' is not one of load, .* Did you mean 'load'\?$"),
        ({"columns": {"a": {"role": "load", "metre": "x"}}}, r"^columns\.a: metre: unknown key. Did you mean 'meter'"),
        ({"columns": {"a": {"role": "load", "meter": "?"}}}, "in place of the question mark"),
        ({"where": {"a": {"b": 1}}}, "should be a cell's text"),
        ({"time_format": "dd/mm/yyyy"}, "has no codes"),
        ({"time_format": "%m/%d %H:%M"}, "has no year"),
    ],
)
def test_a_mistaken_setting_gets_one_plain_message(settings, message):
    with pytest.raises(InputError, match=message):
        validate(MeterSettings, settings)
