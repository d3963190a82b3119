"""The share of homes that joins the market, and the others as part of the street."""

import numpy as np
import pytest

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.market.retail import self_consume
from tests.core.scenario.scenarios import build, street_kva


def street(**stated):
    return build(preset="australia", fleet__aggregators=None, **stated)


def test_homes_are_the_same_in_the_market_and_outside_it():
    everyone = street(market__clearing="none", forecast__method="noisy")
    some = street(fleet__joining_share=0.4, forecast__method="noisy")
    joined = np.isin(everyone.setup.aggregators, some.setup.aggregators)
    assert joined.sum() == 18
    assert set(street(fleet__joining_share=0.2).setup.aggregators) < set(some.setup.aggregators)
    assert np.array_equal(some.fleet.net_supply_kw, everyone.fleet.net_supply_kw[joined])
    assert np.array_equal(some.fleet.x0_kwh, everyone.fleet.x0_kwh[joined.repeat(2)])
    assert np.array_equal(some.forecast.method_input, everyone.forecast.method_input[:, joined])

    alone, _ = self_consume(everyone.context.window(0, everyone.fleet.with_solar_clipped()))
    kva = street_kva(some)
    injected_kva = np.array([kva[name] for name in everyone.setup.connections])
    assert injected_kva == pytest.approx(alone.p_kw * ~joined[:, None], abs=1e-3)
    assert injected_kva.real.max() == pytest.approx(5, abs=1e-5)

    inverters = [one.inverter for one in some.setup.feeder.circuit.street.injections if one.is_solar]
    ratings_kva = everyone.fleet.inverter_kva[~joined]
    assert [inverter.kva for inverter in inverters] == ratings_kva[ratings_kva > 0].tolist()
    assert all(inverter.volt_watt == [(253, 1), (260, 0.2)] for inverter in inverters)


def test_over_several_days_a_battery_outside_the_market_carries_its_charge_on():
    stated = {"fleet__battery_share": 1, "fleet__solar_share": 0, "fleet__ev_share": 0, "time__steps": 4 * 48}
    everyone, one = street(**stated), street(**stated, fleet__joining_share=0.001)
    outside = ~np.isin(everyone.setup.aggregators, one.setup.aggregators)
    assert outside.sum() == 44
    bought_kwh = -sum(street_kva(one).values()).real.reshape(4, 48).sum(axis=1) / 2
    load_kwh = everyone.fleet.sheddable_kw[outside].sum(axis=0).reshape(4, 48).sum(axis=1) / 2
    assert bought_kwh[0] < 0.9 * load_kwh[0]  # the charge that they start with is used once
    assert bought_kwh[2] > load_kwh[2]


def test_an_aggregator_that_the_scenario_names_joins():
    events = [{"kind": "leave", "at": "01:00", "aggregator": "a007"}]
    assert street(fleet__joining_share=0.02, events=events, bus__outside=["a031"]).setup.aggregators == ["a007", "a031"]


def test_too_long_a_street_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "STREET_VALUES", 1000)
    with pytest.raises(InputError, match=r"fleet.joining_share: .* The limit is 1,000"):
        street(fleet__joining_share=0.5)
