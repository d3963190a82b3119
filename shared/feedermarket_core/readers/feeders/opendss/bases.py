"""Choose the base voltage (1 pu) of each bus and each port.

Buses that are joined by lines and regulators form a voltage level, which has one base. A level's rated voltage is that
of the winding or the source that feeds it. The base that the file states is used if it is close to that rating or to
the loads' kV.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import combinations

from feedermarket_core.base.arrays import Phasors
from feedermarket_core.base.graph import breadth_first
from feedermarket_core.readers.feeders.opendss.description import (
    DEFAULT_BASES_KV,
    ROOT_3,
    Description,
    Element,
    Node,
    conductors,
    ports,
)
from feedermarket_core.readers.feeders.opendss.findings import Findings
from feedermarket_core.readers.feeders.opendss.parts import Part
from feedermarket_core.readers.feeders.opendss.wiring import Wiring

_NEAR_RATING = 1.12  # such as a 433 V winding on a 400 V or a 230/398 V network
_NEAR_LOADS = 1.03
_NEAR_LEVEL = 1.2  # a load whose kV is further than this factor from the rating is ignored
_SAME = 1.002
_NEUTRAL_SHARE = 0.3  # a conductor below this share of its bus's highest voltage is a neutral
_OPPOSITE = math.cos(math.radians(165))


class NoLoad:
    """The circuit's voltages with no load, which tell phases from neutrals."""

    def __init__(self, wiring: Wiring, volts: Phasors) -> None:
        self._volts = dict(zip(wiring.nodes, volts.tolist(), strict=True))
        self.phases: dict[str, dict[int, complex]] = {}  # by bus and label; neutrals are left out
        for bus, labels in wiring.labels.items():
            at_bus = {label: self._volts[bus, label] for label in labels}
            least = _NEUTRAL_SHARE * max(map(abs, at_bus.values()))
            self.phases[bus] = {label: v for label, v in at_bus.items() if abs(v) > least}

    def across(self, port: tuple[Node, Node]) -> float:
        """The magnitude of the no-load voltage across a port."""
        return abs(self._volts.get(port[0], 0) - self._volts.get(port[1], 0))

    def is_phase(self, node: Node) -> bool:
        return node[1] in self.phases.get(node[0], ())

    def factor(self, port: tuple[Node, Node], phase_volts: float | None = None) -> float:
        """The ratio of a port's voltage to the phase-to-neutral voltage: 1, √3, or 2 across a centre-tapped winding."""
        phases = self.phases[port[0][0]].values()
        if any((one * other.conjugate()).real < _OPPOSITE * abs(one * other) for one, other in combinations(phases, 2)):
            return _nearest(self.across(port) / min(map(abs, phases)), (1.0, ROOT_3, 2.0))
        if phase_volts and self.across(port):
            return _nearest(self.across(port) / phase_volts, (1.0, ROOT_3))
        return ROOT_3 if all(map(self.is_phase, port)) else 1.0


