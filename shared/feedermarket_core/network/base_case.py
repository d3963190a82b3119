"""The base case: a feeder's voltages and flows without the market. Its limits must leave the market some room.

Every feeder is checked here, whether it comes inline, from a file or in a case.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.polygon import SIDE_REACH
from feedermarket_core.network.radial import RadialNetwork

NO_SOLUTION = "the feeder cannot carry its background load at any voltage."

_LEAST_ROOM_PU = 1e-6


@dataclass(frozen=True)
class BaseCase:
    """A feeder's voltages and flows without the market. Each is the worse of the linear and the AC value."""

    nodes: list[str]  # [L + 1]
    lowest_pu: Floats  # [L + 1]
    highest_pu: Floats  # [L + 1]
    flow_kva: Floats  # [L]
    needed_kva: Floats  # [L], the least rating whose octagon contains that flow at any power factor

    @classmethod
    def of(cls, feeder: Feeder) -> "BaseCase | None":
        """The base case of a feeder, or None where its AC power flow has no solution."""
        network = RadialNetwork(feeder, [feeder.root])
        if feeder.is_plain():
            v_pu = np.full(len(network.nodes), feeder.v_root_pu)
            return cls(network.nodes, v_pu, v_pu, *np.zeros((2, len(feeder.lines))))

        from feedermarket_core.network.ac import base_case_flow  # slow to import

        flow = base_case_flow(feeder)
        if flow is None:
            return None
        linear_pu = network.voltages_pu(np.zeros((1, 1)), np.zeros((1, 1)))[:, 0]
        linear_kva = np.hypot(*network.tree.base_state[1:])
        return cls(
            network.nodes,
            np.minimum(linear_pu, flow.v_pu),
            np.maximum(linear_pu, flow.v_pu),
            np.maximum(linear_kva, flow.flow_kva),
            np.maximum(linear_kva / SIDE_REACH, flow.flow_kva),
        )

    def band_problems(self, v_min_pu: float, v_max_pu: float) -> Iterator[str]:
        """A message for each voltage limit that some node has already reached without the market."""
        lowest, highest = self.lowest_pu.argmin(), self.highest_pu.argmax()
        if self.lowest_pu[lowest] - v_min_pu <= _LEAST_ROOM_PU:
            yield _outside("v_min_pu", v_min_pu, self.nodes[lowest], self.lowest_pu[lowest])
        if v_max_pu - self.highest_pu[highest] <= _LEAST_ROOM_PU:
            yield _outside("v_max_pu", v_max_pu, self.nodes[highest], self.highest_pu[highest])


def _outside(key: str, limit_pu: float, node: str, v_pu: float) -> str:
    return f"feeder.{key}: is {limit_pu:g}, and node {node!r} is at {v_pu:.4f} pu without the market."
