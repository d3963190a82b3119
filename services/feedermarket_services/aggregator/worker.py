"""Workers, which act for aggregators.

In each round a worker sends an offer, solves its own problem (4) at the posted prices, trades, and updates its stored
energy.
"""

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.aggregator import State
from feedermarket_core.protocol.messages.operator import Tick
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.offers import capability_of, offer_of, state_of, trade_of
from feedermarket_core.scenario.forecast import Forecast
from feedermarket_services.aggregator.batch import Batcher
from feedermarket_services.rounds import at_step, each_attempt
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus


class BaseWorker:
    """Plays each round for some aggregators: built-in ones, a custom participant or an external one."""

    def __init__(self, name: str, bus: Bus, inbox: Inbox, context: RunContext) -> None:
        self.name, self._bus, self._inbox = name, bus, inbox
        self._context, self._setup = context, context.setup
        self._indices = context.setup.workers[name]  # of its aggregators
        self.step = 0  # the round that it is playing, or waiting for
        self.prepared_step = -1  # in private clearing, the step whose price signals it can answer

    def restore(self, state: State) -> None:
        """Continue from `state`, which is this worker's state at the end of a settled round."""
        self.step = state.step + 1

    async def play_rounds(self) -> None:
        """Play each round from `step` to the last, as the clock starts it."""
        while self.step < self._setup.steps:
            await self._inbox.one(Tick, self.step)
            with at_step(self.step):
                await self._play_round(self.step)
            self.step += 1

    async def _play_round(self, step: int) -> None:
        raise NotImplementedError


class Worker(BaseWorker):
    """The worker of built-in aggregators."""

    fleet: Fleet  # its aggregators over the window of `prepared_step`

    def __init__(
        self, name: str, forecast: Forecast, bus: Bus, inbox: Inbox, context: RunContext, batcher: Batcher
    ) -> None:
        super().__init__(name, bus, inbox, context)
        self._forecast, self._batcher = forecast, batcher
        self._stored_kwh: Floats = forecast.data.x0_kwh

    def restore(self, state: State) -> None:
        super().restore(state)
        if state.stored_kwh:  # else it has no storage, or has been held since the start
            self._stored_kwh = np.array(state.stored_kwh)

    async def _play_round(self, step: int) -> None:
        self.fleet = fleet = self._forecast.window(self._setup, step, self._stored_kwh)
        self.prepared_step = step
        if not self._inbox.newest(PriceNotice, step):
            await self._bus.publish(offer_of(fleet, self.name, step))
            if self._context.traits.is_private:
                await self._bus.publish(capability_of(fleet, self.name, step, self._setup.has_phases))
        async for notice in each_attempt(self._inbox, PriceNotice, step):
            if self.name not in notice.held:
                dispatch = await self._batcher.respond(self.name, fleet, notice)
                state = state_of(fleet, dispatch, self._setup.step_hours, self.name, step, notice.attempt)
                await self._bus.publish(state)  # first, so that no trade is ever settled without it
                await self._bus.publish(trade_of(dispatch, self.name, step, notice.attempt))
                self._stored_kwh = np.array(state.stored_kwh)
            elif fleet.is_physical:  # held, but idle storage still leaks, and cars still drive
                await self._adopt_held_state(notice)
            else:  # held, which undoes its answer to any earlier attempt
                self._stored_kwh = fleet.x0_kwh

    async def _adopt_held_state(self, notice: PriceNotice) -> None:
        """Take the stored energy from the state that the coordinator publishes in this held worker's name.

        If that state has been trimmed from the stream, the worker waits here until its host restores it.
        """
        states = Inbox(self._bus, [State], [self.name])
        state = await first_of(states.one(State, notice.step, notice.attempt), states.fill())
        if state.stored_kwh:
            self._stored_kwh = np.array(state.stored_kwh)
