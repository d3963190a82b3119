"""Finding prices without being told the aggregators' data, or taking them down where the nodes have found them."""

import numpy as np

from feedermarket_core.market.certificate import Certificate
from feedermarket_core.market.private.admm import Admm, Agreement, Signals
from feedermarket_core.model.window import Dispatch, Prices, Window
from feedermarket_core.protocol.messages.iterations import NodeResult
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_services.coordinator.outcome import Outcome
from feedermarket_services.coordinator.roll_call import RollCall
from feedermarket_services.signals import WHOLE_FLEET, request_plans
from feedermarket_services.transport.request_reply import Endpoint


async def clear_privately(roll: RollCall, endpoint: Endpoint) -> Outcome:
    window = roll.setup.window(roll.step, await roll.connections())
    await roll.request_envelopes(window)
    agreed = await (_iterate(roll, endpoint, window) if roll.setup.clearing == "admm" else _take_down(roll, window))
    (p_kw, q_kvar), unknown = agreed.plans, np.zeros((0, window.steps))
    details = {
        "own_c_per_kwh": agreed.signals.price[0],
        "own_c_per_kvarh": agreed.signals.price[1],
        "slope": agreed.signals.slope,
        "residuals": agreed.residuals,
        "iterations": len(agreed.residuals),
    }
    dispatch = Dispatch(p_kw, q_kvar, unknown, unknown, unknown, unknown)
    return Outcome(window, agreed.prices, dispatch, agreed.upstream, agreed.certificate, roll.setup.clearing, details)


async def _iterate(roll: RollCall, endpoint: Endpoint, window: Window) -> Agreement:
    """After a restart it begins the round again, and comes the same way."""
    last, everyone = roll.inbox.newest(PriceNotice, roll.step - 1), range(len(window.fleet))
    admm = Admm(window, last.signals().a_step_on(window.steps) if last else Signals.cold(len(everyone), window.steps))
    while True:
        plans = await request_plans(endpoint, WHOLE_FLEET, "coordinator", roll.step, everyone, admm.signals)
        if agreed := admm.hear(plans):
            return agreed


async def _take_down(roll: RollCall, window: Window) -> Agreement:
    inbox, grid = roll.inbox, window.grid
    await inbox.until(lambda: len(inbox.by_sender(NodeResult, roll.step)) == len(grid.nodes))
    results = inbox.by_sender(NodeResult, roll.step).values()
    signals, plans = np.zeros((2, 2, len(window.fleet), window.steps))
    limit_c, root = np.zeros(window.bound.shape), next(own for own in results if len(own.upstream))
    for own in results:
        shape = 2, len(own.aggregators), window.steps
        signals[:, own.aggregators], plans[:, own.aggregators] = own.signals.reshape(shape), own.plans.reshape(shape)
        limit_c[[grid.constraint_index[name] for name in own.limits]] = own.limit_c
    balance, rows, dual = root.residuals[-1].tolist()
    certificate = Certificate(balance_share=balance, row_share=rows, dual_c_per_kwh=dual)
    prices = Prices(root.prices[0], root.prices[1], limit_c)
    return Agreement(Signals(signals, root.slope), plans, prices, root.upstream, certificate, root.residuals)
