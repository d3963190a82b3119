"""The network model of a circuit. Each customer that has an aggregator is a connection point."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats, Ints, Phasors, first_equal_row
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.graph import breadth_first
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.inverter import HomeInverters
from feedermarket_core.network.inverter_curves import HomeCurves
from feedermarket_core.network.model import Branch, NetworkModel
from feedermarket_core.network.phased.admittance import Admittance
from feedermarket_core.network.phased.allowance import Allowances
from feedermarket_core.network.phased.limits import Limits
from feedermarket_core.network.phased.meters import Meters, all_meters
from feedermarket_core.network.phased.run_flow import PhasedFlow
from feedermarket_core.network.phased.states import SOLVE_WORK, States

_LOAD_SHARES = np.linspace(0, 1, 11)
_NOISE_PU_PER_KW = 1e-11
_MOST_CACHED = 12_000_000  # constraints × connection points, whose sensitivities take 200 MB


class PhasedNetwork(NetworkModel):
    """The network model of a circuit, with each customer on its own phases.

    The sensitivities are the same in every step. The bounds ν change with the source's voltage, and with the load and
    generation outside the market.
    """

    needs_kw_limits = True

    def __init__(self, feeder: Feeder, aggregator_nodes: Sequence[str]) -> None:
        if feeder.circuit is None:
            raise ValueError("the feeder has no circuit")
        self.circuit = circuit = feeder.circuit
        self._lines = lines = feeder.outward_lines()
        self.nodes = [feeder.root, *(line.far for line in lines)]
        self.branches = [Branch(line.near, line.far, line.limit_kva) for line in lines]
        place = {customer.name: at for at, customer in enumerate(circuit.customers)}
        at_customers = np.array([place[name] for name in aggregator_nodes], np.int64)
        self.point_customer, self.aggregator_point = np.unique(at_customers, return_inverse=True)  # [K] and [N]
        self.point_names = [circuit.customers[at].name for at in self.point_customer]

        watched = None if circuit.watched is None else set(circuit.watched)
        meters = [meter for meter in all_meters(circuit, lines) if watched is None or meter.name in watched]
        self.admittance = Admittance(circuit)
        self.limits = Limits(feeder, self.admittance, Meters(circuit, meters))
        self.constraints = self.limits.constraints
        if self.monitored_count * len(self.point_names) > limits.SENSITIVITIES:
            raise InputError(
                f"feeder: {self.monitored_count:,} voltages and ratings for {len(self.point_names):,} connections in "
                f"the market are too many: their product may be {limits.SENSITIVITIES:,}. Put fewer in the market."
            )
        self.states = States(self.admittance, self.limits, self.point_customer, self.nodes, lines)
        self.allowances = Allowances(self.states)

    @classmethod
    def suits(cls, feeder: Feeder) -> bool:
        return feeder.circuit is not None

    @cached_property
    def point_nodes(self) -> list[str]:
        return [self.circuit.customers[at].bus for at in self.point_customer]

    @cached_property
    def node_distance_ohm(self) -> Floats:
        """[nodes]: the impedance from the root to each node, added up along the outline."""
        tree = breadth_first(((line.near, line.far) for line in self._lines), self.nodes[0])
        distance_ohm = {self.nodes[0]: 0.0}
        for line in (self._lines[at] for at in tree.edge_into.values()):
            distance_ohm[line.far] = distance_ohm[line.near] + abs(complex(line.r_ohm, line.x_ohm))
        return np.array([distance_ohm[node] for node in self.nodes])

    @cached_property
    def distance_ohm(self) -> Floats:  # type: ignore[override]
        place = {name: at for at, name in enumerate(self.nodes)}
        return self.node_distance_ohm[[place[node] for node in self.point_nodes]]

    @cached_property
    def _per_kva(self) -> Phasors:
        """[G, K]: the derivative of each monitored quantity by each point's injection, kW + i kvar."""
        per_kva = np.empty((self.monitored_count, len(self.point_names)), complex)
        for block, columns in self.states.linearisation.per_kva(self.states.weights, self.point_customer):
            per_kva[:, block] = columns
        return per_kva

    def sensitivities(self, chosen: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        if len(self.constraints) * len(self.point_names) > _MOST_CACHED:
            return self._find_sensitivities(chosen)
        return self._all_sensitivities[0, chosen], self._all_sensitivities[1, chosen]

    @cached_property
    def _all_sensitivities(self) -> Floats:
        """[2, M, K]: ∂g/∂p and ∂g/∂q of all constraints."""
        found = np.empty((2, len(self.constraints), len(self.point_names)))
        for block in self.blocks():
            found[:, block] = self._find_sensitivities(block)
        found.flags.writeable = False
        return found

    def _find_sensitivities(self, chosen: Ints | slice) -> tuple[Floats, Floats]:
        rows = self._per_kva[self.limits.monitored[chosen]]
        rows *= self.limits.factor[chosen, None]
        # Where the true sensitivity is zero, its rounding error would act as a limit on that home.
        noise = _NOISE_PU_PER_KW * self.limits.per_pu[chosen, None]
        per_kw, per_kvar = (np.where(np.abs(part) > noise, part, 0.0) for part in (rows.real, -rows.imag))
        return per_kw, per_kvar

    @cached_property
    def first_alike(self) -> Ints:
        monitored, factor = self.limits.monitored, self.limits.factor
        first_monitored = first_equal_row(self._per_kva.view(float))
        return first_equal_row(np.column_stack([first_monitored[monitored], factor.real, factor.imag]))

    def usage(self, point_kw: Floats, point_kvar: Floats) -> Floats:
        point_kva = point_kw + 1j * point_kvar
        if point_kva.ndim == 1 or self._per_kva.size < SOLVE_WORK * self.admittance.size:
            return self.limits.usage(self._per_kva @ point_kva)
        kva = np.zeros((len(self.circuit.customers), point_kva.shape[1]), complex)
        kva[self.point_customer] = point_kva
        return self.limits.usage(self.states.linear_change(kva))

    def limit_cost(self, limit_c: Floats) -> tuple[Floats, Floats]:
        priced = np.flatnonzero(limit_c.any(axis=1))
        per_kw, per_kvar = self.sensitivities(priced)
        return per_kw.T @ limit_c[priced], per_kvar.T @ limit_c[priced]

    def customer_limit_cost(self, limit_c: Floats) -> tuple[Floats, Floats]:
        """`limit_cost` in one step, [M], for every customer, in the market or not: [customers] each."""
        size = self.monitored_count, len(limit_c)
        on_monitored = sp.csr_array((self.limits.factor, (self.limits.monitored, np.arange(size[1]))), shape=size)
        per_kva = self.states.linearisation.per_kva_of_all(self.states.weights.T @ (on_monitored @ limit_c).conj())
        return per_kva.real, -per_kva.imag

    def customer_sensitivities(self, chosen: Ints, customer: int) -> tuple[Floats, Floats]:
        """∂g/∂p and ∂g/∂q of one customer, in the market or not: [chosen constraints] each."""
        _, per_kva = next(self.states.linearisation.per_kva(self.states.weights, np.array([customer])))
        column = per_kva[self.limits.monitored[chosen], 0] * self.limits.factor[chosen]
        return column.real, -column.imag

    @cached_property
    def bound(self) -> Floats:  # type: ignore[override]
        """The bounds ν, [M], in the run's first step."""
        return self.bound_from(0, 1)[:, 0]

    def bound_at_ratings(self, ratings_kva: Floats) -> Floats:
        return self.bound_from(0, ratings_kva.shape[1], ratings_kva)

    def bound_from(self, step: int, steps: int, ratings_kva: Floats | None = None) -> Floats:
        stated = self.limits.stated(None if ratings_kva is None else self.limits.meters.ratings_at(ratings_kva))
        return stated - self.limits.usage(self.states.of_street(step, steps))

    def allowance(self, step: int, bound: Floats, point_load_kw: Floats, in_ac: bool) -> Floats:
        return self.allowances.over(step, bound, point_load_kw, in_ac)

    def corrected_bound(self, bound: Floats, error: Floats, drawable_kw: Floats | None = None) -> Floats:
        """The AC-corrected bounds [M, T], raised where necessary so that some dispatch stays feasible.

        Behind a regulator a bound can be negative, because the taps suit the load that homes draw, so injecting nothing
        may be infeasible. The dispatch that is kept feasible is therefore the share of `drawable_kw` for which the
        bounds have to be raised least.
        """
        corrected, least_room = bound + self.usage_error(error), self.allowances.clearance(bound) / 4
        tight = np.flatnonzero((corrected < least_room).any(axis=0))
        if drawable_kw is None or not len(tight):
            return np.maximum(corrected, least_room)
        drawn = self.usage(-drawable_kw[:, tight], np.zeros(1))
        lacking = (least_room - corrected)[:, tight]
        raised_pu = [(1 / self.limits.per_pu) @ np.maximum(lacking + share * drawn, 0) for share in _LOAD_SHARES]
        corrected[:, tight] += np.maximum(lacking + _LOAD_SHARES[np.argmin(raised_pu, axis=0)] * drawn, 0)
        return corrected

    def usage_per_pu(self, bound: Floats) -> Floats:
        return self.limits.per_pu_at(bound[:, None])[:, 0]

    @property
    def monitored_count(self) -> int:
        return self.limits.ports + len(self.limits.meters.each)

    def usage_error(self, error: Floats) -> Floats:
        return self.limits.usage_error(error)

    def voltages_pu(self, point_kw: Floats, point_kvar: Floats) -> Floats:
        return self.voltages_from(0, point_kw, point_kvar)

    def voltages_from(self, step: int, point_kw: Floats, point_kvar: Floats, settings: Floats | None = None) -> Floats:
        return self.states.linear_node_pu(step + np.arange(point_kw.shape[1]), point_kw + 1j * point_kvar, settings)

    def power_flow(self) -> PhasedFlow:
        return self.run_flow()

    def run_flow(self, inverters: HomeInverters | None = None) -> PhasedFlow:
        return PhasedFlow(self.states, HomeCurves(inverters, self.point_customer[self.aggregator_point]))

    def point_v_pu(self, v_pu: Floats, port_v_pu: Floats | None) -> Floats:
        return (self.admittance.mean_of_ports @ port_v_pu)[self.point_customer]
