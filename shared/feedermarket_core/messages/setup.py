"""What a run is. This is the first message, and all that the clock, the coordinator and the DNSP are told."""

from bisect import bisect_right
from datetime import datetime
from functools import cached_property
from typing import Literal

from feedermarket_core.arrays import Ints
from feedermarket_core.errors import InputError, did_you_mean
from feedermarket_core.formats.case import CaseUpstream
from feedermarket_core.grid.feeder import Feeder
from feedermarket_core.grid.linear import Grid
from feedermarket_core.market.fleet import Fleet
from feedermarket_core.market.window import Upstream, Window
from feedermarket_core.messages.base import Message
from feedermarket_core.scenario.timeline import Timeline


class Setup(Message):
    """The run's clock, feeder, participants and rules."""

    kind: Literal["setup"] = "setup"
    sender: Literal["recorder"] = "recorder"
    step: int = 0
    start: datetime
    timezone: str
    steps: int
    step_minutes: int
    horizon: int
    shrinking: bool
    feeder: Feeder
    aggregators: list[str]
    """Their ids, in the order of every list over the fleet."""
    nodes: list[str]
    """Each aggregator's."""
    worker_starts: list[int]
    """A worker speaks for the aggregators from its start up to the next worker's."""
    outside: list[str]
    """The workers whose place another program takes."""
    upstream: CaseUpstream | None
    """With tariffs for every step that a window reaches."""
    lost_load_c_per_kwh: float
    export_kept: float
    solver: str
    pace_s: float
    deadline_s: float
    on_silence: Literal["stop", "hold"]
    fleet_sha256: str
    """Lets a host of workers check that it has built the same fleet as everyone else."""
    notes: list[str]
    """What a reader of the results should know about the inputs."""

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.start, self.timezone, self.step_minutes, self.steps)

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.feeder, self.nodes)

    @cached_property
    def point(self) -> Ints:
        """[N], each aggregator's connection point."""
        return self.grid.point_of(self.nodes)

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
        return self.aggregators[self.worker_starts[bisect_right(self.worker_starts, self.index_of(aggregator)) - 1]]

    def size_of(self, worker: str) -> int:
        if (own := self.workers.get(worker)) is None:
            raise ValueError(f"{worker[:100]!r} is not a worker of this run")
        return int(own.stop - own.start)

    def window_steps(self, step: int) -> int:
        return min(self.horizon, self.steps - step) if self.shrinking else self.horizon

    def window(self, step: int, fleet: Fleet) -> Window:
        steps = self.window_steps(step)
        upstream = self.upstream.during(step, step + steps) if self.upstream else Upstream.island(steps)
        return Window(self.grid, fleet, self.point, upstream, self.step_hours, self.lost_load_c_per_kwh)
