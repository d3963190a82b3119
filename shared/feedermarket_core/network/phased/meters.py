"""The thermal ratings of a circuit, and the flows that they limit.

Here a "meter" is one rated flow, and no customer's meter: the current in a line's conductor, or the power through a
transformer. Both are in kVA. A current is converted at its bus's base voltage.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.network.circuit import EARTH, PHASES, Circuit
from feedermarket_core.network.feeder import Line
from feedermarket_core.network.phased.admittance import Ends
from feedermarket_core.network.phased.outline import elements_between, terminal_buses


@dataclass(frozen=True)
class Meter:
    """One rated flow."""

    element: int
    element_name: str
    position: int | None  # of the conductor in a line's terminals. None for a transformer
    phase: str | None  # such as "a", or "n" for a neutral
    node: str  # the far node of its branch
    base_volts: float
    rating_kva: float
    branch_shares: tuple[tuple[int, float], ...]  # each branch that it is part of, and its part of that one's rating

    @property
    def name(self) -> str:
        return self.element_name if self.phase is None else f"{self.element_name}:{self.phase}"


def elements_of_branches(circuit: Circuit, lines: Sequence[Line]) -> list[list[int]]:
    """The elements that each line of the outline stands for."""
    place = {bus.name: at for at, bus in enumerate(circuit.buses)}
    between = elements_between(circuit)
    ends = ((place[line.near], place[line.far]) for line in lines)
    return [between.get((min(pair), max(pair)), []) for pair in ends]


def all_meters(circuit: Circuit, lines: Sequence[Line]) -> Iterator[Meter]:
    """The meters of every element that has a rating, or that is part of a rated line of the outline."""
    conductor_bus = circuit.conductor_bus
    labels = [label for bus in circuit.buses for label in bus.conductors]

    def phase_count(at: int) -> int:
        first = [conductor for conductor in circuit.elements[at].terminals[0] if conductor != EARTH]
        return max(1, sum(1 <= labels[conductor] <= len(PHASES) for conductor in first))

    def size(at: int) -> float:
        element = circuit.elements[at]
        return element.rating_kva or (element.rating_amps or 0.0) * phase_count(at)

    shares_of: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for branch, parallel in enumerate(elements_of_branches(circuit, lines)):
        sizes = [size(at) for at in parallel]
        if not all(sizes):
            sizes = [phase_count(at) for at in parallel]
        for at, part in zip(parallel, sizes, strict=True):
            shares_of[at].append((branch, part / sum(sizes)))

    for at, element in enumerate(circuit.elements):
        shares = shares_of[at]
        in_outline_kva = [share * limit for branch, share in shares if (limit := lines[branch].limit_kva)]
        if not (size(at) or in_outline_kva):
            continue
        buses = [circuit.buses[bus] for bus in terminal_buses(element, conductor_bus) if bus is not None]
        if not buses:
            continue
        node, base_volts = lines[shares[0][0]].far if shares else buses[-1].name, buses[0].base_volts
        if element.rating_kva:
            yield Meter(at, element.name, None, None, node, base_volts, element.rating_kva, tuple(shares))
            continue
        phases = phase_count(at)
        rating_kva = element.rating_amps * base_volts / 1e3 if element.rating_amps else min(in_outline_kva) / phases
        of_conductor = tuple((branch, share / phases) for branch, share in shares)
        positions = [position for position, conductor in enumerate(element.terminals[0]) if conductor != EARTH]
        names = distinct([_phase_name(labels[element.terminals[0][position]]) for position in positions])
        for position, phase in zip(positions, names, strict=True):
            yield Meter(at, element.name, position, phase, node, base_volts, rating_kva, of_conductor)


def distinct(names: Sequence[str]) -> list[str]:
    """The names, with a count after each that occurs more than once."""
    return [name if names.count(name) == 1 else f"{name}{names[: at + 1].count(name)}" for at, name in enumerate(names)]


def _phase_name(label: int) -> str:
    return PHASES[label - 1] if 1 <= label <= len(PHASES) else "n"


class Meters:
    """A set of R meters, with the means to compute their flows."""

    def __init__(self, circuit: Circuit, meters: Sequence[Meter]) -> None:
        self._circuit, self.each = circuit, meters
        self.rating_kva = np.array([meter.rating_kva for meter in meters], float)

    def ratings_at(self, branch_ratings_kva: Floats) -> Floats:
        """The meters' ratings [R, T], given the branches' ratings [branches, T], in which NaN means unrated."""
        ratings_kva = self.rating_kva[:, None].repeat(branch_ratings_kva.shape[1], axis=1)
        for at, meter in enumerate(self.each):
            for branch, share in meter.branch_shares:
                ratings_kva[at] = np.fmin(ratings_kva[at], share * branch_ratings_kva[branch])
        return ratings_kva

    def flow_kva(self, volts: Phasors, settings: Floats) -> Floats:
        """[R, T]: each flow at its more loaded end, from the voltages [n, T]."""
        if not self.each:
            return np.zeros((0, volts.shape[1]))
        sums, first_sum = self._sums
        amps = self._ends.amps(volts, settings)
        by_current, by_power = sums @ amps, sums @ (self._ends.volts(volts) * amps.conj())
        is_current, base_volts = (np.repeat(values, np.diff(first_sum))[:, None] for values in self._kinds)
        return (
            np.maximum.reduceat(np.abs(np.where(is_current, base_volts * by_current, by_power)), first_sum[:-1]) / 1e3
        )

    def linearised(self, volts: Phasors, settings: Floats) -> sp.csr_array:
        """W, [R, n]: near the voltages [n] and at the settings [C], the flows in kW + i kvar are conj(W v)."""
        ends, (sums, first_sum) = self._ends, self._sums
        scale = sp.diags_array(ends.scale(settings[:, None])[:, 0])
        at_ends = ends.incidence @ volts
        first_terminal = sums[first_sum[:-1]]
        is_current, base_volts = self._kinds
        # A current is turned by its conductor's voltage, so that its real part is active power.
        of_current = (
            sp.diags_array(base_volts * is_current) @ first_terminal @ sp.diags_array(np.exp(-1j * np.angle(at_ends)))
        )
        of_power = sp.diags_array(1.0 - is_current) @ first_terminal @ sp.diags_array(at_ends.conj())
        return sp.csr_array((of_current + of_power) @ scale @ ends.y @ scale @ ends.incidence / 1e3)

    @property
    def conductors(self) -> Ints:
        """The conductors to which the metered elements are connected."""
        return self._ends.conductor

    @cached_property
    def _ends(self) -> Ends:
        return Ends(self._circuit, sorted({meter.element for meter in self.each}))

    @cached_property
    def _kinds(self) -> tuple[np.ndarray, Floats]:
        """[R] each: whether a meter limits a current, and its base voltage."""
        is_current = np.array([meter.position is not None for meter in self.each], bool)
        return is_current, np.array([meter.base_volts for meter in self.each], float)

    @cached_property
    def _sums(self) -> tuple[sp.csr_array, np.ndarray]:
        """A matrix that adds up the ends of each meter at each of its terminals, and each meter's first row [R + 1]."""
        rows: list[list[int]] = []
        first_sum = [0]
        for meter in self.each:
            terminals, start = self._circuit.elements[meter.element].terminals, self._ends.first[meter.element]
            is_same_level = self._circuit.elements[meter.element].rating_amps is not None
            for terminal in terminals if meter.position is None or is_same_level else terminals[:1]:
                if meter.position is None:
                    rows.append(list(range(start, start + len(terminal))))
                elif meter.position < len(terminal):
                    rows.append([start + meter.position])
                start += len(terminal)
            first_sum.append(len(rows))
        columns = np.array([end for row in rows for end in row], np.int64)
        starts = np.cumsum([0, *map(len, rows)])
        sums = sp.csr_array((np.ones(len(columns)), columns, starts), shape=(len(rows), len(self._ends.conductor)))
        return sums, np.array(first_sum)
