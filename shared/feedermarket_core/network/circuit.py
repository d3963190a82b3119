"""The data model of a feeder conductor by conductor, as it appears in cases and messages.

A conductor is one node of a bus, such as a phase or the neutral. Conductors are numbered from 0, bus after bus, and
`EARTH` is the reference. A complex matrix is stored with its real part to the left of its imaginary part.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.base.packed import Matrix
from feedermarket_core.base.validation import Checked, Name, Number, Positive
from feedermarket_core.network.control_settings import Conductor, Index, Regulator, SwitchedCapacitor
from feedermarket_core.network.inverter import Inverter

EARTH = -1
PHASES = "abc"


def as_real(values: Phasors) -> Floats:
    """A complex matrix [n, m] as it is stored, [n, 2m]."""
    return np.hstack([values.real, values.imag])


def as_complex(stored: Floats) -> Phasors:
    """The complex matrix [n, m] of one that is stored as [n, 2m]."""
    width = stored.shape[1] // 2
    return stored[:, :width] + 1j * stored[:, width:]


class Bus(Checked):
    """A place where conductors meet."""

    name: Name
    base_volts: Positive
    """1 pu, from a phase to neutral."""
    conductors: list[Index] = Field(min_length=1)
    """Their labels: 1, 2 and 3 for phases a, b and c, and any other for a neutral."""


class Element(Checked):
    """A line, transformer, capacitor or reactor: a constant admittance between conductors."""

    name: Name
    """With its class, such as `line.l1`."""
    terminals: list[list[Conductor]] = Field(min_length=1)
    """The conductors at each of its ends or windings. Those of one terminal are on one bus, or are the earth."""
    y: Matrix
    """Its complex admittance matrix in siemens, over the conductors of all its terminals in turn."""
    rating_amps: Positive | None = None
    """Of each of a line's conductors."""
    rating_kva: Positive | None = None
    """Of all of a transformer's phases together."""

    @property
    def conductors(self) -> list[int]:
        return [conductor for terminal in self.terminals for conductor in terminal]


class Source(Checked):
    """A voltage source behind an impedance. It injects the currents y (`v_pu` × emf - v)."""

    name: Name
    conductors: list[Conductor] = Field(min_length=1)
    y: Matrix
    """Its complex admittance matrix in siemens."""
    emf_volts: Matrix
    """One complex row: the voltage behind each conductor, at 1 pu."""
    v_pu: Positive
    phases: list[Annotated[int, Field(strict=True, ge=0, le=2)]] | None = None
    """The row of `street.source_pu` that each conductor follows. Null for a source that keeps its `v_pu`."""


class Customer(Checked):
    """A connection: one or more ports, which share its power equally. Voltage limits hold at each port."""

    name: Name
    bus: Name
    ports: list[tuple[Conductor, Conductor]] = Field(min_length=1)
    """Each is the pair of conductors across which it draws power."""
    phases: list[Name] = Field(min_length=1)
    """Each port's phase, such as `a`, or `ab` between two phases."""
    base_volts: Positive
    """1 pu across a port."""
    band_pu: tuple[Positive, Positive] | None = None
    """Its lowest and highest voltage, where they are not the feeder's."""

    @property
    def all_phases(self) -> str:
        """The phases of all its ports together, such as `b` or `abc`."""
        return "".join(sorted(set("".join(self.phases))))


class Injection(Checked):
    """Power that a customer injects outside the market. A load's is negative."""

    customer: Index
    kw: Number = 0.0
    kvar: Number = 0.0
    shape: Index | None = None
    """The one of `street.shapes` that multiplies both."""
    is_solar: bool = False
    inverter: Inverter | None = None
    """Of solar. `kw` is then what is available, and the inverter gives the reactive power."""
    spilled_shape: Index | None = None
    """The one of `street.shapes` that has any further solar, in kW, which the customer gives up for an export limit."""


class Street(Checked):
    """What happens outside the market. A series has a column for each step, and starts again after its last."""

    injections: list[Injection] = Field(default_factory=list)
    shapes: list[Matrix] = Field(default_factory=list)
    """Each is one row."""
    source_pu: Matrix | None = None
    """The source's voltage, with a row for each of the phases a, b and c."""

    def during(self, start: int, stop: int) -> "Street":
        """The steps from `start` up to `stop`."""
        steps = np.arange(start, stop)
        shapes = [shape.take(steps, axis=1, mode="wrap") for shape in self.shapes]
        source_pu = None if self.source_pu is None else self.source_pu.take(steps, axis=1, mode="wrap")
        return self.model_copy(update={"shapes": shapes, "source_pu": source_pu})


