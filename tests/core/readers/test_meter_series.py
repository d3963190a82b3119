import subprocess
import sys
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.meter_file import write_ausgrid_year
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.validation import validate
from feedermarket_core.readers.meters import read as reader
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.series.clock import ZoneClock

SYDNEY = "Australia/Sydney"
JULY = datetime(2012, 7, 1, tzinfo=ZoneInfo(SYDNEY))
QUICK = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def loads(*columns, first=JULY, minutes=60):
    header = ",".join(["start", *(f"{name}_load_kwh" for name in "ab"[: len(columns)])])
    times = (first.astimezone(UTC) + timedelta(minutes=minutes * step) for step in range(len(columns[0])))
    return [header, *(",".join(map(str, row)) for row in zip(times, *columns, strict=True))]


@QUICK
@given(
    st.sampled_from([5, 10, 15, 30, 60]), st.sampled_from([5, 20, 30, 45, 120]), st.integers(0, 59), st.integers(0, 9)
)
def test_resampling_gives_each_step_the_energy_of_its_minutes(tmp_path_factory, minutes, step, late, seed):
    kwh = np.random.default_rng(seed).random(480 // minutes)
    path = tmp_path_factory.getbasetemp() / "resampled.csv"
    path.write_text("\n".join(loads(kwh, minutes=minutes)))
    meters = reader.read_meters(MeterSettings(file=path), SYDNEY)
    series = meters.series(JULY + timedelta(minutes=late), 360 // step, step, SYDNEY)
    by_minute = np.repeat(kwh / minutes, minutes)[late : late + 360]
    np.testing.assert_allclose(series.load_kw[0] * step / 60, by_minute.reshape(-1, step).sum(axis=1), rtol=1e-12)


@QUICK
@given(st.sampled_from([SYDNEY, "Europe/Dublin", "America/Santiago", "Australia/Lord_Howe"]), st.integers(1995, 2040))
def test_the_clock_agrees_with_zoneinfo_around_every_change(name, year):
    clock, zone = ZoneClock(name), ZoneInfo(name)
    instants = int(datetime(year, 1, 1, tzinfo=UTC).timestamp()) + 1800 * np.arange(17520)
    changes = np.flatnonzero(np.diff(clock.wall(instants)) != 1800)
    assert len(changes) or name == "America/Santiago"
    near = (clock.wall(instants)[changes, None] + 1800 * np.arange(-3, 5)).ravel()
    for wall in near:
        moment = datetime.fromtimestamp(wall, UTC).replace(tzinfo=zone)
        assert [i[0] for i in clock.instants(np.array([wall]))] == [moment.replace(fold=f).timestamp() for f in (0, 1)]


def test_a_run_over_a_whole_year_keeps_the_files_energy(read, tmp_path):
    written_kwh = write_ausgrid_year(tmp_path / "year.csv", homes=2, with_controlled_load=1)
    meters = read(tmp_path / "year.csv")
    series = meters.series(JULY, 17520, 30, SYDNEY)
    assert [meters.net_import_kwh, -series.net_supply_kw.sum() / 2] == pytest.approx([written_kwh] * 2, rel=1e-12)
    assert series.notes == ()


def test_the_last_day_repeats_and_a_note_says_so(read):
    day = [hour % 5 for hour in range(24)]
    series = read(loads([9] * 24 + day)).series(JULY, 80, 60, SYDNEY)
    assert series.load_kw[0].tolist() == ([9] * 24 + day * 3)[:80]
    assert series.notes == ("The meter data end at 2012-07-03 00:00+10:00; their last day repeats from there.",)


def test_the_repeated_day_follows_the_wall_clock(read):
    first = JULY.replace(month=10, day=6)
    day = list(range(24))
    assert read(loads(day, first=first)).series(first, 47, 60, SYDNEY).load_kw[0].tolist() == [*day, 0, 1, *day[3:]]


def test_less_than_a_day_cannot_repeat(read):
    with pytest.raises(InputError, match="no whole day to repeat"):
        read(loads([1] * 12)).series(JULY, 13, 60, SYDNEY)


@pytest.mark.parametrize("hours", [-1, 24])
def test_a_start_outside_the_file_is_told_its_span(read, hours):
    with pytest.raises(InputError, match=r"covers 2012-07-01 00:00\+10:00 to 2012-07-02 00:00\+10:00, and time\.start"):
        read(loads([1] * 24)).series(JULY + timedelta(hours=hours), 1, 60, SYDNEY)


def test_the_first_midnight_is_inside_the_file(read):
    assert read(loads([1] * 48, first=JULY + timedelta(hours=1))).first_midnight(SYDNEY) == JULY + timedelta(days=1)
    with pytest.raises(InputError, match=r"no midnight.*Set time\.start"):
        read(loads([1] * 5, first=JULY + timedelta(hours=1))).first_midnight(SYDNEY)


GAPPED = loads([7] * 24 + [1, "", "NA", 4] + [1] * 20, [2] * 48)


def test_a_meter_is_left_out_only_of_runs_that_meet_its_gap(read):
    meters = read(GAPPED)
    assert "Missing intervals, not filled (see meters.gaps): 2, of meter a." in meters.notes
    assert meters.series(JULY, 25, 60, SYDNEY).ids == ("a", "b")
    longer = meters.series(JULY, 26, 60, SYDNEY)
    assert longer.ids == ("b",)
    assert longer.notes == ("1 of 2 meters lack readings in this run and are left out (see meters.gaps): meter a.",)


@pytest.mark.parametrize(("rule", "filled"), [("zero", [0, 0]), ("interpolate", [2, 3]), ("previous_day", [7, 7])])
def test_gaps_are_filled_by_the_stated_rule_and_reported(read, rule, filled):
    meters = read(GAPPED, gaps=rule)
    series = meters.series(JULY, 28, 60, SYDNEY)
    assert series.load_kw[0, 24:].tolist() == [1, *filled, 4]
    assert series.notes == ("Filled intervals in this run: 2, of meter a.",)
    assert meters.net_import_kwh == 7 * 24 + 25 + 96


@pytest.mark.parametrize(("rule", "kwh"), [("first", 1), ("last", 5), ("sum", 6)])
def test_differing_duplicates_follow_the_stated_rule(read, rule, kwh):
    rows = loads([1] * 24) + loads([5])[1:]
    with pytest.raises(InputError, match=r"line 26: meter a has 5 kWh .* line 2 has 1\..*meters\.duplicates"):
        read(rows)
    assert read(rows, duplicates=rule).net_import_kwh == 23 + kwh


def test_equal_duplicates_count_once(read):
    meters = read(loads([1] * 24) * 2)
    assert meters.net_import_kwh == 24
    assert "Repeated equal readings, counted once: 24, of meter a." in meters.notes


def test_gaps_count_towards_the_limit_on_intervals(read, monkeypatch):
    monkeypatch.setattr(reader, "MOST_INTERVALS", 10_000)
    with pytest.raises(InputError, match=r"meter b runs from 2012-07-01 .* to 2013-07-01 .*past the limit"):
        read(loads([1] * 24, [1] * 24) + loads([1], [1], first=JULY.replace(year=2013))[1:])


def test_a_misspelt_zone_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'Australia/Sydney'"):
        validate(MeterSettings, {"timezone": "Australia/Sidney"})


def test_settings_are_described_and_load_nothing_heavy():
    assert all(field.description for field in MeterSettings.model_fields.values())
    code = "import sys, feedermarket_core.readers.meters.settings; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_an_uneven_log_with_a_row_decades_later_cannot_fill_the_memory(read):
    times = ["2000-01-01 00:00:00", "2000-01-01 00:00:20", "2000-01-01 00:01:50", "2025-01-01 00:00:00"]
    with pytest.raises(InputError, match=r"line 2: 4 readings are spread over 13,\d+,\d+ intervals"):
        read(["start,load_kw", *(f"{time},1" for time in times)], interval_minutes=1)


def test_nor_can_many_meters_whose_few_readings_are_months_apart(read):
    header = ",".join(["start", *(f"home{number}_load_kwh" for number in range(500))])
    rows = [f"{1_710_000_000 + 10_000_000 * row}" + f",{row % 3}" * 500 for row in range(8)]
    with pytest.raises(InputError, match=r"8 readings are spread over 22,\d+ intervals, .* plus 1,440 a reading"):
        read([header, *rows], stamp="start", interval_minutes=60)
