"""How far the linear model is from an AC power flow, and the bounds that make up for it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import RunError
from feedermarket_core.network.radial import SIDE_REACH, RadialNetwork

if TYPE_CHECKING:
    from feedermarket_core.network.ac import AcModel

_LEAST_ROOM = 0.02  # of a row's bound, so that doing nothing stays feasible


def places(grid: RadialNetwork) -> tuple[Ints, Ints, Floats]:
    """The G voltages and flows that have rows, as indices into both end to end. Then each row's, and its factor."""
    first = grid.row_of_state.indptr[:-1]
    state = grid.row_of_state.indices[first]
    watched, of_row = np.unique(state, return_inverse=True)
    return watched, of_row, np.where(state < len(grid.parent), grid.row_of_state.data[first], SIDE_REACH)


@dataclass(frozen=True)
class Correction:
    error: Floats  # [G, T]: the linear model less the AC flow, in kV² at a node or kVA in a line
    losses_kw: Floats  # [T]

    @classmethod
    def none(cls, grid: RadialNetwork, steps: int) -> "Correction":
        return cls(np.zeros((len(places(grid)[0]), steps)), np.zeros(steps))

    @classmethod
    def measure(cls, grid: RadialNetwork, model: "AcModel", point_kw: Floats, point_kvar: Floats) -> "Correction":
        """At the injections [K, T]. Where they have no AC solution, errors are scaled up from a part that has."""
        watched, error, losses_kw = places(grid)[0], [], []
        for kw, kvar in zip(point_kw.T, point_kvar.T, strict=True):
            part = 1.0
            while (flow := model.solve(part * kw, part * kvar)) is None and part:
                part = 0.7 * part * (part > 0.01)
            if flow is None or not part:
                raise RunError("the AC power flow has no solution, even with next to no trade.")
            kv2, flow_kw, flow_kvar = grid.state(part * kw[:, None], part * kvar[:, None])[:, :, 0]
            off = np.concatenate(
                [kv2 - (grid.feeder.base_kv * flow.v_pu[1:]) ** 2, np.hypot(flow_kw, flow_kvar) - flow.flow_kva]
            )
            off, lines = off / part**2, len(kv2)
            if part < 1:  # near collapse errors grow faster still, so the lowest voltage may fall no further than here
                spare_kv2 = kv2 - (grid.feeder.base_kv * grid.feeder.v_min_pu) ** 2
                off[:lines] = np.maximum(off[:lines], spare_kv2 * (kv2 <= kv2[watched[watched < lines]].min()))
            error.append(off[watched])
            losses_kw.append(flow.losses_kw / part**2)
        return cls(np.transpose(error), np.array(losses_kw))

    def shift(self, grid: RadialNetwork) -> Floats:
        """[M, T]: the linear usage of each row less the real one."""
        _, of_row, factor = places(grid)
        return factor[:, None] * self.error[of_row]

    def applied(self, grid: RadialNetwork, bound: Floats) -> Floats:
        return np.maximum(bound + self.shift(grid), _LEAST_ROOM * bound)

    def a_step_on(self, steps: int) -> "Correction":
        later = np.minimum(np.arange(1, steps + 1), len(self.losses_kw) - 1)
        return Correction(self.error[:, later], self.losses_kw[later])
