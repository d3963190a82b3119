"""The DNSP, the aggregators and the node agents, as a market design reaches them over the bus."""

import asyncio
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.designs.design import Result
from feedermarket_core.designs.outcome import AcResult
from feedermarket_core.market.ac_safe import MOST_CHECKS
from feedermarket_core.market.certificate import Certificate
from feedermarket_core.market.envelopes import Envelopes, Shares
from feedermarket_core.market.private.admm import Agreement, Signals
from feedermarket_core.model.window import Dispatch, Prices, Window
from feedermarket_core.network.correction import Correction
from feedermarket_core.protocol.ac_checks import inverters_in, proposal_of
from feedermarket_core.protocol.envelope_notices import executed_envelopes, request_for
from feedermarket_core.protocol.messages.dnsp import AcCheck, EnvelopeNotice
from feedermarket_core.protocol.messages.iterations import NodeResult
from feedermarket_services.signals import WHOLE_FLEET, request_plans
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus
from feedermarket_services.transport.request_reply import Endpoint


class BusParties:
    """Implements `Parties` over the bus, for one attempt at a round.

    Requests and proposals are numbered from the attempt alone. So a restarted coordinator, which begins the attempt
    again, sends the same messages and finds their answers on the stream.
    """

    def __init__(self, bus: Bus, inbox: Inbox, endpoint: Endpoint, step: int, attempt: int) -> None:
        self._bus, self._inbox, self._endpoint, self._step = bus, inbox, endpoint, step
        self._context = endpoint.context
        self.network, self.has_curves = self._context.network, self._context.setup.inverters is not None
        self._request_numbers = count(attempt * self._context.traits.envelope_requests)
        self._proposal_numbers = count(attempt * MOST_CHECKS)

    async def compute(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return await asyncio.to_thread(function, *arguments)

    async def request_envelopes(self, window: Window) -> None:
        self._classes, self._member_of = self._context.classes(self._step, window)
        self._bound, self._request_number = window.bound, next(self._request_numbers)
        request = request_for(self._context, self._classes, window, self._step, self._request_number)
        await self._bus.publish(request)

    async def envelopes(self) -> Envelopes:
        """Waits for the envelopes. The notice has only the first step's levels, so the later ones are derived."""
        notice = await self._inbox.one(EnvelopeNotice, self._step, self._request_number)
        bound, traded = self._bound[:, : notice.p_kw.shape[1]], self._context.traits.trades_limits
        if self._context.envelopes_are_limits:
            limits_kw = notice.p_kw, np.asarray(notice.import_limit_kw)
            return Envelopes.of_kw_limits(self.network, self._classes, *limits_kw, bound)
        return Envelopes.around(self.network, self._classes, notice.p_kw, notice.q_kvar, bound, traded)

    async def executed_shares(self, prices: Prices) -> Shares | None:
        """Waits for the envelopes of the step that is executed, where the design settles shares of them."""
        if not self._context.traits.settles_shares:
            return None
        notice = await self._inbox.one(EnvelopeNotice, self._step, self._request_number)
        envelopes, traded = executed_envelopes(notice, self._context), self._context.traits.trades_limits
        return envelopes.to_settle(self.network, self._member_of, prices.limit_c[:, 0], traded)

    async def check_ac(self, window: Window, dispatch: Dispatch) -> AcResult:
        number = next(self._proposal_numbers)
        await self._bus.publish(proposal_of(self._context, window, dispatch, self._step, number))
        check = await self._inbox.one(AcCheck, self._step, number)
        return AcResult(Correction(check.ac_error, np.array(check.losses_kw)), check.carried, inverters_in(check))

    async def plans(self, signals: Signals) -> Floats:
        everyone = range(len(self._context.setup.aggregators))
        return await request_plans(self._endpoint, WHOLE_FLEET, "coordinator", self._step, everyone, signals)

    async def agreement_of_nodes(self, window: Window) -> Agreement:
        inbox, network = self._inbox, self.network
        await inbox.until(lambda: len(inbox.by_sender(NodeResult, self._step)) == len(network.nodes))
        results = inbox.by_sender(NodeResult, self._step).values()
        signals, plans = np.zeros((2, 2, len(window.fleet), window.steps))
        limit_c = np.zeros(window.bound.shape)
        for result in results:
            shape = 2, len(result.aggregators), window.steps
            signals[:, result.aggregators] = result.signals.reshape(shape)
            plans[:, result.aggregators] = result.plans.reshape(shape)
            limit_c[[network.constraint_index[name] for name in result.limits]] = result.limit_c
        root = next(result for result in results if len(result.upstream))
        balance, excess, dual = root.residuals[-1].tolist()
        certificate = Certificate(balance_share=balance, row_share=excess, dual_c_per_kwh=dual)
        prices = Prices(root.prices[0], root.prices[1], limit_c)
        return Agreement(Signals(signals, root.slope), plans, prices, root.upstream, certificate, root.residuals)
