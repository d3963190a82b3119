"""The homes' cars and batteries, pooled into each aggregator's storages."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints, sum_by
from feedermarket_core.base.errors import InputError
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.scenario import ownership
from feedermarket_core.scenario.draws import Purpose, stream
from feedermarket_core.scenario.inverters import ratings_kva
from feedermarket_core.scenario.placement import Placement
from feedermarket_core.scenario.profiles import Profiles
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.trips import TripPlanner, first_release_trips
from feedermarket_core.scenario.upstream import Tariff, worth_of_stored_energy

_REFERENCE_HOMES, _REFERENCE_MINUTES = 11, 30  # what the weights in a scenario are stated for
_WEIGHTS = ("wear_weight", "ev_weight", "battery_weight", "terminal_weight")
_CAR, _BATTERY = 0, 1  # the columns of every [H, 2] array here


@dataclass(frozen=True)
class _Pools:
    """Which of the S storages each home's car and battery belong to.

    An aggregator has one storage for its cars and one for its batteries. Devices without a charger get further
    storages where others have one, since in one pool they would borrow it.
    """

    storage: Ints  # [H, 2]
    counted: Flags  # [H, 2]: whether the device's weights and efficiency count, which they do if the home has it
    owner: Ints  # [S]
    is_car: Flags  # [S]

    @classmethod
    def of(cls, placement: Placement, exists: Flags, has_charger: Flags) -> "_Pools":
        others_have_charger = placement.total(has_charger.astype(float))[placement.owner] > 0
        apart = exists & ~has_charger & others_have_charger
        # An aggregator has up to four storages: cars and batteries, and then each of those without a charger.
        keys, storage = np.unique(4 * placement.owner[:, None] + [_CAR, _BATTERY] + 2 * apart, return_inverse=True)
        storage = storage.reshape(exists.shape)
        is_empty = np.bincount(storage.ravel(), exists.ravel()) == 0  # such a storage still needs valid weights
        return cls(storage, exists | is_empty[storage], keys // 4, keys % 2 == _CAR)

    def total(self, values: Floats) -> Floats:
        """Adds up values by device, [H, 2], to values by storage, [S]."""
        return sum_by(self.storage.ravel(), values.ravel(), len(self.owner))

    def mean(self, values: Floats) -> Floats:
        """[S]: the mean over each storage's devices."""
        return self.total(np.where(self.counted, values, 0.0)) / self.total(self.counted.astype(float))

    def weight(self, weights: Floats) -> Floats:
        """The weights [S] with which each pool behaves as its devices would separately: their reciprocals add up."""
        with np.errstate(divide="ignore"):
            return _REFERENCE_HOMES / self.total(np.where(self.counted, 1 / weights, 0.0))


