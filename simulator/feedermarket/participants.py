"""Participants that come with feedermarket. Name them in a scenario as "feedermarket.participants:HeatPump"."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from feedermarket_core.model.participant import Dynamics, Model, Participant, Steps

__all__ = ["FlexibleLoad", "HeatPump"]


@dataclass
class HeatPump(Participant):
    """Heats a house of one temperature. Leaving the comfort band has a cost, so the house never makes a window fail."""

    size_kw: float = 3.0  # electric
    cop: float = 3.0
    loss_kw_per_k: float = 0.2
    capacity_kwh_per_k: float = 5.0
    comfort_deg_c: tuple[float, float] = (19.0, 23.0)
    start_deg_c: float = 21.0
    outside_deg_c: tuple[float, float] = (5.0, 13.0)  # at 03:00 and at 15:00
    discomfort_c_per_k2h: float = 200.0

    def __post_init__(self) -> None:
        self.connection_kw = self.size_kw

    def dynamics(self, step_hours: float) -> Dynamics:
        """The inputs are the electric power and the temperature outside."""
        kept = np.exp(-step_hours * self.loss_kw_per_k / self.capacity_kwh_per_k)
        return Dynamics(a=[[kept]], b=[[(1 - kept) * self.cop / self.loss_kw_per_k, 1 - kept]], x0=[self.start_deg_c])

    def model(self, x: Any, u: Any, steps: Steps) -> Model:
        (power_kw, outside), inside, (low, high) = (u[0], u[1]), x[0, 1:], self.comfort_deg_c
        weather = np.interp(-np.cos(np.pi * (steps.hour_of_day - 3) / 12), (-1, 1), self.outside_deg_c)
        discomfort = cp.square(cp.pos(low - inside)) + cp.square(cp.pos(inside - high))
        return Model(
            power_kw=power_kw,
            utility_c=-steps.hours * self.discomfort_c_per_k2h * discomfort,
            constraints=[power_kw >= 0, power_kw <= self.size_kw, outside == weather],
        )


@dataclass
class FlexibleLoad(Participant):
    """Its first kWh is worth `value_c_per_kwh`, and one drawn at `halving_kw` is worth half of that."""

    size_kw: float = 10.0
    value_c_per_kwh: float = 30.0
    halving_kw: float = 1.0

    def __post_init__(self) -> None:
        self.connection_kw = self.size_kw

    def model(self, x: Any, u: Any, steps: Steps) -> Model:
        utility_c = steps.hours * self.value_c_per_kwh * self.halving_kw * cp.log1p(u[0] / self.halving_kw)
        return Model(power_kw=u[0], utility_c=utility_c, constraints=[u >= 0, u <= self.size_kw])
