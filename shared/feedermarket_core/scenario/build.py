"""Builds and checks all the inputs of a run, before any process starts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from math import ceil
from typing import TypeVar

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Flags
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.base.paths import path_shortener
from feedermarket_core.designs.traits import Feature
from feedermarket_core.model.events import Event
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.model.window import Window
from feedermarket_core.network.phased.prepare import prepared
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.scenario.balanced import balanced_in_use
from feedermarket_core.scenario.circuit import circuit_in_use
from feedermarket_core.scenario.connections import Connector
from feedermarket_core.scenario.custom_participants import CustomParticipant, load_participants
from feedermarket_core.scenario.events import check_events, lengthened_events, place_events, with_ratings_for
from feedermarket_core.scenario.feeder import FeederInUse, LoadedFeeder, load_feeder
from feedermarket_core.scenario.file import input_files
from feedermarket_core.scenario.fingerprints import fleet_fingerprint, hashes_of_inputs
from feedermarket_core.scenario.forecast import Forecast
from feedermarket_core.scenario.group import Group
from feedermarket_core.scenario.homes import build_fleet, fixed_export_kw
from feedermarket_core.scenario.inverters import home_inverters, nominal_volts
from feedermarket_core.scenario.joining import who_joins
from feedermarket_core.scenario.outside_market import outside_the_market
from feedermarket_core.scenario.placement import Placement, build_placement, named_nodes
from feedermarket_core.scenario.preset_notes import preset_notes
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.settings.fleet import FleetSettings
from feedermarket_core.scenario.settings.presets import PRESETS
from feedermarket_core.scenario.supply import Supply, SupplyData
from feedermarket_core.scenario.upstream import Tariff, build_tariff, build_upstream, check_bands

Part = TypeVar("Part")

_USUAL_WORKERS = 300
# An unannounced event may be over before a later step comes, so load that is planned to be shed then costs less than
# load that is shed now. The difference has to outweigh the wear that storage saves by spreading its energy out.
_LATER_LOST_LOAD_SHARE = 0.9


@dataclass(frozen=True)
class BuiltScenario:
    """A scenario with its files read and its fleet drawn."""

    scenario: Scenario
    context: RunContext
    forecast: Forecast  # of the built-in aggregators. A worker is given only its part
    custom_participants: dict[str, CustomParticipant]  # by id
    input_hashes: dict[str, str]  # SHA-256 of each file, by its setting

    @property
    def setup(self) -> Setup:
        """The message that describes the run to every service."""
        return self.context.setup

    @property
    def fleet(self) -> Fleet:
        """The built-in aggregators over every step that a window reaches, without events."""
        return self.forecast.data

    def first_window(self) -> Window:
        """The window of the first round, where the fleet has only built-in aggregators."""
        return self.context.window(0, self.forecast.window(self.setup, 0, self.fleet.x0_kwh))


def build_scenario(scenario: Scenario, first_release: bool = False) -> BuiltScenario:
    """Reads the scenario's files, draws its fleet, and loads the code of its custom participants.

    With `first_release`, the inputs are built as that release built them, with its known faults. That serves only to
    finish a run that it began.
    """
    loaded, connector, placement, joins, starts, supply = _read_inputs(scenario, first_release)
    timeline = supply.timeline
    data = supply.of(placement)
    tariff = build_tariff(scenario, timeline, first_release)
    placed = _placed(scenario, timeline, placement, data, tariff, first_release)
    members = placed.only(joins)
    fleet = members.fleet

    all_nodes = loaded.feeder.nodes()
    counted = range(scenario.time.warm_up_steps, scenario.time.rounds)
    events = place_events(scenario.events, timeline, counted, all_nodes, members.ids)
    derated = [event for event in events if event.kind == "derate"]
    unannounced = any(not event.announced for event in events)

    custom = load_participants(scenario, timeline, all_nodes, placement.ids)
    nodes = [*members.nodes, *(participant.node for participant in custom.values())]
    custom_connections = [participant.connection(1) for participant in custom.values()]
    everyone = Fleet.join([fleet.during(0, 1, fleet.x0_kwh), *custom_connections])

    connections = None
    if connector and placed.connections and members.connections:
        add_homes = None if joins.all() else partial(outside_the_market, scenario, placed.only(~joins), tariff)
        replaced = {*placed.connections, *(connector.customers.homes if placement.for_all_loads else ())}
        connections = [*members.connections, *connector.connect_participants(scenario.participants)]
        feeder, feeder_notes, warnings = loaded.with_band_fallback(
            partial(circuit_in_use, connector=connector, replaced=replaced, timeline=timeline, add_homes=add_homes)
        )
    else:
        feeder, feeder_notes, warnings = loaded.with_band_fallback(
            lambda loaded: _balanced_feeder(scenario, loaded, placement, nodes, derated, first_release)
        )
    feeder = with_ratings_for(derated, feeder, everyone)
    if connections:
        load_kw = np.pad(fleet.uncontrolled_import_kw().mean(axis=1), (0, len(custom)))
        derated_nodes = {event.target or "" for event in derated}
        feeder = prepared(feeder, connections, load_kw, everyone.reach_kva(), derated_nodes, fleet.steps)
    ids = [*members.ids, *custom]
    inverters, inverter_notes = home_inverters(scenario, fleet, ids, nominal_volts(loaded, feeder, nodes, connections))
    forecast = Forecast(fleet, scenario.forecast.method, members.forecast_input, scenario.forecast.error)
    notes = [
        *feeder_notes,
        *placement.notes,
        *data.notes,
        *inverter_notes,
        *tariff.notes,
        *preset_notes(scenario, placement),
        *(f"{name} was played by an outside program." for name in scenario.bus.outside[:5]),
    ]
    warnings = [
        *warnings,
        *data.warnings,
        *tariff.warnings,
        *_efficiency_warning(scenario, placed.fleet),
        *lengthened_events(scenario.events, events, timeline, counted),
    ]
    shorten = path_shortener([*input_files(scenario).values(), *loaded.files])
    setup = Setup(
        start=timeline.time_of(0),
        timezone=timeline.timezone,
        steps=counted.stop,
        warm_up_steps=counted.start or None,
        step_minutes=timeline.step_minutes,
        horizon=scenario.time.horizon,
        shrinking=scenario.time.shrinking,
        feeder=feeder,
        aggregators=ids,
        nodes=nodes,
        connections=connections,
        homes=[*members.homes.tolist(), *[1] * len(custom)],
        worker_starts=[*starts, *range(len(fleet), len(nodes))],
        outside=sorted(set(scenario.bus.outside)),
        guests=list(custom),
        upstream=build_upstream(scenario, tariff, everyone),
        network_charges=tariff.charges,
        events=events,
        lost_load_c_per_kwh=scenario.market.lost_load_c_per_kwh,
        later_lost_load_share=_LATER_LOST_LOAD_SHARE if unannounced and not first_release else None,
        clearing=scenario.design().traits.name,
        limit_trading=scenario.market.limit_trading,
        ac_safe=scenario.is_ac_safe(has_phases=feeder.circuit is not None),
        export_kept=scenario.envelopes.export_kept,
        claims=_claims(scenario, members, len(custom)),
        safe_for=scenario.envelopes.safe_for,
        inverters=inverters,
        forecast=scenario.forecast.method,
        physical_storage=fleet.is_physical,
        solver=scenario.market.solver,
        pace_s=scenario.bus.pace_s,
        deadline_s=scenario.bus.deadline_s,
        on_silence=scenario.bus.on_silence,
        fleet_sha256=fleet_fingerprint(forecast, scenario),
        notes=[shorten(text) for text in notes],
        warnings=[shorten(text) for text in warnings] or None,
    )
    context = RunContext(setup)
    context.design.check_network(context.network)
    check_events(context)
    return BuiltScenario(scenario, context, forecast, custom, hashes_of_inputs(scenario, loaded.files, custom))


def _read_inputs(
    scenario: Scenario, first_release: bool
) -> tuple[LoadedFeeder, Connector | None, Placement, Flags, list[int], Supply]:
    """The feeder, its connector if it has a circuit, the placement, who joins, the workers' starts and the supply.

    One InputError lists the problems of them all.
    """
    problems: list[str] = []

    def attempt(build: Callable[[], Part]) -> Part | None:
        try:
            return build()
        except InputError as error:
            problems.extend(error.problems)
            return None

    needs_a_tree = scenario.design().traits.has_node_agents
    feeder_settings = (scenario.balanced_by_default() if needs_a_tree else scenario).feeder
    loaded = attempt(lambda: load_feeder(feeder_settings, scenario.preset))
    customers = loaded.named_customers() if loaded and loaded.feeder.circuit else None
    connector = Connector(customers) if customers else None
    if not loaded and (lines := scenario.feeder.lines):
        attempt(lambda: named_nodes(scenario.fleet, [end for line in lines for end in (line.near, line.far)]))
    placement = attempt(lambda: build_placement(scenario, loaded, connector)) if loaded else None
    joins = attempt(lambda: who_joins(scenario, placement)) if placement else None
    starts = None
    if placement and joins is not None:
        starts = attempt(lambda: _worker_starts(scenario, list(compress(placement.ids, joins))))
    supply = attempt(lambda: Supply(scenario, first_release))
    attempt(lambda: check_bands(scenario))
    if problems or joins is None or not (loaded and placement and starts and supply):
        raise InputError(*problems)
    return loaded, connector, placement, joins, starts, supply


def _placed(
    scenario: Scenario, timeline: Timeline, placement: Placement, data: SupplyData, tariff: Tariff, first_release: bool
) -> Group:
    """All the built-in aggregators, each with its devices and its node or connection."""
    fleet = build_fleet(scenario, timeline, placement, data.profiles, tariff, first_release)
    _check_magnitudes(fleet)
    return Group(
        ids=placement.ids,
        nodes=placement.handed_out(placement.places, data.profiles.rank),
        connections=placement.connections and placement.handed_out(placement.connections, data.profiles.rank),
        homes=placement.homes,
        solar_kwp=data.profiles.solar_kwp,
        fixed_export_kw=placement.total(fixed_export_kw(scenario, placement)),
        fleet=fleet,
        forecast_input=data.forecast_input,
    )


def _check_magnitudes(fleet: Fleet) -> None:
    if not max(np.abs(values).max() for values in fleet.arrays().values()) <= limits.MAGNITUDE:
        raise InputError(
            f"fleet: a power, energy or weight exceeds {limits.MAGNITUDE:g}. Is a unit or meters.scale wrong?"
        )


def _efficiency_warning(scenario: Scenario, fleet: Fleet) -> Iterator[str]:
    """A warning where some storage has another efficiency than the default, in the model that rewards a worse one."""
    default = PRESETS[scenario.preset].get("fleet.efficiency", FleetSettings.model_fields["efficiency"].default)
    if scenario.storage.model == "paper" and not np.allclose(fleet.efficiency[fleet.x_max_kwh > 0], default):
        yield (
            f"The storage efficiency is not the default of {default:g}, but the paper's storage model rewards a worse "
            "one: a kWh that is taken out delivers 1 / efficiency kWh. To study efficiency, set "
            'storage.model = "physical".'
        )


def _balanced_feeder(
    scenario: Scenario,
    loaded: LoadedFeeder,
    placement: Placement,
    nodes: Sequence[str],
    derated: Sequence[Event],
    first_release: bool,
) -> FeederInUse:
    """The feeder that the market sees. `nodes` are the built-in aggregators', then custom participants'."""
    if placement.for_all_loads:
        replaced = set(loaded.feeder.nodes())
    elif first_release:
        replaced = set(nodes)
    else:
        replaced = set(nodes[: len(placement.ids)])  # a custom participant stands for no load
    if first_release and not loaded.file:
        band = loaded.feeder.model_dump(include={"v_min_pu", "v_max_pu"})
        loaded = replace(loaded, settings=loaded.settings.model_copy(update=band))
    if any(participant.phase or participant.connection for participant in scenario.participants):
        note = "The participants' phases and connections are ignored, since the feeder is modelled as balanced."
        loaded = replace(loaded, notes=[*loaded.notes, note])
    constrained = {*nodes, *(event.target or "" for event in derated)}
    return balanced_in_use(loaded, replaced, constrained)


def _claims(scenario: Scenario, members: Group, custom_count: int) -> list[float] | None:
    """Each aggregator's weight in sharing out envelopes, or None where (3) shares them.

    A custom participant gets the smallest weight of the fleet.
    """
    by_rule = {"equal_kw": members.homes.astype(float), "solar": members.solar_kwp}
    claims = by_rule.get(scenario.envelopes.sharing)
    if claims is None:
        return None
    return [*claims.round(6).tolist(), *[float(claims.min())] * custom_count]


def _worker_starts(scenario: Scenario, ids: list[str]) -> list[int]:
    """The index of each worker's first aggregator. An external participant is a worker by itself."""
    bus = scenario.bus
    place = {name: at for at, name in enumerate(ids)}
    if unknown := [name for name in bus.outside if name not in place]:
        raise InputError(
            *(f"bus.outside: {name!r} is not an aggregator.{did_you_mean(name, place)}" for name in unknown[:10])
        )
    usual = 1 if Feature.SHARED_WORKERS in scenario.design().traits.refuses else ceil(len(place) / _USUAL_WORKERS)
    starts = set(range(0, len(place), bus.aggregators_per_worker or usual))
    starts |= {place[name] + after for name in bus.outside for after in (0, 1)}
    return sorted(starts - {len(place)})
