"""The questions and warnings about a meter file that could be misread."""

import re
import tomllib
from datetime import timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.core.readers.day import (
    BY_DAY,
    EDGES,
    EXPORT,
    HOURS,
    IMPORT,
    LOAD,
    NET,
    OTHER,
    SOLAR,
    TIMES,
    by_channel,
    following,
    lines,
    net_kwh,
    refusal,
    spelled,
    total,
)


@pytest.mark.parametrize(
    ("rows", "doubt"),
    [
        (lines("start,Import Standard kWh,Import Economy kWh", TIMES, LOAD * BY_DAY, LOAD * ~BY_DAY), "take turns"),
        (
            lines("start,Import kWh,Export kWh (feed-in tariff)", TIMES, IMPORT, EXPORT),
            "nothing says what is in 'Export",
        ),
        (by_channel("start,meter,load_kwh,fuel", {"a": LOAD}, "Gas"), r"'fuel' has 'Gas'.*meters\.where"),
        (by_channel("start,flat,load_kwh", {"a": "0.5", "b": "0.5"}), "rows of the same time differ in 'flat'"),
        (lines("time,import_kwh", EDGES[:20], total(LOAD)[:20]), "only rises"),
        (lines("time,import_kwh", EDGES, np.arange(97) / 2), "only rises"),
        (lines("time,net_import_kwh", EDGES, total(NET, 500)), "moves little"),
        (lines("time,Cumulative import kWh,Export kWh", EDGES, total(LOAD), "20.0"), "'Export kWh' hardly moves"),
        (lines("time,Consumption meter kWh", EDGES, total(NET, 14000)), "moves little"),
        (lines("start,Consumption kWh,Net generation kWh", TIMES, IMPORT, EXPORT), "contradict each other"),
        (lines("start,Net usage kWh,Export kWh", TIMES, IMPORT, EXPORT), "contradict each other"),
        (lines("start,Usage kWh,Solar kWh", TIMES, NET, SOLAR), "contradict each other"),
        (lines("start,Usage kWh,Solar kWh,Export kWh", TIMES, IMPORT + 0.02, SOLAR, EXPORT + 0.02), "contradict each"),
        (lines("start,House load kWh,Heat pump load kWh", TIMES, LOAD, OTHER / 9), "what is in 'Heat pump"),
        (lines("start,House load kWh,East PV kWh,West PV kWh", TIMES, LOAD, SOLAR, SOLAR**2), "may be a part of"),
        (lines("start,meter,category,usage_kwh", TIMES, "a", "Solar", LOAD), "may be a kind of home"),
        (by_channel("start,Flow,Usage kWh", {"Delivered": IMPORT, "Received": EXPORT}), '"Received" = "[?]"'),
        (
            lines("start,load_wh", TIMES, [f"{round(2000 * kwh):,}".replace(",", ".") for kwh in LOAD]),
            "group thousands",
        ),
        (lines("start,Usage kWh,Solar kWh,Import kWh", TIMES, LOAD, SOLAR, OTHER / 9), "contradict each other"),
    ],
    ids=range(19),
)
def test_what_could_be_misread_is_asked_about(read, rows, doubt):
    assert re.search(doubt, refusal(read, rows))


ASKED = {
    "a battery": (
        lines("start,load_kwh,pv_kwh,battery_export_kwh", TIMES, LOAD, SOLAR, OTHER),
        "'battery_export_kwh'",
        {},
    ),
    "self-consumption": (
        lines("start,Consumption kWh,Production kWh,Self-consumption kWh", TIMES, LOAD, SOLAR, SOLAR - EXPORT),
        "'Self-consumption kWh'",
        {},
    ),
    "P and Q": (lines("start,P,Q", TIMES, NET, LOAD), "reactive power may be in 'Q'", {"P": "net"}),
    "unknown channels": (
        by_channel("start,Type,kWh", {"Forbrug": IMPORT, "Leveret": EXPORT}),
        "nothing says which way",
        {"Forbrug": "import", "Leveret": "export"},
    ),
    "the same energy by the hour": (
        lines("start,Net import,Units,Net import,Units", TIMES, np.where(HOURS % 1, "-", "1"), "kwh", NET, "kwh"),
        r"given twice in .*column #2.*column #4",
        {"#4": "net"},
    ),
    "a column that is the sum of the homes": (
        lines("start,a_net_import_kwh,b_net_import_kwh,street_net_import_kwh", TIMES, NET - OTHER, OTHER, NET),
        "'street_net_import_kwh' of meter street is the sum of the others",
        {},
    ),
    "registers without a role": (
        lines(
            "start,Electricity 1 (Low Tariff),Electricity 2 (Normal Tariff),"
            "Electricity 1 Returned (Low Tariff),Electricity 2 Returned (Normal Tariff)",
            TIMES,
            *(kwh * share for kwh in (IMPORT, EXPORT) for share in (BY_DAY, ~BY_DAY)),
        ),
        "nothing says what is in 'Electricity 1",
        {"Electricity 1 (Low Tariff)": "import", "Electricity 2 (Normal Tariff)": "import"},
    ),
}


