"""Workers of one process share a call to the solver. Each answer still depends on that worker's data alone."""

import asyncio

import numpy as np

from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Dispatch
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.base import Key
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.notices import posted_in


class Batcher:
    def __init__(self, context: RunContext) -> None:
        self._context = context
        self._open: dict[Key, tuple[dict[str, Fleet], asyncio.Task[dict[str, Dispatch]]]] = {}

    async def respond(self, worker: str, fleet: Fleet, notice: PriceNotice) -> Dispatch:
        """The first step of this worker's solution of (4)."""
        if notice.key not in self._open:
            self._open[notice.key] = {}, asyncio.create_task(self._solve_soon(notice))
        fleets, solving = self._open[notice.key]
        fleets[worker] = fleet
        return (await solving)[worker]

    async def _solve_soon(self, notice: PriceNotice) -> dict[str, Dispatch]:
        await asyncio.sleep(0)  # every worker that these prices woke has joined by now
        return await asyncio.to_thread(self._solve, self._open.pop(notice.key)[0], notice)

    def _solve(self, fleets: dict[str, Fleet], notice: PriceNotice) -> dict[str, Dispatch]:
        context, together = self._context, Fleet.join(list(fleets.values()))
        indices = context.setup.indices_of(fleets)
        window = context.window_of_some(notice.step, together, indices)
        dispatch = context.design.respond(window, posted_in(notice, context.network), indices)
        stops = np.cumsum([len(fleet) for fleet in fleets.values()])
        return {
            worker: dispatch.part(together, stop - len(fleet), stop)
            for (worker, fleet), stop in zip(fleets.items(), stops, strict=True)
        }
