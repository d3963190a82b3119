import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.model.timeline import Timeline
from feedermarket_core.readers.tariff import read_tariff
from feedermarket_core.readers.tariff_settings import TariffSettings
from tests.core.readers.day import EDGES, PRICE, START, SYDNEY, TIMES, following, lines, refusal

BERLIN = ZoneInfo("Europe/Berlin")


@pytest.fixture
def prices(write):
    def prices(content, run_zone=SYDNEY, **settings):
        return read_tariff(TariffSettings(file=write(content, "prices.csv"), **settings), run_zone)

    return prices


def test_one_of_two_currencies_is_chosen(prices):
    rows = lines(
        "start,PriceArea,SpotPriceDKK,SpotPriceEUR,Volume (MWh)", TIMES, "DK1", 74.5 * PRICE, 10 * PRICE, PRICE
    )
    assert re.search(r"(?s)has 'SpotPriceDKK', 'SpotPriceEUR'\..*tariff\.columns.*tariff\.unit", refusal(prices, rows))
    series = following(prices, rows, unit="$/MWh", columns={"SpotPriceEUR": "price"})
    assert_allclose(series.levels.values, [PRICE, PRICE])
    assert (series.notes.roles["SpotPriceEUR"], series.notes.roles["SpotPriceDKK"]) == ("price", "ignore")


@pytest.mark.parametrize("names", ["Rate,FiT c/kWh", "LMP,Congestion price", "Spot,Buy volume", "Spot,Volume (MWh)"])
def test_a_column_that_may_not_be_the_price_is_asked_about(prices, names):
    assert "tariff.columns" in refusal(prices, lines(f"start,{names}", TIMES, PRICE, "5"), unit="c/kWh")


@pytest.mark.parametrize("unit", ["c€/kWh", "GBp/kWh", "cents AUD/kWh", "øre per kilowatt hour"])
def test_spellings_of_a_cent(prices, unit):
    rows = ["# Cap: 17500 $/MWh", *lines(f"start,Price ({unit})", TIMES, PRICE)]
    assert_allclose(prices(rows).levels.values[0], PRICE)


def test_hours_may_be_ranges_of_whole_numbers(prices):
    hours = [f"{hour:02} - {(hour + 1) % 24:02}" for hour in range(24)]
    levels = prices(lines("Date,Hours,Price (c/kWh)", "2024-01-14", hours, PRICE[:24])).levels
    assert (levels.edges[0], levels.values[0].tolist()) == (datetime.fromisoformat(START).timestamp(), list(PRICE[:24]))


def test_one_of_several_regions_is_chosen(prices):
    rows = [*lines("Region,start,Price (c/kWh)", "N", TIMES, PRICE + 1), *lines("", "S", TIMES, PRICE)]
    assert_allclose(following(prices, rows, where={"Region": "S"}).levels.values[0], PRICE)


def test_import_and_export_may_be_rows_of_different_intervals(prices):
    rows = [*lines("Kind,start,Price ($/kWh)", "Buy", TIMES, PRICE / 100), *lines("", "Sell", TIMES[::2], "0.04")]
    assert_allclose(prices(rows, columns={"Kind": "channel"}).levels.values, [PRICE, [4] * 96])


def test_a_label_of_the_tariff_period_is_no_channel(prices):
    rows = lines("start,type,name,price_c_per_kwh", TIMES, ["Peak", "Export charge"] * 48, ["a", "b"] * 48, PRICE)
    assert_allclose(prices(rows).levels.values[0], PRICE)


def test_the_market_may_go_from_half_hours_to_five_minutes(prices):
    ends = [*EDGES[1:49], *(EDGES[48] + timedelta(minutes=5 * k) for k in range(1, 97))]
    rows = lines("SETTLEMENTDATE,TOTALDEMAND,RRP", ends, "7000", 10 * np.append(PRICE[:48], PRICE))
    levels = prices(rows).levels
    assert np.diff(levels.edges).tolist() == [1800] * 48 + [300] * 96
    assert levels.edges[0] == datetime.fromisoformat("2024-01-14T00:00+10:00").timestamp()
    assert prices(rows, interval_minutes=5).levels.edges.tolist() == levels.edges.tolist()
    assert_allclose(
        prices(rows, interval_minutes=30).levels.values[0], [*PRICE[:48], *PRICE.reshape(-1, 6).mean(axis=1)]
    )


