"""The setup of a run. It is the first message, and all that the clock, the coordinator and the DNSP are told."""

from bisect import bisect_right
from collections.abc import Iterable
from datetime import datetime
from functools import cached_property
from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.model.charges import NetworkCharges
from feedermarket_core.model.events import Event
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.model.upstream import CaseUpstream
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.inverter import HomeInverters
from feedermarket_core.protocol.messages.base import Message


class Setup(Message):
    """The run's clock, feeder, participants and rules."""

    optional = (
        "warm_up_steps",
        "connections",
        "network_charges",
        "later_lost_load_share",
        "warnings",
        "safe_for",
        "inverters",
    )

    kind: Literal["setup"] = "setup"
    sender: Literal["recorder"] = "recorder"
    step: int = 0
    start: datetime
    timezone: str
    steps: int
    """The number of rounds, with those of any warm-up."""
    warm_up_steps: int | None = None
    """The number of first rounds that are run but not counted. Null means none."""
    step_minutes: int
    horizon: int
    shrinking: bool
    feeder: Feeder
    aggregators: list[str]
    """The aggregators' ids, in the order of every list over the fleet."""
    nodes: list[str]
    """Each aggregator's node."""
    connections: list[str] | None = None
    """Each aggregator's customer in `feeder.circuit`, where the feeder is modelled phase by phase."""
    homes: list[int]
    """The number of homes in each aggregator."""
    worker_starts: list[int]
    """The index of each worker's first aggregator. A worker has those from its start up to the next worker's."""
    outside: list[str]
    """The external participants: workers whose place another program takes."""
    guests: list[str]
    """The aggregators that are custom participants."""
    upstream: CaseUpstream | None
    """The upstream grid, with its tariff for every step that a window reaches. Null for an island."""
    network_charges: NetworkCharges | None = None
    """Null where every rate is zero."""
    events: list[Event]
    """All events of the run. A service acts on an unannounced one only from its start."""
    lost_load_c_per_kwh: float
    later_lost_load_share: float | None = None
    """The factor on `lost_load_c_per_kwh` for the steps after a window's first, while an unannounced event lasts."""
    clearing: str
    limit_trading: bool
    ac_safe: bool
    export_kept: float
    claims: list[float] | None
    """Each aggregator's weight in sharing out capacity. If given, envelopes and export limits are in proportion to
    it."""
    safe_for: Literal["any_use", "full_use"] | None = None
    """The cases in which export and import limits in kW must be safe. Null in a run of the first release, which has no
    such limits."""
    inverters: HomeInverters | None = None
    """Null where no home follows a Volt-VAr or Volt-Watt curve."""
    forecast: str
    physical_storage: bool
    solver: str
    pace_s: float
    deadline_s: float
    on_silence: Literal["stop", "hold"]
    fleet_sha256: str
    """A digest of the fleet, by which a host of workers checks that it has built the same one as everyone else."""
    notes: list[str]
    """What a reader of the results should know about the inputs."""
    warnings: list[str] | None = None
    """Warnings about inputs that may make the results misleading."""

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    @property
    def has_phases(self) -> bool:
        """Whether each customer is modelled on its own phases."""
        return self.feeder.circuit is not None

    @property
    def built_in_count(self) -> int:
        """The number of aggregators that are not custom participants. They come first in every list."""
        return len(self.aggregators) - len(self.guests)

    @property
    def is_first_release(self) -> bool:
        """Whether the first release began the run. Such a run keeps that release's tables, and has no limits in kW."""
        return self.safe_for is None

    @property
    def counted_steps(self) -> range:
        """The rounds that count towards the results, which are all but those of the warm-up."""
        return range(self.warm_up_steps or 0, self.steps)

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.start, self.timezone, self.step_minutes, self.steps)

    @cached_property
    def workers(self) -> dict[str, slice]:
        """Each worker's aggregators, by its name."""
        stops = [*self.worker_starts[1:], len(self.aggregators)]
        return {
            self.aggregators[start]: slice(start, stop) for start, stop in zip(self.worker_starts, stops, strict=True)
        }

    def index_of(self, aggregator: str) -> int:
        if aggregator not in self.aggregators:
            hint = did_you_mean(aggregator, self.aggregators[:2000])
            raise InputError(f"{aggregator!r} is not an aggregator of this run.{hint}")
        return self.aggregators.index(aggregator)

    def worker_of(self, aggregator: str) -> str:
        """The name of the worker that has this aggregator."""
        return self.aggregators[self.worker_starts[bisect_right(self.worker_starts, self.index_of(aggregator)) - 1]]

    def size_of(self, worker: str) -> int:
        """The number of a worker's aggregators."""
        if (span := self.workers.get(worker)) is None:
            raise ValueError(f"{worker[:100]!r} is not a worker of this run")
        return int(span.stop - span.start)

    def indices_of(self, workers: Iterable[str]) -> Ints:
        """The places of these workers' aggregators in every list over the fleet."""
        return np.concatenate([np.arange(self.workers[worker].start, self.workers[worker].stop) for worker in workers])

    def window_steps(self, step: int) -> int:
        """T, the length of the window that is cleared in this round."""
        return min(self.horizon, self.steps - step) if self.shrinking else self.horizon

    def events_of(self, kind: str) -> list[Event]:
        return [event for event in self.events if event.kind == kind]
