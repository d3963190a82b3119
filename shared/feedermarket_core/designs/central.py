"""Central clearing, the paper's design: the coordinator is sent every offer, and solves (6)."""

from feedermarket_core.designs.design import MarketDesign, Parties
from feedermarket_core.designs.outcome import Outcome, WarmStart
from feedermarket_core.designs.traits import Feature, Traits
from feedermarket_core.market.clearing import clear
from feedermarket_core.model.window import Window


class Central(MarketDesign):
    traits = Traits(
        "central",
        refuses={Feature.CUSTOM_PARTICIPANTS: "An offer cannot hold a custom participant's model."},
        tie_break="by point",
    )

    async def find_prices(self, window: Window, parties: Parties, start: WarmStart) -> Outcome:
        return Outcome.of(window, await parties.compute(clear, window, self.solver, start.guess))
