"""The balanced equivalent of a circuit that OpenDSS has solved.

Each element's admittance matrix Y is projected on the balanced voltages u of the phases that it has: uᴴYu. For three
phases that is the positive sequence. An element on fewer phases carries its whole power on those.
"""

import math
from collections import defaultdict
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Phasors
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.feeders.network import (
    DeviceKind,
    ParsedBranch,
    ParsedDevice,
    ParsedNetwork,
    Source,
    shunt_kva,
)
from feedermarket_core.readers.feeders.opendss.description import Element, admittance, rating_amps
from feedermarket_core.readers.feeders.opendss.phases import Phases

_NOTES = {
    "unrated": "Lines left unrated, as they have no rating or OpenDSS's default of 400 A",
    "hertz": "Lines given at another frequency than the circuit's, whose reactance OpenDSS has scaled",
    "varying": "Loads that vary with voltage are taken as constant power",
    "fixed": "Generation and storage that is kept at its solved power",
    "neutral": "Dropped, as they are only on neutrals or on phases with no supply",
    "bank": "Joined, as they are on different phases between the same buses",
}


def balanced_equivalent(circuit: dict[str, Any], network: ParsedNetwork) -> Phases:
    """Fill `network` with the balanced equivalent of `circuit`, and return the phases that it was projected on."""
    builder = _BalancedBuilder(circuit, network)
    builder.fill()
    return builder.phases


