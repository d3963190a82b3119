"""The network model: the interface through which the market sees a network.

A model has K connection points, M linear constraints g(p, q) ≤ ν on their injections (the paper's equation (2)), and an
AC power flow. A constraint's "usage" is its left side g, and its "bound" is ν. Arrays are also over T steps, N
aggregators, X independent cases, and the G "monitored" voltages and flows in which the AC error is measured.

Code that uses a model may not assume a tree, one voltage for each bus, sensitivities of one sign, or a positive ν.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Flags, Floats, Ints, first_equal_row
from feedermarket_core.base.errors import InputError
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.inverter import HomeInverters
from feedermarket_core.network.inverter_curves import InverterOutput

_LEAST_SCALE_KW = 1.0
_LEAST_ROOM = 0.02  # the share of a positive bound that an AC correction always leaves
_BLOCK_VALUES = 50_000


@dataclass(frozen=True)
class Constraint:
    """One linear limit: on the square of a voltage, or on one side of the polygon inside a rating."""

    kind: Literal["v_max", "v_min", "thermal"]
    element: str  # the node, or for a line its far node; with phases, the customer or the rated element
    scale: float  # positive, in its unit: the width of the range that the limited quantity may take
    phase: str | None = None  # None in a balanced model
    side: int | None = None  # of the polygon
    bus: str | None = None  # where `element` is not itself a node

    def __post_init__(self) -> None:
        if not self.scale > 0:
            raise ValueError(f"the scale of {self.name} is {self.scale}, and must be positive")

    @property
    def name(self) -> str:
        """The name in tables and messages, such as `v_max:11`. To look one up, use `constraint_index`."""
        return ":".join(str(part) for part in (self.kind, self.element, self.phase, self.side) if part is not None)

    @property
    def node(self) -> str:
        return self.bus or self.element

    @property
    def is_thermal(self) -> bool:
        return self.kind == "thermal"

    @property
    def unit(self) -> str:
        return "kVA" if self.is_thermal else "kV^2"


@dataclass(frozen=True)
class Branch:
    """A line or transformer whose flow is reported."""

    near: str
    far: str  # events and thermal constraints name the branch by this node
    rating_kva: float | None = None


@dataclass(frozen=True)
class PhaseFlow:
    """The extra results of an AC power flow that is solved phase by phase."""

    port_v_pu: Floats  # by port, customer after customer
    phase_v_pu: Floats  # [nodes, 3], to neutral. 0 where a node lacks the phase
    unbalance: Floats  # by node: negative over positive sequence voltage. 0 where it lacks a phase
    loading: Floats  # by branch: the largest share of a rating in force. 0 for none
    settings: Floats  # by control
    street_inverters: Floats | None = None  # [I, 3]: an `InverterOutput` of each of the street's that follows curves


@dataclass(frozen=True)
class AcFlow:
    """The solution of an AC power flow."""

    v_pu: Floats  # by node
    flow_kva: Floats  # by branch, at its more loaded end
    losses_kw: float
    phases: PhaseFlow | None = None


@dataclass(frozen=True)
class StateEquations:
    """The constraints in sparse form, over n state variables x such as flows and voltages.

    With injections p and q [K]: `matrix` x = `per_p` p + `per_q` q, and the constraints' usage is `usage` x.
    """

    matrix: sp.csr_array  # [n, n]
    per_p: sp.csr_array  # [n, K]
    per_q: sp.csr_array  # [n, K]
    usage: sp.csr_array  # [M, n]


class PowerFlow(Protocol):
    """An AC power flow solver, for one thread at a time. Injections are [K]."""

    def solve(self, point_kw: Floats, point_kvar: Floats) -> AcFlow | None:
        """The AC solution at these injections, or None if there is none."""

    def linearisation_error(self, point_kw: Floats, point_kvar: Floats) -> tuple[Floats, float]:
        """The linear model less the AC flow in each of the model's G monitored quantities, and the losses in kW."""


