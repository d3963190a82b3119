"""The homes that do not join the market. They minimise their retail bills, and become part of the street."""

from dataclasses import replace

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError, RunError
from feedermarket_core.market.retail import self_consume
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.upstream import Upstream
from feedermarket_core.model.window import Window
from feedermarket_core.network.circuit import Circuit, Injection, Street
from feedermarket_core.network.inverter import home_inverter
from feedermarket_core.network.model import LinearModel
from feedermarket_core.scenario.band import volts_to_neutral
from feedermarket_core.scenario.group import Group
from feedermarket_core.scenario.inverters import bases_of_curves
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.upstream import Tariff

_DECIMALS = 6  # of a kW, so that the last bits of a solver do not keep a run from being resumed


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
    no_network = LinearModel()  # such homes ignore the network's constraints
    buying, selling = tariff.with_full_rates()
    p_kw, spill_kw = np.empty((2, len(fleet), fleet.steps))
    x_kwh, start = fleet.x0_kwh, 0
    while start < fleet.steps:
        stop = min(start + 2 * day, fleet.steps)
        kept = day if stop < fleet.steps else stop - start
        ahead = fleet.during(start, stop, x_kwh)
        upstream = Upstream(buying[start:stop], selling[start:stop], grid_kw, grid_kw, 0.0)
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
