"""The messages that an external participant is sent. `docs/protocol.md` is its manual."""

from datetime import datetime
from typing import Literal

from feedermarket_core.protocol.messages.base import Message


class CallForOffer(Message):
    """A round opens. Answer with an offer."""

    kind: Literal["call_for_offer"] = "call_for_offer"
    sender: Literal["coordinator"] = "coordinator"
    time: datetime
    """The simulated start of the step."""
    step_hours: float
    window_steps: int
    """T, the steps that the offer must cover."""
    node: str
    connection_kw: float
    """The offer's limits on p and q must lie within this, either way."""
    stored_kwh: list[float] | None
    """What the offer's x0_kwh must be. Null before the first offer that was cleared."""


class CallForTrade(Message):
    """The prices at the participant's node. Answer with a trade of the same step and attempt."""

    kind: Literal["call_for_trade"] = "call_for_trade"
    sender: Literal["coordinator"] = "coordinator"
    energy_c_per_kwh: list[float]
    """[T]"""
    reactive_c_per_kvarh: list[float]
    """[T]"""
    lost_load_c_per_kwh: float
    tie_c_per_kwh: float
    """Prices that are this close count as equal."""
    p_level: float
    """Of all optimal p, take the one nearest to p_level × (p_max - p_min)."""
    q_level: float


class Refusal(Message):
    """What the participant just sent changed nothing. It may try again until the deadline."""

    kind: Literal["refusal"] = "refusal"
    sender: Literal["coordinator"] = "coordinator"
    reason: str


class Receipt(Message):
    """The round is settled."""

    kind: Literal["receipt"] = "receipt"
    sender: Literal["coordinator"] = "coordinator"
    p_kw: float
    q_kvar: float
    energy_income_c: float
    reactive_income_c: float
    limit_income_c: float
    held: str | None
    """Why the participant was held at a default, if it was."""
