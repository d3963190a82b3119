"""The homes' cars and batteries, pooled into each aggregator's two storages: cars first."""

import numpy as np

from feedermarket_core.arrays import Floats
from feedermarket_core.market.fleet import Fleet
from feedermarket_core.scenario.draws import Purpose, stream
from feedermarket_core.scenario.profiles import Profiles
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.timeline import Timeline

_REFERENCE_HOMES, _REFERENCE_MINUTES = 11, 30  # what the weights in a scenario are stated for


def build_fleet(scenario: Scenario, timeline: Timeline, profiles: Profiles) -> Fleet:
    """The fleet over all steps of the `timeline`."""
    own = scenario.fleet
    count, homes = own.aggregators, own.homes_per_aggregator
    capacity_kwh, x0_kwh = np.empty((2, count, 2))
    plugged_in = np.full((count, 2, timeline.steps), float(homes))
    smallest, largest = np.array([own.ev_kwh, own.battery_kwh]).T
    for i in range(count):
        size, charge = stream(scenario.seed, Purpose.STORAGE, i).random((homes, 2, 2)).transpose(1, 0, 2)
        each_kwh = smallest + size * (largest - smallest)
        capacity_kwh[i] = each_kwh.sum(axis=0)
        x0_kwh[i] = (each_kwh * np.interp(charge, (0, 1), own.initial_charge)).sum(axis=0)
        plugged_in[i, 0] = _cars_at_home(scenario, timeline, i)

    per_size, per_step = _REFERENCE_HOMES / homes, timeline.step_minutes / _REFERENCE_MINUTES
    capacity_kwh = capacity_kwh.ravel()
    power_kw = own.charger_kw * plugged_in.reshape(2 * count, -1) * (capacity_kwh > 0)[:, None]
    state_weight = per_size * per_step * np.tile([own.ev_weight, own.battery_weight], count)
    connection_kw = np.full(count, homes * own.connection_kw)
    reactive_kvar = np.full(count, homes * own.reactive_kvar * scenario.market.reactive_trading)
    return Fleet(
        net_supply_kw=profiles.net_supply_kw,
        sheddable_kw=profiles.load_kw,
        p_min_kw=-connection_kw,
        p_max_kw=connection_kw,
        q_min_kvar=0.0 - reactive_kvar,
        q_max_kvar=reactive_kvar,
        storage_count=np.full(count, 2),
        x0_kwh=x0_kwh.ravel(),
        x_min_kwh=own.charge_band[0] * capacity_kwh,
        x_max_kwh=own.charge_band[1] * capacity_kwh,
        target_kwh=own.charge_band[1] * capacity_kwh,
        efficiency=np.full(2 * count, own.efficiency),
        u_min_kw=0.0 - power_kw,
        u_max_kw=power_kw,
        wear_weight=np.full(2 * count, per_size * per_step * own.wear_weight),
        state_weight=np.broadcast_to(state_weight[:, None], power_kw.shape),
        terminal_weight=np.full(2 * count, per_size * own.terminal_weight),
    )


def _cars_at_home(scenario: Scenario, timeline: Timeline, aggregator: int) -> Floats:
    """[T], in the middle of each step. Every car draws its times anew for every day."""
    own = scenario.fleet
    day, minute = np.divmod(timeline.wall_minutes + timeline.step_minutes // 2, 1440)
    normal = stream(scenario.seed, Purpose.TRIPS, aggregator).standard_normal(
        (day.max() + 1, 2, own.homes_per_aggregator)
    )
    leaves_h = own.ev_leaves_h[0] + own.ev_leaves_h[1] * normal[day, 0]
    returns_h = own.ev_returns_h[0] + own.ev_returns_h[1] * normal[day, 1]
    hour = minute[:, None] / 60
    return ((hour < leaves_h) | (hour >= returns_h)).sum(axis=1)
