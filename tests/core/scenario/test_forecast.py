from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.base.errors import InputError
from tests.core.scenario.scenarios import build


def seen(built, step):
    return built.forecast.window(built.setup, step, built.fleet.x0_kwh)


@pytest.fixture
def counting(write):
    """A meter that draws as many kW as hours have passed, from `first`."""

    def counting(name="meters.csv", first=0):
        rows = (f"2024-01-{15 + hour // 24} {hour % 24:02}:00,{first + hour}" for hour in range(72))
        return write(name, "interval_start,load_kw", *rows)

    return counting


HOURLY = {"fleet__aggregators": 1, "fleet__homes_per_aggregator": 1, "time__step_minutes": 60, "time__horizon": 26}


def test_persistence_is_yesterday_or_else_the_latest_measurement(counting):
    first_day = build(**HOURLY, meters__file=counting(), forecast__method="persistence")
    assert_allclose(-seen(first_day, 3).net_supply_kw[0], [3] * 21 + [0, 1, 2, 3, 3])
    second_day = build(**HOURLY, meters__file=counting(), forecast__method="persistence", time__start="2024-01-16")
    assert_allclose(-seen(second_day, 3).net_supply_kw[0], [27, *range(4, 28), 4])


def test_a_forecast_file_is_used_from_the_second_step(counting):
    built = build(**HOURLY, meters__file=counting(), forecast__method="file", forecast__file=counting("f.csv", 100))
    assert_allclose(-seen(built, 5).net_supply_kw[0, :3], [5, 106, 107])


def test_noisy_forecasts_are_seeded_unbiased_and_worse_further_ahead():
    built, again = (build(fleet__aggregators=300, forecast__method="noisy") for _ in range(2))
    factor = seen(built, 0).sheddable_kw / built.fleet.sheddable_kw

    assert np.array_equal(seen(built, 7).net_supply_kw, seen(again, 7).net_supply_kw)
    assert_allclose(np.log(factor).std(axis=0)[[0, 12, 47]], [0, 0.15, 0.3], rtol=0.12, atol=1e-12)
    assert factor.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("announced", "before", "during"), [(True, [1, 1, 0, 0, 1], [0, 1, 1]), (False, [1] * 5, [0] * 3)]
)
def test_an_event_is_seen_ahead_only_if_it_is_announced(announced, before, during):
    when = {"at": "12:00", "hours": 1, "announced": announced}
    kinds = [
        {"kind": "outage"},
        {"kind": "cloud", "solar_share": 0},
        {"kind": "leave", "aggregator": "a002"},
        {"kind": "derate", "line": "11", "limit_kva": 1},
    ]
    built = build(upstream__connected=True, events=[when | kind for kind in kinds])
    for step, normal in ((22, before), (25, during), (26, [1, 1])):
        window, steps = built.context.window(step, fleet := seen(built, step)), len(normal)
        found = [
            window.upstream.limits()[0] > 0,
            fleet.net_supply_kw[0] + fleet.sheddable_kw[0] > 0,
            fleet.sheddable_kw[1] > 0,
            window.bound[window.network.constraint_index["thermal:11:0"]] > 1,
        ]
        assert np.array(found)[:, :steps].tolist() == [normal] * 4
        assert (window.present is None) == normal[0]


def test_solar_is_clipped_after_a_cloud_and_nothing_is_clipped_of_one_who_has_left():
    when = {"at": "12:00", "hours": 1}
    events = [when | {"kind": "cloud", "solar_share": 0.8}, when | {"kind": "leave", "aggregator": "a002"}]
    built = build(events=events)
    rating_kva = 0.5 * built.fleet.solar_kw()[:, 24]
    rated = replace(built.forecast, data=replace(built.fleet, inverter_kva=rating_kva))
    fleet, unrated = rated.window(built.setup, 24, built.fleet.x0_kwh), seen(built, 24)

    assert_allclose(fleet.solar_kw() + fleet.clipped_kw, unrated.solar_kw(), atol=1e-12)
    assert_allclose(fleet.clipped_kw[:, 0], np.where(np.arange(10) == 1, 0, 0.6 * rating_kva))
    assert not np.array(fleet.q_range_kvar())[:, :, 0].any()
    assert np.array_equal(fleet.q_range_kvar()[1][:, -1], fleet.q_max_kvar)  # at night


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"events": [{"kind": "outage", "at": "12:00"}]}, "Set upstream.connected"),
        ({"events": [{"kind": "cloud", "at": "12:00"}]}, "needs solar_share"),
        ({"events": [{"kind": "cloud", "at": "2013-01-01T12:00", "solar_share": 0}]}, "lies outside the run"),
        ({"events": [{"kind": "leave", "at": "12:00", "aggregator": "a01"}]}, "Did you mean"),
        ({"storage__ev_drive_kwh": 3}, 'Set storage.model = "physical"'),
        ({"envelopes__ac_safe": True, "market__clearing": "none"}, 'needs market.clearing = "central" or "admm"'),
        ({"forecast__method": "file"}, "needs forecast.file"),
    ],
)
def test_settings_that_would_be_ignored_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        build(**settings)
