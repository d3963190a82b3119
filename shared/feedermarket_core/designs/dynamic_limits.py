"""Dynamic envelopes with no market: each aggregator pays the upstream tariff, within its export and import limits."""

from dataclasses import replace

import numpy as np

from feedermarket_core.designs.design import Parties
from feedermarket_core.designs.no_market import NoMarket
from feedermarket_core.designs.outcome import Outcome, WarmStart
from feedermarket_core.designs.traits import Feature, Traits
from feedermarket_core.market.envelopes import Classes
from feedermarket_core.model.window import Window


class DynamicLimits(NoMarket):
    traits = Traits(
        "envelopes",
        "with dynamic envelopes and no market",
        refuses={
            **{feature: why for feature, why in NoMarket.traits.refuses.items() if feature != Feature.AC_SAFE},
            Feature.UNTRADED: "Nothing is traded, and each home keeps inside its limits as it is.",
            Feature.UPSTREAM_LIMITS: "The limits share out the feeder's capacity, and not the upstream grid's.",
        },
        has_prices=False,
    )

    async def find_prices(self, window: Window, parties: Parties, start: WarmStart) -> Outcome:
        await parties.request_envelopes(window)
        issued, (_, member_of) = await parties.envelopes(), Classes.of(window, 1, apart=True)
        limits_kw = np.array([issued.p_kw, issued.import_limit_kw])[:, member_of]
        limits_kw[:, member_of < 0] = 0.0
        return await self._plan(window, parties, replace(self._tariff(window), limits_kw=limits_kw))
