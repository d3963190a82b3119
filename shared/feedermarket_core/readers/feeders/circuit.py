"""Build the three-phase circuit that one source supplies, from a network's sequence data."""

import cmath
import math
from collections import Counter
from collections.abc import Collection

import numpy as np
from pydantic import ValidationError

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Phasors
from feedermarket_core.base.graph import breadth_first
from feedermarket_core.network.phased import sequence
from feedermarket_core.network.phased.outline import outlined
from feedermarket_core.network.phased.sequence import CircuitBuilder, shunt_y_pu, two_port
from feedermarket_core.readers.feeders.network import ParsedBranch, ParsedDevice, ParsedNetwork, ZeroSequence, bus_key
from feedermarket_core.readers.feeders.result import Device, FeederFile, Load
from feedermarket_core.readers.feeders.supply import Supply, power_problems, refuse

_SHIFT_TOLERANCE_DEGREES = 1.0


def circuit_file(network: ParsedNetwork, base_kv: float | None = None, root: str | None = None) -> FeederFile:
    """The feeder phase by phase, with a customer for each load. It may have loops."""
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            return _circuit_file(network, base_kv, root)
    except ValidationError:  # names and sizes are checked before, so only a number can be out of range
        raise OverflowError from None


def _circuit_file(network: ParsedNetwork, base_kv: float | None, root: str | None) -> FeederFile:
    supply = Supply.of(network, root)
    buses, source = supply.buses, supply.source
    branches = [branch for branch in supply.branches if branch.near != branch.far]
    network.note("Dropped, as both ends are at one bus", (b.name for b in supply.branches if b.near == b.far))
    if not branches:
        refuse(network, [f"no closed line leaves the source at bus {source.bus}."])
    base_kv = supply.base_kv(base_kv)
    stubs = [stub for stub in network.stubs if stub.near in buses]
    devices = [device for device in network.devices if device.bus in buses]
    shunts = [(bus, kva) for bus, kva in network.shunts if kva and bus in buses]
    refuse(network, power_problems([*shunts, *((device.bus, device.kva) for device in devices)]))
    _note_assumptions(network, branches)

    builder = CircuitBuilder({bus: network.kv[bus] for bus in buses})
    least_pu = sequence.least_impedance_pu(branch.z_pu for branch in branches)
    source_z_pu = (source.zero_z_pu or least_pu, least_pu, source.negative_z_pu or least_pu)
    builder.add_source("source", source.bus, source.v_pu, source_z_pu)
    for branch in branches:
        is_transformer = _is_transformer(network, branch)
        name = f"{'transformer' if is_transformer else 'line'}.{branch.near}-{branch.far}"
        limit_kva = branch.limit_kva if branch.limit_kva and branch.limit_kva <= limits.MAGNITUDE else None
        admittances = _admittances(network, branch, least_pu)
        builder.add_element(name, [branch.near, branch.far], *admittances, limit_kva, is_transformer)
    for stub in stubs:
        builder.add_shunt(
            f"open.{stub.near}-{stub.far}",
            stub.near,
            *map(_open_circuit_admittance, _admittances(network, stub, least_pu)),
        )
    for bus, kva in shunts:
        builder.add_shunt(f"shunt.{bus}", bus, shunt_y_pu(kva), shunt_y_pu(kva))
    unearthed = _add_earth_references(builder, network, supply, branches, stubs)
    connected = _add_customers(builder, network, _in_delta_where_unearthed(network, devices, unearthed))

    positions = {bus: position for bus, position in network.positions.items() if bus in buses}
    return FeederFile(
        format=network.format,
        feeder=outlined(builder.circuit(), source.bus, positions, base_kv),
        loads=[Load(bus, kva.real, kva.imag) for bus, kva in network.loads if bus in buses and kva],
        notes=network.notes,
        files=network.files,
        base_kv_known=network.base_kv_known,
        devices=connected,
    )


