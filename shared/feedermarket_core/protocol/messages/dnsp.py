"""What the coordinator and the DNSP tell each other about the grid's limits."""

from typing import Literal, Self

import numpy as np

from feedermarket_core.market import envelopes
from feedermarket_core.network.correction import Correction, places
from feedermarket_core.protocol.messages.base import Matrix, Message
from feedermarket_core.protocol.messages.setup import Setup

_TRAITS = ("size", "p_max_kw", "q_min_kvar", "q_max_kvar")


class _Classes(Message):
    node: list[str]
    """[C]: a class is all aggregators with one node and the same limits."""
    size: list[int]
    p_max_kw: list[float]
    q_min_kvar: list[float]
    q_max_kvar: list[float]

    def check(self, setup: Setup) -> None:
        self._expect((len(self.node),), *_TRAITS)
        if not (set(self.node) <= set(setup.grid.point_names) and 0 < sum(self.size) <= len(setup.aggregators)):
            raise ValueError("its classes are not this run's fleet")


class Request(_Classes):
    """The export capability that (3) needs."""

    rare = ("claim", "ac_error", "losses_kw")

    kind: Literal["request"] = "request"
    sender: Literal["coordinator"] = "coordinator"
    capability_kw: Matrix
    """[C, T], or [C, 1] where only the executed step gets envelopes."""
    claim: list[float] | None = None
    """[C], where envelopes are in proportion to it."""
    ac_error: Matrix | None = None
    """With AC-safe limits, the correction under which this round cleared, as in `ac_check`."""
    losses_kw: list[float] | None = None

    @classmethod
    def of(
        cls, setup: Setup, step: int, attempt: int, classes: envelopes.Classes, correction: Correction | None
    ) -> Self:
        return cls(
            step=step,
            attempt=attempt,
            node=[setup.grid.point_names[point] for point in classes.point],
            capability_kw=classes.capability_kw,
            claim=None if classes.claim is None else classes.claim.tolist(),
            ac_error=correction and correction.error,
            losses_kw=correction.losses_kw.tolist() if correction else None,
            **{name: getattr(classes, name).tolist() for name in _TRAITS},
        )

    def classes(self, setup: Setup) -> envelopes.Classes:
        size, p_max_kw, q_min_kvar, q_max_kvar = (np.array(getattr(self, name)) for name in _TRAITS)
        point, claim = setup.grid.point_of(self.node), None if self.claim is None else np.array(self.claim)
        return envelopes.Classes(point, size, p_max_kw, q_min_kvar, q_max_kvar, self.capability_kw, claim)

    def correction(self) -> Correction | None:
        return None if self.ac_error is None else Correction(self.ac_error, np.array(self.losses_kw))

    def check(self, setup: Setup) -> None:
        super().check(setup)
        self._expect((len(self.node), setup.envelope_steps(self.step)), "capability_kw")
        if setup.claims is not None:
            self._expect((len(self.node),), "claim")
        if setup.ac_safe or self.ac_error is not None:
            self._expect((len(places(setup.grid)[0]), setup.window_steps(self.step)), "ac_error")
            self._expect((setup.window_steps(self.step),), "losses_kw")


class Envelopes(_Classes):
    """Problem (3). A class's share of a row is the larger of the row's level and what its point (p, q) uses."""

    rare = ("import_kw",)

    kind: Literal["envelopes"] = "envelopes"
    sender: Literal["dnsp"] = "dnsp"
    p_kw: Matrix
    """In the shape of the request's capability."""
    q_kvar: Matrix
    level: Matrix
    """[M, 1], for the step that is executed. Later levels follow from the points, as shares add up to the bound."""
    import_kw: float | None = None
    """Where envelopes cannot be traded, each share also covers this import."""

    @classmethod
    def of(cls, request: Request, solved: envelopes.Envelopes) -> Self:
        header = request.model_dump(include=_Classes.model_fields.keys() - {"kind", "sender"})
        import_kw = None if solved.import_kw is None else solved.import_kw[0]
        return cls(**header, p_kw=solved.p_kw, q_kvar=solved.q_kvar, level=solved.level[:, :1], import_kw=import_kw)

    def first_step(self, setup: Setup) -> envelopes.Envelopes:
        point, import_kw = (
            setup.grid.point_of(self.node),
            None if self.import_kw is None else np.array([self.import_kw]),
        )
        return envelopes.Envelopes(point, self.p_kw[:, :1], self.q_kvar[:, :1], self.level, import_kw)

    def check(self, setup: Setup) -> None:
        super().check(setup)
        self._expect((len(self.node), setup.envelope_steps(self.step)), "p_kw", "q_kvar")
        self._expect((len(setup.grid.rows), 1), "level")


class Proposal(Message):
    """With AC-safe limits, a dispatch that is not yet posted. Its `attempt` counts the proposals of its round."""

    kind: Literal["proposal"] = "proposal"
    sender: Literal["coordinator"] = "coordinator"
    node_kw: Matrix
    """[K, T]"""
    node_kvar: Matrix

    def check(self, setup: Setup) -> None:
        self._expect((len(setup.grid.points), setup.window_steps(self.step)), "node_kw", "node_kvar")


class AcCheck(Message):
    """What an AC power flow shows of the proposal with the same `attempt`."""

    kind: Literal["ac_check"] = "ac_check"
    sender: Literal["dnsp"] = "dnsp"
    ac_error: Matrix
    """[G, T]: the linear model less the AC flow; v² (kV²) at each node with rows, then kVA in each line with rows."""
    losses_kw: list[float]
    """[T]"""
    carried: bool
    """Whether the first step has an AC solution at all."""

    def correction(self) -> Correction:
        return Correction(self.ac_error, np.array(self.losses_kw))

    def check(self, setup: Setup) -> None:
        self._expect((len(places(setup.grid)[0]), setup.window_steps(self.step)), "ac_error")
        self._expect((setup.window_steps(self.step),), "losses_kw")
