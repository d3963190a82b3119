"""A circuit's state in the steps of a run, in AC and in the linear model, with the street and the market both on it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.network.circuit import EARTH
from feedermarket_core.network.feeder import Line
from feedermarket_core.network.inverter_curves import Inverters
from feedermarket_core.network.phased.admittance import Admittance
from feedermarket_core.network.phased.flow import CircuitFlow, State
from feedermarket_core.network.phased.limits import Limits
from feedermarket_core.network.phased.linearisation import Linearisation
from feedermarket_core.network.phased.nodes import BranchFlows, NodeVoltages
from feedermarket_core.network.phased.street import StreetSeries

SOLVE_WORK = 100  # for each conductor, a sparse solve takes as long as a product with so many sensitivities


class States:
    """Computes a circuit's AC and linear states.

    Each part is built on first use, since aggregators need none of them.
    """

    def __init__(
        self, admittance: Admittance, limits: Limits, point_customer: Ints, nodes: Sequence[str], lines: Sequence[Line]
    ) -> None:
        self.admittance, self.limits = admittance, limits
        self._point_customer, self._nodes, self._lines = point_customer, nodes, lines

    @cached_property
    def street(self) -> StreetSeries:
        return StreetSeries(self.admittance.circuit)

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.admittance)

    @cached_property
    def node_voltages(self) -> NodeVoltages:
        return NodeVoltages(self.admittance, self._nodes)

    @cached_property
    def branch_flows(self) -> BranchFlows:
        return BranchFlows(self.admittance, self._lines)

    @cached_property
    def _flow(self) -> CircuitFlow:
        return CircuitFlow(self.admittance, self.street.inverters)

    def flow_with(self, inverters: Inverters) -> CircuitFlow:
        """A solver in which these inverters follow their curves too. They are numbered after the street's inverters."""
        return CircuitFlow(self.admittance, self.street.inverters + inverters)

    @cached_property
    def _linear_form(self) -> tuple[sp.csr_array, Floats]:
        point, meters = self.linearisation, self.limits.meters
        weights, offset = point.squares(self.admittance.ports)
        if meters.each:
            weights = sp.vstack([weights, meters.linearised(point.volts, point.settings)], format="csr")
        return weights, np.append(offset, np.zeros(len(meters.each)))

    @property
    def weights(self) -> sp.csr_array:
        """W, [G, n]: the monitored quantities are conj(W v) plus a constant."""
        return self._linear_form[0]

    def injections_kva(self, steps: Ints, point_kva: Phasors | None = None) -> Phasors:
        """[customers, T]: the street's, with the market's [K, T] added."""
        kva = self.street.kva(steps)
        if point_kva is not None:
            kva[self._point_customer] += point_kva
        return kva

    def linear(self, steps: Ints, kva: Phasors) -> Phasors:
        """[G, T]: the monitored quantities in the linear model, at the injections [customers, T]."""
        emf_volts = self.admittance.emf_volts(self.street.source_pu(steps))
        return (self._per_source_volt @ emf_volts).conj() - self._linear_form[1][:, None] + self.linear_change(kva)

    def linear_change(self, kva: Phasors) -> Phasors:
        """[G, T]: the part of `linear` that is due to the injections."""
        if self._per_kva is not None:
            return self._per_kva @ kva
        if not kva.any():
            return np.zeros((self.weights.shape[0], kva.shape[1]), complex)
        return (self.weights @ self.linearisation.change(kva)).conj()

    @cached_property
    def _per_source_volt(self) -> Phasors:
        return self.weights @ self.linearisation.per_source_volt

    @cached_property
    def _per_kva(self) -> Phasors | None:
        """[G, customers], or None where a sparse solve is quicker than a product with it."""
        customers = np.arange(len(self.admittance.circuit.customers))
        if not 0 < self.weights.shape[0] * len(customers) < SOLVE_WORK * self.admittance.size:
            return None
        return np.hstack([columns for _, columns in self.linearisation.per_kva(self.weights, customers)])

    @cached_property
    def monitored_conductors(self) -> Ints:
        """The conductors whose voltages the constraints and the losses depend on."""
        admittance = self.admittance
        of_sources = [conductor for source in admittance.circuit.sources for conductor in source.conductors]
        found = np.concatenate([admittance.ports.indices, self.limits.meters.conductors, of_sources]).astype(np.int64)
        return np.unique(found[found != EARTH])

    def of_street(self, step: int, count: int) -> Phasors:
        """[G, T]: the monitored quantities in the linear model without the market."""
        steps = step + np.arange(count)
        return self.linear(steps, self.injections_kva(steps))

    def linear_node_pu(self, steps: Ints, point_kva: Phasors, settings: Floats | None) -> Floats:
        """The linear model's voltages [nodes, T], with the controls where they settle in AC from `settings` [C]."""
        nodes, kva = self.node_voltages, self.injections_kva(steps, point_kva)
        has_controls = bool(self.admittance.circuit.controls)
        by_step = self.settle(steps, kva, settings).settings if has_controls else np.zeros((0, len(steps)))
        volts = self.linearisation.volts_with_controls(kva, self.street.source_pu(steps), by_step)
        weights, offset = self.linearisation.squares(nodes.across)
        squares_kv2 = np.maximum((weights @ volts).real - offset[:, None], 0)
        return nodes.furthest_pu(nodes.by_phase_pu(1e3 * np.sqrt(squares_kv2)))

    def settle(
        self,
        steps: Ints,
        kva: Phasors,
        settings: Floats | None = None,
        homes: tuple[CircuitFlow, Floats] | None = None,
        has_sun: bool = True,
        controls_act: bool = True,
        everywhere: bool = True,
    ) -> State:
        """The AC state at the injections [customers, T]. In every step, the controls start from `settings` [C].

        The street's inverters follow their curves. For the homes' inverters to do so too, pass `homes`: a solver from
        `flow_with`, and their solar [I, T].

        Set `has_sun` to false if the injections exclude the street's solar, `controls_act` to false to keep the
        controls fixed, and `everywhere` to false if only the `monitored_conductors` need voltages.
        """
        start = None if settings is None else settings[:, None].repeat(len(steps), axis=1)
        flow, solar_kw = self._flow, np.zeros((len(self.street.inverters), len(steps)))
        if self.street.inverters and has_sun:
            solar_kw, beyond_solar_kva = self.street.behind_curves(steps)
            kva = kva - beyond_solar_kva
        if homes:
            flow, solar_kw = homes[0], np.vstack([solar_kw, homes[1]])
        only = None if everywhere else self.monitored_conductors
        return flow.settle(kva, self.street.source_pu(steps), start, solar_kw, controls_act, only)

    def error(self, steps: Ints, kva: Phasors, state: State) -> Floats:
        """[G, T]: the linear model less the AC `state` of these injections. NaN in a step that has no solution."""
        return self.limits.error(self.linear(steps, kva), state.volts, state.settings)

    def losses_kw(self, steps: Ints, state: State) -> Floats:
        """[T]: the losses in all lines and transformers."""
        supplied_kva = self.admittance.supplied_kva(state.volts, self.street.source_pu(steps))
        return np.maximum((supplied_kva + state.kva.sum(axis=0)).real, 0)
