"""The grid as aggregators see it when each must stay inside its own envelope: g ≤ w, in place of Σg ≤ ν."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.network.radial import RadialNetwork

_LEAST_SCALE_KW = 10.0  # so that a row has the tolerance of any other own limit, 0.001 kW


def own_scale(whole: RadialNetwork, aggregators: int) -> Floats:
    return np.maximum(whole.bound / aggregators, _LEAST_SCALE_KW * whole.largest_sensitivity)


@dataclass(frozen=True)
class IndividualLimits(RadialNetwork):
    """Each of N aggregators is a connection point of its own, and each row belongs to one of them."""

    whole: RadialNetwork
    point: Ints  # [N], in the whole grid
    owner: Ints  # [M]
    source: Ints  # [M], the whole grid's row
    matters: Flags  # [M, T]; elsewhere the owner's other rows imply it

    @classmethod
    def within(cls, whole: RadialNetwork, point: Ints, matters: list[Flags]) -> "IndividualLimits":
        """`matters` has each aggregator's [rows of the whole grid, T]."""
        sources = [np.flatnonzero(own.any(axis=1)) for own in matters]
        source, owner = np.concatenate(sources), np.repeat(np.arange(len(point)), [len(own) for own in sources])
        described = {field.name: getattr(whole, field.name) for field in fields(RadialNetwork)}
        described |= {"points": whole.points[point], "rows": tuple(whole.rows[row] for row in source)}
        kept = np.concatenate([own[rows] for own, rows in zip(matters, sources, strict=True)])
        return cls(**described, whole=whole, point=point, owner=owner, source=source, matters=kept)

    @cached_property
    def bound(self) -> Floats:
        """It only gives each row its scale."""
        return own_scale(self.whole, len(self.point))[self.source]

    @cached_property
    def per_kw(self) -> Floats:
        return self._of_its_owner(self.whole.per_kw)

    @cached_property
    def per_kvar(self) -> Floats:
        return self._of_its_owner(self.whole.per_kvar)

    def _of_its_owner(self, per_unit: Floats) -> Floats:
        own = np.zeros((len(self.source), len(self.point)))
        own[np.arange(len(own)), self.owner] = per_unit[self.source, self.point[self.owner]]
        return own
