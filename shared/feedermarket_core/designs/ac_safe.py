"""AC-safe limits: a wrapper that corrects a design's bounds until the executed step meets every limit in AC."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import RunError
from feedermarket_core.designs.design import ExecutedStep, MarketDesign, Parties
from feedermarket_core.designs.outcome import Outcome, Posted, WarmStart
from feedermarket_core.market.ac_safe import MOST_CHECKS, CorrectionSearch
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW, Certificate
from feedermarket_core.market.envelopes import Shares
from feedermarket_core.market.settlement import Incomes
from feedermarket_core.model.window import Dispatch, LocalPrices, Prices, Window
from feedermarket_core.network.correction import Correction
from feedermarket_core.network.model import NetworkModel


class AcSafe(MarketDesign):
    """Adds the AC correction to the clearing of an `inner` design that has prices. All else is passed on to it."""

    def __init__(self, inner: MarketDesign) -> None:
        super().__init__(inner.solver)
        self._inner = inner
        # Envelopes that cannot be traded are issued anew for each correction that is tried.
        self.traits = replace(inner.traits, envelope_requests=1 if inner.traits.trades_limits else MOST_CHECKS)

    async def clear(self, window: Window, parties: Parties, start: WarmStart) -> Outcome:
        outcome = await self.find_prices(window, parties, start)
        if self.traits.has_envelopes and self.traits.trades_limits:
            await parties.request_envelopes(outcome.window)  # they share out the bounds that were cleared
        return outcome

    async def find_prices(self, window: Window, parties: Parties, start: WarmStart) -> Outcome:
        """Clear, check in AC and correct the bounds until the executed step is safe."""
        first = start.correction or Correction.none(parties.network, window.steps)
        # Ties are broken in the second step too. Its AC error is then a good first guess for the next round.
        search = CorrectionSearch(parties.network, replace(window, executed_steps=min(2, window.steps)), first)
        for _ in range(MOST_CHECKS):
            outcome = await self._inner.find_prices(search.window, parties, start)
            dispatch = outcome.dispatch
            measured, converged, inverters = await parties.check_ac(window, dispatch)
            # Untraded envelopes post no limit prices, so every bound counts as binding.
            binding = (outcome.posted.prices.limit_c[:, 0] > 0) | (not self.traits.trades_limits)
            if window.allowance is not None and not binding.any():
                outcome = _with_losses_from_upstream(outcome, measured.losses_kw[0])
            if converged and search.accepts(dispatch, binding, outcome.window.bought_losses_kw[0], measured):
                return replace(outcome, inverters=inverters)
            search.move_towards(measured)
            start = replace(start, signals=outcome.posted.signals)
        problem = f"no limits were found in {MOST_CHECKS} tries under which the AC power flow holds."
        if not converged:
            problem += " The feeder cannot carry this much power at any voltage, so give its lines ratings."
        elif name := search.uncorrectable_constraint(dispatch, measured):
            problem += (
                f" The flows are so heavy that the linear model's error alone violates {name}, which no correction "
                "of its bound can prevent. Give the lines ratings that keep the flows lower, or check feeder.base_kv."
            )
        raise RunError(problem)

    def check_network(self, network: NetworkModel) -> None:
        self._inner.check_network(network)

    def local_prices(self, window: Window, posted: Posted, indices: Ints | slice) -> LocalPrices:
        return self._inner.local_prices(window, posted, indices)

    def prices_to_answer(self, window: Window, posted: Posted, indices: Ints | slice) -> LocalPrices:
        return self._inner.prices_to_answer(window, posted, indices)

    def respond(self, window: Window, posted: Posted, indices: Ints | slice) -> Dispatch:
        return self._inner.respond(window, posted, indices)

    def settle(
        self, window: Window, prices: Prices, t: int, shares: Shares | None, p_kw: Floats, q_kvar: Floats
    ) -> Incomes:
        return self._inner.settle(window, prices, t, shares, p_kw, q_kvar)

    def takings_c(self, window: Window, prices: Prices, shares: Shares | None, p_kw: Floats, q_kvar: Floats) -> float:
        return self._inner.takings_c(window, prices, shares, p_kw, q_kvar)

    def certify_trades(
        self, window: Window, p_kw: Floats, q_kvar: Floats, upstream_kw: float, upstream_kvar: float
    ) -> Certificate:
        return self._inner.certify_trades(window, p_kw, q_kvar, upstream_kw, upstream_kvar)

    def audit(self, step: ExecutedStep) -> Iterator[str]:
        return self._inner.audit(step)


def _with_losses_from_upstream(outcome: Outcome, losses_kw: float) -> Outcome:
    """The outcome with the first step's losses set to `losses_kw`, or unchanged if that would need a new clearing.

    While the upstream grid trades well inside its limits, its tariff is the price. Other losses then change only what
    it supplies, and neither a price nor the duality gap.
    """
    window, before_kw = outcome.window, outcome.upstream_kw[0]
    import_max_kw, export_max_kw, _ = window.upstream.limits()[:, 0]
    if window.correction is None or import_max_kw == 0:
        return outcome
    after_kw = before_kw + losses_kw - window.bought_losses_kw[0]
    low_kw, high_kw = (0.0, import_max_kw) if before_kw > 0 else (-export_max_kw, 0.0)
    if not all(low_kw + DEVICE_LIMIT_KW < kw < high_kw - DEVICE_LIMIT_KW for kw in (before_kw, after_kw)):
        return outcome
    correction = replace(window.correction, losses_kw=np.append(losses_kw, window.correction.losses_kw[1:]))
    window = replace(window, losses_kw=np.append(losses_kw, window.bought_losses_kw[1:]), correction=correction)
    return replace(outcome, window=window, upstream_kw=np.append(after_kw, outcome.upstream_kw[1:]))
