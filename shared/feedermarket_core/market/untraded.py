"""Problem (6) where envelopes cannot be traded: g ≤ w for each aggregator, in place of Σg ≤ ν.

Each aggregator then has limit prices of its own, and no money moves for them.
"""

from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.market.certificate import CONSTRAINT_SHARE
from feedermarket_core.market.clearing import GENERAL_SOLVERS, Clearing, clear
from feedermarket_core.market.envelopes import Classes, Envelopes
from feedermarket_core.model.window import Window
from feedermarket_core.network.model import Constraint, LinearModel

_LEAST_SCALE_KW = 10.0  # so that an envelope has the tolerance of any other limit of an aggregator, 0.001 kW


class _IndividualLimits(LinearModel):
    """Each aggregator is a connection point, and has constraints of its own that only it loads."""

    def __init__(self, names: list[str], constraints: list[Constraint], owner: Ints, per_kva: Floats) -> None:
        """Constraint m is that of the aggregator `owner[m]`. `per_kva` [2, M] is its sensitivity to p and to q."""
        self.point_names, self.constraints = names, constraints
        self.per_kw, self.per_kvar = sensitivities = np.zeros((2, len(owner), len(names)))
        sensitivities[:, np.arange(len(owner)), owner] = per_kva
        self.bound = np.ones(len(owner))  # the window has the bounds


def envelope_scale(window: Window) -> Floats:
    """[M, T]: what an aggregator's excess over its envelope is measured against."""
    return np.maximum(window.scale / len(window.fleet), _LEAST_SCALE_KW * window.network.largest_sensitivity[:, None])


def clear_within(window: Window, envelopes: Envelopes, solver: str) -> Clearing:
    """Clears a window in which each aggregator must stay within its own envelope.

    `envelopes` cover the whole window. Tie-break levels are by aggregator, and no limit price is posted. Where the
    envelopes are limits in kW, those apply beside the shares, which then restrict only the reactive power.
    """
    network, (classes, member_of) = window.network, Classes.of(window)
    shares = np.stack([envelopes.shares(network, t) for t in range(window.steps)], axis=2)
    constraints, scale = network.constraints, envelope_scale(window)
    per_kw, per_kvar = network.sensitivities()
    if envelopes.import_limit_kw is not None:
        constraints = [*constraints, *(Constraint("thermal", name, 1.0) for name in ("export", "import"))]
        shares = np.concatenate([shares, np.stack([envelopes.p_kw, envelopes.import_limit_kw], axis=1)], axis=1)
        scale = np.pad(scale, ((0, 2), (0, 0)), constant_values=_LEAST_SCALE_KW)
        per_kw = np.vstack([per_kw, np.outer([1.0, -1.0], np.ones(per_kw.shape[1]))])
        per_kvar = np.pad(per_kvar, ((0, 2), (0, 0)))
    needed = np.zeros((len(classes.point) + 1, *scale.shape), bool)  # the last is for those who have left
    for at, point in enumerate(classes.point):
        p_range = window.fleet.p_min_kw[member_of == at].min(), classes.p_max_kw[at]
        q_range = np.array([classes.q_min_kvar[at], classes.q_max_kvar[at]])
        # A constraint that hardly depends on p limits it only loosely, so it must not count as implying others.
        is_faint = np.abs(per_kw[:, point]) * np.abs(p_range).max() < CONSTRAINT_SHARE / 10 * scale.min(axis=1)
        needed[at] = _needed(
            np.where(is_faint, 0.0, per_kw[:, point]), per_kvar[:, point], shares[at], p_range, q_range
        )
    needed[0, 0] = True  # a network needs a constraint
    owner, source = np.nonzero(needed.sum(axis=2)[member_of])
    names = [network.point_names[at] for at in window.point]
    per_kva = np.array([part[source, window.point[owner]] for part in (per_kw, per_kvar)])
    individual = replace(
        window,
        network=_IndividualLimits(names, [constraints[at] for at in source], owner, per_kva),
        point=np.arange(len(member_of)),
        moved_bound=shares[member_of[owner], source],
        given_scale=scale[source],
        implied=~needed[member_of[owner], source],
    )
    cleared = clear(individual, GENERAL_SOLVERS if solver == "auto" else solver)
    return replace(cleared, prices=replace(cleared.prices, limit_c=np.zeros(window.bound.shape)))


def _needed(per_kw: Floats, per_kvar: Floats, shares: Floats, p_range: tuple[float, float], q_range: Floats) -> Flags:
    """[M, T]: which of one class's constraints matter, as neither its connection nor another one implies them."""
    room = shares[None] - q_range[:, None, None] * per_kvar[:, None]  # [2, M, T], at both ends of the range of q
    needed = (per_kw == 0)[:, None] & (room.min(axis=0) < 0)
    for side, reach in ((per_kw > 0, p_range[1]), (per_kw < 0, -p_range[0])):
        edge = room[:, side] / np.abs(per_kw[side, None])
        order = np.argsort(edge[0], axis=0, kind="stable")
        first, second = (np.take_along_axis(end, order, axis=0) for end in edge)
        before = np.minimum.accumulate(np.vstack([np.full(shares.shape[1], np.inf), second]), axis=0)[:-1]
        kept = np.zeros(order.shape, bool)
        np.put_along_axis(kept, order, (second < before) & (np.minimum(first, second) < reach), axis=0)
        needed[side] = kept
    return needed
