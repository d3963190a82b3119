"""A worker: it offers, answers the posted prices from its own data, and moves its state on."""

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.protocol.messages.aggregator import Capability, Offer, State, Trade
from feedermarket_core.protocol.messages.operator import Tick
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.scenario.forecast import Forecast
from feedermarket_services.aggregator.batch import Batcher
from feedermarket_services.service import at_step, each_attempt
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus

RESTORE_PATIENCE_S = 5.0


class Member:
    """Whatever plays a round for some aggregators."""

    def __init__(self, name: str, bus: Bus, inbox: Inbox, setup: Setup) -> None:
        self.name, self._bus, self._inbox, self._setup = name, bus, inbox, setup
        self.step = 0
        self.prepared_step = -1  # the last for which it can answer signals

    def restore(self, state: State) -> None:
        """Go on after the settled round that `state` is from."""
        self.step = state.step + 1

    async def live(self) -> None:
        while self.step < self._setup.steps:
            await self._inbox.one(Tick, self.step)
            with at_step(self.step):
                await self._play_round(self.step)
            self.step += 1

    async def _play_round(self, step: int) -> None:
        raise NotImplementedError


class Worker(Member):
    fleet: Fleet  # in the prepared step

    def __init__(self, name: str, forecast: Forecast, bus: Bus, inbox: Inbox, setup: Setup, batcher: Batcher) -> None:
        super().__init__(name, bus, inbox, setup)
        self._outlook, self._batcher = forecast, batcher
        self._stored_kwh: Floats = forecast.data.x0_kwh

    def restore(self, state: State) -> None:
        super().restore(state)
        if state.stored_kwh:  # else it has no storage, or has been held since the start
            self._stored_kwh = np.array(state.stored_kwh)

    async def _play_round(self, step: int) -> None:
        self.fleet = fleet = self._outlook.window(self._setup, step, self._stored_kwh)
        self.prepared_step = step
        if not self._inbox.newest(PriceNotice, step):
            await self._bus.publish(Offer.of(fleet, sender=self.name, step=step))
            if self._setup.is_private:
                await self._bus.publish(Capability.of(fleet, sender=self.name, step=step))
        async for notice in each_attempt(self._inbox, PriceNotice, step):
            if self.name not in notice.held:
                dispatch = await self._batcher.respond(self.name, fleet, notice)
                header = {"sender": self.name, "step": step, "attempt": notice.attempt}
                state = State.of(fleet, dispatch, self._setup.step_hours, **header)
                await self._bus.publish(state)  # first, so that no trade is ever settled without it
                await self._bus.publish(Trade.of(dispatch, **header))
                self._stored_kwh = np.array(state.stored_kwh)
            elif fleet.is_physical:  # idle storage still leaks and drives, as the coordinator has booked it
                await self._adopt_booked_state(notice)
            else:
                self._stored_kwh = fleet.x0_kwh

    async def _adopt_booked_state(self, notice: PriceNotice) -> None:
        own = Inbox(self._bus, [State], [self.name])
        patience = self._bus.wait_connected(RESTORE_PATIENCE_S)  # a round that was trimmed is left to the host
        if (
            state := await first_of(own.one(State, notice.step, notice.attempt), own.fill(), patience)
        ) and state.stored_kwh:
            self._stored_kwh = np.array(state.stored_kwh)
