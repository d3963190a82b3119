"""Which columns and channels of a meter file count, as what, and for which meter."""

import re
import tomllib
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.core.readers.day import (
    EDGES,
    EXPORT,
    HOURS,
    IMPORT,
    LOAD,
    SOLAR,
    START,
    TIMES,
    following,
    lines,
    net_kwh,
    refusal,
    spelled,
    total,
)

NET = LOAD - SOLAR
BY_DAY = (HOURS >= 7) & (HOURS < 14)
OTHER = LOAD[::-1]


def by_channel(header, channels, *more):
    return [header, *(row for name, kwh in channels.items() for row in lines("", TIMES, name, kwh, *more))]


def in_turn(channels):
    """Rows of a day register or of a night register for each interval."""
    rows = (
        f"{time},{name} {'Day' if is_day else 'Night'},{kwh[k]}"
        for k, (time, is_day) in enumerate(zip(TIMES, BY_DAY, strict=True))
        for name, kwh in channels.items()
    )
    return ["start,Register,Volume (kWh)", *rows]


ONE_HOME = {
    "a type on every row": lines(
        "TYPE,start,IMPORT (kWh),EXPORT (kWh),COST", "Electric usage", TIMES, IMPORT, EXPORT, "$0.2"
    ),
    "grid consumption": lines(
        "start,Total Production (kWh),Feed-in (kWh),Grid Consumption (kWh)", TIMES, SOLAR, EXPORT, IMPORT
    ),
    "consumption that stops during export": lines(
        "start,PV kWh,Export kWh,Consumption kWh", TIMES, SOLAR, EXPORT, IMPORT
    ),
    "produced and consumed": lines("start,Energy Produced (kWh),Energy Consumed (kWh)", TIMES, SOLAR, LOAD),
    "phases": lines(
        "start,Import L1 kWh,Import L2 kWh,Import L3 kWh,Export kWh", TIMES, IMPORT / 2, IMPORT / 4, IMPORT / 4, EXPORT
    ),
    "phases beside their sum": lines(
        "start,Load kWh,Load L1 kWh,Load L2 kWh,Load L3 kWh,PV kWh", TIMES, LOAD, LOAD / 2, LOAD / 4, LOAD / 4, SOLAR
    ),
    "registers in columns": lines(
        "start,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,Gas",
        TIMES,
        *(kwh * share for kwh in (IMPORT, EXPORT) for share in (BY_DAY, ~BY_DAY)),
        OTHER,
    ),
    "registers with blanks": lines(
        "start,Peak usage kWh,Off-peak usage kWh,Solar kWh",
        TIMES,
        *(np.where(share, LOAD.astype(str), "") for share in (BY_DAY, ~BY_DAY)),
        SOLAR,
    ),
    "registers in rows": in_turn({"Offtake": IMPORT, "Injection": EXPORT}),
    "a channel under any name": by_channel("start,Usage Type,Amount (kWh)", {"Consumption": IMPORT, "Feed In": EXPORT}),
    "unit and flow in the channel": by_channel(
        "start,Read Type,Read Value,MPRN",
        {"Active Import (kW)": 2 * IMPORT, "Active Export (kW)": 2 * EXPORT},
        "19999000001",
    ),
    "flows under the name of a meter": by_channel("start,name,kwh", {"load": LOAD, "solar": SOLAR}),
    "gas and water in rows": by_channel(
        "start,Type,Net import kWh", {"Electricity": NET, "Gas": OTHER, "Water": OTHER}
    ),
    "reactive power": lines("start,load_kwh,pv_kwh,load_kvarh,gas_usage_kwh", TIMES, LOAD, SOLAR, OTHER, OTHER),
    "a row for either direction": lines("start,Direction,kWh", TIMES, np.where(NET > 0, "Import", "Export"), abs(NET)),
    "a column of states": lines("start,net_import_kwh,grid_state", TIMES, NET, np.where(NET > 0, "import", "export")),
    "a size in a name": lines("start,Load kWh,Own generation kWh (6.6 kWp)", TIMES, LOAD, SOLAR),
    "kWh per hour": lines("start,Net import (kWh/h)", TIMES, 2 * NET),
    "a register that is no total": lines("start,Register net import kWh", TIMES, NET),
    "phases in rows": by_channel("start,phase,net_import_kwh", {"A": NET * BY_DAY, "B": NET * ~BY_DAY, "C": "0"}),
    "an empty column": lines("start,Net Consumption (kWh),Demand (kW)", TIMES, NET, "N/A"),
    "a unit in every cell": lines(
        "start,load,pv", TIMES, [f"{kwh} kWh" for kwh in LOAD], [f"{2 * kwh}kW" for kwh in SOLAR]
    ),
    "a legend": [
        *lines("start,L,P,T", TIMES, LOAD, 2000 * SOLAR, "21.5"),
        "L: load (kWh)",
        "P: PV power (W)",
        "T: temperature",
    ],
    "an inverter asleep at night": lines("start,load_kwh,pv_kwh", TIMES, LOAD, np.where(SOLAR > 0, SOLAR, np.nan)),
    "an id in two cases": ["start,meter,net_import_kwh", *lines("", TIMES, ["NORTH", *["North"] * 95], NET)],
    "a name in two cases": lines("start,North1_load_kwh,NORTH1_pv_kwh,x2_load_kwh", TIMES, LOAD, SOLAR, ""),
}


