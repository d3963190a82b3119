"""The placement of the fleet: the aggregators, their homes and their nodes."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Flags, Floats, Ints, sum_by
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.network import ieee13
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.readers.feeders.result import FeederFile
from feedermarket_core.scenario.connections import Connector, on_a_balanced_feeder
from feedermarket_core.scenario.customers import (
    HOUSEHOLD_KW,
    LOW_VOLTAGE_KV,
    PEAK_KW_PER_HOME,
    Customers,
    Request,
    homes_by_size,
)
from feedermarket_core.scenario.feeder import LoadedFeeder
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.settings.fleet import CHARGE_WEIGHTS, FleetSettings

if TYPE_CHECKING:
    from feedermarket_core.readers.fleet import FleetFile

_USUAL_AGGREGATORS, _USUAL_HOMES = 300, 11


@dataclass(frozen=True)
class Placement:
    """N aggregators of H homes, which are listed in the order of their aggregators."""

    ids: list[str]
    homes: Ints  # [N]
    places: list[str]  # [N], nodes
    connections: list[str] | None = None  # [N], the customer at each place, where the feeder has a circuit
    by_rank: bool = False  # whether places are handed out from the least supply to the most, and not by id
    stated: dict[str, Floats] = field(default_factory=dict)  # [H] for each column of a fleet file; NaN where blank
    # For each home that names a meter: that meter, the home's share of it, and the place in the fleet file.
    meters: dict[int, tuple[str, float, str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    for_all_loads: bool = False  # whether the fleet was sized to stand for all of the feeder's loads but bulk ones
    solar_in_file: frozenset[str] = frozenset()  # the connections, or else nodes, that keep the feeder file's solar

    @cached_property
    def owner(self) -> Ints:
        """[H]: the index of each home's aggregator."""
        return np.repeat(np.arange(len(self.ids)), self.homes)

    def of_each_home(self, name: str, otherwise: Floats | float) -> Floats:
        """[H]: the fleet file's column `name`, with `otherwise` where the file gives no value."""
        stated = self.stated.get(name, np.full(len(self.owner), np.nan))
        return np.where(np.isnan(stated), otherwise, stated)

    def total(self, of_each_home: Floats) -> Floats:
        """Adds up values by home, [H], to values by aggregator, [N]."""
        return sum_by(self.owner, of_each_home, len(self.ids))

    def has_solar_in_file(self) -> Flags:
        """[H]: true for one home at each place that keeps solar of the feeder's file. All false with `by_rank`."""
        has_solar = np.zeros(len(self.owner), bool)
        if self.solar_in_file and not self.by_rank:
            places, first = np.unique(self.connections or self.places, return_index=True)
            first_home = np.cumsum(self.homes) - self.homes
            has_solar[first_home[first[np.isin(places, list(self.solar_in_file))]]] = True
        return has_solar

    def handed_out(self, places: list[str], rank: Floats) -> list[str]:
        """Assigns `places` to the aggregators: in the order of `rank` [N] with `by_rank`, and otherwise as listed."""
        return [places[at] for at in np.argsort(np.argsort(rank, kind="stable"))] if self.by_rank else places


def build_placement(scenario: Scenario, loaded: LoadedFeeder, connector: Connector | None) -> Placement:
    """Places the fleet as a fleet file lists it, or in proportion to a feeder file's loads, or else evenly.

    A feeder that has a circuit comes with a `connector`, which hands out its customers.
    """
    settings, nodes = scenario.fleet, loaded.feeder.nodes()
    if settings.file:
        from feedermarket_core.readers.fleet import read_fleet  # slow to import

        file = read_fleet(settings.file, nodes)
        placement = _from_fleet_file(file, settings.homes_per_aggregator or 1, loaded, connector)
    elif connector and connector.customers.homes and not settings.nodes:
        placement = _from_customers(settings, connector.customers)
    elif loaded.file:
        wanted = connector.customers.homes_by_node() if connector else _homes_by_node(loaded.file)
        placement = _from_feeder_loads(settings, loaded.feeder, wanted, named_nodes(settings, nodes))
    else:
        hosts = named_nodes(settings, nodes) or (ieee13.PLACEMENT if scenario.feeder.lines is None else nodes[1:])
        placement = _even(
            settings.aggregators or _USUAL_AGGREGATORS, settings.homes_per_aggregator or _USUAL_HOMES, hosts
        )
    if problems := list(scenario.size_problems(len(placement.ids), int(placement.homes.sum()))):
        raise InputError(*problems)
    if connector and placement.connections is None:
        requests = [Request("fleet.nodes", node) for node in placement.places]
        placement = replace(placement, connections=connector.connect_homes(requests))
    if connector and settings.file and scenario.feeder.background == "others":
        placement = replace(placement, notes=(*placement.notes, *_few_homes(placement, connector.customers)))
    unused = [name for name in CHARGE_WEIGHTS if name in placement.stated]
    if unused and settings.objective == "bill":
        note = f'With fleet.objective = "bill", these columns of the fleet file have no effect: {listed(unused)}.'
        placement = replace(placement, notes=(*placement.notes, note))
    if settings.draws_solar:
        placement = replace(placement, solar_in_file=_solar_in_file(loaded))
    return placement


