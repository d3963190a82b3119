"""LinDistFlow, and the feeder's limits as the rows g(p, q) ≤ ν of equation (2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.network.feeder import Feeder

_SIDES = 8  # of the polygon that stands inside a line's circle of apparent power
SIDE_REACH = float(np.cos(np.pi / _SIDES))  # the distance of a side from the centre, as a share of the radius


@dataclass(frozen=True)
class RadialNetwork:
    """A feeder with L lines and M rows, seen from the K connection points at which somebody trades.

    Line l ends at node l + 1. A row is linear in the feeder's state: the rise of v² (kV²) at each line's far end, and
    the active (kW) and reactive (kvar) flow towards the root in each line. The state counts only what the market adds.
    Taps, capacitors and background load give the state at rest, which shifts ν.
    """

    feeder: Feeder
    nodes: tuple[str, ...]  # [L + 1], the root first
    points: Ints  # [K], each connection point's node
    parent: Ints  # [L], each line's near node
    r_ohm: Floats  # [L]
    x_ohm: Floats  # [L]
    ratio: Floats  # [L]
    rows: tuple[str, ...]  # [M], names
    row_of_state: sp.csr_array  # [M, 3L], over (rise, active flow, reactive flow)
    limit: Floats  # [M]: ±v² (kV²), or a side of the polygon (kVA)

    @classmethod
    def of(cls, feeder: Feeder, trading_nodes: Sequence[str]) -> "RadialNetwork":
        lines, nodes = feeder.outward_lines(), feeder.nodes()
        index = {node: at for at, node in enumerate(nodes)}
        base_kv2, count, merged = feeder.base_kv**2, len(lines), set(feeder.merged)
        rows: list[tuple[str, float, dict[int, float]]] = []
        for at, line in enumerate(lines):
            if line.far in merged:
                continue
            rows.append((f"v_max:{line.far}", base_kv2 * feeder.v_max_pu**2, {at: 1.0}))
            rows.append((f"v_min:{line.far}", -base_kv2 * feeder.v_min_pu**2, {at: -1.0}))
            if line.limit_kva is not None:
                for side in range(_SIDES):
                    angle = (2 * side + 1) * np.pi / _SIDES
                    terms = {count + at: np.cos(angle), 2 * count + at: np.sin(angle)}
                    rows.append((f"thermal:{line.far}:{side}", line.limit_kva * SIDE_REACH, terms))
        row, column, value = zip(*((m, *term) for m, row in enumerate(rows) for term in row[2].items()), strict=True)
        return cls(
            feeder=feeder,
            nodes=tuple(nodes),
            points=np.unique([index[node] for node in trading_nodes]),
            parent=np.array([index[line.near] for line in lines]),
            r_ohm=np.array([line.r_ohm for line in lines]),
            x_ohm=np.array([line.x_ohm for line in lines]),
            ratio=np.array([line.ratio for line in lines]),
            rows=tuple(name for name, _, _ in rows),
            row_of_state=sp.csr_array((value, (row, column)), shape=(len(rows), 3 * count)),
            limit=np.array([limit for _, limit, _ in rows]),
        )

    @cached_property
    def bound(self) -> Floats:
        """ν, [M] in kV² or kVA: the room that the feeder at rest leaves to the market."""
        return self.limit - self.row_of_state @ self.at_rest.ravel()

    @cached_property
    def drawn_kva(self) -> Floats:
        """[4, L + 1]: each node's background kW and kvar, then those of its shunts."""
        drawn, index = np.zeros((4, len(self.nodes))), {node: at for at, node in enumerate(self.nodes)}
        for site in self.feeder.sites:
            drawn[:, index[site.node]] += site.load_kw, site.load_kvar, site.shunt_kw, site.shunt_kvar
        return drawn

    @cached_property
    def at_rest(self) -> Floats:
        """[3, L]: v², and the two flows, while nobody trades."""
        flow = self._below(-(self.drawn_kva[:2] + self.drawn_kva[2:]).T)
        root_kv2 = (self.feeder.base_kv * self.feeder.v_root_pu) ** 2
        return np.hstack([self._rise(flow[:, :1], flow[:, 1:], root_kv2), flow]).T

    @cached_property
    def point_names(self) -> list[str]:
        return [self.nodes[node] for node in self.points]

    @cached_property
    def constraint_index(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.rows)}

    def point_of(self, nodes: Sequence[str]) -> Ints:
        index = {name: at for at, name in enumerate(self.point_names)}
        return np.array([index[node] for node in nodes], dtype=np.int64)

    @cached_property
    def per_kw(self) -> Floats:
        """∂g/∂p, [M, K]."""
        flow = self._flow_per_injection
        return self.row_of_state @ np.vstack([self._rise(flow, 0 * flow), flow, 0 * flow])

    @cached_property
    def per_kvar(self) -> Floats:
        """∂g/∂q, [M, K]."""
        flow = self._flow_per_injection
        return self.row_of_state @ np.vstack([self._rise(0 * flow, flow), 0 * flow, flow])

    def usage(self, point_kw: Floats, point_kvar: Floats) -> Floats:
        """Σg, [M] or [M, T], of injections [K] or [K, T]."""
        return self.per_kw @ point_kw + self.per_kvar @ point_kvar

    def usage_of_each(self, point: Ints, p_kw: Floats, q_kvar: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """g, [n, rows], of n injections at the given connection points."""
        return self.per_kw[rows].T[point] * p_kw[:, None] + self.per_kvar[rows].T[point] * q_kvar[:, None]

    @cached_property
    def largest_sensitivity(self) -> Floats:
        """[M]: the most that one kW or kvar anywhere uses of each row."""
        return np.maximum(np.abs(self.per_kw).max(axis=1), np.abs(self.per_kvar).max(axis=1))

    def state(self, point_kw: Floats, point_kvar: Floats) -> Floats:
        """[3, L, T]: v² and the two flows, with injections [K, T]."""
        flow_kw, flow_kvar = self._flow_per_injection @ point_kw, self._flow_per_injection @ point_kvar
        return self.at_rest[:, :, None] + np.array([self._rise(flow_kw, flow_kvar), flow_kw, flow_kvar])

    def voltages_pu(self, point_kw: Floats, point_kvar: Floats) -> Floats:
        """Linear voltages [L + 1, T] of injections [K, T]."""
        kv2 = np.maximum(self.state(point_kw, point_kvar)[0], 0)
        return np.vstack([np.full(point_kw.shape[1], self.feeder.v_root_pu), np.sqrt(kv2) / self.feeder.base_kv])

    @cached_property
    def distance_ohm(self) -> Floats:
        """[L + 1]: the impedance's size, added up along each node's path from the root."""
        distance = np.append(0.0, np.hypot(self.r_ohm, self.x_ohm))
        for line in self.lines_from_the_root:
            distance[line + 1] += distance[self.parent[line]]
        return distance

    def rise_per_flow(self) -> tuple[Floats, Floats]:
        """What one kW, and one kvar, in each line adds to v² along it: two of [L], in kV²."""
        return 2e-3 * self.r_ohm, 2e-3 * self.x_ohm

    def _rise(self, flow_kw: Floats, flow_kvar: Floats, at_root: float = 0.0) -> Floats:
        per_kw, per_kvar = self.rise_per_flow()
        rise = np.vstack(
            [np.full(flow_kw.shape[1], at_root), per_kw[:, None] * flow_kw + per_kvar[:, None] * flow_kvar]
        )
        for line in self.lines_from_the_root:
            rise[line + 1] += self.ratio[line] ** 2 * rise[self.parent[line]]
        return rise[1:]

    @cached_property
    def _flow_per_injection(self) -> Floats:
        """[L, K], 1 where the connection point lies below the line."""
        return self._below((np.arange(len(self.nodes))[:, None] == self.points).astype(float))

    def _below(self, at_nodes: Floats) -> Floats:
        """[L + 1, n], added up over the nodes that each line feeds: [L, n]."""
        below = at_nodes.copy()
        for line in reversed(self.lines_from_the_root):
            below[self.parent[line]] += below[line + 1]
        return below[1:]

    @cached_property
    def lines_from_the_root(self) -> list[int]:
        leaving: list[list[int]] = [[] for _ in self.nodes]
        for line, node in enumerate(self.parent):
            leaving[node].append(line)
        order = list(leaving[0])
        for line in order:
            order.extend(leaving[line + 1])
        return order
