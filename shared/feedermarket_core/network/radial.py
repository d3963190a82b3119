"""The paper's network model: a balanced radial feeder, whose constraints (2) follow from LinDistFlow."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.base.errors import RunError
from feedermarket_core.base.sparse import membership
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.inverter import HomeInverters
from feedermarket_core.network.inverter_curves import HomeCurves, InverterOutput
from feedermarket_core.network.model import AcFlow, Branch, Constraint, NetworkModel, RunFlow, StateEquations
from feedermarket_core.network.polygon import SIDE_NORMALS, SIDE_REACH
from feedermarket_core.network.tree import Tree

if TYPE_CHECKING:
    from feedermarket_core.network.ac import Flows


class RadialNetwork(NetworkModel):
    """The LinDistFlow model of a balanced radial feeder. Each node with an aggregator is a connection point.

    A constraint is linear in the feeder's state: the rise of v² (kV²) at each of the L lines' far ends, and each line's
    active (kW) and reactive (kvar) flow towards the root. The state counts only what the market adds. Taps,
    capacitors and background load give the base case, which shifts ν.
    """

    def __init__(self, feeder: Feeder, aggregator_nodes: Sequence[str]) -> None:
        self.feeder = feeder
        self.tree = tree = Tree(feeder)
        self.nodes = tree.nodes
        self.branches = [Branch(line.near, line.far, line.limit_kva) for line in tree.lines]
        at_nodes = [tree.node_index[node] for node in aggregator_nodes]
        self.point_node, self.aggregator_point = np.unique(at_nodes, return_inverse=True)  # [K] and [N]
        self.point_names = [tree.nodes[node] for node in self.point_node]

        count, merged = len(tree.lines), set(feeder.merged)
        low_kv2, high_kv2 = feeder.base_kv**2 * feeder.v_min_pu**2, feeder.base_kv**2 * feeder.v_max_pu**2
        found: list[tuple[Constraint, float, dict[int, float]]] = []  # with its limit, and its factors on the state
        for at, line in enumerate(tree.lines):
            if line.far in merged:
                continue
            found.append((Constraint("v_max", line.far, high_kv2 - low_kv2), high_kv2, {at: 1.0}))
            found.append((Constraint("v_min", line.far, high_kv2 - low_kv2), -low_kv2, {at: -1.0}))
            if line.limit_kva is not None:
                for side, (on_kw, on_kvar) in enumerate(SIDE_NORMALS):
                    constraint = Constraint("thermal", line.far, 2 * line.limit_kva, side=side)
                    found.append(
                        (constraint, line.limit_kva * SIDE_REACH, {count + at: on_kw, 2 * count + at: on_kvar})
                    )
        self.constraints = [constraint for constraint, _, _ in found]
        self._limit = np.array([limit for _, limit, _ in found])
        self._is_thermal = np.array([constraint.is_thermal for constraint in self.constraints])
        self._line = np.array([tree.node_index[constraint.element] - 1 for constraint in self.constraints])
        entries = [(m, column, factor) for m, (_, _, factors) in enumerate(found) for column, factor in factors.items()]
        rows, columns, values = zip(*entries, strict=True)
        self._usage_of_state = sp.csr_array((values, (rows, columns)), shape=(len(found), 3 * count))

    @classmethod
    def suits(cls, feeder: Feeder) -> bool:
        return True

    @cached_property
    def bound(self) -> Floats:  # type: ignore[override]
        return self._limit - self._usage_of_state @ self.tree.base_state.ravel()

    @cached_property
    def per_kw(self) -> Floats:  # type: ignore[override]
        flow, none = self._flow_per_injection, np.zeros_like(self._flow_per_injection)
        return self._usage_of_state @ np.vstack([self.tree.squared_voltages(flow, none), flow, none])

    @cached_property
    def per_kvar(self) -> Floats:  # type: ignore[override]
        flow, none = self._flow_per_injection, np.zeros_like(self._flow_per_injection)
        return self._usage_of_state @ np.vstack([self.tree.squared_voltages(none, flow), none, flow])

    @cached_property
    def distance_ohm(self) -> Floats:  # type: ignore[override]
        return self.tree.distance_ohm[self.point_node]

    @cached_property
    def _flow_per_injection(self) -> Floats:
        """[L, K], 1 where the connection point lies below the line."""
        return self.tree.flows((np.arange(len(self.nodes))[:, None] == self.point_node).astype(float))

    def state(self, point_kw: Floats, point_kvar: Floats) -> Floats:
        """[3, L, T]: v² and the two flows, base case included, with injections [K, T]."""
        flow_kw, flow_kvar = self._flow_per_injection @ point_kw, self._flow_per_injection @ point_kvar
        added = np.array([self.tree.squared_voltages(flow_kw, flow_kvar), flow_kw, flow_kvar])
        return self.tree.base_state[:, :, None] + added

    def voltages_pu(self, point_kw: Floats, point_kvar: Floats) -> Floats:
        kv2 = np.maximum(self.state(point_kw, point_kvar)[0], 0)
        return np.vstack([np.full(point_kw.shape[1], self.feeder.v_root_pu), np.sqrt(kv2) / self.feeder.base_kv])

    def state_equations(self, unit_kw: float) -> StateEquations:
        """LinDistFlow in sparse form.

        To keep the state near one, v² is divided by the first scale and flows by `unit_kw`.
        """
        tree, lines = self.tree, len(self.branches)
        unit_kv2 = self.scale_at(self.bound[:, None])[0, 0]
        enters = membership(self.point_node, lines + 1)[1:]
        continues = membership(tree.parent, lines + 1)[1:]  # [line, the lines that leave its far end]
        per_kw, per_kvar = (sp.diags_array(part * unit_kw / unit_kv2) for part in tree.rise_per_flow())
        same, none = sp.eye_array(lines), sp.csr_array(enters.shape)
        blocks = [
            [same - sp.diags_array(tree.ratio**2) @ continues.T, -per_kw, -per_kvar],
            [None, same - continues, None],
            [None, None, same - continues],
        ]
        return StateEquations(
            sp.block_array(blocks, format="csr"),
            sp.vstack([none, enters, none], format="csr"),
            sp.vstack([none, none, enters], format="csr"),
            self._usage_of_state @ sp.diags_array(np.repeat([unit_kv2, unit_kw, unit_kw], lines)),
        )

    def power_flow(self) -> "RadialFlow":
        return self.run_flow()

    def run_flow(self, inverters: HomeInverters | None = None) -> "RadialFlow":
        return RadialFlow(self, inverters)

    def usage_per_pu(self, bound: Floats) -> Floats:
        rating_kva = self._limit - self.bound + bound
        return np.where(self._is_thermal, rating_kva, 2 * np.sqrt(np.abs(self._limit)) * self.feeder.base_kv)

    def bound_at_ratings(self, ratings_kva: Floats) -> Floats:
        change = SIDE_REACH * ratings_kva[self._line] - self._limit[:, None]
        return self.bound[:, None] + np.where(self._is_thermal[:, None], change, 0.0)

    @cached_property
    def monitored(self) -> tuple[Ints, Ints]:
        """The G monitored quantities as indices into all v² and then all kVA, and each constraint's index in G."""
        return np.unique(self._line + len(self.branches) * self._is_thermal, return_inverse=True)

    @property
    def monitored_count(self) -> int:
        return len(self.monitored[0])

    def usage_error(self, error: Floats) -> Floats:
        factor = np.where(self._is_thermal, SIDE_REACH, np.sign(self._limit))
        return factor[:, None] * error[self.monitored[1]]


