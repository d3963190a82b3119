"""The conductors, elements and sources of the part of a circuit that is joined to its root."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.counting import listed
from feedermarket_core.base.graph import breadth_first
from feedermarket_core.network import circuit as model
from feedermarket_core.network.circuit import EARTH, as_real
from feedermarket_core.readers.feeders.network import bus_key
from feedermarket_core.readers.feeders.opendss import description
from feedermarket_core.readers.feeders.opendss.description import Description, Element, Node, admittance, conductors
from feedermarket_core.readers.feeders.opendss.engine.elements import DEVICES
from feedermarket_core.readers.feeders.opendss.findings import Findings
from feedermarket_core.readers.feeders.opendss.parts import SOLID_OHM, Part, earthing_ohm, is_in_service, parts_of
from feedermarket_core.readers.feeders.supply import no_source_at

_LEAST_SIEMENS = 1e-9  # the shunt that earths a conductor that would float
_LOST_IN_ROUNDING = 1e-13  # of a conductor's own admittance


class Wiring:
    """The part of a circuit that is joined to its root, with its conductors numbered.

    `switched` names the capacitors that follow a control. Their admittance is that with all steps on.
    """

    def __init__(self, circuit: Description, root: str | None, switched: set[str], findings: Findings) -> None:
        self._circuit, self._findings = circuit, findings
        elements = _uniquely_named(circuit["elements"], findings)
        opened = [element["name"] for element in elements if not is_in_service(element, switched)]
        findings.note("Dropped, as they are open or out of service", *opened)
        elements = [element for element in elements if element["enabled"]]
        parts = [part for element in elements for part in parts_of(element, switched) if part.buses]
        sources = [element for element in elements if element["kind"] in ("vsource", "isource")]
        sources = [source for source in sources if is_in_service(source, switched)]

        edges = [(buses[0], bus) for buses in (part.buses for part in parts) for bus in buses[1:]]
        main = self._main_source(sources, edges, root)
        self.root: str = main["buses"][0]
        joined = breadth_first(edges, self.root).parent
        self.parts = [part for part in parts if part.buses[0] in joined]
        self.sources = [main, *(source for source in sources if source is not main and source["buses"][0] in joined)]
        devices = [element for element in elements if element["kind"] in DEVICES and is_in_service(element, switched)]
        self.devices = [device for device in devices if device["buses"][0] in joined]
        self._note_dropped(joined, devices, sources)
        findings.note(
            "The earthing of these loads through Rneut is left out, as it carries no current in OpenDSS's power flow",
            *(device["name"] for device in self.devices if abs(earthing_ohm(device) or 0) > SOLID_OHM),
        )
        self._check(joined, elements)

        labels: dict[str, set[int]] = {bus: set() for bus in joined}
        ends = [nodes for part in self.parts for nodes in part.terminals.values()] + list(map(conductors, self.sources))
        for bus, label in (node for nodes in ends for node in nodes if node[1]):
            labels[bus].add(label)
        self.labels = {bus: sorted(found) for bus, found in labels.items()}  # of each bus's conductors
        self.nodes = [(bus, label) for bus, found in self.labels.items() for label in found]
        self._places = {node: at for at, node in enumerate(self.nodes)}
        self._switched = switched
        self._sections = self._galvanic_sections()

    def has(self, node: Node) -> bool:
        return not node[1] or node in self._places

    def place(self, node: Node) -> int:
        """The number of a node's conductor."""
        return self._places[node] if node[1] else EARTH

    def are_wired(self, one: Node, other: Node) -> bool:
        """Whether a current between two nodes can return by lines, windings and earthing, without stray capacitance."""
        if not (self.has(one) and self.has(other)):
            return False
        return bool(self._sections[self.place(one)] == self._sections[self.place(other)])

    def elements(self) -> list[model.Element]:
        """The circuit's elements: one for each of `parts`, and then the shunts that earth floating conductors."""
        unrated = [part.about["name"] for part in self.parts if part.about["kind"] == "line" and not part.rating_amps]
        self._findings.note("Lines left unrated, as they have no rating or OpenDSS's default of 400 A", *unrated)
        hertz = self._circuit["hertz"]
        self._findings.note(
            "Lines given at another frequency than the circuit's, whose reactance OpenDSS has scaled",
            *(part.about["name"] for part in self.parts if part.about.get("hertz", hertz) != hertz),
        )
        return [*map(self._element, self.parts), *self._floating_shunts()]

    def norton_sources(self) -> list[model.Source]:
        return [self._source(source) for source in self.sources]

    def _main_source(self, sources: list[Element], edges: list[tuple[str, str]], root: str | None) -> Element:
        """The source at `root`, or if that is None, the first source from which a line leaves."""
        sources = [source for source in sources if source["kind"] == "vsource" and source["pu"] * source["kv"] > 0]
        if not sources:
            raise self._findings.refusal("no source is in service. A feeder needs one, at its root.")
        wanted = [source for source in sources if root is None or bus_key(source["buses"][0]) == bus_key(root)]
        if root is not None and not wanted:
            raise self._findings.refusal(no_source_at(root, [source["buses"][0] for source in sources]))
        on_lines = {bus for edge in edges for bus in edge}
        for source in wanted:
            if source["buses"][0] in on_lines:
                return source
        raise self._findings.refusal(f"no closed line leaves the source at bus {wanted[0]['buses'][0]}.")

    def _note_dropped(self, joined: dict[str, str | None], devices: list[Element], sources: list[Element]) -> None:
        lost = [device for device in devices if device["kind"] == "load" and device["buses"][0] not in joined]
        lost_kw = sum(load["kva"][0] * (self._circuit["load_mult"] if load["scales"] else 1) for load in lost)
        what = f"Buses dropped with {lost_kw:,.6g} kW of load" if lost_kw else "Buses dropped"
        dropped = (bus for bus in self._circuit["buses"] if bus not in joined)
        self._findings.note(f"{what}, as no closed line joins them to the root", *dropped)
        others = [source for source in sources if source["buses"][0] not in joined]
        self._findings.note(
            "Sources that supply other feeders, which feeder.root can choose",
            *(f"{source['name']} at bus {source['buses'][0]}" for source in others),
        )

    def _check(self, joined: dict[str, str | None], elements: list[Element]) -> None:
        if len(joined) > limits.BUSES:
            raise self._findings.refusal(
                f"{len(joined):,} buses are supplied, which is more than the limit of {limits.BUSES:,}."
            )
        if problems := list(self._problems(joined, elements)):
            raise self._findings.refusal(*problems)

    def _problems(self, joined: dict[str, str | None], elements: list[Element]) -> Iterator[str]:
        main = self.sources[0]
        if not 0.5 <= main["pu"] <= 1.5:
            yield f"{main['name']} holds bus {self.root} at {main['pu']:g} pu, which is not between 0.5 and 1.5."
        for source in self.sources:
            if any(label and bus not in joined for bus, label in conductors(source)):
                yield f"{source['name']} lies between buses that no line joins, which is not modelled."
        names = [f"bus {bus}" for bus in joined if len(bus) > limits.NAME_CHARACTERS]
        for element in elements:
            if not any(bus in joined for bus in element["buses"]):
                continue
            if len(element["name"]) > limits.NAME_CHARACTERS:
                names.append(element["name"])
            if "y_siemens" not in element and element["kind"] not in ("vsource", "isource", *DEVICES):
                place = f"{element['name']} at bus {listed(element['buses'])}"
                yield f"{place} is of a kind that is not modelled. Replace it, or disable it."
        for name in names:
            yield f"the name of {name[:40]}... has more than {limits.NAME_CHARACTERS} characters."
        for part in self.parts:
            if not np.abs(part.y).max() < 1e25:
                yield f"{part.about['name']} has no impedance, or one that is not a number."

    def _element(self, part: Part) -> model.Element:
        is_rated = part.is_transformer and len(part.terminals) > 1 and 0 < part.about["kva"] <= limits.MAGNITUDE
        return model.Element(
            name=part.name,
            terminals=[[self.place(node) for node in nodes] for nodes in part.terminals.values()],
            y=as_real(part.y),
            rating_amps=part.rating_amps if len(part.terminals) > 1 else None,
            rating_kva=part.about["kva"] if is_rated else None,
        )

    def _source(self, source: Element) -> model.Source:
        """A source's Norton equivalent. Its voltage is derived from its solved currents, however the file states it."""
        nodes = conductors(source)
        count = len(nodes) // 2
        amps = np.array(source["currents"]).view(complex)[:count]
        volts = np.array([description.volts_at(self._circuit["volts"], node) for node in nodes])
        if source["kind"] == "vsource":
            y = admittance(source, "source_siemens")
        else:  # a current source is a very high voltage behind a very high impedance
            y = _LEAST_SIEMENS * np.kron([[1, -1], [-1, 1]], np.eye(count, dtype=complex))
        v_pu = source["pu"] if source.get("pu", 0) > 0 else 1.0
        emf = np.append(volts[:count] - volts[count:] - np.linalg.solve(y[:count, :count], amps), np.zeros(count))
        if not any(label for _, label in nodes[count:]):
            nodes, y, emf = nodes[:count], y[:count, :count], emf[:count]
        is_main = source["kind"] == "vsource" and source["buses"][0] == self.root
        if source["shape"]:
            what = "The load shapes of sources are not followed. Give the voltage in feeder.source_file"
            self._findings.warn(what, source["name"])
        return model.Source(
            name=source["name"].lower(),
            conductors=[self.place(node) for node in nodes],
            y=as_real(y),
            emf_volts=as_real(np.array([emf / v_pu], complex)),
            v_pu=v_pu,
            phases=[(label - 1) % 3 for _, label in nodes] if is_main else None,
        )

    def _galvanic_sections(self) -> Ints:
        """[conductors + 1]: the galvanically connected section of each conductor. The last entry is the earth's."""
        wires = [wire for part in self.parts for wire in part.wires()]
        for source in self.sources:
            nodes = conductors(source)
            if source["kind"] == "vsource":
                wires += zip(nodes, nodes[len(nodes) // 2 :], strict=False)
        size = len(self.nodes) + 1
        ends = np.array([(self.place(one), self.place(other)) for one, other in wires]) % size
        return connected_components(sp.coo_array((np.ones(len(ends)), ends.T), shape=(size, size)), directed=False)[1]

    def _floating_shunts(self) -> Iterator[model.Element]:
        """A tiny shunt on each conductor of a section with no path to the earth, so that Y has an inverse."""
        sections = self._sections
        floating = {node for node, section in zip(self.nodes, sections, strict=False) if section != sections[EARTH]}
        own, leak = np.zeros(len(sections)), np.zeros(len(sections), complex)
        for part in self.parts if floating else ():
            nodes = [node for nodes in part.terminals.values() for node in nodes]
            if part.name not in self._switched and not floating.isdisjoint(nodes):
                places = np.array([self.place(node) for node in nodes])
                np.add.at(own, places, np.abs(part.y.diagonal()))
                np.add.at(leak, sections[places], (part.y * (sections[places, None] == sections[places])).sum(axis=1))
        least = np.maximum(_LOST_IN_ROUNDING * own, _LEAST_SIEMENS)
        is_loose = (np.abs(leak) < np.bincount(sections, least, len(sections)))[sections]
        by_bus = defaultdict(list)
        for at in sorted(map(self.place, floating)):
            if is_loose[at]:
                by_bus[self.nodes[at][0]].append(at)
        for number, places_at_bus in enumerate(by_bus.values(), 1):
            y = np.diag(least[places_at_bus].astype(complex))
            yield model.Element(name=f"floating.{number}", terminals=[places_at_bus], y=as_real(y))


def _uniquely_named(elements: list[Element], findings: Findings) -> list[Element]:
    """With `Set AllowDuplicates`, the second `Load.x` becomes `Load.x_2`."""
    taken = {element["name"].lower() for element in elements}
    seen: Counter[str] = Counter()
    renamed = []
    for element in elements:
        name = element["name"].lower()
        seen[name] += 1
        if seen[name] > 1:
            while f"{name}_{seen[name]}" in taken:
                seen[name] += 1
            element = element | {"name": f"{element['name']}_{seen[name]}"}
            findings.note("Renamed, as an earlier element has the same name", element["name"])
        renamed.append(element)
    return renamed