class _BalancedBuilder:
    """Adds the balanced equivalent of each element of a solved circuit to a `ParsedNetwork`."""

    def __init__(self, circuit: dict[str, Any], network: ParsedNetwork) -> None:
        self.circuit = circuit
        self.network = network
        self.phases = Phases(circuit)
        self._noted: dict[str, list[str]] = {key: [] for key in _NOTES}  # the elements that each note names

    def fill(self) -> None:
        network, phases = self.network, self.phases
        elements = [element for element in self.circuit["elements"] if self._is_usable(element)]
        sources = [element for element in elements if element["kind"] == "vsource"]
        series = [element for element in elements if "y_siemens" in element and len(phases.live_buses(element)) == 2]
        network.notes.append(
            "This is a balanced equivalent of the circuit: a node has one voltage, for the mean of its phases, and no "
            "limit holds phase by phase. Regulators and capacitors stay as OpenDSS solved them at the file's load."
        )
        rebased = phases.assign_bases(sources, series)
        network.note("Buses with no fitting voltage base take that of the winding or source that feeds them", rebased)
        for bus, about in self.circuit["buses"].items():
            network.kv[bus] = math.sqrt(3) * phases.base_kv.get(bus, 0)
            if bus in phases.base_kv:
                network.reference_v_pu[bus] = phases.solved_pu(bus)
            if about["position"] and math.isfinite(sum(about["position"])):
                network.positions[bus] = tuple(about["position"])
        for source in sources:
            bus = source["buses"][0]
            network.sources.append(Source(source["name"], bus, fmean(network.reference_v_pu[bus])))
        held = (f"{source.v_pu:.4f} pu at bus {source.bus}" for source in network.sources)
        network.note("The source's impedance is left out, and the root stays at its solved voltage", held)
        self._add_series([element for element in series if element["buses"][0] in phases.base_kv])
        for element in elements:
            if element["kind"] != "vsource" and len(phases.live_buses(element)) < 2:
                self._add_at_bus(element)
        if (factor := self.circuit["load_mult"]) != 1:
            network.notes.append(f"Loads are multiplied by the file's loadmult of {factor:g}.")
        for key, note in _NOTES.items():
            network.note(note, self._noted[key])

    def _is_usable(self, element: Element) -> bool:
        """Whether an element is in service and can be modelled. If not, it is recorded as open or unsupported."""
        if not element["enabled"] or element["phases"] in map(len, element["open"][:2]):
            self.network.opened.append(element["name"])
            return False
        if fault := self._fault(element):
            buses = list(dict.fromkeys(element["buses"]))
            problem = f"{element['name']} at bus {', '.join(buses)} {fault}"
            if element["kind"] == "vsource":
                raise InputError(f"{self.network.files[0]}: {problem}")
            self.network.unsupported += [(bus, problem) for bus in buses]
        return not fault

    def _fault(self, element: Element) -> str:
        """The reason why an element has no balanced equivalent, or an empty string if it has one."""
        buses, live = element["buses"], self.phases.live_buses(element)
        if any(element["open"]):
            return "is open on only some conductors, which has no balanced equivalent. Open or close them all."
        if len(buses) > 2 and not (element["phases"] == 1 and len(buses) == 3 and buses[1] == buses[2]):
            return "is a three-winding transformer, which is not modelled. Replace it with two-winding ones."
        if element["kind"] == "vsource":
            return "" if live == buses[:1] else "gives no voltage, or lies between two buses."
        if element["kind"] == "isource" or element.get("holds_voltage"):
            return "is a second source. Make it a generator with model=1, or disable it."
        if element["kind"] in ("fault", "gictransformer") or ("y_siemens" not in element and "kva" not in element):
            return "is of a kind that is not modelled. Replace it, or disable it."
        return ""

    def _add_at_bus(self, element: Element) -> None:
        """Add an element that is connected at one bus: a load, a generator or a shunt."""
        bus = (self.phases.live_buses(element) or element["buses"])[0]
        name = element["name"]
        if bus in self.phases.base_kv and not self.phases.nodes(element, bus):
            self._noted["neutral"].append(name)
        elif element["kind"] == "load":
            factor = self.circuit["load_mult"] if element["scales"] else 1
            self.network.loads.append((bus, factor * complex(*element["kva"])))
            if element["model"] != 1:
                self._noted["varying"].append(name)
        elif "y_siemens" not in element:
            kind: DeviceKind = "solar" if element["kind"] == "pvsystem" else "generator"
            self.network.add_device(ParsedDevice(name, kind, bus, complex(*element["kva"])))
            self._noted["fixed"].append(name)
        elif bus in self.phases.base_kv:
            kv = self._kv_at(element, bus)
            self.network.shunts.append((bus, shunt_kva(complex(np.vdot(kv, admittance(element) @ kv)))))

    def _kv_at(self, element: Element, bus: str) -> Phasors:
        """Balanced nominal voltages at one bus, [conductors] in kV. An admittance projected on them is in pu."""
        return self.phases.base_kv[bus] * self.phases.at(element, bus)

    def _add_series(self, series: list[Element]) -> None:
        groups: dict[frozenset[str], list[Element]] = defaultdict(list)
        for element in series:
            groups[frozenset(element["buses"])].append(element)
        for group in groups.values():
            branches = [self._transformer(element) if "kv" in element else self._line(element) for element in group]
            is_bank = len({self.phases.nodes(element, branches[0].far) for element in group}) > 1
            self.network.branches += [self._bank(group, branches)] if is_bank else branches

    def _line(self, element: Element) -> ParsedBranch:
        """A line's equivalent for balanced phase currents. Their sum returns by the neutrals, if there are any."""
        near, far = element["buses"]
        y = admittance(element)
        base_kv = self.phases.base_kv[near]
        count = len(y) // 2
        unit = self.phases.at(element, near)[:count]
        is_neutral = unit == 0
        current = np.where(is_neutral, -unit.sum() / max(is_neutral.sum(), 1), unit)
        phases = count - int(is_neutral.sum())
        drop = np.linalg.lstsq(-y[:count, count:], current, rcond=None)[0]
        z_pu = complex(np.vdot(current, drop)) / (phases * base_kv) ** 2
        half_charging = shunt_kva(complex(np.vdot(unit, (y[:count, :count] + y[:count, count:]) @ unit)) * base_kv**2)
        amps = rating_amps(element)
        limit_kva = phases * base_kv * amps if amps else None
        if limit_kva is None:
            self._noted["unrated"].append(element["name"])
        if element.get("hertz", self.circuit["hertz"]) != self.circuit["hertz"]:
            self._noted["hertz"].append(element["name"])
        return ParsedBranch(
            element["name"], near, far, _without_round_off(z_pu), 1.0, limit_kva, half_charging, half_charging
        )

    def _transformer(self, element: Element) -> ParsedBranch:
        """A transformer's Thévenin equivalent, seen from its second winding."""
        near, far = self.phases.live_buses(element)
        y = admittance(element)
        at_near, at_far = self._kv_at(element, near), self._kv_at(element, far)
        y_self, y_mutual = complex(np.vdot(at_far, y @ at_far)), complex(np.vdot(at_far, y @ at_near))
        no_load_kva = element["kva"] * complex(*element["no_load_percent"]) / 100
        z_pu = _without_round_off(1 / y_self)
        return ParsedBranch(element["name"], near, far, z_pu, abs(y_mutual / y_self), element["kva"], no_load_kva)

    def _bank(self, group: list[Element], branches: list[ParsedBranch]) -> ParsedBranch:
        """One branch for a bank of units on different phases. They share the power by phase, not by admittance."""
        near, far = branches[0].near, branches[0].far
        branches = [branch if branch.near == near else branch.turned() for branch in branches]
        shares = [element["phases"] / sum(other["phases"] for other in group) for element in group]
        line_to_line = ["kv" in element and len(self.phases.nodes(element, far)) == 2 for element in group]
        if sum(line_to_line) == 2 and len(group) <= 3:  # an open delta, whose two units are not at unity power factor
            shares = [1 / math.sqrt(3) if is_unit else 1 / 3 for is_unit in line_to_line]
        pairs = list(zip(shares, branches, strict=True))
        near_pu, far_pu = (
            self.phases.no_load_kv(bus, frozenset().union(*(self.phases.nodes(element, bus) for element in group)))
            / self.phases.base_kv[bus]
            for bus in (near, far)
        )
        name = " + ".join(branch.name for branch in branches)
        self._noted["bank"].append(name)
        return replace(
            branches[0],
            name=name,
            z_pu=sum(share**2 * branch.z_pu for share, branch in pairs),
            ratio=far_pu / near_pu if any("kv" in element for element in group) else 1.0,
            limit_kva=min((branch.limit_kva / share for share, branch in pairs if branch.limit_kva), default=None),
            near_shunt_kva=sum(branch.near_shunt_kva for branch in branches),
            far_shunt_kva=sum(branch.far_shunt_kva for branch in branches),
        )


def _without_round_off(z_pu: complex) -> complex:
    """The impedance, with a resistance or reactance that round-off has made slightly negative set to zero."""
    real, imag = (0.0 if -1e-6 * abs(z_pu) < part < 0 else part for part in (z_pu.real, z_pu.imag))
    return complex(real, imag)
