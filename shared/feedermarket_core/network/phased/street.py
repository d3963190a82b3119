"""The "street" step by step: the load and generation outside the market, and the source's voltage."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.base.sparse import membership
from feedermarket_core.network.circuit import Circuit
from feedermarket_core.network.inverter_curves import InverterOutput, Inverters


@dataclass(frozen=True)
class StreetPower:
    """The street's power in one step, by customer.

    Available solar is the output plus the three kinds of curtailment.
    """

    kva: Phasors  # all that it injects, solar included
    solar_available_kw: Floats
    solar_kw: Floats
    solar_kvar: Floats
    solar_spilled_kw: Floats
    volt_watt_kw: Floats
    rating_kw: Floats


class _InverterGroup:
    """One of two groups of the street's inverters: those that follow curves, or those that do not."""

    def __init__(self, circuit: Circuit, has_curves: bool) -> None:
        street = circuit.street
        behind = [one for one in street.injections if one.inverter and one.inverter.has_curves == has_curves]
        self.inverters = Inverters([one.inverter for one in behind if one.inverter], [one.customer for one in behind])
        self.to_customers = membership(self.inverters.connection, len(circuit.customers))
        self._kw = np.array([one.kw for one in behind], float)[:, None]
        self._shape = np.array([len(street.shapes) if one.shape is None else one.shape for one in behind], np.int64)

    def solar_kw(self, shapes: Floats) -> Floats:
        """[I, T]: the available solar, from the values of all shapes [shapes, T]."""
        return self._kw * shapes[self._shape]

    def without_curves(self, shapes: Floats) -> InverterOutput:
        return self.inverters.output(None, self.solar_kw(shapes))

    def by_customer(self, output: InverterOutput) -> Floats:
        """[customers, 3]: the kvar, the loss to Volt-Watt and the loss to the rating, from one step's output [I, 1]."""
        return self.to_customers @ np.hstack([output.q_kvar, output.volt_watt_kw, output.rating_kw])


class StreetSeries:
    """The street's injections and the source's voltage over time. Steps count from the start of the run."""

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
        spills = [(one.customer, one.spilled_shape) for one in injections if one.spilled_shape is not None]
        self._spilled_per_shape = sp.csr_array((np.ones(len(spills)), np.reshape(spills, (-1, 2)).T.astype(int)), size)
        self._on_curves, self._fixed = (
            _InverterGroup(circuit, has_curves=True),
            _InverterGroup(circuit, has_curves=False),
        )
        self.inverters = self._on_curves.inverters  # the I that follow curves

        # Shapes of one length share a table, so that a step is looked up in all of them at once.
        rows = [*(shape[0] for shape in street.shapes), np.ones(1)]
        lengths = np.array([len(row) for row in rows])
        alike = (np.flatnonzero(lengths == length) for length in np.unique(lengths))
        self._tables = [(chosen, np.array([rows[at] for at in chosen])) for chosen in alike]

    def kva(self, steps: Ints) -> Phasors:
        """The injections [customers, T], with each inverter within its rating and its curves off."""
        shapes = self._shapes(steps)
        return self._with_inverters(self._per_shape @ shapes, shapes)

    def solar_kva(self, steps: Ints) -> Phasors:
        """[customers, T]: the part of `kva` that is solar."""
        shapes = self._shapes(steps)
        return self._with_inverters(self._solar_per_shape @ shapes, shapes)

    def behind_curves(self, steps: Ints) -> tuple[Floats, Phasors]:
        """What a power flow needs to let `inverters` follow their curves.

        Returns their available solar [I, T], and the `change_kva` [customers, T] that `kva` includes for them with
        their curves off, which the caller must take out again.
        """
        group, shapes = self._on_curves, self._shapes(steps)
        return group.solar_kw(shapes), group.to_customers @ group.without_curves(shapes).change_kva

    def power(self, step: int, on_curves: InverterOutput | None) -> StreetPower:
        """The street's power in a step, given the output [I, 1] of `inverters`. With None, their curves are off."""
        shapes = self._shapes(np.array([step]))
        of_fixed = self._fixed.by_customer(self._fixed.without_curves(shapes))
        of_others = self._on_curves.by_customer(on_curves or self._on_curves.without_curves(shapes))
        q_kvar, volt_watt_kw, rating_kw = (of_fixed + of_others).T
        change_kva, available_kva = 1j * q_kvar - volt_watt_kw - rating_kw, self._solar_per_shape @ shapes[:, 0]
        kva, solar_kva = self._per_shape @ shapes[:, 0] + change_kva, available_kva + change_kva
        spilled_kw = self._spilled_per_shape @ shapes[:, 0]
        lost_kw = spilled_kw, volt_watt_kw, rating_kw
        return StreetPower(kva, available_kva.real + spilled_kw, solar_kva.real, solar_kva.imag, *lost_kw)

    def source_pu(self, steps: Ints) -> Floats | None:
        """The source's voltage on each phase, [3, T], or None if it is constant."""
        series = self._street.source_pu
        return None if series is None else series.take(steps, axis=1, mode="wrap")

    def _with_inverters(self, kva: Phasors, shapes: Floats) -> Phasors:
        for group in (self._on_curves, self._fixed):
            if group.inverters:
                kva += group.to_customers @ group.without_curves(shapes).change_kva
        return kva

    def _shapes(self, steps: Ints) -> Floats:
        """The value of each shape, [shapes + 1, T]. The last row is ones, for injections with no shape."""
        values = np.empty((len(self._street.shapes) + 1, len(steps)))
        for rows, table in self._tables:
            values[rows] = table[:, steps % table.shape[1]]
        return values
