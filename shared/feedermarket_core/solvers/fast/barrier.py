"""The steps of Mehrotra's method for bounded variables: scalars y with LOW ≤ y ≤ HIGH that cost ½ QUAD y² + LIN y.

`variables` is [FIELDS, n]. The kernels here eliminate each bound's slack and dual from the Newton system, which leaves
a diagonal Hessian. The caller handles the linear equations between variables: subject to those, it writes the
DIRECTION d that minimises Σ ½ d² / INV_HESSIAN + RHS d. `solvers/mehrotra.py` describes the iteration.

Slacks are separate variables, so a start may lie outside the bounds, and equal bounds need no special case. The primal
regularisation `primal_reg` is added to the Hessian, and the dual regularisation `dual_reg` keeps each bound's part of
it below 1 / `dual_reg`. Both are proximal terms: they change the iterates, but not the optimum.

Among thousands of bounds, a few stop nearly every step. So a long step goes past the nearest ones. A slack or dual that
would turn negative is reflected, and what that leaves unmet joins the residuals, which the next step removes. This
halves the iterations. It has no proof of convergence, so a solve that takes long goes on with the usual short steps.

Tolerances and starting values are measured against three scales:

- `power_scale`: a typical power, in kW.
- `price_scale`: a typical price, in cents per kW and step.
- `wear_scale`: the change of price that moves a storage by that power against its wear. It is at most `price_scale`.
"""

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.jit import inner, kernel

VALUE, LOW, HIGH, QUAD, LIN = range(5)
SLACK_LOW, SLACK_HIGH, DUAL_LOW, DUAL_HIGH = range(5, 9)
TARGET_LOW, TARGET_HIGH = range(9, 11)  # what the Newton step aims at for slack × dual
RESIDUAL, INV_HESSIAN, RHS, DIRECTION = range(11, 15)
FIELDS = 15
# `start` turns each bound into the distance to it, which keeps its precision as it shrinks to nothing.
DISTANCE_LOW, DISTANCE_HIGH = LOW, HIGH

MOST_ITERATIONS = 150
MOST_LONG_STEPS = 40

_PREDICTOR_REACH, _CORRECTOR_REACH = 3.0, 2.0  # of a long step, as multiples of the step to the boundary
_LEAST_SIGMA_SHARE = 0.2  # of a short step's σ. Without it, μ can collapse while variables still have far to go
_REFLECTED = 0.3  # of what a slack or dual would be below zero
_KEPT_IN_A_SHIFT = 0.1  # the least share of a slack that is left after `shift`


@kernel
def regularisation(power_scale: float, price_scale: float, wear_scale: float) -> tuple[float, float]:
    """`dual_reg` and `primal_reg`."""
    return 1e-10 * power_scale / np.sqrt(price_scale * wear_scale), 1e-9 * wear_scale / power_scale


@kernel
def scaled_error(
    mu: float, primal_squares: float, dual_squares: float, power_scale: float, price_scale: float, wear_scale: float
) -> float:
    """The largest of μ and one aggregator's primal and dual residual norms, each as a multiple of its tolerance.

    Responses must add up to the balance, so prices have to be right to a small part of `wear_scale`, however large
    they are.
    """
    primal = np.sqrt(primal_squares) / (1e-7 * power_scale)
    dual = np.sqrt(dual_squares) / (1e-7 * wear_scale + 1e-13 * price_scale)
    return max(mu / (1e-12 * power_scale * wear_scale), primal, dual)


@inner
def _bound_direction(slack: float, dual: float, distance: float, target: float, dual_reg: float) -> tuple[float, float]:
    """The Newton direction of one bound's slack and dual. `distance` is that to the bound after a full step."""
    shortfall = target - slack * dual
    gained = distance - slack
    scale = 1.0 / (slack + dual_reg * dual)
    return (slack * gained + dual_reg * shortfall) * scale, (shortfall - dual * gained) * scale


@inner
def _bound_directions(variables: Floats, j: int, dual_reg: float) -> tuple[float, float, float, float]:
    """The Newton direction of variable j's lower slack and dual, and of its upper ones, given its DIRECTION."""
    direction = variables[DIRECTION, j]
    low = variables[DISTANCE_LOW, j] + direction
    high = variables[DISTANCE_HIGH, j] - direction
    d_slack_low, d_dual_low = _bound_direction(
        variables[SLACK_LOW, j], variables[DUAL_LOW, j], low, variables[TARGET_LOW, j], dual_reg
    )
    d_slack_high, d_dual_high = _bound_direction(
        variables[SLACK_HIGH, j], variables[DUAL_HIGH, j], high, variables[TARGET_HIGH, j], dual_reg
    )
    return d_slack_low, d_dual_low, d_slack_high, d_dual_high


