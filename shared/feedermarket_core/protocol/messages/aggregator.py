"""What a worker sends, for its n aggregators and their s storages."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.validation import Number, Positive, Size
from feedermarket_core.model.fleet import PER_AGGREGATOR, PER_STEP, PHYSICAL, Fleet
from feedermarket_core.model.window import Dispatch
from feedermarket_core.protocol.messages.base import Matrix, Message
from feedermarket_core.protocol.messages.setup import Setup

# Of p_max. If all strayed this far the same way, half of the balance's tolerance would be left.
STRAY_SHARE = 5e-6

_CONNECTION = ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar")


class FleetMessage(Message):
    """A `Fleet` on the bus. A series that never changes may have one column."""

    rare = PHYSICAL

    net_supply_kw: Matrix
    """[n, T]: solar less uncontrolled load. The first step is measured."""
    sheddable_kw: Matrix
    """[n, T]"""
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
    """[s, T]: storage power, where charging is positive."""
    u_max_kw: Matrix = Field(default_factory=lambda: np.zeros((0, 1)))
    """[s, T]"""
    wear_weight: list[Positive] = Field(default_factory=list)
    state_weight: Matrix = Field(default_factory=lambda: np.zeros((0, 1)))
    """[s, T]"""
    terminal_weight: list[Size] = Field(default_factory=list)
    discharge_factor: list[Positive] | None = None
    """This and the next four are all there, for physical storage, or none is."""
    retention: list[Annotated[float, Field(gt=0, le=1)]] | None = None
    missed_c_per_kwh: list[Size] | None = None
    drain_kwh: Matrix | None = None
    reserve_kwh: Matrix | None = None

    @classmethod
    def of(cls, fleet: Fleet, **header: Any) -> Self:
        arrays = {name: values if name in PER_STEP else values.tolist() for name, values in fleet.arrays().items()}
        if not np.count_nonzero(fleet.state_weight != fleet.state_weight[:, :1]):
            arrays["state_weight"] = fleet.state_weight[:, :1]
        return cls(**header, **arrays)

    def held_fields(self) -> list[str]:
        physical = any(getattr(self, name) is not None for name in PHYSICAL)
        return [name for name in Fleet.__dataclass_fields__ if physical or name not in PHYSICAL]

    def check(self, setup: Setup) -> None:
        count, stores, steps = setup.size_of(self.sender), sum(self.storage_count), setup.window_steps(self.step)
        for name in self.held_fields():
            rows = count if name in PER_AGGREGATOR else stores
            if name not in PER_STEP:
                self._expect((rows,), name)
            elif np.shape(getattr(self, name)) != (rows, 1):
                self._expect((rows, steps), name)
        for low, high in (("p_min_kw", "p_max_kw"), ("q_min_kvar", "q_max_kvar"), ("x_min_kwh", "x_max_kwh")):
            if any(map(float.__gt__, getattr(self, low), getattr(self, high))):
                raise ValueError(f"{low} is above {high}")
        if np.count_nonzero(self.u_min_kw > self.u_max_kw):
            raise ValueError("u_min_kw is above u_max_kw")
        if np.count_nonzero(self.sheddable_kw < 0) or np.count_nonzero(self.state_weight < 0):
            raise ValueError("sheddable_kw or state_weight is negative")


class Offer(FleetMessage):
    """State, forecast, limits and preferences over the window. A series that never changes may have one column."""

    kind: Literal["offer"] = "offer"


class DefaultOffer(FleetMessage):
    """The coordinator's offer in the name of a silent worker: its last one, with storage idle and q = 0.

    The coordinator then sends that worker's trade and state too, for the rest of the round.
    """

    model_config = ConfigDict(title="StandIn")  # as its published schema names it

    kind: Literal["standin"] = "standin"
    reason: str


class Capability(Message):
    """All that a worker tells the market of itself where clearing is private."""

    kind: Literal["capability"] = "capability"
    p_min_kw: list[Number]
    p_max_kw: list[Size]
    q_min_kvar: list[Number]
    q_max_kvar: list[Number]
    capability_kw: list[Size]
    """The most that each could sell in the step that is executed."""

    @classmethod
    def of(cls, fleet: Fleet, **header: Any) -> Self:
        own = {name: getattr(fleet, name).tolist() for name in _CONNECTION}
        return cls(**header, **own, capability_kw=fleet.export_capability_kw()[:, 0].tolist())

    def check(self, setup: Setup) -> None:
        self._expect((setup.size_of(self.sender),), *_CONNECTION, "capability_kw")


class Trade(Message):
    """The first step of the sender's own solution of (4). Selling is positive."""

    kind: Literal["trade"] = "trade"
    p_kw: list[Number]
    q_kvar: list[Number]

    @classmethod
    def of(cls, dispatch: Dispatch, **header: Any) -> Self:
        return cls(**header, p_kw=dispatch.p_kw[:, 0].tolist(), q_kvar=dispatch.q_kvar[:, 0].tolist())

    def fault(self, fleet: Fleet, cleared: Dispatch, first: int) -> str | None:
        """Why this trade is rejected, if it is. Its aggregators are those of `fleet` from `first` on."""
        for name, low, high in (
            ("p_kw", fleet.p_min_kw, fleet.p_max_kw),
            ("q_kvar", fleet.q_min_kvar, fleet.q_max_kvar),
        ):
            due = getattr(cleared, name)
            for i, value in enumerate(getattr(self, name), first):
                if value != due[i, 0]:
                    allowed = STRAY_SHARE * fleet.p_max_kw[i] + 1e-6
                    if not low[i] - 1e-6 <= value <= high[i] + 1e-6:
                        return f"{name} is {value:g}, outside its offer of {low[i]:g} to {high[i]:g}"
                    if abs(value - due[i, 0]) > allowed:
                        return f"{name} is {value:g}, more than {allowed:.2g} from the {due[i, 0]:.9g} that cleared"
        return None

    def check(self, setup: Setup) -> None:
        self._expect((setup.size_of(self.sender),), "p_kw", "q_kvar")