@pytest.mark.parametrize("form", ONE_HOME)
def test_one_home_is_read_unaided(read, form):
    meters = read(ONE_HOME[form])
    assert_allclose(net_kwh(meters), [NET], atol=1e-9)
    assert meters.net_import_kwh == pytest.approx(NET.sum())
    assert not meters.warnings


def test_consumption_that_stops_while_there_is_generation_is_measured_at_the_grid(read):
    (billed,) = read(lines("start,Consumption kWh,Generation kWh", TIMES, IMPORT, EXPORT)).traces
    (gross,) = read(lines("start,Consumption kWh,Generation kWh", TIMES, LOAD, SOLAR)).traces
    assert (set(billed.metered_kwh), set(gross.metered_kwh)) == ({"import", "export"}, {"load", "solar"})


@pytest.mark.parametrize(
    "header",
    [
        "start,h1_L1_load_kwh,h2_L2_load_kwh,h3_L3_load_kwh",
        "start,T1_load_kwh,T2_load_kwh,T3_load_kwh",
        "start,a_load_kwh,A_load_kwh,b_load_kwh",
        "start,m1_load,m2_load,m3_load",
        "start,ev_home_load,no_battery_load,MJ_load",
        "start,O_load_kwh,P_load_kwh,Q_load_kwh",
    ],
)
def test_homes_whose_names_look_like_parts_stay_apart(read, header):
    assert len(read(lines(header, TIMES, LOAD, OTHER, np.roll(LOAD, 7)), unit="kWh").ids) == 3


def test_one_homes_solar_does_not_take_turns_with_anothers_lack_of_it(read):
    meters = read(lines("start,R1_load_kwh,R1_pv_kwh,R2_load_kwh,R2_pv_kwh", TIMES, LOAD, SOLAR, OTHER, "0"))
    assert_allclose(net_kwh(meters), [NET, OTHER])


def test_meters_may_be_named_like_comments_and_totals(read):
    rows = ["meter,load_kwh", *lines("", "#1", -LOAD / 100), *lines("", "Max", LOAD)]
    meters = read(rows, start="2024-01-14", interval_minutes=30, columns={"load_kwh": "net"}, sign="import")
    assert_allclose(net_kwh(meters), [-LOAD / 100, LOAD])


def test_a_daily_total_that_passes_yesterdays_in_one_leap_is_no_dropout(read):
    kwh = changed(LOAD, 90, 9).astype(float)
    rows = lines("time,load_kwh", EDGES, np.append(total(kwh[:48]), total(kwh[48:])[1:]))
    assert_allclose(net_kwh(read(rows, cumulative=True)), [kwh], atol=1e-9)


def test_the_users_role_wins_over_a_kind_of_home(read):
    rows = lines("start,meter,category,usage_kwh", TIMES, "a", "Solar", LOAD)
    assert_allclose(net_kwh(read(rows, columns={"usage_kwh": "load"})), [LOAD])


