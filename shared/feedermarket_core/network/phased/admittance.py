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
from feedermarket_core.network.phased.kernel_inputs import PortImpedance, Rows, Triangles

_SOLVE_WORK = 40  # for each conductor, a sparse solve takes as long as a product with so many impedances
_MOST_IMPEDANCES = 4_000_000
_MANY_COLUMNS = 8


def incidence(conductors: Sequence[int] | Ints, size: int) -> sp.csr_array:
    """[conductors, n]: picks these conductors' voltages from all, with 0 for the earth."""
    picked = np.asarray(conductors, np.int64)
    rows = np.flatnonzero(picked != EARTH)
    return sp.csr_array((np.ones(len(rows)), (rows, picked[rows])), shape=(len(picked), size))


def _block_diagonal(blocks: Sequence[Floats]) -> sp.csr_array:
    """A block-diagonal complex matrix, from blocks in the stored form of `as_real`."""
    sizes = np.array([len(block) for block in blocks], np.int64)
    widths = np.repeat(sizes, sizes)  # of each row
    row_starts = np.append(0, widths.cumsum())
    first_columns = np.repeat(sizes.cumsum() - sizes, sizes)
    columns = np.arange(row_starts[-1]) + np.repeat(first_columns - row_starts[:-1], widths)
    values = np.concatenate([np.zeros(0, complex), *(as_complex(block).ravel() for block in blocks)])
    return sp.csr_array((values, columns, row_starts), shape=(len(widths), len(widths)))


