"""One iteration of private clearing: sending price signals to aggregators, and collecting their plans."""

import secrets
from collections.abc import Sequence

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import RunError
from feedermarket_core.market.private.admm import Signals
from feedermarket_core.protocol.messages.iterations import Answer, Signal
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.request_reply import REPEAT_EVERY_S, Endpoint

WHOLE_FLEET = "fleet"  # the name under which all aggregators listen


def fleet_at(node: str) -> str:
    """The name under which the aggregators of one node listen."""
    return f"{WHOLE_FLEET}:{node}"


async def request_plans(
    endpoint: Endpoint, receiver: str, sender: str, step: int, aggregators: Sequence[int], signals: Signals
) -> Floats:
    """The aggregators' plans at these signals, [2, n, T]. Whatever else the endpoint receives meanwhile is dropped."""
    setup, plans = endpoint.context.setup, np.zeros(signals.price.shape)
    if not aggregators:
        return plans
    request = Signal(
        sender=sender,
        step=step,
        call=secrets.randbits(48),
        aggregators=list(aggregators),
        c_per_kwh=signals.price[0],
        c_per_kvarh=signals.price[1],
        slope=signals.slope,
    )
    awaited = {aggregator: row for row, aggregator in enumerate(aggregators)}

    async def collect() -> None:
        while awaited:
            reply = await endpoint.received.get()
            if isinstance(reply, Answer) and reply.call == request.call and awaited.keys() >= set(reply.aggregators):
                plans[:, [awaited.pop(aggregator) for aggregator in reply.aggregators]] = reply.p_kw, reply.q_kvar

    deadline = endpoint.bus.wait_connected(setup.deadline_s + REPEAT_EVERY_S)  # the last repeat gets its time too
    await first_of(collect(), endpoint.repeat(receiver, request), deadline)
    if awaited:
        names = ", ".join(setup.aggregators[aggregator] for aggregator in list(awaited)[:5])
        raise RunError(f"{names} fell silent (no answer to a signal within {setup.deadline_s:g} s).")
    return plans
