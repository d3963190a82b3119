"""A worker: it offers, answers the posted prices from its own data, and moves its state on."""

import numpy as np

from feedermarket_core.arrays import Floats
from feedermarket_core.market.fleet import Fleet
from feedermarket_core.messages.aggregator import Offer, State, Trade
from feedermarket_core.messages.operator import PriceNotice, Tick
from feedermarket_core.messages.setup import Setup
from feedermarket_services.aggregator.batch import Batcher
from feedermarket_services.bus.connection import Bus
from feedermarket_services.bus.inbox import Inbox
from feedermarket_services.service import at_step, each_attempt


class Worker:
    def __init__(self, name: str, data: Fleet, bus: Bus, inbox: Inbox, setup: Setup, batcher: Batcher) -> None:
        """`data` covers every step that a window reaches."""
        self.name, self._data, self._setup = name, data, setup
        self._bus, self._inbox, self._batcher = bus, inbox, batcher
        self.step = 0
        self.stored_kwh: Floats = data.x0_kwh

    def restore(self, state: State) -> None:
        """Go on after the settled round that `state` is from."""
        self.step = state.step + 1
        if state.stored_kwh:  # else it has no storage, or has been held since the start
            self.stored_kwh = np.array(state.stored_kwh)

    async def live(self) -> None:
        while self.step < self._setup.steps:
            await self._inbox.one(Tick, self.step)
            with at_step(self.step):
                await self._play_round(self.step)
            self.step += 1

    async def _play_round(self, step: int) -> None:
        fleet = self._data.during(step, step + self._setup.window_steps(step), self.stored_kwh)
        if not self._inbox.newest(PriceNotice, step):
            await self._bus.publish(Offer.of(fleet, sender=self.name, step=step))
        async for notice in each_attempt(self._inbox, PriceNotice, step):
            self.stored_kwh = fleet.x0_kwh
            if self.name not in notice.held:
                dispatch = await self._batcher.respond(self.name, fleet, notice)
                header = {"sender": self.name, "step": step, "attempt": notice.attempt}
                state = State.of(fleet, dispatch, self._setup.step_hours, **header)
                await self._bus.publish(state)  # first, so that no trade is ever settled without it
                await self._bus.publish(Trade.of(dispatch, **header))
                self.stored_kwh = np.array(state.stored_kwh)
