"""Which aggregators join the market, and what the others do as part of the street."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.base.errors import InputError, RunError
from feedermarket_core.market.retail import self_consume
from feedermarket_core.model.fleet import PER_AGGREGATOR, Fleet
from feedermarket_core.model.upstream import Upstream
from feedermarket_core.model.window import Window
from feedermarket_core.network.circuit import Circuit, Injection, Street
from feedermarket_core.network.inverter import home_inverter
from feedermarket_core.network.model import LinearModel
from feedermarket_core.scenario.band import volts_to_neutral
from feedermarket_core.scenario.draws import Purpose, stream
from feedermarket_core.scenario.inverters import bases_of_curves
from feedermarket_core.scenario.placement import Placement
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.upstream import Tariff

_DECIMALS = 6  # of a kW, so that the last bits of a solver do not keep a run from being resumed


def who_joins(scenario: Scenario, placement: Placement) -> Flags:
    """[N]: the first aggregators of a seeded order, as many as bring the homes nearest to `fleet.joining_share`.

    One joins at the least, and so do those that the scenario names as external or as leaving. Customers that keep a
    PV system of the feeder's file do not, since no limit would hold for all that is behind their meter.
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
    order = np.argsort(stream(scenario.seed, Purpose.JOINING).random(count) - is_named + stays_out, kind="stable")
    homes = np.cumsum(placement.homes[order])
    joining = max(int(np.abs(homes - share * homes[-1]).argmin()) + 1, int(is_named.sum()))
    return np.isin(np.arange(count), order[:joining]) & ~stays_out


def _with_solar_of_the_file(scenario: Scenario, placement: Placement) -> Flags:
    """[N]. It is false for all where the user has placed the homes, or where nobody else would be left."""
    if placement.connections and not (scenario.fleet.file or placement.by_rank):
        has_solar = np.isin(placement.connections, list(placement.solar_in_file))
        if not has_solar.all():
            return has_solar
    return np.zeros(len(placement.ids), bool)


@dataclass(frozen=True)
class Group:
    """N built-in aggregators: all of a scenario's, or those that join its market, or those that do not."""

    ids: list[str]
    nodes: list[str]
    connections: list[str] | None
    homes: Ints  # [N]
    solar_kwp: Floats  # [N]
    fixed_export_kw: Floats  # [N], the limit of those that have no envelope
    fleet: Fleet
    forecast_input: Floats | None  # as `Forecast.method_input`

    def only(self, chosen: Flags) -> "Group":
        if chosen.all():
            return self
        of_storage = chosen[self.fleet.owner]
        arrays = self.fleet.arrays()
        return Group(
            list(compress(self.ids, chosen)),
            list(compress(self.nodes, chosen)),
            self.connections and list(compress(self.connections, chosen)),
            self.homes[chosen],
            self.solar_kwp[chosen],
            self.fixed_export_kw[chosen],
            Fleet(**{name: arrays[name][chosen if name in PER_AGGREGATOR else of_storage] for name in arrays}),
            None if self.forecast_input is None else self.forecast_input[:, chosen],
        )


