"""A circuit's limits as linear constraints.

G quantities are monitored: v² (kV²) across each of P ports, and then the flow (kW + i kvar) in each of R meters. A
constraint's usage is the real part of one of them, times a complex factor.
"""

from functools import cached_property

import numpy as np

from feedermarket_core.base.arrays import Floats, Phasors
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.model import Constraint
from feedermarket_core.network.phased.admittance import Admittance
from feedermarket_core.network.phased.meters import Meters, distinct
from feedermarket_core.network.polygon import SIDE_REACH, SIDES

# The sides face the axes, so that active power alone meets one side and not a corner, where two would share its price.
_SIDE_FACTORS = np.exp(-2j * np.pi * np.arange(SIDES) / SIDES)
_ROUNDING = 1e-9


class Limits:
    """A circuit's M constraints, in this order: v_max of each port, v_min of each port, and each meter's sides."""

    def __init__(self, feeder: Feeder, admittance: Admittance, meters: Meters) -> None:
        self._admittance, self.meters = admittance, meters
        self.ports = ports = len(admittance.port_customer)
        bands = [customer.band_pu or (feeder.v_min_pu, feeder.v_max_pu) for customer in admittance.circuit.customers]
        self.band_pu = np.array(bands).reshape(-1, 2)[admittance.port_customer].T  # [2, P], low and high
        self._base_kv = admittance.port_base_volts / 1e3
        on_meter = np.repeat(np.arange(len(meters.each)), SIDES)
        self.monitored = np.concatenate([np.arange(ports), np.arange(ports), ports + on_meter])  # [M]
        self.factor = np.concatenate([np.ones(ports), -np.ones(ports), np.tile(_SIDE_FACTORS, len(meters.each))])

    @cached_property
    def constraints(self) -> list[Constraint]:
        low_kv2, high_kv2 = (self.band_pu * self._base_kv) ** 2
        customers = self._admittance.circuit.customers
        ports = [(customer, phase) for customer in customers for phase in distinct(customer.phases)]
        of_ports = [
            Constraint(kind, customer.name, width, phase, bus=customer.bus)
            for kind in ("v_max", "v_min")
            for (customer, phase), width in zip(ports, (high_kv2 - low_kv2).tolist(), strict=True)
        ]
        return of_ports + [
            Constraint("thermal", meter.element_name, 2 * meter.rating_kva, meter.phase, side, meter.node)
            for meter in self.meters.each
            for side in range(SIDES)
        ]

    def stated(self, ratings_kva: Floats | None = None) -> Floats:
        """[M, T]: each constraint's limit on the usage of the market and the street together.

        The meters have the ratings [R, T] if those are given, and else their own.
        """
        if ratings_kva is None:
            ratings_kva = self.meters.rating_kva[:, None]
        low_kv2, high_kv2 = (self.band_pu * self._base_kv) ** 2
        of_ports = np.append(high_kv2, -low_kv2)[:, None].repeat(ratings_kva.shape[1], axis=1)
        return np.vstack([of_ports, SIDE_REACH * ratings_kva.repeat(SIDES, axis=0)])

    @cached_property
    def per_pu(self) -> Floats:
        """[M]: the change in usage that equals one pu of voltage, or a whole rating, near each limit."""
        low, high = 2 * self.band_pu * self._base_kv**2
        return np.concatenate([high, low, SIDE_REACH * self.meters.rating_kva.repeat(SIDES)])

    def per_pu_at(self, bound: Floats) -> Floats:
        """[M, T]: `per_pu`, with the lower rating of each meter that the bounds [M, T] derate.

        The street's flow cancels between a polygon's opposite sides, so the mean of their bounds gives the rating.
        """
        per_pu = self.per_pu[:, None].repeat(bound.shape[1], axis=1)
        own = per_pu[2 * self.ports :]
        in_force = bound[2 * self.ports :].reshape(-1, SIDES, bound.shape[1]).mean(axis=1).repeat(SIDES, axis=0)
        np.copyto(own, in_force, where=in_force < (1 - _ROUNDING) * own)
        return per_pu

    def usage(self, monitored: Phasors) -> Floats:
        """The constraints' usage [M, ...], from the monitored quantities [G, ...]."""
        squares, flows = monitored[: self.ports].real, monitored[self.ports :]
        sides = (flows[:, None] * _SIDE_FACTORS.reshape(-1, *[1] * (flows.ndim - 1))).real
        return np.concatenate([squares, -squares, sides.reshape(len(flows) * SIDES, *flows.shape[1:])])

    def error(self, linear: Phasors, volts: Phasors, settings: Floats) -> Floats:
        """[G, T]: the `linear` quantities less their values at the AC voltages [n, T].

        A linear flow is measured as the rating whose polygon it touches. Corrected bounds then allow the whole circle
        of a rating, and not only the polygon inside it.
        """
        squares_kv2 = np.abs(self._admittance.ports @ volts / 1e3) ** 2
        sides = self.usage(linear)[2 * self.ports :].reshape(-1, SIDES, linear.shape[1])
        linear_kva = sides.max(axis=1) / SIDE_REACH
        return np.vstack([linear[: self.ports].real - squares_kv2, linear_kva - self.meters.flow_kva(volts, settings)])

    def ac_usage(self, volts: Phasors, settings: Floats) -> Floats:
        """The usage [M, T] at the AC voltages [n, T], to compare with `stated`.

        Every side of a meter's polygon gets the magnitude of its flow.
        """
        squares_kv2 = np.abs(self._admittance.ports @ volts / 1e3) ** 2
        return self.usage_error(np.vstack([squares_kv2, self.meters.flow_kva(volts, settings)]))

    def difference(self, usage: Floats, other: Floats, stated: Floats) -> Floats:
        """[M]: one AC usage less another, in pu of voltage or as a share of the `stated` rating. All are [M]."""
        ports = slice(2 * self.ports)
        sign, base_kv = self.factor[ports].real, np.tile(self._base_kv, 2)
        v_pu, other_pu = (np.sqrt(np.maximum(sign * each[ports], 0)) / base_kv for each in (usage, other))
        return np.append(sign * (v_pu - other_pu), (usage - other)[ports.stop :] / stated[ports.stop :])

    def usage_error(self, error: Floats) -> Floats:
        """The error in the constraints' usage [M, T], from that in the monitored quantities [G, T]."""
        squares, flows = error[: self.ports], error[self.ports :]
        return np.vstack([squares, -squares, SIDE_REACH * flows.repeat(SIDES, axis=0)])

    def worst_side(self, excess: Floats) -> Floats:
        """`excess` [M, T], with each side of a meter given the largest of all its sides."""
        sides = excess[2 * self.ports :].reshape(-1, SIDES, excess.shape[1])
        return np.vstack([excess[: 2 * self.ports], sides.max(axis=1).repeat(SIDES, axis=0)])

    def moved_to(self, constraint: int, allowance: float, ratings_kva: Floats) -> tuple[float, float]:
        """A constraint's limit before and after it is relaxed by `allowance`.

        A voltage limit is in pu. A thermal limit is in kVA, where the meters have the ratings [R].
        """
        at = self.monitored[constraint]
        if at >= self.ports:
            return float(ratings_kva[at - self.ports]), float(ratings_kva[at - self.ports] + allowance / SIDE_REACH)
        is_upper = constraint < self.ports
        stated_pu, change = self.band_pu[int(is_upper), at], allowance / self._base_kv[at] ** 2
        return float(stated_pu), float(np.sqrt(max(stated_pu**2 + (change if is_upper else -change), 0.0)))
