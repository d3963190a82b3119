"""Private clearing by ADMM (Remark 1): the coordinator sends price signals, and is told only planned injections."""

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Ints
from feedermarket_core.designs.design import MarketDesign, Parties
from feedermarket_core.designs.outcome import Outcome, Posted, WarmStart
from feedermarket_core.designs.traits import Feature, Traits
from feedermarket_core.market.private.admm import AdmmIteration, Agreement, Signals
from feedermarket_core.model.window import Dispatch, LocalPrices, Window

_NO_CENTRAL_SOLVER = "No single solver is given the whole clearing problem."


class Admm(MarketDesign):
    traits = Traits(
        "admm",
        "cleared by ADMM",
        refuses={
            Feature.UNTRADED: "The iteration keeps to the network's constraints, and not to each envelope.",
            Feature.CURVES: "The AC check needs each home's solar output, which the coordinator is not told.",
            Feature.FAST_SOLVER: _NO_CENTRAL_SOLVER,
            Feature.GENERAL_SOLVER: _NO_CENTRAL_SOLVER,
            Feature.EXTERNAL_PARTICIPANTS: "An external participant sends offers, and does not answer price signals.",
            Feature.HOLDING: "The coordinator has no offer from which to make a default one.",
        },
        most_aggregators=limits.AGGREGATORS_ADMM,
        is_private=True,
    )

    async def find_prices(self, window: Window, parties: Parties, start: WarmStart) -> Outcome:
        agreed = await self.agree(window, parties, start)
        posted = Posted.of(
            window,
            agreed.prices,
            agreed.certificate,
            self.traits.name,
            iterations=len(agreed.residuals),
            individual=agreed.signals.price,
            slope=agreed.signals.slope,
            residuals=agreed.residuals,
        )
        (p_kw, q_kvar), unknown = agreed.plans, np.zeros((0, window.steps))
        return Outcome(window, posted, Dispatch(p_kw, q_kvar, unknown, unknown, unknown, unknown), *agreed.upstream)

    async def agree(self, window: Window, parties: Parties, start: WarmStart) -> Agreement:
        """Iterates until the planned injections balance and meet the constraints."""
        iteration = AdmmIteration(window, start.signals or Signals.cold(len(window.fleet), window.steps))
        while True:
            if agreed := iteration.step(await parties.plans(iteration.signals)):
                return agreed

    def prices_to_answer(self, window: Window, posted: Posted, indices: Ints | slice) -> LocalPrices:
        """An aggregator's trade is its answer to the last signal."""
        return Signals(np.asarray(posted.individual)[:, indices], np.asarray(posted.slope)).local_prices(window)
