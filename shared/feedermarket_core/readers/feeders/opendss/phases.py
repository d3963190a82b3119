"""For the balanced equivalent: which nodes of a solved circuit are phases, and the nominal voltage of each bus."""

import cmath
import math
from collections import defaultdict
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Phasors
from feedermarket_core.base.graph import breadth_first
from feedermarket_core.readers.feeders.opendss.description import ROOT_3, Element, conductors

_DEAD_VOLTS = 5.0
_NEUTRAL_SHARE = 0.4  # a node below this share of its bus's highest voltage is a neutral
_ANGLE_STEP = math.pi / 6  # windings shift by multiples of this


class Phases:
    """The phases and base voltage of each bus. A balanced voltage is a bus's magnitude times its phasors in `unit`."""

    def __init__(self, circuit: dict[str, Any]) -> None:
        self._no_load, self._loaded = _by_bus(circuit["no_load_volts"]), _by_bus(circuit["volts"])
        self._stated_kv = {bus: about["base_kv"] for bus, about in circuit["buses"].items()}
        self.unit: dict[str, dict[int, complex]] = {}  # by bus and node; neutrals and dead buses are left out
        self.base_kv: dict[str, float] = {}  # from phase to neutral
        for bus, volts in self._no_load.items():
            highest = max(volts.values(), key=abs)
            if _DEAD_VOLTS < abs(highest) < math.inf:
                live = {node: v for node, v in volts.items() if abs(v) > _NEUTRAL_SHARE * abs(highest)}
                self.unit[bus] = {node: _snapped(v / highest) * highest / abs(highest) for node, v in live.items()}

    def at(self, element: Element, bus: str) -> Phasors:
        """Unit phasors on the element's conductors that are phases of this bus, and else zero: [conductors]."""
        unit = self.unit.get(bus, {})
        return np.array([unit.get(node, 0) if end == bus else 0 for end, node in conductors(element)], dtype=complex)

    def nodes(self, element: Element, bus: str) -> frozenset[int]:
        """The phases that the element uses at this bus."""
        unit = self.unit.get(bus, {})
        return frozenset(node for end, node in conductors(element) if end == bus and node in unit)

    def live_buses(self, element: Element) -> list[str]:
        """The buses at which the element is connected to an energised phase."""
        return [bus for bus in dict.fromkeys(element["buses"]) if self.nodes(element, bus)]

    def no_load_kv(self, bus: str, nodes: frozenset[int]) -> float:
        """The balanced component of these phases' no-load voltages, without any shift of the neutral."""
        unit, volts = (np.array([values[bus][node] for node in nodes]) for values in (self.unit, self._no_load))
        if np.abs(unit - unit.mean()).max() > 0.1:
            unit = unit - unit.mean()
        return float(abs(np.vdot(unit, volts) / np.vdot(unit, unit))) / 1e3

    def solved_pu(self, bus: str) -> list[float]:
        """The voltage magnitude of each phase of a bus, as OpenDSS solved it at the file's load."""
        return [abs(self._loaded[bus][node]) / 1e3 / self.base_kv[bus] for node in sorted(self.unit[bus])]

    def assign_bases(self, sources: list[Element], series: list[Element]) -> list[str]:
        """Fill `base_kv` outward from the sources, and return the buses whose stated voltage base was replaced.

        Only a transformer changes the voltage level, so any other element passes its bus's base on.
        """
        replaced = []

        def assign(bus: str, expected_kv: float, may_change: bool) -> None:
            stated = self._stated_kv[bus]
            self.base_kv[bus] = stated if may_change and 0.8 < stated / expected_kv < 1.25 else expected_kv
            if not math.isclose(self.base_kv[bus], stated, rel_tol=1e-6):
                replaced.append(bus)

        for source in sources:
            assign(source["buses"][0], source["kv"] / (ROOT_3 if source["phases"] > 1 else 1), True)
        ends = [(near, far) for near, far in map(self.live_buses, series)]
        tree = breadth_first(ends, *(source["buses"][0] for source in sources))
        for bus, index in tree.edge_into.items():
            near, far = ends[index]
            upstream = near if far == bus else far
            upstream_kv, bus_kv = (self._rated_kv(series[index], end) for end in (upstream, bus))
            same_level = math.isclose(upstream_kv, bus_kv, rel_tol=1e-3)
            assign(bus, self.base_kv[upstream] if same_level else bus_kv, not same_level)
        return replaced

    def _rated_kv(self, element: Element, bus: str) -> float:
        """A winding's rated voltage at this bus, from phase to neutral, or 1 if the element is no transformer.

        OpenDSS rates a single-phase winding across its two conductors.
        """
        if "kv" not in element:
            return 1.0
        winding = element["buses"].index(bus)
        first, second = self.at(element, bus).reshape(len(element["buses"]), -1)[winding, :2]
        return element["kv"][winding] / (ROOT_3 if element["phases"] > 1 else float(abs(first - second)))


def _by_bus(volts: dict[str, list[float]]) -> dict[str, dict[int, complex]]:
    buses: dict[str, dict[int, complex]] = defaultdict(dict)
    for name, parts in volts.items():
        bus, _, node = name.rpartition(".")
        buses[bus][int(node)] = complex(*parts)
    return buses


def _snapped(phasor: complex) -> complex:
    """The unit phasor at the nearest multiple of 30 degrees."""
    return cmath.rect(1, _ANGLE_STEP * round(cmath.phase(phasor) / _ANGLE_STEP))
