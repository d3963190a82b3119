"""How a window cleared, by whatever means."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.certificate import Certificate
from feedermarket_core.model.window import Dispatch, Prices, Window
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_services.coordinator.roll_call import RollCall


@dataclass(frozen=True)
class Outcome:
    window: Window
    prices: Prices
    dispatch: Dispatch  # what the trades have to be
    upstream: Floats  # [2, T], kW and kvar
    certificate: Certificate
    solver: str
    details: dict[str, Any] = field(default_factory=dict)  # more fields of the notice

    def notice(self, roll_call: RollCall, solve_s: float) -> PriceNotice:
        window, prices, priced = self.window, self.prices, np.flatnonzero(self.prices.limit_c.any(axis=1))
        node_c_per_kwh, node_c_per_kvarh = prices.at_points(window.grid, window.step_hours)
        unsaid: dict[str, Any] = {
            "tie_c_per_kwh": 0.0,
            "p_level": [],
            "q_level": [],
            "failed_solvers": [],
            "iterations": 0,
        }
        return PriceNotice(
            step=roll_call.step,
            attempt=roll_call.attempt,
            energy_c_per_kwh=prices.energy_c_per_kwh.tolist(),
            reactive_c_per_kvarh=prices.reactive_c_per_kvarh.tolist(),
            priced_limits=[window.grid.rows[row] for row in priced],
            limit_c=prices.limit_c[priced],
            node_c_per_kwh=node_c_per_kwh,
            node_c_per_kvarh=node_c_per_kvarh,
            held=sorted(roll_call.held),
            solver=self.solver,
            solve_s=round(solve_s, 4),
            certificate=self.certificate.known(),
            **unsaid | self.details,
        )
