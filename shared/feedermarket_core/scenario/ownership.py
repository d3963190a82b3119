"""Which homes have solar, a battery and a car.

The homes are put in a seeded order, and the first ones get the device. So the count is as near to the share as it can
be, and a higher share only adds devices. Solar and batteries use the same order.
"""

from math import floor

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.scenario.draws import Purpose, stream
from feedermarket_core.scenario.placement import Placement
from feedermarket_core.scenario.settings import Scenario


def solar_kwp(scenario: Scenario, placement: Placement, known_kwp: Floats, has_other_solar: Flags) -> Floats:
    """[H]: each home's synthetic solar, or NaN where it has some of the paper's size.

    A home keeps its `known_kwp` [H] unless that is NaN. One that `has_other_solar` [H] is given no more.
    """
    settings = scenario.fleet
    is_open = np.isnan(known_kwp) & ~has_other_solar
    share = 1.0 if settings.solar_share is None else settings.solar_share
    chosen = _chosen(scenario, placement, Purpose.ROOFS, share, is_open, (known_kwp > 0) | has_other_solar)
    size_kwp = np.full(len(chosen), np.nan)
    if settings.solar_kwp:
        size_kwp = np.interp(_uniform(scenario, placement, Purpose.SOLAR_SIZE), (0, 1), settings.solar_kwp)
    return np.where(chosen, size_kwp, np.nan_to_num(known_kwp))


def may_have_car(scenario: Scenario, placement: Placement) -> Flags:
    """[H]: the homes that get a car of a drawn size. A fleet file gives the others theirs, or none."""
    stated_kwh = placement.of_each_home("ev_kwh", np.nan)
    return _chosen(scenario, placement, Purpose.CARS, scenario.fleet.ev_share, np.isnan(stated_kwh), stated_kwh > 0)


def may_have_battery(scenario: Scenario, placement: Placement, has_solar: Flags) -> Flags:
    """[H]: the same for batteries, which go first to the homes that have solar."""
    stated_kwh, share = placement.of_each_home("battery_kwh", np.nan), scenario.fleet.battery_share
    return _chosen(scenario, placement, Purpose.ROOFS, share, np.isnan(stated_kwh), stated_kwh > 0, last=~has_solar)


def _chosen(
    scenario: Scenario,
    placement: Placement,
    purpose: Purpose,
    share: float,
    is_open: Flags,
    has_one: Flags,
    last: Flags | None = None,
) -> Flags:
    """[H]: the homes that get the device, so that `share` of all have it.

    They are chosen among those whose size is not stated, `is_open`. Those in `has_one` count towards the share, and
    those in `last` are chosen last.
    """
    if share == 1:
        return is_open
    wanted = max(0, floor(share * len(is_open) + 0.5) - int(has_one.sum()))
    turn = _uniform(scenario, placement, purpose) + (0 if last is None else last)
    order = np.argsort(turn, kind="stable")
    chosen = np.zeros_like(is_open)
    chosen[order[is_open[order]][:wanted]] = True
    return chosen


def _uniform(scenario: Scenario, placement: Placement, purpose: Purpose) -> Floats:
    """[H]: a draw between 0 and 1 for each home."""
    return stream(scenario.seed, purpose).random(len(placement.owner))
