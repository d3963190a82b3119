"""Clearing with no coordinator. A process hosts an agent for each node, and each talks only to its neighbours."""

from typing import Any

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
from feedermarket_core.protocol.offers import connections_of
from feedermarket_services.service import START_PATIENCE_S, Service, at_step
from feedermarket_services.signals import fleet_at, request_plans
from feedermarket_services.tasks import all_of, first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus
from feedermarket_services.transport.request_reply import Endpoint


def agent_of(node: str) -> str:
    return f"node:{node}"


class Nodes(Service):
    def __init__(self, bus: Bus) -> None:
        super().__init__(bus, Inbox(bus, [Capability]))

    async def serve(self) -> None:
        context = await self.inbox.catch_up()
        if not context.traits.has_node_agents:
            return
        agents = [_Agent(self.bus, self.inbox, context, node) for node in range(len(context.network.nodes))]
        await all_of(*(agent.listen() for agent in agents))
        with at_step(0):
            await all_of(*(agent.clear() for agent in agents))


class _Agent:
    """The agent of one node. In each iteration it asks its aggregators, and joins two sweeps up and down the tree."""

    def __init__(self, bus: Bus, inbox: Inbox, context: RunContext, node: int) -> None:
        self._bus, self._inbox, self._context, self._setup, self._node = bus, inbox, context, context.setup, node
        self._network = network = radial(context.network)
        parent = network.tree.parent
        self._name, self._fleet = agent_of(network.nodes[node]), fleet_at(network.nodes[node])
        self._parents = [agent_of(network.nodes[parent[node - 1]])] if node else []
        self._children = [agent_of(network.nodes[line + 1]) for line in np.flatnonzero(parent == node)]
        self._own = np.flatnonzero(network.point_node[context.point] == node).tolist()
        self._neighbours, self._aggregators = Endpoint(bus, context), Endpoint(bus, context)
        self._iteration = 0

    async def listen(self) -> None:
        await self._neighbours.listen(self._name)
        await self._aggregators.listen(self._name)

    async def clear(self) -> None:
        peer, residuals, steps = await self._join(), [], self._setup.window_steps(0)
        for self._iteration in range(MOST_ITERATIONS):
            signals = peer.signals
            plans = await request_plans(self._aggregators, self._fleet, self._name, 0, self._own, signals)
            below = [own.reshape(steps, 3, 5) for own in await self._hear("offer", self._children)]
            await self._tell("offer", self._parents, peer.upward(plans, below).reshape(steps, -1))
            above = await self._hear("prices", self._parents)
            await self._tell("prices", self._children, peer.downward(above[0] if above else None))
            tally = peer.tally([_tally_in(own) for own in await self._hear("tally", self._children)])
            await self._tell("tally", self._parents, own := np.append(tally.sums, tally.worst)[None])
            verdict = [*await self._hear("verdict", self._parents), own][0]
            await self._tell("verdict", self._children, verdict)
            certificate = (whole := _tally_in(verdict)).certificate()
            residuals.append(list(certificate.known().values()))
            if not any(certificate.failures(STRICTNESS)):
                return await self._bus.publish(self._result(peer, np.array(residuals)))
            peer.advance(whole)
        raise give_up(certificate)

    async def _join(self) -> Peer:
        setup, steps = self._setup, self._setup.window_steps(0)
        names = [setup.aggregators[i] for i in self._own]
        await self._inbox.until(lambda: self._inbox.by_sender(Capability, 0).keys() >= set(names))
        own = connections_of([self._inbox.by_sender(Capability, 0)[name] for name in names], steps)
        window = self._context.window(0, Fleet.empty(0, steps))
        return Peer(window, self._network, self._node, own, self._context.homes_at_points)

    async def _tell(self, phase: Any, receivers: list[str], values: Floats) -> None:
        for receiver in receivers:
            await self._neighbours.send(
                receiver, Sweep(sender=self._name, step=0, call=self._iteration, phase=phase, values=values)
            )

    async def _hear(self, phase: str, senders: list[str]) -> list[Floats]:
        """The sweeps alternate, so nothing of a later phase can come first."""
        heard: dict[str, Floats] = {}

        async def collect() -> None:
            while not heard.keys() >= set(senders):
                sweep = await self._neighbours.received.get()
                if isinstance(sweep, Sweep) and (sweep.call, sweep.phase) == (self._iteration, phase):
                    heard[sweep.sender] = sweep.values

        patience_s = self._setup.deadline_s + (0 if self._iteration else START_PATIENCE_S)
        await first_of(collect(), self._bus.wait_connected(patience_s))
        if silent := set(senders) - heard.keys():
            raise RunError(f"{min(silent)} fell silent. Peers do not recover from a lost message.")
        return [heard[sender] for sender in senders]

    def _result(self, peer: Peer, residuals: Floats) -> NodeResult:
        steps, is_root = self._setup.window_steps(0), not self._parents
        return NodeResult(
            sender=self._name,
            step=0,
            aggregators=self._own,
            signals=peer.signals.price.reshape(-1, steps),
            plans=peer.plans.reshape(-1, steps),
            slope=peer.signals.slope,
            limits=[self._network.constraints[at].name for at in peer.voltage_constraints + peer.thermal_constraints],
            limit_c=peer.limit_c(),
            prices=peer.at_node[:2],
            upstream=peer.upstream[: 2 * is_root],
            residuals=residuals[: len(residuals) * is_root],
        )


def _tally_in(values: Floats) -> Tally:
    return Tally(values[0, :-3], values[0, -3:])
