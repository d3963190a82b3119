"""The customers of a circuit, and the number of homes that each one's load represents."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.network.circuit import Bus, Circuit, Customer, Element
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.phased.outline import elements_between
from feedermarket_core.readers.feeders.network import bus_key
from feedermarket_core.readers.feeders.result import Device

PEAK_KW_PER_HOME = 4.0  # the peak demand that network planners allow for
LOW_VOLTAGE_KV = 1.0  # between phases
HOUSEHOLD_KW = 30.0  # the largest load that is one home

_BUSBAR_DROP_PU = 1e-3  # at the feeder's whole load. Lines that drop less are a substation's switches and busbars
_MOST_PROBLEMS = 10


class Request(NamedTuple):
    """Where an aggregator is to be connected. What the user has not stated is blank."""

    place: str  # in the user's input, for errors
    node: str
    connection: str = ""
    phase: str = ""


def homes_by_size(load_kw: float) -> int:
    """The number of homes that a load of this size represents, which is at least one."""
    return max(1, int(abs(load_kw) / PEAK_KW_PER_HOME))


def is_low_voltage(bus: Bus) -> bool:
    return bool(bus.base_volts * 3**0.5 < 1e3 * LOW_VOLTAGE_KV)


def is_transformer(element: Element) -> bool:
    return element.rating_kva is not None or element.name.startswith("transformer.")


class Customers:
    """A circuit's customers by name, with the `devices` of its file behind them."""

    def __init__(self, feeder: Feeder, circuit: Circuit, devices: Sequence[Device]) -> None:
        self._feeder, self.circuit = feeder, circuit
        self.buses = {bus.name: bus for bus in circuit.buses}
        self._by_name = {customer.name: customer for customer in circuit.customers}
        self.load_kw: dict[str, float] = {}  # the size of each customer's load, if it has one
        for device in devices:
            if device.kind == "load":
                name = circuit.customers[device.customer].name
                self.load_kw[name] = self.load_kw.get(name, 0.0) + _size_kw(device)
        self.generators = {circuit.customers[device.customer].name for device in devices} - self.load_kw.keys()
        self.with_solar = {circuit.customers[one.customer].name for one in devices if one.kind == "solar" and one.kw}

    def __getitem__(self, name: str) -> Customer:
        return self._by_name[name]

    @cached_property
    def households(self) -> set[str]:
        """The customers whose load is one home."""
        small = (name for name, kw in self.load_kw.items() if kw <= HOUSEHOLD_KW)
        return {name for name in small if is_low_voltage(self.buses[self[name].bus])}

    @cached_property
    def bulk(self) -> list[str]:
        """The large loads at the substation, which represent its other feeders. Empty if there are no other loads."""
        larger = [name for name, kw in self.load_kw.items() if kw and name not in self.households]
        if not larger:
            return []
        loaded = {self[name].bus for name in self.load_kw}
        substation = _substation(self._feeder, self.circuit, loaded, sum(self.load_kw.values()))
        bulk = [name for name in larger if self[name].bus in substation]
        return bulk if self.households or len(bulk) < len(larger) else []

    @cached_property
    def homes(self) -> dict[str, int]:
        """The number of homes at each customer that has any."""
        bulk = set(self.bulk)
        return {
            name: 1 if name in self.households else homes_by_size(kw)
            for name, kw in self.load_kw.items()
            if name in self.households or (kw and name not in bulk)
        }

    def homes_by_node(self) -> Counter[str]:
        homes = Counter[str]()
        for name, count in self.homes.items():
            homes[self[name].bus] += count
        return homes

    def resolved(self, requests: Sequence[Request]) -> list[Request]:
        """The requests, with the name, node and phases of any customer that they name. A mismatch is refused."""
        names = self._by_name
        spelling = {bus_key(f"load.{name}"): name for name in names} | {bus_key(name): name for name in names}
        resolved, problems = [], []
        for request in requests:
            place, node, written, phase = request
            if not written:
                resolved.append(request)
            elif (customer := names.get(written) or names.get(spelling.get(bus_key(written), ""))) is None:
                hint = did_you_mean(written, list(names)[:2000]) or " A connection has the name of a load in its file."
                problems.append(f"{place}: {written!r} is not a connection of the feeder.{hint}")
            elif node not in ("", customer.bus):
                problems.append(f"{place}: the connection {written!r} is at node {customer.bus!r}, not {node!r}.")
            elif phase not in ("", customer.all_phases):
                problems.append(f"{place}: the connection {written!r} is on phase {customer.all_phases}, not {phase}.")
            else:
                resolved.append(Request(place, customer.bus, customer.name, customer.all_phases))
            if len(problems) == _MOST_PROBLEMS:
                break
        if problems:
            raise InputError(*problems)
        return resolved


def _size_kw(load: Device) -> float:
    """A load's size, whatever its sign. Some files give a load 1 kW, and its true kW in its shape."""
    shape = load.kw_shape
    mean = np.average(np.abs(shape.values), weights=np.diff(shape.ends_hours, prepend=0)) if shape else 1.0
    return abs(load.kw) * max(1.0, float(mean))


def _substation(feeder: Feeder, circuit: Circuit, loaded: Collection[str], total_kw: float) -> set[str]:
    """The buses that only transformers, reactors, switches and busbars join to the root.

    An LV bus behind a transformer counts only if it feeds other `loaded` buses, since it is otherwise a customer's own.
    """
    buses = circuit.buses
    is_plant = [is_transformer(element) or element.name.startswith("reactor.") for element in circuit.elements]
    plant = {
        frozenset((buses[one].name, buses[other].name))
        for (one, other), elements in elements_between(circuit).items()
        if all(is_plant[at] for at in elements)
    }
    onward = defaultdict(list)
    for line in feeder.outward_lines():
        onward[line.near].append(line)

    drop_pu = {feeder.root: 0.0}  # over lines alone
    busbar = {feeder.root: feeder.root}  # of each bus, the one behind the last transformer on its way from the root
    order = [feeder.root]
    for near in order:
        for line in onward[near]:
            is_line = frozenset((near, line.far)) not in plant
            ohm = abs(complex(line.r_ohm, line.x_ohm)) if is_line else 0.0
            drop_pu[line.far] = drop_pu[near] + ohm * total_kw / (1e3 * feeder.base_kv**2)
            busbar[line.far] = busbar[near] if is_line else line.far
            order.append(line.far)
    feeding = {feeder.root} | {busbar[name] for name in loaded if drop_pu[name] > _BUSBAR_DROP_PU}
    near_the_root = (bus for bus in buses if drop_pu[bus.name] <= _BUSBAR_DROP_PU)
    return {bus.name for bus in near_the_root if busbar[bus.name] in feeding or not is_low_voltage(bus)}
