"""The upstream grid: the network behind the feeder's root, with its tariff and its limits."""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.validation import Checked, Number, Size
from feedermarket_core.model.charges import Charges


@dataclass(frozen=True)
class Upstream:
    """The tariff and limits of the upstream grid over one window. For an island, the limits are zero."""

    import_c_per_kwh: Floats  # [T]
    export_c_per_kwh: Floats  # [T]
    import_max_kw: Floats | float  # [T], or the same in every step
    export_max_kw: Floats | float
    q_max_kvar: Floats | float

    @classmethod
    def island(cls, steps: int) -> "Upstream":
        """The upstream grid of an islanded feeder, which can exchange no power."""
        return cls(np.zeros(steps), np.zeros(steps), 0.0, 0.0, 0.0)

    def limits(self) -> Floats:
        """[3, T]: the limits on import (kW), export (kW) and reactive power (kvar)."""
        each = np.ones_like(self.import_c_per_kwh)
        return np.array([each * self.import_max_kw, each * self.export_max_kw, each * self.q_max_kvar])

    def after(self, charges: Charges | None) -> "Upstream":
        """The upstream grid with these network charges added to its import price and taken off its export price."""
        if charges is None:
            return self
        return replace(
            self,
            import_c_per_kwh=self.import_c_per_kwh + charges.import_c_per_kwh,
            export_c_per_kwh=self.export_c_per_kwh - charges.export_c_per_kwh,
        )

    def cost_c(self, bought_kw: Floats, step_hours: float) -> Floats:
        """[T']: the cost at the tariff of buying `bought_kw` in each of the first T' steps. Exports earn."""
        steps = len(bought_kw)
        tariff = np.where(bought_kw > 0, self.import_c_per_kwh[:steps], self.export_c_per_kwh[:steps])
        return step_hours * tariff * bought_kw


class CaseUpstream(Checked):
    """The upstream grid's tariff in each step and its limits, as a case or a run's setup states them."""

    import_c_per_kwh: list[Number]
    export_c_per_kwh: list[Number]
    import_max_kw: Size
    export_max_kw: Size
    q_max_kvar: Size
    connected: list[bool] | None = None
    """Whether the feeder is connected in each step. Null means in all of them."""

    def during(self, start: int, stop: int) -> Upstream:
        """The steps from `start` up to `stop`, as arrays."""
        tariff = np.array([self.import_c_per_kwh[start:stop], self.export_c_per_kwh[start:stop]])
        on = 1.0 if self.connected is None else np.where(self.connected[start:stop], 1.0, 0.0)
        return Upstream(tariff[0], tariff[1], on * self.import_max_kw, on * self.export_max_kw, on * self.q_max_kvar)
