"""No market: each aggregator minimises its bill at the upstream tariff, whatever that does to the grid."""

from dataclasses import replace

import numpy as np

from feedermarket_core.market.certificate import Certificate, plan_excess
from feedermarket_core.market.response import respond
from feedermarket_core.model.window import TIE_SHARE, Dispatch, LocalPrices, Window


def self_consume(window: Window) -> tuple[Dispatch, Certificate]:
    """Each aggregator's cheapest dispatch at the tariff, with the certificate that it is optimal.

    It is solved as (4) for a seller at the export price, in which "shedding" stands for buying at the import price. In
    a step without the upstream grid the shedding is real, as is that of any load beyond the aggregator's connection.
    """
    fleet, upstream, step_hours = window.fleet, window.upstream, window.step_hours
    lost_load_c_per_kwh = window.lost_load_c_per_kwh
    connected = upstream.limits()[0] > 0
    connection_kw = -fleet.p_min_kw[:, None]
    most_bought_kw = np.where(connected, np.maximum(connection_kw, -fleet.net_supply_kw), fleet.sheddable_kw)
    seller = replace(fleet, sheddable_kw=most_bought_kw, p_min_kw=0 * fleet.p_min_kw)
    sell_price = np.broadcast_to(np.where(connected, upstream.export_c_per_kwh, 0.0), most_bought_kw.shape)
    buy_price = np.where(connected, upstream.import_c_per_kwh, lost_load_c_per_kwh)
    price_unit = max(float(np.abs(upstream.import_c_per_kwh).max()), float(np.max(lost_load_c_per_kwh)) / 100)
    response = respond(seller, LocalPrices(sell_price, 0 * sell_price, TIE_SHARE * price_unit, step_hours, buy_price))

    spare_kw = fleet.net_supply_kw - fleet.by_owner(response.u_kw)
    bought_kw = np.where(buy_price < 0, most_bought_kw, np.clip(-spare_kw, 0, most_bought_kw))
    sold_kw = np.where(connected & (sell_price >= 0), np.clip(spare_kw, 0, fleet.p_max_kw[:, None]), 0.0)
    achieved_c = seller.utility_c(response.u_kw, bought_kw, step_hours, buy_price, response.missed_kwh)
    income_c = step_hours * (sell_price * sold_kw).sum(axis=1)
    scale_c = max(np.abs(achieved_c).sum() + np.abs(income_c).sum(), 1e-3 * price_unit * sell_price.size)
    p_kw = sold_kw - np.where(connected, np.minimum(bought_kw, connection_kw), 0.0)
    dispatch = replace(response, fleet=fleet).at(p_kw + 0.0, np.zeros_like(p_kw))  # -0.0 becomes 0.0
    return dispatch, Certificate(
        own_limits_kw=float(plan_excess(seller, dispatch.u_kw, dispatch.missed_kwh, sold_kw, step_hours).max()),
        balance_share=0.0,  # the upstream grid takes what is left over
        row_share=0.0,  # no grid constraint is enforced
        gap_share=float(abs((response.best_payoff_c - achieved_c - income_c).sum()) / scale_c),
    )
