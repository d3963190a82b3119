"""The account of a run: who pays each cent, and who is paid. `docs/results.md` has the formulas."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.record import paid_prices
from feedermarket_core.record.by_home import spread, totals_of_homes
from feedermarket_core.record.columns import ColumnReader, Columns
from feedermarket_core.record.round import Round
from feedermarket_core.record.tolerances import ROUNDING


class Account(NamedTuple):
    """What each party receives in a step. Each entry has its own formula, and together they must add up to zero."""

    homes_c: float
    upstream_c: float
    losses_c: float
    congestion_rent_c: float
    network_charges_c: float
    retailer_margin_c: float


def _account_of(settled: Round) -> Account:
    """The account of a round's executed step, from metered power.

    The homes' entry comes from the ledger. The others come from the flows and prices, so they check the ledger.
    """
    context, window = settled.context, settled.public_window
    p_kw, q_kvar = settled.dispatch.p_kw[:, 0], settled.traded.q_kvar[:, 0]  # a curve's reactive power is not paid
    takings_c = context.design.takings_c(window, settled.prices, settled.shares, p_kw, q_kvar)
    c_per_kw = float(settled.setup.step_hours * settled.prices.energy_c_per_kwh[0])

    def supply_cost_c(kw: float) -> float:
        return settled.tariff_cost_c(kw) if settled.is_connected else c_per_kw * kw

    # Losses that are unknown, or that the root of an island makes up, cost nothing beyond any that were bought.
    bought_losses_kw, losses_kw = float(window.bought_losses_kw[0]), settled.grid_state.losses_kw
    if losses_kw is None or not settled.is_connected:
        losses_kw = bought_losses_kw
    homes_kw = -float(p_kw.sum())
    market_kw, real_kw = homes_kw + bought_losses_kw, homes_kw + losses_kw

    # The price of bought losses includes any charge on their import at the root, which the network pays to itself.
    charged_kw = sorted([0.0, homes_kw, market_kw])[1]  # the root's flow, less any import that is for the losses
    on_homes_c, on_market_c = settled.root_charge_c(charged_kw), settled.root_charge_c(market_kw)
    bought_losses_c = c_per_kw * bought_losses_kw
    other_losses_c = supply_cost_c(real_kw) - supply_cost_c(market_kw)
    kept_c = takings_c + bought_losses_c - supply_cost_c(market_kw) - on_market_c
    return Account(
        homes_c=float(settled.incomes.total_c().sum()),
        upstream_c=supply_cost_c(real_kw),
        losses_c=on_market_c - on_homes_c - bought_losses_c - other_losses_c,
        congestion_rent_c=kept_c if context.traits.has_prices else 0.0,
        network_charges_c=on_homes_c + float(window.charges_c(p_kw[:, None]).sum()),
        retailer_margin_c=0.0 if context.traits.has_prices else kept_c,
    )


def check(settled: Round) -> Iterator[str]:
    """Yields a problem if a round's account does not add up to zero.

    Only rounding is allowed. The imbalance that the certificate allows flows through the root, and is booked there.
    """
    account, incomes = _account_of(settled), settled.incomes
    parts_c = (account, incomes.energy_c, incomes.reactive_c, incomes.limit_c, incomes.charges_c())
    turnover_c = sum(np.abs(part).sum() for part in parts_c)
    if not abs(left_c := sum(account)) <= ROUNDING * max(turnover_c, 1.0):
        yield f"the account does not add up: its parties receive {left_c:.4g} c in all"


def columns(settled: Round) -> dict[str, Columns]:
    """The columns that this module adds to a round's rows, by the name of their table."""
    setup, fleet, dispatch = settled.setup, settled.window.fleet, settled.dispatch
    lost_load_c = setup.lost_load_c_per_kwh * setup.step_hours * dispatch.shed_kw[:, 0]
    missed_c = fleet.by_owner(fleet.physics.missed_c_per_kwh * dispatch.missed_kwh[:, 0])
    return {
        "dispatch": {"network_charge_c": settled.incomes.charges_c(), "unserved_cost_c": lost_load_c + missed_c},
        "totals": {name: cents + 0.0 for name, cents in _account_of(settled)._asdict().items()},  # no -0.0
    }


def summary(context: RunContext, column: ColumnReader) -> dict[str, Any]:
    """The account over the whole run, the homes' bills, and the mean prices that they paid."""
    return {
        "account": {name: float(column("totals", name).sum()) for name in Account._fields},
        "home_bill_c": _spread_of_bills(context, column),
        "paid_c_per_kwh": paid_prices.means(column),
    }


def _spread_of_bills(context: RunContext, column: ColumnReader) -> dict[str, float] | None:
    """The distribution of the homes' bills over the run. The homes of an aggregator share its bill equally."""
    setup = context.setup
    if not setup.built_in_count:
        return None

    def total_c(name: str) -> Floats:
        return totals_of_homes(setup, column("dispatch", name))

    income_c = total_c("energy_income_c") + total_c("reactive_income_c") + total_c("limit_income_c")
    homes = np.array(setup.homes[: setup.built_in_count])
    bill_c = (total_c("network_charge_c") - income_c) / homes
    return spread(bill_c, homes) | {"mean": float(np.average(bill_c, weights=homes))}


def warnings(context: RunContext, summary: dict[str, Any]) -> Iterator[str]:
    if summary["losses_kwh"] is None and context.setup.upstream:
        yield "The account leaves out the losses of the steps with no AC solution, since they are unknown."
