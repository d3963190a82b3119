"""No market: each aggregator minimises its own bill at the upstream tariff, and nobody minds the network."""

from collections.abc import Iterator

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import RunError
from feedermarket_core.designs.design import ExecutedStep, MarketDesign, Parties
from feedermarket_core.designs.outcome import Outcome, Posted, WarmStart
from feedermarket_core.designs.traits import Feature, Traits
from feedermarket_core.market.envelopes import Shares
from feedermarket_core.market.retail import self_consume
from feedermarket_core.market.settlement import Incomes
from feedermarket_core.model.window import Dispatch, Prices, Window

_NO_LIMITS = "Nobody minds the network's limits."
_NO_PRICES = "There are no market prices."


class NoMarket(MarketDesign):
    traits = Traits(
        "none",
        "with no market",
        refuses={
            **dict.fromkeys((Feature.AC_SAFE, Feature.UNTRADED, Feature.UPSTREAM_LIMITS), _NO_LIMITS),
            **dict.fromkeys((Feature.FAST_SOLVER, Feature.GENERAL_SOLVER), _NO_PRICES),
            **dict.fromkeys((Feature.EXTERNAL_PARTICIPANTS, Feature.CUSTOM_PARTICIPANTS), _NO_PRICES),
        },
        has_prices=False,
        has_envelopes=False,
    )

    async def find_prices(self, window: Window, parties: Parties, start: WarmStart) -> Outcome:
        """The import tariff is posted as the energy price."""
        dispatch, certificate = await parties.compute(self_consume, window)
        if causes := list(certificate.failures()):
            raise RunError(f"self-consumption could not be certified: {', and '.join(causes)}.")
        tariff = np.where(window.upstream.limits()[0] > 0, window.upstream.import_c_per_kwh, 0.0)
        none = np.zeros(window.steps)
        posted = Posted.of(window, Prices(tariff, none, np.zeros(window.bound.shape)), certificate, "fast")
        return Outcome(window, posted, dispatch, 0.0 - dispatch.p_kw.sum(axis=0), none)

    def respond(self, window: Window, posted: Posted, indices: Ints | slice) -> Dispatch:
        return self_consume(window)[0]

    def settle(
        self, window: Window, prices: Prices, t: int, shares: Shares | None, p_kw: Floats, q_kvar: Floats
    ) -> Incomes:
        tariff = np.where(p_kw > 0, window.upstream.export_c_per_kwh[t], window.upstream.import_c_per_kwh[t])
        return Incomes(window.step_hours * p_kw * tariff + 0.0, np.zeros_like(p_kw), np.zeros_like(p_kw))

    def audit(self, step: ExecutedStep) -> Iterator[str]:
        """The money need not add up here: the retailer keeps what neighbours would have traded."""
        yield from ()
