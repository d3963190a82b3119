"""The network operator (DNSP): it issues envelopes, and checks proposals and settled steps with an AC power flow."""

import asyncio

import numpy as np

from feedermarket_core.market.envelopes import Allocator
from feedermarket_core.network.correction import Correction
from feedermarket_core.network.model import NetworkModel, PowerFlow
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.dnsp import AcCheck, Proposal, Request
from feedermarket_core.protocol.messages.operator import GridState, Settlement
from feedermarket_core.protocol.notices import classes_in, correction_in, envelope_notice
from feedermarket_services.service import Service, at_step, each_attempt
from feedermarket_services.tasks import all_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus


class Dnsp(Service):
    def __init__(self, bus: Bus) -> None:
        super().__init__(bus, Inbox(bus, [Proposal, Request, Settlement, GridState]))

    async def serve(self) -> None:
        context = await self.inbox.catch_up(GridState)
        network = context.network
        allocator = Allocator(network, context.setup.export_kept, context.traits.trades_limits)
        power_flow = await asyncio.to_thread(network.power_flow)
        for step in range(self.step_after(GridState), context.setup.steps):
            with at_step(step):
                await all_of(self._issue_envelopes(context, allocator, step), self._check_proposals(power_flow, step))
                settlement = await self.inbox.until(lambda: self.inbox.newest(Settlement, step))  # noqa: B023
                await self.bus.publish(await asyncio.to_thread(_grid_state, network, power_flow, settlement))
            self.inbox.forget_before(step)

    async def _issue_envelopes(self, context: RunContext, allocator: Allocator, step: int) -> None:
        """Answers each request, until the round is settled."""
        async for request in each_attempt(self.inbox, Request, step):
            bound = context.bound(step)
            if correction := correction_in(request):
                bound = correction.applied(context.network, bound)
            classes = classes_in(request, context.network)
            envelopes = await asyncio.to_thread(allocator.allocate, classes, bound[:, : context.envelope_steps(step)])
            await self.bus.publish(envelope_notice(request, envelopes))

    async def _check_proposals(self, power_flow: PowerFlow, step: int) -> None:
        """Answers each proposal, until the round is settled."""
        async for proposal in each_attempt(self.inbox, Proposal, step):
            await self.bus.publish(await asyncio.to_thread(_ac_check, power_flow, proposal))


def _ac_check(power_flow: PowerFlow, proposal: Proposal) -> AcCheck:
    measured = Correction.measure(power_flow, proposal.node_kw, proposal.node_kvar)
    return AcCheck(
        step=proposal.step,
        attempt=proposal.attempt,
        ac_error=measured.error,
        losses_kw=measured.losses_kw.tolist(),
        carried=power_flow.solve(proposal.node_kw[:, 0], proposal.node_kvar[:, 0]) is not None,
    )


def _grid_state(network: NetworkModel, power_flow: PowerFlow, settlement: Settlement) -> GridState:
    point_kw, point_kvar = np.array(settlement.node_kw), np.array(settlement.node_kvar)
    flow = power_flow.solve(point_kw, point_kvar)
    return GridState(
        step=settlement.step,
        attempt=settlement.attempt,
        v_pu=network.voltages_pu(point_kw[:, None], point_kvar[:, None])[:, 0].tolist(),
        v_ac_pu=flow.v_pu.tolist() if flow else None,
        flow_ac_kva=flow.flow_kva.tolist() if flow else None,
        losses_kw=flow.losses_kw if flow else None,
    )
