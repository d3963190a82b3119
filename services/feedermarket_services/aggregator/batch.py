"""Solves the aggregator's problem (4) for all workers of a host in one call, which is faster than a call for each.

The problems stay separate, so a worker's answer depends only on its data and the prices.
"""

import asyncio

import numpy as np

from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Dispatch
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.base import Key
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.notices import posted_in


class Batcher:
    """Collects the workers that respond to the same price notice, and solves their problems together."""

    def __init__(self, context: RunContext) -> None:
        self._context = context
        # By price notice: the fleets that have joined its batch, and the task that will solve them.
        self._pending: dict[Key, tuple[dict[str, Fleet], asyncio.Task[dict[str, Dispatch]]]] = {}

    async def respond(self, worker: str, fleet: Fleet, notice: PriceNotice) -> Dispatch:
        """The first step of this worker's solution of (4)."""
        if notice.key not in self._pending:
            self._pending[notice.key] = {}, asyncio.create_task(self._collect_and_solve(notice))
        fleets, solving = self._pending[notice.key]
        fleets[worker] = fleet
        return (await solving)[worker]

    async def _collect_and_solve(self, notice: PriceNotice) -> dict[str, Dispatch]:
        await asyncio.sleep(0)  # one turn of the event loop, in which the other workers join this batch
        return await asyncio.to_thread(self._solve, self._pending.pop(notice.key)[0], notice)

    def _solve(self, fleets: dict[str, Fleet], notice: PriceNotice) -> dict[str, Dispatch]:
        context, joined = self._context, Fleet.join(list(fleets.values()))
        indices = context.setup.indices_of(fleets)
        window = context.window_of_some(notice.step, joined, indices)
        dispatch = context.design.respond(window, posted_in(notice, context.network), indices)
        ends = np.cumsum([len(fleet) for fleet in fleets.values()])
        return {
            worker: dispatch.part(joined, end - len(fleet), end)
            for (worker, fleet), end in zip(fleets.items(), ends, strict=True)
        }
