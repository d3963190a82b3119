"""The voltages of a circuit's nodes and the flows in its branches, as they are reported."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats, Phasors, sum_by
from feedermarket_core.network.circuit import EARTH, PHASES
from feedermarket_core.network.feeder import Line
from feedermarket_core.network.phased.admittance import Admittance, incidence
from feedermarket_core.network.phased.meters import Meters, all_meters, elements_of_branches
from feedermarket_core.network.phased.outline import terminal_buses

DEAD_PU = 0.2  # a phase or a port below this is not supplied

_STRAY_PU = 0.7  # a phase below this with no load has only a stray voltage
_ROTATION = np.exp(2j * np.pi / 3 * np.arange(3))


class NodeVoltages:
    """Each node's voltages from its phases to its neutral, or to the earth where it has none."""

    def __init__(self, admittance: Admittance, nodes: Sequence[str]) -> None:
        circuit = admittance.circuit
        labels = [label for bus in circuit.buses for label in bus.conductors]
        # A conductor is a neutral if a customer returns its current by it. Others may be a transformer's star point.
        returns = {port[1] for customer in circuit.customers for port in customer.ports} - {EARTH}
        neutral_labels = {labels[conductor] for conductor in returns} - {1, 2, 3}
        place = {name: at for at, name in enumerate(nodes)}
        phases, neutrals = np.full((2, len(nodes), len(PHASES)), EARTH)
        self._base_volts = np.ones((len(nodes), 1, 1))
        first = 0
        for bus in circuit.buses:
            conductor = {label: first + at for at, label in enumerate(bus.conductors)}
            first += len(bus.conductors)
            node = place[bus.name]
            phases[node] = [conductor.get(label, EARTH) for label in (1, 2, 3)]
            neutrals[node] = next((conductor[label] for label in sorted(neutral_labels) if label in conductor), EARTH)
            if (phases[node] == EARTH).all():  # its conductors have unusual labels
                phases[node, 0], neutrals[node] = conductor[bus.conductors[0]], EARTH
            self._base_volts[node] = bus.base_volts
        # A winding that lacks one of its phases leaves a stray voltage on a conductor, which supplies nobody.
        unloaded = np.append(admittance.factors.solve(admittance.source_amps()[:, 0]), 0.0)
        unloaded_pu = np.abs(unloaded[phases] - unloaded[neutrals]) / self._base_volts[:, 0] * (phases != EARTH)
        is_stray = (unloaded_pu < _STRAY_PU) & (unloaded_pu.max(axis=1, keepdims=True) >= _STRAY_PU)
        phases[is_stray & ~np.isin(phases, admittance.ports.indices)] = EARTH
        self._has_phase = phases != EARTH
        neutrals[~self._has_phase] = EARTH
        # [3 nodes, n]
        self.across: sp.csr_array = incidence(phases.ravel(), first) - incidence(neutrals.ravel(), first)

    def by_phase_pu(self, volts: Floats) -> Floats:
        """[nodes, 3, T], from the size of the voltages `across`, [3 nodes, T]. 0 where a node lacks the phase."""
        return volts.reshape(len(self._base_volts), len(PHASES), -1) / self._base_volts

    def furthest_pu(self, by_phase_pu: Floats) -> Floats:
        """[nodes, T]: the voltage of each node's phase that is furthest from nominal. A dead phase does not count."""
        is_live = self._has_phase[:, :, None] & (by_phase_pu > DEAD_PU)
        # Rounded, so that the last bit does not choose between phases.
        furthest = np.where(is_live, np.abs(by_phase_pu - 1).round(10), -1.0).argmax(axis=1)
        return np.take_along_axis(by_phase_pu, furthest[:, None], axis=1)[:, 0]

    def unbalance(self, volts: Phasors) -> Floats:
        """[nodes]: the voltage unbalance factor, from all voltages [n].

        It is the smaller over the larger of the positive and the negative sequence, so either phase order will do.
        """
        phasors = (self.across @ volts).reshape(-1, len(PHASES))
        sequences = np.abs([phasors @ _ROTATION, phasors @ _ROTATION.conj()])
        has_three = (np.abs(phasors) > DEAD_PU * self._base_volts[:, 0]).all(axis=1)
        return np.where(has_three, sequences.min(axis=0) / np.maximum(sequences.max(axis=0), 1e-9), 0.0)


class BranchFlows:
    """The flows in the lines of the outline."""

    def __init__(self, admittance: Admittance, lines: Sequence[Line]) -> None:
        self._admittance, circuit = admittance, admittance.circuit
        self._meters = Meters(circuit, list(all_meters(circuit, lines)))
        place, conductor_bus = {bus.name: at for at, bus in enumerate(circuit.buses)}, circuit.conductor_bus
        ends, sides = [], []  # a branch has two sides, near and far
        for branch, (line, elements) in enumerate(zip(lines, elements_of_branches(circuit, lines), strict=True)):
            side_of = {place[line.near]: 2 * branch, place[line.far]: 2 * branch + 1}
            for element in elements:
                buses = terminal_buses(circuit.elements[element], conductor_bus)
                is_shared = len(set(buses) - {None}) > 2  # then the near side carries other branches' power too
                for terminal, bus in enumerate(buses):
                    if bus in side_of and not (is_shared and bus == place[line.near]):
                        of_terminal = admittance.ends.of_terminal(element, terminal).tolist()
                        ends += of_terminal
                        sides += [side_of[bus]] * len(of_terminal)
        self._ends, self._sides, self._branches = np.array(ends, np.int64), np.array(sides, np.int64), len(lines)
        # An element that closes a loop is in no branch, and counts towards the branch into its last bus.
        into = {line.far: at for at, line in enumerate(lines)}
        self._meter_branch = np.array([into.get(meter.node, 0) for meter in self._meters.each], np.int64)

    def flow_kva(self, volts: Phasors, settings: Floats) -> Floats:
        """[branches]: each flow over all phases at its more loaded end, from the voltages [n, 1]."""
        ends = self._admittance.ends
        kva = (ends.volts(volts) * ends.amps(volts, settings).conj())[self._ends, 0] / 1e3
        by_side = np.hypot(*(sum_by(self._sides, part, 2 * self._branches) for part in (kva.real, kva.imag)))
        return by_side.reshape(-1, 2).max(axis=1)

    def loading(self, volts: Phasors, settings: Floats, ratings_kva: Floats | None) -> Floats:
        """[branches]: the largest flow in each branch as a share of its rating.

        The branches have the ratings [branches, 1] if those are given, and else their own.
        """
        meters = self._meters
        rating_kva = meters.rating_kva if ratings_kva is None else meters.ratings_at(ratings_kva)[:, 0]
        loading = np.zeros(self._branches)
        np.maximum.at(loading, self._meter_branch, meters.flow_kva(volts, settings)[:, 0] / rating_kva)
        return loading
