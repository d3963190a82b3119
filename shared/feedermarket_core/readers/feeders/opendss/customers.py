"""The customers of a circuit, and the loads, solar systems, generators and storage behind each."""

import cmath
import math
from collections import Counter, defaultdict

from feedermarket_core.base import limits
from feedermarket_core.network.circuit import PHASES, Customer
from feedermarket_core.readers.feeders.opendss import description
from feedermarket_core.readers.feeders.opendss.bases import Bases, NoLoad
from feedermarket_core.readers.feeders.opendss.description import ROOT_3, Description, Element, Node
from feedermarket_core.readers.feeders.opendss.engine.solutions import Repair
from feedermarket_core.readers.feeders.opendss.findings import Findings
from feedermarket_core.readers.feeders.opendss.powers import Powers
from feedermarket_core.readers.feeders.opendss.wiring import Wiring
from feedermarket_core.readers.feeders.result import Device

Port = tuple[Node, Node]

_DEAD_PU = 0.3
_MISRATED = 2.2  # if a device's kV is off its bus's by this factor, OpenDSS treats it as an impedance


class Customers:
    """Groups a circuit's devices into customers.

    Each load is a customer. Any other device joins a load on the same ports if there is one, and else is a customer
    too.
    """

    def __init__(self, circuit: Description, wiring: Wiring, no_load: NoLoad, bases: Bases, findings: Findings) -> None:
        self._circuit, self._wiring, self._no_load, self._bases = circuit, wiring, no_load, bases
        self._findings = findings
        self.customers: list[Customer] = []
        self.ports: list[list[Port]] = []  # of each customer
        self.devices: list[Device] = []
        self.repairs: list[Repair] = []
        self._names: set[str] = set()
        self._problems: list[str] = []

        powers = Powers(circuit, findings)
        loads_on: dict[frozenset[frozenset[Node]], list[int]] = defaultdict(list)
        joined: Counter[tuple[int, str]] = Counter()  # how many devices of each kind a load has
        for device in sorted(wiring.devices, key=lambda device: device["kind"] != "load"):
            ports, share = self._live_ports(device)
            if not ports:
                continue
            kind, loads = device["kind"], loads_on[frozenset(map(frozenset, ports))]
            if kind != "load" and loads:
                name = device["name"].lower().partition(".")[2]
                customer = max(loads, key=lambda at: (self._name_overlap(at, name), -joined[at, kind]))
                joined[customer, kind] += 1
            else:
                customer = self._add(device, ports)
            if kind == "load":
                loads.append(customer)
            self.devices.append(powers.device(device, customer, share, self.customers[customer].base_volts))
        for added in self.devices:
            if not abs(kva := complex(added.kw, added.kvar)) <= limits.MAGNITUDE:
                self._problems.append(
                    f"{added.name} has a power of {abs(kva):g} kVA, and the limit is {limits.MAGNITUDE:g}."
                )
        if self._problems:
            raise findings.refusal(*self._problems)

    def _name_overlap(self, customer: int, name: str) -> int:
        """The length of the customer's name if the device's `name` has it at either end, as `pv_house1` does."""
        own = self.customers[customer].name
        return len(own) if name.endswith(own) or name.startswith(f"{own}_") else 0

    def _live_ports(self, device: Element) -> tuple[list[Port], float]:
        """The ports through which a device can draw power, and the share of its power that they carry."""
        name, bus = device["name"], device["buses"][0]
        ports = description.ports(device)
        dead_volts = _DEAD_PU * self._bases.volts[bus]

        def is_live(port: Port) -> bool:
            return self._wiring.are_wired(*port) and self._no_load.across(port) > dead_volts

        live = [port for phase, port in enumerate(ports) if is_live(port) and phase not in device["open"][0]]
        if live:
            if len(live) < len(ports):
                self._findings.warn("Only the power on their live phases is kept", name)
            self._record_repair(device, live[0], in_delta=False)
            return live, len(live) / len(ports)
        phases = [phase for phase, _ in ports]
        in_delta = list(zip(phases, [*phases[1:], phases[0]] if len(phases) > 2 else phases[1:], strict=False))
        if device["conn"] == "wye" and in_delta and all(map(is_live, in_delta)):
            self._record_repair(
                device, in_delta[0], in_delta=True
            )  # a floating star has no one solution at constant power
            return in_delta, 1.0
        if any(description.port_volts(self._circuit["own_volts"], port) > dead_volts for port in ports):
            self._problems.append(
                f"{name} at bus {bus} has no path for its current but through other loads or stray capacitance, so it "
                "cannot draw a constant power. Earth its neutral, or connect it between two supplied phases."
            )
        self._findings.warn("Dropped, as they are on phases with no supply", name)
        return [], 0.0

    def _record_repair(self, device: Element, port: Port, in_delta: bool) -> None:
        """Record a device that is reconnected `in_delta`, or whose kV does not suit its `port`."""
        base_volts = self._bases.volts[device["buses"][0]]
        is_across_port = in_delta or device["phases"] == 1 or device["conn"] == "delta"
        kv = base_volts * (self._no_load.factor(port, base_volts) if is_across_port else ROOT_3) / 1e3
        is_misrated = device["kind"] != "indmach012" and not kv / _MISRATED < device["rated_kv"] < kv * _MISRATED
        if in_delta or is_misrated:
            self.repairs.append(Repair(device["kind"], device["place"], in_delta, kv if is_misrated else None))

    def _add(self, device: Element, ports: list[Port]) -> int:
        bus, full_name = device["buses"][0], device["name"].lower()
        name = full_name.partition(".")[2]
        if not name or name in self._names:
            name = full_name
        self._names.add(name)
        base_volts = self._bases.volts[bus]
        ports = [port if self._no_load.is_phase(port[0]) else (port[1], port[0]) for port in ports]
        factors = [self._no_load.factor(port, base_volts) for port in ports]
        if len(set(factors)) > 1:
            self._findings.warn("Their ports are at different voltages, and all take the base of the first", full_name)
        self.ports.append(ports)
        self.customers.append(
            Customer(
                name=name,
                bus=bus,
                ports=[(self._wiring.place(one), self._wiring.place(other)) for one, other in ports],
                phases=["".join(map(self._phase, port)) or PHASES[0] for port in ports],
                base_volts=base_volts * factors[0],
            )
        )
        return len(self.customers) - 1

    def _phase(self, node: Node) -> str:
        """A node's phase letter.

        Nodes 1 to 3 are a to c, other live nodes go by their angle, and a neutral has none.
        """
        bus, label = node
        if not self._no_load.is_phase(node):
            return ""
        if label <= len(PHASES):
            return PHASES[label - 1]
        return PHASES[round(-cmath.phase(self._no_load.phases[bus][label]) / (math.tau / 3)) % 3]
