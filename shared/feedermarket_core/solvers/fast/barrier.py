"""Mehrotra's predictor and corrector for cells: scalars y with LOW ≤ y ≤ HIGH that cost ½ QUAD y² + LIN y.

`cells` is [FIELDS, n]. Linear relations tie cells to each other, and their owner solves those: given each cell's
COMPLIANCE and FORCE, it writes the MOVE that minimises Σ ½ move² / compliance + force × move.

Slacks are variables of their own, so a start may lie outside the bounds, and equal bounds need no special case.
`give` and `drag` are proximal terms that cap and floor a cell's stiffness. They bend the path, not the optimum.
"""

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.solvers.fast.jit import inner, kernel

VALUE, LOW, HIGH, QUAD, LIN = range(5)
SLACK_LOW, SLACK_HIGH, DUAL_LOW, DUAL_HIGH, AIM_LOW, AIM_HIGH = range(5, 11)
RESIDUAL, COMPLIANCE, FORCE, MOVE = range(11, 15)
FIELDS = 15
# `start` turns each bound into the distance to it, which keeps its precision as it shrinks to nothing.
ROOM_LOW, ROOM_HIGH = LOW, HIGH

MOST_ITERATIONS = 150


@kernel
def proximal_terms(power: float, worth: float, fine: float) -> tuple[float, float]:
    """`give` and `drag`, from a typical power and price, and the price gap that moves a storage by that power."""
    return 1e-10 * power / np.sqrt(worth * fine), 1e-9 * fine / power


@kernel
def distance(product: float, slack_errors: float, residuals: float, power: float, worth: float, fine: float) -> float:
    """The largest of one aggregator's errors, as a multiple of its tolerance.

    Responses must add up to the balance, so prices have to be right to a small part of `fine`, however large they are.
    """
    primal, dual = np.sqrt(slack_errors) / (1e-7 * power), np.sqrt(residuals) / (1e-7 * fine + 1e-13 * worth)
    return max(product / (1e-12 * power * fine), primal, dual)


@inner
def _moves(slack: float, dual: float, room: float, aim: float, give: float) -> tuple[float, float]:
    """Newton moves of a slack and its dual, where `room` is the distance to the bound after the cell's move."""
    missing, gained = aim - slack * dual, room - slack
    scale = 1.0 / (slack + give * dual)
    return (slack * gained + give * missing) * scale, (missing - dual * gained) * scale


@inner
def _both_moves(cells: Floats, j: int, move: float, give: float) -> tuple[float, float, float, float]:
    low, high = cells[ROOM_LOW, j] + move, cells[ROOM_HIGH, j] - move
    slack_low, dual_low = _moves(cells[SLACK_LOW, j], cells[DUAL_LOW, j], low, cells[AIM_LOW, j], give)
    slack_high, dual_high = _moves(cells[SLACK_HIGH, j], cells[DUAL_HIGH, j], high, cells[AIM_HIGH, j], give)
    return slack_low, dual_low, slack_high, dual_high


@kernel
def start(cells: Floats, margin: float, centre: float) -> None:
    """Slacks of at least `margin`, and duals that make every product `centre`."""
    for j in range(cells.shape[1]):
        cells[ROOM_LOW, j] = cells[VALUE, j] - cells[LOW, j]
        cells[ROOM_HIGH, j] = cells[HIGH, j] - cells[VALUE, j]
        cells[SLACK_LOW, j] = max(cells[ROOM_LOW, j], margin)
        cells[SLACK_HIGH, j] = max(cells[ROOM_HIGH, j], margin)
        cells[DUAL_LOW, j] = centre / cells[SLACK_LOW, j]
        cells[DUAL_HIGH, j] = centre / cells[SLACK_HIGH, j]


@kernel
def gradient(cells: Floats) -> tuple[float, float]:
    """Write each cell's own gradient to RESIDUAL. Returns Σ slack × dual, and the squared errors of the slacks."""
    products = errors = 0.0
    for j in range(cells.shape[1]):
        value = cells[VALUE, j]
        cells[RESIDUAL, j] = cells[QUAD, j] * value + cells[LIN, j] - cells[DUAL_LOW, j] + cells[DUAL_HIGH, j]
        products += cells[SLACK_LOW, j] * cells[DUAL_LOW, j] + cells[SLACK_HIGH, j] * cells[DUAL_HIGH, j]
        errors += (cells[ROOM_LOW, j] - cells[SLACK_LOW, j]) ** 2 + (cells[ROOM_HIGH, j] - cells[SLACK_HIGH, j]) ** 2
    return products, errors