def _is_transformer(network: ParsedNetwork, branch: ParsedBranch) -> bool:
    changes_level = not math.isclose(network.kv[branch.near], network.kv[branch.far], rel_tol=1e-4)
    return branch.is_transformer or changes_level or branch.ratio != 1 or branch.shift_degrees != 0


def _is_shifted_by(branch: ParsedBranch, degrees: float, period: float) -> bool:
    return abs(math.remainder(branch.shift_degrees - degrees, period)) < _SHIFT_TOLERANCE_DEGREES


def _zero_sequence(network: ParsedNetwork, branch: ParsedBranch) -> ZeroSequence:
    """A branch's zero-sequence model: the file's if it has one, and else a typical one.

    A phase shift by an odd multiple of 30° shows that one winding is a delta.
    """
    if branch.zero is not None:
        return branch.zero
    if not _is_transformer(network, branch):
        return ZeroSequence(sequence.USUAL_ZERO_RATIO * branch.z_pu, branch.near_shunt_kva, branch.far_shunt_kva)
    if not branch.z_pu or not _is_shifted_by(branch, 30, 60):
        return ZeroSequence(branch.z_pu)
    if network.kv[branch.near] < network.kv[branch.far]:
        return ZeroSequence.blocked(near_z_pu=branch.turned().z_pu)
    return ZeroSequence.blocked(far_z_pu=branch.z_pu)


def _note_assumptions(network: ParsedNetwork, branches: list[ParsedBranch]) -> None:
    unknown = [branch for branch in branches if branch.zero is None and branch.z_pu]
    network.note(
        f"Lines with no zero-sequence impedance get {sequence.USUAL_ZERO_RATIO:g} times their positive-sequence one",
        (branch.name for branch in unknown if not _is_transformer(network, branch)),
    )
    for group, is_blocked in (("Dyn", True), ("YNyn", False)):
        network.note(
            f"Transformers with no zero-sequence data are taken as {group}, with the same impedance in every sequence",
            (
                branch.name
                for branch in unknown
                if _is_transformer(network, branch) and (_zero_sequence(network, branch).z_pu is None) == is_blocked
            ),
        )


def _admittances(network: ParsedNetwork, branch: ParsedBranch, least_pu: complex) -> tuple[Phasors, Phasors]:
    """A branch's zero-sequence and positive-sequence admittance matrices, each [2, 2] in pu."""

    def admittance(part: ParsedBranch | ZeroSequence, ratio: complex) -> Phasors:
        near_y_pu, far_y_pu = shunt_y_pu(part.near_shunt_kva), shunt_y_pu(part.far_shunt_kva)
        if part.z_pu is None:
            return np.diag([near_y_pu, far_y_pu])
        return two_port(part.z_pu if abs(part.z_pu) > abs(least_pu) else least_pu, ratio, near_y_pu, far_y_pu)

    if not abs(branch.z_pu) * network.kv[branch.far] ** 2 <= limits.MAGNITUDE:
        refuse(network, [f"{branch.name} has an impedance above the limit of {limits.MAGNITUDE:g} ohm."])
    # Two wye windings shift by 60°, 180° or 300° only if one is reversed, which reverses the zero sequence too.
    zero_ratio = -branch.ratio if _is_shifted_by(branch, 60, 120) else branch.ratio
    positive_ratio = cmath.rect(branch.ratio, -math.radians(branch.shift_degrees))
    return admittance(_zero_sequence(network, branch), zero_ratio), admittance(branch, positive_ratio)


def _open_circuit_admittance(y_pu: Phasors) -> complex:
    """The admittance into a two-port's first end while its second end is open."""
    return complex(y_pu[0, 0] - (y_pu[0, 1] * y_pu[1, 0] / y_pu[1, 1] if y_pu[1, 1] else 0))