class Circuit(Checked):
    """A network of any shape, with its customers, its controls and the rest of the street."""

    buses: list[Bus] = Field(min_length=1, max_length=limits.BUSES)
    elements: list[Element]
    sources: list[Source] = Field(min_length=1)
    customers: list[Customer]
    regulators: list[Regulator] = Field(default_factory=list)
    capacitors: list[SwitchedCapacitor] = Field(default_factory=list)
    street: Street = Street()
    operating_point: Matrix | None = None
    """Each customer's injection in kW and kvar, [customers, 2], at which the circuit is linearised. Null for none."""
    operating_source_pu: tuple[Positive, Positive, Positive] | None = None
    """The source's voltages at that point, where they follow `street.source_pu`."""
    watched: list[str] | None = None
    """The ratings that are constraints, as `element` or `element:phase`. Null for all of them."""

    def __eq__(self, other: object) -> bool:
        """Compares the encodings, since arrays have no single truth value."""
        return isinstance(other, Circuit) and self.model_dump_json() == other.model_dump_json()

    __hash__ = None  # type: ignore[assignment]

    @property
    def controls(self) -> list[Regulator | SwitchedCapacitor]:
        """The regulators and then the capacitors. Every array of control settings has this order."""
        return [*self.regulators, *self.capacitors]

    @property
    def conductor_bus(self) -> Ints:
        """For each conductor, the index of its bus in `buses`."""
        return np.repeat(np.arange(len(self.buses)), [len(bus.conductors) for bus in self.buses])

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if problems := list(islice(self._problems(), 10)):
            raise ValueError("\n".join(problems))
        return self

    def _problems(self) -> Iterator[str]:
        count, buses = len(self.conductor_bus), {bus.name for bus in self.buses}
        for parts in (self.buses, self.elements, self.customers):
            repeated = [name for name, times in Counter(part.name for part in parts).items() if times > 1]
            yield from (f"the name {name!r} is used twice." for name in repeated)
        admittances: list[Element | Source] = [*self.elements, *self.sources]
        for part in admittances:
            size = len(part.conductors)
            if part.y.shape != (size, 2 * size):
                yield f"{part.name!r} has {size} conductors, so its y needs {size} rows of {2 * size} numbers."
            if max(part.conductors, default=count) >= count:
                yield f"{part.name!r} is on a conductor that no bus has."
        for source in self.sources:
            size = len(source.conductors)
            if source.emf_volts.shape != (1, 2 * size) or len(source.phases or source.conductors) != size:
                yield f"{source.name!r} needs a voltage and a phase for each of its {size} conductors."
        for customer in self.customers:
            if customer.bus not in buses or max(map(max, customer.ports)) >= count:
                yield f"customer {customer.name!r} is on a bus or a conductor that the circuit does not have."
            if len(customer.phases) != len(customer.ports) or any(one == other for one, other in customer.ports):
                yield f"customer {customer.name!r} needs two conductors and a phase for each port."
        if len(self.controls) > limits.CONTROLS:
            yield f"has {len(self.controls):,} regulators and switched capacitors. The limit is {limits.CONTROLS}."
        terminals = [element.terminals for element in self.elements]
        for control in self.controls:
            yield from control.problems(terminals, count)
        yield from self._street_problems()

    def _street_problems(self) -> Iterator[str]:
        street = self.street
        for at, injection in enumerate(street.injections):
            named = injection.shape, injection.spilled_shape
            is_shaped = all(shape is None or shape < len(street.shapes) for shape in named)
            if injection.customer >= len(self.customers) or not is_shaped:
                yield f"street.injections[{at}] names a customer or a shape that the circuit does not have."
            if injection.inverter and (injection.kvar or not injection.is_solar):
                yield f"street.injections[{at}] has an inverter, so it must be solar with no kvar of its own."
        if any(len(shape) != 1 or not shape.size for shape in street.shapes):
            yield "each of street.shapes must be one row of numbers."
        if street.source_pu is not None and (len(street.source_pu) != len(PHASES) or not street.source_pu.size):
            yield "street.source_pu needs a row for each of the three phases."
        if self.operating_point is not None and self.operating_point.shape != (len(self.customers), 2):
            yield "operating_point needs a row of kW and kvar for each customer."
