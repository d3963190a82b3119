"""Which columns and channels of a meter file count, as what, and for which meter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.core.readers.day import (
    BY_DAY,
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
    total,
)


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


def test_solar_that_is_missing_at_noon_is_a_gap(read):
    (trace,) = read(lines("start,pv_kwh", TIMES, np.where((HOURS > 9) & (HOURS < 15), np.nan, SOLAR))).traces
    assert np.isnan(trace.net_kwh).sum() == 22
