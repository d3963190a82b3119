"""No market: each aggregator minimises its bill at the upstream tariff, within its connection and any limits in kW."""

from dataclasses import replace

import numpy as np

from feedermarket_core.market.certificate import Certificate, plan_excess
from feedermarket_core.market.response import best_sale_kw, respond
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import TIE_SHARE, Dispatch, LocalPrices, Window


def at_the_tariff(window: Window) -> tuple[Fleet, LocalPrices]:
    """Problem (4) with the tariff and its network charges as one price for selling and another for buying.

    In a step without the upstream grid, both limits are zero. Load is shed only where it cannot be bought, however
    high the import price is.
    """
    upstream, step_hours = window.upstream.after(window.charges), window.step_hours
    connected = upstream.limits()[0] > 0
    low_kw, high_kw = np.where(connected, window.fleet.p_range_kw(), 0.0)
    fleet = replace(window.fleet, export_limit_kw=high_kw, import_limit_kw=-low_kw)
    sell_price, buy_price = np.where(connected, [upstream.export_c_per_kwh, upstream.import_c_per_kwh], 0.0)
    lost_load = np.maximum(window.lost_load_c_per_kwh, buy_price)
    price_unit = max(float(np.abs(upstream.import_c_per_kwh).max()), float(np.max(window.lost_load_c_per_kwh)) / 100)
    zeros = np.zeros(low_kw.shape)
    return fleet, LocalPrices(
        zeros + sell_price, zeros, TIE_SHARE * price_unit, step_hours, lost_load, import_c_per_kwh=zeros + buy_price
    )


def self_consume(window: Window) -> tuple[Dispatch, Certificate]:
    """Each aggregator's cheapest dispatch at the tariff, with the certificate that it is optimal."""
    fleet, tariff = at_the_tariff(window)
    step_hours, lost_load, price_unit = window.step_hours, tariff.lost_load_c_per_kwh, tariff.price_unit_c_per_kwh
    zeros = np.zeros(fleet.net_supply_kw.shape)
    response = respond(fleet, tariff)
    dispatch = response.at(best_sale_kw(fleet, tariff, response.u_kw, 0.0) + 0.0, zeros)  # -0.0 becomes 0.0

    utility_c = fleet.utility_c(dispatch.u_kw, dispatch.shed_kw, step_hours, lost_load, dispatch.missed_kwh)
    income_c = tariff.income_c(dispatch.p_kw)
    scale_c = max(np.abs(utility_c).sum() + np.abs(income_c).sum(), 1e-3 * price_unit * zeros.size)
    return dispatch, Certificate(
        own_limits_kw=float(plan_excess(fleet, dispatch.u_kw, dispatch.missed_kwh, dispatch.p_kw, step_hours).max()),
        balance_share=0.0,  # the upstream grid takes what is left over
        row_share=0.0,  # no grid constraint is enforced
        gap_share=float(abs((response.best_payoff_c - utility_c - income_c.sum(axis=1)).sum()) / scale_c),
    )
