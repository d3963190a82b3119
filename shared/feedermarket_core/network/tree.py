"""A balanced radial feeder as arrays, and LinDistFlow on it."""

from functools import cached_property

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.graph import breadth_first
from feedermarket_core.network.feeder import Feeder


class Tree:
    """A radial feeder of L lines and L + 1 nodes. Node 0 is the root, and line l joins node `parent[l]` to l + 1."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.lines = feeder.outward_lines()
        self.nodes = [feeder.root, *(line.far for line in self.lines)]
        self.node_index = {node: at for at, node in enumerate(self.nodes)}
        self.parent = np.array([self.node_index[line.near] for line in self.lines])
        self.r_ohm = np.array([line.r_ohm for line in self.lines])
        self.x_ohm = np.array([line.x_ohm for line in self.lines])
        self.ratio = np.array([line.ratio for line in self.lines])

    @cached_property
    def lines_from_the_root(self) -> list[int]:
        """The lines' indices, ordered so that each line comes after the one that feeds it."""
        edges = [(near, line + 1) for line, near in enumerate(self.parent.tolist())]
        return list(breadth_first(edges, 0).edge_into.values())

    @cached_property
    def drawn_kva(self) -> Floats:
        """[4, L + 1]: each node's background kW and kvar, then those of its shunts."""
        drawn = np.zeros((4, len(self.nodes)))
        for site in self.feeder.sites:
            drawn[:, self.node_index[site.node]] += site.load_kw, site.load_kvar, site.shunt_kw, site.shunt_kvar
        return drawn

    @cached_property
    def base_state(self) -> Floats:
        """[3, L], without the market: v² (kV²) at each line's far end, and its kW and kvar towards the root."""
        flow = self.flows(-(self.drawn_kva[:2] + self.drawn_kva[2:]).T)
        root_kv2 = (self.feeder.base_kv * self.feeder.v_root_pu) ** 2
        return np.hstack([self.squared_voltages(flow[:, :1], flow[:, 1:], root_kv2), flow]).T

    @cached_property
    def distance_ohm(self) -> Floats:
        """[L + 1]: the size of the impedance, added up along each node's path from the root."""
        return self.along_paths(np.hypot(self.r_ohm, self.x_ohm))

    def along_paths(self, of_lines: Floats) -> Floats:
        """[L + 1]: the lines' values [L], added up along each node's path from the root."""
        total = np.append(0.0, of_lines)
        for line in self.lines_from_the_root:
            total[line + 1] += total[self.parent[line]]
        return total

    def flows(self, injections: Floats) -> Floats:
        """Each line's flow towards the root, [L, n], from the nodes' injections [L + 1, n]."""
        below = injections.copy()
        for line in reversed(self.lines_from_the_root):
            below[self.parent[line]] += below[line + 1]
        return below[1:]

    def rise_per_flow(self) -> tuple[Floats, Floats]:
        """What one kW, and one kvar, in each line adds to v² along it: two of [L], in kV²."""
        return 2e-3 * self.r_ohm, 2e-3 * self.x_ohm

    def squared_voltages(self, flow_kw: Floats, flow_kvar: Floats, root_kv2: float = 0.0) -> Floats:
        """v² at each line's far end, [L, n] in kV², from the flows [L, n]. With no `root_kv2`, the rise in v²."""
        per_kw, per_kvar = self.rise_per_flow()
        kv2 = np.vstack(
            [np.full(flow_kw.shape[1], root_kv2), per_kw[:, None] * flow_kw + per_kvar[:, None] * flow_kvar]
        )
        for line in self.lines_from_the_root:
            kv2[line + 1] += self.ratio[line] ** 2 * kv2[self.parent[line]]
        return kv2[1:]
