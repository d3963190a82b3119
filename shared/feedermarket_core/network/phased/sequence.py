"""Build a three-phase circuit from sequence data.

Impedances and admittances are in pu on 1 MVA and each bus's nominal voltage. Every bus has the phases a, b and c, and
its neutral is the earth.
"""

import statistics
from collections.abc import Iterable, Mapping

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Phasors
from feedermarket_core.network.circuit import (
    EARTH,
    PHASES,
    Bus,
    Circuit,
    Customer,
    Element,
    Injection,
    Source,
    Street,
    as_real,
)
from feedermarket_core.network.feeder import Feeder, Site

USUAL_ZERO_RATIO = 3.0  # of a line's zero-sequence impedance to its positive-sequence one
USUAL_ZERO_NOTE = (
    f"Where a line's zero-sequence impedance is not given, it is taken as {USUAL_ZERO_RATIO:g} times the "
    "positive-sequence one."
)
WYE = tuple(PHASES)
DELTA = ("ab", "bc", "ca")

_SEQUENCES: Phasors = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))  # [zero, positive and negative, phase]
_PROJECTIONS = _SEQUENCES[:, :, None] * _SEQUENCES[:, None, :].conj() / 3  # [sequence, phase, phase]
_LEAST_SHARE = 1e-7  # of the largest impedance: a link then adds as little error by its drop as by round-off
_LEAST_PU = 1e-8  # round-off in a smaller impedance's current would draw more than 0.01 W


def least_impedance_pu(impedances_pu: Iterable[complex]) -> complex:
    """A tiny reactance, relative to these impedances, to use in place of zero, since an admittance must be finite."""
    sizes = [abs(z_pu) for z_pu in impedances_pu if z_pu] or [1e-2]
    largest_pu = min(max(sizes), 1e3 * statistics.median_low(sizes))  # an outlier must not set the scale
    return 1j * max(_LEAST_SHARE * largest_pu, _LEAST_PU)


def two_port(z_pu: complex, ratio: complex = 1.0, near_y_pu: complex = 0j, far_y_pu: complex = 0j) -> Phasors:
    """[2, 2]: the admittance of an ideal tap and then a series impedance, with a shunt at each bus.

    With no flow, the far voltage is `ratio` times the near one.
    """
    y_pu = 1 / z_pu
    return np.array([[abs(ratio) ** 2 * y_pu + near_y_pu, -ratio.conjugate() * y_pu], [-ratio * y_pu, y_pu + far_y_pu]])


def shunt_y_pu(drawn_kva: complex) -> complex:
    """The admittance that draws this power at 1 pu."""
    return drawn_kva.conjugate() / 1e3


