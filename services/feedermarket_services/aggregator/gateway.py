"""The gateway that relays an external participant's messages to and from the stream.

The participant can reach only its two subjects. Those are not stored, so each request is repeated until it is answered.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.response import respond
from feedermarket_core.protocol.admission import offer_fault
from feedermarket_core.protocol.codec import UnreadableError, check_size, decode
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.aggregator import DefaultOffer, Offer, State, Trade
from feedermarket_core.protocol.messages.base import Cause, Message
from feedermarket_core.protocol.messages.external import CallForOffer, CallForTrade, Receipt, Refusal
from feedermarket_core.protocol.messages.operator import Discarded, Ledger, Settlement, Tick
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.notices import posted_in
from feedermarket_core.protocol.offers import fleet_of, state_of
from feedermarket_services.aggregator.worker import BaseWorker
from feedermarket_services.rounds import each_attempt
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus
from feedermarket_services.transport.request_reply import repeat_request

logger = logging.getLogger(__name__)

_MOST_REFUSALS = 1000  # in a round, so that a flood cannot fill the log


async def send_to_participant(bus: Bus, participant: str, message: Message) -> None:
    await bus.send(bus.channel.to_participant(participant), message.encode())


@dataclass(frozen=True)
class _PendingRequest:
    request: Message
    find_fault: Callable[..., str | None]  # says what is wrong with a reply, if anything
    reply: asyncio.Future[Message]


class Gateway(BaseWorker):
    """Plays each round on behalf of one external participant."""

    def __init__(self, name: str, connection_kw: float, bus: Bus, inbox: Inbox, context: RunContext) -> None:
        super().__init__(name, bus, inbox, context)
        self._connection_kw = connection_kw
        self._stored = Inbox(bus, [Offer, DefaultOffer, State, Trade, Ledger], [name, "coordinator"])
        self._pending: _PendingRequest | None = None
        self._refusals = 0

    async def play_rounds(self) -> None:
        subject = self._bus.channel.from_participant(self.name)
        unsubscribe = await self._bus.subscribe(subject, self._receive, most_pending=_MOST_REFUSALS)
        try:
            await first_of(super().play_rounds(), self._stored.fill())
        finally:
            await unsubscribe()

    async def _play_round(self, step: int) -> None:
        self._refusals = 0
        self._stored.forget_before(step - 1)
        await first_of(self._relay_offer(step), self._inbox.until(lambda: self._inbox.newest(PriceNotice, step)))
        async for notice in each_attempt(self._inbox, PriceNotice, step):
            if self.name not in notice.held:
                await first_of(self._relay_trade(notice), self._wait_until_superseded(notice))
        await send_to_participant(self._bus, self.name, await self._receipt(step))

    async def _relay_offer(self, step: int) -> None:
        tick, stored_kwh = await self._inbox.one(Tick, step), await self._last_stored_kwh(step)
        call = CallForOffer(
            step=step,
            time=tick.time,
            step_hours=self._setup.step_hours,
            window_steps=tick.window_steps,
            node=self._setup.nodes[self._indices.start],
            connection_kw=self._connection_kw,
            stored_kwh=None if stored_kwh is None else stored_kwh.tolist(),
        )

        def fault(offer: Offer) -> str | None:
            return offer_fault(fleet_of([offer], call.window_steps), call.connection_kw, stored_kwh)

        offer = await self._request(call, fault)
        await self._bus.publish(offer)

    async def _last_stored_kwh(self, step: int) -> Floats | None:
        """The participant's stored energy after the last round. None in step 0, or if it was held in every round."""
        if not step:
            return None
        state = await self._stored.one(State, step - 1, await self._settled_attempt(step - 1))
        if not state.stored_kwh and self._stored.newest(DefaultOffer, step - 1):
            return None
        return np.array(state.stored_kwh)

    async def _relay_trade(self, notice: PriceNotice) -> None:
        """Request the participant's trade, and publish it with the state that its offer implies at these prices."""
        context, setup, point = self._context, self._setup, self._context.point[self._indices]
        fleet = fleet_of([await self._stored.one(Offer, notice.step)], setup.window_steps(notice.step))
        window = context.window_of_some(notice.step, fleet, self._indices)
        posted, charges = posted_in(notice, context.network), window.charges
        prices = context.design.local_prices(window, posted, self._indices)
        call = CallForTrade(
            step=notice.step,
            attempt=notice.attempt,
            energy_c_per_kwh=prices.energy_c_per_kwh[0].tolist(),
            reactive_c_per_kvarh=prices.reactive_c_per_kvarh[0].tolist(),
            lost_load_c_per_kwh=setup.lost_load_c_per_kwh,
            tie_c_per_kwh=prices.tie_c_per_kwh,
            p_level=notice.p_level[point[0]],
            q_level=notice.q_level[point[0]],
            import_charge_c_per_kwh=charges.import_c_per_kwh.tolist() if charges else None,
            export_charge_c_per_kwh=charges.export_c_per_kwh.tolist() if charges else None,
        )
        trade = await self._request(call, lambda _: None)  # the coordinator checks the trade
        if not isinstance(trade, Trade):
            raise TypeError("a call for a trade was answered by something else")
        response = await asyncio.to_thread(
            respond, fleet, context.design.prices_to_answer(window, posted, self._indices)
        )
        dispatch = response.at(np.array([trade.p_kw]), np.array([trade.q_kvar]))
        await self._bus.publish(state_of(fleet, dispatch, setup.step_hours, self.name, notice.step, notice.attempt))
        await self._bus.publish(trade)

    async def _wait_until_superseded(self, notice: PriceNotice) -> None:
        """Wait until newer prices are posted, or the round is settled."""
        inbox, step = self._inbox, notice.step
        await inbox.until(lambda: inbox.newest(PriceNotice, step) is not notice or inbox.newest(Settlement, step))

    async def _settled_attempt(self, step: int) -> int:
        return (await self._inbox.until(lambda: self._inbox.newest(Settlement, step))).attempt

    async def _receipt(self, step: int) -> Receipt:
        attempt, index = await self._settled_attempt(step), self._indices.start
        ledger, trade = await self._stored.one(Ledger, step, attempt), await self._stored.one(Trade, step, attempt)
        default_offer = self._stored.newest(DefaultOffer, step)
        return Receipt(
            step=step,
            attempt=attempt,
            p_kw=trade.p_kw[0],
            q_kvar=trade.q_kvar[0],
            energy_income_c=ledger.energy_income_c[index],
            reactive_income_c=ledger.reactive_income_c[index],
            limit_income_c=ledger.limit_income_c[index],
            network_charge_c=None if ledger.network_charge_c is None else ledger.network_charge_c[index],
            held=default_offer.reason if default_offer else None,
        )

    async def _request(self, request: Message, find_fault: Callable[..., str | None]) -> Message:
        """The participant's first valid reply."""
        self._pending = _PendingRequest(request, find_fault, asyncio.get_running_loop().create_future())
        subject = self._bus.channel.to_participant(self.name)
        try:
            return await first_of(self._pending.reply, repeat_request(self._bus, subject, request))
        finally:
            self._pending = None

    async def _receive(self, subject: str, payload: bytes) -> None:
        try:
            self._accept(payload)
        except UnreadableError as error:
            if self._refusals < _MOST_REFUSALS:
                self._refusals += 1
                await self._refuse(subject, len(payload), error.cause, str(error))

    def _accept(self, payload: bytes) -> None:
        """Take a message as the reply to the pending request, or raise UnreadableError."""
        check_size(len(payload), "offer", self.name, self._setup)
        message = decode(payload, self._context)
        if not isinstance(message, Offer | Trade) or message.sender != self.name:
            raise UnreadableError("malformed", f"only an offer or a trade with the sender {self.name!r} is read here")
        pending, request_key = self._pending, (f"call_for_{message.kind}", message.step, message.attempt)
        if not pending or pending.reply.done() or pending.request.key[:3] != request_key:
            seen = self._stored.by_sender(type(message), message.step, message.attempt)
            reason = f"no {message.kind} is awaited for step {message.step}, attempt {message.attempt}"
            raise UnreadableError("duplicate" if seen else "late", reason)
        if cause := pending.find_fault(message):
            raise UnreadableError("malformed", cause)
        pending.reply.set_result(message)

    async def _refuse(self, subject: str, size: int, cause: Cause, detail: str) -> None:
        logger.info("discarded a %s message of %s: %s", cause, self.name, detail)
        step = min(self.step, self._setup.steps - 1)
        await send_to_participant(self._bus, self.name, Refusal(step=step, reason=detail))
        note = {"cause": cause, "subject": subject, "size": size, "detail": detail}
        await self._bus.publish(Discarded(sender=self.name, step=step, attempt=time.time_ns() // 1000, **note))