def _add_earth_references(
    builder: CircuitBuilder,
    network: ParsedNetwork,
    supply: Supply,
    branches: list[ParsedBranch],
    stubs: list[ParsedBranch],
) -> set[str]:
    """Fix the potential of each part that no source or winding earths, and return the buses of those parts.

    No zero-sequence current flows in such a part, so an admittance in that sequence alone changes nothing else.
    """
    earth = ""  # no bus has this name
    edges = [(earth, supply.source.bus)]
    for branch in branches:
        zero = _zero_sequence(network, branch)
        if zero.z_pu is not None:
            edges.append((branch.near, branch.far))
        else:
            ends = ((branch.near, zero.near_shunt_kva), (branch.far, zero.far_shunt_kva))
            edges += [(earth, bus) for bus, kva in ends if kva]
    for stub in stubs:
        if (zero := _zero_sequence(network, stub)).z_pu is None and zero.near_shunt_kva:
            edges.append((earth, stub.near))
    earthed = breadth_first(edges, earth).parent
    unearthed = {bus for bus in supply.buses if bus not in earthed}
    blocking = (branch for branch in branches if _zero_sequence(network, branch).z_pu is None)
    for bus in dict.fromkeys(end for branch in blocking for end in (branch.near, branch.far) if end in unearthed):
        builder.add_shunt(f"reference.{bus}", bus, 1 + 0j, 0j)
    return unearthed


def _in_delta_where_unearthed(
    network: ParsedNetwork, devices: list[ParsedDevice], unearthed: Collection[str]
) -> list[ParsedDevice]:
    """The devices, with three-phase wye ones reconnected in delta at `unearthed` buses.

    A single-phase device that needs a neutral at such a bus is refused.
    """
    stranded = [device for device in devices if device.bus in unearthed and device.phases[0] in sequence.WYE]
    refuse(
        network,
        (
            f"{device.label} is between a phase and neutral at bus {device.bus}, where no transformer has an earthed "
            "neutral. Check the vector group, or connect it in delta."
            for device in stranded
            if device.phases != sequence.WYE
        ),
    )
    network.note("Connected in delta, as no transformer earths their part of the network", (d.label for d in stranded))
    return [
        device.in_delta() if device.bus in unearthed and device.phases == sequence.WYE else device for device in devices
    ]


def _add_customers(builder: CircuitBuilder, network: ParsedNetwork, devices: list[ParsedDevice]) -> list[Device]:
    """Add a customer for each load. Another device joins the first customer on the same ports, or else gets its own."""
    ordered = sorted(devices, key=lambda device: device.kind != "load")
    first: dict[tuple[str, tuple[str, ...]], int] = {}
    connected = []
    for device, name in zip(ordered, _device_names(network, ordered), strict=True):
        place = device.bus, device.phases
        if device.kind == "load" or place not in first:
            customer = builder.add_customer(name, *place)
            first.setdefault(place, customer)
        else:
            customer = first[place]
        connected.append(Device(f"{device.kind}.{name}", device.kind, customer, -device.kva.real, -device.kva.imag))
    return connected


def _device_names(network: ParsedNetwork, devices: list[ParsedDevice]) -> list[str]:
    """Each device's name in the file if that is unique, and otherwise its label, such as `load_3`.

    A load keeps a name that it shares only with other kinds of device.
    """
    of_loads = Counter(bus_key(device.name) for device in devices if device.kind == "load")
    of_all = Counter(bus_key(device.name) for device in devices)
    given = [
        device.name
        if (of_loads if device.kind == "load" else of_all)[bus_key(device.name)] == 1
        and len(device.name) <= limits.NAME_CHARACTERS
        else ""
        for device in devices
    ]
    network.note(
        "Named by their index, as their names are too long or not unique",
        (
            device.label
            for device, name in zip(devices, given, strict=True)
            if device.kind == "load" and device.name and not name
        ),
    )
    taken = dict.fromkeys(given, 1)
    return [
        name or sequence.unused_name(device.label.replace(" ", "_"), taken)
        for device, name in zip(devices, given, strict=True)
    ]
