"""The AC correction: how far the linear model is from an AC power flow, and the bounds that make up for it."""

from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.receding import a_step_on
from feedermarket_core.network.model import NetworkModel, PowerFlow

_LEAST_ROOM = 0.02  # of a positive bound, so that doing nothing stays feasible


@dataclass(frozen=True)
class Correction:
    error: Floats  # [G, T]: the linear model less the AC flow, in each of the network's monitored quantities
    losses_kw: Floats  # [T]

    @classmethod
    def none(cls, network: NetworkModel, steps: int) -> "Correction":
        return cls(np.zeros((network.monitored_count, steps)), np.zeros(steps))

    @classmethod
    def measure(cls, power_flow: PowerFlow, point_kw: Floats, point_kvar: Floats) -> "Correction":
        """At the injections [K, T]."""
        found = [power_flow.linearisation_error(kw, kvar) for kw, kvar in zip(point_kw.T, point_kvar.T, strict=True)]
        return cls(np.transpose([error for error, _ in found]), np.array([losses_kw for _, losses_kw in found]))

    def applied(self, network: NetworkModel, bound: Floats) -> Floats:
        """The bounds [M, T], each moved by the error in its constraint's usage."""
        return np.maximum(bound + network.usage_error(self.error), np.where(bound > 0, _LEAST_ROOM * bound, -np.inf))

    def a_step_on(self, steps: int) -> "Correction":
        return Correction(a_step_on(self.error, steps), a_step_on(self.losses_kw, steps))
