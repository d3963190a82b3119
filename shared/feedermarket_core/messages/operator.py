"""What the clock, the coordinator, the DNSP and the recorder send.

Lists over connection points follow `Grid.point_names`: the feeder's nodes that have an aggregator, in its order.
"""

from datetime import datetime
from typing import Literal, Self

import numpy as np
from pydantic import Field

from feedermarket_core.arrays import Floats, Ints
from feedermarket_core.market import envelopes
from feedermarket_core.market.window import Prices, Terms
from feedermarket_core.messages.base import Cause, Matrix, Message
from feedermarket_core.messages.setup import Setup


class Tick(Message):
    """A round opens."""

    kind: Literal["tick"] = "tick"
    sender: Literal["clock"] = "clock"
    time: datetime
    """The simulated start of the step."""
    window_steps: int
    """T, the steps that an offer covers."""


class _Classes(Message):
    node: list[str]
    """[C]: a class is all aggregators with one node and the same limits."""
    size: list[int]
    p_max_kw: list[float]
    q_min_kvar: list[float]
    q_max_kvar: list[float]

    def check(self, setup: Setup) -> None:
        self._expect((len(self.node),), "size", "p_max_kw", "q_min_kvar", "q_max_kvar")
        if set(self.node) != set(setup.grid.point_names) or sum(self.size) != len(setup.aggregators):
            raise ValueError("its classes are not this run's fleet")


class Request(_Classes):
    """The export capability that (3) needs."""

    kind: Literal["request"] = "request"
    sender: Literal["coordinator"] = "coordinator"
    capability_kw: Matrix
    """[C, T]"""

    @classmethod
    def of(cls, setup: Setup, step: int, attempt: int, classes: envelopes.Classes) -> Self:
        traits = {name: getattr(classes, name).tolist() for name in ("size", "p_max_kw", "q_min_kvar", "q_max_kvar")}
        node = [setup.grid.point_names[point] for point in classes.point]
        return cls(step=step, attempt=attempt, node=node, capability_kw=classes.capability_kw, **traits)

    def classes(self, setup: Setup) -> envelopes.Classes:
        traits = map(np.array, (self.size, self.p_max_kw, self.q_min_kvar, self.q_max_kvar, self.capability_kw))
        return envelopes.Classes(setup.grid.point_of(self.node), *traits)

    def check(self, setup: Setup) -> None:
        super().check(setup)
        self._expect((len(self.node), setup.window_steps(self.step)), "capability_kw")


class Envelopes(_Classes):
    """Problem (3). A class's share of a row is the larger of the row's level and what its point (p, q) uses."""

    kind: Literal["envelopes"] = "envelopes"
    sender: Literal["dnsp"] = "dnsp"
    p_kw: Matrix
    """[C, T]"""
    q_kvar: Matrix
    """[C, T]"""
    level: Matrix
    """[M, 1], for the step that is executed. Later levels follow from the points, as shares add up to the bound."""

    @classmethod
    def of(cls, request: Request, solved: envelopes.Envelopes) -> Self:
        header = request.model_dump(include=_Classes.model_fields.keys() - {"kind", "sender"})
        return cls(**header, p_kw=solved.p_kw, q_kvar=solved.q_kvar, level=solved.level[:, :1])

    def first_step(self, setup: Setup) -> envelopes.Envelopes:
        return envelopes.Envelopes(setup.grid.point_of(self.node), self.p_kw[:, :1], self.q_kvar[:, :1], self.level)

    def check(self, setup: Setup) -> None:
        super().check(setup)
        self._expect((len(self.node), setup.window_steps(self.step)), "p_kw", "q_kvar")
        self._expect((len(setup.grid.rows), 1), "level")


class PriceNotice(Message):
    """The duals of (6), and the tie-break of the step that is executed."""

    kind: Literal["prices"] = "prices"
    sender: Literal["coordinator"] = "coordinator"
    energy_c_per_kwh: list[float]
    """[T], λ."""
    reactive_c_per_kvarh: list[float]
    """[T], γ."""
    priced_limits: list[str]
    """The rows that have a price in any step."""
    limit_c: Matrix
    """[priced limits, T], β in cents per row unit and step."""
    node_c_per_kwh: Matrix
    """[K, T]: what a kWh earns at each connection point, once the limit that it uses is paid."""
    node_c_per_kvarh: Matrix
    """[K, T]"""
    tie_c_per_kwh: float
    """Prices that are this close count as equal."""
    p_level: list[float]
    """[K]: of its optimal range, an aggregator takes the point nearest to level × (p_max - p_min)."""
    q_level: list[float]
    """[K]"""
    held: list[str]
    """The workers that are held at a default in this attempt."""
    solver: str
    failed_solvers: list[str]
    """Each solver that was tried before, with its cause."""
    iterations: int
    solve_s: float
    certificate: dict[str, float]

    def prices(self, setup: Setup) -> Prices:
        limit_c = np.zeros((len(setup.grid.rows), len(self.energy_c_per_kwh)))
        limit_c[[setup.grid.row_index[name] for name in self.priced_limits]] = self.limit_c
        return Prices(np.array(self.energy_c_per_kwh), np.array(self.reactive_c_per_kvarh), limit_c)

    def guess_for_next(self, steps: int) -> Floats:
        """The warm start of the next round: these energy prices, a step on."""
        return np.array([*self.energy_c_per_kwh[1:], self.energy_c_per_kwh[-1]][:steps])

    def terms(self, setup: Setup, point: Ints) -> Terms:
        energy, reactive = self.node_c_per_kwh[point], self.node_c_per_kvarh[point]
        return Terms(energy, reactive, self.tie_c_per_kwh, setup.step_hours, setup.lost_load_c_per_kwh)

    def check(self, setup: Setup) -> None:
        steps, points = setup.window_steps(self.step), len(setup.grid.points)
        self._expect((steps,), "energy_c_per_kwh", "reactive_c_per_kvarh")
        self._expect((len(self.priced_limits), steps), "limit_c")
        self._expect((points, steps), "node_c_per_kwh", "node_c_per_kvarh")
        self._expect((points,), "p_level", "q_level")
        if not setup.grid.row_index.keys() >= set(self.priced_limits):
            raise ValueError("it prices a limit that this feeder does not have")


class Ledger(Message):
    """Each aggregator's income in this step, in cents. It is not public."""

    kind: Literal["ledger"] = "ledger"
    sender: Literal["coordinator"] = "coordinator"
    energy_income_c: list[float]
    reactive_income_c: list[float]
    limit_income_c: list[float]

    def check(self, setup: Setup) -> None:
        self._expect((len(setup.aggregators),), "energy_income_c", "reactive_income_c", "limit_income_c")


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

    def check(self, setup: Setup) -> None:
        self._expect((len(setup.grid.points),), "node_kw", "node_kvar")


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

    def check(self, setup: Setup) -> None:
        self._expect((len(setup.grid.nodes),), "v_pu")
        if (self.v_ac_pu, self.flow_ac_kva, self.losses_kw).count(None) not in (0, 3):
            raise ValueError("only some of its AC fields are null")
        if self.v_ac_pu is not None:
            self._expect((len(setup.grid.nodes),), "v_ac_pu")
            self._expect((len(setup.grid.parent),), "flow_ac_kva")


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