@kernel
def predict(cells: Floats, give: float, drag: float) -> float:
    """Aim every product at zero. Returns the squared residuals."""
    errors = 0.0
    for j in range(cells.shape[1]):
        cells[AIM_LOW, j] = cells[AIM_HIGH, j] = 0.0
    for j in range(cells.shape[1]):
        low = cells[DUAL_LOW, j] / (cells[SLACK_LOW, j] + give * cells[DUAL_LOW, j])
        high = cells[DUAL_HIGH, j] / (cells[SLACK_HIGH, j] + give * cells[DUAL_HIGH, j])
        cells[COMPLIANCE, j] = 1.0 / (cells[QUAD, j] + drag + low + high)
        cells[FORCE, j] = cells[RESIDUAL, j] + low * cells[ROOM_LOW, j] - high * cells[ROOM_HIGH, j]
        errors += cells[RESIDUAL, j] ** 2
    return errors


@kernel
def correct(cells: Floats, centre: float, trust: float, give: float) -> None:
    """Aim every product at `centre`, less `trust` times the second-order error of the predictor's MOVE."""
    for j in range(cells.shape[1]):
        slack_low, dual_low, slack_high, dual_high = _both_moves(cells, j, cells[MOVE, j], give)
        low, high = centre - trust * slack_low * dual_low, centre - trust * slack_high * dual_high
        cells[AIM_LOW, j], cells[AIM_HIGH, j] = low, high
        cells[FORCE, j] += high / (cells[SLACK_HIGH, j] + give * cells[DUAL_HIGH, j])
        cells[FORCE, j] -= low / (cells[SLACK_LOW, j] + give * cells[DUAL_LOW, j])


@kernel
def reach(cells: Floats, give: float) -> tuple[float, float, float]:
    """1 / (the longest step α along MOVE), and the terms in α and α² of Σ slack × dual after it."""
    steepest = np.float32(0.0).view(np.int32)
    linear = square = 0.0
    for j in range(cells.shape[1]):
        slack_low, dual_low, slack_high, dual_high = _both_moves(cells, j, cells[MOVE, j], give)
        low = max(-slack_low / cells[SLACK_LOW, j], -dual_low / cells[DUAL_LOW, j])
        high = max(-slack_high / cells[SLACK_HIGH, j], -dual_high / cells[DUAL_HIGH, j])
        # Positive floats are ordered as their bits are, and a maximum over integers vectorises.
        steepest = max(steepest, np.float32(max(low, high)).view(np.int32))
        linear += slack_low * cells[DUAL_LOW, j] + dual_low * cells[SLACK_LOW, j]
        linear += slack_high * cells[DUAL_HIGH, j] + dual_high * cells[SLACK_HIGH, j]
        square += slack_low * dual_low + slack_high * dual_high
    return float(np.float64(np.int32(steepest).view(np.float32))), linear, square


@kernel
def advance(cells: Floats, step: float, give: float) -> None:
    for j in range(cells.shape[1]):
        slack_low, dual_low, slack_high, dual_high = _both_moves(cells, j, cells[MOVE, j], give)
        move = step * cells[MOVE, j]
        cells[VALUE, j] += move
        cells[ROOM_LOW, j] += move
        cells[ROOM_HIGH, j] -= move
        cells[SLACK_LOW, j] += step * slack_low
        cells[DUAL_LOW, j] += step * dual_low
        cells[SLACK_HIGH, j] += step * slack_high
        cells[DUAL_HIGH, j] += step * dual_high


@kernel
def centring(products: float, steepest: float, linear: float, square: float) -> tuple[float, float]:
    """From the predictor's `reach`: the share of today's products to aim at, and the trust in its second order."""
    step = 1.0 / max(steepest, 1.0)
    left = max(1.0 + step * (linear + step * square) / products, 0.0)
    return min(max(left**3, 1e-4), 1.0), min(1.0, 4.0 * step * step + 0.5 * step)


@kernel
def step_length(steepest: float, share: float) -> float:
    """Most of the way to the nearest bound: the further the predictor got, the closer."""
    return min(1.0, (1.0 - min(max(share, 1e-3), 0.03)) / max(steepest, 0.5))
