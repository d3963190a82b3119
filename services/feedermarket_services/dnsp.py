"""The network operator: it issues envelopes, and checks each settled step with an AC power flow."""

import asyncio

import numpy as np

from feedermarket_core.grid.ac import AcModel
from feedermarket_core.market.envelopes import Allocator
from feedermarket_core.messages.operator import Envelopes, GridState, Request, Settlement
from feedermarket_core.messages.setup import Setup
from feedermarket_services.bus.connection import Bus
from feedermarket_services.bus.inbox import Inbox
from feedermarket_services.service import Service, at_step, each_attempt


class Dnsp(Service):
    def __init__(self, bus: Bus) -> None:
        super().__init__(bus, Inbox(bus, [Request, Settlement, GridState]))

    async def serve(self) -> None:
        setup = await self.inbox.catch_up(GridState)
        allocator, ac_model = Allocator(setup.grid, setup.export_kept), AcModel(setup.grid)
        for step in range(self.step_after(GridState), setup.steps):
            with at_step(step):
                async for request in each_attempt(self.inbox, Request, step):
                    bound = np.broadcast_to(setup.grid.bound[:, None], (len(setup.grid.rows), setup.window_steps(step)))
                    solved = await asyncio.to_thread(allocator.allocate, request.classes(setup), bound)
                    await self.bus.publish(Envelopes.of(request, solved))
                settlement = await self.inbox.until(lambda: self.inbox.newest(Settlement, step))  # noqa: B023
                await self.bus.publish(await asyncio.to_thread(_grid_state, setup, ac_model, settlement))
            self.inbox.forget_before(step)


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