def _solar_in_file(loaded: LoadedFeeder) -> frozenset[str]:
    """The customers at which the feeder's file has solar that the run keeps. In a balanced model, their nodes."""
    settings, circuit = loaded.settings, loaded.feeder.circuit
    if circuit is None:
        customers = loaded.named_customers()
        return frozenset(customers[name].bus for name in customers.with_solar) if customers else frozenset()
    if not settings.has_background:
        return frozenset()
    return frozenset(Customers(loaded.feeder, circuit, loaded.devices).with_solar)


def _few_homes(placement: Placement, customers: Customers) -> list[str]:
    """A note where a fleet file replaces large loads by far fewer homes. A row of it is one home by default."""
    homes = Counter[str]()
    for name, count in zip(placement.connections or [], placement.homes.tolist(), strict=True):
        homes[name] += count
    larger = [
        f"{name} ({load_kw:,.0f} kW, or {homes_by_size(load_kw):,} homes)"
        for name, count in homes.items()
        if (load_kw := customers.load_kw.get(name, 0.0)) > count * HOUSEHOLD_KW
    ]
    if not larger:
        return []
    return [f"The fleet file has far fewer homes than these loads that it replaces: {listed(larger)}."]


def _numbered(count: int) -> list[str]:
    return [f"a{number:0{max(3, len(str(count)))}}" for number in range(1, count + 1)]


def named_nodes(settings: FleetSettings, nodes: list[str]) -> list[str]:
    """The nodes of `fleet.nodes`, as the feeder spells them. Raises InputError for any unknown or repeated one."""
    spelling = {node.casefold(): node for node in nodes} | {node: node for node in nodes}
    named = [spelling.get(node) or spelling.get(node.casefold(), node) for node in settings.nodes or []]
    problems = [
        f"fleet.nodes: {node!r} is not a node of the feeder.{did_you_mean(node, nodes)}"
        for node in [node for node in named if node not in spelling][:40]
    ]
    problems += [f"fleet.nodes: {node!r} is listed twice." for node, count in Counter(named).items() if count > 1]
    if problems:
        raise InputError(*problems)
    return named


