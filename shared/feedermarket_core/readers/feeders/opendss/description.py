"""Accessors for a circuit's description, which is the plain JSON that the `engine` returns."""

import math
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Phasors

Description = dict[str, Any]
Element = dict[str, Any]
Node = tuple[str, int]  # a bus, and the label of one of its conductors. 0 is the earth

ROOT_3 = math.sqrt(3)
DEFAULT_BASES_KV = [0.208, 0.48, 12.47, 24.9, 34.5, 115.0, 230.0]  # OpenDSS's, where a file sets none
_DEFAULT_AMPS = [400, 600]


def conductors(element: Element) -> list[Node]:
    """The bus and node of each row of the element's admittance matrix."""
    each = len(element["nodes"]) // len(element["buses"])
    buses = [bus for bus in element["buses"] for _ in range(each)]
    if element["kind"] == "autotrans":  # its series winding ends at the second bus
        buses[each // 2 : each] = buses[each : each + each // 2]
    return list(zip(buses, element["nodes"], strict=True))


def admittance(element: Element, key: str = "y_siemens") -> Phasors:
    """[conductors, conductors]: the currents into the element are this times its voltages."""
    count = len(element["nodes"])
    return np.array(element[key], float).view(complex).reshape(count, count).T  # OpenDSS gives it column by column


def rating_amps(element: Element) -> float | None:
    """A line's normal rating. None if it has none, or only OpenDSS's default."""
    amps = element.get("amps", _DEFAULT_AMPS)
    return amps[0] if amps != _DEFAULT_AMPS and amps[0] > 0 else None


def ports(device: Element) -> list[tuple[Node, Node]]:
    """The pairs of conductors across which a load or a generator is connected."""
    ends = conductors(device)
    if device["conn"] == "delta":
        return [(ends[phase], ends[(phase + 1) % len(ends)]) for phase in range(device["phases"])]
    return [(ends[phase], ends[-1]) for phase in range(device["phases"])]


def volts_at(volts: dict[str, list[float]], node: Node) -> complex:
    """A node's voltage in one of the description's solutions."""
    return complex(*volts.get(f"{node[0]}.{node[1]}", ()))


def port_volts(volts: dict[str, list[float]], port: tuple[Node, Node]) -> float:
    return abs(volts_at(volts, port[0]) - volts_at(volts, port[1]))
