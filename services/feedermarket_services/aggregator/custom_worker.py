"""The worker of a custom participant."""

import asyncio
from dataclasses import replace

import numpy as np

from feedermarket_core.model.window import LocalPrices, Window
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.aggregator import State, Trade
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.notices import posted_in
from feedermarket_core.protocol.offers import capability_of, offer_of
from feedermarket_core.scenario.custom_participants import CustomParticipant
from feedermarket_core.solvers.custom import CustomPlan
from feedermarket_core.solvers.cvxpy_lock import CVXPY_LOCK
from feedermarket_services.aggregator.worker import BaseWorker
from feedermarket_services.rounds import each_attempt
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus


class CustomWorker(BaseWorker):
    """Plays each round for one custom participant, whose CVXPY model it solves."""

    window: Window  # of the prepared step. Its fleet has only this participant's connection limits

    def __init__(self, participant: CustomParticipant, bus: Bus, inbox: Inbox, context: RunContext) -> None:
        super().__init__(participant.id, bus, inbox, context)
        self._participant, self._state = participant, np.array(participant.x0)

    def restore(self, state: State) -> None:
        super().restore(state)
        self._state = np.array(state.own_state)

    def plan(self, prices: LocalPrices) -> CustomPlan:
        """Its solution of (4) in the prepared step."""
        with CVXPY_LOCK, self._participant.naming_errors():
            return self._problem.respond(prices)

    def _prepare(self, step: int) -> None:
        steps = self._setup.window_steps(step)
        with CVXPY_LOCK, self._participant.naming_errors():
            self._problem = self._participant.problem(self._setup.timeline, step, steps, self._state)
        self.window = self._context.window_of_some(step, self._participant.connection(steps), self._indices)
        self.prepared_step = step

    def _utility_c(self, step: int, plan: CustomPlan) -> float:
        with CVXPY_LOCK, self._participant.naming_errors():
            return self._participant.utility_c(self._setup.timeline, step, plan)

    async def _play_round(self, step: int) -> None:
        """The offer is sent after the prices and states the planned load, so that the tables need no special case."""
        await asyncio.to_thread(self._prepare, step)
        await self._bus.publish(capability_of(self.window.fleet, self.name, step, self._setup.has_phases))
        async for notice in each_attempt(self._inbox, PriceNotice, step):
            posted = posted_in(notice, self._context.network)
            prices = self._context.design.prices_to_answer(self.window, posted, self._indices)
            plan = await asyncio.to_thread(self.plan, prices)
            p_kw = float(plan.p_kw[0])
            state = State(
                sender=self.name,
                step=step,
                shed_kw=[0.0],
                spill_kw=[-plan.power_kw[0] - p_kw],
                storage_kw=[],
                stored_kwh=[],
                own_state=plan.next_state.tolist(),
                own_utility_c=await asyncio.to_thread(self._utility_c, step, plan),
            )
            planned = replace(self.window.fleet, net_supply_kw=-plan.power_kw[None])
            await self._bus.publish(offer_of(planned, self.name, step))
            await self._bus.publish(state)
            await self._bus.publish(Trade(sender=self.name, step=step, p_kw=[p_kw], q_kvar=[0.0]))
            self._state = plan.next_state