@kernel
def start(variables: Floats, least_slack: float, mu: float) -> None:
    """Set the first slacks, and duals that make every slack × dual equal to `mu`."""
    for j in range(variables.shape[1]):
        variables[DISTANCE_LOW, j] = variables[VALUE, j] - variables[LOW, j]
        variables[DISTANCE_HIGH, j] = variables[HIGH, j] - variables[VALUE, j]
        variables[SLACK_LOW, j] = max(variables[DISTANCE_LOW, j], least_slack)
        variables[SLACK_HIGH, j] = max(variables[DISTANCE_HIGH, j], least_slack)
        variables[DUAL_LOW, j] = mu / variables[SLACK_LOW, j]
        variables[DUAL_HIGH, j] = mu / variables[SLACK_HIGH, j]


@inner
def shift(variables: Floats, j: int, change: float, mu: float) -> None:
    """After `start`: move variable j. Its slacks follow but stay positive, and each slack × dual becomes `mu`."""
    variables[VALUE, j] += change
    variables[DISTANCE_LOW, j] += change
    variables[DISTANCE_HIGH, j] -= change
    variables[SLACK_LOW, j] = max(variables[DISTANCE_LOW, j], _KEPT_IN_A_SHIFT * variables[SLACK_LOW, j])
    variables[SLACK_HIGH, j] = max(variables[DISTANCE_HIGH, j], _KEPT_IN_A_SHIFT * variables[SLACK_HIGH, j])
    variables[DUAL_LOW, j] = mu / variables[SLACK_LOW, j]
    variables[DUAL_HIGH, j] = mu / variables[SLACK_HIGH, j]


@kernel
def gradient(variables: Floats) -> tuple[float, float]:
    """Write the gradient of each variable's cost and bounds to RESIDUAL.

    Returns the complementarity Σ slack × dual, and the sum of the squared primal residuals, distance - slack.
    """
    complementarity = primal_squares = 0.0
    for j in range(variables.shape[1]):
        value = variables[VALUE, j]
        variables[RESIDUAL, j] = (
            variables[QUAD, j] * value + variables[LIN, j] - variables[DUAL_LOW, j] + variables[DUAL_HIGH, j]
        )
        complementarity += (
            variables[SLACK_LOW, j] * variables[DUAL_LOW, j] + variables[SLACK_HIGH, j] * variables[DUAL_HIGH, j]
        )
        primal_squares += (variables[DISTANCE_LOW, j] - variables[SLACK_LOW, j]) ** 2 + (
            variables[DISTANCE_HIGH, j] - variables[SLACK_HIGH, j]
        ) ** 2
    return complementarity, primal_squares


@kernel
def predict(variables: Floats, dual_reg: float, primal_reg: float) -> float:
    """Write INV_HESSIAN and the predictor's RHS, whose targets are zero. Returns the sum of the squared RESIDUAL."""
    dual_squares = 0.0
    for j in range(variables.shape[1]):
        variables[TARGET_LOW, j] = variables[TARGET_HIGH, j] = 0.0
    for j in range(variables.shape[1]):
        low = variables[DUAL_LOW, j] / (variables[SLACK_LOW, j] + dual_reg * variables[DUAL_LOW, j])
        high = variables[DUAL_HIGH, j] / (variables[SLACK_HIGH, j] + dual_reg * variables[DUAL_HIGH, j])
        variables[INV_HESSIAN, j] = 1.0 / (variables[QUAD, j] + primal_reg + low + high)
        variables[RHS, j] = (
            variables[RESIDUAL, j] + low * variables[DISTANCE_LOW, j] - high * variables[DISTANCE_HIGH, j]
        )
        dual_squares += variables[RESIDUAL, j] ** 2
    return dual_squares


@kernel
def correct(variables: Floats, target_mu: float, weight: float, dual_reg: float) -> None:
    """Write the corrector's RHS, whose targets are `target_mu` - `weight` × the predictor's Δslack × Δdual."""
    for j in range(variables.shape[1]):
        d_slack_low, d_dual_low, d_slack_high, d_dual_high = _bound_directions(variables, j, dual_reg)
        low = target_mu - weight * d_slack_low * d_dual_low
        high = target_mu - weight * d_slack_high * d_dual_high
        variables[TARGET_LOW, j], variables[TARGET_HIGH, j] = low, high
        variables[RHS, j] += high / (variables[SLACK_HIGH, j] + dual_reg * variables[DUAL_HIGH, j])
        variables[RHS, j] -= low / (variables[SLACK_LOW, j] + dual_reg * variables[DUAL_LOW, j])