def outside_the_market(scenario: Scenario, group: Group, tariff: Tariff, circuit: Circuit) -> tuple[Street, list[str]]:
    """The circuit's street with the `group` in it, and notes. Its homes minimise their bills with perfect foresight."""
    fleet, connections, street = group.fleet, group.connections or [], circuit.street
    rating_kva = np.zeros(len(fleet)) if fleet.inverter_kva is None else fleet.inverter_kva
    has_solar = (rating_kva > 0) | fleet.solar_kw().any(axis=1)
    size = sum(shape.size for shape in street.shapes) + (len(fleet) + 2 * has_solar.sum()) * fleet.steps
    if size > limits.STREET_VALUES:
        raise InputError(
            f"fleet.joining_share: with the homes that do not join, the street's shapes come to {size:,} values. The "
            f"limit is {limits.STREET_VALUES:,}. Run fewer steps, or raise the share."
        )
    curves, nominal_volts = scenario.inverters.curves_in_use(), volts_to_neutral(circuit)
    base_volts, notes = bases_of_curves(
        scenario.inverters, [nominal_volts[name] for name in connections], rating_kva * any(curves)
    )
    solar_kw, spilled_kw, drawn_kw = _solar_and_drawn_kw(
        scenario, replace(fleet, p_max_kw=group.fixed_export_kw), tariff
    )

    place = {customer.name: at for at, customer in enumerate(circuit.customers)}
    injections, shapes = list(street.injections), list(street.shapes)
    for at, name in enumerate(connections):
        injections.append(Injection(customer=place[name], kw=-1.0, shape=len(shapes)))
        shapes.append(drawn_kw[at : at + 1])
        if has_solar[at]:
            inverter = home_inverter(float(rating_kva[at]), *curves, base_volts[at]) if rating_kva[at] else None
            solar = Injection(customer=place[name], kw=1.0, shape=len(shapes), is_solar=True, inverter=inverter)
            shapes.append(solar_kw[at : at + 1])
            if spilled_kw[at].any():
                solar = solar.model_copy(update={"spilled_shape": len(shapes)})
                shapes.append(spilled_kw[at : at + 1])
            injections.append(solar)
    note = (
        f"Homes that do not join the market: {group.homes.sum():,}. They minimise their retail bills under the fixed "
        "export limit, with perfect foresight. Events and forecasts do not touch them. Their bills are not in the "
        "welfare."
    )
    return street.model_copy(update={"injections": injections, "shapes": shapes}), [note, *notes]


def _solar_and_drawn_kw(scenario: Scenario, fleet: Fleet, tariff: Tariff) -> Floats:
    """[3, N, T]: the solar that each inverter is given, the rest of it, and what load and storage draw.

    An inverter is given all that is available, except in a step in which the home spills some.
    """
    clipped = fleet.with_solar_clipped()
    p_kw, spill_kw = _cheapest(scenario, clipped, tariff)
    used_kw = np.maximum(clipped.solar_kw() - spill_kw, 0)
    solar_kw = np.where(spill_kw > 10.0**-_DECIMALS, used_kw, fleet.solar_kw())
    return np.round([solar_kw, fleet.solar_kw() - solar_kw, used_kw - p_kw], _DECIMALS) + 0.0


def _cheapest(scenario: Scenario, fleet: Fleet, tariff: Tariff) -> tuple[Floats, Floats]:
    """The injection and the spilled power at the least bill, [N, T] each. Each day is planned with the next."""
    step_hours, lost_load = scenario.time.step_minutes / 60, scenario.market.lost_load_c_per_kwh
    day = min(max(1, round(24 / step_hours)), limits.HORIZON // 2)
    grid_kw = limits.MAGNITUDE if scenario.upstream.connected else 0.0
    no_network = LinearModel()  # such homes do not mind it
    p_kw, spill_kw = np.empty((2, len(fleet), fleet.steps))
    x_kwh, start = fleet.x0_kwh, 0
    while start < fleet.steps:
        stop = min(start + 2 * day, fleet.steps)
        kept = day if stop < fleet.steps else stop - start
        ahead = fleet.during(start, stop, x_kwh)
        upstream = Upstream(
            tariff.import_c_per_kwh[start:stop], tariff.export_c_per_kwh[start:stop], grid_kw, grid_kw, 0.0
        )
        dispatch, certificate = self_consume(
            Window(no_network, ahead, np.arange(len(fleet)), upstream, step_hours, lost_load)
        )
        if causes := list(certificate.failures()):
            raise RunError(
                f"the plans of the homes outside the market could not be certified: {', and '.join(causes)}."
            )
        p_kw[:, start : start + kept] = dispatch.p_kw[:, :kept]
        spill_kw[:, start : start + kept] = dispatch.spill_kw[:, :kept]
        x_kwh = ahead.stored_kwh(dispatch.u_kw, step_hours, dispatch.missed_kwh)[:, kept - 1]
        start += kept
    return p_kw, spill_kw
