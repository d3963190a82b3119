"""Reduce a network to the radial feeder that one source supplies."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.network.feeder import Feeder, Line, Site
from feedermarket_core.readers.feeders.network import ParsedBranch, ParsedNetwork, Source, bus_key, listed
from feedermarket_core.readers.feeders.result import FeederFile, Load
from feedermarket_core.readers.feeders.tree import radial_branches, supplied_buses

_WIDE_BAND = {"v_min_pu": 0.1, "v_max_pu": 2.0}


def reduce_network(network: ParsedNetwork, base_kv: float | None = None, root: str | None = None) -> FeederFile:
    """The radial feeder and the loads that one source supplies, with notes on what was dropped.

    `root` chooses among sources that supply separate feeders, and `base_kv` among the voltage levels.
    """
    source = _choose_source(network, root)
    supplied = supplied_buses(source.bus, network.branches)
    _refuse(network, _supply_problems(network, source, supplied))
    network.note("Dropped, as they are open or out of service", network.opened)
    _note_unsupplied(network, supplied)
    branches = [branch for branch in network.branches if branch.near in supplied]
    _refuse(network, (problem for branch in branches for problem in _branch_problems(branch)))
    tree = radial_branches(network, source.bus, branches)
    if not tree:
        _refuse(network, [f"no closed line leaves the source at bus {source.bus}."])
    base_kv = _choose_base(network, supplied, base_kv)
    loads = [(bus, kva) for bus, kva in network.loads if bus in supplied and kva]
    _refuse(network, _power_problems(loads))
    feeder = Feeder(
        root=source.bus,
        base_kv=base_kv,
        v_root_pu=source.v_pu,
        lines=[_line(network, branch, base_kv) for branch in tree],
        sites=_sites(network, supplied, branches),
        **_WIDE_BAND,
    )
    return FeederFile(
        format=network.format,
        feeder=feeder,
        loads=[Load(bus, kva.real, kva.imag) for bus, kva in loads],
        notes=network.notes,
        files=network.files,
        reference_v_pu={bus: phases for bus, phases in network.reference_v_pu.items() if bus in supplied},
        base_kv_known=network.base_kv_known,
        node_kv={bus: network.kv[bus] for bus in supplied},
    )


def _refuse(network: ParsedNetwork, problems: Iterable[str]) -> None:
    """Raise an InputError that lists the problems, if there are any."""
    if found := [f"{network.files[0]}: {problem}" for problem in dict.fromkeys(problems)]:
        raise InputError(*found)


def _choose_source(network: ParsedNetwork, root: str | None) -> Source:
    buses = list(dict.fromkeys(source.bus for source in network.sources))
    if not buses:
        _refuse(network, ["no source is in service. A feeder needs one, at its root."])
    if root is None:
        if len(buses) > 1:
            named = listed(f"{source.name} at bus {source.bus}" for source in network.sources)
            cure = "Keep one in service, or if they supply separate feeders, set feeder.root to the bus of one."
            _refuse(network, [f"a feeder has one source, but there are {len(buses)}: {named}. {cure}"])
        return network.sources[0]
    for source in network.sources:
        if bus_key(source.bus) == bus_key(root):
            return source
    raise InputError(
        f"{network.files[0]}: feeder.root is {root!r}, but the file has a source only at bus {listed(buses)}."
        f"{did_you_mean(root, buses)}"
    )


def _supply_problems(network: ParsedNetwork, source: Source, supplied: Collection[str]) -> Iterator[str]:
    if len(supplied) > limits.NODES:
        yield f"{len(supplied):,} buses are supplied, which is more than the limit of {limits.NODES:,}."
        return
    if not 0.5 <= source.v_pu <= 1.5:
        yield f"{source.name} holds bus {source.bus} at {source.v_pu:g} pu, which is not between 0.5 and 1.5."
    for other in network.sources:
        if other.bus in supplied and (other.bus, other.v_pu) != (source.bus, source.v_pu):
            yield (
                f"{other.name} at bus {other.bus} is a second source, joined to {source.name} at bus {source.bus}. "
                "A feeder has one: take the other out of service, or open a line between them."
            )
    yield from (problem for bus, problem in network.unsupported if bus in supplied)
    for bus in supplied:
        if len(bus) > limits.NAME_CHARACTERS:
            yield f"the name of bus {bus[:30]}... has more than {limits.NAME_CHARACTERS} characters."


def _note_unsupplied(network: ParsedNetwork, supplied: Collection[str]) -> None:
    lost_kw = sum(kva.real for bus, kva in network.loads if bus not in supplied)
    what = f"Buses dropped with {lost_kw:,.6g} kW of load" if lost_kw else "Buses dropped"
    network.note(
        f"{what}, as no closed line joins them to the root", (bus for bus in network.kv if bus not in supplied)
    )


def _branch_problems(branch: ParsedBranch) -> Iterator[str]:
    place = f"{branch.name}, from bus {branch.near} to {branch.far},"
    if branch.z_pu.real < 0 or branch.z_pu.imag < 0:
        yield f"{place} has a negative resistance or reactance. Series capacitors are not modelled."
    if not 0.5 <= branch.ratio <= 2:
        yield (
            f"{place} multiplies the voltage in pu by {branch.ratio:.4g}, which is not between 0.5 and 2. "
            "Do its rated voltages fit those of its buses?"
        )
    if branch.limit_kva is not None and not branch.limit_kva > 0:
        yield f"{place} has a rating of {branch.limit_kva:g} kVA, which is not above zero."


def _power_problems(powers: Iterable[tuple[str, complex]]) -> Iterator[str]:
    for bus, kva in powers:
        if not abs(kva) <= limits.MAGNITUDE:
            yield f"bus {bus} has a power of {abs(kva):g} kVA, and the limit is {limits.MAGNITUDE:g}."


def _choose_base(network: ParsedNetwork, supplied: Collection[str], wanted: float | None) -> float:
    """The kV that all impedances are referred to: the `wanted` level, or else the one with the most buses."""
    counts = Counter(float(f"{network.kv[bus]:.12g}") for bus in supplied)
    levels = listed(f"{kv:g}" for kv in sorted(counts, reverse=True))
    fitting = [kv for kv in counts if wanted is None or math.isclose(kv, wanted, rel_tol=1e-4)]
    if not fitting:
        _refuse(network, [f"feeder.base_kv is {wanted:g}, but the file's buses are at {levels} kV. Leave it unset."])
    base_kv = max(fitting, key=lambda kv: (counts[kv], -kv))
    if not 1e-3 <= base_kv <= 1e3:
        _refuse(network, [f"a nominal voltage of {base_kv:g} kV is not between 0.001 and 1,000. Is it in volts?"])
    if len(counts) > 1:
        network.notes.append(f"The voltage levels are {levels} kV. All impedances are referred to {base_kv:g} kV.")
    return base_kv


def _line(network: ParsedNetwork, branch: ParsedBranch, base_kv: float) -> Line:
    # Rounding to 14 digits undoes the round-off of converting to pu and back, so a table's ohms stay as written.
    r_ohm, x_ohm = (abs(float(f"{part * base_kv**2:.14g}")) for part in (branch.z_pu.real, branch.z_pu.imag))
    if not (r_ohm <= limits.MAGNITUDE and x_ohm <= limits.MAGNITUDE):
        _refuse(network, [f"{branch.name} has an impedance above the limit of {limits.MAGNITUDE:g} ohm."])
    _refuse(network, _branch_problems(branch))
    limit_kva = branch.limit_kva if branch.limit_kva and branch.limit_kva <= limits.MAGNITUDE else None
    ends = {"from": branch.near, "to": branch.far}
    return Line.model_validate(ends | {"r_ohm": r_ohm, "x_ohm": x_ohm, "limit_kva": limit_kva, "ratio": branch.ratio})


def _sites(network: ParsedNetwork, supplied: Collection[str], branches: list[ParsedBranch]) -> list[Site]:
    """The constant power, shunts and position of each supplied bus that has any. Loads are kept apart."""
    fixed: dict[str, complex] = defaultdict(complex)
    shunts: dict[str, complex] = defaultdict(complex)
    for bus, kva in network.fixed:
        fixed[bus] += kva
    for bus, kva in network.shunts:
        shunts[bus] += kva
    for branch in branches:
        shunts[branch.near] += branch.near_shunt_kva
        shunts[branch.far] += branch.far_shunt_kva
    _refuse(network, _power_problems((bus, sums[bus]) for sums in (fixed, shunts) for bus in supplied))
    return [
        Site(
            node=bus,
            load_kw=fixed[bus].real,
            load_kvar=fixed[bus].imag,
            shunt_kw=shunts[bus].real,
            shunt_kvar=shunts[bus].imag,
            position=network.positions.get(bus),
        )
        for bus in supplied
        if fixed[bus] or shunts[bus] or bus in network.positions
    ]