class RunFlow:
    """The AC power flow in each step of a run.

    This base class suits a network that is the same in every step, with no controls and no inverter curves. In each
    method, `settings` are those of the regulators and capacitors before `step`, or None at the start of the run.
    Inverters outside the market follow their curves in every power flow.
    """

    has_curves = False  # whether any home follows one

    def __init__(self, network: "NetworkModel", power_flow: PowerFlow) -> None:
        self._network, self._power_flow = network, power_flow

    def executed(
        self,
        step: int,
        settings: Floats | None,
        point_kw: Floats,
        point_kvar: Floats,
        ratings_kva: Floats | None = None,
    ) -> AcFlow | None:
        """The flow of one step's injections [K] at constant power, or None where the network cannot carry them.

        `ratings_kva` [branches, 1] are those in force, where events may change them.
        """
        return self._power_flow.solve(point_kw, point_kvar)

    def errors(
        self, step: int, settings: Floats | None, point_kw: Floats, point_kvar: Floats, solar_kw: Floats | None = None
    ) -> tuple[Floats, Floats, bool]:
        """Compare the linear model with AC at a window's injections [K, T].

        Returns the errors [G, T], the losses in kW [T], and whether the first step has an AC solution.

        `solar_kw` [N, T] is each aggregator's planned solar, which is part of `point_kw`. If it is given, the homes'
        inverters follow their curves in AC, while the linear model stays at the given injections.
        """
        flow = self._power_flow
        found = [flow.linearisation_error(kw, kvar) for kw, kvar in zip(point_kw.T, point_kvar.T, strict=True)]
        is_carried = flow.solve(point_kw[:, 0], point_kvar[:, 0]) is not None
        return np.transpose([error for error, _ in found]), np.array([losses for _, losses in found]), is_carried

    def ac_usage(self, steps: Ints, settings: Floats | None, point_kw: Floats) -> Floats:
        """[M, X]: each constraint's usage in AC, to compare with `bound_from`. NaN in a case that has no solution.

        The injections [K, X] are independent cases, each in its own one of `steps` [X]. Homes keep that active power,
        and are at q = 0 or on their Volt-VAr curve. A rating's true excess is the largest over its sides.
        """
        point_kvar = np.zeros(len(point_kw))
        usage = self._network.usage(point_kw, np.zeros_like(point_kw))
        for column, kw in zip(usage.T, point_kw.T, strict=True):
            if self._power_flow.solve(kw, point_kvar) is None:
                column[:] = np.nan
            else:
                error, _ = self._power_flow.linearisation_error(kw, point_kvar)
                column -= self._network.usage_error(error[:, None])[:, 0]
        return usage

    def inverter_output(
        self, step: int, settings: Floats | None, point_kw: Floats, point_kvar: Floats, solar_kw: Floats
    ) -> InverterOutput | None:
        """The output [N] of the homes' inverters on their curves at one step's planned injections [K].

        `solar_kw` [N] is each aggregator's planned solar, which is part of `point_kw`. Returns None if there is no AC
        solution.
        """
        if self._power_flow.solve(point_kw, point_kvar) is None:
            return None
        return InverterOutput.zero(len(solar_kw))


def has_both_signs(per_kw: Floats) -> Flags:
    """[M]: whether an export loads each constraint at some points, and relieves it at others. `per_kw` is [M, K]."""
    return (per_kw.max(axis=1) > 0) & (per_kw.min(axis=1) < 0)