def build_fleet(
    scenario: Scenario,
    timeline: Timeline,
    placement: Placement,
    profiles: Profiles,
    tariff: Tariff,
    first_release: bool,
) -> Fleet:
    """The fleet over all steps of the `timeline`. `build_scenario` explains `first_release`."""
    settings, storage = scenario.fleet, scenario.storage
    device_kwh, charge = _capacity_and_charge(scenario, placement, profiles.home_kwp > 0)
    exists = device_kwh > 0
    minimises_bill = settings.objective == "bill"
    if minimises_bill and storage.model == "paper" and exists[:, _CAR].any():
        raise InputError(
            'fleet.objective = "bill" needs storage.model = "physical" where homes have cars, since in the paper\'s '
            "model a car has no leaving charge. Set that, or fleet.ev_share = 0."
        )
    charger_kw = np.where(exists, _chargers_kw(scenario, placement), 0.0)
    if first_release:
        pools = _Pools.of(placement, np.ones_like(exists), np.ones_like(exists))
        trips_of = partial(first_release_trips, scenario, timeline)
    else:
        pools = _Pools.of(placement, exists, charger_kw > 0)
        trips_of = partial(TripPlanner(scenario, timeline).trips)

    physical = storage.model == "physical"
    retention = (1 - storage.self_discharge_per_day) ** (timeline.step_minutes / 1440)
    power_kw = np.repeat(pools.total(charger_kw)[:, None], timeline.steps, axis=1)
    drain_kwh, reserve_kwh = np.zeros((2, len(power_kw), timeline.steps if physical else 0))
    efficiency = np.round(pools.mean(placement.of_each_home("efficiency", settings.efficiency)[:, None]), 12)
    most_gain_kwh = (efficiency[pools.storage] * charger_kw)[:, _CAR] * timeline.step_minutes / 60
    first_home = np.cumsum([0, *placement.homes])
    for i, cars in enumerate(placement.homes):
        homes = slice(first_home[i], first_home[i + 1])
        trips = trips_of(i, cars)
        for pool in set(pools.storage[homes, _CAR].tolist()):
            inside = pools.storage[homes, _CAR] == pool
            power_kw[pool] = ~trips.away @ np.where(inside, charger_kw[homes, _CAR], 0.0)
            if physical:
                car_kwh = np.where(inside, device_kwh[homes, _CAR], 0.0)
                gain_kwh = most_gain_kwh[homes] if minimises_bill else None
                drain_kwh[pool], reserve_kwh[pool] = trips.needs_kwh(scenario, car_kwh, retention, gain_kwh)

    capacity_kwh = pools.total(device_kwh)
    wear, ev, battery, terminal = _home_weights(scenario, placement)
    per_step = timeline.step_minutes / _REFERENCE_MINUTES
    state_weight = per_step * pools.weight(np.column_stack([ev, battery]))
    discharges = ~pools.is_car | storage.ev_discharges
    rating_kva = ratings_kva(scenario, placement, profiles.home_kwp)
    import_kw, export_kw, reactive_kvar = _connections(scenario, placement, rating_kva)
    fleet = Fleet(
        net_supply_kw=profiles.net_supply_kw,
        sheddable_kw=profiles.load_kw,
        p_min_kw=-import_kw,
        p_max_kw=export_kw,
        q_min_kvar=0.0 - reactive_kvar,
        q_max_kvar=reactive_kvar,
        storage_count=np.bincount(pools.owner),
        x0_kwh=pools.total(device_kwh * charge),
        x_min_kwh=settings.charge_band[0] * capacity_kwh,
        x_max_kwh=settings.charge_band[1] * capacity_kwh,
        target_kwh=settings.charge_band[1] * capacity_kwh,
        efficiency=efficiency,
        u_min_kw=np.where(discharges[:, None], 0.0 - power_kw, 0.0),
        u_max_kw=power_kw,
        wear_weight=per_step * pools.weight(wear[:, None]),
        state_weight=np.broadcast_to(state_weight[:, None], power_kw.shape),
        terminal_weight=pools.weight(terminal[:, None]),
        inverter_kva=None if rating_kva is None else placement.total(rating_kva),
        is_car=pools.is_car.astype(float),
        is_net_metered=None if profiles.is_net_metered is None else profiles.is_net_metered.astype(float),
    )
    storage_count = len(power_kw)
    delivered = np.full(storage_count, storage.discharge_efficiency) if storage.discharge_efficiency else efficiency
    if minimises_bill:
        saves_c_per_kwh = worth_of_stored_energy(scenario, tariff) * (delivered if physical else 1 / efficiency)
        stated = settings.stored_c_per_kwh
        fleet = replace(
            fleet,
            target_kwh=fleet.x0_kwh,
            state_weight=np.broadcast_to(0.0, power_kw.shape),
            terminal_weight=np.zeros(storage_count),
            end_value_c_per_kwh=saves_c_per_kwh if stated is None else np.full(storage_count, stated),
        )
    if not physical:
        return fleet
    return replace(
        fleet,
        discharge_factor=1 / delivered,
        retention=np.full(storage_count, retention),
        missed_c_per_kwh=np.full(storage_count, storage.missed_c_per_kwh),
        drain_kwh=drain_kwh,
        reserve_kwh=reserve_kwh,
    )


