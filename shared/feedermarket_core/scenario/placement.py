"""The placement of the fleet: the aggregators, their homes and their nodes."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats, Ints, sum_by
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.network import ieee13
from feedermarket_core.readers.feeders.result import FeederFile
from feedermarket_core.scenario.feeder import LoadedFeeder
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.settings.fleet import FleetSettings

if TYPE_CHECKING:
    from feedermarket_core.readers.fleet import FleetFile

_USUAL_AGGREGATORS, _USUAL_HOMES = 300, 11
_PEAK_KW_PER_HOME = 4.0  # the peak demand that network planners allow for
_LOW_VOLTAGE_KV = 1.0


@dataclass(frozen=True)
class Placement:
    """N aggregators of H homes, which are listed in the order of their aggregators."""

    ids: list[str]
    homes: Ints  # [N]
    places: list[str]  # [N], nodes
    by_rank: bool = False  # whether places are handed out from the least supply to the most, and not by id
    stated: dict[str, Floats] = field(default_factory=dict)  # [H] for each column of a fleet file; NaN where blank
    meters: dict[int, tuple[str, float, str]] = field(
        default_factory=dict
    )  # by home: meter, share of it, place in file
    notes: tuple[str, ...] = ()
    for_all_loads: bool = False  # whether the fleet was sized to stand for all of the feeder's loads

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

    def nodes(self, rank: Floats) -> list[str]:
        """Each aggregator's node. With `by_rank`, the places are handed out in the order of `rank` [N]."""
        return [self.places[at] for at in np.argsort(np.argsort(rank, kind="stable"))] if self.by_rank else self.places


def build_placement(scenario: Scenario, loaded: LoadedFeeder) -> Placement:
    """Places the fleet as a fleet file lists it, or in proportion to a feeder file's loads, or else evenly."""
    settings, nodes = scenario.fleet, loaded.feeder.nodes()
    if settings.file:
        from feedermarket_core.readers.fleet import read_fleet  # slow to import

        placement = _from_fleet_file(read_fleet(settings.file, nodes), settings.homes_per_aggregator or 1)
    elif loaded.file:
        placement = _from_feeder_loads(settings, loaded.file, named_nodes(settings, nodes))
    else:
        hosts = named_nodes(settings, nodes) or (ieee13.PLACEMENT if scenario.feeder.lines is None else nodes[1:])
        placement = _even(
            settings.aggregators or _USUAL_AGGREGATORS, settings.homes_per_aggregator or _USUAL_HOMES, hosts
        )
    if problems := list(scenario.size_problems(len(placement.ids), int(placement.homes.sum()))):
        raise InputError(*problems)
    return placement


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


def _from_feeder_loads(settings: FleetSettings, file: FeederFile, named: list[str]) -> Placement:
    """A fleet of as many homes as the feeder file's loads stand for, at the nodes of those loads."""
    wanted = Counter[str]()
    for load in file.loads:
        if load.kw:
            wanted[load.node] += max(1, int(abs(load.kw) / _PEAK_KW_PER_HOME))
    why = f"in proportion to the feeder's loads, at {_PEAK_KW_PER_HOME:g} kW a home"
    if named and wanted:
        wanted = Counter({node: wanted[node] or 1 for node in named})
    elif not wanted:
        each = 1 if file.feeder.base_kv <= _LOW_VOLTAGE_KV else _USUAL_HOMES
        wanted = Counter(dict.fromkeys(named or file.feeder.nodes()[1:], each))
        why = "evenly over the nodes, since the feeder has no loads"
    total = wanted.total()
    homes = settings.homes_per_aggregator or (
        max(1, round(total / settings.aggregators)) if settings.aggregators else -(-total // _USUAL_AGGREGATORS)
    )
    homes = min(homes, limits.HOMES_PER_AGGREGATOR)
    count = settings.aggregators or min(max(1, round(total / homes)), limits.AGGREGATORS)
    if named:
        return _even(count, homes, named)
    # Cutting the running total spreads the rounding along the feeder.
    reached = np.round(np.cumsum(list(wanted.values())) * count / total).astype(np.int64)
    places = [node for node, number in zip(wanted, np.diff(reached, prepend=0), strict=True) for _ in range(number)]
    noun = "homes" if homes > 1 else "home"
    note = f"{count:,} aggregators of {homes:,} {noun} are placed {why}."
    return Placement(
        _numbered(count),
        np.full(count, homes),
        places,
        notes=(note,),
        for_all_loads=not (settings.aggregators and settings.homes_per_aggregator),
    )


def _from_fleet_file(file: "FleetFile", usual_homes: int) -> Placement:
    from feedermarket_core.readers.fleet import SIZES

    rows = len(file.node)
    place = file.table.place
    names = file.aggregator if any(file.aggregator) else _numbered(rows)
    first: dict[str, int] = {}
    for row, name in enumerate(names):
        earlier = first.setdefault(name, row)
        if file.node[row] != file.node[earlier]:
            raise InputError(
                f"{place(row)}: puts {name!r} at node {file.node[row]!r}, but {file.table.line_word} "
                f"{file.table.lines[earlier]} has it at {file.node[earlier]!r}. An aggregator has one node."
            )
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
        places=[file.node[row] for row in first.values()],
        stated={name: (values / homes if name in SIZES else values)[row_of] for name, values in file.numbers.items()},
        meters={
            home: (file.meter[row], 1 / homes[row], place(row))
            for home, row in enumerate(row_of.tolist())
            if file.meter[row]
        },
        notes=(file.table.note,) if file.table.note else (),
    )