class LinearModel:
    """A network's linear constraints, which are all that is needed to clear a window.

    A small model stores the matrices `per_kw` and `per_kvar`. A large model does not, and overrides the methods that
    use them. Other code must therefore call the methods.
    """

    point_names: list[str]  # [K]
    constraints: list[Constraint]  # [M]
    per_kw: Floats  # [M, K], ∂g/∂p
    per_kvar: Floats  # [M, K], ∂g/∂q
    bound: Floats  # [M], ν: the room that the base case leaves to the market
    needs_kw_limits = False  # whether a market's envelopes have to be export and import limits, in place of (3)

    def state_equations(self, unit_kw: float) -> StateEquations | None:
        """A sparse form for general solvers, with p and q in units of `unit_kw`. Optional: it is only faster."""
        return None

    @cached_property
    def constraint_index(self) -> dict[str, int]:
        """Each constraint's position, by its name."""
        return {constraint.name: at for at, constraint in enumerate(self.constraints)}

    @cached_property
    def point_index(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.point_names)}

    def point_of(self, names: Sequence[str]) -> Ints:
        """The indices of the connection points with these names."""
        return np.array([self.point_index[name] for name in names], dtype=np.int64)

    def sensitivities(self, chosen: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """∂g/∂p and ∂g/∂q, [chosen constraints, K]."""
        return self.per_kw[chosen], self.per_kvar[chosen]

    def blocks(self) -> Iterator[slice]:
        """Slices that cover all constraints, each small enough that its sensitivities take little memory."""
        size = max(1, _BLOCK_VALUES // len(self.point_names))
        return (slice(start, start + size) for start in range(0, len(self.constraints), size))

    @cached_property
    def largest_sensitivity(self) -> Floats:
        """[M]: each constraint's largest absolute sensitivity, to a kW or a kvar at any connection point."""
        return np.concatenate([np.abs(self.sensitivities(block)).max(axis=(0, 2)) for block in self.blocks()])

    @cached_property
    def has_mixed_signs(self) -> bool:
        """Whether any constraint is loaded by an export at some points, and by an import at others."""
        return any(has_both_signs(self.sensitivities(block)[0]).any() for block in self.blocks())

    @cached_property
    def first_alike(self) -> Ints:
        """[M]: for each constraint, the index of the first one with the same sensitivities."""
        return first_equal_row(np.hstack(self.sensitivities()))

    def limit_cost(self, limit_c: Floats) -> tuple[Floats, Floats]:
        """The congestion cost of injecting one kW, and one kvar, at the constraint prices [M, T]: [K, T] each."""
        return self.per_kw.T @ limit_c, self.per_kvar.T @ limit_c

    def usage(self, point_kw: Floats, point_kvar: Floats) -> Floats:
        """The constraints' total usage Σg, [M] or [M, T], at the injections [K] or [K, T]."""
        return self.per_kw @ point_kw + self.per_kvar @ point_kvar

    def usage_of_each(self, point: Ints, p_kw: Floats, q_kvar: Floats, chosen: Ints | slice = slice(None)) -> Floats:
        """The usage g of each of n injections at the given connection points: [n, chosen constraints]."""
        per_kw, per_kvar = self.sensitivities(chosen)
        return per_kw.T[point] * p_kw[:, None] + per_kvar.T[point] * q_kvar[:, None]

    def scale_at(self, bound: Floats) -> Floats:
        """[M, T], positive: the scale by which an excess over the bounds [M, T] is divided.

        It is the size of the bound in force, so that a derated line is judged by its new rating. It is capped at
        `Constraint.scale`. For a bound near zero, it is the usage of one kW.
        """
        least, most = self._scale_range
        return np.clip(np.abs(bound), least[:, None], most[:, None])

    @cached_property
    def _scale_range(self) -> tuple[Floats, Floats]:
        most = np.array([constraint.scale for constraint in self.constraints])
        return np.clip(_LEAST_SCALE_KW * self.largest_sensitivity, 1e-9 * most, most), most


class NetworkModel(LinearModel, ABC):
    """A linear model, with the voltages, flows and AC power flow of the network that it stands for."""

    nodes: list[str]  # the places whose voltages are reported
    branches: list[Branch]
    aggregator_point: Ints  # [N], each aggregator's connection point
    distance_ohm: Floats  # [K], from the source

    @abstractmethod
    def __init__(self, feeder: Feeder, aggregator_nodes: Sequence[str]) -> None:
        """Where the feeder has a circuit, `aggregator_nodes` are the names of its customers."""

    @classmethod
    @abstractmethod
    def suits(cls, feeder: Feeder) -> bool:
        """Whether this is the model to use for the feeder."""

    @abstractmethod
    def voltages_pu(self, point_kw: Floats, point_kvar: Floats) -> Floats:
        """The linear model's voltages [nodes, T] of injections [K, T]."""

    @abstractmethod
    def power_flow(self) -> PowerFlow:
        """A new AC power flow solver for this network."""

    @abstractmethod
    def usage_per_pu(self, bound: Floats) -> Floats:
        """[M]: the change in usage that equals one pu of voltage, or a whole rating, near the bounds [M]."""

    @abstractmethod
    def bound_at_ratings(self, ratings_kva: Floats) -> Floats:
        """The bounds ν, [M, T], if the rated branches have the ratings [branches, T] in place of their own."""

    @property
    def point_nodes(self) -> list[str]:
        """[K]: each connection point's node."""
        return self.point_names

    @cached_property
    def node_of_points(self) -> Ints:
        """[K]: the index in `nodes` of each connection point's node."""
        index = {node: at for at, node in enumerate(self.nodes)}
        return np.array([index[node] for node in self.point_nodes], dtype=np.int64)

    def run_flow(self, inverters: HomeInverters | None = None) -> RunFlow:
        """A new AC power flow solver for a run whose homes have these inverters."""
        if inverters and any(inverters.kva):
            raise InputError("inverters: this feeder's network model cannot solve Volt-VAr and Volt-Watt curves.")
        return RunFlow(self, self.power_flow())

    def point_v_pu(self, v_pu: Floats, port_v_pu: Floats | None) -> Floats:
        """[K]: the voltage that an inverter reads at each connection point, from those of an `AcFlow`."""
        return v_pu[self.node_of_points]

    def voltages_from(self, step: int, point_kw: Floats, point_kvar: Floats, settings: Floats | None = None) -> Floats:
        """`voltages_pu` in a window that starts at this step of a run, with any controls starting from `settings`."""
        return self.voltages_pu(point_kw, point_kvar)

    def bound_from(self, step: int, steps: int, ratings_kva: Floats | None = None) -> Floats:
        """The bounds ν, [M, T], in a window that starts at `step`. `ratings_kva` is as in `bound_at_ratings`."""
        if ratings_kva is None:
            return np.broadcast_to(self.bound[:, None], (len(self.constraints), steps))
        return self.bound_at_ratings(ratings_kva)

    def allowance(self, step: int, bound: Floats, point_load_kw: Floats, in_ac: bool) -> Floats | None:
        """[M, T]: how far a window's bounds [M, T] must be relaxed so that homes can draw their load [K, T].

        Only violations that load and generation outside the market cause are allowed for. None in a model whose limits
        are never relaxed.
        """
        return None

    def corrected_bound(self, bound: Floats, error: Floats, drawable_kw: Floats | None = None) -> Floats:
        """The bounds [M, T] after the AC correction for the errors [G, T].

        A bound is never tightened so far that homes cannot comply: they can always inject nothing, or draw some share
        of `drawable_kw` [K, T].
        """
        return np.maximum(bound + self.usage_error(error), np.where(bound > 0, _LEAST_ROOM * bound, -np.inf))

    @property
    def monitored_count(self) -> int:
        """The number G of monitored quantities. By default, each constraint's usage is one."""
        return len(self.constraints)

    def usage_error(self, error: Floats) -> Floats:
        """[M, T]: the error in each constraint's usage, from that in the monitored quantities [G, T]."""
        return error