class State(Message):
    """What happens behind the meter if this attempt's trade is settled. Only the sender and the recorder read it."""

    rare = ("missed_kwh", "own_state", "own_utility_c")

    kind: Literal["state"] = "state"
    shed_kw: list[float]
    spill_kw: list[float]
    storage_kw: list[float]
    """[s]"""
    stored_kwh: list[float]
    """[s], at the step's end."""
    missed_kwh: list[float] | None = None
    """[s], of physical storage."""
    own_state: list[float] | None = None
    """x of a user's own participant, at the step's end."""
    own_utility_c: float | None = None
    """Its utility in this step, and in the run's last its terminal utility too."""

    @classmethod
    def of(cls, fleet: Fleet, dispatch: Dispatch, step_hours: float, **header: Any) -> Self:
        return cls(
            **header,
            shed_kw=dispatch.shed_kw[:, 0].tolist(),
            spill_kw=dispatch.spill_kw[:, 0].tolist(),
            storage_kw=dispatch.u_kw[:, 0].tolist(),
            stored_kwh=fleet.stored_kwh(dispatch.u_kw[:, :1], step_hours, dispatch.missed_kwh[:, :1])[:, 0].tolist(),
            missed_kwh=dispatch.missed_kwh[:, 0].tolist() if fleet.is_physical else None,
        )

    def check(self, setup: Setup) -> None:
        self._expect((setup.size_of(self.sender),), "shed_kw", "spill_kw")
        self._expect((len(self.storage_kw),), "stored_kwh", *["missed_kwh"] * (self.missed_kwh is not None))


def joined(messages: Sequence[Message], name: str) -> Floats:
    """One list field of all `messages`, end to end."""
    return np.array(list(chain.from_iterable(getattr(message, name) for message in messages)), np.float64)


def fleet_of(offers: Sequence[FleetMessage], steps: int) -> Fleet:
    if len({offer.retention is None for offer in offers}) > 1:
        return Fleet.join([fleet_of([offer], steps) for offer in offers])

    def series(name: str) -> Floats:
        parts = [getattr(offer, name) for offer in offers]
        if all(part.shape[1] == 1 for part in parts):
            return np.repeat(np.concatenate(parts), steps, axis=1)
        return np.concatenate([part if part.shape[1] == steps else np.repeat(part, steps, axis=1) for part in parts])

    arrays: dict[str, Any] = {
        name: series(name) if name in PER_STEP else joined(offers, name) for name in offers[0].held_fields()
    }
    return Fleet(**arrays | {"storage_count": arrays["storage_count"].astype(np.int64)})


def connections_of(capabilities: Sequence[Capability], steps: int) -> Fleet:
    """A fleet with these limits and this export capability, and nothing behind its meters."""
    own: dict[str, Any] = {name: joined(capabilities, name) for name in _CONNECTION}
    capability_kw = np.repeat(joined(capabilities, "capability_kw")[:, None], steps, axis=1)
    return replace(Fleet.empty(len(capability_kw), steps), **own, net_supply_kw=capability_kw)
