"""The rest of the street in given steps: what it injects, and the source's voltage."""

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.network.circuit import Circuit


class StreetSeries:
    """Steps count from the start of the run."""

    def __init__(self, circuit: Circuit) -> None:
        self._street = street = circuit.street
        injections, constant = street.injections, len(street.shapes)
        customers = [injection.customer for injection in injections]
        shapes = [constant if injection.shape is None else injection.shape for injection in injections]
        kva = np.array([complex(injection.kw, injection.kvar) for injection in injections], complex)
        is_solar = np.array([injection.is_solar for injection in injections], bool)
        size = len(circuit.customers), constant + 1
        self._per_shape = sp.csr_array((kva, (customers, shapes)), shape=size)
        self._solar_per_shape = sp.csr_array((kva * is_solar, (customers, shapes)), shape=size)

    def kva(self, steps: Ints) -> Phasors:
        """[customers, T]"""
        return self._per_shape @ self._shapes(steps)

    def solar_kva(self, steps: Ints) -> Phasors:
        """[customers, T]: the part of `kva` that is solar."""
        return self._solar_per_shape @ self._shapes(steps)

    def source_pu(self, steps: Ints) -> Floats | None:
        """[3, T], or None where the source keeps its own voltage."""
        series = self._street.source_pu
        return None if series is None else series.take(steps, axis=1, mode="wrap")

    def _shapes(self, steps: Ints) -> Floats:
        return np.array([*(shape[0].take(steps, mode="wrap") for shape in self._street.shapes), np.ones(len(steps))])
