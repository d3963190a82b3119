"""A circuit's voltages and flows as linear functions of its customers' injections.

Each port's current is taken as conj(s / v) at the voltage v of an operating point, with the controls as they settle
there. That is one iteration of the power flow from that point, so it is exact at the point itself.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.base.errors import InputError
from feedermarket_core.network.phased.admittance import Admittance, Impedance
from feedermarket_core.network.phased.flow import CircuitFlow
from feedermarket_core.network.phased.nodes import DEAD_PU

_BLOCK_VALUES = 2_000_000


class Linearisation:
    """A circuit linearised at its operating point. Voltages are over n conductors, and injections are in kVA."""

    def __init__(self, admittance: Admittance) -> None:
        self._admittance, circuit = admittance, admittance.circuit
        point = np.zeros((len(circuit.customers), 2)) if circuit.operating_point is None else circuit.operating_point
        source_pu = None if circuit.operating_source_pu is None else np.array(circuit.operating_source_pu)[:, None]
        state = CircuitFlow(admittance).settle(point[:, :1] + 1j * point[:, 1:], source_pu)
        if not state.is_solved[0]:
            raise InputError("feeder: the circuit has no AC solution at its operating point.")
        self.volts, self.settings = state.volts[:, 0], state.settings[:, 0]
        self._impedance = Impedance(admittance, state.settings)
        port_volts = admittance.ports @ self.volts
        if (dead := np.abs(port_volts) < DEAD_PU * admittance.port_base_volts).any():
            name = circuit.customers[admittance.port_customer[dead.argmax()]].name
            raise InputError(f"feeder: customer {name!r} has no supply.")
        shape = len(port_volts), len(circuit.customers)
        entries = 1e3 * admittance.port_share / port_volts.conj(), (np.arange(shape[0]), admittance.port_customer)
        self._amps_per_kva = sp.csc_array(admittance.ports.T @ sp.csr_array(entries, shape=shape))  # of conj(kVA)

    def volts_at(self, kva: Phasors, source_pu: Floats | None) -> Phasors:
        """The linear model's voltages [n, T] at the injections [customers, T]."""
        return self.per_source_volt @ self._admittance.emf_volts(source_pu) + self.change(kva)

    @cached_property
    def per_source_volt(self) -> Phasors:
        """[n, S]: `Admittance.per_source_volt`, with the controls at their settings of the operating point."""
        unchanged = self._admittance.per_source_volt
        return self._impedance.corrected(unchanged, np.zeros(unchanged.shape[1], np.int64))

    def volts_with_controls(self, kva: Phasors, source_pu: Floats | None, settings: Floats) -> Phasors:
        """As `volts_at`, with the controls at `settings` [C, T] and not where they are at the operating point."""
        amps = self._admittance.source_amps(source_pu) + self._amps_per_kva @ kva.conj()
        return Impedance(self._admittance, settings).volts(amps, np.arange(kva.shape[1]))

    def change(self, kva: Phasors) -> Phasors:
        """[n, T]: the part of the voltages that is due to the injections [customers, T]."""
        return self._solve(self._amps_per_kva @ kva.conj())

    def squares(self, across: sp.csr_array) -> tuple[sp.csr_array, Floats]:
        """The linearised squares of the voltages `across` v: W and c, such that they are Re(conj(W v)) - c in kV²."""
        at_point_kv = across @ self.volts / 1e3
        return sp.csr_array(sp.diags_array(2e-3 * at_point_kv.conj()) @ across), np.abs(at_point_kv) ** 2

    def per_kva(self, weights: sp.csr_array, customers: Ints) -> Iterator[tuple[slice, Phasors]]:
        """The derivative of conj(`weights` v) by these customers' injections, in blocks of columns."""
        size = max(1, _BLOCK_VALUES // max(weights.shape))
        for start in range(0, len(customers), size):
            block = slice(start, start + size)
            yield block, (weights @ self._solve(self._amps_per_kva[:, customers[block]].toarray())).conj()

    def per_kva_of_all(self, weights: Phasors) -> Phasors:
        """[customers]: the derivative of conj(`weights` · v) by every customer's injection, for `weights` [n]."""
        return (self._amps_per_kva.T @ self._impedance.transposed(weights[:, None], 0))[:, 0].conj()

    def _solve(self, amps: Phasors) -> Phasors:
        return self._impedance.volts(amps, np.zeros(amps.shape[1], np.int64))
