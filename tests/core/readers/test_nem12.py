import zipfile
from datetime import datetime

import numpy as np
import pytest

from feedermarket_core.base.errors import InputError

SYDNEY, BRISBANE = "Australia/Sydney", "Australia/Brisbane"


def nem12(*records):
    return ["100,NEM12,202301010000,FROM,TO", *records, "900"]


def channel(suffix="E1", unit="kWh", minutes=30, nmi="N1", serial="SERIAL"):
    return f"200,{nmi},E1B1,1,{suffix},N1,{serial},{unit},{minutes},"


def day(values, date="20230701", count=48, quality="A", updated="20230801000000"):
    return f"300,{date},{','.join(map(str, np.broadcast_to(values, count)))},{quality},,,{updated},"


def net_supply(meters, steps=48, minutes=30):
    return meters.series(meters.first_midnight(BRISBANE), steps, minutes, BRISBANE).net_supply_kw.tolist()


def test_channels_of_mixed_units_and_intervals_give_one_net_flow(read):
    meters = read(
        nem12(
            *(channel("E1"), day(1)),
            *(channel("E2", "WH", 15), day(100, count=96)),
            *(channel("B1", "MWh", 5), day(0.00025, count=288), "500,O,1,20230701000000,"),
            *(channel("Q1", "kVArh"), day(9)),
            *(channel("V1", "", 10), day(230, count=144)),
        )
    )
    assert (meters.ids, meters.step_minutes) == (("N1",), 5)
    assert meters.net_import_kwh == pytest.approx(48 + 9.6 - 72)
    assert net_supply(meters)[0] == pytest.approx([3 - 2 - 0.4] * 48)
    assert "Channels left out (reactive, voltage, check or ignored): Q1, V1." in meters.notes


def test_a_meter_may_change_its_interval_length(read):
    meters = read(nem12(channel(), day(1), channel(minutes=5), day(0.5, "20230702", 288)))
    assert net_supply(meters, 96) == [[-2] * 48 + [-6] * 48]


def test_the_clock_is_utc_10_in_summer_and_across_a_clock_change(read):
    ramp = np.arange(48) % 9 + 1
    meters = read(nem12(channel(), day(ramp, "20231001"), day(ramp, "20231002")))
    assert meters.span(SYDNEY)[1].isoformat() == "2023-10-03T01:00:00+11:00"
    assert meters.series(datetime(2023, 10, 2), 4, 30, SYDNEY).load_kw.tolist() == [[4, 6, 2, 4]]


def test_null_readings_are_gaps_and_substitutes_are_reported(read):
    rows = nem12(
        channel(), day([1] * 10 + [0, 0] + [4] * 36, quality="V"), "400,1,10,A,,", "400,11,12,N,,", "400,13,48,S14,1,"
    )
    assert "Substitutes (quality S), used as they are: 36, of meter N1." in read(rows).notes
    with pytest.raises(InputError, match=r"lacks the one at 2023-07-01 05:00.*meters\.gaps"):
        net_supply(read(rows))
    assert net_supply(read(rows, gaps="interpolate"))[0][9:13] == [-2, -4, -6, -8]


