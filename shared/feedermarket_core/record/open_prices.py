"""The steps whose price is not unique ("open"), since a whole range of prices supports the same dispatch."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.base.counting import counted
from feedermarket_core.base.errors import RunError
from feedermarket_core.market.certificate import BALANCE_SHARE, DEVICE_LIMIT_KW, capacity_kw
from feedermarket_core.market.clearing import clear
from feedermarket_core.market.envelopes import Envelopes
from feedermarket_core.market.uniqueness.binding import Binding, UndecidedError
from feedermarket_core.market.uniqueness.ranges import SAME_PRICE_C_PER_KWH, PriceRange, price_range
from feedermarket_core.market.uniqueness.screen import is_proven_unique
from feedermarket_core.market.uniqueness.solution import Solution
from feedermarket_core.market.untraded import clear_within
from feedermarket_core.model.window import TIE_SHARE, Guess, LocalPrices, SolverError
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.envelope_notices import executed_envelopes
from feedermarket_core.record.columns import ColumnReader, Columns
from feedermarket_core.record.round import Round

_MOST_VALUES = 500_000  # (aggregators + storages) × steps, of a window whose price ranges are sought
_NOTICEABLE_C = 0.1  # at stake in one step


def columns(settled: Round) -> dict[str, Columns]:
    """The columns that this module adds to a round's rows, by the name of their table."""
    posted = settled.notice.energy_c_per_kwh[0]
    try:
        found, is_known = _price_range(settled), True
    except (UndecidedError, RunError, SolverError, np.linalg.LinAlgError):  # none of these may stop the recorder
        found, is_known = PriceRange(False, np.nan, np.nan, np.nan, np.nan), False
    if found.highest_c_per_kwh - found.lowest_c_per_kwh <= SAME_PRICE_C_PER_KWH:
        found = replace(found, lowest_c_per_kwh=posted, highest_c_per_kwh=posted)
    figures = {
        "energy_min_c_per_kwh": found.lowest_c_per_kwh,
        "energy_max_c_per_kwh": found.highest_c_per_kwh,
        "price_range_c_per_kwh": found.widest_c_per_kwh,
        "at_stake_c": found.at_stake_c,
    }
    shown = {name: round(value, 9) + 0.0 if np.isfinite(value) else np.nan for name, value in figures.items()}
    return {"prices": {"price_is_unique": np.ma.masked_array([found.is_unique], mask=[not is_known]), **shown}}


def _price_range(settled: Round) -> PriceRange:
    """The range of the executed step's energy prices. It tries a quick proof of uniqueness before the full search."""
    window, traits, posted = settled.window, settled.context.traits, settled.notice.energy_c_per_kwh[0]
    if not traits.has_prices:
        return PriceRange(True, posted, posted)
    local_prices = settled.context.design.local_prices(window, settled.posted, slice(None))
    if _is_proven_unique(settled, local_prices):
        return PriceRange(True, posted, posted)
    if settled.setup.guests or (len(window.fleet) + len(window.fleet.owner)) * window.steps > _MOST_VALUES:
        raise UndecidedError
    if traits.is_private or not traits.trades_limits:
        return _range_by_clearing_again(settled)
    solution = Solution.at_posted_prices(window, settled.prices, local_prices, settled.traded, settled.traded_upstream)
    return price_range(window, solution, Binding.shared(window, settled.prices.limit_c, settled.traded))


def _is_proven_unique(settled: Round, local_prices: LocalPrices) -> bool:
    window, context, first, margin_kw = settled.window, settled.context, settled.traded, DEVICE_LIMIT_KW
    if context.traits.is_private:  # its trades are only as exact as its balance, and it posts no tie tolerance
        margin_kw += 2 * BALANCE_SHARE * capacity_kw(window)
        local_prices = replace(local_prices, tie_c_per_kwh=TIE_SHARE * window.price_unit_c_per_kwh)
    if settled.envelopes and not context.traits.trades_limits:
        binding = Binding.own(
            window, executed_envelopes(settled.envelopes, context), settled.prices, local_prices, first
        )
    else:
        binding = Binding.shared(window, settled.prices.limit_c[:, :1], first, margin_kw)
    return is_proven_unique(window, local_prices, first, settled.traded_upstream, binding, margin_kw, settled.is_home)


def _range_by_clearing_again(settled: Round) -> PriceRange:
    """The price range from a new central clearing, where the log lacks exact prices.

    Private clearing's prices are approximate, and the prices of untraded envelopes are not posted.
    """
    window, envelopes, solver = settled.window, _untraded_envelopes(settled), settled.context.design.solver
    if envelopes is None:
        cleared = clear(window, solver, Guess(settled.prices))
        binding = Binding.shared(window, cleared.prices.limit_c, cleared.dispatch)
    else:
        cleared = clear_within(window, envelopes, solver)
        binding = Binding.own(window, envelopes, cleared.prices, cleared.local_prices, cleared.dispatch)
    return price_range(window, Solution.of(window, cleared), binding)


def _untraded_envelopes(settled: Round) -> Envelopes | None:
    """The whole window's envelopes, where they cannot be traded. Their notice has only the first step's level."""
    notice, classes, bound = settled.envelopes, settled.classes[0], settled.window.bound
    if notice is None or settled.context.traits.trades_limits:
        return None
    if settled.context.envelopes_are_limits:
        return Envelopes.of_kw_limits(settled.network, classes, notice.p_kw, np.asarray(notice.import_limit_kw), bound)
    return Envelopes.around(settled.network, classes, notice.p_kw, notice.q_kvar, bound, traded=False)


def is_not_unique(column: ColumnReader) -> Flags:
    """[steps]: whether other prices are known to clear the step too. An undecided step does not count."""
    return np.equal(column("prices", "price_is_unique"), False).astype(bool)


def summary(context: RunContext, column: ColumnReader) -> dict[str, Any]:
    steps, is_open = column("totals", "step"), is_not_unique(column)
    at_stake_c: Floats = column("prices", "at_stake_c")
    moves_money = at_stake_c >= _NOTICEABLE_C
    figures = {
        "steps": int(moves_money.sum()),
        "widest_c_per_kwh": float(column("prices", "price_range_c_per_kwh")[moves_money].max(initial=0)),
        "at_stake_c": float(at_stake_c[moves_money].sum()),
        "undecided_steps": steps[np.isnan(at_stake_c)].tolist(),
    }
    return {"open_price_steps": steps[is_open].tolist(), "open_prices": figures}


def warnings(context: RunContext, summary: dict[str, Any]) -> Iterator[str]:
    figures = summary["open_prices"]
    if figures["steps"]:
        yield (
            f"More than one price clears the market in {counted(figures['steps'], 'step')} with trade, over a range of "
            f"up to {figures['widest_c_per_kwh']:,.2f} c/kWh. Another choice could move about "
            f"{figures['at_stake_c']:,.1f} c between buyers and sellers, so who gains there is arbitrary."
        )
    if undecided := len(figures["undecided_steps"]):
        yield f"It could not be decided whether only one price clears the market in {counted(undecided, 'step')}."
