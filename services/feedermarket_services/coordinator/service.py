"""The coordinator's service. `play_round` is Algorithm 1 of the paper."""

import asyncio
import time

from feedermarket_core.base.errors import RunError
from feedermarket_core.designs.outcome import WarmStart
from feedermarket_core.market.clearing import compile_solvers
from feedermarket_core.market.metering import metered
from feedermarket_core.protocol.ac_checks import correction_in, powers_in
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.aggregator import Capability, DefaultOffer, Offer, Trade
from feedermarket_core.protocol.messages.dnsp import AcCheck, EnvelopeNotice, Proposal
from feedermarket_core.protocol.messages.iterations import NodeResult
from feedermarket_core.protocol.messages.operator import Settlement, Tick
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.notices import ledger_of, posted_in, price_notice, settlement_of
from feedermarket_services.coordinator.deadline import WorkerRound
from feedermarket_services.coordinator.parties import BusParties
from feedermarket_services.rounds import at_step
from feedermarket_services.service import Service
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus
from feedermarket_services.transport.request_reply import Endpoint

_START_GRACE_S = 60.0  # before the first deadline runs, since hosts may have to compile their solver


class _CoordinatorInbox(Inbox):
    """The coordinator's inbox. It reads the setup first, since in private clearing it has no right to read offers."""

    def __init__(self, bus: Bus) -> None:
        super().__init__(bus, [Tick, AcCheck, EnvelopeNotice, Trade, Proposal, PriceNotice, Settlement])

    async def fill(self) -> None:
        setup_only = Inbox(self._bus, [])
        context = await first_of(setup_only.until(lambda: setup_only.context), setup_only.fill())
        kinds = (Capability, NodeResult) if context.traits.is_private else (Offer, DefaultOffer)
        self._subjects += [self._bus.channel.of_kind(kind.kind_name()) for kind in kinds]
        await super().fill()


class Coordinator(Service):
    """Clears and settles each round by the run's market design."""

    context: RunContext

    def __init__(self, bus: Bus) -> None:
        super().__init__(bus, _CoordinatorInbox(bus))

    async def serve(self) -> None:
        await self._join()
        for step in range(self.inbox.step_after(Settlement), self.context.setup.steps):
            await self.inbox.one(Tick, step)
            self.inbox.forget_before(step - 1)
            with at_step(step):
                workers = WorkerRound(self.bus, self.inbox, self.context, step)
                while not await self.play_round(step, workers):
                    pass

    async def play_round(self, step: int, workers: WorkerRound) -> bool:
        """Algorithm 1. Returns False if a worker had to be held, and the round has to be cleared again."""
        design = self.context.design
        window = await asyncio.to_thread(self.context.window, step, await workers.offers())
        attempt, started = workers.attempt, time.perf_counter()

        # 1 and 2. The DNSP issues envelopes (3), and the prices that clear the window are found (6).
        parties = BusParties(self.bus, self.inbox, self._endpoint, step, attempt)
        outcome = await design.clear(window, parties, self._warm_start(step, window.steps))
        prices = price_notice(outcome, step, attempt, workers.held, solve_s=time.perf_counter() - started)
        shares = await parties.executed_shares(outcome.posted.prices)
        await self.bus.publish(prices)

        # 3. Each aggregator solves its own problem (4) at those prices, and trades.
        trades = await workers.trades(window.fleet, outcome.dispatch)
        if trades is None:
            return False
        p_kw, q_kvar = trades
        upstream = outcome.upstream_kw[0], outcome.upstream_kvar[0]
        if causes := list(design.certify_trades(outcome.window, p_kw, q_kvar, *upstream).failures()):
            raise RunError(f"the trades do not clear: {', and '.join(causes)}.")

        # 4. The first step is settled on metered power, and the window moves on. Volt-VAr power is not paid for.
        metered_kw, _ = metered(p_kw, q_kvar, outcome.inverters)
        incomes = design.settle(outcome.window, outcome.posted.prices, 0, shares, metered_kw, q_kvar)
        await self.bus.publish(ledger_of(incomes, step, attempt))
        await self.bus.publish(settlement_of(outcome, p_kw, q_kvar, step, attempt))
        return True

    async def _join(self) -> None:
        """Catches up with the stream, and waits for the clock and the hosts of the aggregators."""
        self.context = await self.inbox.catch_up(Settlement, PriceNotice)
        if not self.context.traits.is_private:
            await self.inbox.catch_up(DefaultOffer)
            await asyncio.to_thread(compile_solvers, self.context.setup.physical_storage)
        self._endpoint = await Endpoint(self.bus, self.context).listen("coordinator")
        await self.inbox.until(lambda: self.inbox.newest(Tick))
        await first_of(self.inbox.until(self._hosts_have_started), self.bus.wait_connected(_START_GRACE_S))

    def _hosts_have_started(self) -> bool:
        setup = self.context.setup
        if self.inbox.newest(Settlement) or self.inbox.newest(DefaultOffer):
            return True
        offered = self.inbox.by_sender(Capability if self.context.traits.is_private else Offer, 0)
        return offered.keys() >= setup.workers.keys() - set(setup.outside)

    def _warm_start(self, step: int, steps: int) -> WarmStart:
        last = self.inbox.newest(PriceNotice, step - 1)
        if last is None:
            return WarmStart()
        powers = powers_in(self.context, self.inbox.newest(Proposal, step - 1))
        correction = correction_in(self.inbox.newest(AcCheck, step - 1))
        return WarmStart.after(posted_in(last, self.context.network), powers, correction, steps)
