"""A circuit's outline: a tree of lines over its buses, by which nodes and branches are named, drawn and derated."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.graph import breadth_first
from feedermarket_core.network.circuit import EARTH, PHASES, Circuit, Element, as_complex
from feedermarket_core.network.feeder import Feeder, Line, Site

_PLACEHOLDER_BAND_PU = {"v_min_pu": 0.95, "v_max_pu": 1.05}


def outlined(
    circuit: Circuit,
    root: str,
    positions: Mapping[str, tuple[float, float]] | None = None,
    base_kv: float | None = None,
) -> Feeder:
    """Wrap a circuit in a `Feeder` whose lines are its outline. All buses must be joined to `root`.

    The feeder's voltage limits are placeholders. The lines' impedances are referred to `base_kv`, or else to the root's
    voltage level.
    """
    buses, conductor_bus = circuit.buses, circuit.conductor_bus
    root_at = next(at for at, bus in enumerate(buses) if bus.name == root)
    base_kv = base_kv or buses[root_at].base_volts * 3**0.5 / 1e3
    between = elements_between(circuit)
    pairs = list(between)
    tree = breadth_first(pairs, root_at)
    lines = []
    for far, edge in tree.edge_into.items():
        near = far if (parent := tree.parent[far]) is None else parent
        parts = [circuit.elements[at] for at in between[pairs[edge]]]
        ohm = min((_series_ohm(part, conductor_bus, far) for part in parts), key=abs)
        ohm *= (1e3 * base_kv / buses[far].base_volts) ** 2 / 3
        ratings_kva = [_rating_kva(circuit, part, conductor_bus) for part in parts]
        line = {
            "from": buses[near].name,
            "to": buses[far].name,
            "r_ohm": float(np.clip(ohm.real, 0, limits.MAGNITUDE)),
            "x_ohm": float(np.clip(ohm.imag, 0, limits.MAGNITUDE)),
            "limit_kva": min(sum(ratings_kva), limits.MAGNITUDE) if all(ratings_kva) else None,
        }
        lines.append(Line.model_validate(line))
    return Feeder(
        root=root,
        base_kv=base_kv,
        v_root_pu=circuit.sources[0].v_pu,
        lines=lines,
        sites=[Site(node=name, position=position) for name, position in (positions or {}).items()],
        circuit=circuit,
        **_PLACEHOLDER_BAND_PU,
    )


def terminal_buses(element: Element, conductor_bus: Ints) -> list[int | None]:
    """The index of each terminal's bus, or None for a terminal whose conductors are all earthed."""
    first = (next((end for end in terminal if end != EARTH), EARTH) for terminal in element.terminals)
    return [None if conductor == EARTH else int(conductor_bus[conductor]) for conductor in first]


def elements_between(circuit: Circuit) -> dict[tuple[int, int], list[int]]:
    """The elements between each pair of buses, keyed by (lower, higher) bus index.

    An element with more than two buses joins its first bus to each of the others.
    """
    conductor_bus = circuit.conductor_bus
    between = defaultdict(list)
    for at, element in enumerate(circuit.elements):
        joined = list(dict.fromkeys(bus for bus in terminal_buses(element, conductor_bus) if bus is not None))
        for other in joined[1:]:
            between[min(joined[0], other), max(joined[0], other)].append(at)
    return dict(between)


def _series_ohm(element: Element, conductor_bus: Ints, bus: int) -> complex:
    """The approximate impedance of one phase of an element, as seen from `bus`."""
    conductors = element.conductors
    end = next(at for at, conductor in enumerate(conductors) if conductor != EARTH and conductor_bus[conductor] == bus)
    siemens = as_complex(element.y[end : end + 1])[0, end]
    return complex(1 / siemens) if siemens else complex(limits.MAGNITUDE)


def _rating_kva(circuit: Circuit, element: Element, conductor_bus: Ints) -> float:
    """An element's rating over all its phases at 1 pu, or 0 if it is unrated."""
    if element.rating_amps is None:
        return element.rating_kva or 0.0
    conductors = [conductor for conductor in element.terminals[0] if conductor != EARTH]
    if not conductors:
        return 0.0
    at = conductor_bus[conductors[0]]
    bus, first = circuit.buses[at], np.searchsorted(conductor_bus, at)
    phases = sum(1 <= bus.conductors[conductor - first] <= len(PHASES) for conductor in conductors)
    return max(phases, 1) * element.rating_amps * bus.base_volts / 1e3
