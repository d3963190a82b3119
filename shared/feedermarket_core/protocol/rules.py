"""What a run's rules make of a round's messages: each aggregator's answer, and its income."""

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.market import retail
from feedermarket_core.market.envelopes import Classes
from feedermarket_core.market.response import respond
from feedermarket_core.market.settlement import Incomes, settle
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Dispatch, Window
from feedermarket_core.protocol.messages.dnsp import Envelopes
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.messages.setup import Setup


def answer(setup: Setup, notice: PriceNotice, fleet: Fleet, own: Ints | slice) -> Dispatch:
    """Of the aggregators with the indices `own`, whose data is `fleet`. It covers at least the first step."""
    if setup.clearing == "none":
        return retail.self_consume(
            fleet, setup.upstream_in(notice.step), setup.step_hours, setup.lost_load_in(notice.step)
        )[0]
    response = respond(fleet, notice.to_answer(setup, fleet, own))
    if setup.is_private:
        return response.at(response.p_kw[0], response.q_kvar[0])
    at = setup.point[own] if setup.limit_trading else own
    return response.at_levels(np.array(notice.p_level)[at, None], np.array(notice.q_level)[at, None])


def incomes(
    setup: Setup, window: Window, notice: PriceNotice, envelopes: Envelopes | None, p_kw: Floats, q_kvar: Floats
) -> Incomes:
    """Where there is no market, there are no envelopes."""
    if envelopes is None:
        return Incomes(retail.bills_c(window.upstream, p_kw, window.step_hours), 0 * p_kw + 0.0, 0 * p_kw + 0.0)
    shares = envelopes.first_step(setup).shares(window.grid, 0)
    return settle(window, notice.prices(setup), 0, shares, Classes.of(window, 1)[1], p_kw, q_kvar)
