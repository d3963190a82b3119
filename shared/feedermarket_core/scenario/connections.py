"""Connects aggregators to a circuit's customers, and adds a customer where none fits."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import cycle, pairwise

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.graph import breadth_first
from feedermarket_core.network.circuit import EARTH, PHASES, Circuit, Customer, as_complex
from feedermarket_core.network.phased.outline import terminal_buses
from feedermarket_core.network.phased.sequence import DELTA
from feedermarket_core.readers.feeders.network import bus_key
from feedermarket_core.scenario.customers import Customers, Request, is_transformer
from feedermarket_core.scenario.feeder import LoadedFeeder
from feedermarket_core.scenario.settings.fleet import ParticipantSettings

_LEAST_COMMON_SHARE = 1e-3


class Connector:
    """Assigns aggregators to a circuit's customers. `added` are the customers that it created, by node and phases."""

    def __init__(self, customers: Customers) -> None:
        self.customers = customers
        self.added: dict[tuple[str, str], Customer] = {}
        circuit = customers.circuit
        self._names = {bus_key(customer.name) for customer in circuit.customers}
        self._first_conductor: dict[str, int] = {}
        count = 0
        for bus in circuit.buses:
            self._first_conductor[bus.name] = count
            count += len(bus.conductors)

    def connect_homes(self, requests: Sequence[Request]) -> list[str]:
        """The customer for each resolved request: the one that it names, or else the matching customers in rotation.

        Requests that name a connection go first and then those that name a phase, so that requests with only a node get
        the customers that are left.
        """
        no_homes = {*self.customers.bulk, *self.customers.generators}
        at_node = defaultdict(list)
        for customer in self.customers.circuit.customers:
            if customer.name not in no_homes:
                at_node[customer.bus].append(customer)
        connections = [request.connection for request in requests]
        taken = Counter(connections)
        turns: dict[tuple[str, str], Iterator[str]] = {}
        unnamed = [at for at, name in enumerate(connections) if not name]
        for at in sorted(unnamed, key=lambda at: not requests[at].phase):
            _, node, _, phase = requests[at]
            if (node, phase) not in turns:
                fitting = [customer.name for customer in at_node[node] if phase in ("", customer.all_phases)]
                turns[node, phase] = cycle(sorted(fitting, key=taken.__getitem__) or [self._added(requests[at])])
            connections[at] = next(turns[node, phase])
            taken[connections[at]] += 1
        return connections

    def connect_participants(self, participants: Sequence[ParticipantSettings]) -> list[str]:
        """The customer of each custom participant. It replaces no load, so it gets a new one unless it names one."""
        requests = [
            Request(f"participants[{at}]", settings.node, settings.connection or "", settings.phase or "")
            for at, settings in enumerate(participants)
        ]
        connections = []
        for settings, request in zip(participants, self.customers.resolved(requests), strict=True):
            connections += [request.connection or self._added(request)] * settings.count
        return connections

    def _added(self, request: Request) -> str:
        """Adds a customer on the request's phases, or else on all of its node's, and returns its name."""
        bus = self.customers.buses[request.node]
        conductors = {label: self._first_conductor[bus.name] + at for at, label in enumerate(bus.conductors)}
        live = {phase: conductors.pop(label) for label, phase in enumerate(PHASES, 1) if label in conductors}
        phases = request.phase or "".join(live)
        if not phases or not set(phases) <= live.keys():
            has = f"only phase {''.join(live)}, and not {phases}" if live else "no phase"
            raise InputError(f"{request.place}: node {bus.name!r} has {has}.")
        if (bus.name, phases) in self.added:
            return self.added[bus.name, phases].name
        port_phases, base_volts = list(phases), bus.base_volts
        if conductors or bus.name in self._earthed:
            ports = [(live[phase], conductors[min(conductors)] if conductors else EARTH) for phase in phases]
        elif len(phases) > 1:
            port_phases, base_volts = list(DELTA) if phases == PHASES else [phases], 3**0.5 * bus.base_volts
            ports = [(live[one], live[other]) for one, other in map(tuple, port_phases)]
        else:
            raise InputError(
                f"{request.place}: node {bus.name!r} has no neutral and no earth, so a connection there needs two or "
                "three phases, such as ab."
            )
        name = self._new_name(f"{bus.name[: limits.NAME_CHARACTERS - 12]}.{phases}")
        self.added[bus.name, phases] = Customer(
            name=name, bus=bus.name, ports=ports, phases=port_phases, base_volts=base_volts
        )
        return name

    @cached_property
    def _earthed(self) -> set[str]:
        return _earthed_buses(self.customers.circuit)

    def _new_name(self, stem: str) -> str:
        name, number = stem, 1
        while bus_key(name) in self._names:
            number += 1
            name = f"{stem}-{number}"
        self._names.add(bus_key(name))
        return name


def _earthed_buses(circuit: Circuit) -> set[str]:
    """The buses where a current can return through the earth: those that lines join to a source or a wye winding.

    A delta winding is told by its admittance, which passes no current that is common to all its phases.
    """
    conductor_bus = circuit.conductor_bus
    is_phase = [1 <= label <= len(PHASES) for bus in circuit.buses for label in bus.conductors]
    earthing = [int(conductor_bus[max(source.conductors)]) for source in circuit.sources]
    lines: list[tuple[int, int]] = []
    for element in circuit.elements:
        buses = terminal_buses(element, conductor_bus)
        if not is_transformer(element):
            lines += pairwise(bus for bus in buses if bus is not None)
            continue
        y, first = as_complex(element.y), 0
        for bus, terminal in zip(buses, element.terminals, strict=True):
            ends = [first + at for at, conductor in enumerate(terminal) if conductor != EARTH and is_phase[conductor]]
            winding = y[np.ix_(ends, ends)]
            if bus is not None and abs(winding.sum()) > _LEAST_COMMON_SHARE * abs(winding.trace()):
                earthing.append(bus)
            first += len(terminal)
    return {circuit.buses[bus].name for bus in breadth_first(lines, *earthing).parent}


def on_a_balanced_feeder(requests: Sequence[Request], loaded: LoadedFeeder) -> list[Request]:
    """The requests with only their nodes. A connection gives its node, if the feeder's file names its customers."""
    if any(request.connection for request in requests) and (customers := loaded.named_customers()):
        requests = customers.resolved([request._replace(phase="") for request in requests])
    nodes = {bus_key(node): node for node in loaded.feeder.nodes()} | {node: node for node in loaded.feeder.nodes()}
    found = []
    for place, node, connection, _ in requests:
        if not (spelled := nodes.get(node) or nodes.get(bus_key(node))):
            raise InputError(
                f"{place}: the feeder is modelled as balanced, and no node is known for the connection {connection!r}. "
                'Give its node, or set feeder.phases = "each".'
            )
        found.append(Request(place, spelled))
    return found
