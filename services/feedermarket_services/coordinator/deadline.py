"""Collects the workers' offers and trades by the round's deadline, and stops the run or holds those who miss it."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import RunError
from feedermarket_core.base.receding import next_steps
from feedermarket_core.designs.traits import Feature
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Dispatch
from feedermarket_core.protocol.admission import trade_fault
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.aggregator import Capability, DefaultOffer, FleetMessage, Offer, Trade
from feedermarket_core.protocol.messages.base import Message
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.notices import posted_in
from feedermarket_core.protocol.offers import connections_of, default_offer_of, fleet_of, joined, state_of, trade_of
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus

logger = logging.getLogger(__name__)

_MOST_NAMED = 5


class WorkerRound:
    """The workers' offers and trades in one round, and which workers are held at a default offer.

    Each decision to hold a worker is a default offer on the stream, so a restarted coordinator keeps to it.
    """

    def __init__(self, bus: Bus, inbox: Inbox, context: RunContext, step: int) -> None:
        self._bus, self._inbox, self._context, self._setup, self._step = bus, inbox, context, context.setup, step
        self.held = self._default_offers(step)
        self.attempt = max((offer.attempt for offer in self.held.values()), default=0)

    async def offers(self) -> Fleet:
        """The fleet as the coordinator may know it: in private clearing, only its connections."""
        workers, steps = self._setup.workers, self._setup.window_steps(self._step)
        if self._context.traits.is_private:
            await self._gather(Capability)
            capabilities = self._inbox.by_sender(Capability, self._step)
            return connections_of([capabilities[worker] for worker in workers], steps)
        await self._gather(Offer)
        offered = self._inbox.by_sender(Offer, self._step)
        offers: list[FleetMessage] = [self.held.get(worker) or offered[worker] for worker in workers]
        return fleet_of(offers, steps)

    async def trades(self, fleet: Fleet, cleared: Dispatch) -> tuple[Floats, Floats] | None:
        """Every aggregator's p and q, [N] each, or None if more workers had to be held."""
        workers = self._setup.workers
        for worker in self.held:  # the coordinator trades in their name
            span, header = workers[worker], (worker, self._step, self.attempt)
            dispatch = cleared.part(fleet, span.start, span.stop)
            await self._bus.publish(
                state_of(fleet.part(span.start, span.stop), dispatch, self._setup.step_hours, *header)
            )
            await self._bus.publish(trade_of(dispatch, *header))

        def traded() -> dict[str, Trade]:
            return self._inbox.by_sender(Trade, self._step, self.attempt)

        reasons = await self._wait_for("trade", traded)
        await self._inbox.until(lambda: traded().keys() >= self.held.keys())
        for worker, trade in traded().items():
            if fault := trade_fault(trade, fleet, cleared, workers[worker].start):
                reasons[worker] = f"its trade was rejected: {fault}"
        if reasons:
            await self._hold(reasons, self.attempt + 1)
            return None
        trades = [traded()[worker] for worker in workers]
        return joined(trades, "p_kw"), joined(trades, "q_kvar")

    async def _gather(self, kind: type[Message]) -> None:
        """Wait for each worker's first message of the round, and hold those who send none.

        All are held in attempt 1, even if the coordinator is restarted after it has held only some of them.
        """
        if reasons := await self._wait_for(kind.kind_name(), lambda: self._inbox.by_sender(kind, self._step)):
            await self._hold(reasons, attempt=1)

    async def _wait_for(self, what: str, arrived: Callable[[], Mapping[str, Message]]) -> dict[str, str]:
        """The workers that are neither held nor heard from by the deadline, each with that reason."""
        workers, deadline_s = self._setup.workers, self._setup.deadline_s

        def missing() -> list[str]:
            heard = arrived()
            return [worker for worker in workers if worker not in heard and worker not in self.held]

        everyone = self._inbox.until(lambda: len(arrived()) + len(self.held) >= len(workers) and not missing())
        await first_of(everyone, self._bus.wait_connected(deadline_s))
        return dict.fromkeys(missing(), f"it sent no valid {what} within {deadline_s:g} s")

    async def _hold(self, reasons: dict[str, str], attempt: int) -> None:
        """Starts this attempt with a default offer for each of these workers, or stops the run."""
        first, names = next(iter(reasons)), listed(reasons, _MOST_NAMED)
        if self._setup.on_silence == "stop":
            problem = f"{names} fell silent ({first}: {reasons[first]})."
            if Feature.HOLDING not in self._context.traits.refuses:
                problem += f" To go on without a silent participant, set {Feature.HOLDING.value}."
            raise RunError(problem)
        logger.warning("holding %s at a default (%s: %s)", names, first, reasons[first])
        self.attempt = attempt
        for worker, reason in reasons.items():
            fleet = _idle(await self._last_known_offer(worker))
            self.held[worker] = default_offer_of(fleet, worker, self._step, self.attempt, reason)
            await self._bus.publish(self.held[worker])

    def _default_offers(self, step: int) -> dict[str, DefaultOffer]:
        found: dict[str, DefaultOffer] = {}
        for attempt in self._inbox.attempts(DefaultOffer, step):
            found |= self._inbox.by_sender(DefaultOffer, step, attempt)
        return found

    async def _last_known_offer(self, worker: str) -> Fleet:
        """The worker's offer in this round, or else its last round's offer advanced by a step, or else an empty one."""
        context, setup, step, steps = self._context, self._setup, self._step, self._setup.window_steps(self._step)
        if offer := self._inbox.by_sender(Offer, step).get(worker):
            return fleet_of([offer], steps)
        last = self._default_offers(step - 1).get(worker) or self._inbox.by_sender(Offer, step - 1).get(worker)
        notice = self._inbox.newest(PriceNotice, step - 1)
        if not (last and notice):
            return Fleet.empty(setup.size_of(worker), steps)
        fleet, span = fleet_of([last], setup.window_steps(step - 1)), setup.workers[worker]
        window, posted = context.window_of_some(step - 1, fleet, span), posted_in(notice, context.network)
        executed = await asyncio.to_thread(context.design.respond, window, posted, span)
        x0_kwh = fleet.stored_kwh(executed.u_kw, setup.step_hours, executed.missed_kwh)[:, 0]
        return fleet.at_steps(next_steps(fleet.steps, steps), x0_kwh)


def _idle(fleet: Fleet) -> Fleet:
    """The fleet with no storage power and no reactive power."""
    zeroed = ("u_min_kw", "u_max_kw", "q_min_kvar", "q_max_kvar")
    return replace(fleet, **{name: np.zeros_like(getattr(fleet, name)) for name in zeroed})
