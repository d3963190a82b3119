"""The rules by which an external participant's offer, and any worker's trade, is accepted or rejected."""

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Dispatch
from feedermarket_core.protocol.messages.aggregator import Trade

_MOST_CONNECTIONS = 100  # no power may be larger than this many times the connection
_MOST_WEIGHT = 1e4
_STRAY_SHARE = 5e-6  # of p_max. If all strayed this far the same way, half of the balance's tolerance would be left


def offer_fault(fleet: Fleet, connection_kw: float, stored_kwh: Floats | None) -> str | None:
    """The reason for rejecting an offer, or None if it is accepted.

    An offer must allow doing nothing and be of a home's size, so that nobody can make a window infeasible.
    """
    limits = np.concatenate([-fleet.p_min_kw, fleet.p_max_kw, -fleet.q_min_kvar, fleet.q_max_kvar])
    powers = np.vstack(
        [fleet.net_supply_kw, fleet.sheddable_kw, fleet.u_min_kw, fleet.u_max_kw, fleet.filled("clipped_kw")]
    )
    end_value = fleet.filled("end_value_c_per_kwh")
    weights = np.concatenate([fleet.wear_weight, fleet.terminal_weight, fleet.state_weight.ravel(), end_value])
    energies = np.concatenate([fleet.x0_kwh, fleet.x_min_kwh, fleet.x_max_kwh, fleet.target_kwh])
    if fleet.is_physical:
        return (
            "an external participant's storage follows equation (1), so the fields of physical storage must be left out"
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


def trade_fault(trade: Trade, fleet: Fleet, cleared: Dispatch, first: int) -> str | None:
    """The reason for rejecting a trade, or None. Its aggregators are those of `fleet` from index `first` on."""
    for name, low, high in (("p_kw", fleet.p_min_kw, fleet.p_max_kw), ("q_kvar", fleet.q_min_kvar, fleet.q_max_kvar)):
        due = getattr(cleared, name)
        for i, value in enumerate(getattr(trade, name), first):
            if value != due[i, 0]:
                allowed = _STRAY_SHARE * fleet.p_max_kw[i] + 1e-6
                if not low[i] - 1e-6 <= value <= high[i] + 1e-6:
                    return f"{name} is {value:g}, outside its offer of {low[i]:g} to {high[i]:g}"
                if abs(value - due[i, 0]) > allowed:
                    return f"{name} is {value:g}, more than {allowed:.2g} from the {due[i, 0]:.9g} that cleared"
    return None