@pytest.mark.parametrize(("day", "hours"), [((2024, 3, 31), 23), ((2024, 10, 27), 25), ((2024, 7, 1), 24)])
@pytest.mark.parametrize("form", ["ranges", "numbered", "a row per day"])
def test_a_european_day_has_its_own_hours_wherever_the_run_is(prices, day, hours, form):
    midnight = datetime(*day, tzinfo=BERLIN).astimezone(UTC)
    walls = [(midnight + timedelta(hours=hour)).astimezone(BERLIN).replace(tzinfo=None) for hour in range(hours)]
    if form == "ranges":
        cells = [(wall, PRICE[hour]) for hour, wall in enumerate(walls)]
        cells[2:2] = [(datetime(*day, 2), "")] * (hours == 23)
        rows = [
            "MTU (CET/CEST),Price [ct/kWh],Zone",
            *(f"{t:%d.%m.%Y %H:%M} - {t + timedelta(hours=1):%d.%m.%Y %H:%M},{p}" for t, p in cells),
        ]
    elif form == "numbered":
        rows = lines("Date (CET),Hour,Price [ct/kWh]", f"{walls[0]:%Y%m%d}", range(1, hours + 1), PRICE[:hours])
    else:
        header = ",".join(["Day (CET)", *(f"Hour {hour}" for hour in [1, 2, "3A", "3B", *range(4, 25)])])
        cells = [*PRICE[: hours - 21], *[""] * (25 - hours), *PRICE[hours - 21 : hours]]
        rows = ["# Prices in ct/kWh", header, ",".join([f"{walls[0]:%Y-%m-%d}", *map(str, cells)])]
    series = prices(rows)
    assert series.levels.edges.tolist() == [midnight.timestamp() + 3600 * hour for hour in range(hours + 1)]
    assert_allclose(series.levels.values[0], PRICE[:hours])
    assert "time.timezone" in " ".join(series.notes.all())


def test_a_repeated_hour_that_is_there_once_shows_another_clock(prices):
    rows = lines("start,price_c_per_kwh", [datetime(2024, 4, 7, hour) for hour in range(24)], PRICE[:24])
    assert re.search(r'repeat this hour, but it is here once.*"UTC\+10:00"', refusal(prices, rows))
    assert_allclose(prices(rows, timezone=SYDNEY).levels.values[0], [*PRICE[:3], *PRICE[2:24]])


def test_times_of_day_hold_for_every_day(prices):
    rows = ["Period,From,To,Rate (c/kWh)", "Day,07:00,22:00,30", "Night,22:00,07:00,12"]
    by_step, _ = prices(rows).levels.means_by_step(Timeline(datetime.fromisoformat(START), SYDNEY, 60, 48))
    assert by_step[0].tolist() == ([12] * 7 + [30] * 15 + [12] * 2) * 2
    assert "line 2: does not end where the next price starts" in refusal(
        prices, [rows[0], "Day,07:00,20:00,30", rows[2]]
    )


def test_blank_prices_are_dropped_only_at_the_ends(prices):
    rows = lines("start,price_c_per_kwh", TIMES, [*PRICE[:90], *["n/e"] * 6])
    assert_allclose(prices(rows).levels.values[0], PRICE[:90])
    rows[5] = f"{TIMES[4]},"
    assert "line 6: has no price" in refusal(prices, rows)


def test_overlapping_downloads_count_once(prices):
    rows = lines("start,price_c_per_kwh", TIMES, PRICE)
    assert_allclose(prices(rows[:60] + rows[40:]).levels.values[0], PRICE)


def test_a_price_far_from_the_usual_gets_a_warning(prices):
    rows = lines("start,price", TIMES, 10 * PRICE)
    assert "Is tariff.unit right?" in prices(rows, unit="$/kWh").notes.warnings["unit"]
    assert not prices(rows, unit="$/MWh").notes.warnings
