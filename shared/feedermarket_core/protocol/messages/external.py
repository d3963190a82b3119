"""The messages that an external participant is sent. `docs/protocol.md` is the manual."""

from datetime import datetime
from typing import Literal

from feedermarket_core.protocol.messages.base import Message


class CallForOffer(Message):
    """Tells an external participant that a round has opened. It answers with an offer."""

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
    """The prices at an external participant's node. It answers with a trade of the same step and attempt."""

    optional = ("import_charge_c_per_kwh", "export_charge_c_per_kwh")

    kind: Literal["call_for_trade"] = "call_for_trade"
    sender: Literal["coordinator"] = "coordinator"
    energy_c_per_kwh: list[float]
    """[T]: the price of energy, before any network charges."""
    reactive_c_per_kvarh: list[float]
    """[T]: the price of reactive power."""
    lost_load_c_per_kwh: float
    tie_c_per_kwh: float
    """Prices that are this close count as equal."""
    p_level: float
    """The tie-break: of all optimal p, take the one nearest to p_level × (p_max - p_min)."""
    q_level: float
    import_charge_c_per_kwh: list[float] | None = None
    """[T]: the network charge that is added to the price of buying. Null where no rate applies."""
    export_charge_c_per_kwh: list[float] | None = None
    """[T]: the network charge that is taken from the price of selling. Null where no rate applies."""


class Refusal(Message):
    """Tells an external participant that its last message was refused. It may try again until the deadline."""

    kind: Literal["refusal"] = "refusal"
    sender: Literal["coordinator"] = "coordinator"
    reason: str


class Receipt(Message):
    """An external participant's trade and income in a round that is settled."""

    optional = ("network_charge_c",)

    kind: Literal["receipt"] = "receipt"
    sender: Literal["coordinator"] = "coordinator"
    p_kw: float
    q_kvar: float
    energy_income_c: float
    reactive_income_c: float
    limit_income_c: float
    network_charge_c: float | None = None
    """What it pays the network operator, out of those incomes. Null where no rate applies."""
    held: str | None
    """Why the participant was cleared with a default offer, if it was."""