def test_a_home_without_solar_may_leave_two_of_four_flows_blank(read):
    rows = lines("start,meter,load_kwh,pv_kwh,import_kwh,export_kwh", TIMES, "a", LOAD, SOLAR, IMPORT, EXPORT)
    assert_allclose(net_kwh(read(rows + lines("", TIMES, "b", OTHER, "", OTHER, ""))), [NET, OTHER], atol=1e-9)


def test_one_home_may_follow_another(read):
    is_early = np.arange(96) < 40
    assert read(lines("start,a_load_kwh,b_load_kwh", TIMES, LOAD * is_early, LOAD * ~is_early)).ids == ("a", "b")


def test_meters_may_have_flows_in_their_names(read):
    assert len(read(by_channel("start,name,load_kwh", {"Solar St": LOAD, "Load Lane": OTHER})).ids) == 2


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


def test_ids_in_two_cases_with_the_same_times_are_two_meters(read):
    assert read(by_channel("start,meter,load_kwh", {"ab": LOAD, "AB": OTHER})).ids == ("AB", "ab")


def test_active_and_reactive_columns_of_each_home(read):
    meters = following(
        read, lines("start,A_pload,A_qload,B_pload,B_qload", TIMES, LOAD, LOAD / 3, OTHER, LOAD / 4), unit="kWh"
    )
    assert meters.ids == ("A", "B")
    assert_allclose(net_kwh(meters), [LOAD, OTHER])


def test_columns_are_joined_into_a_meter_with_their_own_units(read):
    rows = lines("start,a,b,c,d", TIMES, IMPORT / 2, 1000 * IMPORT, total(EXPORT)[:-1], OTHER)
    columns = {
        "a": {"role": "import", "meter": "home"},
        "b": {"role": "import", "meter": "home", "unit": "W"},
        "c": {"role": "export", "meter": "home", "cumulative": True},
        "d": {"role": "load", "meter": "shed"},
    }
    meters = read(rows, unit="kWh", columns=columns)
    assert meters.ids == ("home", "shed")
    assert_allclose(net_kwh(meters, 95), [NET[:95], OTHER[:95]], atol=1e-9)


def test_the_users_unit_for_a_column_wins_over_its_name(read):
    rows = lines("start,load_kw", TIMES, LOAD)
    assert "as kW, but meters.unit is 'kWh'" in refusal(read, rows, unit="kWh")
    assert_allclose(net_kwh(read(rows, columns={"load_kw": {"role": "load", "unit": "kWh"}})), [LOAD])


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


def test_solar_that_is_missing_at_noon_is_a_gap(read):
    (trace,) = read(lines("start,pv_kwh", TIMES, np.where((HOURS > 9) & (HOURS < 15), np.nan, SOLAR))).traces
    assert np.isnan(trace.net_kwh).sum() == 22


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


@pytest.mark.parametrize("first", [0, 2500])
def test_running_totals_are_asked_about_and_then_differenced(read, first):
    rows = lines("time,import_kwh,export_kwh,pv_kwh", EDGES, *(total(kwh, first) for kwh in (IMPORT, EXPORT, SOLAR)))
    assert re.search(r"only rises, like a running total.*meters\.cumulative", refusal(read, rows))
    for ordered in (rows, [rows[0], *rows[:0:-1]]):
        meters = following(read, ordered, cumulative=True)
        assert_allclose(net_kwh(meters), [NET], atol=1e-9)
        assert meters.traces[0].metered_kwh["solar"] == pytest.approx(SOLAR.sum())
    assert read(rows, cumulative=False, stamp="start").net_import_kwh == pytest.approx(
        (total(IMPORT) - total(EXPORT)).sum()
    )


def test_totals_that_are_named_so_need_no_setting(read):
    rows = lines("time,Cumulative import (kWh),Cumulative export (kWh)", EDGES, total(LOAD, 10), "925.7")
    assert_allclose(net_kwh(read(rows)), [LOAD])


def changed(values, at, new):
    values = values.astype(object)
    values[at] = new
    return values


DIAL = total(LOAD, 975)


