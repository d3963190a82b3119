"""What an outside participant is sent, and what its offer must keep to. `docs/protocol.md` is its manual."""

from datetime import datetime
from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.protocol.messages.base import Message

_MOST_CONNECTIONS = 100  # no power may be larger than this many times the connection
_MOST_WEIGHT = 1e4


class CallForOffer(Message):
    """A round opens. Answer with an offer."""

    kind: Literal["call_for_offer"] = "call_for_offer"
    sender: Literal["coordinator"] = "coordinator"
    time: datetime
    """The simulated start of the step."""
    step_hours: float
    window_steps: int
    """T, the steps that the offer must cover."""
    node: str
    connection_kw: float
    """The offer's limits on p and q must lie within this, either way."""
    stored_kwh: list[float] | None
    """What the offer's x0_kwh must be. Null before the first offer that was cleared."""


class CallForTrade(Message):
    """The prices at the participant's node. Answer with a trade of the same step and attempt."""

    kind: Literal["call_for_trade"] = "call_for_trade"
    sender: Literal["coordinator"] = "coordinator"
    energy_c_per_kwh: list[float]
    """[T]"""
    reactive_c_per_kvarh: list[float]
    """[T]"""
    lost_load_c_per_kwh: float
    tie_c_per_kwh: float
    """Prices that are this close count as equal."""
    p_level: float
    """Of all optimal p, take the one nearest to p_level × (p_max - p_min)."""
    q_level: float


class Refusal(Message):
    """What the participant just sent changed nothing. It may try again until the deadline."""

    kind: Literal["refusal"] = "refusal"
    sender: Literal["coordinator"] = "coordinator"
    reason: str


class Receipt(Message):
    """The round is settled."""

    kind: Literal["receipt"] = "receipt"
    sender: Literal["coordinator"] = "coordinator"
    p_kw: float
    q_kvar: float
    energy_income_c: float
    reactive_income_c: float
    limit_income_c: float
    held: str | None
    """Why the participant was held at a default, if it was."""


def offer_fault(fleet: Fleet, connection_kw: float, stored_kwh: Floats | None) -> str | None:
    """An offer must allow doing nothing, and be of a home's size, so that nobody can make a window insoluble."""
    limits = np.concatenate([-fleet.p_min_kw, fleet.p_max_kw, -fleet.q_min_kvar, fleet.q_max_kvar])
    powers = np.vstack([fleet.net_supply_kw, fleet.sheddable_kw, fleet.u_min_kw, fleet.u_max_kw])
    weights = np.concatenate([fleet.wear_weight, fleet.terminal_weight, fleet.state_weight.ravel()])
    energies = np.concatenate([fleet.x0_kwh, fleet.x_min_kwh, fleet.x_max_kwh, fleet.target_kwh])
    if fleet.is_physical:
        return (
            "an outside participant's storage follows equation (1), so the fields of physical storage must be left out"
        )
    if limits.min() < 0 or limits.max() > connection_kw:
        return f"the ranges of p and q must hold zero, and lie within ±{connection_kw:g}"
    if (fleet.u_min_kw > 0).any() or (fleet.u_max_kw < 0).any():
        return "the range of each storage's power must hold zero"
    if (fleet.net_supply_kw + fleet.sheddable_kw).min() < -1e-9:
        return "sheddable_kw must cover any negative net_supply_kw"
    if max(np.abs(powers).max(), np.abs(energies).max(initial=0)) > (most := _MOST_CONNECTIONS * connection_kw):
        return f"no power or energy may exceed {most:g} kW or kWh"
    if weights.max(initial=0) > _MOST_WEIGHT or fleet.wear_weight.min(initial=1) < 1 / _MOST_WEIGHT:
        return f"no weight may exceed {_MOST_WEIGHT:g}, and wear_weight must be at least {1 / _MOST_WEIGHT:g}"
    if stored_kwh is not None and (
        fleet.x0_kwh.shape != stored_kwh.shape or np.abs(fleet.x0_kwh - stored_kwh).max(initial=0) > DEVICE_LIMIT_KW
    ):
        return f"x0_kwh must be {stored_kwh.tolist()}, where the last round left it"
    return None
