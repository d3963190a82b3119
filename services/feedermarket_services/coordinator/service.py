"""A round, as in Algorithm 1."""

import asyncio
import time

from feedermarket_core.base.errors import RunError
from feedermarket_core.market.certificate import certify_trades
from feedermarket_core.market.clearing import compile_solvers
from feedermarket_core.protocol.messages.aggregator import Capability, DefaultOffer, Offer, Trade, joined
from feedermarket_core.protocol.messages.base import Message
from feedermarket_core.protocol.messages.dnsp import AcCheck, Envelopes
from feedermarket_core.protocol.messages.iterations import NodeResult
from feedermarket_core.protocol.messages.operator import Ledger, Settlement, Tick
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.protocol.rules import incomes
from feedermarket_services.coordinator.central import clear_centrally
from feedermarket_services.coordinator.private import clear_privately
from feedermarket_services.coordinator.roll_call import RollCall
from feedermarket_services.service import Service, at_step
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus
from feedermarket_services.transport.request_reply import Endpoint

_START_GRACE_S = 60.0  # before the first deadline runs, since hosts may have to compile their solver


class Coordinator(Service):
    setup: Setup

    def __init__(self, bus: Bus) -> None:
        told: list[type[Message]] = [Tick, Offer, Capability, AcCheck, NodeResult, Envelopes, Trade]
        super().__init__(bus, Inbox(bus, [*told, DefaultOffer, PriceNotice, Settlement]))

    async def serve(self) -> None:
        awaited: list[type[Message]] = [Settlement, PriceNotice, *[DefaultOffer] * (not self.bus.limited)]
        self.setup = setup = await self.inbox.catch_up(*awaited)
        if self.bus.limited and not setup.is_private:
            raise RunError("the coordinator's credentials cannot read offers, which central clearing needs.")
        if not setup.is_private:
            await asyncio.to_thread(compile_solvers, setup.physical_storage)
        self._endpoint = await Endpoint(self.bus, setup).listen("coordinator")
        await self.inbox.until(lambda: self.inbox.newest(Tick))
        await first_of(self.inbox.until(self._hosts_have_started), self.bus.wait_connected(_START_GRACE_S))
        for step in range(self.step_after(Settlement), setup.steps):
            await self.inbox.one(Tick, step)
            self.inbox.forget_before(step - 1)
            with at_step(step):
                roll = RollCall(self.bus, self.inbox, setup, step)
                while not await self.play_round(roll):
                    pass

    def _hosts_have_started(self) -> bool:
        offered = self.inbox.by_sender(Capability if self.setup.is_private else Offer, 0)
        under_way = self.inbox.newest(Settlement) or self.inbox.newest(DefaultOffer)
        return bool(under_way) or offered.keys() >= self.setup.workers.keys() - set(self.setup.outside)

    async def play_round(self, roll: RollCall) -> bool:
        """False if somebody fell silent, and the round has to be cleared again."""
        setup, step = self.setup, roll.step
        offered = None if setup.is_private else await roll.offers()
        started = time.perf_counter()
        outcome = await (clear_privately(roll, self._endpoint) if offered is None else clear_centrally(roll, offered))
        window, notice = outcome.window, outcome.notice(roll, time.perf_counter() - started)
        envelopes = None if setup.clearing == "none" else await self.inbox.one(Envelopes, step, roll.attempt)
        await self.bus.publish(notice)
        if (trades := await roll.trades(window.fleet, outcome.dispatch)) is None:
            return False

        p_kw, q_kvar, (upstream_kw, upstream_kvar) = (
            joined(trades, "p_kw"),
            joined(trades, "q_kvar"),
            outcome.upstream[:, :1],
        )
        if causes := list(
            certify_trades(window, p_kw[:, None], q_kvar[:, None], upstream_kw, upstream_kvar).failures()
        ):
            raise RunError(f"the trades do not clear: {', and '.join(causes)}.")
        earned = incomes(setup, window, notice, envelopes, p_kw, q_kvar)
        await self.bus.publish(
            Ledger(
                step=step,
                attempt=notice.attempt,
                energy_income_c=earned.energy_c.tolist(),
                reactive_income_c=earned.reactive_c.tolist(),
                limit_income_c=earned.limit_c.tolist(),
            )
        )
        await self.bus.publish(
            Settlement(
                step=step,
                attempt=notice.attempt,
                node_kw=window.by_point(p_kw).tolist(),
                node_kvar=window.by_point(q_kvar).tolist(),
                upstream_kw=upstream_kw[0],
                upstream_kvar=upstream_kvar[0],
            )
        )
        return True
