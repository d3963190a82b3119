"""Connects aggregators to a circuit's customers, and adds a customer where none fits."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import cycle

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.network.circuit import EARTH, PHASES, Customer
from feedermarket_core.readers.feeders.network import bus_key
from feedermarket_core.scenario.customers import Customers, Request
from feedermarket_core.scenario.feeder import LoadedFeeder
from feedermarket_core.scenario.settings.fleet import ParticipantSettings


class Connector:
    """Hands out a circuit's customers. `added` are those that it had to make, by node and phases."""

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
        """The customer of each resolved request: the one that it names, or else those that fit it, in turn.

        Named connections are served first and then named phases, so that a bare node gets the customers that are left.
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
        """The customer of each custom participant. It stands for no load, so it has a new one unless it names one."""
        requests = [
            Request(f"participants[{at}]", settings.node, settings.connection or "", settings.phase or "")
            for at, settings in enumerate(participants)
        ]
        connections = []
        for settings, request in zip(participants, self.customers.resolved(requests), strict=True):
            connections += [request.connection or self._added(request)] * settings.count
        return connections

    def _added(self, request: Request) -> str:
        """A customer that the file does not have, on the request's phases or else on all of its node's."""
        bus = self.customers.buses[request.node]
        conductors = {label: self._first_conductor[bus.name] + at for at, label in enumerate(bus.conductors)}
        live = {phase: conductors.pop(label) for label, phase in enumerate(PHASES, 1) if label in conductors}
        phases = request.phase or "".join(live)
        if not phases or not set(phases) <= live.keys():
            has = f"only phase {''.join(live)}, and not {phases}" if live else "no phase"
            raise InputError(f"{request.place}: node {bus.name!r} has {has}.")
        if (bus.name, phases) not in self.added:
            neutral = conductors[min(conductors)] if conductors else EARTH
            self.added[bus.name, phases] = Customer(
                name=self._new_name(f"{bus.name[: limits.NAME_CHARACTERS - 12]}.{phases}"),
                bus=bus.name,
                ports=[(live[phase], neutral) for phase in phases],
                phases=list(phases),
                base_volts=bus.base_volts,
            )
        return self.added[bus.name, phases].name

    def _new_name(self, stem: str) -> str:
        name, number = stem, 1
        while bus_key(name) in self._names:
            number += 1
            name = f"{stem}-{number}"
        self._names.add(bus_key(name))
        return name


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
