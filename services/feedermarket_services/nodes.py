"""Peer-to-peer clearing: the service that runs an agent for each node of the feeder.

An agent exchanges messages only with the aggregators at its node, and with its parent and children in the tree.
`market/private/peer.py` has the arithmetic.
"""

from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import RunError
from feedermarket_core.designs.peer import radial
from feedermarket_core.market.private.admm import STRICTNESS, give_up
from feedermarket_core.market.private.peer import Peer, Tally
from feedermarket_core.market.private.splitting import MOST_ITERATIONS
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.aggregator import Capability
from feedermarket_core.protocol.messages.iterations import NodeResult, Sweep
from feedermarket_core.protocol.messages.operator import Tick
from feedermarket_core.protocol.offers import connections_of
from feedermarket_services.rounds import at_step
from feedermarket_services.service import START_PATIENCE_S, Service
from feedermarket_services.signals import fleet_at, request_plans
from feedermarket_services.tasks import all_of, first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus
from feedermarket_services.transport.request_reply import Endpoint

Phase = Literal["offer", "prices", "tally", "verdict"]


def agent_of(node: str) -> str:
    """The name under which a node's agent sends and listens."""
    return f"node:{node}"


class Nodes(Service):
    """Runs all node agents in one process. With any other market design it has nothing to do."""

    def __init__(self, bus: Bus) -> None:
        super().__init__(bus, Inbox(bus, [Tick, Capability]))

    async def serve(self) -> None:
        context = await self.inbox.catch_up()
        if not context.traits.has_node_agents:
            return
        agents = [_Agent(self.bus, self.inbox, context, node) for node in range(len(context.network.nodes))]
        await all_of(*(agent.listen() for agent in agents))
        await self.inbox.one(Tick, 0)  # no deadline runs while the user has paused the clock
        with at_step(0):
            await all_of(*(agent.clear() for agent in agents))


class _Agent:
    """The agent of one node. It has one parent, or none at the root."""

    def __init__(self, bus: Bus, inbox: Inbox, context: RunContext, node: int) -> None:
        self._bus, self._inbox, self._context, self._setup, self._node = bus, inbox, context, context.setup, node
        self._network = network = radial(context.network)
        parent = network.tree.parent
        self._name, self._fleet_name = agent_of(network.nodes[node]), fleet_at(network.nodes[node])
        self._parents = [agent_of(network.nodes[parent[node - 1]])] if node else []
        self._children = [agent_of(network.nodes[line + 1]) for line in np.flatnonzero(parent == node)]
        self._aggregator_indices = np.flatnonzero(network.point_node[context.point] == node).tolist()
        self._neighbour_endpoint, self._fleet_endpoint = Endpoint(bus, context), Endpoint(bus, context)
        self._iteration = 0

    async def listen(self) -> None:
        await self._neighbour_endpoint.listen(self._name)
        await self._fleet_endpoint.listen(self._name)

    async def clear(self) -> None:
        """Iterates until the whole feeder's residuals pass the certificate, and publishes this node's result."""
        peer, residuals = await self._create_peer(), []
        for self._iteration in range(MOST_ITERATIONS):
            plans = await request_plans(
                self._fleet_endpoint, self._fleet_name, self._name, 0, self._aggregator_indices, peer.signals
            )
            await self._sweep_prices(peer, plans)
            feeder_tally = await self._sweep_residuals(peer)
            certificate = feeder_tally.certificate()
            residuals.append(list(certificate.known().values()))
            if not any(certificate.failures(STRICTNESS)):
                return await self._bus.publish(self._result(peer, np.array(residuals)))
            peer.advance(feeder_tally)
        raise give_up(certificate)

    async def _sweep_prices(self, peer: Peer, plans: Floats) -> None:
        """Each subtree's offer goes up to the root, and prices come back down."""
        steps = self._setup.window_steps(0)
        from_children = [offer.reshape(steps, 3, 5) for offer in await self._receive("offer", self._children)]
        await self._send("offer", self._parents, peer.upward(plans, from_children).reshape(steps, -1))
        from_parent = await self._receive("prices", self._parents)
        await self._send("prices", self._children, peer.downward(from_parent[0] if from_parent else None))

    async def _sweep_residuals(self, peer: Peer) -> Tally:
        """Each subtree's residuals go up to the root. Their total comes back down, and is returned."""
        subtree = _pack(peer.tally([_unpack(values) for values in await self._receive("tally", self._children)]))
        await self._send("tally", self._parents, subtree)
        from_parent = await self._receive("verdict", self._parents)
        feeder = from_parent[0] if from_parent else subtree
        await self._send("verdict", self._children, feeder)
        return _unpack(feeder)

    async def _create_peer(self) -> Peer:
        """Waits for the capabilities of this node's aggregators."""
        setup, steps = self._setup, self._setup.window_steps(0)
        names = [setup.aggregators[i] for i in self._aggregator_indices]
        await self._inbox.until(lambda: self._inbox.by_sender(Capability, 0).keys() >= set(names))
        connections = connections_of([self._inbox.by_sender(Capability, 0)[name] for name in names], steps)
        window = self._context.window(0, Fleet.empty(0, steps))
        return Peer(window, self._network, self._node, connections, self._context.homes_at_points)

    async def _send(self, phase: Phase, receivers: list[str], values: Floats) -> None:
        for receiver in receivers:
            await self._neighbour_endpoint.send(
                receiver, Sweep(sender=self._name, step=0, call=self._iteration, phase=phase, values=values)
            )

    async def _receive(self, phase: Phase, senders: list[str]) -> list[Floats]:
        """The values that each of `senders` sends in this phase of the iteration.

        Other messages are dropped. None can be of a later phase, since each phase waits for the one before it.
        """
        received: dict[str, Floats] = {}

        async def collect() -> None:
            while not received.keys() >= set(senders):
                sweep = await self._neighbour_endpoint.received.get()
                if isinstance(sweep, Sweep) and (sweep.call, sweep.phase) == (self._iteration, phase):
                    received[sweep.sender] = sweep.values

        patience_s = self._setup.deadline_s + (0 if self._iteration else START_PATIENCE_S)
        await first_of(collect(), self._bus.wait_connected(patience_s))
        if silent := set(senders) - received.keys():
            raise RunError(f"{min(silent)} fell silent. Peers do not recover from a lost message.")
        return [received[sender] for sender in senders]

    def _result(self, peer: Peer, residuals: Floats) -> NodeResult:
        """Only the root reports the upstream power and the residuals."""
        steps, is_root = self._setup.window_steps(0), not self._parents
        return NodeResult(
            sender=self._name,
            step=0,
            aggregators=self._aggregator_indices,
            signals=peer.signals.price.reshape(-1, steps),
            plans=peer.plans.reshape(-1, steps),
            slope=peer.signals.slope,
            limits=[self._network.constraints[at].name for at in peer.voltage_constraints + peer.thermal_constraints],
            limit_c=peer.limit_c(),
            prices=peer.at_node[:2],
            upstream=peer.upstream[:2] if is_root else peer.upstream[:0],
            residuals=residuals if is_root else residuals[:0],
        )


def _pack(tally: Tally) -> Floats:
    """One row: the sums, and then the three worst residuals."""
    return np.append(tally.sums, tally.worst)[None]


def _unpack(values: Floats) -> Tally:
    return Tally(values[0, :-3], values[0, -3:])
