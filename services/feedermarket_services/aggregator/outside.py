"""Stands on the stream for an outside participant, which can reach nothing but its own two subjects.

Those are not stored, so each call is repeated until it is answered.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress

import nats.errors
import numpy as np
from nats.aio.msg import Msg

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.response import respond
from feedermarket_core.protocol.codec import UnreadableError, check_size, decode
from feedermarket_core.protocol.messages.aggregator import DefaultOffer, Offer, State, Trade, fleet_of
from feedermarket_core.protocol.messages.base import Cause, Message
from feedermarket_core.protocol.messages.external import CallForOffer, CallForTrade, Receipt, Refusal, offer_fault
from feedermarket_core.protocol.messages.operator import Discarded, Ledger, Settlement, Tick
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_services.aggregator.worker import Member
from feedermarket_services.bus.connection import Bus
from feedermarket_services.bus.inbox import Inbox
from feedermarket_services.service import each_attempt, first_of

logger = logging.getLogger(__name__)

_CALL_EVERY_S = 1.0
_MOST_NOTES = 1000  # in a round, so that a flood cannot fill the log


async def tell(bus: Bus, participant: str, message: Message) -> None:
    with suppress(nats.errors.Error):
        await bus.client.publish(bus.channel.to_and_from(participant)[0], message.encode())


class OutsideWorker(Member):
    _awaited: tuple[Message, Callable[..., str | None], "asyncio.Future[Message]"] | None = None
    _notes = 0

    def __init__(self, name: str, connection_kw: float, bus: Bus, inbox: Inbox, setup: Setup) -> None:
        super().__init__(name, bus, inbox, setup)
        self._connection_kw = connection_kw

    async def live(self) -> None:
        self._own = Inbox(self._bus, [Offer, DefaultOffer, State, Trade, Ledger], [self.name, "coordinator"])
        subject = self._bus.channel.to_and_from(self.name)[1]
        subscription = await self._bus.client.subscribe(subject, cb=self._hear, pending_msgs_limit=_MOST_NOTES)
        try:
            await first_of(super().live(), self._own.fill())
        finally:
            with suppress(nats.errors.Error):
                await subscription.unsubscribe()

    async def _play_round(self, step: int) -> None:
        self._notes = 0
        self._own.forget_before(step - 1)
        await first_of(self._relay_offer(step), self._inbox.until(lambda: self._inbox.newest(PriceNotice, step)))
        async for notice in each_attempt(self._inbox, PriceNotice, step):
            if self.name not in notice.held:
                await first_of(self._relay_trade(notice), self._overtaken(notice))
        await tell(self._bus, self.name, await self._receipt(step))

    async def _relay_offer(self, step: int) -> None:
        tick, stored_kwh = await self._inbox.one(Tick, step), await self._left_stored(step)
        call = CallForOffer(
            step=step,
            time=tick.time,
            step_hours=self._setup.step_hours,
            window_steps=tick.window_steps,
            node=self._setup.nodes[self._setup.workers[self.name].start],
            connection_kw=self._connection_kw,
            stored_kwh=None if stored_kwh is None else stored_kwh.tolist(),
        )

        def fault(offer: Offer) -> str | None:
            return offer_fault(fleet_of([offer], call.window_steps), call.connection_kw, stored_kwh)

        offer = await self._ask(call, fault)
        await self._bus.publish(offer)

    async def _left_stored(self, step: int) -> Floats | None:
        """None where it is free to choose: at the start, or if it has been held ever since."""
        if not step:
            return None
        state = await self._own.one(State, step - 1, await self._settled_attempt(step - 1))
        return None if not state.stored_kwh and self._own.newest(DefaultOffer, step - 1) else np.array(state.stored_kwh)

    async def _relay_trade(self, notice: PriceNotice) -> None:
        """What happens behind the meter is what its own offer implies at these prices."""
        setup, point = self._setup, self._setup.point[self._setup.workers[self.name]]
        terms = notice.terms(setup, setup.workers[self.name])
        call = CallForTrade(
            step=notice.step,
            attempt=notice.attempt,
            energy_c_per_kwh=terms.energy_c_per_kwh[0].tolist(),
            reactive_c_per_kvarh=terms.reactive_c_per_kvarh[0].tolist(),
            lost_load_c_per_kwh=setup.lost_load_c_per_kwh,
            tie_c_per_kwh=terms.tie_c_per_kwh,
            p_level=notice.p_level[point[0]],
            q_level=notice.q_level[point[0]],
        )
        trade = await self._ask(call, lambda _: None)  # the coordinator judges it
        if not isinstance(trade, Trade):
            raise TypeError("a call for a trade was answered by something else")
        fleet = fleet_of([await self._own.one(Offer, notice.step)], setup.window_steps(notice.step))
        response = await asyncio.to_thread(respond, fleet, terms)
        dispatch = response.at(np.array([trade.p_kw]), np.array([trade.q_kvar]))
        header = {"sender": self.name, "step": notice.step, "attempt": notice.attempt}
        await self._bus.publish(State.of(fleet, dispatch, setup.step_hours, **header))
        await self._bus.publish(trade)

    async def _overtaken(self, notice: PriceNotice) -> None:
        inbox, step = self._inbox, notice.step
        await inbox.until(lambda: inbox.newest(PriceNotice, step) is not notice or inbox.newest(Settlement, step))

    async def _settled_attempt(self, step: int) -> int:
        return (await self._inbox.until(lambda: self._inbox.newest(Settlement, step))).attempt

    async def _receipt(self, step: int) -> Receipt:
        attempt, i = await self._settled_attempt(step), self._setup.workers[self.name].start
        ledger, trade = await self._own.one(Ledger, step, attempt), await self._own.one(Trade, step, attempt)
        default_offer = self._own.newest(DefaultOffer, step)
        return Receipt(
            step=step,
            attempt=attempt,
            p_kw=trade.p_kw[0],
            q_kvar=trade.q_kvar[0],
            energy_income_c=ledger.energy_income_c[i],
            reactive_income_c=ledger.reactive_income_c[i],
            limit_income_c=ledger.limit_income_c[i],
            held=default_offer.reason if default_offer else None,
        )

    async def _ask(self, call: Message, fault: Callable[..., str | None]) -> Message:
        answer: asyncio.Future[Message] = asyncio.get_running_loop().create_future()
        self._awaited = call, fault, answer
        try:
            while not answer.done():
                await tell(self._bus, self.name, call)
                await asyncio.wait([answer], timeout=_CALL_EVERY_S)
            return answer.result()
        finally:
            self._awaited = None

    async def _hear(self, raw: Msg) -> None:
        """A reply subject is never used: through it, a participant could have us publish where it may not."""
        try:
            self._accept(raw.data)
        except UnreadableError as error:
            if (notes := self._notes) < _MOST_NOTES:
                self._notes = notes + 1
                await self._refuse(raw, error.cause, str(error))

    def _accept(self, payload: bytes) -> None:
        check_size(len(payload), "offer", self.name, self._setup)
        message = decode(payload, self._setup)
        if not isinstance(message, Offer | Trade) or message.sender != self.name:
            raise UnreadableError("malformed", f"only an offer or a trade with the sender {self.name!r} is read here")
        if (
            not self._awaited
            or self._awaited[2].done()
            or self._awaited[0].key[:3] != (f"call_for_{message.kind}", message.step, message.attempt)
        ):
            seen = self._own.by_sender(type(message), message.step, message.attempt)
            reason = f"no {message.kind} is awaited for step {message.step}, attempt {message.attempt}"
            raise UnreadableError("duplicate" if seen else "late", reason)
        _, fault, answer = self._awaited
        if cause := fault(message):
            raise UnreadableError("malformed", cause)
        answer.set_result(message)

    async def _refuse(self, raw: Msg, cause: Cause, detail: str) -> None:
        logger.info("discarded a %s message of %s: %s", cause, self.name, detail)
        step = min(self.step, self._setup.steps - 1)
        await tell(self._bus, self.name, Refusal(step=step, reason=detail))
        note = {"cause": cause, "subject": raw.subject, "size": len(raw.data), "detail": detail}
        await self._bus.publish(Discarded(sender=self.name, step=step, attempt=time.time_ns() // 1000, **note))
