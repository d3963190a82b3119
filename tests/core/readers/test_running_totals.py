"""Meter files of running totals, with their resets, rollovers and dropouts."""

import re
from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.core.readers.day import (
    EDGES,
    EXPORT,
    IMPORT,
    LOAD,
    NET,
    SOLAR,
    START,
    TIMES,
    following,
    lines,
    net_kwh,
    refusal,
    total,
)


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


def test_a_daily_total_that_passes_yesterdays_in_one_leap_is_no_dropout(read):
    kwh = changed(LOAD, 90, 9).astype(float)
    rows = lines("time,load_kwh", EDGES, np.append(total(kwh[:48]), total(kwh[48:])[1:]))
    assert_allclose(net_kwh(read(rows, cumulative=True)), [kwh], atol=1e-9)