class Bases:
    """The base voltage of each bus (`volts`) and the rated voltage of each level, all from phase to neutral."""

    def __init__(self, circuit: Description, wiring: Wiring, no_load: NoLoad, findings: Findings) -> None:
        self._no_load = no_load
        level_of, self.rated_volts = self._levels(wiring)
        stated: dict[str, Counter[float]] = defaultdict(Counter)
        for bus, level in level_of.items():
            if kv := circuit["buses"][bus]["base_kv"]:
                stated[level][1e3 * kv] += 1
        of_loads: dict[str, Counter[float]] = defaultdict(Counter)
        for load in wiring.devices:
            if load["kind"] == "load" and (volts := self._load_volts(load)):
                of_loads[level_of[load["buses"][0]]][volts] += 1
        declared_kv = [] if circuit["voltage_bases_kv"] == DEFAULT_BASES_KV else circuit["voltage_bases_kv"]
        declared = [1e3 * kv / ROOT_3 for kv in declared_kv if kv > 0]
        has_bases = bool(declared or stated)

        base_of, unfitting = {}, set()
        for level, rated in self.rated_volts.items():
            loads = [volts for volts, _ in of_loads[level].most_common() if _ratio(volts, rated) < _NEAR_LEVEL]
            if has_bases:
                at_buses = [volts for volts, _ in stated[level].most_common()]
                base = _first_plausible_base(
                    [*at_buses, *sorted(declared, key=lambda v: _ratio(v, rated))], rated, loads, declared
                )
                if base is None:
                    unfitting.add(level)
            else:
                base = loads[0] if loads and _ratio(loads[0], rated) > _SAME else None
                if base is not None:
                    what = "The file sets no voltage bases, so 1 pu is the loads' own voltage"
                    findings.note(what, f"{base:.5g} V where the supply is rated {rated:.5g} V")
            base_of[level] = base or rated
        self.volts = {bus: base_of[level] for bus, level in level_of.items()}
        findings.note(
            "Buses with no fitting voltage base take that of the winding or source that feeds them",
            *(bus for bus, level in level_of.items() if level in unfitting),
        )

    def _levels(self, wiring: Wiring) -> tuple[dict[str, str], dict[str, float]]:
        """Each bus's level, which is named after its first bus, and each level's rated voltage."""
        rated_between: dict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)
        for part in wiring.parts:
            rated = self._windings(part) if part.is_transformer else dict.fromkeys(part.buses, 1.0)
            for near, far in combinations(rated, 2):
                rated_between[near, far].append((rated[near], rated[far]))
                rated_between[far, near].append((rated[far], rated[near]))
        source = wiring.sources[0]
        level_of = {wiring.root: wiring.root}
        rated_volts = {wiring.root: self._source_volts(source)}
        for bus, parent in breadth_first(rated_between, wiring.root).parent.items():
            if parent is None:
                continue
            near_volts, far_volts = min(rated_between[parent, bus], key=lambda pair: pair[1])
            level_of[bus] = level_of[parent] if _ratio(near_volts, far_volts) < _SAME else bus
            rated_volts.setdefault(level_of[bus], far_volts)
        return level_of, rated_volts

    def _source_volts(self, source: Element) -> float:
        nodes = conductors(source)
        if source["phases"] == 2:  # OpenDSS puts its phases opposite each other
            return 1e3 * source["kv"] / 2
        return self._rated_volts(source["kv"], source, [nodes[0], nodes[len(nodes) // 2]])

    def _load_volts(self, load: Element) -> float:
        is_across_port = load["phases"] == 1 or load["conn"] == "delta"
        return 1e3 * load["rated_kv"] / (self._no_load.factor(ports(load)[0]) if is_across_port else ROOT_3)

    def _windings(self, part: Part) -> dict[str, float]:
        """The rated voltage at each of a transformer's buses."""
        about = part.about
        rated: dict[str, float] = {}
        for end, nodes in part.terminals.items():
            if about["buses"][end] in part.buses:
                is_series = about["kind"] == "autotrans" and end == 0
                ends = [nodes[0], (nodes[0][0], 0)] if is_series else nodes
                rated.setdefault(about["buses"][end], self._rated_volts(about["kv"][end], about, ends))
        return rated

    def _rated_volts(self, kv: float, element: Element, nodes: list[Node]) -> float:
        """The phase-to-neutral voltage that an element's rating `kv` means.

        OpenDSS rates a single-phase element across its two conductors, and any other between phases.
        """
        return 1e3 * kv / (ROOT_3 if element["phases"] > 1 else self._no_load.factor((nodes[0], nodes[1])))


def _first_plausible_base(
    candidates: list[float], rated: float, loads: list[float], declared: list[float]
) -> float | None:
    """The first of the `candidates` that is close to the `rated` voltage or to the commonest of the `loads`.

    A base that may be only a default of OpenDSS has to match almost exactly. `declared` are the file's VoltageBases.
    """
    for volts in candidates:
        is_default = not declared and any(math.isclose(volts * ROOT_3, 1e3 * kv) for kv in DEFAULT_BASES_KV)
        if _ratio(volts, rated) < (_SAME if is_default else _NEAR_RATING):
            return volts
        if loads and _ratio(volts, loads[0]) < (_SAME if is_default else _NEAR_LOADS):
            return volts
    return None


def _ratio(one: float, other: float) -> float:
    """The larger of two positive values divided by the smaller. Infinite if either is not positive."""
    return max(one / other, other / one) if one > 0 and other > 0 else math.inf


def _nearest(value: float, choices: Iterable[float]) -> float:
    return min(choices, key=lambda choice: _ratio(value, choice))
