"""Turn OpenDSS elements into parts, each of which is one admittance matrix over its closed terminals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Phasors
from feedermarket_core.readers.feeders.opendss import description
from feedermarket_core.readers.feeders.opendss.description import Element, Node, admittance, conductors
from feedermarket_core.readers.feeders.opendss.engine.elements import WINDINGS

_EARTHED = 1e-5  # of a winding's admittance; OpenDSS's own shunt against floating is a millionth
SOLID_OHM = 0.02  # OpenDSS's iteration cancels a load's earthing, unless that is about as solid as this
_SOLID_SIEMENS = 1e6  # OpenDSS's value for an earthing of no impedance


@dataclass
class Part:
    """A line, transformer, capacitor or reactor, with those of its terminals that are closed."""

    about: Element
    terminals: dict[int, list[Node]]  # by their place in the file, from 0
    y: Phasors  # over the conductors of these terminals

    @property
    def name(self) -> str:
        return self.about["name"].lower()

    @property
    def buses(self) -> list[str]:
        return list(dict.fromkeys(bus for nodes in self.terminals.values() for bus, label in nodes if label))

    @property
    def is_transformer(self) -> bool:
        return self.about["kind"] in WINDINGS

    @property
    def rating_amps(self) -> float | None:
        """A line's current rating, or None if it is unrated."""
        amps = description.rating_amps(self.about)
        return amps if amps and amps <= limits.MAGNITUDE else None

    def wires(self) -> Iterator[tuple[Node, Node]]:
        """The pairs of nodes that it joins by metal: the ends of a line's conductor, or of a winding."""
        terminals = list(self.terminals.values())
        each = len(terminals[0])
        if self.is_transformer:
            for end, nodes in enumerate(terminals):
                block = self.y[each * end : each * (end + 1), each * end : each * (end + 1)]
                yield from ((nodes[one], nodes[other]) for one, other in zip(*np.nonzero(block), strict=True))
        elif len(terminals) == 2 and (self.about["kind"] != "capacitor" or len(self.buses) == 2):
            is_closed = self.y.diagonal(each) != 0
            yield from (wire for wire, closed in zip(zip(*terminals, strict=True), is_closed, strict=True) if closed)


def is_in_service(element: Element, switched: set[str]) -> bool:
    """Whether an element is enabled, with no terminal fully open. A `switched` capacitor counts even if it is open."""
    if not element["enabled"]:
        return False
    return element["name"].lower() in switched or element["phases"] not in map(len, element["open"])


def parts_of(element: Element, switched: set[str]) -> Iterator[Part]:
    """The admittances that an element stands for. The earthing of a neutral is a part of its own."""
    nodes = conductors(element)
    if (ohm := earthing_ohm(element)) is not None and abs(ohm) <= SOLID_OHM:
        yield _earthing(element, nodes[-1], 1 / ohm if ohm else _SOLID_SIEMENS)
    if "y_siemens" not in element:
        return
    is_switched = element["name"].lower() in switched
    y = admittance(element, "on_siemens" if is_switched else "y_siemens")
    each = len(nodes) // len(element["buses"])
    closed = [end for end, phases in enumerate(element["open"]) if is_switched or len(phases) < element["phases"]]
    if element["kind"] == "transformer":  # a tap must not scale the earthing
        for at in (each * end + each - 1 for end in closed if nodes[each * end + each - 1][1]):
            if abs(siemens := y[at].sum()) > _EARTHED * abs(y[at, at]):
                y[at, at] -= siemens
                yield _earthing(element, nodes[at], siemens, f"{at // each + 1}")
    terminals = {end: nodes[each * end : each * (end + 1)] for end in closed}
    if len(closed) < len(element["buses"]):
        rows = [each * end + at for end in closed for at in range(each)]
        y = y[np.ix_(rows, rows)]
    yield Part(element, terminals, y)


def earthing_ohm(element: Element) -> complex | None:
    """The impedance that a load states between its neutral and the earth."""
    is_earthed = element["kind"] == "load" and element["conn"] == "wye" and element["earthing_ohm"][0] >= 0
    return complex(*element["earthing_ohm"]) if is_earthed and element["nodes"][-1] else None


def _earthing(element: Element, neutral: Node, siemens: complex, winding: str = "") -> Part:
    """The part that connects an element's `neutral` to the earth through `siemens`."""
    about = {"name": f"{element['name'][: limits.NAME_CHARACTERS - 12]}.earthing{winding}", "kind": "reactor"}
    return Part(about, {0: [neutral], 1: [(neutral[0], 0)]}, np.array([[1, -1], [-1, 1]], complex) * siemens)