def _connections(scenario: Scenario, placement: Placement, rating_kva: Floats | None) -> tuple[Floats, Floats, Floats]:
    """Each aggregator's limits on import (kW), export (kW) and reactive power (kvar): three of [N]."""
    import_kw = export_kw = placement.of_each_home("connection_kw", scenario.fleet.connection_kw)
    reactive_kvar = placement.of_each_home("reactive_kvar", scenario.fleet.reactive_kvar)
    if rating_kva is not None:
        reactive_kvar = np.minimum(reactive_kvar, scenario.inverters.reactive_share * rating_kva)
    traits = scenario.design().traits
    if not traits.has_envelopes:
        export_kw = fixed_export_kw(scenario, placement)
    elif scenario.envelopes.export_max_kw is not None:
        export_kw = np.minimum(export_kw, scenario.envelopes.export_max_kw)
    if not (traits.has_prices and scenario.market.reactive_trading):
        reactive_kvar = np.zeros_like(reactive_kvar)
    return placement.total(import_kw), placement.total(export_kw), placement.total(reactive_kvar)


def fixed_export_kw(scenario: Scenario, placement: Placement) -> Floats:
    """[H]: what each home may export without an envelope."""
    connection_kw = placement.of_each_home("connection_kw", scenario.fleet.connection_kw)
    return np.minimum(connection_kw, scenario.market.export_limit_kw)


def _chargers_kw(scenario: Scenario, placement: Placement) -> Floats:
    """[H, 2]: the power of each home's chargers. A fleet file's `charger_kw` goes before both settings."""
    settings = scenario.fleet
    usual_ev_kw = settings.charger_kw if settings.ev_charger_kw is None else settings.ev_charger_kw
    ev_kw = placement.of_each_home("ev_charger_kw", placement.of_each_home("charger_kw", usual_ev_kw))
    return np.column_stack([ev_kw, placement.of_each_home("charger_kw", settings.charger_kw)])


def _capacity_and_charge(scenario: Scenario, placement: Placement, has_solar: Flags) -> tuple[Floats, Floats]:
    """Each home's car and battery: the capacity in kWh, and the share of it that is full at the start. Both [H, 2]."""
    settings = scenario.fleet
    draws = [stream(scenario.seed, Purpose.STORAGE, i).random((homes, 2, 2)) for i, homes in enumerate(placement.homes)]
    size, charge = np.concatenate(draws).transpose(1, 2, 0)
    owned = ownership.may_have_car(scenario, placement), ownership.may_have_battery(scenario, placement, has_solar)
    capacity_kwh = [
        placement.of_each_home(name, is_owned * np.interp(drawn, (0, 1), getattr(settings, name)))
        for name, drawn, is_owned in zip(("ev_kwh", "battery_kwh"), size, owned, strict=True)
    ]
    initial_charge = placement.of_each_home("initial_charge", np.interp(charge, (0, 1), settings.initial_charge))
    return np.transpose(capacity_kwh), initial_charge.T


def _home_weights(scenario: Scenario, placement: Placement) -> list[Floats]:
    """The four weights of each home, each [H]."""
    settings = scenario.fleet
    normal = np.zeros((len(placement.ids), len(_WEIGHTS)))
    if settings.weight_spread:
        for i in range(len(normal)):
            normal[i] = stream(scenario.seed, Purpose.WEIGHTS, i).standard_normal(len(_WEIGHTS))
    factors = np.exp(settings.weight_spread * normal)[placement.owner].T
    return [
        placement.of_each_home(name, getattr(settings, name) * factor)
        for name, factor in zip(_WEIGHTS, factors, strict=True)
    ]