def test_every_file_in_a_zip_is_read(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("b.csv", "\n".join(nem12(channel(), day(2, "20230702"), channel(nmi="N0"), day(5))))
        archive.writestr("a.csv", "\n".join(nem12(channel(), day(1))))
    meters = read(tmp_path / "a.zip")
    assert (meters.ids, meters.net_import_kwh) == (("N0", "N1"), 48 * 8)
    assert net_supply(meters, 96) == [[-2] * 48 + [-4] * 48]


@pytest.mark.parametrize("duplicates", ["refuse", "first", "last", "sum"])
@pytest.mark.parametrize("order", [1, -1])
def test_the_newest_update_of_a_day_wins(read, tmp_path, duplicates, order):
    actual = nem12(channel(minutes=15), day(0.5, count=96, updated="20230901000000"))
    estimated = nem12(channel(), day(4, quality="E52"), day(2, "20230702", quality="E52"))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, records in zip("ab", [actual, estimated][::order], strict=True):
            archive.writestr(f"{name}.csv", "\n".join(records))
    meters = read(tmp_path / "a.zip", duplicates=duplicates)
    assert net_supply(meters, 96) == [[-2] * 48 + [-4] * 48]
    assert "Forward estimates (quality E), used as they are: 48, of meter N1." in meters.notes


@pytest.mark.parametrize(("serial", "updated"), [("", "20230701000000"), ("OTHER", "20230701000000"), ("SERIAL", "")])
def test_a_stale_day_loses_whatever_its_serial_number(read, serial, updated):
    assert read(nem12(channel(), day(1), channel(serial=serial), day(4, updated=updated))).net_import_kwh == 48


def test_a_meter_that_is_swapped_at_midday_shares_that_day(read):
    old = channel(serial="OLD"), day(1), day([1] * 24 + [0] * 24, "20230702", updated="20230703000000")
    new = channel(minutes=15), day([0] * 48 + [1] * 48, "20230702", 96), day(1, "20230703", 96)
    assert net_supply(read(nem12(*old, *new)), 144) == [[-2] * 72 + [-4] * 72]


def days_of(suffix, kwh, *days):
    return channel(suffix), *(day(kwh, f"2023070{number}") for number in days)


@pytest.mark.parametrize("gaps", ["skip", "previous_day"])
@pytest.mark.parametrize(
    ("records", "net_kwh"),
    [
        ([*days_of("E1", 1, 1, 2, 3), *days_of("B1", 3, 2, 3)], [1, -2, -2]),
        ([*days_of("E1", 1, 1, 2, 3), *days_of("B1", 3, 1)], [-2, 1, 1]),
        ([*days_of("E1", 1, 1), *days_of("E2", 2, 2, 3)], [1, 2, 2]),
        ([*days_of("E2", 1, 1), *days_of("E1", 2, 2, 3)], [1, 2, 2]),
        ([*days_of("E1", 1, 1, 2), *days_of("E2", 2, 2, 3)], [1, 3, 2]),
        ([*days_of("E1", 1, 1), *days_of("E2", 4, 1, 2, 3), *days_of("E3", 2, 2, 3)], [5, 6, 6]),
    ],
    ids=["solar begins", "solar ends", "replaced", "replaced by a lower", "both on the day", "beside a second circuit"],
)
def test_a_channel_may_begin_end_or_be_replaced(read, records, net_kwh, gaps):
    assert net_supply(read(nem12(*records), gaps=gaps), 144) == [(-2 * np.repeat(net_kwh, 48)).tolist()]


@pytest.mark.parametrize(
    "records",
    [
        [*days_of("E1", 1, 1), *days_of("B1", 3, 1, 2, 3)],
        [*days_of("E1", 1, 1), *days_of("E2", 2, 3)],
        [*days_of("E1", 1, 1, 2, 3), *days_of("B1", 3, 1, 3)],
    ],
    ids=["import ends alone", "a day between two channels", "a day inside a channel"],
)
def test_a_missing_day_is_still_a_gap(read, records):
    with pytest.raises(InputError, match="lacks the one at 2023-07-02 00:00"):
        net_supply(read(nem12(*records)), 144)


def test_a_file_saved_by_a_spreadsheet_reads_the_same(read):
    rows = [row.replace(",", ";").replace(".", ",") + ";;;" for row in nem12(channel(), day(1.125))]
    assert read(rows).net_import_kwh == 54


def test_a_file_without_its_first_and_last_record_is_read_with_a_warning(read):
    meters = read([channel(), day(1)])
    assert meters.net_import_kwh == 48
    assert "may have been cut short" in " ".join(meters.notes)


def test_an_unusual_channel_is_asked_about(read):
    rows = nem12(channel("D1"), day(1))
    with pytest.raises(InputError, match=r"line 2: channel D1 is in kWh, but is neither.*meters\.columns"):
        read(rows)
    assert read(rows, columns={"D1": "export"}).net_import_kwh == -48


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (nem12(channel(), day(1, count=47)), "line 3: 47 readings, expected 48"),
        (nem12(channel(), day(1, count=96)), "line 3: 96 readings, expected 48 for the 30-minute intervals of line 2"),
        (nem12(channel(), day(1)[:50]), "line 3: no quality flag.*cut short"),
        (nem12(channel(), day(1), day([1] * 47 + ["x"], "20230702")), "line 4: 'x' is not a number"),
        (nem12(channel(), day(1)[:51], day(1)[51:]), "line 4: .* has been wrapped, join this line to the one above"),
        (nem12(day(1)), "line 2: a 300 record with no 200 record"),
        (nem12(channel(), day(1, "20231301")), "line 3: '20231301' is not a date"),
        (nem12(channel(), day(1), "400,1,49,A"), "line 4: a 400 record needs"),
        (nem12(channel(minutes=0), day(1)), "line 2: readings are 0 minutes apart"),
        (nem12(channel(unit=""), day(1)), r"line 2: nothing gives the unit of 'E1'. Set meters\.unit"),
        (nem12(channel(nmi="4.10E+09"), day(1)), "a spreadsheet has rounded the NMI"),
        (nem12(channel(), day(1), channel(), day(2)), r"line 5: .* 2 kWh .*line 3 has 1.*meters\.duplicates"),
        (nem12(channel(), day(1), day(1, "22230701")), "30 years apart"),
        (nem12(channel("Q1", "kVArh"), day(1)), "holds no readings of active power"),
        (["100,NEM13,202301010000,FROM,TO", "900"], "NEM13 holds meter reads"),
    ],
)
def test_faults_are_named_with_their_line(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(rows)


def test_a_refusal_cuts_a_very_long_field_short(read):
    with pytest.raises(InputError, match=r"meters\.csv line 2: a 200 record needs .*9 \[\.\.\.\] 9+'\.$") as refusal:
        read(nem12(channel(minutes="9" * 100_000), day(1)))
    assert len(str(refusal.value)) < 1500


@pytest.mark.parametrize("channels", [[("N1", "E1"), ("N2", "E1"), ("N3", "E1")], [("N1", f"E{n}") for n in "123"]])
def test_a_few_days_that_are_decades_apart_cannot_fill_the_memory(read, channels):
    days = [day(1, date, 288) for date in ("19990101", "20250101")]
    records = [record for nmi, suffix in channels for record in (channel(suffix, minutes=5, nmi=nmi), *days)]
    with pytest.raises(InputError, match=r"line \d+: [\d,]+ readings are spread over .* Is a year mistyped"):
        read(nem12(*records))


def test_one_nmi_has_a_limited_number_of_channels(read):
    records = [record for serial in range(201) for record in (channel(serial=serial), day(1))]
    assert read(nem12(*records[:-2])).net_import_kwh == 48
    with pytest.raises(InputError, match="line 402: the NMI N1 has more than the limit of 200"):
        read(nem12(*records))
