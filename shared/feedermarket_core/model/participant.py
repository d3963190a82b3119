"""The classes with which a user writes a custom participant. `docs/participants.md` is the manual."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from feedermarket_core.base.arrays import Floats

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True)
class Dynamics:
    """The linear dynamics x' = A x + B u from one step to the next, for n states and m inputs."""

    a: ArrayLike  # [n, n]
    b: ArrayLike  # [n, m]
    x0: ArrayLike  # [n], at the start of the run


@dataclass(frozen=True)
class Steps:
    """The T steps of a window."""

    hours: float  # the length of each
    times: Sequence[datetime]  # [T], their starts
    hour_of_day: Floats  # [T], their middles on the wall clock


@dataclass(frozen=True)
class Model:
    """A participant's power, utility and constraints over one window, as CVXPY expressions of x and u."""

    power_kw: "cp.Expression"  # [T], drawn from the grid; affine or convex
    utility_c: "cp.Expression"  # [T], in cents; concave
    constraints: Sequence["cp.Constraint"] = ()
    terminal_c: "cp.Expression | float" = 0.0  # what the last state is worth; concave


class Participant(ABC):
    """The base class of a custom participant.

    A scenario's `parameters` are passed to the constructor by name. An instance must keep no state between calls.
    """

    connection_kw: float = 15.0
    """The most that it can buy or sell."""

    export_kw: float = 0.0
    """The most that it might want to sell. The network operator sizes its envelope by this."""

    def dynamics(self, step_hours: float) -> Dynamics:
        """How the state moves from step to step. By default there is one input, and a state that is not used."""
        return Dynamics(a=[[0.0]], b=[[0.0]], x0=[0.0])

    @abstractmethod
    def model(self, x: Any, u: Any, steps: Steps) -> Model:
        """The participant's problem over one window.

        `x` [n, T + 1] and `u` [m, T] are CVXPY variables, which already follow the dynamics.
        """
