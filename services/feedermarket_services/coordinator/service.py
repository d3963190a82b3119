"""A round, as in Algorithm 1."""

import asyncio
import time
from dataclasses import asdict, replace

import numpy as np

from feedermarket_core.errors import RunError
from feedermarket_core.market.certificate import certify_feasible
from feedermarket_core.market.clearing import Clearing, clear, compile_solvers
from feedermarket_core.market.envelopes import Classes
from feedermarket_core.market.settlement import settle
from feedermarket_core.market.window import Window
from feedermarket_core.messages.aggregator import Offer, StandIn, Trade, fleet_of, joined
from feedermarket_core.messages.operator import Envelopes, Ledger, PriceNotice, Request, Settlement, Tick
from feedermarket_core.messages.setup import Setup
from feedermarket_services.bus.connection import Bus
from feedermarket_services.bus.inbox import Inbox
from feedermarket_services.coordinator.roll_call import RollCall
from feedermarket_services.service import Service, at_step, first_of

_START_GRACE_S = 60.0  # before the first deadline runs, since hosts may have to compile their solver


class Coordinator(Service):
    setup: Setup

    def __init__(self, bus: Bus) -> None:
        super().__init__(bus, Inbox(bus, [Tick, Offer, StandIn, Envelopes, PriceNotice, Trade, Settlement]))

    async def serve(self) -> None:
        await asyncio.to_thread(compile_solvers)
        self.setup = await self.inbox.catch_up(Settlement, StandIn, PriceNotice)
        await self.inbox.until(lambda: self.inbox.newest(Tick))
        await first_of(self.inbox.until(self._hosts_have_started), self.bus.wait_connected(_START_GRACE_S))
        for step in range(self.step_after(Settlement), self.setup.steps):
            await self.inbox.one(Tick, step)
            self.inbox.forget_before(step - 1)
            with at_step(step):
                roll_call = RollCall(self.bus, self.inbox, self.setup, step)
                while not await self.play_round(step, roll_call):
                    pass

    def _hosts_have_started(self) -> bool:
        offered = self.inbox.by_sender(Offer, 0)
        under_way = self.inbox.newest(Settlement) or self.inbox.newest(StandIn)
        return bool(under_way) or offered.keys() >= self.setup.workers.keys() - set(self.setup.outside)

    async def play_round(self, step: int, roll_call: RollCall) -> bool:
        """False if somebody fell silent, and the round has to be cleared again."""
        offers = await roll_call.offers()
        window = self.setup.window(step, fleet_of(offers, self.setup.window_steps(step)))
        classes, member_of = Classes.of(window)
        # Envelopes move money and not power, so the DNSP works on them while prices are found.
        await self.bus.publish(Request.of(self.setup, step, roll_call.attempt, classes))
        cleared, notice = await asyncio.to_thread(
            self._clear, window, roll_call, self.inbox.newest(PriceNotice, step - 1)
        )
        envelopes = await self.inbox.one(Envelopes, step, roll_call.attempt)
        await self.bus.publish(notice)
        if (trades := await roll_call.trades(window.fleet, cleared.dispatch)) is None:
            return False

        p_kw, q_kvar = joined(trades, "p_kw"), joined(trades, "q_kvar")
        executed = replace(
            cleared.dispatch, p_kw=p_kw[:, None], q_kvar=q_kvar[:, None], u_kw=cleared.dispatch.u_kw[:, :1]
        )
        if causes := list(
            certify_feasible(window, executed, cleared.upstream_kw[:1], cleared.upstream_kvar[:1]).failures()
        ):
            raise RunError(f"the trades do not clear: {', and '.join(causes)}.")
        shares = envelopes.first_step(self.setup).shares(window.grid, 0)
        incomes = settle(window, cleared.prices, 0, shares, member_of, p_kw, q_kvar)
        await self.bus.publish(
            Ledger(
                step=step,
                attempt=notice.attempt,
                energy_income_c=incomes.energy_c.tolist(),
                reactive_income_c=incomes.reactive_c.tolist(),
                limit_income_c=incomes.limit_c.tolist(),
            )
        )
        await self.bus.publish(
            Settlement(
                step=step,
                attempt=notice.attempt,
                node_kw=window.by_point(p_kw).tolist(),
                node_kvar=window.by_point(q_kvar).tolist(),
                upstream_kw=cleared.upstream_kw[0],
                upstream_kvar=cleared.upstream_kvar[0],
            )
        )
        return True

    def _clear(self, window: Window, roll_call: RollCall, last: PriceNotice | None) -> tuple[Clearing, PriceNotice]:
        started = time.perf_counter()
        cleared = clear(window, self.setup.solver, 1, last.guess_for_next(window.steps) if last else None)
        prices, priced = cleared.prices, np.flatnonzero(cleared.prices.limit_c.any(axis=1))
        node_c_per_kwh, node_c_per_kvarh = prices.at_points(window.grid, window.step_hours)
        return cleared, PriceNotice(
            step=roll_call.step,
            attempt=roll_call.attempt,
            energy_c_per_kwh=prices.energy_c_per_kwh.tolist(),
            reactive_c_per_kvarh=prices.reactive_c_per_kvarh.tolist(),
            priced_limits=[window.grid.rows[row] for row in priced],
            limit_c=prices.limit_c[priced],
            node_c_per_kwh=node_c_per_kwh,
            node_c_per_kvarh=node_c_per_kvarh,
            tie_c_per_kwh=cleared.tie_c_per_kwh,
            p_level=cleared.p_level[:, 0].tolist(),
            q_level=cleared.q_level[:, 0].tolist(),
            held=sorted(roll_call.held),
            solver=cleared.solver,
            failed_solvers=list(cleared.failed),
            iterations=cleared.iterations,
            solve_s=round(time.perf_counter() - started, 4),
            certificate=asdict(cleared.certificate),
        )
