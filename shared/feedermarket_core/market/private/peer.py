"""One node's part in clearing a window with no coordinator.

The iteration is that of `splitting`. Beside its aggregators' power, a node owns its voltage and the flow in its line,
which it keeps within their limits, and the root owns the upstream grid. What ties the nodes together is then linear,
and one sweep up the tree and one down solve it exactly. Going up, a node tells its parent how its flow and the cost of
its voltage answer the parent's two prices and voltage. Going down, it is told those.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.certificate import Certificate
from feedermarket_core.market.private.admm import Signals, ranges
from feedermarket_core.market.private.splitting import Splitting, range_of
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Window
from feedermarket_core.network.radial import SIDE_NORMALS, SIDE_REACH, RadialNetwork

_USUAL_RANGE_KW = 30.0  # of a home. It only scales the iteration
_GRIP = 1.0  # of a limit on the power that moves it


@dataclass(frozen=True)
class Tally:
    """What the second pair of sweeps gathers, and hands to everyone."""

    sums: Floats  # for `Splitting.advance`, and last the connections' capacity
    worst: Floats  # imbalance in kW, excess as a share of a row, and the dual residual

    def certificate(self) -> Certificate:
        unbalanced_kw, excess, dual = self.worst.tolist()
        return Certificate(
            balance_share=unbalanced_kw / float(self.sums[-1] or 1), row_share=excess, dual_c_per_kwh=dual
        )


class Peer:
    """Its quantities are its n aggregators' p and q, and then three more: two flows and its voltage."""

    def __init__(self, window: Window, network: RadialNetwork, node: int, own: Fleet, homes: Floats) -> None:
        """Of `window`, only the bounds and the tariff are used. `homes` [K] is how many stand at each point."""
        self._window, self._own, self._is_root = window, own, node == 0
        usual_kw = _USUAL_RANGE_KW * homes
        here = [at for at, constraint in enumerate(network.constraints) if constraint.element == network.nodes[node]]
        self.voltage_constraints = [
            at for at in here if not network.constraints[at].is_thermal
        ]  # the upper, then the lower
        self.thermal_constraints = [at for at in here if network.constraints[at].is_thermal]
        flow_size = usual_kw.sum() * bool(window.upstream.limits().any()) if self._is_root else 0.0
        if self.thermal_constraints:
            flow_size = usual_kw @ network.per_kw[self.thermal_constraints[0]] ** 2 / _GRIP
        voltage_size = sum(
            usual_kw @ (network.per_kw[row] ** 2 + network.per_kvar[row] ** 2) for row in self.voltage_constraints[:1]
        )
        extra = np.array([flow_size, flow_size, voltage_size / _GRIP])
        self._used = extra > 0
        kind = np.append(np.repeat([0, 1], len(own)), [0, self._is_root, 0])
        size = np.append(ranges(own), np.where(self._used, extra, 1.0))
        self._splitting = Splitting(
            size, kind, np.zeros((len(size), window.steps)), Signals.cold(0, window.steps).slope
        )
        self._line = np.zeros(2) if self._is_root else np.array(network.tree.rise_per_flow())[:, node - 1]
        self._gain = np.array([1, 1, 1 if self._is_root else network.tree.ratio[node - 1] ** 2])

    @property
    def signals(self) -> Signals:
        return Signals(
            self._splitting.signal[:-3].reshape(2, len(self._own), self._window.steps), self._splitting.slope
        )

    def upward(self, plans: Floats, children: Sequence[Floats]) -> Floats:
        """[T, 3, 5]: (flows, cost of voltage) as an affine map of the parent's (prices, voltage), then planned flows.

        `plans` [2, n, T] answer `signals`, and `children` are the same maps from below.
        """
        splitting, steps, stiffness = self._splitting, self._window.steps, self._splitting.stiffness
        self.plans = plans
        self._x = np.vstack([plans.reshape(-1, steps), self._within_limits(splitting.signal[-3:], stiffness[-3:])])
        self._marginal = splitting.signal - stiffness * self._x
        self._free = self._x - self._marginal / stiffness  # at no price
        self._stiff = stiffness[-3:] * self._used[:, None]
        below = sum(children, np.zeros((steps, 3, 5)))
        injections = (1 / stiffness, self._free, self._x)
        compliance, free, planned = (own[:-3].reshape(2, len(self._own), steps).sum(axis=1) for own in injections)
        if self._is_root and self._used[0]:  # the upstream grid injects too
            compliance, free, planned = (
                total + own[-3:-1] for total, own in zip((compliance, free, planned), injections, strict=True)
            )
        below[:, [0, 1, 2], [0, 1, 2]] += np.vstack([compliance, self._stiff[2]]).T
        below[:, :, 3] += np.vstack([free, -self._stiff[2] * self._free[-1]]).T
        below[:, :2, 4] += planned.T
        self._planned = below[:, :2, 4].T
        if self._is_root:
            self._map = below[:, :, :4]
            return below
        along, offset = np.zeros((steps, 3, 3)), np.zeros((steps, 3, 1))
        along[:, [0, 1], [0, 1]], offset[:, :2, 0] = -self._stiff[:2].T, (self._stiff[:2] * self._free[-3:-1]).T
        along[:, :2, 2], along[:, 2, :2] = -self._line, self._line
        own = below[:, :, :3]
        given = np.concatenate([own * self._gain, own @ offset + below[:, :, 3:4]], axis=2)
        self._map, self._along, self._offset = np.linalg.solve(np.eye(3) - own @ along, given), along, offset
        return np.concatenate([self._gain[:, None] * self._map, below[:, :, 4:]], axis=2)

    def downward(self, parent: Floats | None) -> Floats:
        """[4, T], like `parent`: this node's two prices and its voltage, then the voltage that the plans give."""
        if parent is None:
            prices = np.linalg.solve(self._map[:, :2, :2], -self._map[:, :2, 3:])[:, :, 0].T
            self.at_node = np.vstack([prices, np.zeros_like(prices)])
            self._price = np.vstack([prices, 0 * prices[0]])
            return self.at_node
        given = parent[:3].T[:, :, None]
        answer = self._map[:, :, :3] @ given + self._map[:, :, 3:]
        own = (self._gain[:, None] * given + self._along @ answer + self._offset)[:, :, 0].T
        self.at_node = np.vstack([own, self._gain[2] * parent[3] + self._line @ self._planned])
        self._price = self._stiff * (np.vstack([answer[:, :2, 0].T, own[2]]) - self._free[-3:])
        return self.at_node

    def tally(self, children: Sequence[Tally]) -> Tally:
        window, count = self._window, len(self._own)
        price = np.vstack([np.repeat(self.at_node[:2], count, axis=0), self._price * self._used[:, None]])
        rows = self.voltage_constraints + self.thermal_constraints
        usage = np.vstack(
            [
                np.outer([1, -1], self.at_node[3])[: len(self.voltage_constraints)],
                (SIDE_NORMALS @ self._planned)[: len(self.thermal_constraints)],
            ]
        )
        excess = ((usage - window.bound[rows]) / window.scale[rows]).max(initial=0)
        reach = np.append(
            ranges(self._own) > range_of(np.zeros(1), np.zeros(1)),
            self._used * [1, 1, window.network.largest_sensitivity[self.voltage_constraints].max(initial=0)],
        )
        dual = np.abs(reach[:, None] * (price - self._marginal)).max()
        worst = np.array([np.abs(self._planned).max() * self._is_root, excess, dual])
        sums = np.append(self._splitting.observe(self._x, price), self._own.p_max_kw.sum())
        return Tally(
            sum((child.sums for child in children), sums), np.max([worst, *(child.worst for child in children)], axis=0)
        )

    def advance(self, whole: Tally) -> None:
        self._splitting.advance(whole.sums[:-1])

    @property
    def upstream(self) -> Floats:
        """[2, T], at the root."""
        return self._x[-3:-1]

    def limit_c(self) -> Floats:
        """The prices of `voltage_constraints` and then of `thermal_constraints`."""
        voltage = np.outer([1, -1], self._marginal[-1])[: len(self.voltage_constraints)]
        thermal = np.zeros((len(self.thermal_constraints), self._window.steps))
        for t in range(self._window.steps if self.thermal_constraints else 0):
            sides = np.argsort(SIDE_NORMALS @ self._marginal[-3:-1, t])[-2:]
            thermal[sides, t] = np.linalg.solve(SIDE_NORMALS[sides].T, self._marginal[-3:-1, t])
        price = np.vstack([voltage, thermal])
        felt = (
            price * self._window.network.largest_sensitivity[self.voltage_constraints + self.thermal_constraints, None]
            > 1e-6
        )
        return self._window.step_hours * price * felt

    def _within_limits(self, signal: Floats, stiffness: Floats) -> Floats:
        window, upstream, x = self._window, self._window.upstream, signal / stiffness
        if self._is_root:
            import_kw, export_kw, reach_kvar = upstream.limits()
            bought_kw = np.clip(x[0] - upstream.import_c_per_kwh / stiffness[0], 0, import_kw)
            bought_kw += np.clip(x[0] - upstream.export_c_per_kwh / stiffness[0], -export_kw, 0)
            x[:2] = bought_kw, np.clip(x[1], -reach_kvar, reach_kvar)
        if self.voltage_constraints:
            x[2] = np.clip(x[2], -window.bound[self.voltage_constraints[1]], window.bound[self.voltage_constraints[0]])
        if self.thermal_constraints:
            x[:2] = _into_polygon(x[:2], window.bound[self.thermal_constraints])
        return x * self._used[:, None]


def _into_polygon(flow: Floats, bound: Floats) -> Floats:
    """The nearest flows [2, T] within a regular octagon, whose sides have the bounds [8, T]."""
    centre, reach = SIDE_NORMALS.T @ bound / 4, bound.mean(axis=0)
    normal = SIDE_NORMALS[(SIDE_NORMALS @ (flow - centre)).argmax(axis=0)].T
    tangent, half_side = np.array([-normal[1], normal[0]]), reach * np.sin(np.pi / 8) / SIDE_REACH
    out, along = (((flow - centre) * own).sum(axis=0) for own in (normal, tangent))
    return np.where(out > reach, centre + reach * normal + np.clip(along, -half_side, half_side) * tangent, flow)
