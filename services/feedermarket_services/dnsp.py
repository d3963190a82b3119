"""The network operator (DNSP): it issues envelopes, and checks proposals and settled steps with an AC power flow."""

import asyncio

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.envelopes import Allocator
from feedermarket_core.network.model import RunFlow
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.grid_state import grid_state_of, settings_after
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
        run_flow = await asyncio.to_thread(network.run_flow)
        settings = settings_after(self.inbox.newest(GridState))
        for step in range(self.step_after(GridState), context.setup.steps):
            with at_step(step):
                checks = self._check_proposals(run_flow, settings, step)
                await all_of(self._issue_envelopes(context, allocator, step), checks)
                settlement = await self.inbox.until(lambda: self.inbox.newest(Settlement, step))  # noqa: B023
                state = await asyncio.to_thread(grid_state_of, context, run_flow, settlement, settings)
                await self.bus.publish(state)
            settings = settings_after(state)
            self.inbox.forget_before(step)

    async def _issue_envelopes(self, context: RunContext, allocator: Allocator, step: int) -> None:
        """Answers each request, until the round is settled."""
        async for request in each_attempt(self.inbox, Request, step):
            bound = request.bound
            if bound is None:
                bound = context.bound(step)
                if correction := correction_in(request):
                    bound = correction.applied(context.network, bound)
            classes = classes_in(request, context.network)
            envelopes = await asyncio.to_thread(allocator.allocate, classes, bound[:, : context.envelope_steps(step)])
            await self.bus.publish(envelope_notice(request, envelopes))

    async def _check_proposals(self, run_flow: RunFlow, settings: Floats | None, step: int) -> None:
        """Answers each proposal, until the round is settled."""
        async for proposal in each_attempt(self.inbox, Proposal, step):
            await self.bus.publish(await asyncio.to_thread(_ac_check, run_flow, settings, proposal))


def _ac_check(run_flow: RunFlow, settings: Floats | None, proposal: Proposal) -> AcCheck:
    error, losses_kw, is_carried = run_flow.errors(proposal.step, settings, proposal.node_kw, proposal.node_kvar)
    return AcCheck(
        step=proposal.step, attempt=proposal.attempt, ac_error=error, losses_kw=losses_kw.tolist(), carried=is_carried
    )
