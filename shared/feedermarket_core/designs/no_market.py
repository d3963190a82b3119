"""No market: each aggregator minimises its own bill at the upstream tariff, and ignores the network's constraints."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import RunError
from feedermarket_core.designs.design import ExecutedStep, MarketDesign, Parties
from feedermarket_core.designs.outcome import Outcome, Posted, WarmStart
from feedermarket_core.designs.traits import Feature, Traits
from feedermarket_core.market.certificate import Certificate
from feedermarket_core.market.envelopes import Shares
from feedermarket_core.market.metering import planned_solar_kw
from feedermarket_core.market.retail import self_consume
from feedermarket_core.market.settlement import Incomes, charges_in
from feedermarket_core.model.window import Dispatch, Prices, Window

_NO_LIMITS = "Nothing enforces the network's limits."
_NO_PRICES = "There are no market prices."

_TOLERANCE_KW = 1e-7
# A home that plans again for less solar imports less, so its voltage rises and its inverter cuts a little more. It
# therefore expects this share less than it last got. The share doubles with each try, until it expects none.
_MARGINS = np.minimum(0.001 * 2.0 ** np.arange(22), 1.0)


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

    async def clear(self, window: Window, parties: Parties, start: WarmStart) -> Outcome:
        """Plans at the tariff. A home plans again with less solar where its inverter's cut makes it import more."""
        outcome = await self.find_prices(window, parties, start)
        solar_kw = window.fleet.solar_kw()[:, 0]
        withheld_kw = np.zeros_like(solar_kw)
        for margin in _MARGINS:
            outcome = await self._with_inverters(outcome, parties)
            if outcome.inverters is None:
                return outcome
            cut_kw, export_kw = outcome.inverters.cut_kw, np.maximum(outcome.dispatch.p_kw[:, 0], 0)
            imports_more = cut_kw > export_kw + _TOLERANCE_KW
            if not imports_more.any():
                return outcome
            delivered_kw = planned_solar_kw(window.fleet, outcome.dispatch)[:, 0] - cut_kw
            withheld_kw = np.where(imports_more, solar_kw - (1 - margin) * delivered_kw, withheld_kw)
            outcome = await self._plan(window, parties, replace(outcome.posted, withheld_kw=withheld_kw))
        raise RunError("the homes' plans and their inverters' curves did not come to agree.")

    async def find_prices(self, window: Window, parties: Parties, start: WarmStart) -> Outcome:
        return await self._plan(window, parties, self._tariff(window))

    def _tariff(self, window: Window) -> Posted:
        """The import tariff is posted as the energy price."""
        tariff = np.where(window.upstream.limits()[0] > 0, window.upstream.import_c_per_kwh, 0.0)
        prices = Prices(tariff, np.zeros(window.steps), np.zeros(window.bound.shape))
        return Posted.of(window, prices, Certificate(), "fast")

    async def _plan(self, window: Window, parties: Parties, posted: Posted) -> Outcome:
        """The outcome in which each aggregator minimises its bill, within any limits that are `posted`."""
        dispatch, certificate = await parties.compute(_self_consume, window, posted, slice(None))
        if causes := list(certificate.failures()):
            raise RunError(f"self-consumption could not be certified: {', and '.join(causes)}.")
        upstream_kw = 0.0 - dispatch.p_kw.sum(axis=0)
        return Outcome(window, replace(posted, certificate=certificate), dispatch, upstream_kw, np.zeros(window.steps))

    def respond(self, window: Window, posted: Posted, indices: Ints | slice) -> Dispatch:
        return _self_consume(window, posted, indices)[0]

    def settle(
        self, window: Window, prices: Prices, t: int, shares: Shares | None, p_kw: Floats, q_kvar: Floats
    ) -> Incomes:
        tariff = np.where(p_kw > 0, window.upstream.export_c_per_kwh[t], window.upstream.import_c_per_kwh[t])
        nothing = np.zeros_like(p_kw)
        return Incomes(window.step_hours * p_kw * tariff + 0.0, nothing, nothing, charges_in(window, t, p_kw))

    def takings_c(self, window: Window, prices: Prices, shares: Shares | None, p_kw: Floats, q_kvar: Floats) -> float:
        bought_c_per_h = window.upstream.import_c_per_kwh[0] * np.maximum(-p_kw, 0).sum()
        sold_c_per_h = window.upstream.export_c_per_kwh[0] * np.maximum(p_kw, 0).sum()
        return float(window.step_hours * (bought_c_per_h - sold_c_per_h))

    def certify_trades(
        self, window: Window, p_kw: Floats, q_kvar: Floats, upstream_kw: float, upstream_kvar: float
    ) -> Certificate:
        """Checks only the balances, since the linear constraints are not enforced."""
        unbounded = replace(window, moved_bound=np.full(window.bound.shape, np.inf))
        return super().certify_trades(unbounded, p_kw, q_kvar, upstream_kw, upstream_kvar)

    def audit(self, step: ExecutedStep) -> Iterator[str]:
        """The money need not add up here: the retailer keeps what neighbours would have traded."""
        yield from ()


def _self_consume(window: Window, posted: Posted, indices: Ints | slice) -> tuple[Dispatch, Certificate]:
    """The cheapest dispatch inside any posted limits. Solar that is withheld is not used, and counts as spilled."""
    fleet = window.fleet
    if posted.limits_kw is not None:
        export_kw, import_kw = posted.limits_kw[:, indices]
        fleet = replace(fleet, export_limit_kw=export_kw, import_limit_kw=import_kw)
    if posted.withheld_kw is None:
        return self_consume(replace(window, fleet=fleet))
    withheld_kw = np.zeros_like(fleet.net_supply_kw)
    withheld_kw[:, 0] = posted.withheld_kw[indices]
    fleet = replace(fleet, net_supply_kw=fleet.net_supply_kw - withheld_kw)
    dispatch, certificate = self_consume(replace(window, fleet=fleet))
    return replace(dispatch, spill_kw=dispatch.spill_kw + withheld_kw), certificate