@pytest.mark.parametrize("form", ASKED)
def test_a_doubtful_column_is_asked_about_once(read, form):
    rows, doubt, columns = ASKED[form]
    assert re.search(doubt, refusal(read, rows))
    optional = ["sign"] * ("net" in columns.values())
    meters = following(read, rows, columns=columns, unit="kWh", sign="import", optional=optional)
    assert_allclose(net_kwh(meters).sum(axis=0), NET, atol=1e-9)


def test_one_flow_by_the_hour_and_by_the_half_hour_is_not_added_up(read):
    hourly = np.where(HOURS % 1, "", LOAD.reshape(-1, 2).sum(axis=1).repeat(2).astype(str))
    rows = lines("start,kWh,kWh", TIMES, hourly, LOAD)
    assert "hold the same energy" in refusal(read, rows, columns={"#2": "load", "#3": "load"})
    assert read(rows, columns={"#2": "load", "#3": "ignore"}).net_import_kwh == pytest.approx(LOAD.sum())


def test_one_refusal_holds_every_question_and_is_toml(read):
    times = spelled("%d/%m/%Y %H:%M", [time - timedelta(days=12, hours=3) for time in TIMES])
    message = refusal(
        read, lines('when;"A ""x""";B', times, "1.234", np.arange(96) % 5, delimiter=";"), columns={"when": "time"}
    )
    block = tomllib.loads("\n".join(line for line in message.splitlines() if line.startswith("    ")))
    columns = {"when": "time", 'A "x"': "?", "B": "?"}
    assert block == {"meters": {"day_first": "?", "decimal": "?", "unit": "?", "stamp": "?", "columns": columns}}


def test_a_refusal_shows_the_header_and_the_channel_that_were_assumed(read):
    rows = ["A title", *by_channel("start,Usage Type,Amount", {"Consumption": IMPORT, "Feed In": EXPORT})]
    message = refusal(read, rows)
    assert "# header_row = 2 " in message and '# "Usage Type" = "channel" ' in message
    assert_allclose(net_kwh(following(read, rows, unit="kWh")), [NET], atol=1e-9)


def test_no_advice_adds_export_to_import(read):
    rows = by_channel("start,Suunta,kWh", {"A": IMPORT, "B": EXPORT})
    message = refusal(read, rows)
    assert "rows of the same time differ in 'Suunta'" in message
    assert "sum" not in message and "duplicates" not in message
    named = by_channel("start,CON/GEN,kWh", {"Consumption": IMPORT, "Generation": EXPORT})
    assert_allclose(net_kwh(read(named, duplicates="sum")), [NET], atol=1e-9)


def test_solar_at_night_shows_a_wrong_clock(read):
    rows = lines("start,load_kwh,pv_kwh", [time - timedelta(hours=11) for time in TIMES], LOAD, SOLAR)
    assert re.search(r"solar is highest at about 2:00 .* Set meters\.timezone", refusal(read, rows))
    meters = read(rows, timezone="UTC")
    assert_allclose(net_kwh(meters), [NET])
    assert not meters.warnings
    assert "solar is highest" in read(rows, timezone="Australia/Sydney").warnings[0]


def test_one_sign_does_not_turn_solar_into_load(read):
    assert "'B' of meter B is read as drawn, but follows the sun" in refusal(
        read, lines("start,A,B", TIMES, LOAD, SOLAR), unit="kWh", sign="import"
    )


@pytest.mark.parametrize(
    ("rows", "settings", "warning"),
    [
        (lines("start,load", TIMES, 1000 * LOAD), {"unit": "kWh"}, r"reaches 1,5\d\d kW, far more .* meters\.unit"),
        (lines("start,load", TIMES, LOAD), {"unit": "W"}, r"far less than a home. Check meters\.unit"),
        (lines("start,load_kwh", TIMES, np.where(HOURS == 3, -1, LOAD)), {}, "marks a missing reading"),
        (lines("start,net_kwh", TIMES, NET), {"sign": "export"}, r"exports at night. Check meters\.sign"),
        (lines("start,load_kwh,pv_kwh", TIMES, LOAD, OTHER), {}, "'pv_kwh' of meter 1 generates at night"),
        (lines("start,a_load_kwh,b_load_kw", TIMES, LOAD, 2 * LOAD), {}, "hold the same energy"),
    ],
)
def test_what_the_file_or_the_user_states_is_kept_with_a_warning(read, rows, settings, warning):
    (found,) = read(rows, **settings).warnings
    assert re.search(warning, found)


def test_a_sum_of_many_homes_that_is_scaled_to_one_gets_no_warning(read):
    assert not read(lines("start,load_kwh", TIMES, 300 * LOAD), scale=1 / 300).warnings


def test_a_clock_that_differs_from_the_runs_is_noted(read):
    rows = lines("start,load_kwh", [f"{time}+00:00" for time in TIMES], LOAD)
    assert re.search(r"Australia/Sydney, is 11 h ahead of the file's.*time\.timezone", " ".join(read(rows).notes))
    assert "time.timezone" not in " ".join(read(rows, run_zone="Europe/London").notes)


def test_a_meter_that_only_exports_gets_a_warning(read):
    rows = [*lines("start,meter,direction,kwh", TIMES, "a", "import", IMPORT), *lines("", TIMES, "b", "export", EXPORT)]
    assert "nothing but export for meter b" in read(rows).warnings[0]
    assert_allclose(net_kwh(read(rows, columns={"meter": "ignore"})), [NET], atol=1e-9)