@pytest.mark.parametrize(
    ("totals", "lost", "note"),
    [
        (DIAL % 1000, [], "Totals that roll over, counted on: 'load_kwh' on line"),
        (
            np.append(DIAL[:50], DIAL[50:] - DIAL[49]),
            [],
            "Totals that are reset, counted from zero: 'load_kwh' on line 52",
        ),
        (np.append(DIAL[:50], DIAL[50:] - DIAL[50]), [49], "Totals that fall back, which leaves a gap"),
        (np.append(DIAL[:50], DIAL[50:] - 400), [49], "Totals that fall back, which leaves a gap"),
        (np.append(DIAL[:50], DIAL[50:] + 4000), [49], "Totals that jump, which leaves a gap: 'load_kwh' on line 52"),
        (np.append(DIAL[:50], DIAL[50:] + 20), [49], "Totals that jump"),
        (changed(DIAL, slice(21, 40), "unavailable"), range(20, 40), "Stretches of over 6 hours without a total"),
    ],
    ids=[
        "rollover",
        "reset",
        "reset as it is read",
        "a lower dial",
        "a higher dial",
        "a slightly higher dial",
        "an outage",
    ],
)
def test_a_break_in_a_total_is_handled_or_leaves_a_named_gap(read, totals, lost, note):
    rows = lines("time,load_kwh", EDGES, totals)
    assert "running total" in refusal(read, rows)
    meters = read(rows, cumulative=True)
    assert_allclose(meters.traces[0].net_kwh, changed(LOAD, list(lost), np.nan).astype(float), atol=1e-9)
    assert note in " ".join(meters.notes)


@pytest.mark.parametrize("cell", [0, "", DIAL[30] + 9])
def test_a_total_that_drops_out_for_a_moment_keeps_its_energy(read, cell):
    meters = read(lines("time,load_kwh", EDGES, changed(DIAL, 30, cell)), cumulative=True)
    assert_allclose(net_kwh(meters), [changed(LOAD, [29, 30], LOAD[29:31].mean()).astype(float)], atol=1e-9)


def test_a_daily_yield_starts_again_each_day(read):
    rows = lines("time,pv_kwh", EDGES, np.append(total(SOLAR[:48])[:-1], total(SOLAR[48:])))
    assert_allclose(net_kwh(following(read, rows, cumulative=True)), [-SOLAR], atol=1e-9)


def test_two_dials_without_a_label_are_not_merged(read):
    rows = lines("time,load_kwh", EDGES, DIAL) + lines("", EDGES, DIAL + 500)
    assert "line 99: has the time of" in refusal(read, rows, columns={"load_kwh": {"role": "load", "cumulative": True}})


def test_a_meter_that_only_exports_gets_a_warning(read):
    rows = [*lines("start,meter,direction,kwh", TIMES, "a", "import", IMPORT), *lines("", TIMES, "b", "export", EXPORT)]
    assert "nothing but export for meter b" in read(rows).warnings[0]
    assert_allclose(net_kwh(read(rows, columns={"meter": "ignore"})), [NET], atol=1e-9)


def test_a_total_in_a_row_with_two_ends_is_read_at_the_end(read):
    rows = lines("from,to,import_kwh,export_kwh", TIMES, EDGES[1:], total(IMPORT, 50)[1:], -total(EXPORT, 70)[1:])
    (trace,) = read(rows, cumulative=True).traces
    assert trace.first == datetime.fromisoformat(START).timestamp() + 1800
    assert_allclose(trace.net_kwh, NET[1:], atol=1e-9)


@pytest.mark.parametrize(("name", "first"), [("net_import_kwh", 0), ("consumption_kwh", 14000)])
def test_a_net_total_may_fall(read, name, first):
    rows = lines(f"time,{name}", EDGES, total(NET, first))
    assert_allclose(net_kwh(read(rows, cumulative=True)), [NET], atol=1e-9)


def test_readings_that_cannot_be_totals_are_not_differenced(read):
    assert "falls too often to be a running total" in refusal(
        read, lines("start,load_kwh", TIMES, LOAD), cumulative=True
    )
    mixed = lines("start,load_kwh,pv_kwh", TIMES, LOAD, total(SOLAR, 900)[:-1])
    assert_allclose(net_kwh(read(mixed, cumulative=True), 95), [NET[:95]], atol=1e-9)


def test_a_ramp_is_read_as_written_with_a_warning(read):
    meters = read(lines("start,load_kwh", TIMES, np.arange(96) / 8))
    assert meters.net_import_kwh == 570
    assert "meters.cumulative" in meters.warnings[0]
