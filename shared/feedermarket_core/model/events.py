"""An event of a run, such as an outage, placed on the run's steps."""

from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Flags
from feedermarket_core.base.validation import Checked


class Event(Checked):
    """An outage of the upstream grid, a derated line, cloud, or an aggregator that leaves."""

    kind: Literal["outage", "derate", "cloud", "leave"]
    start: int
    """The first step in which it is active."""
    stop: int
    """The first step in which it is no longer active."""
    announced: bool
    """Whether the market knows its start and its end in advance."""
    target: str | None = None
    """The far node of the line that is derated, or the aggregator that leaves."""
    value: float | None = None
    """The line's new rating in kVA, or the share of the solar that is left."""

    def is_active(self, step: int) -> bool:
        return self.start <= step < self.stop

    def expected(self, now: int, steps: int) -> Flags:
        """Whether the market, in step `now`, expects the event in each step of its window: [steps].

        An unannounced event is not expected until it starts. It is then expected to last through the whole window.
        """
        ahead = now + np.arange(steps) if self.announced else np.full(steps, now)
        return (self.start <= ahead) & (ahead < self.stop)
