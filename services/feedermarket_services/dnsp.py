"""The network operator (DNSP): it issues envelopes, and checks proposals and settled steps with an AC power flow."""

import asyncio

from feedermarket_core.base.arrays import Floats
from feedermarket_core.network.model import RunFlow
from feedermarket_core.protocol.ac_checks import ac_check_of
from feedermarket_core.protocol.grid_state import grid_state_of, settings_after
from feedermarket_core.protocol.issuing import Issuer
from feedermarket_core.protocol.messages.dnsp import Proposal, Request
from feedermarket_core.protocol.messages.operator import GridState, Settlement
from feedermarket_services.rounds import at_step, each_attempt
from feedermarket_services.service import Service
from feedermarket_services.tasks import all_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus


class Dnsp(Service):
    """Answers the coordinator's requests and proposals, and publishes the grid's state after each settlement."""

    def __init__(self, bus: Bus) -> None:
        super().__init__(bus, Inbox(bus, [Proposal, Request, Settlement, GridState]))
        self._power_flow_lock = asyncio.Lock()  # envelopes and AC checks share one power flow solver

    async def serve(self) -> None:
        context = await self.inbox.catch_up(GridState)
        issuer = Issuer(context)
        settings = settings_after(self.inbox.newest(GridState))
        for step in range(self.inbox.step_after(GridState), context.setup.steps):
            with at_step(step):
                run_flow = await asyncio.to_thread(context.run_flow, step)
                checks = self._check_proposals(run_flow, settings, step)
                await all_of(self._issue_envelopes(issuer, settings, step), checks)
                settlement = await self.inbox.until(lambda: self.inbox.newest(Settlement, step))  # noqa: B023
                state = await asyncio.to_thread(grid_state_of, context, run_flow, settlement, settings)
                await self.bus.publish(state)
            settings = settings_after(state)
            self.inbox.forget_before(step)

    async def _issue_envelopes(self, issuer: Issuer, settings: Floats | None, step: int) -> None:
        """Answers each request, until the round is settled."""
        async for request in each_attempt(self.inbox, Request, step):
            async with self._power_flow_lock:
                notice = await asyncio.to_thread(issuer.answer, request, settings)
            await self.bus.publish(notice)

    async def _check_proposals(self, run_flow: RunFlow, settings: Floats | None, step: int) -> None:
        """Answers each proposal, until the round is settled."""
        async for proposal in each_attempt(self.inbox, Proposal, step):
            async with self._power_flow_lock:
                check = await asyncio.to_thread(ac_check_of, run_flow, settings, proposal)
            await self.bus.publish(check)
