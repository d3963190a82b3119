"""Find the part of a network that one source supplies, and refuse what neither network model can represent."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from feedermarket_core.base import limits
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.readers.feeders.network import ParsedBranch, ParsedNetwork, Source, bus_key
from feedermarket_core.readers.feeders.tree import supplied_buses


@dataclass(frozen=True)
class Supply:
    """A source, with the buses and the closed branches that it supplies."""

    network: ParsedNetwork
    source: Source
    buses: Collection[str]  # nearest first
    branches: list[ParsedBranch]

    @classmethod
    def of(cls, network: ParsedNetwork, root: str | None) -> "Supply":
        """`root` chooses among sources that supply separate feeders. The network gets notes on what is dropped."""
        source = _choose_source(network, root)
        supplied = supplied_buses(source.bus, network.branches)
        refuse(network, _supply_problems(network, source, supplied))
        network.note("Dropped, as they are open or out of service", network.opened)
        _note_unsupplied(network, supplied)
        branches = [branch for branch in network.branches if branch.near in supplied]
        refuse(network, (problem for branch in branches for problem in branch_problems(branch)))
        return cls(network, source, supplied, branches)

    def base_kv(self, wanted: float | None) -> float:
        """The kV that all impedances are referred to: the `wanted` level, or else the one with the most buses."""
        network, supplied = self.network, self.buses
        counts = Counter(float(f"{network.kv[bus]:.12g}") for bus in supplied)
        levels = listed(f"{kv:g}" for kv in sorted(counts, reverse=True))
        fitting = [kv for kv in counts if wanted is None or math.isclose(kv, wanted, rel_tol=1e-4)]
        if not fitting:
            refuse(network, [f"feeder.base_kv is {wanted:g}, but the file's buses are at {levels} kV. Leave it unset."])
        base_kv = max(fitting, key=lambda kv: (counts[kv], -kv))
        if not 1e-3 <= base_kv <= 1e3:
            refuse(network, [f"a nominal voltage of {base_kv:g} kV is not between 0.001 and 1,000. Is it in volts?"])
        if len(counts) > 1 and not network.by_phase:
            network.notes.append(f"The voltage levels are {levels} kV. All impedances are referred to {base_kv:g} kV.")
        return base_kv


def refuse(network: ParsedNetwork, problems: Iterable[str]) -> None:
    """Raise an InputError that lists the problems, if there are any."""
    if found := [f"{network.files[0]}: {problem}" for problem in dict.fromkeys(problems)]:
        raise InputError(*found)


def _choose_source(network: ParsedNetwork, root: str | None) -> Source:
    buses = list(dict.fromkeys(source.bus for source in network.sources))
    if not buses:
        refuse(network, ["no source is in service. A feeder needs one, at its root."])
    if root is None:
        if len(buses) > 1:
            named = listed(f"{source.name} at bus {source.bus}" for source in network.sources)
            cure = "Keep one in service, or if they supply separate feeders, set feeder.root to the bus of one."
            refuse(network, [f"a feeder has one source, but there are {len(buses)}: {named}. {cure}"])
        return network.sources[0]
    for source in network.sources:
        if bus_key(source.bus) == bus_key(root):
            return source
    raise InputError(f"{network.files[0]}: {no_source_at(root, buses)}")


def no_source_at(root: str, buses: list[str]) -> str:
    """The message for a `feeder.root` that is none of the `buses` with a source."""
    return f"feeder.root is {root!r}, but the file has a source only at bus {listed(buses)}.{did_you_mean(root, buses)}"


def _supply_problems(network: ParsedNetwork, source: Source, supplied: Collection[str]) -> Iterator[str]:
    most = limits.BUSES if network.by_phase else limits.NODES
    if len(supplied) > most:
        cure = f' With feeder.phases = "each" it is {limits.BUSES:,}.' if len(supplied) <= limits.BUSES else ""
        yield f"{len(supplied):,} buses are supplied, which is more than the limit of {most:,}.{cure}"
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


def branch_problems(branch: ParsedBranch) -> Iterator[str]:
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


def power_problems(powers: Iterable[tuple[str, complex]]) -> Iterator[str]:
    for bus, kva in powers:
        if not abs(kva) <= limits.MAGNITUDE:
            yield f"bus {bus} has a power of {abs(kva):g} kVA, and the limit is {limits.MAGNITUDE:g}."
