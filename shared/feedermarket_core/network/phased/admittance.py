"""A circuit's sparse matrices, and the linear solve from injected currents to voltages.

Arrays are over n conductors, P ports, C controls and T steps. Voltages are in volts, and currents in amps.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.base.errors import InputError
from feedermarket_core.network.circuit import EARTH, Circuit, as_complex
from feedermarket_core.network.control_settings import Regulator

_SOLVE_WORK = 100  # for each conductor, a sparse solve takes as long as a product with so many impedances
_MOST_DENSE_PORTS = 500
_PORTS_AT_ONCE = 32


def incidence(conductors: Sequence[int] | Ints, size: int) -> sp.csr_array:
    """[conductors, n]: picks these conductors' voltages from all, with 0 for the earth."""
    picked = np.asarray(conductors, np.int64)
    rows = np.flatnonzero(picked != EARTH)
    return sp.csr_array((np.ones(len(rows)), (rows, picked[rows])), shape=(len(picked), size))


def _block_diagonal(blocks: Sequence[Floats]) -> sp.csr_array:
    """Of complex matrices as they are stored."""
    sizes = np.array([len(block) for block in blocks], np.int64)
    widths = np.repeat(sizes, sizes)  # of each row
    row_starts = np.append(0, widths.cumsum())
    first_columns = np.repeat(sizes.cumsum() - sizes, sizes)
    columns = np.arange(row_starts[-1]) + np.repeat(first_columns - row_starts[:-1], widths)
    values = np.concatenate([np.zeros(0, complex), *(as_complex(block).ravel() for block in blocks)])
    return sp.csr_array((values, columns, row_starts), shape=(len(widths), len(widths)))


class Ends:
    """The E conductors by which some of a circuit's elements are connected, element after element."""

    def __init__(self, circuit: Circuit, elements: Sequence[int]) -> None:
        parts = [circuit.elements[at] for at in elements]
        self.conductor = np.array([conductor for part in parts for conductor in part.conductors], np.int64)
        starts = np.cumsum([0, *(len(part.y) for part in parts)]).tolist()
        self.first = dict(zip(elements, starts, strict=False))  # each element's first end
        self.incidence = incidence(self.conductor, len(circuit.conductor_bus))
        self.y = _block_diagonal([part.y for part in parts])
        self._circuit = circuit

    def of_terminal(self, element: int, terminal: int) -> Ints:
        terminals = self._circuit.elements[element].terminals
        return self.first[element] + sum(map(len, terminals[:terminal])) + np.arange(len(terminals[terminal]))

    def scale(self, settings: Floats) -> Floats:
        """[E, T]: the factor on each end's row and column of `y`, at the settings [C, T]."""
        scale = np.ones((len(self.conductor), settings.shape[1]))
        for control, setting in zip(self._circuit.controls, settings, strict=True):
            if control.element not in self.first:
                continue
            if isinstance(control, Regulator):
                ends = self.of_terminal(control.element, control.terminal)
            else:
                ends = self.first[control.element] + np.arange(len(self._circuit.elements[control.element].y))
            scale[ends] *= control.scale(setting)
        return scale

    def volts(self, volts: Phasors) -> Phasors:
        """[E, T], from all voltages [n, T]."""
        return self.incidence @ volts

    def amps(self, volts: Phasors, settings: Floats) -> Phasors:
        """[E, T]: the currents into the elements."""
        scale = self.scale(settings)
        return scale * (self.y @ (scale * self.volts(volts)))