def lean(variables: Floats, extra_mu: Floats, dual_reg: float) -> None:
    """After `correct`: raise the target of the upper bound by `extra_mu`, or where that is negative of the lower one.

    The central path then keeps further from that bound. It still ends at an optimum.
    """
    low, high = np.maximum(-extra_mu, 0), np.maximum(extra_mu, 0)
    variables[TARGET_LOW] += low
    variables[TARGET_HIGH] += high
    variables[RHS] += high / (variables[SLACK_HIGH] + dual_reg * variables[DUAL_HIGH])
    variables[RHS] -= low / (variables[SLACK_LOW] + dual_reg * variables[DUAL_LOW])


@kernel
def ratio_test(variables: Floats, dual_reg: float) -> tuple[float, float, float]:
    """1 / (the step to the boundary along DIRECTION), and the terms in α and α² of Σ slack × dual after a step α."""
    inverse_step_bits = np.float32(0.0).view(np.int32)
    linear = square = 0.0
    for j in range(variables.shape[1]):
        d_slack_low, d_dual_low, d_slack_high, d_dual_high = _bound_directions(variables, j, dual_reg)
        low = max(-d_slack_low / variables[SLACK_LOW, j], -d_dual_low / variables[DUAL_LOW, j])
        high = max(-d_slack_high / variables[SLACK_HIGH, j], -d_dual_high / variables[DUAL_HIGH, j])
        # Positive floats are ordered as their bits are, and a maximum over integers vectorises.
        inverse_step_bits = max(inverse_step_bits, np.float32(max(low, high)).view(np.int32))
        linear += d_slack_low * variables[DUAL_LOW, j] + d_dual_low * variables[SLACK_LOW, j]
        linear += d_slack_high * variables[DUAL_HIGH, j] + d_dual_high * variables[SLACK_HIGH, j]
        square += d_slack_low * d_dual_low + d_slack_high * d_dual_high
    return float(np.float64(np.int32(inverse_step_bits).view(np.float32))), linear, square


@inner
def _moved(positive: float, change: float, kept: float) -> float:
    return max(positive + change, kept * positive, -_REFLECTED * (positive + change))


@kernel
def advance(variables: Floats, step: float, kept: float, dual_reg: float) -> None:
    """Move every value, slack and dual by `step` times its Newton direction. The last two keep the share `kept`."""
    for j in range(variables.shape[1]):
        d_slack_low, d_dual_low, d_slack_high, d_dual_high = _bound_directions(variables, j, dual_reg)
        change = step * variables[DIRECTION, j]
        variables[VALUE, j] += change
        variables[DISTANCE_LOW, j] += change
        variables[DISTANCE_HIGH, j] -= change
        variables[SLACK_LOW, j] = _moved(variables[SLACK_LOW, j], step * d_slack_low, kept)
        variables[DUAL_LOW, j] = _moved(variables[DUAL_LOW, j], step * d_dual_low, kept)
        variables[SLACK_HIGH, j] = _moved(variables[SLACK_HIGH, j], step * d_slack_high, kept)
        variables[DUAL_HIGH, j] = _moved(variables[DUAL_HIGH, j], step * d_dual_high, kept)


@kernel
def centring(
    complementarity: float, inverse_step: float, linear: float, square: float, is_long: bool
) -> tuple[float, float]:
    """The centring parameter σ and the weight of the second-order term, from the predictor's `ratio_test`."""
    step = 1.0 / max(inverse_step, 1.0)
    sigma = max(1.0 + step * (linear + step * square) / complementarity, 0.0) ** 3
    if is_long:
        step = 1.0 / max(inverse_step / _PREDICTOR_REACH, 1.0)
        sigma = max(max(1.0 + step * (linear + step * square) / complementarity, 0.0) ** 3, _LEAST_SIGMA_SHARE * sigma)
    return min(max(sigma, 1e-4), 1.0), min(1.0, 4.0 * step * step + 0.5 * step)


@kernel
def step_length(inverse_step: float, sigma: float, is_long: bool) -> tuple[float, float]:
    """The length of the step, which is at most 1, and the share that `advance` keeps.

    A short step is 97% to 99.9% of the step to the boundary. A smaller σ goes closer.
    """
    margin = min(max(sigma, 1e-4 if is_long else 1e-3), 0.03)
    if is_long:
        return min(1.0, (1.0 - margin) / max(inverse_step / _CORRECTOR_REACH, 0.5)), 3 * margin
    return min(1.0, (1.0 - margin) / max(inverse_step, 0.5)), 0.0
