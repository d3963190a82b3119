"""One node's part in clearing a window with no coordinator.

The iteration is that of `splitting`. Beside its aggregators' power, a node has three network quantities: the active and
reactive flow in its line and its squared voltage, which it projects onto their limits. The root has the upstream grid's
power in place of flows. What couples the nodes is then linear, and one sweep up the tree and one down solve it exactly.
Going up, a node tells its parent how its flows and the marginal cost of its voltage depend on the parent's two prices
and voltage. Going down, it is told those three. A second pair of sweeps adds up the residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.certificate import Certificate
from feedermarket_core.market.private.admm import Signals, ranges
from feedermarket_core.market.private.splitting import SMALLEST_RANGE, Splitting
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Window
from feedermarket_core.network.polygon import SIDE_NORMALS, SIDE_REACH
from feedermarket_core.network.radial import RadialNetwork

_TYPICAL_RANGE_KW = 30.0  # of a home. It only scales the penalties

# A node's quantities are its n aggregators' p, then their q, and then the network quantities.
_AGGREGATORS = slice(None, -3)
_NETWORK = slice(-3, None)
_FLOWS = slice(-3, -1)
_VOLTAGE = -1


@dataclass(frozen=True)
class Tally:
    """The sums and the largest residuals of a subtree. The root's tally, of the whole tree, is sent to every node."""

    sums: Floats  # for `Splitting.advance`, and last the connections' capacity in kW
    worst: Floats  # the imbalance in kW, the excess as a share of a constraint's scale, and the dual residual

    def certificate(self) -> Certificate:
        unbalanced_kw, excess, dual = self.worst.tolist()
        return Certificate(
            balance_share=unbalanced_kw / float(self.sums[-1] or 1), row_share=excess, dual_c_per_kwh=dual
        )