class Admittance:
    """A circuit's admittance matrix Y, which is factorised once, and its ports and sources."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.size = len(circuit.conductor_bus)
        customers, sources = circuit.customers, circuit.sources
        ports = np.array([port for customer in customers for port in customer.ports], np.int64).reshape(-1, 2)
        self.ports = incidence(ports[:, 0], self.size) - incidence(ports[:, 1], self.size)  # [P, n]
        port_counts = np.array([len(customer.ports) for customer in customers], np.int64)
        self.port_customer = np.repeat(np.arange(len(customers)), port_counts)  # [P]
        self.port_share = 1 / port_counts[self.port_customer]  # [P], of its customer's power
        self.port_base_volts = np.array([customer.base_volts for customer in customers])[self.port_customer]
        self.first_settings = np.array([control.setting for control in circuit.controls], float)  # [C]
        self._source_ends = incidence([conductor for source in sources for conductor in source.conductors], self.size)
        self._source_y = _block_diagonal([source.y for source in sources])

    @cached_property
    def ends(self) -> Ends:
        """Of all elements."""
        return Ends(self.circuit, range(len(self.circuit.elements)))

    @cached_property
    def factors(self) -> sp.linalg.SuperLU:
        """Of Y, with each element as it is given."""
        ends, sources = self.ends, self._source_ends
        matrix = ends.incidence.T @ ends.y @ ends.incidence + sources.T @ self._source_y @ sources
        try:
            return splu(sp.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        except RuntimeError:
            raise InputError("feeder: a part of the circuit has no path to the earth or to a source.") from None

    def source_amps(self, source_pu: Floats | None = None) -> Phasors:
        """The sources' Norton currents: [n, T] at the voltages [3, T] of the phases, or else [n, 1] at their own."""
        return self._source_ends.T @ (self._source_y @ self._emf_volts(source_pu))

    def supplied_kva(self, volts: Phasors, source_pu: Floats | None = None) -> Phasors:
        """[T]: the power that leaves the sources' terminals."""
        at_terminals = self._source_ends @ volts
        amps = self._source_y @ (self._emf_volts(source_pu) - at_terminals)
        return (at_terminals * amps.conj()).sum(axis=0) / 1e3

    def _emf_volts(self, source_pu: Floats | None) -> Phasors:
        steps = 1 if source_pu is None else source_pu.shape[1]
        parts = []
        for source in self.circuit.sources:
            if source_pu is None or source.phases is None:
                v_pu = np.full((1, steps), source.v_pu)
            else:
                v_pu = source_pu[source.phases]
            parts.append(as_complex(source.emf_volts).T * v_pu)
        return np.vstack(parts)

    def port_va(self, customer_kva: Phasors) -> Phasors:
        """[P, T]: each port's part of the injections [customers, T]."""
        return 1e3 * self.port_share[:, None] * customer_kva[self.port_customer]

    @cached_property
    def mean_of_ports(self) -> sp.csr_array:
        """[customers, P]: takes the mean over each customer's ports."""
        places = self.port_customer, np.arange(len(self.port_customer))
        return sp.csr_array((self.port_share, places), shape=(len(self.circuit.customers), len(self.port_customer)))

    @cached_property
    def controlled(self) -> tuple[Ends, Phasors]:
        """The E ends of the controlled elements, and the voltages [n, E] that one amp into each gives."""
        ends = Ends(self.circuit, sorted({control.element for control in self.circuit.controls}))
        return ends, self.factors.solve(ends.incidence.T.toarray().astype(complex))

    @cached_property
    def port_ohm(self) -> Phasors | None:
        """[P + E, P]: the voltages across the ports, and at the `controlled` ends, that one amp into each port gives.

        None where there are so many ports that a sparse solve is quicker than a product with it.
        """
        count = self.ports.shape[0]
        if count > _MOST_DENSE_PORTS or count**2 > _SOLVE_WORK * self.size:
            return None
        seen_at = sp.vstack([self.ports, self.controlled[0].incidence]) if self.circuit.controls else self.ports
        blocks = (self.ports[start : start + _PORTS_AT_ONCE] for start in range(0, max(count, 1), _PORTS_AT_ONCE))
        return np.hstack([seen_at @ self.factors.solve(block.T.toarray().astype(complex)) for block in blocks])


class Impedance:
    """The inverse of Y in each of T steps, whose controls have the settings [C, T].

    A control changes only a few entries of Y. So all steps share one factorisation, and Woodbury's identity corrects
    its result.
    """

    def __init__(self, admittance: Admittance, settings: Floats) -> None:
        self._admittance, self._factors = admittance, admittance.factors
        self._gain: Phasors | None = None  # [distinct settings, E, E]
        if len(settings):
            ends, self._response = admittance.controlled
            distinct, self._distinct_of_step = np.unique(settings, axis=1, return_inverse=True)
            scale, y = ends.scale(distinct).T, ends.y.toarray()
            change = scale[:, :, None] * y * scale[:, None, :] - y
            self._gain = np.linalg.solve(np.eye(len(y)) + change @ ends.volts(self._response), change)
            self._ends = ends.incidence

    def volts(self, amps: Phasors, steps: Ints) -> Phasors:
        """[n, m]: the voltages that the injected currents [n, m] give. `steps` [m] is each column's step."""
        volts = self._factors.solve(amps)
        if self._gain is None:
            return volts
        return volts - self._response @ self._drawn_amps(self._gain, self._ends @ volts, steps)

    def port_volts(self, port_amps: Phasors, steps: Ints) -> Phasors:
        """[P, m]: as `volts`, across the ports, for the currents [P, m] that are injected there."""
        ports, port_ohm = self._admittance.ports, self._admittance.port_ohm
        if port_ohm is None:
            return ports @ self.volts(ports.T @ port_amps, steps)
        volts = port_ohm @ port_amps
        if self._gain is None:
            return volts
        at_ports, at_ends = np.split(volts, [len(port_amps)])
        return at_ports - self._port_response @ self._drawn_amps(self._gain, at_ends, steps)

    @cached_property
    def _port_response(self) -> Phasors:
        return self._admittance.ports @ self._response

    def _drawn_amps(self, gain: Phasors, at_ends: Phasors, steps: Ints) -> Phasors:
        """[E, m]: what the controls' changes to Y draw, given the voltages [E, m] that their ends have without them."""
        drawn = np.empty_like(at_ends)
        distinct_of_column = self._distinct_of_step.ravel()[steps]
        for distinct in np.unique(distinct_of_column):
            columns = distinct_of_column == distinct
            drawn[:, columns] = gain[distinct] @ at_ends[:, columns]
        return drawn

    def transposed(self, weights: Phasors, step: int) -> Phasors:
        """[n, m]: the product of one step's transposed inverse with `weights` [n, m]."""
        if self._gain is not None:
            gain = self._gain[self._distinct_of_step.ravel()[step]]
            weights = weights - self._ends.T @ (gain.T @ (self._response.T @ weights))
        return self._factors.solve(weights, trans="T")
