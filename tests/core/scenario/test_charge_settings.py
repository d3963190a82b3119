"""Which network charges are refused or warned of, and what they change before a run starts."""

import numpy as np
import pytest

from feedermarket_core.base.errors import InputError
from feedermarket_core.scenario.upstream import build_tariff, worth_of_stored_energy
from tests.core.scenario.scenarios import build, street_kva

FLAT = {"upstream.connected": True, "upstream.import_c_per_kwh": 30, "upstream.export_c_per_kwh": 5}
NO_MARKET, ISLAND = {"market.clearing": "none"}, {"upstream.connected": False}


def rates(**stated):
    return {f"network_charges.{name.rstrip('_')}_c_per_kwh": value for name, value in stated.items()}


def built_with(settings):
    return build(**FLAT | {"fleet.aggregators": 1, "time.start": "2024-01-15T00:00:00"} | settings)


def tariff_of(settings):
    built = built_with(settings)
    return built.scenario, build_tariff(built.scenario, built.setup.timeline, first_release=False)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (
            rates(local_import=2, local_export={"00:00": 0, "17:00": -3, "18:00": 0}) | ISLAND,
            r"local_export_c_per_kwh: at 2024-01-15 17:00 \(the first of 2 such steps\) they are 2 and -3.* sum by 1\.",
        ),
        (
            rates(import_=4, local_import={"00:00": 0, "23:30": 31}),
            r"at 2024-01-15 23:30 the root.* for 3 c/kWh and sell to it for 5\..* by 2, or lower that of the local",
        ),
        (
            rates(import_=4, export=-30) | NO_MARKET,
            r"a home would buy .* for 34 c/kWh and sell to it for 35\..* by 1\.",
        ),
        (rates(import_=1e9), r"network_charges: at .* exceeds 1e\+09"),
    ],
)
def test_rates_that_cannot_be_cleared_are_refused_with_the_time_and_the_cure(settings, words):
    with pytest.raises(InputError, match=words):
        built_with(settings)


@pytest.mark.parametrize(
    "settings",
    [
        rates(import_=8, local_import=3, local_export=-3),
        rates(import_=0.1, export=0.2, local_import=12.7, local_export=12.6),  # the root's two prices are equal
        rates(import_=4, local_export=-3) | NO_MARKET,
        rates(export=-99, local_import=40) | ISLAND,
    ],
)
def test_only_the_rates_that_the_design_uses_have_to_be_convex(settings):
    assert built_with(settings).setup.network_charges is not None


def test_a_tariff_file_is_checked_in_a_step_that_only_the_last_window_reaches(write):
    rows = [f"2024-01-15 {hour:02}:00,30,{29 if hour == 5 else 5}" for hour in range(24)]
    prices = write("prices.csv", "interval_start,import_c_per_kwh,export_c_per_kwh", *rows)
    settings = {"tariff.file": prices, "time.step_minutes": 60, "time.steps": 2, "time.shrinking": False}
    settings |= rates(export=-2)
    assert built_with(settings | {"time.horizon": 4}).setup.network_charges
    with pytest.raises(InputError, match=r"at 2024-01-15 05:00 the root.* for 30 c/kWh and sell to it for 31"):
        built_with(settings | {"time.horizon": 5})


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (rates(local_import=3), "so the full rates are zero"),
        (rates(local_import=3) | NO_MARKET, "with no market nobody pays them"),
        (rates(import_=3) | ISLAND, "on an island nobody pays them"),
        (
            rates(import_={"00:00": 8, "10:00": 2, "10:30": 8}, local_import=3),
            "local_import_c_per_kwh is above the full rate at 2024-01-15 10:00.",
        ),
        (rates(import_=11) | {"market.lost_load_c_per_kwh": 40}, "sheds load rather than import"),
        (rates(import_=11) | {"market.lost_load_c_per_kwh": 40} | NO_MARKET, None),
        (rates(import_=8, export=-2, local_import=3), None),
        (rates(local_import=3) | ISLAND, None),
    ],
)
def test_rates_that_are_likely_a_slip_get_a_warning(settings, words):
    warnings = built_with(settings).setup.warnings or []
    assert [words in warning for warning in warnings] == ([True] if words else [])


def test_stored_energy_is_worth_what_it_saves_with_the_full_rates(write):
    """Imports cost 12 + 10 until 06:00, 12 + 4 for an hour, and then 30 + 4."""
    bands = {"upstream.import_c_per_kwh": {"00:00": 12, "07:00": 30}}
    charges = rates(import_={"00:00": 10, "06:00": 4}, local_import=1)
    for design in ({}, NO_MARKET):
        assert worth_of_stored_energy(*tariff_of(bands | charges | design)) == pytest.approx(0.9 * 16)
    assert worth_of_stored_energy(*tariff_of(rates(export=-24))) == pytest.approx(5 + 24)

    prices = write("prices.csv", "interval_start,price_c_per_kwh", *(f"2024-01-15 {h:02}:00,20" for h in range(24)))
    assert worth_of_stored_energy(*tariff_of({"tariff.file": prices} | rates(import_=10))) == pytest.approx(27)


def test_homes_outside_the_market_act_as_if_the_full_rates_were_in_their_tariff():
    street = {"preset": "australia", "fleet.aggregators": 6, "fleet.joining_share": 0.01, "fleet.battery_share": 1}
    street |= FLAT | {"time.step_minutes": 120, "time.steps": 12, "time.horizon": 12}
    charged = rates(import_={"00:00": 2, "16:00": 20}, export={"00:00": 0, "10:00": 7, "14:00": 0}, local_import=1)
    in_tariff = {
        "upstream.import_c_per_kwh": {"00:00": 32, "16:00": 50},
        "upstream.export_c_per_kwh": {"00:00": 5, "10:00": -2, "14:00": 5},
    }
    plain_kw, charged_kw, expected_kw = (
        np.real(list(street_kva(build(**street | stated)).values())) for stated in ({}, charged, in_tariff)
    )
    assert charged_kw == pytest.approx(expected_kw, abs=1e-5)
    assert charged_kw[:, 5:7].max() < 1e-5 < 1 < plain_kw[:, 5:7].max()
