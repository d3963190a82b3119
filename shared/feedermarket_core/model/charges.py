"""Network charges: what the network operator is paid for each kWh that passes a meter."""

from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.validation import Checked, Number

ROUNDING_C_PER_KWH = 1e-9  # by which selling may earn more than buying costs, since both are sums of rates


@dataclass(frozen=True)
class Charges:
    """The rates at one kind of meter over a window. A negative rate is a reward."""

    import_c_per_kwh: Floats  # [T]
    export_c_per_kwh: Floats  # [T]

    @property
    def wedge_c_per_kwh(self) -> Floats:
        """[T]: the gap that the charges put between the buying and the selling price.

        Problems (4) and (6) are convex as long as it is not negative.
        """
        return self.import_c_per_kwh + self.export_c_per_kwh

    def cost_c(self, p_kw: Floats, step_hours: float) -> Floats:
        """The charges on the injections `p_kw` [..., T'] in each of the first T' steps, in cents."""
        steps = p_kw.shape[-1]
        rate = np.where(p_kw > 0, self.export_c_per_kwh[:steps], self.import_c_per_kwh[:steps])
        return step_hours * rate * np.abs(p_kw) + 0.0

    def during(self, start: int, stop: int) -> "Charges":
        return Charges(self.import_c_per_kwh[start:stop], self.export_c_per_kwh[start:stop])


class CaseCharges(Checked):
    """The local rates in each step, as a case states them."""

    import_c_per_kwh: list[Number]
    export_c_per_kwh: list[Number]

    def rates(self) -> Charges:
        return Charges(np.array(self.import_c_per_kwh), np.array(self.export_c_per_kwh))


class NetworkCharges(Checked):
    """The full and the local rates in every step that a window reaches, as a run's setup states them."""

    import_c_per_kwh: list[Number]
    export_c_per_kwh: list[Number]
    local_import_c_per_kwh: list[Number]
    local_export_c_per_kwh: list[Number]

    def full(self, start: int, stop: int) -> Charges:
        """The full rates, which a home pays when there is no market."""
        return Charges(np.array(self.import_c_per_kwh[start:stop]), np.array(self.export_c_per_kwh[start:stop]))

    def local(self, start: int, stop: int) -> Charges:
        """The local rates, which an aggregator pays in a market."""
        return Charges(
            np.array(self.local_import_c_per_kwh[start:stop]), np.array(self.local_export_c_per_kwh[start:stop])
        )

    def rest(self, start: int, stop: int) -> Charges:
        """The full rates less the local ones, which are paid at the feeder's root in a market."""
        full, local = self.full(start, stop), self.local(start, stop)
        return Charges(full.import_c_per_kwh - local.import_c_per_kwh, full.export_c_per_kwh - local.export_c_per_kwh)