class Peer:
    """One node of the tree. In each iteration, call `upward`, `downward`, `tally` and `advance`.

    `fleet` is the n aggregators at this node, and `homes` [K] is how many homes stand at each point. Of `window`, only
    the bounds and the tariff are used.
    """

    def __init__(self, window: Window, network: RadialNetwork, node: int, fleet: Fleet, homes: Floats) -> None:
        self._window = window
        self._fleet = fleet
        self._is_root = node == 0
        here = [at for at, constraint in enumerate(network.constraints) if constraint.element == network.nodes[node]]
        self.voltage_constraints = [at for at in here if not network.constraints[at].is_thermal]  # upper, then lower
        self.thermal_constraints = [at for at in here if network.constraints[at].is_thermal]

        network_size = self._network_sizes(network, _TYPICAL_RANGE_KW * homes)
        self._used = network_size > 0  # [3]: a network quantity without a limit takes no part
        size = np.append(ranges(fleet), np.where(self._used, network_size, 1.0))
        # Only the upstream grid's kvar take the reactive slope. A line's flows are projected together, so share one.
        kind = np.append(np.repeat([0, 1], len(fleet)), [0, 1 if self._is_root else 0, 0])
        self._splitting = Splitting(
            size, kind, np.zeros((len(size), window.steps)), Signals.cold(0, window.steps).slope
        )
        self._rise_per_flow = np.zeros(2)  # of v² along the line, per kW and per kvar
        self._gain = np.ones(3)  # from the parent's two prices and v² to this node's, with no flow
        if not self._is_root:
            self._rise_per_flow = np.array(network.tree.rise_per_flow())[:, node - 1]
            self._gain[2] = network.tree.ratio[node - 1] ** 2

    def _network_sizes(self, network: RadialNetwork, range_kw: Floats) -> Floats:
        """[3]: the size that sets each network quantity's penalty. It is Σ sensitivity² × `range_kw` [K]."""
        flow_size = voltage_size = 0.0
        if self.thermal_constraints:
            flow_size = float(range_kw @ network.per_kw[self.thermal_constraints[0]] ** 2)
        elif self._is_root and self._window.upstream.limits().any():
            flow_size = float(range_kw.sum())
        if self.voltage_constraints:
            upper = self.voltage_constraints[0]
            voltage_size = float(range_kw @ (network.per_kw[upper] ** 2 + network.per_kvar[upper] ** 2))
        return np.array([flow_size, flow_size, voltage_size])

    @property
    def signals(self) -> Signals:
        price = self._splitting.signal[_AGGREGATORS].reshape(2, len(self._fleet), self._window.steps)
        return Signals(price, self._splitting.slope)

    def upward(self, plans: Floats, children: Sequence[Floats]) -> Floats:
        """Eliminate this subtree, and return the message for the parent, [T, 3, 5].

        Its rows are the two flows and the marginal cost of voltage. Columns 0 to 3 give them as an affine map of the
        parent's two prices and voltage, and column 4 holds the flows that the plans give. `plans` [2, n, T] answer
        `signals`, and `children` are the same messages from below.
        """
        steps = self._window.steps
        signal, penalty = self._splitting.signal, self._splitting.penalty
        self.plans = plans
        self._x = np.vstack([plans.reshape(-1, steps), self._within_limits(signal[_NETWORK], penalty[_NETWORK])])
        self._marginal = signal - penalty * self._x
        self._at_no_price = self._x - self._marginal / penalty
        self._network_penalty = np.where(self._used[:, None], penalty[_NETWORK], 0.0)
        flow_penalty, voltage_penalty = self._network_penalty[:2], self._network_penalty[2]

        # The subtree's map, in terms of this node's prices and voltage.
        subtree = sum(children, np.zeros((steps, 3, 5)))
        subtree[:, [0, 1, 2], [0, 1, 2]] += np.vstack([self._injected(1 / penalty), voltage_penalty]).T
        voltage_cost = -voltage_penalty * self._at_no_price[_VOLTAGE]
        subtree[:, :, 3] += np.vstack([self._injected(self._at_no_price), voltage_cost]).T
        subtree[:, :2, 4] += self._injected(self._x).T
        self._planned_flows = subtree[:, :2, 4].T
        if self._is_root:
            self._map = subtree[:, :, :4]
            return subtree

        # The line: (prices, voltage) here = gain × the parent's + `_line` @ (flows, cost of voltage) + `_offset`.
        self._line = np.zeros((steps, 3, 3))
        self._line[:, [0, 1], [0, 1]] = -flow_penalty.T
        self._line[:, :2, 2] = -self._rise_per_flow
        self._line[:, 2, :2] = self._rise_per_flow
        self._offset = np.zeros((steps, 3, 1))
        self._offset[:, :2, 0] = (flow_penalty * self._at_no_price[_FLOWS]).T
        linear, constant = subtree[:, :, :3], subtree[:, :, 3:4]
        rhs = np.concatenate([linear * self._gain, linear @ self._offset + constant], axis=2)
        self._map = np.linalg.solve(np.eye(3) - linear @ self._line, rhs)
        return np.concatenate([self._gain[:, None] * self._map, subtree[:, :, 4:]], axis=2)

    def _injected(self, values: Floats) -> Floats:
        """[2, T]: the sums of a value of each quantity over all that inject p and q here, the upstream grid too."""
        total = values[_AGGREGATORS].reshape(2, len(self._fleet), self._window.steps).sum(axis=1)
        if self._is_root and self._used[0]:
            return total + values[_FLOWS]
        return total

    def downward(self, parent: Floats | None) -> Floats:
        """Substitute the parent's message, and return that for the children. The root has None for a parent.

        Each is [4, T]: a node's two prices and its voltage, and then the voltage that the plans give.
        """
        if parent is None:
            prices = np.linalg.solve(self._map[:, :2, :2], -self._map[:, :2, 3:])[:, :, 0].T
            self.at_node = np.vstack([prices, np.zeros_like(prices)])
            self._network_price = np.vstack([prices, np.zeros_like(prices[0])])
            return self.at_node
        at_parent = parent[:3].T[:, :, None]
        answer = self._map[:, :, :3] @ at_parent + self._map[:, :, 3:]
        here = (self._gain[:, None] * at_parent + self._line @ answer + self._offset)[:, :, 0].T
        self.at_node = np.vstack([here, self._gain[2] * parent[3] + self._rise_per_flow @ self._planned_flows])
        flows_and_voltage = np.vstack([answer[:, :2, 0].T, here[2]])
        self._network_price = self._network_penalty * (flows_and_voltage - self._at_no_price[_NETWORK])
        return self.at_node

    def tally(self, children: Sequence[Tally]) -> Tally:
        """This node's sums and residuals, combined with its children's."""
        window = self._window
        network_price = np.where(self._used[:, None], self._network_price, 0.0)
        price = np.vstack([np.repeat(self.at_node[:2], len(self._fleet), axis=0), network_price])
        imbalance_kw = np.abs(self._planned_flows).max() if self._is_root else 0.0

        constraints = self.voltage_constraints + self.thermal_constraints
        voltage_usage = np.outer([1, -1], self.at_node[3])[: len(self.voltage_constraints)]
        thermal_usage = (SIDE_NORMALS @ self._planned_flows)[: len(self.thermal_constraints)]
        usage = np.vstack([voltage_usage, thermal_usage])
        excess = ((usage - window.bound[constraints]) / window.scale[constraints]).max(initial=0)

        # The dual residual counts the quantities that can move, each by its effect on a nodal price.
        voltage_effect = window.network.largest_sensitivity[self.voltage_constraints].max(initial=0)
        effect = np.append(
            np.where(ranges(self._fleet) > SMALLEST_RANGE, 1.0, 0.0), np.where(self._used, [1, 1, voltage_effect], 0.0)
        )
        dual = np.abs(effect[:, None] * (price - self._marginal)).max()

        sums = np.append(self._splitting.observe(self._x, price), self._fleet.p_max_kw.sum())
        worst = np.array([imbalance_kw, excess, dual])
        return Tally(
            sum((child.sums for child in children), sums), np.max([worst, *(child.worst for child in children)], axis=0)
        )

    def advance(self, whole: Tally) -> None:
        """Make the next signals, from the tally of the whole tree."""
        self._splitting.advance(whole.sums[:-1])

    @property
    def upstream(self) -> Floats:
        """At the root, the upstream grid's kW and kvar, [2, T]."""
        return self._x[_FLOWS]

    def limit_c(self) -> Floats:
        """The prices β of `voltage_constraints` and then of `thermal_constraints`, each over T steps."""
        window = self._window
        voltage = np.outer([1, -1], self._marginal[_VOLTAGE])[: len(self.voltage_constraints)]
        thermal = np.zeros((len(self.thermal_constraints), window.steps))
        if self.thermal_constraints:
            for t, flow_price in enumerate(self._marginal[_FLOWS].T):
                sides = np.argsort(SIDE_NORMALS @ flow_price)[-2:]  # the two whose normals enclose it
                thermal[sides, t] = np.linalg.solve(SIDE_NORMALS[sides].T, flow_price)
        price = np.vstack([voltage, thermal])
        sensitivity = window.network.largest_sensitivity[self.voltage_constraints + self.thermal_constraints, None]
        return np.where(price * sensitivity <= 1e-6, 0.0, window.step_hours * price)

    def _within_limits(self, signal: Floats, penalty: Floats) -> Floats:
        """The network quantities' answer to their signals, [3, T]: σ / ρ, projected onto their limits."""
        window = self._window
        x = signal / penalty
        if self._is_root:
            upstream = window.upstream
            import_kw, export_kw, most_kvar = upstream.limits()
            bought_kw = np.clip(x[0] - upstream.import_c_per_kwh / penalty[0], 0, import_kw)
            bought_kw += np.clip(x[0] - upstream.export_c_per_kwh / penalty[0], -export_kw, 0)
            x[:2] = bought_kw, np.clip(x[1], -most_kvar, most_kvar)
        if self.voltage_constraints:
            x[2] = np.clip(x[2], -window.bound[self.voltage_constraints[1]], window.bound[self.voltage_constraints[0]])
        if self.thermal_constraints:
            x[:2] = _into_polygon(x[:2], window.bound[self.thermal_constraints])
        return np.where(self._used[:, None], x, 0.0)


def _into_polygon(flow: Floats, bound: Floats) -> Floats:
    """The projection of flows [2, T] onto a regular octagon, whose sides have the bounds [8, T]."""
    centre = SIDE_NORMALS.T @ bound / 4
    apothem = bound.mean(axis=0)
    half_side = apothem * np.sin(np.pi / 8) / SIDE_REACH
    normal = SIDE_NORMALS[(SIDE_NORMALS @ (flow - centre)).argmax(axis=0)].T  # of the nearest side
    tangent = np.array([-normal[1], normal[0]])
    outward = ((flow - centre) * normal).sum(axis=0)
    along = ((flow - centre) * tangent).sum(axis=0)
    on_side = centre + apothem * normal + np.clip(along, -half_side, half_side) * tangent
    return np.where(outward > apothem, on_side, flow)
