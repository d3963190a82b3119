"""The homes' cars and batteries, pooled into each aggregator's two storages: cars first."""

from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.scenario.draws import Purpose, stream
from feedermarket_core.scenario.placement import Placement
from feedermarket_core.scenario.profiles import Profiles
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.trips import Trips

_REFERENCE_HOMES, _REFERENCE_MINUTES = 11, 30  # what the weights in a scenario are stated for
_WEIGHTS = ("wear_weight", "ev_weight", "battery_weight", "terminal_weight")


def build_fleet(scenario: Scenario, timeline: Timeline, placement: Placement, profiles: Profiles) -> Fleet:
    """The fleet over all steps of the `timeline`."""
    own, storage, count, first = scenario.fleet, scenario.storage, len(placement.ids), np.cumsum([0, *placement.homes])
    each_kwh, charge = _capacity_and_charge(scenario, placement)
    charger_kw = placement.of_each_home("charger_kw", own.charger_kw)[:, None] * (each_kwh > 0)
    retention = (1 - storage.self_discharge_per_day) ** (timeline.step_minutes / 1440)
    power_kw = np.repeat(placement.total(charger_kw)[:, :, None], timeline.steps, axis=2)
    physical = storage.model == "physical"
    drain_kwh, reserve_kwh = np.zeros((2, count, 2, timeline.steps * physical))
    for i in range(count):
        homes, trips = slice(first[i], first[i + 1]), Trips(scenario, timeline, i, placement.homes[i])
        power_kw[i, 0] = ~trips.away @ charger_kw[homes, 0]
        if physical:
            drain_kwh[i, 0], reserve_kwh[i, 0] = trips.needs_kwh(each_kwh[homes, 0], retention)

    capacity_kwh, power_kw = placement.total(each_kwh).ravel(), power_kw.reshape(2 * count, -1)
    wear, ev, battery, terminal = _pooled_weights(scenario, placement)
    per_step = timeline.step_minutes / _REFERENCE_MINUTES
    connection_kw = placement.of_each_home("connection_kw", own.connection_kw)
    reactive_kvar = placement.total(placement.of_each_home("reactive_kvar", own.reactive_kvar))
    has_market = scenario.market.clearing != "none"
    reactive_kvar *= scenario.market.reactive_trading and has_market
    fleet = Fleet(
        net_supply_kw=profiles.net_supply_kw,
        sheddable_kw=profiles.load_kw,
        p_min_kw=-placement.total(connection_kw),
        p_max_kw=placement.total(np.minimum(connection_kw, np.inf if has_market else scenario.market.export_limit_kw)),
        q_min_kvar=0.0 - reactive_kvar,
        q_max_kvar=reactive_kvar,
        storage_count=np.full(count, 2),
        x0_kwh=placement.total(each_kwh * charge).ravel(),
        x_min_kwh=own.charge_band[0] * capacity_kwh,
        x_max_kwh=own.charge_band[1] * capacity_kwh,
        target_kwh=own.charge_band[1] * capacity_kwh,
        efficiency=np.repeat(_mean_efficiency(scenario, placement), 2),
        u_min_kw=0.0 - power_kw * np.tile([storage.ev_discharges, True], count)[:, None],
        u_max_kw=power_kw,
        wear_weight=per_step * np.repeat(wear, 2),
        state_weight=np.broadcast_to(per_step * np.column_stack([ev, battery]).reshape(-1, 1), power_kw.shape),
        terminal_weight=np.repeat(terminal, 2),
    )
    if not physical:
        return fleet
    delivered = np.full(2 * count, storage.discharge_efficiency) if storage.discharge_efficiency else fleet.efficiency
    return replace(
        fleet,
        discharge_factor=1 / delivered,
        retention=np.full(2 * count, retention),
        missed_c_per_kwh=np.full(2 * count, storage.missed_c_per_kwh),
        drain_kwh=drain_kwh.reshape(power_kw.shape),
        reserve_kwh=reserve_kwh.reshape(power_kw.shape),
    )


def _capacity_and_charge(scenario: Scenario, placement: Placement) -> tuple[Floats, Floats]:
    """Of each home's car and battery: two of [H, 2]."""
    own = scenario.fleet
    draws = [stream(scenario.seed, Purpose.STORAGE, i).random((homes, 2, 2)) for i, homes in enumerate(placement.homes)]
    size, charge = np.concatenate(draws).transpose(1, 2, 0)
    each_kwh = [
        placement.of_each_home(name, np.interp(drawn, (0, 1), getattr(own, name)))
        for name, drawn in zip(("ev_kwh", "battery_kwh"), size, strict=True)
    ]
    return np.transpose(each_kwh), placement.of_each_home(
        "initial_charge", np.interp(charge, (0, 1), own.initial_charge)
    ).T


def _mean_efficiency(scenario: Scenario, placement: Placement) -> Floats:
    return np.round(
        placement.total(placement.of_each_home("efficiency", scenario.fleet.efficiency)) / placement.homes, 12
    )


def _pooled_weights(scenario: Scenario, placement: Placement) -> list[Floats]:
    """Four of [N]. Homes that share out a quadratic cost pool like springs in series."""
    own, count = scenario.fleet, len(placement.ids)
    normal = np.zeros((count, len(_WEIGHTS)))
    for i in range(count if own.weight_spread else 0):
        normal[i] = stream(scenario.seed, Purpose.WEIGHTS, i).standard_normal(len(_WEIGHTS))
    factors = np.exp(own.weight_spread * normal)[placement.owner].T
    with np.errstate(divide="ignore"):
        return [
            _REFERENCE_HOMES / placement.total(1 / placement.of_each_home(name, getattr(own, name) * factor))
            for name, factor in zip(_WEIGHTS, factors, strict=True)
        ]