class RadialFlow(RunFlow):
    """The AC power flow of a `RadialNetwork`, and how far LinDistFlow is from it."""

    def __init__(self, network: RadialNetwork, inverters: HomeInverters | None = None) -> None:
        from feedermarket_core.network.ac import BalancedPowerFlow  # slow to import

        super().__init__(network, self)
        self._radial, self._solver = network, BalancedPowerFlow(network.tree, network.point_node)
        self._homes = HomeCurves(inverters, network.aggregator_point)
        self.has_curves = bool(self._homes.inverters)

    def solve(self, point_kw: Floats, point_kvar: Floats) -> AcFlow | None:
        return self._solver.solve(point_kw, point_kvar)

    def linearisation_error(self, point_kw: Floats, point_kvar: Floats) -> tuple[Floats, float]:
        """The errors [G] and the losses.

        With no AC solution, both are scaled up from a share of the injections with one.
        """
        network, feeder, share = self._radial, self._radial.feeder, 1.0
        while (flow := self.solve(share * point_kw, share * point_kvar)) is None:
            if share <= 0.01:
                raise RunError("the AC power flow has no solution, even with next to no trade.")
            share *= 0.7
        state = network.state(share * point_kw[:, None], share * point_kvar[:, None])[:, :, 0]
        error, kv2 = self._error(state, flow.v_pu, flow.flow_kva) / share**2, state[0]
        monitored = network.monitored[0]
        if share < 1:  # near collapse errors grow faster still, so the lowest voltage may fall no further than here
            is_lowest = kv2 <= kv2[monitored[monitored < len(kv2)]].min()
            spare_kv2 = kv2 - (feeder.base_kv * feeder.v_min_pu) ** 2
            error[: len(kv2)] = np.maximum(error[: len(kv2)], np.where(is_lowest, spare_kv2, 0.0))
        return error[monitored], flow.losses_kw / share**2

    def errors(
        self, step: int, settings: Floats | None, point_kw: Floats, point_kvar: Floats, solar_kw: Floats | None = None
    ) -> tuple[Floats, Floats, bool]:
        if solar_kw is None or not self._homes.inverters:
            return super().errors(step, settings, point_kw, point_kvar)
        network, flows = self._radial, self._on_curves(point_kw + 1j * point_kvar, solar_kw)
        error = self._error(network.state(point_kw, point_kvar), flows.v_pu, flows.flow_kva)[network.monitored[0]]
        losses_kw, is_unsolved = flows.losses_kw, np.isnan(flows.losses_kw)
        for t in np.flatnonzero(is_unsolved):
            error[:, t], losses_kw[t] = self.linearisation_error(point_kw[:, t], point_kvar[:, t])
        return error, losses_kw, not is_unsolved[0]

    def ac_usage(self, steps: Ints, settings: Floats | None, point_kw: Floats) -> Floats:
        network = self._radial
        flows = self._on_curves(point_kw.astype(complex), np.zeros((self._homes.count, len(steps))))
        state = network.state(point_kw, np.zeros_like(point_kw))
        error = self._error(state, flows.v_pu, flows.flow_kva)
        # A linear flow counts as the rating whose polygon it touches, so none of a rating is wasted.
        error[len(network.branches) :] = (
            np.tensordot(SIDE_NORMALS, state[1:], 1).max(axis=0) / SIDE_REACH - flows.flow_kva
        )
        return network.per_kw @ point_kw - network.usage_error(error[network.monitored[0]])

    def inverter_output(
        self, step: int, settings: Floats | None, point_kw: Floats, point_kvar: Floats, solar_kw: Floats
    ) -> InverterOutput | None:
        flows = self._on_curves((point_kw + 1j * point_kvar)[:, None], solar_kw[:, None])
        return None if np.isnan(flows.losses_kw[0]) else self._homes.output(flows.inverter_v_pu[:, 0], solar_kw)

    def _on_curves(self, point_kva: Phasors, solar_kw: Floats) -> "Flows":
        return self._solver.solve_many(point_kva, self._homes.inverters, solar_kw[self._homes.aggregator])

    def _error(self, state: Floats, v_pu: Floats, flow_kva: Floats) -> Floats:
        """[2 L, ...]: the linear `state` less the AC flow, in each line's v² and then in its kVA."""
        error_kv2 = state[0] - (self._radial.feeder.base_kv * v_pu[1:]) ** 2
        return np.concatenate([error_kv2, np.hypot(state[1], state[2]) - flow_kva])
