"""The nodes that have aggregators, by which the table `nodes`, shedding and fairness are reported."""

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, sum_by
from feedermarket_core.protocol.context import RunContext


class MarketNodes:
    """The nodes that have aggregators. With phases a node can have several connection points, and otherwise one."""

    def __init__(self, context: RunContext) -> None:
        network = context.network
        self.names = list(dict.fromkeys(network.point_nodes))
        self.index = {name: at for at, name in enumerate(self.names)}
        self._of_point = np.array([self.index[node] for node in network.point_nodes], np.int64)  # [K]
        self.of_aggregator: Ints = self._of_point[context.point]  # [N]
        self.homes = self.total(context.homes_at_points)
        self.distance_ohm = np.empty(len(self.names))
        self.distance_ohm[self._of_point] = network.distance_ohm

    def total(self, by_point: Floats) -> Floats:
        """Adds up values by connection point, [K], to values by node."""
        if len(self.names) == len(self._of_point):
            return by_point
        return sum_by(self._of_point, by_point, len(self.names))
