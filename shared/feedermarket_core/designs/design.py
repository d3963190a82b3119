"""The interface of a market design. Its defaults are the paper's rules, so a new design states only how it differs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.designs.outcome import AcResult, Outcome, Posted, WarmStart
from feedermarket_core.designs.traits import Traits
from feedermarket_core.market.certificate import (
    BALANCE_SHARE,
    CONSTRAINT_SHARE,
    Certificate,
    capacity_kw,
    certify_trades,
)
from feedermarket_core.market.envelopes import Envelopes, Shares
from feedermarket_core.market.private.admm import Agreement, Signals
from feedermarket_core.market.response import respond
from feedermarket_core.market.settlement import Incomes, settle
from feedermarket_core.model.window import Dispatch, LocalPrices, Prices, Window
from feedermarket_core.network.model import NetworkModel

Result = TypeVar("Result")


class Parties(Protocol):
    """The DNSP and the aggregators, as a design calls them: over the bus in a run, or directly for a case."""

    network: NetworkModel
    has_curves: bool  # whether any home's inverter follows Volt-VAr or Volt-Watt

    async def compute(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Calls a slow function without blocking the service."""

    async def request_envelopes(self, window: Window) -> None:
        """Asks the DNSP for this window's envelopes, without waiting for them."""

    async def envelopes(self) -> Envelopes:
        """Waits for the envelopes that were last requested."""

    async def check_ac(self, window: Window, dispatch: Dispatch) -> AcResult:
        """Asks the DNSP to solve the AC power flow of a dispatch, and waits for the result."""

    async def plans(self, signals: Signals) -> Floats:
        """Every aggregator's planned p and q at these signals, [2, N, T]."""

    async def agreement_of_nodes(self, window: Window) -> Agreement:
        """Waits for the result that the node agents reach among themselves."""


@dataclass(frozen=True)
class ExecutedStep:
    """The first step of a window, as the log has it."""

    window: Window
    posted: Posted
    shares: Shares | None  # None where there are no envelopes
    p_kw: Floats  # [N]
    q_kvar: Floats  # [N]
    upstream_kw: float
    upstream_kvar: float
    incomes: Incomes
    aggregators: Sequence[str]


