"""Turn a positive-sequence circuit, in which one phase stands for three, into the three-phase circuit that it means."""

import math

import numpy as np

from feedermarket_core.base.arrays import Phasors
from feedermarket_core.readers.feeders.opendss.description import Description, Element, admittance

_ROTATIONS = np.exp(-2j * np.pi / 3 * np.arange(3))
_POWERS = ("kva", "nominal_kva", "step_kvar", "rating_kva", "pmpp_kw", "most_kvar", "stated_kvar", "available_kw")
_VOLTAGES = ("kv", "rated_kv")
_ADMITTANCES = ("y_siemens", "on_siemens", "source_siemens")


def is_one_phase_for_three(circuit: Description) -> bool:
    """Whether the file sets CktModel=Positive, and every element but its sources has only phase 1."""
    parts = (element for element in circuit["elements"] if element["enabled"] and element["kind"] != "vsource")
    return circuit["is_positive_sequence"] and all(part["phases"] == 1 and max(part["nodes"]) <= 1 for part in parts)


def three_phased(circuit: Description) -> Description:
    """The three-phase circuit, in which each element is repeated on all three phases with no coupling."""
    changed: Description = {"elements": [_three_phase_element(element) for element in circuit["elements"]]}
    for key in {"volts", "own_volts", "no_load_volts"} & set(circuit):
        first_phases = {node[:-2]: complex(*parts) for node, parts in circuit[key].items() if node.endswith(".1")}
        changed[key] = {
            f"{bus}.{phase}": _as_real_and_imaginary(np.array([volts * rotation]))
            for bus, volts in first_phases.items()
            for phase, rotation in enumerate(_ROTATIONS, 1)
        }
    if "shapes" in circuit:
        changed["outputs"] = [(3 * np.array(output)).tolist() for output in circuit["outputs"]]
        changed["shapes"] = {name: shape | {"kw_per_value": 3.0} for name, shape in circuit["shapes"].items()}
    return circuit | changed


def _three_phase_element(element: Element) -> Element:
    if not element["enabled"] or element["phases"] != 1:
        return element
    each = len(element["nodes"]) // len(element["buses"])
    has_neutral = each == 2 and element["kind"] != "autotrans"
    nodes: list[int] = []
    places = []  # of each conductor's three copies among the new conductors
    for at, node in enumerate(element["nodes"]):
        is_shared = has_neutral and at % 2 == 1
        places.append([len(nodes)] * 3 if is_shared else [len(nodes) + phase for phase in range(3)])
        nodes += [0] if is_shared else [node * phase for phase in (1, 2, 3)]
    copies = np.eye(len(nodes))[np.ravel(places)]
    changed = {"phases": 3, "nodes": nodes, "open": [[0, 1, 2] if phases else [] for phases in element["open"]]}
    changed |= {"conn": "wye", "connections": ["wye"] * len(element["buses"])}
    for keys, factor in ((_POWERS, 3), (_VOLTAGES, math.sqrt(3))):
        changed |= {key: (factor * np.array(element[key])).tolist() for key in keys if key in element}
    for key in set(_ADMITTANCES) & set(element):
        changed[key] = _as_real_and_imaginary((copies.T @ np.kron(admittance(element, key), np.eye(3)) @ copies).T)
    if "currents" in element:
        changed["currents"] = _as_real_and_imaginary(np.kron(np.array(element["currents"]).view(complex), _ROTATIONS))
    return element | changed


def _as_real_and_imaginary(values: Phasors) -> list[float]:
    return values.astype(complex).ravel().view(float).tolist()
