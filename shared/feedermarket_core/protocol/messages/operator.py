"""The messages that open, settle and record a round.

Lists over connection points follow `point_names` of the network: the nodes that have an aggregator, in their order.
"""

from datetime import datetime
from typing import Literal

from pydantic import Field

from feedermarket_core.protocol.messages.base import Cause, Message


class Tick(Message):
    """A round opens."""

    kind: Literal["tick"] = "tick"
    sender: Literal["clock"] = "clock"
    time: datetime
    """The simulated start of the step."""
    window_steps: int
    """T, the steps that an offer covers."""


class Ledger(Message):
    """Each aggregator's income in this step, in cents. It is not public."""

    kind: Literal["ledger"] = "ledger"
    sender: Literal["coordinator"] = "coordinator"
    energy_income_c: list[float]
    reactive_income_c: list[float]
    limit_income_c: list[float]


class Settlement(Message):
    """This attempt's trades balance and are final. State moves on."""

    kind: Literal["settlement"] = "settlement"
    sender: Literal["coordinator"] = "coordinator"
    node_kw: list[float]
    """[K]"""
    node_kvar: list[float]
    """[K]"""
    upstream_kw: float
    """Into the feeder."""
    upstream_kvar: float


class GridState(Message):
    """The settled step on the feeder. The AC fields are null where the power flow has no solution."""

    kind: Literal["grid"] = "grid"
    sender: Literal["dnsp"] = "dnsp"
    v_pu: list[float]
    """By node, from the linear model: the root, then the far end of each line."""
    v_ac_pu: list[float] | None
    flow_ac_kva: list[float] | None
    """By line."""
    losses_kw: float | None


class Discarded(Message):
    """Stands in the log for something that arrived during this round and changed nothing."""

    kind: Literal["discarded"] = "discarded"
    cause: Cause
    subject: str
    size: int
    """In bytes."""
    detail: str


class Restarted(Message):
    """Stands in the log for a service, the sender, that was started again during this round."""

    kind: Literal["restarted"] = "restarted"


class Recorded(Message):
    """This round is on disk."""

    kind: Literal["recorded"] = "recorded"
    sender: Literal["recorder"] = "recorder"


class Control(Message):
    """Tells the clock how to go on, in place of any earlier control. It changes no result, and is not logged."""

    kind: Literal["control"] = "control"
    sender: Literal["dashboard"] = "dashboard"
    step: int = 0
    pause_before: int | None
    """The first round that must not open. Null lets the run go on to its end."""
    pace_s: float = Field(ge=0, le=3600)


class End(Message):
    """The run is over, and every service leaves."""

    kind: Literal["end"] = "end"
    step: int = 0
    error: str | None = None
    """Null when the run is complete."""