class MarketDesign(ABC):
    """The rules of a market. A design keeps no state, and every service has its own instance."""

    traits: Traits

    def __init__(self, solver: str = "auto") -> None:
        self.solver = solver

    def check_network(self, network: NetworkModel) -> None:  # noqa: B027 (most designs work on any)
        """Raises InputError if the design cannot work on this network model."""

    async def clear(self, window: Window, parties: Parties, start: WarmStart) -> Outcome:
        """Steps 1 and 2 of Algorithm 1: the DNSP issues envelopes, and prices are found."""
        if self.traits.has_envelopes and self.traits.trades_limits:
            # Traded envelopes move money and not power, so the DNSP works on them while prices are found.
            await parties.request_envelopes(window)
        return await self._with_inverters(await self.find_prices(window, parties, start), parties)

    async def _with_inverters(self, outcome: Outcome, parties: Parties) -> Outcome:
        """The outcome, with the effect of the homes' Volt-VAr and Volt-Watt curves on its first step."""
        if not parties.has_curves:
            return outcome
        return replace(outcome, inverters=(await parties.check_ac(outcome.window, outcome.dispatch)).inverters)

    @abstractmethod
    async def find_prices(self, window: Window, parties: Parties, start: WarmStart) -> Outcome:
        """Finds certified prices, or raises RunError. A design with untraded envelopes requests them here."""

    def local_prices(self, window: Window, posted: Posted, indices: Ints | slice) -> LocalPrices:
        """The prices that are posted to some aggregators, before their network charges.

        `window` holds only them, and `indices` are their places in the run.
        """
        energy, reactive = posted.nodal[:, window.point]
        return LocalPrices(energy, reactive, posted.tie_c_per_kwh, window.step_hours, window.lost_load_c_per_kwh)

    def prices_to_answer(self, window: Window, posted: Posted, indices: Ints | slice) -> LocalPrices:
        """The prices at which some aggregators solve (4) to find their trades, after their network charges."""
        return self.local_prices(window, posted, indices).after(window.charges)

    def respond(self, window: Window, posted: Posted, indices: Ints | slice) -> Dispatch:
        """Step 3 of Algorithm 1: the dispatch that some aggregators choose, for at least the first step."""
        response = respond(window.fleet, self.prices_to_answer(window, posted, indices))
        if self.traits.tie_break is None:
            return response.at(response.p_kw[0], response.q_kvar[0])
        p_level, q_level = posted.levels[:, window.point if self.traits.tie_break == "by point" else indices]
        return response.at_levels(p_level[:, None], q_level[:, None])

    def settle(
        self, window: Window, prices: Prices, t: int, shares: Shares | None, p_kw: Floats, q_kvar: Floats
    ) -> Incomes:
        """What each aggregator earns in step t for its trade [N]."""
        if shares is None:
            raise ValueError("a design without envelopes has to say how it settles")
        return settle(window, prices, t, shares, p_kw, q_kvar)

    def takings_c(self, window: Window, prices: Prices, shares: Shares | None, p_kw: Floats, q_kvar: Floats) -> float:
        """The operator's or retailer's net revenue from the first step's trades [N], without network charges.

        The account checks the ledger against this, so it must have a formula of its own and never add up `settle`. Here
        it is β·(ν - Σw) - Δ(λΣp + γΣq). A design that keeps money back, such as a fee, has to add that.
        """
        sold_c_per_h = prices.energy_c_per_kwh[0] * p_kw.sum() + prices.reactive_c_per_kvarh[0] * q_kvar.sum()
        takings_c = -window.step_hours * sold_c_per_h
        if shares is not None:
            priced = np.flatnonzero(prices.limit_c[:, 0])
            takings_c += prices.limit_c[priced, 0] @ (window.bound[priced, 0] - shares.issued(priced))
        return float(takings_c)

    def certify_trades(
        self, window: Window, p_kw: Floats, q_kvar: Floats, upstream_kw: float, upstream_kvar: float
    ) -> Certificate:
        """Checks the first step's trades [N] against the balances and the network's constraints."""
        upstream = np.array([upstream_kw]), np.array([upstream_kvar])
        return certify_trades(window, p_kw[:, None], q_kvar[:, None], *upstream)

    def audit(self, step: ExecutedStep) -> Iterator[str]:
        """A sentence for each of the design's rules that a logged step breaks. `record/` checks the physics."""
        window, prices = step.window, step.posted.prices
        if step.shares is not None:
            rows = np.arange(len(window.bound)) if step.shares.covered is None else step.shares.covered
            issued = step.shares.issued(rows)
            if not (np.abs(issued - window.bound[rows, 0]) <= CONSTRAINT_SHARE * window.scale[rows, 0]).all():
                yield "limit trades do not balance: the envelopes do not add up to the grid's limits"

        nodal = np.array(prices.at_points(window.network, window.step_hours))
        if prices.limit_c.min() < 0 or np.abs(step.posted.nodal - nodal).max() > 1e-9 * np.abs(nodal).max(initial=1e-3):
            yield "the nodal prices do not follow from the prices of energy, reactive power and limits"

        hours, energy, reactive = window.step_hours, prices.energy_c_per_kwh[0], prices.reactive_c_per_kvarh[0]
        upstream_c = hours * (energy * (step.upstream_kw - window.bought_losses_kw[0]) + reactive * step.upstream_kvar)
        left_c = step.incomes.from_trade_c().sum() + upstream_c
        allowed_c = hours * (abs(energy) + abs(reactive)) * BALANCE_SHARE * capacity_kw(window)
        allowed_c += CONSTRAINT_SHARE * prices.limit_c[:, 0] @ window.scale[:, 0]
        if abs(left_c) > allowed_c:
            yield f"the money does not add up: {left_c:.4g} c are left over"
