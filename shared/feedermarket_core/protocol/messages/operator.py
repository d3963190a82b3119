"""The messages that open, settle and record a round.

Lists over connection points follow `point_names` of the network: the nodes that have an aggregator, in their order.
With phases, they are the customers that have one.
"""

from datetime import datetime
from typing import Literal

from pydantic import Field

from feedermarket_core.base.packed import Matrix
from feedermarket_core.protocol.messages.base import Cause, Message


class Tick(Message):
    """The clock's message that opens a round."""

    kind: Literal["tick"] = "tick"
    sender: Literal["clock"] = "clock"
    time: datetime
    """The simulated start of the step."""
    window_steps: int
    """T, the steps that an offer covers."""


class Ledger(Message):
    """Each aggregator's income in this step, in cents. It is not public."""

    optional = ("network_charge_c",)

    kind: Literal["ledger"] = "ledger"
    sender: Literal["coordinator"] = "coordinator"
    energy_income_c: list[float]
    reactive_income_c: list[float]
    limit_income_c: list[float]
    network_charge_c: list[float] | None = None
    """What each pays the network operator, out of those incomes. Null where no rate applies."""


class Settlement(Message):
    """Declares that this attempt's trades balance and are final. Workers then move on to their next state."""

    optional = ("settings",)

    kind: Literal["settlement"] = "settlement"
    sender: Literal["coordinator"] = "coordinator"
    node_kw: list[float]
    """[K]: the active power injected at each connection point."""
    node_kvar: list[float]
    """[K]: the reactive power injected at each connection point."""
    upstream_kw: float
    """Power from the upstream grid into the feeder."""
    upstream_kvar: float
    settings: list[float] | None = None
    """Where homes follow inverter curves, the controls' settings in the AC check that found what they inject."""


class GridState(Message):
    """The feeder's voltages and flows in the settled step.

    The AC fields are null where the power flow has no solution. Those from `port_v_pu` on exist only with phases,
    where a node's voltage is that of its phase furthest from nominal.
    """

    optional = ("port_v_pu", "phase_v_pu", "unbalance", "loading", "settings", "street_inverters")

    kind: Literal["grid"] = "grid"
    sender: Literal["dnsp"] = "dnsp"
    v_pu: list[float]
    """Each node's voltage in the linear model: the root, then the far end of each line."""
    v_ac_pu: list[float] | None
    flow_ac_kva: list[float] | None
    """Each line's flow."""
    losses_kw: float | None
    port_v_pu: list[float] | None = None
    """The AC voltage across each port, customer after customer."""
    phase_v_pu: Matrix | None = None
    """[nodes, 3]: the AC voltages from the phases a, b and c to neutral. 0 where a node lacks the phase."""
    unbalance: list[float] | None = None
    """Each node's negative over positive sequence voltage. 0 where it lacks a phase."""
    loading: list[float] | None = None
    """Each line's largest share of a rating, over its conductors. 0 where it has no rating."""
    settings: list[float] | None = None
    """Each regulator's tap in pu, then 1 or 0 for each switched capacitor. They are unchanged in a step with no AC
    solution."""
    street_inverters: Matrix | None = None
    """A row for each of `street.injections` whose inverter follows a curve: its kvar, the kW that Volt-Watt takes of
    its solar, and the kW that its rating takes. Null where there is none."""


class Discarded(Message):
    """The log's record of a message that arrived during this round and was discarded."""

    kind: Literal["discarded"] = "discarded"
    cause: Cause
    subject: str
    size: int
    """The discarded message's size in bytes."""
    detail: str


class Restarted(Message):
    """The log's record that a service, the sender, was restarted during this round."""

    kind: Literal["restarted"] = "restarted"


class Recorded(Message):
    """The recorder's confirmation that this round is on disk."""

    kind: Literal["recorded"] = "recorded"
    sender: Literal["recorder"] = "recorder"


class Control(Message):
    """Tells the clock to pause or to change its pace.

    It replaces any earlier control, changes no result, and is not logged.
    """

    kind: Literal["control"] = "control"
    sender: Literal["dashboard"] = "dashboard"
    step: int = 0
    pause_before: int | None
    """The first round that must not open. Null lets the run go on to its end."""
    pace_s: float = Field(ge=0, le=3600)


class End(Message):
    """Tells every service that the run is over, so that it exits."""

    kind: Literal["end"] = "end"
    step: int = 0
    error: str | None = None
    """Why the run failed. Null when it is complete."""
