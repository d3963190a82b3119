"""Who has answered in a round, and what happens to those who have not."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from feedermarket_core.base.errors import RunError
from feedermarket_core.market.envelopes import Classes
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Dispatch, Window
from feedermarket_core.network.correction import Correction
from feedermarket_core.protocol.messages.aggregator import (
    Capability,
    DefaultOffer,
    FleetMessage,
    Offer,
    State,
    Trade,
    connections_of,
    fleet_of,
)
from feedermarket_core.protocol.messages.base import Message
from feedermarket_core.protocol.messages.dnsp import Request
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.protocol.rules import answer
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus

logger = logging.getLogger(__name__)


class RollCall:
    """Every decision to hold a worker is a stand-in on the stream, so a restarted coordinator keeps to it."""

    def __init__(self, bus: Bus, inbox: Inbox, setup: Setup, step: int) -> None:
        self.bus, self.inbox, self.setup, self.step = bus, inbox, setup, step
        self.held = self._default_offers(step)
        self.attempt = max((default_offer.attempt for default_offer in self.held.values()), default=0)

    async def offers(self) -> Fleet:
        silent = await self._wait_for(lambda: self.inbox.by_sender(Offer, self.step))
        await self._hold(dict.fromkeys(silent, f"it sent no valid offer within {self.setup.deadline_s:g} s"))
        offered = self.inbox.by_sender(Offer, self.step)
        offers: list[FleetMessage] = [self.held.get(worker) or offered[worker] for worker in self.setup.workers]
        return fleet_of(offers, self.setup.window_steps(self.step))

    async def connections(self) -> Fleet:
        silent = await self._wait_for(lambda: self.inbox.by_sender(Capability, self.step))
        await self._hold(dict.fromkeys(silent, f"it sent no valid capability within {self.setup.deadline_s:g} s"))
        told = self.inbox.by_sender(Capability, self.step)
        return connections_of([told[worker] for worker in self.setup.workers], self.setup.window_steps(self.step))

    async def request_envelopes(self, window: Window, correction: Correction | None = None) -> Request:
        classes, _ = Classes.of(window, self.setup.envelope_steps(self.step))
        await self.bus.publish(request := Request.of(self.setup, self.step, self.attempt, classes, correction))
        return request

    async def trades(self, fleet: Fleet, cleared: Dispatch) -> list[Trade] | None:
        """One for each worker, in order, or None if more had to be held."""
        for worker in self.held:
            own, header = self.setup.workers[worker], {"sender": worker, "step": self.step, "attempt": self.attempt}
            dispatch = cleared.part(fleet, own.start, own.stop)
            await self.bus.publish(State.of(fleet.part(own.start, own.stop), dispatch, self.setup.step_hours, **header))
            await self.bus.publish(Trade.of(dispatch, **header))

        def traded() -> dict[str, Trade]:
            return self.inbox.by_sender(Trade, self.step, self.attempt)

        silent = await self._wait_for(traded)
        await self.inbox.until(lambda: traded().keys() >= self.held.keys())
        reasons = dict.fromkeys(silent, f"it sent no valid trade within {self.setup.deadline_s:g} s")
        for worker, trade in traded().items():
            if fault := trade.fault(fleet, cleared, self.setup.workers[worker].start):
                reasons[worker] = f"its trade was rejected: {fault}"
        await self._hold(reasons)
        return None if reasons else [traded()[worker] for worker in self.setup.workers]

    async def _wait_for(self, arrived: Callable[[], Mapping[str, Message]]) -> list[str]:
        """The workers that are neither held nor heard from by the deadline."""
        workers = self.setup.workers

        def missing() -> list[str]:
            heard = arrived()
            return [worker for worker in workers if worker not in heard and worker not in self.held]

        everyone = self.inbox.until(lambda: len(arrived()) + len(self.held) >= len(workers) and not missing())
        await first_of(everyone, self.bus.wait_connected(self.setup.deadline_s))
        return missing()

    async def _hold(self, reasons: dict[str, str]) -> None:
        if not reasons:
            return
        first, *others = reasons
        names = ", ".join([first, *others[:4]]) + (f" and {len(others) - 4} more" if len(others) > 4 else "")
        if self.setup.on_silence == "stop":
            cure = ' To go on without a silent participant, set bus.on_silence = "hold".' * (not self.setup.is_private)
            raise RunError(f"{names} fell silent ({first}: {reasons[first]}).{cure}")
        logger.warning("holding %s at a default (%s: %s)", names, first, reasons[first])
        self.attempt += 1
        for worker, reason in reasons.items():
            fleet = _idle(await self._last_known(worker))
            self.held[worker] = DefaultOffer.of(
                fleet, sender=worker, step=self.step, attempt=self.attempt, reason=reason
            )
            await self.bus.publish(self.held[worker])

    def _default_offers(self, step: int) -> dict[str, DefaultOffer]:
        attempts = self.inbox.attempts(DefaultOffer, step)
        return {
            name: own for attempt in attempts for name, own in self.inbox.by_sender(DefaultOffer, step, attempt).items()
        }

    async def _last_known(self, worker: str) -> Fleet:
        """Its offer in this round, or else that of the last round a step on, or else nothing at all."""
        setup, step, steps = self.setup, self.step, self.setup.window_steps(self.step)
        if offer := self.inbox.by_sender(Offer, step).get(worker):
            return fleet_of([offer], steps)
        last = self._default_offers(step - 1).get(worker) or self.inbox.by_sender(Offer, step - 1).get(worker)
        if not last or not (notice := self.inbox.newest(PriceNotice, step - 1)):
            return Fleet.empty(setup.size_of(worker), steps)
        fleet = fleet_of([last], setup.window_steps(step - 1))
        done = await asyncio.to_thread(answer, setup, notice, fleet, setup.workers[worker])
        x0_kwh = fleet.stored_kwh(done.u_kw, setup.step_hours, done.missed_kwh)[:, 0]
        return fleet.at_steps(np.minimum(np.arange(1, steps + 1), fleet.steps - 1), x0_kwh)


def _idle(fleet: Fleet) -> Fleet:
    zeroed = ("u_min_kw", "u_max_kw", "q_min_kvar", "q_max_kvar")
    return replace(fleet, **{name: np.zeros_like(getattr(fleet, name)) for name in zeroed})
