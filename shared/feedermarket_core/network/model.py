"""The network model: all that the market knows of a network.

It has K connection points, M linear constraints g(p, q) ≤ ν on their injections (equation (2)), and an AC power flow.
Its users may not assume a tree, one voltage for each bus, sensitivities of one sign, or a positive bound ν.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.network.feeder import Feeder

_LEAST_SCALE_KW = 1.0


@dataclass(frozen=True)
class Constraint:
    """One linear limit: on the square of a node's voltage, or on one side of the polygon inside a line's rating."""

    kind: Literal["v_max", "v_min", "thermal"]
    element: str  # the node, or for a line its far node
    scale: float  # positive, in its unit: the width of the range that the limited quantity may take
    phase: str | None = None  # None in a balanced model
    side: int | None = None  # of the polygon

    def __post_init__(self) -> None:
        if not self.scale > 0:
            raise ValueError(f"the scale of {self.name} is {self.scale}, and must be positive")

    @property
    def name(self) -> str:
        """As tables and messages show it. To get from a name to its constraint, use `constraint_index`."""
        return ":".join(str(part) for part in (self.kind, self.element, self.phase, self.side) if part is not None)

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
class AcFlow:
    """The solution of an AC power flow."""

    v_pu: Floats  # by node
    flow_kva: Floats  # by branch, at its more loaded end
    losses_kw: float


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
        """None where the network cannot carry these injections at any voltage."""

    def linearisation_error(self, point_kw: Floats, point_kvar: Floats) -> tuple[Floats, float]:
        """The linear model less the AC flow in each of the model's G monitored quantities, and the losses in kW."""


class LinearModel:
    """The constraints alone, which is all that clearing a window needs."""

    point_names: list[str]  # [K]
    constraints: list[Constraint]  # [M]
    per_kw: Floats  # [M, K], ∂g/∂p
    per_kvar: Floats  # [M, K], ∂g/∂q
    bound: Floats  # [M], ν: the room that the base case leaves to the market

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
        return np.array([self.point_index[name] for name in names], dtype=np.int64)

    @cached_property
    def largest_sensitivity(self) -> Floats:
        """[M]: the most that one kW or kvar anywhere uses of each constraint."""
        return np.maximum(np.abs(self.per_kw).max(axis=1), np.abs(self.per_kvar).max(axis=1))

    def usage(self, point_kw: Floats, point_kvar: Floats) -> Floats:
        """Σg, [M] or [M, T], of injections [K] or [K, T]."""
        return self.per_kw @ point_kw + self.per_kvar @ point_kvar

    def usage_of_each(self, point: Ints, p_kw: Floats, q_kvar: Floats, chosen: Ints | slice = slice(None)) -> Floats:
        """g, [n, chosen constraints], of n injections at the given connection points."""
        return self.per_kw[chosen].T[point] * p_kw[:, None] + self.per_kvar[chosen].T[point] * q_kvar[:, None]

    def scale_at(self, bound: Floats) -> Floats:
        """[M, T], positive: what an excess over the bounds [M, T] is measured against.

        It is the size of the bound in force, so a derated line is held to its new rating. It is at most the
        constraint's scale, and for a bound near zero it is what one kW uses.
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
    def __init__(self, feeder: Feeder, aggregator_nodes: Sequence[str]) -> None: ...

    @classmethod
    @abstractmethod
    def suits(cls, feeder: Feeder) -> bool:
        """Whether this is the model to use for the feeder."""

    @abstractmethod
    def voltages_pu(self, point_kw: Floats, point_kvar: Floats) -> Floats:
        """The linear model's voltages [nodes, T] of injections [K, T]."""

    @abstractmethod
    def power_flow(self) -> PowerFlow:
        """A new solver."""

    @abstractmethod
    def usage_per_pu(self, bound: Floats) -> Floats:
        """[M]: near the bounds [M], the usage that is one pu of voltage, or the whole of a rating."""

    @abstractmethod
    def bound_at_ratings(self, ratings_kva: Floats) -> Floats:
        """ν, [M, T], where the branches that have a rating have these instead, [branches, T]."""

    @property
    def monitored_count(self) -> int:
        """G. By default the AC error is measured in each constraint's usage."""
        return len(self.constraints)

    def usage_error(self, error: Floats) -> Floats:
        """[M, T]: the error in each constraint's usage, from that in the monitored quantities [G, T]."""
        return error
