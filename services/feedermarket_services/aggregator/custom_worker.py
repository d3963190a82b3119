"""The worker of a user's own participant."""

import asyncio
import threading
from dataclasses import replace

import numpy as np

from feedermarket_core.market.private.admm import Signals
from feedermarket_core.protocol.messages.aggregator import Capability, Offer, State, Trade
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.scenario.custom_participants import CustomParticipant
from feedermarket_core.solvers.custom import CustomPlan
from feedermarket_services.aggregator.worker import Member
from feedermarket_services.service import each_attempt
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus

_CVXPY = threading.Lock()  # it numbers its expressions with one counter, and switches its rules globally


class CustomWorker(Member):
    def __init__(self, guest: CustomParticipant, bus: Bus, inbox: Inbox, setup: Setup) -> None:
        super().__init__(guest.id, bus, inbox, setup)
        self._guest, self._state = guest, np.array(guest.x0)

    def restore(self, state: State) -> None:
        super().restore(state)
        self._state = np.array(state.own_state)

    def plan(self, signals: Signals) -> CustomPlan:
        with _CVXPY, self._guest.blamed():
            return self._window.respond(
                signals.terms(self._fleet, self._setup.step_hours, self._setup.lost_load_c_per_kwh)
            )

    def _prepare(self, step: int) -> None:
        steps = self._setup.window_steps(step)
        with _CVXPY, self._guest.blamed():
            self._window = self._guest.window(self._setup.timeline, step, steps, self._state)
        self._fleet, self.prepared_step = self._guest.connection(steps), step

    def _utility_c(self, step: int, plan: CustomPlan) -> float:
        with _CVXPY, self._guest.blamed():
            return self._guest.utility_c(self._setup.timeline, step, plan)

    async def _play_round(self, step: int) -> None:
        """Its offer comes last, and holds the load that it planned. So the tables treat it like any other."""
        await asyncio.to_thread(self._prepare, step)
        await self._bus.publish(Capability.of(self._fleet, sender=self.name, step=step))
        async for notice in each_attempt(self._inbox, PriceNotice, step):
            plan = await asyncio.to_thread(self.plan, notice.signals(self._setup.workers[self.name]))
            utility_c, p_kw = await asyncio.to_thread(self._utility_c, step, plan), float(plan.p_kw[0])
            await self._bus.publish(
                Offer.of(replace(self._fleet, net_supply_kw=-plan.power_kw[None]), sender=self.name, step=step)
            )
            await self._bus.publish(
                State(
                    sender=self.name,
                    step=step,
                    shed_kw=[0.0],
                    spill_kw=[-plan.power_kw[0] - p_kw],
                    storage_kw=[],
                    stored_kwh=[],
                    own_state=plan.next_state.tolist(),
                    own_utility_c=utility_c,
                )
            )
            await self._bus.publish(Trade(sender=self.name, step=step, p_kw=[p_kw], q_kvar=[0.0]))
            self._state = plan.next_state
