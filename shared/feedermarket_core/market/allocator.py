"""Solves problem (3) for the operating envelopes.

As printed it maximises max(0, p) and is not convex. Here it is an export envelope, 0 ≤ p ≤ capability, found in two
stages: the largest total export, then the most even shares that still allow nearly all of it.
"""

from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import RunError
from feedermarket_core.market.certificate import CONSTRAINT_SHARE
from feedermarket_core.market.envelopes import Classes, Envelopes
from feedermarket_core.market.kw_limits import linear_limits
from feedermarket_core.model.window import SolverError
from feedermarket_core.network.model import LinearModel, has_both_signs
from feedermarket_core.solvers import qp
from feedermarket_core.solvers.even_shares import even_shares

EXPORT_KEPT = 0.999  # the default share of the largest total export that the second stage must allow

# With untraded envelopes, exports get this part of a constraint that both exports and imports can load.
_EXPORTS_PART = 0.5


class Allocator:
    """Solves (3) step by step. It caches the last window's steps, since the next window overlaps it."""

    def __init__(self, network: LinearModel, export_kept: float = EXPORT_KEPT, traded: bool = True) -> None:
        """Envelopes that cannot be `traded` are found at q = 0, so that no share is negative."""
        self._network, self._export_kept, self._traded = network, export_kept, traded
        self._solved: dict[bytes, Envelopes] = {}

    def allocate(self, classes: Classes, bound: Floats) -> Envelopes:
        """The envelopes within the bounds ν [M, T].

        A case with phases gets limits in kW instead, which are safe for any use in the linear model.
        """
        if self._network.needs_kw_limits:
            limits_kw = linear_limits(self._network, classes.applicants(), bound, "any_use")
            return Envelopes.of_kw_limits(self._network, classes, *limits_kw, bound)
        if not self._traded:
            classes = replace(classes, q_min_kvar=0 * classes.q_min_kvar, q_max_kvar=0 * classes.q_max_kvar)
        traits = b"".join(part.tobytes() for part in vars(classes).values() if part is not None and part.ndim == 1)
        solved, steps = {}, []
        for capability_kw, step_bound in zip(classes.capability_kw.T, bound.T, strict=True):
            key = traits + step_bound.tobytes() + (capability_kw.tobytes() if classes.claim is None else b"")
            if key not in solved:
                solved[key] = self._solved.get(key) or self._solve_step(classes, capability_kw, step_bound[:, None])
            steps.append(solved[key])
        self._solved = solved
        p_kw, q_kvar, level = (
            np.hstack([getattr(step, name) for step in steps]) for name in ("p_kw", "q_kvar", "level")
        )
        import_kw = None if self._traded else np.concatenate([step.import_kw for step in steps])
        return Envelopes(classes.point, p_kw, q_kvar, level, import_kw)

    def _solve_step(self, classes: Classes, capability_kw: Floats, bound: Floats) -> Envelopes:
        """`bound` is [M, 1]."""
        network, room = self._network, bound[:, 0]
        per_kw, per_kvar = (part[:, classes.point] for part in network.sensitivities())
        scale = network.scale_at(bound)[:, 0]
        if not self._traded:  # then nobody may count on a neighbour's export for relief, and imports need room too
            room = np.where(has_both_signs(per_kw), _EXPORTS_PART * room, room)
            per_kw = np.maximum(per_kw, 0)
        try:
            if classes.claim is None:
                sensitivity = np.stack([per_kw, per_kvar], axis=1)
                p_kw, q_kvar = _even_point(sensitivity, classes, capability_kw, room, scale, self._export_kept)
            else:
                p_kw, q_kvar = _by_claim(per_kw, classes, classes.claim, room), 0 * capability_kw
        except SolverError as error:
            raise RunError(f"no envelopes could be found: {error}.") from None
        envelopes = Envelopes.around(network, classes, p_kw[:, None], q_kvar[:, None], bound, self._traded)
        excess = (classes.size @ envelopes.shares(network, 0) - bound[:, 0]) / scale
        if not excess.max() <= CONSTRAINT_SHARE:
            name = network.constraints[excess.argmax()].name
            raise RunError(
                f"no envelopes could be found: {name} is broken in the base case, and no export relieves it."
            )
        return envelopes


def _by_claim(per_kw: Floats, classes: Classes, claim: Floats, bound: Floats) -> Floats:
    """[C]: the largest exports in proportion to the claims, each up to its connection, by bisection."""
    per_class_kw = per_kw * classes.size
    fits, too_much = 0.0, float((classes.p_max_kw / np.where(claim > 0, claim, np.inf)).max())
    for _ in range(60):
        middle = (fits + too_much) / 2
        if (per_class_kw @ np.minimum(middle * claim, classes.p_max_kw) <= bound).all():
            fits = middle
        else:
            too_much = middle
    return np.minimum(fits * claim, classes.p_max_kw)


def _even_point(
    sensitivity: Floats, classes: Classes, capability_kw: Floats, bound: Floats, scale: Floats, export_kept: float
) -> tuple[Floats, Floats]:
    """The p and q [C] that solve (3). `sensitivity` is [M, 2, C], to p and to q; `bound` and `scale` are [M].

    In the solvers, each class's p and q run from 0 to 1 over their ranges. Usage is scaled and shifted so that an equal
    share of every bound is 1, whatever the bound's sign.
    """
    weight = classes.size / classes.size.sum()
    low = np.stack([0 * capability_kw, classes.q_min_kvar])
    span = np.stack([capability_kw, classes.q_max_kvar - classes.q_min_kvar])
    per_unit = sensitivity * (classes.size.sum() / scale)[:, None, None]
    shift = (1 - bound / scale)[:, None]
    use, offset = per_unit * span, (per_unit * low).sum(axis=1) + shift
    full_export = np.stack([capability_kw, np.clip(0, classes.q_min_kvar, classes.q_max_kvar)])
    at_full_export = (per_unit * full_export).sum(axis=1) + shift
    if at_full_export.max() <= 1:
        return full_export[0], full_export[1]

    contested = (offset + np.maximum(use, 0).sum(axis=1)).max(axis=1) > 1  # any other constraint is shared equally
    use, offset = use[contested], offset[contested]
    exported = np.stack([weight * capability_kw / (weight @ capability_kw or 1.0), 0 * weight])
    largest = exported.sum()
    if (at_full_export @ weight).max() > 1:
        matrix, none = (use * weight).reshape(len(use), -1), np.zeros(low.size)
        within = np.full(len(use), -np.inf), 1 - offset @ weight
        largest = exported.ravel() @ qp.minimise(none, -exported.ravel(), (none, none + 1), matrix, within)
    least = min(export_kept * largest, largest - 1e-7)  # the solver needs room, also where all export is kept
    p_kw, q_kvar = low + span * even_shares(use, offset, weight, exported, least)
    return p_kw, q_kvar
