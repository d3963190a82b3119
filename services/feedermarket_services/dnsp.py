"""The network operator: it issues envelopes, and checks proposals and settled steps with an AC power flow."""

import asyncio

import numpy as np

from feedermarket_core.market.envelopes import Allocator
from feedermarket_core.network.ac import AcModel
from feedermarket_core.network.correction import Correction
from feedermarket_core.protocol.messages.dnsp import AcCheck, Envelopes, Proposal, Request
from feedermarket_core.protocol.messages.operator import GridState, Settlement
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_services.service import Service, at_step, each_attempt
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus


class Dnsp(Service):
    def __init__(self, bus: Bus) -> None:
        super().__init__(bus, Inbox(bus, [Proposal, Request, Settlement, GridState]))

    async def serve(self) -> None:
        setup = await self.inbox.catch_up(GridState)
        allocator = Allocator(setup.grid, setup.export_kept, setup.limit_trading)
        planning, settling = AcModel(setup.grid), AcModel(setup.grid)  # each for one thread at a time
        for step in range(self.step_after(GridState), setup.steps):
            with at_step(step):
                settlement = await first_of(
                    self._issue_envelopes(setup, allocator, step), self._check_proposals(setup, planning, step)
                )
                await self.bus.publish(await asyncio.to_thread(_grid_state, setup, settling, settlement))
            self.inbox.forget_before(step)

    async def _issue_envelopes(self, setup: Setup, allocator: Allocator, step: int) -> Settlement:
        """Until the round is settled."""
        async for request in each_attempt(self.inbox, Request, step):
            bound = setup.bound(step, request.correction())[:, : setup.envelope_steps(step)]
            solved = await asyncio.to_thread(allocator.allocate, request.classes(setup), bound)
            await self.bus.publish(Envelopes.of(request, solved))
        return await self.inbox.until(lambda: self.inbox.newest(Settlement, step))

    async def _check_proposals(self, setup: Setup, model: AcModel, step: int) -> None:
        """For ever."""
        async for own in each_attempt(self.inbox, Proposal, step):
            carried = await asyncio.to_thread(model.solve, own.node_kw[:, 0], own.node_kvar[:, 0]) is not None
            found = await asyncio.to_thread(Correction.measure, setup.grid, model, own.node_kw, own.node_kvar)
            await self.bus.publish(
                AcCheck(
                    step=step,
                    attempt=own.attempt,
                    ac_error=found.error,
                    losses_kw=found.losses_kw.tolist(),
                    carried=carried,
                )
            )
        await asyncio.Event().wait()


def _grid_state(setup: Setup, ac_model: AcModel, settlement: Settlement) -> GridState:
    point_kw, point_kvar = np.array(settlement.node_kw), np.array(settlement.node_kvar)
    flow = ac_model.solve(point_kw, point_kvar)
    return GridState(
        step=settlement.step,
        attempt=settlement.attempt,
        v_pu=setup.grid.voltages_pu(point_kw[:, None], point_kvar[:, None])[:, 0].tolist(),
        v_ac_pu=flow.v_pu.tolist() if flow else None,
        flow_ac_kva=flow.flow_kva.tolist() if flow else None,
        losses_kw=flow.losses_kw if flow else None,
    )
