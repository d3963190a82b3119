from dataclasses import replace

import numpy as np
import pytest

from feedermarket_core.model.fleet import Fleet
from feedermarket_core.protocol.checks import check_message
from feedermarket_core.protocol.messages.aggregator import Offer
from feedermarket_core.protocol.offers import capability_of, fleet_of, offer_of
from tests.core.market.homes import homes_window
from tests.core.market.windows import random_window
from tests.core.scenario.scenarios import build


def sent(fleet):
    return Offer.model_validate_json(offer_of(fleet, "a", 0).encode())


def test_offers_with_and_without_ratings_and_end_values_make_one_fleet():
    homes, others = homes_window(0, steps=6).fleet, random_window(0).fleet
    mixed = fleet_of([sent(others), sent(homes), sent(Fleet.empty(1, 6))], 6)

    for name, values in homes.arrays().items():
        assert np.array_equal(getattr(mixed.part(6, 15), name), values), name
    assert np.array_equal(mixed.part(0, 6).q_range_kvar(), others.q_range_kvar())
    assert np.array_equal(mixed.terminal_utility_c(mixed.x_max_kwh)[:6], others.terminal_utility_c(others.x_max_kwh))
    assert np.array_equal(fleet_of([sent(mixed)], 6).inverter_kva, mixed.inverter_kva)
    assert b"inverter_kva" not in offer_of(others, "a", 0).encode()


def test_limits_by_step_are_in_no_message():
    fleet = homes_window(0).fleet
    limited = replace(fleet, export_limit_kw=0 * fleet.net_supply_kw, import_limit_kw=0 * fleet.net_supply_kw)
    assert not np.any(limited.during(2, 5, fleet.x0_kwh).p_range_kw())
    assert offer_of(limited, "a", 0).encode() == offer_of(fleet, "a", 0).encode()
    assert capability_of(limited, "a", 0, True).encode() == capability_of(fleet, "a", 0, True).encode()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inverter_kva": [0.5]}, "is above inverter_kva"),
        ({"inverter_kva": [None, None]}, "inverter_kva has the shape"),
        ({"end_value_c_per_kwh": [1.0]}, "end_value_c_per_kwh has the shape"),
        ({"clipped_kw": np.array([[-1.0]])}, "clipped_kw is negative"),
    ],
)
def test_an_offer_whose_optional_fields_do_not_fit_is_refused(change, message):
    built = build(bus__aggregators_per_worker=1)
    fleet = built.forecast.part(0, 1).window(built.setup, 0, built.fleet.part(0, 1).x0_kwh)
    offer = offer_of(fleet, built.setup.aggregators[0], 0)
    check_message(offer.model_copy(update={"inverter_kva": [None]}), built.context)
    with pytest.raises(ValueError, match=message):
        check_message(offer.model_copy(update=change), built.context)
