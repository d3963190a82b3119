"""Which aggregators join the market."""

import numpy as np

from feedermarket_core.base.arrays import Flags
from feedermarket_core.base.errors import InputError
from feedermarket_core.scenario.draws import Purpose, stream
from feedermarket_core.scenario.placement import Placement
from feedermarket_core.scenario.settings import Scenario


def who_joins(scenario: Scenario, placement: Placement) -> Flags:
    """[N]: whether each aggregator joins the market.

    They join in a seeded order, until their share of the homes is nearest to `fleet.joining_share`. At least one joins,
    and so do those that the scenario names as external or as leaving. Customers that keep a PV system of the feeder's
    file stay out, since no limit could cover all that is behind their meter.
    """
    share, count = scenario.fleet.joining_share, len(placement.ids)
    stays_out = _with_solar_of_the_file(scenario, placement)
    if share == 1 and not stays_out.any():
        return np.ones(count, bool)
    if placement.connections is None:
        raise InputError(
            "fleet.joining_share: homes outside the market need a feeder that is modelled phase by phase, and this "
            'one is balanced. Set feeder.phases = "each".'
        )
    is_named = np.isin(placement.ids, [*scenario.bus.outside, *(event.aggregator or "" for event in scenario.events)])
    stays_out &= ~is_named
    # The draws lie between 0 and 1, so the named aggregators come first and those that stay out come last.
    turn = stream(scenario.seed, Purpose.JOINING).random(count) - is_named + stays_out
    order = np.argsort(turn, kind="stable")
    homes = np.cumsum(placement.homes[order])
    joining = max(int(np.abs(homes - share * homes[-1]).argmin()) + 1, int(is_named.sum()))
    return np.isin(np.arange(count), order[:joining]) & ~stays_out


def _with_solar_of_the_file(scenario: Scenario, placement: Placement) -> Flags:
    """[N]: whether each one's customer keeps a PV system of the feeder's file.

    It is false for all where the user has placed the homes, or where nobody else would be left.
    """
    if placement.connections and not (scenario.fleet.file or placement.by_rank):
        has_solar = np.isin(placement.connections, list(placement.solar_in_file))
        if not has_solar.all():
            return has_solar
    return np.zeros(len(placement.ids), bool)