def _even(count: int, homes: int, hosts: list[str]) -> Placement:
    """`count` aggregators of `homes` homes each, spread evenly over the nodes `hosts`."""
    places = [hosts[at * len(hosts) // count] for at in range(count)]
    return Placement(_numbered(count), np.full(count, homes), places, by_rank=True)


def _homes_by_node(file: FeederFile) -> Counter[str]:
    wanted = Counter[str]()
    for load in file.loads:
        if load.kw:
            wanted[load.node] += homes_by_size(load.kw)
    return wanted


def _from_feeder_loads(settings: FleetSettings, feeder: Feeder, wanted: Counter[str], named: list[str]) -> Placement:
    """A fleet with as many homes as the feeder file's loads represent. `wanted` has that number for each node."""
    why = f"in proportion to the feeder's loads, at {PEAK_KW_PER_HOME:g} kW a home"
    if named and wanted:
        wanted = Counter({node: wanted[node] or 1 for node in named})
    elif not wanted:
        each = 1 if feeder.base_kv <= LOW_VOLTAGE_KV else _USUAL_HOMES
        wanted = Counter(dict.fromkeys(named or feeder.nodes()[1:], each))
        why = "evenly over the nodes, since the feeder has no loads"
    return _even(*_sizes(settings, wanted.total()), named) if named else _in_proportion(settings, wanted, why)


def _sizes(settings: FleetSettings, total: int) -> tuple[int, int]:
    """The number of aggregators and the homes in each, which come to about `total` homes unless both are set."""
    if settings.homes_per_aggregator:
        homes = settings.homes_per_aggregator
    elif settings.aggregators:
        homes = max(1, round(total / settings.aggregators))
    else:
        homes = ceil(total / _USUAL_AGGREGATORS)
    homes = min(homes, limits.HOMES_PER_AGGREGATOR)
    return settings.aggregators or min(max(1, round(total / homes)), limits.AGGREGATORS), homes


def _in_proportion(settings: FleetSettings, wanted: Counter[str], why: str) -> Placement:
    """Aggregators of one size, shared among the places in proportion to the homes that are `wanted` at each."""
    total = wanted.total()
    count, homes = _sizes(settings, total)
    # Cutting the running total spreads the rounding along the feeder.
    reached = np.round(np.cumsum(list(wanted.values())) * count / total).astype(np.int64)
    places = [place for place, number in zip(wanted, np.diff(reached, prepend=0), strict=True) for _ in range(number)]
    noun = "homes" if homes > 1 else "home"
    note = f"{count:,} aggregators of {homes:,} {noun} are placed {why}."
    return Placement(
        _numbered(count),
        np.full(count, homes),
        places,
        notes=(note,),
        for_all_loads=not (settings.aggregators and settings.homes_per_aggregator),
    )


def _from_customers(settings: FleetSettings, customers: Customers) -> Placement:
    """A fleet at the customers of a circuit. Unless its size is set, each customer gets just its own homes."""
    if settings.aggregators or settings.homes_per_aggregator:
        # Phase after phase, since every third customer of a street may well be on the same one.
        names = sorted(customers.homes, key=lambda name: customers[name].all_phases)
        wanted = Counter({name: customers.homes[name] for name in names})
        placement = _in_proportion(settings, wanted, "in proportion to the homes that the feeder's loads stand for")
    else:
        placement = _own_homes(settings, customers)
    connections = placement.places
    return replace(placement, places=[customers[name].bus for name in connections], connections=connections)


def _own_homes(settings: FleetSettings, customers: Customers) -> Placement:
    """An aggregator for each household, and aggregators of about one size at larger loads. Its places are customers."""
    households = len(customers.households)
    larger_homes = sum(customers.homes.values()) - households
    if households + larger_homes > limits.HOMES:
        raise InputError(
            f"feeder.file: its loads stand for {households + larger_homes:,} homes. The limit is {limits.HOMES:,}. Set "
            "fleet.aggregators and fleet.homes_per_aggregator."
        )
    _, usual = _sizes(settings, max(1, larger_homes))
    places: list[str] = []
    homes: list[int] = []
    for name, total in customers.homes.items():
        count = max(1, round(total / usual))
        places += [name] * count
        homes += [(total + at) // count for at in range(count)]
    notes = []
    if households:
        notes.append(f"Loads of a household's size, each of which is one home: {households:,}.")
    if larger_homes:
        notes.append(
            f"{larger_homes:,} homes in {len(homes) - households:,} aggregators are placed at the feeder's larger or "
            f"medium-voltage loads, at {PEAK_KW_PER_HOME:g} kW a home."
        )
    return Placement(_numbered(len(homes)), np.array(homes), places, notes=tuple(notes), for_all_loads=True)


def _from_fleet_file(
    file: "FleetFile", usual_homes: int, loaded: LoadedFeeder, connector: Connector | None
) -> Placement:
    from feedermarket_core.readers.fleet import SIZES

    rows = len(file.node)
    place = file.table.place
    names = file.aggregator if any(file.aggregator) else _numbered(rows)
    requests = [
        Request(place(row), *at) for row, at in enumerate(zip(file.node, file.connection, file.phase, strict=True))
    ]
    requests = connector.customers.resolved(requests) if connector else on_a_balanced_feeder(requests, loaded)
    first: dict[str, int] = {}
    for row, name in enumerate(names):
        earlier = first.setdefault(name, row)
        for what in ("node", "connection", "phase"):
            here, there = getattr(requests[row], what), getattr(requests[earlier], what)
            if here != there:
                raise InputError(
                    f"{place(row)}: puts {name!r} at {what} {here!r}, but {file.table.line_word} "
                    f"{file.table.lines[earlier]} has it at {there!r}. An aggregator has one {what}."
                )
    notes = [file.table.note] if file.table.note else []
    if any(file.phase) and not connector:
        notes.append(f"The phases in {file.table.source} are ignored, since the feeder is modelled as balanced.")
    homes = np.nan_to_num(file.numbers.get("homes", np.full(rows, np.nan)), nan=usual_homes).astype(np.int64)
    for size, what, most in ((len(first), "aggregators", limits.AGGREGATORS), (homes.sum(), "homes", limits.HOMES)):
        if size > most:
            raise InputError(f"{file.table.source}: has {size:,} {what}. The limit is {most:,}.")
    owner = np.unique([first[name] for name in names], return_inverse=True)[1]
    order = np.argsort(owner, kind="stable")
    row_of = np.repeat(order, homes[order])  # [H]
    return Placement(
        ids=list(first),
        homes=np.bincount(owner[row_of]),
        places=[requests[row].node for row in first.values()],
        connections=connector.connect_homes([requests[row] for row in first.values()]) if connector else None,
        stated={name: (values / homes if name in SIZES else values)[row_of] for name, values in file.numbers.items()},
        meters={
            home: (file.meter[row], 1 / homes[row], place(row))
            for home, row in enumerate(row_of.tolist())
            if file.meter[row]
        },
        notes=tuple(notes),
    )
