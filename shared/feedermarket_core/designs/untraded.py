"""Central clearing with envelopes that cannot be traded: each aggregator has to stay inside its own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Ints
from feedermarket_core.designs.central import Central
from feedermarket_core.designs.design import ExecutedStep, MarketDesign, Parties
from feedermarket_core.designs.outcome import Outcome, Posted, WarmStart
from feedermarket_core.designs.traits import Feature, Traits
from feedermarket_core.market.certificate import CONSTRAINT_SHARE
from feedermarket_core.market.untraded import clear_within, envelope_scale
from feedermarket_core.model.window import LocalPrices, Window


class Untraded(MarketDesign):
    traits = Traits(
        "central",
        "with envelopes that cannot be traded",
        refuses={
            **Central.traits.refuses,
            Feature.FULL_USE: "A share that cannot be traded has to hold whatever the neighbours do.",
            Feature.FAST_SOLVER: "The fast solver needs constraints that all aggregators share.",
            Feature.EXTERNAL_PARTICIPANTS: "An external participant is not sent its envelope.",
        },
        most_aggregators=limits.AGGREGATORS_UNTRADED,
        trades_limits=False,
        tie_break="by aggregator",
    )

    async def find_prices(self, window: Window, parties: Parties, start: WarmStart) -> Outcome:
        await parties.request_envelopes(window)
        cleared = await parties.compute(clear_within, window, await parties.envelopes(), self.solver)
        local = cleared.local_prices
        return Outcome.of(window, cleared, individual=np.array([local.energy_c_per_kwh, local.reactive_c_per_kvarh]))

    def local_prices(self, window: Window, posted: Posted, indices: Ints | slice) -> LocalPrices:
        """Each aggregator has prices of its own, as if it stood alone at a connection point."""
        alone = replace(window, point=np.arange(len(window.fleet)))
        return super().local_prices(alone, replace(posted, nodal=np.asarray(posted.individual)[:, indices]), indices)

    def audit(self, step: ExecutedStep) -> Iterator[str]:
        yield from super().audit(step)
        if step.shares is None:
            return
        window, (of_class, member_of, _) = step.window, step.shares
        used = window.network.usage_of_each(window.point, step.p_kw, step.q_kvar)
        beyond = ((used - of_class[member_of]) / envelope_scale(window)[:, 0]).max(axis=1)
        beyond[member_of < 0] = 0
        if beyond.max() > CONSTRAINT_SHARE:
            yield f"{step.aggregators[beyond.argmax()]} is outside its envelope, which cannot be traded"
