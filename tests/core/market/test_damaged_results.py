"""Whichever part of a certified result is damaged, and whatever the sign or size of a bound, the certificate fails."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedermarket_core.market.certificate import certify, certify_trades
from feedermarket_core.market.clearing import clear
from feedermarket_core.market.response import respond
from tests.core.market.windows import congested_windows, local_prices_of, plain_fleet, window_of, with_fleet
from tests.core.scenario.scenarios import build

DISPATCH = ("p_kw", "q_kvar", "shed_kw", "spill_kw", "u_kw", "missed_kwh")
UPSTREAM = ("upstream_kw", "upstream_kvar")
PRICES = ("energy_c_per_kwh", "reactive_c_per_kvarh", "limit_c")
seeded = settings(max_examples=25, deadline=None, derandomize=True, database=None)
windows = st.sampled_from(list(congested_windows()))


@cache
def certified(name):
    window = congested_windows()[name][0]
    return window, clear(window, "fast")


def failures(window, cleared):
    best_c = respond(window.fleet, local_prices_of(window, cleared)).best_payoff_c.sum()
    certificate = certify(window, cleared.prices, cleared.dispatch, cleared.upstream_kw, cleared.upstream_kvar, best_c)
    return " ".join(certificate.failures())


@pytest.mark.parametrize("name", congested_windows())
def test_the_undamaged_results_pass(name):
    assert failures(*certified(name)) == ""


@pytest.mark.filterwarnings("ignore:invalid value", "ignore:overflow")
@pytest.mark.parametrize("part", DISPATCH + UPSTREAM + PRICES)
@seeded
@given(
    name=windows,
    place=st.integers(0, 10**6),
    size=st.floats(1, 1e6) | st.sampled_from([np.inf, np.nan]),
    sign=st.sampled_from([-1, 1]),
)
def test_a_change_to_any_one_number_fails(part, name, place, size, sign):
    window, cleared = certified(name)
    holder = cleared.dispatch if part in DISPATCH else cleared.prices if part in PRICES else cleared
    values = getattr(holder, part).copy()
    at = np.unravel_index(place % values.size, values.shape)
    if part == "limit_c":
        size /= window.network.largest_sensitivity[at[0]]  # so that it moves a nodal price as far as the others do
    values[at] += sign * size * (1 if part in PRICES else 0.01)

    damaged = replace(holder, **{part: values})
    if holder is not cleared:
        damaged = replace(cleared, **{"dispatch" if part in DISPATCH else "prices": damaged})
    if part in PRICES and not np.isfinite(size):  # nobody can respond to such a price, so the old bound stands in
        assert any(
            certify(window, damaged.prices, cleared.dispatch, cleared.upstream_kw, cleared.upstream_kvar, 0).failures()
        )
    else:
        assert failures(window, damaged)


@pytest.mark.parametrize(
    ("limit", "used"),
    [
        ("p_max_kw", "p_kw"),
        ("p_min_kw", "p_kw"),
        ("q_max_kvar", "q_kvar"),
        ("q_min_kvar", "q_kvar"),
        ("u_max_kw", "u_kw"),
        ("u_min_kw", "u_kw"),
        ("x_max_kwh", None),
    ],
)
@seeded
@given(name=windows, place=st.integers(0, 10**6))
def test_a_balanced_result_fails_once_any_limit_of_a_device_is_drawn_inside_it(limit, used, name, place):
    window, cleared = certified(name)
    fleet, values = window.fleet, getattr(window.fleet, limit).copy()
    done = getattr(cleared.dispatch, used) if used else fleet.stored_kwh(cleared.dispatch.u_kw, window.step_hours)
    at = done.max(axis=1).argmax() if used is None else place % len(values)
    values[at] = done[at].max() - 0.002 if "max" in limit else done[at].min() + 0.002
    tighter = with_fleet(window, **{limit: values})
    certificate = certify(tighter, cleared.prices, cleared.dispatch, cleared.upstream_kw, cleared.upstream_kvar, 0.0)
    assert certificate.own_limits_kw == pytest.approx(0.002, abs=1e-5)


@pytest.mark.parametrize(("limit", "sign"), [("import_max_kw", 1), ("export_max_kw", -1)])
def test_it_fails_once_an_upstream_limit_is_drawn_inside_it(limit, sign):
    window, cleared = certified("upstream")
    upstream = replace(window.upstream, **{limit: (sign * cleared.upstream_kw).max() - 0.01})
    assert "own limit is broken by 0.01" in failures(replace(window, upstream=upstream), cleared)


@settings(seeded, max_examples=200)
@given(
    constraint=st.integers(0, 9),
    bound_kw=st.sampled_from([0.0]) | st.floats(-1e4, 1e4) | st.floats(-1e-3, 1e-3),
    rating_kva=st.sampled_from([10.0, 1e4, 1e9]),
    broken=st.booleans(),
)
def test_a_limit_fails_just_when_it_is_broken_whatever_its_bound(constraint, bound_kw, rating_kva, broken):
    """The bound in force may be far from the network's, as it is for a line that is derated."""
    window = window_of(plain_fleet([[0.0]]), ["b"], [("a", "b", 0.1, 0.1, rating_kva)])
    per_kw = window.network.per_kw[constraint, 0]
    bound = np.full((10, 1), np.inf)
    bound[constraint] = abs(per_kw) * bound_kw
    beyond_kw = 1e-3 * max(abs(bound_kw), 1) if broken else 0.0
    p_kw = np.array([[np.sign(per_kw) * (bound_kw + beyond_kw)]])

    certificate = certify_trades(replace(window, moved_bound=bound), p_kw, 0 * p_kw, -p_kw[0], np.zeros(1))
    assert any("a grid limit is exceeded" in cause for cause in certificate.failures()) == broken


def test_a_line_without_a_rating_is_held_to_the_one_that_an_event_gives_it():
    derate = {"kind": "derate", "at": "00:00", "line": "11", "limit_kva": 15}
    window = build(events=[derate], fleet__connection_kw=1e4).first_window()
    p_kw = np.where(window.point == window.network.point_index["11"], 15.01, 0.0)[:, None]
    assert certify_trades(window, p_kw, 0 * p_kw, -p_kw.sum(axis=0), np.zeros(1)).row_share == pytest.approx(0.01 / 15)
