"""Envelopes as networks issue them: an export and an import limit for each connection, which are safe at any use.

With phases, an export raises some voltages and lowers others. So a limit has to hold whatever part of their own the
neighbours use: a connection counts with b = max(a × export, -a × import) in a constraint with the sensitivity a.
"""

from collections.abc import Callable

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.network.model import LinearModel

_BISECTIONS = 40


def kw_limits(
    network: LinearModel,
    point: Ints,
    size: Ints,
    bound: Floats,
    load_kw: Floats,
    claim: Floats,
    most_export_kw: Floats,
    most_import_kw: Floats,
) -> tuple[Floats, Floats]:
    """The export and import limits, [C, T] each, of C classes with `size` members at their `point`.

    Exports and imports compete for the bounds [M, T], which go out in three stages: the same share of each class's
    `load_kw`, then exports in proportion to `claim`, then equal further imports. The other arguments are [C, T].
    """
    none = np.zeros_like(load_kw)

    def largest(limits_at: Callable[[Floats], tuple[Floats, Floats]], most: Floats) -> tuple[Floats, Floats]:
        return limits_at(_largest_safe(network, point, size, np.maximum(bound, 0), limits_at, most))

    _, needed_kw = largest(lambda share: (none, share * load_kw), np.ones(bound.shape[1]))
    most_per_claim = (most_export_kw / np.where(claim > 0, claim, np.inf)).max(axis=0)
    export_kw, _ = largest(lambda per_claim: (np.minimum(per_claim * claim, most_export_kw), needed_kw), most_per_claim)
    most_import_kw = np.maximum(most_import_kw, needed_kw)
    return largest(
        lambda more_kw: (export_kw, np.minimum(needed_kw + more_kw, most_import_kw)), most_import_kw.max(axis=0)
    )


def most_used(network: LinearModel, point: Ints, size: Ints, export_kw: Floats, import_kw: Floats) -> Floats:
    """Σb, [M, T]: the most that all classes can use of each constraint inside their limits [C, T]."""
    blocks = (_loading(network, block, point, size) for block in network.blocks())
    return np.vstack([by_export @ export_kw + by_import @ import_kw for by_export, by_import in blocks])


def _loading(network: LinearModel, block: slice, point: Ints, size: Ints) -> tuple[Floats, Floats]:
    """[constraints, C] each: what one kW of export, and of import, by each member of a class adds at most."""
    per_kw = network.sensitivities(block)[0][:, point] * size
    by_export = np.maximum(per_kw, 0)
    return by_export, by_export - per_kw


def _largest_safe(
    network: LinearModel,
    point: Ints,
    size: Ints,
    bound: Floats,
    limits_at: Callable[[Floats], tuple[Floats, Floats]],
    most: Floats,
) -> Floats:
    """[T]: the largest value up to `most` whose export and import limits, which rise with it, are safe."""
    for block in network.blocks():
        (by_export, by_import), room = _loading(network, block, point, size), bound[block]
        export_kw, import_kw = limits_at(most)
        is_over = by_export @ export_kw + by_import @ import_kw > room
        if not is_over.any():
            continue
        contested = is_over.any(axis=1)
        by_export, by_import, room = by_export[contested], by_import[contested], room[contested]
        fits, too_much = np.where(is_over.any(axis=0), 0.0, most), most
        for _ in range(_BISECTIONS):
            middle = (fits + too_much) / 2
            export_kw, import_kw = limits_at(middle)
            is_safe = (by_export @ export_kw + by_import @ import_kw <= room).all(axis=0)
            fits, too_much = np.where(is_safe, middle, fits), np.where(is_safe, too_much, middle)
        most = fits
    return most
