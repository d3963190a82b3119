"""The AC correction: how far the linear model is from an AC power flow, and the bounds that make up for it."""

from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.receding import a_step_on
from feedermarket_core.network.model import NetworkModel


@dataclass(frozen=True)
class Correction:
    """The linear model's errors against an AC power flow over a window, and the AC losses."""

    error: Floats  # [G, T]: the linear model less the AC flow, in each of the network's monitored quantities
    losses_kw: Floats  # [T]

    @classmethod
    def none(cls, network: NetworkModel, steps: int) -> "Correction":
        return cls(np.zeros((network.monitored_count, steps)), np.zeros(steps))

    def applied(self, network: NetworkModel, bound: Floats, drawable_kw: Floats | None = None) -> Floats:
        """The bounds [M, T], each moved by the error in its constraint's usage."""
        return network.corrected_bound(bound, self.error, drawable_kw)

    def a_step_on(self, steps: int) -> "Correction":
        """The correction shifted by one step, for the next window of `steps` steps."""
        return Correction(a_step_on(self.error, steps), a_step_on(self.losses_kw, steps))
