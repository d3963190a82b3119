"""Clearing where envelopes cannot be traded. Each aggregator has its own limit prices, and no money moves for them."""

from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.market.clearing import GENERAL_SOLVERS, Clearing, clear
from feedermarket_core.market.envelopes import Classes, Envelopes
from feedermarket_core.model.window import Window
from feedermarket_core.network.individual import IndividualLimits


def clear_within(window: Window, envelopes: Envelopes, solver: str, steps: int | None = None) -> Clearing:
    """`envelopes` cover the whole window. Levels and terms are each aggregator's own, and no limit price is posted."""
    grid, (classes, member_of) = window.grid, Classes.of(window)
    shares = np.stack([envelopes.shares(grid, t) for t in range(window.steps)], axis=2)
    matters = []
    for own, point in enumerate(classes.point):
        members = member_of == own
        p_range = window.fleet.p_min_kw[members].min(), classes.p_max_kw[own]
        q_range = np.array([classes.q_min_kvar[own], classes.q_max_kvar[own]])
        matters.append(_matters(grid.per_kw[:, point], grid.per_kvar[:, point], shares[own], p_range, q_range))
    matters[0][0] = True  # a grid needs a row
    matters.append(np.zeros_like(matters[0]))  # of those who have left
    rows = IndividualLimits.within(grid, window.point, [matters[own] for own in member_of])
    alone = replace(
        window, grid=rows, point=np.arange(len(member_of)), own_bound=shares[member_of[rows.owner], rows.source]
    )
    cleared = clear(alone, GENERAL_SOLVERS if solver == "auto" else solver, steps)
    return replace(cleared, prices=replace(cleared.prices, limit_c=np.zeros(window.bound.shape)))


def _matters(per_kw: Floats, per_kvar: Floats, shares: Floats, p_range: tuple[float, float], q_range: Floats) -> Flags:
    """[M, T]: all rows but those that the connection, or one other row, undercuts at both ends of the range of q."""
    room = shares[None] - q_range[:, None, None] * per_kvar[:, None]  # [2, M, T]
    matters = (per_kw == 0)[:, None] & (room.min(axis=0) < 0)
    for side, reach in ((per_kw > 0, p_range[1]), (per_kw < 0, -p_range[0])):
        edge = room[:, side] / np.abs(per_kw[side, None])
        order = np.argsort(edge[0], axis=0, kind="stable")
        first, second = (np.take_along_axis(end, order, axis=0) for end in edge)
        before = np.minimum.accumulate(np.vstack([np.full(shares.shape[1], np.inf), second]), axis=0)[:-1]
        kept = np.zeros(order.shape, bool)
        np.put_along_axis(kept, order, (second < before) & (np.minimum(first, second) < reach), axis=0)
        matters[side] = kept
    return matters
