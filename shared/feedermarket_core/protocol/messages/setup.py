"""What a run is. This is the first message, and all that the clock, the coordinator and the DNSP are told."""

from bisect import bisect_right
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, sum_by
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.formats.case import CaseUpstream
from feedermarket_core.model.events import Event
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.model.window import Upstream, Window
from feedermarket_core.network.correction import Correction
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.radial import SIDE_REACH, RadialNetwork
from feedermarket_core.protocol.messages.base import Message
from feedermarket_core.scenario.settings.market import Clearing

_MOST_SHARES = 200_000


class Setup(Message):
    """The run's clock, feeder, participants and rules."""

    rare = ("later_lost_load_share",)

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
    homes: list[int]
    """How many each speaks for."""
    worker_starts: list[int]
    """A worker speaks for the aggregators from its start up to the next worker's."""
    outside: list[str]
    """The workers whose place another program takes."""
    guests: list[str]
    """The aggregators that are a user's own participants."""
    upstream: CaseUpstream | None
    """With tariffs for every step that a window reaches."""
    events: list[Event]
    """All of them. A service acts on one that is not announced only from its start."""
    lost_load_c_per_kwh: float
    later_lost_load_share: float | None = None
    """While an unannounced event lasts, load that is shed after a window's first step costs this share of that."""
    clearing: Clearing
    limit_trading: bool
    ac_safe: bool
    export_kept: float
    claims: list[float] | None
    """Each aggregator's, where envelopes are in proportion to them and not by (3)."""
    forecast: str
    physical_storage: bool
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
    def grid(self) -> RadialNetwork:
        return RadialNetwork.of(self.feeder, self.nodes)

    @cached_property
    def point(self) -> Ints:
        """[N], each aggregator's connection point."""
        return self.grid.point_of(self.nodes)

    @cached_property
    def homes_at_points(self) -> Floats:
        """[K]"""
        return sum_by(self.point, np.array(self.homes, float), len(self.grid.points))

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

    @property
    def is_private(self) -> bool:
        return self.clearing in ("admm", "peer")

    def envelope_steps(self, step: int) -> int:
        """Later steps' envelopes bind nobody. They are left out where they would change again, or take minutes."""
        steady = self.forecast == "perfect" and not (self.ac_safe or self.is_private)
        steady = steady and len(self.grid.rows) * len(self.grid.points) <= _MOST_SHARES
        return self.window_steps(step) if steady or not self.limit_trading else 1

    def events_of(self, kind: str) -> list[Event]:
        return [event for event in self.events if event.kind == kind]

    def ratings_kva(self, step: int) -> Floats:
        """[L, T], as they are expected in this round. NaN where a line has none."""
        steps = self.window_steps(step)
        ratings = np.array([[line.limit_kva or np.nan] for line in self.feeder.lines]).repeat(steps, axis=1)
        for event in self.events_of("derate"):
            line = self.grid.nodes.index(event.target) - 1
            ratings[line] = np.fmin(ratings[line], np.where(event.expected(step, steps), event.value or 0, np.nan))
        return ratings

    def bound(self, step: int, correction: Correction | None = None) -> Floats:
        """ν, [M, T], as it is expected in this round."""
        grid = self.grid
        bound = np.repeat(grid.bound[:, None], self.window_steps(step), axis=1)
        for node in {event.target for event in self.events_of("derate")}:
            rows = [grid.constraint_index[f"thermal:{node}:{side}"] for side in range(8)]
            bound[rows] += SIDE_REACH * self.ratings_kva(step)[grid.nodes.index(node) - 1] - grid.limit[rows, None]
        return correction.applied(grid, bound) if correction else bound

    def lost_load_in(self, step: int) -> Floats | float:
        """The cost of shed load in this round's window: [T], or the same in every step."""
        unknown_end = any(not event.announced and event.is_active(step) for event in self.events)
        if self.later_lost_load_share is None or not unknown_end:
            return self.lost_load_c_per_kwh
        cost = np.full(self.window_steps(step), self.lost_load_c_per_kwh)
        cost[1:] *= self.later_lost_load_share
        return cost

    def upstream_in(self, step: int) -> Upstream:
        steps = self.window_steps(step)
        upstream = self.upstream.during(step, step + steps) if self.upstream else Upstream.island(steps)
        if not (outages := self.events_of("outage")):
            return upstream
        import_kw, export_kw, reach_kvar = upstream.limits() * ~np.any(
            [own.expected(step, steps) for own in outages], axis=0
        )
        return replace(upstream, import_max_kw=import_kw, export_max_kw=export_kw, q_max_kvar=reach_kvar)

    def window(self, step: int, fleet: Fleet, correction: Correction | None = None) -> Window:
        upstream, present = self.upstream_in(step), np.ones(len(self.aggregators), bool)
        present[[self.index_of(own.target or "") for own in self.events_of("leave") if own.expected(step, 1)[0]]] = (
            False
        )
        return Window(
            self.grid,
            fleet,
            self.point,
            upstream,
            self.step_hours,
            self.lost_load_in(step),
            own_bound=np.full((1, 1), np.inf) if self.clearing == "none" else self.bound(step, correction),
            losses_kw=correction.losses_kw * (upstream.limits()[0] > 0) if correction and self.upstream else None,
            present=None if present.all() else present,
            claim=None if self.claims is None else np.array(self.claims),
        )
