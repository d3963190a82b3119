"""Envelopes as networks issue them: an export and an import limit for each connection.

With phases, an export raises some voltages and lowers others. Limits that are safe for "any_use" hold whatever part of
their own the neighbours use: a connection counts with b = max(a × export, -a × import) in a constraint with the
sensitivity a. Those for "full_use" hold with all at their export limit, and with all at their import limit.

This module has the three stages in which limits go out, and `linear_limits`. `ac_limits.py` has `ac_safe_limits`, and
`worst_use.py` has `worst_excess`, which checks limits in AC.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.network.model import LinearModel

SafeFor = Literal["any_use", "full_use"]
Limits = tuple[Floats, Floats]  # export and import in kW, [C, T] each

_BISECTIONS = 40


@dataclass(frozen=True)
class Applicants:
    """C classes of alike aggregators, over T steps. Every kW is for one member of the class."""

    point: Ints  # [C]
    size: Ints  # [C], members
    homes: Floats  # [C], homes in a member
    load_kw: Floats  # [C, T], forecast uncontrolled import
    claim: Floats  # [C, T], export limits are in proportion to it; may be zero
    most_export_kw: Floats  # [C, T]
    most_import_kw: Floats  # [C, T]


@dataclass(frozen=True)
class Stage:
    """Limits that rise with one level in each step, from 0 to `most` [T]."""

    limits_at: Callable[[Floats], Limits]
    most: Floats


def in_stages(applicants: Applicants, safe_for: SafeFor, largest: Callable[[Stage], Floats]) -> Limits:
    """The limits after all three stages. `largest` gives a stage's largest safe level, [T]."""
    most_export_kw, most_import_kw = np.maximum(applicants.most_export_kw, 0), np.maximum(applicants.most_import_kw, 0)
    load_kw, claim = np.clip(applicants.load_kw, 0, most_import_kw), np.maximum(applicants.claim, 0)
    homes = applicants.homes[:, None]

    def raised(limits_at: Callable[[Floats], Limits], most: Floats) -> Limits:
        return limits_at(largest(Stage(limits_at, most)))

    _, needed_kw = raised(lambda share: (0 * load_kw, share * load_kw), np.ones(load_kw.shape[1]))
    most_per_claim = (most_export_kw / np.where(claim > 0, claim, np.inf)).max(axis=0, initial=0.0)
    export_kw, _ = raised(lambda per_claim: (np.minimum(per_claim * claim, most_export_kw), needed_kw), most_per_claim)
    start_kw = needed_kw if safe_for == "any_use" else 0.0
    return raised(
        lambda per_home_kw: (export_kw, np.clip(start_kw + per_home_kw * homes, needed_kw, most_import_kw)),
        ((most_import_kw - start_kw) / homes).max(axis=0, initial=0.0),
    )


def linear_limits(network: LinearModel, applicants: Applicants, bound: Floats, safe_for: SafeFor) -> Limits:
    """The largest limits that keep the bounds [M, T] in the linear model. A bound below zero counts as zero."""
    room = np.maximum(bound, 0)
    return in_stages(applicants, safe_for, lambda stage: _largest_safe(network, applicants, room, safe_for, stage))


def most_used(network: LinearModel, point: Ints, size: Ints, export_kw: Floats, import_kw: Floats) -> Floats:
    """Σb, [M, T]: the most that all classes can use of each constraint inside their limits [C, T]."""
    blocks = (network.sensitivities(block)[0][:, point] * size for block in network.blocks())
    return np.vstack([_used(per_kw, (export_kw, import_kw), "any_use") for per_kw in blocks])


def _used(per_kw: Floats, limits: Limits, safe_for: SafeFor) -> Floats:
    export_kw, import_kw = limits
    if safe_for == "full_use":
        return np.maximum(per_kw @ export_kw, -per_kw @ import_kw)
    by_export = np.maximum(per_kw, 0)
    return by_export @ export_kw + (by_export - per_kw) @ import_kw


def _largest_safe(
    network: LinearModel, applicants: Applicants, bound: Floats, safe_for: SafeFor, stage: Stage
) -> Floats:
    most = stage.most
    for block in network.blocks():
        per_kw = network.sensitivities(block)[0][:, applicants.point] * applicants.size
        room = np.maximum(bound[block], _used(per_kw, stage.limits_at(0 * most), safe_for)) * (1 + 1e-12)
        is_over = _used(per_kw, stage.limits_at(most), safe_for) > room
        if not is_over.any():
            continue
        contested = is_over.any(axis=1)
        per_kw, room = per_kw[contested], room[contested]
        fits, too_much = np.where(is_over.any(axis=0), 0.0, most), most
        for _ in range(_BISECTIONS):
            middle = (fits + too_much) / 2
            is_safe = (_used(per_kw, stage.limits_at(middle), safe_for) <= room).all(axis=0)
            fits, too_much = np.where(is_safe, middle, fits), np.where(is_safe, too_much, middle)
        most = fits
    return most
