"""Seeded windows of single homes that mind only money and a little wear. They are nearly linear, and degenerate."""

from dataclasses import replace
from functools import cache

import numpy as np

from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Window
from tests.core.market.windows import tariff
from tests.core.network.streets import model_of, street

LOST_LOAD = 1500.0


@cache
def street_of(homes):
    """A chain of single-phase homes, with the most on phase a, whose solar meets the voltage limit at noon."""
    return model_of(street(("abcaab" * homes)[:homes], ohm=(4 + 2j) / homes**2, v_pu=1.02))


def homes_window(seed, homes=9, steps=12, wear=(0.02, 0.5), physical=True):
    """A day from a random hour. Each home has a car and a battery, either of which may have no capacity."""
    rng = np.random.default_rng(seed)
    step_hours = 24 / steps
    hour = (rng.integers(steps) + np.arange(steps) + 0.5) * step_hours % 24
    panels_kw = np.where(rng.random(homes) < 0.7, rng.uniform(4, 12, homes), 0.0)
    rating_kva = 0.75 * panels_kw
    solar_kw = panels_kw[:, None] * np.maximum(np.sin(np.pi * (hour - 6) / 13), 0) * (hour < 19)
    load_kw = rng.uniform(0.2, 1.5, (homes, steps)) * np.where((hour > 16) & (hour < 22), 2.5, 1.0)

    is_car = np.tile([True, False], homes)
    capacity_kwh = np.where(is_car, 60.0, 10.0) * (rng.random(2 * homes) < 0.4)
    away = is_car[:, None] & (hour > rng.uniform(6, 9, (2 * homes, 1))) & (hour < rng.uniform(15, 19, (2 * homes, 1)))
    power_kw = np.where(is_car, 7.0, 5.0)[:, None] * (capacity_kwh > 0)[:, None] * ~away
    x0_kwh = rng.choice([0.1, 0.35, 0.7, 1.0], 2 * homes) * capacity_kwh
    each = np.ones(2 * homes)
    fleet = Fleet(
        net_supply_kw=solar_kw - load_kw,
        sheddable_kw=load_kw,
        p_min_kw=np.full(homes, -14.0),
        p_max_kw=np.full(homes, 10.0),
        q_min_kvar=-0.6 * rating_kva,
        q_max_kvar=0.6 * rating_kva,
        storage_count=np.full(homes, 2),
        x0_kwh=x0_kwh,
        x_min_kwh=0.1 * capacity_kwh,
        x_max_kwh=capacity_kwh,
        target_kwh=x0_kwh,
        efficiency=0.95 * each,
        u_min_kw=np.where(is_car[:, None], 0.0, -power_kw),
        u_max_kw=power_kw,
        wear_weight=np.exp(rng.uniform(*np.log(wear))) * 2 * step_hours * each,
        state_weight=0 * power_kw,
        terminal_weight=0 * each,
        inverter_kva=rating_kva,
        end_value_c_per_kwh=12 * each,
    ).with_solar_clipped()
    if physical:
        leaves = np.roll(away, -1, axis=1) & ~away
        fleet = replace(
            fleet,
            discharge_factor=each / 0.95,
            retention=rng.choice([1, 0.9995]) * each,
            missed_c_per_kwh=60 * each,
            drain_kwh=away * capacity_kwh[:, None] * 0.015 * step_hours,
            reserve_kwh=leaves * capacity_kwh[:, None] * 0.8,
        )
    noon, peak = (hour > 10) & (hour < 15), (hour > 16) & (hour < 21)
    prices = np.select([noon, peak], [8, 45], 22), np.select([noon, peak], [-2, 25], 5)
    network = street_of(homes)
    upstream = tariff(*prices, 30.0 * homes, 30.0 * homes, 10.0 * homes)
    return Window(network, fleet, network.aggregator_point, upstream, step_hours, LOST_LOAD, executed_steps=1)
