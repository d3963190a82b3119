"""The messages that a worker sends, for its n aggregators and their s storages."""

from typing import Annotated, Literal

import numpy as np
from pydantic import ConfigDict, Field

from feedermarket_core.base import limits
from feedermarket_core.base.packed import Matrix
from feedermarket_core.base.validation import Number, Positive, Size
from feedermarket_core.model.fleet import LABELS, PHYSICAL
from feedermarket_core.protocol.messages.base import Message

OPTIONAL_IN_OFFERS = ("inverter_kva", "clipped_kw", "end_value_c_per_kwh", *LABELS)


class FleetMessage(Message):
    """The arrays of a `Fleet`, as a message. A series that never changes may have one column."""

    optional = (*PHYSICAL, *OPTIONAL_IN_OFFERS)

    net_supply_kw: Matrix
    """[n, T]: solar less uncontrolled load. The first step is measured."""
    sheddable_kw: Matrix
    """[n, T]: the load that can be shed."""
    p_min_kw: list[Number]
    p_max_kw: list[Size]
    q_min_kvar: list[Number]
    q_max_kvar: list[Number]
    storage_count: list[Annotated[int, Field(ge=0, le=limits.STORAGES_PER_AGGREGATOR)]]
    x0_kwh: list[Number] = Field(default_factory=list)
    x_min_kwh: list[Number] = Field(default_factory=list)
    x_max_kwh: list[Number] = Field(default_factory=list)
    target_kwh: list[Number] = Field(default_factory=list)
    efficiency: list[Annotated[float, Field(ge=0.01, le=1)]] = Field(default_factory=list)
    u_min_kw: Matrix = Field(default_factory=lambda: np.zeros((0, 1)))
    """[s, T]: the lower limit on storage power, where charging is positive."""
    u_max_kw: Matrix = Field(default_factory=lambda: np.zeros((0, 1)))
    """[s, T]: the upper limit on storage power."""
    wear_weight: list[Positive] = Field(default_factory=list)
    state_weight: Matrix = Field(default_factory=lambda: np.zeros((0, 1)))
    """[s, T]: the cost of the stored energy's distance from its target (c/kWh²)."""
    terminal_weight: list[Size] = Field(default_factory=list)
    discharge_factor: list[Positive] | None = None
    """[s]: kWh taken out for each kWh delivered. Physical storage has this field and the next four, and the paper's
    storage has none of them."""
    retention: list[Annotated[float, Field(gt=0, le=1)]] | None = None
    missed_c_per_kwh: list[Size] | None = None
    drain_kwh: Matrix | None = None
    reserve_kwh: Matrix | None = None
    inverter_kva: list[Size | None] | None = None
    """[n]: the rating S of each solar inverter, or null for none. Solar is `net_supply_kw + sheddable_kw`. It may not
    exceed S, and q stays within ±√(S² - solar²)."""
    clipped_kw: Matrix | None = None
    """[n, T]: solar beyond the inverter's rating, which is not part of `net_supply_kw`. It is only reported."""
    end_value_c_per_kwh: list[Size] | None = None
    """[s]: what each kWh above the target is worth at the window's end, and what each below it costs."""
    is_car: list[bool | None] | None = None
    """[s]: true for cars, false for batteries, and null for any other storage. It is only reported."""
    is_net_metered: list[bool] | None = None
    """[n]: whether the solar that is used behind the meter is missing from both solar and load. It is only reported."""


class Offer(FleetMessage):
    """A worker's state, forecast, limits and preferences over the window.

    A series that never changes may have one column.
    """

    kind: Literal["offer"] = "offer"


class DefaultOffer(FleetMessage):
    """The offer that the coordinator makes for a silent worker: its last one, with storage idle and q = 0.

    The coordinator then sends that worker's trade and state too, for the rest of the round.
    """

    model_config = ConfigDict(title="StandIn")  # as its published schema names it

    kind: Literal["standin"] = "standin"
    reason: str


class Capability(Message):
    """A worker's connection limits and export capability. In private clearing, it replaces the offer."""

    optional = ("load_kw",)

    kind: Literal["capability"] = "capability"
    p_min_kw: list[Number]
    p_max_kw: list[Size]
    q_min_kvar: list[Number]
    q_max_kvar: list[Number]
    capability_kw: list[Size]
    """[n]: the most that each aggregator could sell in the step that is executed."""
    load_kw: Matrix | None = None
    """[n, T]: with phases, what each aggregator has to import with its storage idle. Import limits and relaxed network
    limits allow for it."""


class Trade(Message):
    """The power that a worker's aggregators trade: the first step of their solution of (4). Selling is positive."""

    kind: Literal["trade"] = "trade"
    p_kw: list[Number]
    q_kvar: list[Number]


class State(Message):
    """What happens behind the meter if this attempt's trade is settled. Only the sender and the recorder read it."""

    optional = ("missed_kwh", "own_state", "own_utility_c")

    kind: Literal["state"] = "state"
    shed_kw: list[float]
    spill_kw: list[float]
    storage_kw: list[float]
    """[s]: storage power, where charging is positive."""
    stored_kwh: list[float]
    """[s]: the stored energy at the step's end."""
    missed_kwh: list[float] | None = None
    """[s]: with physical storage, the charge that cars lack and buy on the road."""
    own_state: list[float] | None = None
    """The state x of a custom participant at the step's end."""
    own_utility_c: float | None = None
    """A custom participant's utility in this step. In the run's last step, it includes the terminal utility."""