class CircuitBuilder:
    """Collects a circuit's parts. A name that is taken or too long is replaced by a numbered one."""

    def __init__(self, kv: Mapping[str, float]) -> None:
        """`kv` has every bus, with its nominal voltage between phases."""
        self._kv = kv
        self._first_conductor = {bus: len(PHASES) * at for at, bus in enumerate(kv)}
        self._elements: list[Element] = []
        self._sources: list[Source] = []
        self._customers: list[Customer] = []
        self._element_names: dict[str, int] = {}
        self._customer_names: dict[str, int] = {}

    def add_element(
        self,
        name: str,
        buses: list[str],
        zero: Phasors,
        positive: Phasors,
        limit_kva: float | None = None,
        is_transformer: bool = False,
    ) -> None:
        """Add an element by its admittances [buses, buses]. A phase shift is reversed in the negative sequence.

        A line's rating becomes the current that carries `limit_kva` at 1 pu.
        """
        limit_amps = limit_kva and min(limit_kva / (3**0.5 * self._kv[buses[0]]), limits.MAGNITUDE)
        self._elements.append(
            Element(
                name=unused_name(name, self._element_names),
                terminals=[self._conductors(bus) for bus in buses],
                y=as_real(self._siemens(buses, zero, positive)),
                rating_amps=None if is_transformer else limit_amps,
                rating_kva=limit_kva if is_transformer else None,
            )
        )

    def add_shunt(self, name: str, bus: str, zero_y_pu: complex, y_pu: complex) -> None:
        self.add_element(name, [bus], np.array([[zero_y_pu]]), np.array([[y_pu]]))

    def add_source(self, name: str, bus: str, v_pu: float, z_pu: tuple[complex, complex, complex]) -> None:
        """Add a source behind its zero-, positive- and negative-sequence impedances."""
        kv = self._kv[bus]
        siemens = np.tensordot(1 / np.array(z_pu), _PROJECTIONS, 1) / kv**2
        emf_volts = self._base_volts(bus) * _SEQUENCES[1:2]
        self._sources.append(
            Source(
                name=name,
                conductors=self._conductors(bus),
                y=as_real(siemens),
                emf_volts=as_real(emf_volts),
                v_pu=v_pu,
                phases=None if self._sources else [0, 1, 2],
            )
        )

    def add_customer(self, name: str, bus: str, phases: Iterable[str] = WYE) -> int:
        """Add a customer with a port for each of `phases`, such as `a` or `ab`, and return its place."""
        phases = list(phases)
        conductor = dict(zip(PHASES, self._conductors(bus), strict=True))
        is_between_phases = len(phases[0]) == 2
        self._customers.append(
            Customer(
                name=unused_name(name, self._customer_names),
                bus=bus,
                ports=[(conductor[port[0]], conductor[port[1]] if is_between_phases else EARTH) for port in phases],
                phases=phases,
                base_volts=self._base_volts(bus) * (3**0.5 if is_between_phases else 1),
            )
        )
        return len(self._customers) - 1

    def circuit(self, injections: Iterable[Injection] = ()) -> Circuit:
        return Circuit(
            buses=[Bus(name=bus, base_volts=self._base_volts(bus), conductors=[1, 2, 3]) for bus in self._kv],
            elements=self._elements,
            sources=self._sources,
            customers=self._customers,
            street=Street(injections=list(injections)),
        )

    def _base_volts(self, bus: str) -> float:
        return 1e3 * self._kv[bus] / 3**0.5

    def _conductors(self, bus: str) -> list[int]:
        return [self._first_conductor[bus] + phase for phase in range(len(PHASES))]

    def _siemens(self, buses: list[str], zero: Phasors, positive: Phasors) -> Phasors:
        """An element's admittance matrix over its phases, [3 buses, 3 buses], from its sequence admittances."""
        kv = np.array([self._kv[bus] for bus in buses])
        sequences = np.array([zero, positive, positive.T]) / (kv[:, None] * kv)
        return np.einsum("sij,spq->ipjq", sequences, _PROJECTIONS).reshape(len(PHASES) * len(buses), -1)


def unused_name(name: str, taken: dict[str, int]) -> str:
    """`name`, numbered if necessary to be unique. It is added to `taken`, which maps names to their last number."""
    stem = unused = name[: limits.NAME_CHARACTERS]
    while unused in taken:
        taken[stem] += 1
        suffix = f"_{taken[stem]}"
        unused = stem[: limits.NAME_CHARACTERS - len(suffix)] + suffix
    taken[unused] = 1
    return unused


def circuit_of(feeder: Feeder) -> Feeder:
    """A balanced feeder as a three-phase circuit, which has the same voltages under three-phase customers.

    Each site's constant load becomes a customer, `load_NODE`, with an injection in the street. Lines have the
    zero-sequence impedance of `USUAL_ZERO_NOTE`. A feeder that has a circuit already is returned as it is.
    """
    if feeder.circuit is not None:
        return feeder
    builder = CircuitBuilder(dict.fromkeys(feeder.nodes(), feeder.base_kv))
    lines = feeder.outward_lines()
    impedances_pu = [complex(line.r_ohm, line.x_ohm) / feeder.base_kv**2 for line in lines]
    least_pu = least_impedance_pu(impedances_pu)
    builder.add_source("source", feeder.root, feeder.v_root_pu, (least_pu, least_pu, least_pu))
    for line, given_pu in zip(lines, impedances_pu, strict=True):
        z_pu = given_pu if abs(given_pu) > abs(least_pu) else least_pu
        has_tap = line.ratio != 1
        builder.add_element(
            f"{'transformer' if has_tap else 'line'}.{line.far}",
            [line.near, line.far],
            two_port(USUAL_ZERO_RATIO * z_pu, line.ratio),
            two_port(z_pu, line.ratio),
            line.limit_kva,
            is_transformer=has_tap,
        )
    injections = []
    for site in feeder.sites:
        if y_pu := shunt_y_pu(complex(site.shunt_kw, site.shunt_kvar)):
            builder.add_shunt(f"shunt.{site.node}", site.node, y_pu, y_pu)
        if site.load_kw or site.load_kvar:
            customer = builder.add_customer(f"load_{site.node}", site.node)
            injections.append(Injection(customer=customer, kw=-site.load_kw, kvar=-site.load_kvar))
    positions = [Site(node=site.node, position=site.position) for site in feeder.sites if site.position]
    return feeder.model_copy(update={"circuit": builder.circuit(injections), "sites": positions, "merged": []})