class Ends:
    """The E "ends" of some of a circuit's elements. An end is one conductor of one terminal of an element."""

    def __init__(self, circuit: Circuit, elements: Sequence[int]) -> None:
        parts = [circuit.elements[at] for at in elements]
        self.conductor = np.array([conductor for part in parts for conductor in part.conductors], np.int64)
        starts = np.cumsum([0, *(len(part.y) for part in parts)]).tolist()
        self.first = dict(zip(elements, starts, strict=False))  # each element's first end
        self.incidence = incidence(self.conductor, len(circuit.conductor_bus))
        self.y = _block_diagonal([part.y for part in parts])
        self._circuit = circuit

    def of_terminal(self, element: int, terminal: int) -> Ints:
        """The indices of the ends that belong to one terminal of an element."""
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
        """[E, T]: the voltage at each end, from those of all conductors [n, T]."""
        return self.incidence @ volts

    def amps(self, volts: Phasors, settings: Floats) -> Phasors:
        """[E, T]: the current into each end, at the voltages [n, T] and the control settings [C, T]."""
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
        """The ends of all elements."""
        return Ends(self.circuit, range(len(self.circuit.elements)))

    @cached_property
    def factors(self) -> sp.linalg.SuperLU:
        """The LU factors of Y, with every control at its initial setting."""
        ends, sources = self.ends, self._source_ends
        matrix = ends.incidence.T @ ends.y @ ends.incidence + sources.T @ self._source_y @ sources
        try:
            return splu(sp.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        except RuntimeError:
            raise InputError("feeder: a part of the circuit has no path to the earth or to a source.") from None

    def source_amps(self, source_pu: Floats | None = None) -> Phasors:
        """The sources' Norton currents: [n, T] at the voltages [3, T] of the phases, or else [n, 1] at their own."""
        return self._source_ends.T @ (self._source_y @ self.emf_volts(source_pu))

    def supplied_kva(self, volts: Phasors, source_pu: Floats | None = None) -> Phasors:
        """[T]: the power that leaves the sources' terminals."""
        at_terminals = self._source_ends @ volts
        amps = self._source_y @ (self.emf_volts(source_pu) - at_terminals)
        return (at_terminals * amps.conj()).sum(axis=0) / 1e3

    def emf_volts(self, source_pu: Floats | None) -> Phasors:
        """The voltages behind the sources' S conductors: [S, T] or [S, 1], as in `source_amps`."""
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

    def solve(self, amps: Phasors) -> Phasors:
        """Y⁻¹ `amps`, both [n, m]."""
        if amps.shape[1] < _MANY_COLUMNS:
            return self.factors.solve(amps)
        from feedermarket_core.network.phased.zbus import solve_columns  # slow to import

        columns = np.empty(amps.shape, complex)
        columns[self.factors.perm_r] = amps
        solve_columns(self._triangles, columns)
        return columns[self.factors.perm_c]

    def volts(self, emf_volts: Phasors, port_amps: Phasors, only: Ints | None = None) -> Phasors:
        """The conductors' voltages [n, T], from the sources' voltages and the ports' currents [P, T].

        Every control is at its initial setting. If `only` some conductors are wanted, the others may be left at zero.
        """
        if only is None or self.per_port_amp is None:
            return self.per_source_volt @ emf_volts + self.solve(self.ports.T @ port_amps)
        volts = np.zeros((self.size, port_amps.shape[1]), complex)
        volts[only] = self.per_source_volt[only] @ emf_volts + self.per_port_amp[only] @ port_amps
        return volts

    @cached_property
    def _triangles(self) -> Triangles:
        return Triangles.of(self.factors)

    @cached_property
    def per_source_volt(self) -> Phasors:
        """[n, S]: the voltages with no load that one volt behind each of the sources' S conductors gives."""
        return self.factors.solve((self._source_ends.T @ self._source_y).toarray().astype(complex))

    @cached_property
    def per_port_amp(self) -> Phasors | None:
        """[n, P]: the voltages that one amp into each port gives.

        None where there are so many ports that a sparse solve is quicker than a product with the ports' part of it.
        """
        count = self.ports.shape[0]
        if count**2 > _SOLVE_WORK * self.size or count * self.size > _MOST_IMPEDANCES:
            return None
        return self.solve(self.ports.T.toarray().astype(complex))

    @cached_property
    def seen_per_source_volt(self) -> Phasors:
        """[P + E, S]: `per_source_volt` across the ports, and at the `controlled` ends."""
        return np.vstack([seen_at @ self.per_source_volt for seen_at in (self.ports, self.controlled[0].incidence)])

    @cached_property
    def port_impedance(self) -> PortImpedance:
        """The impedance between the ports, in the form that compiled code takes, with the initial control settings."""
        ends, response = self.controlled
        seen_at, factors = sp.vstack([self.ports, ends.incidence], format="csr"), self.factors
        dense = np.zeros((0, 0), complex) if self.per_port_amp is None else (seen_at @ self.per_port_amp).T
        return PortImpedance(
            seen_at.shape[0],
            np.ascontiguousarray(np.stack([dense.real, dense.imag], axis=1)),
            self._triangles,
            Rows.of(self.ports.T.tocsr()[np.argsort(factors.perm_r)]),
            Rows.of(seen_at[:, np.argsort(factors.perm_c)]),
            np.ascontiguousarray((self.ports @ response).T),
            np.zeros((1, 0, 0), complex),
            np.zeros(0, np.int64),
        )


class Impedance:
    """The inverse of Y in each of T steps, whose controls have the settings [C, T].

    A control changes only a few entries of Y. So all steps share one factorisation, and Woodbury's identity corrects
    its result.
    """

    def __init__(self, admittance: Admittance, settings: Floats) -> None:
        self._admittance, self._factors, self._steps = admittance, admittance.factors, settings.shape[1]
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
        return self.corrected(self._admittance.solve(amps), steps)

    def corrected(self, volts: Phasors, steps: Ints) -> Phasors:
        """The voltages [n, m] at each step's control settings, from the voltages at the initial settings."""
        if self._gain is None:
            return volts
        return volts - self._response @ self._drawn_amps(self._gain, self._ends @ volts, steps)

    def at_ports(self) -> PortImpedance:
        """The impedance between the ports for the compiled iteration, with a case for each step."""
        unchanged = self._admittance.port_impedance
        if self._gain is None:
            return unchanged._replace(gain_of_case=np.zeros(self._steps, np.int64))
        return unchanged._replace(gain=np.ascontiguousarray(self._gain), gain_of_case=self._distinct_of_step.ravel())

    def unloaded_ports(self, emf_volts: Phasors) -> Phasors:
        """[P, T]: the voltages across the ports with no load, from those behind the sources [S, T] or [S, 1]."""
        admittance, ports = self._admittance, self._admittance.ports.shape[0]
        seen = np.broadcast_to(
            admittance.seen_per_source_volt @ emf_volts, (admittance.port_impedance.seen, self._steps)
        )
        if self._gain is None:
            return seen
        drawn = self._drawn_amps(self._gain, seen[ports:], np.arange(self._steps))
        return seen[:ports] - admittance.port_impedance.of_ends.T @ drawn

    def _drawn_amps(self, gain: Phasors, at_ends: Phasors, steps: Ints) -> Phasors:
        """[E, m]: the extra currents due to the changed settings, from the ends' voltages at the initial settings."""
        drawn = np.empty(at_ends.shape, complex)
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
