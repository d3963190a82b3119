"""An event, as the steps in which it holds."""

from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Flags
from feedermarket_core.base.validation import Checked


class Event(Checked):
    kind: Literal["outage", "derate", "cloud", "leave"]
    start: int
    stop: int
    """The first step in which it no longer holds."""
    announced: bool
    target: str | None = None
    """The far node of the line that is derated, or the aggregator that leaves."""
    value: float | None = None
    """The line's new rating in kVA, or the share of the solar that is left."""

    def is_active(self, step: int) -> bool:
        return self.start <= step < self.stop

    def expected(self, now: int, steps: int) -> Flags:
        """[steps] from `now`. An unannounced event is unknown until it starts, and then nobody knows when it ends."""
        ahead = now + np.arange(steps) if self.announced else np.full(steps, now)
        return (self.start <= ahead) & (ahead < self.stop)
