"""No market: each aggregator uses what it can itself, and pays the upstream tariff for the rest."""

from dataclasses import replace

import numpy as np

from feedermarket_core.market.certificate import Certificate, plan_excess
from feedermarket_core.market.response import respond
from feedermarket_core.model.window import TIE_SHARE, Dispatch, LocalPrices, Window


def self_consume(window: Window) -> tuple[Dispatch, Certificate]:
    """This is (4) for a seller at the export price, whose "shedding" is buying at the import price.

    Without the upstream grid it stands alone, and its shedding is real. So is load beyond its connection.
    """
    fleet, upstream, step_hours = window.fleet, window.upstream, window.step_hours
    lost_load_c_per_kwh = window.lost_load_c_per_kwh
    connected, connection_kw = upstream.limits()[0] > 0, -fleet.p_min_kw[:, None]
    lacking_kw = np.where(connected, np.maximum(connection_kw, -fleet.net_supply_kw), fleet.sheddable_kw)
    seller = replace(fleet, sheddable_kw=lacking_kw, p_min_kw=0 * fleet.p_min_kw)
    sells = np.broadcast_to(np.where(connected, upstream.export_c_per_kwh, 0.0), lacking_kw.shape)
    buys = np.where(connected, upstream.import_c_per_kwh, lost_load_c_per_kwh)
    price_unit = max(float(np.abs(upstream.import_c_per_kwh).max()), float(np.max(lost_load_c_per_kwh)) / 100)
    response = respond(seller, LocalPrices(sells, 0 * sells, TIE_SHARE * price_unit, step_hours, buys))

    spare_kw = fleet.net_supply_kw - fleet.by_owner(response.u_kw)
    bought_kw = np.where(buys < 0, lacking_kw, np.clip(-spare_kw, 0, lacking_kw))
    sold_kw = np.clip(spare_kw, 0, fleet.p_max_kw[:, None]) * (connected & (sells >= 0))
    reached_c = seller.utility_c(response.u_kw, bought_kw, step_hours, buys, response.missed_kwh)
    income_c = step_hours * (sells * sold_kw).sum(axis=1)
    scale_c = max(np.abs(reached_c).sum() + np.abs(income_c).sum(), 1e-3 * price_unit * sells.size)
    p_kw = sold_kw - connected * np.minimum(bought_kw, connection_kw)
    dispatch = replace(response, fleet=fleet).at(p_kw + 0.0, np.zeros_like(p_kw))
    return dispatch, Certificate(
        own_limits_kw=float(plan_excess(seller, dispatch.u_kw, dispatch.missed_kwh, sold_kw, step_hours).max()),
        balance_share=0.0,  # the upstream grid takes what is left over
        row_share=0.0,  # there are none
        gap_share=float(abs((response.best_payoff_c - reached_c - income_c).sum()) / scale_c),
    )
