"""The warm start of problem (6): a point near the central path at a small μ, found from a guess at its solution.

At given prices the problem decomposes. Each aggregator follows its own central path, which is far cheaper than an
iteration of the whole, and each of the market's variables has a closed form. That gives the primal and the dual of
every variable. Only the equations between them are left unmet, by as much as the guess is wrong.

A price of zero does not say how much solar is spilled, or what reactive power flows. If the guess has a dispatch, it
gives the spill where the energy price is near zero, and the reactive power everywhere. Without one, the first iterate
violates many constraints that never bind, and the solver has to carry them all.

The constants took the fewest iterations on the default day and on three low-voltage streets.
"""

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.model.window import Prices, Window
from feedermarket_core.solvers.fast import barrier
from feedermarket_core.solvers.fast.barrier import (
    DISTANCE_HIGH,
    DUAL_HIGH,
    DUAL_LOW,
    FIELDS,
    HIGH,
    LIN,
    LOW,
    SLACK_HIGH,
    SLACK_LOW,
    VALUE,
)

MU_SHARE = 1e-3  # of the power scale times the price scale
# The least slacks, in the power scale times the barrier's weight.
REACTIVE_SLACK, UPSTREAM_SLACK, USAGE_SLACK = 0.03, 0.1, 1.5

_LEAST_PRICE = 5.0  # in μ over the power scale
_GUESSED_SHARE = 0.9  # the rest is the central value, which keeps a variable off its bounds


def point_prices(window: Window, guess: Prices) -> Floats:
    """[T, 2, K + 1]: the prices that the guess gives at the points and at the root, in cents per kW and step."""
    at_root = np.array([guess.energy_c_per_kwh, guess.reactive_c_per_kvarh])[:, None]
    at_points = np.array(guess.at_points(window.network, window.step_hours))
    return window.step_hours * np.concatenate([at_points, at_root], axis=1).transpose(2, 0, 1)


def is_near_zero(energy_price: Floats, mu: float, power_scale: float) -> Flags:
    return np.abs(energy_price) < _LEAST_PRICE * mu / power_scale


def off_zero(energy_price: Floats, mu: float, power_scale: float) -> Floats:
    """The prices, with those near zero raised as on the central path. At zero, homes would buy power to spill it."""
    return np.where(is_near_zero(energy_price, mu, power_scale), _LEAST_PRICE * mu / power_scale, energy_price)


def central_value(variables: Floats, price: Floats, mu: float, lean: Floats | float = 0.0) -> Floats:
    """Where variables with no cost of their own lie on the central path at this `price`.

    The barrier of the upper bound has the weight 1 + `lean`, or where that is negative the lower one has 1 - `lean`.
    """
    on_low, on_high, width = 1 + np.maximum(-lean, 0), 1 + np.maximum(lean, 0), variables[HIGH] - variables[LOW]
    pull = price * width / mu
    # The share s of the width solves pull + on_low / s = on_high / (1 - s).
    root = np.sqrt((pull + on_low - on_high) ** 2 + 4 * on_low * on_high)
    denominator = on_low + on_high + np.abs(pull) + root
    below, above = 2 * on_low / denominator, 2 * on_high / denominator
    return variables[LOW] + width * np.where(pull < 0, below, 1 - above)


def towards(variables: Floats, guessed: Floats) -> Floats:
    """The variables' values, moved most of the way to the `guessed` ones. They stay within their bounds."""
    within = np.clip(guessed, variables[LOW], variables[HIGH])
    return variables[VALUE] + _GUESSED_SHARE * (within - variables[VALUE])


def lean(variables: Floats, lean: Floats) -> None:
    """After `start`: raise the duals of the bounds whose barriers have more weight, as in `central_value`."""
    variables[DUAL_LOW] *= 1 + np.maximum(-lean, 0)
    variables[DUAL_HIGH] *= 1 + np.maximum(lean, 0)


def start(variables: Floats, price: Floats, least_slack: float, mu: float) -> None:
    """Like `barrier.start`, but a bound that holds a variable back at this `price` gets the dual that it has there."""
    barrier.start(variables.reshape(FIELDS, -1), least_slack, mu)
    gain = price - variables[LIN]
    for slack, dual, held_by in ((SLACK_LOW, DUAL_LOW, -gain), (SLACK_HIGH, DUAL_HIGH, gain)):
        variables[dual] = np.maximum(variables[dual], held_by)
        variables[slack] = mu / variables[dual]


def start_usage(usage: Floats, limit_price: Floats, least_slack: float, mu: float) -> None:
    """Set the upper bounds' duals to the constraints' guessed prices, or else to those of a wide slack."""
    usage[DUAL_HIGH] = np.maximum(limit_price, mu / np.maximum(usage[DISTANCE_HIGH], least_slack))
    usage[SLACK_HIGH] = mu / usage[DUAL_HIGH]
