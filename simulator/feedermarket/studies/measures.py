"""What one finished run gave each aggregator, in the terms that a comparison needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.studies.variants import Variant
from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.views.history import History

_INCOMES = ("energy_income_c", "reactive_income_c", "limit_income_c")


@dataclass(frozen=True)
class Measured:
    """A finished variant, over its counted steps."""

    variant: Variant
    setup: Setup
    summary: dict[str, Any]
    names: pd.DataFrame  # a row for each aggregator, with its place and its number of homes
    income_c: Floats  # [N], less network charges
    network_charge_c: Floats  # [N]
    unserved_cost_c: Floats  # [N], of lost load and missed charge
    utility_c: Floats  # [N], with the terminal utility
    fleet: Fleet  # in the run's first step
    start_kwh: Floats  # [S], stored when the counted steps begin
    end_kwh: Floats  # [S]

    @classmethod
    def of(cls, variant: Variant) -> "Measured":
        history = History(RunFolder(variant.path))
        setup, counted = history.setup, history.setup.counted_steps
        totals = history.totals("dispatch", (*_INCOMES, "network_charge_c", "unserved_cost_c", "utility_c"))
        names = {"aggregator": setup.aggregators, "node": setup.nodes}
        if setup.connections:
            names["connection"] = setup.connections
        distance_ohm = history.network.distance_ohm[history.context.point]
        fleet = history.round(0).window.fleet
        return cls(
            variant,
            setup,
            history.folder.summary(),
            pd.DataFrame(names).assign(distance_ohm=distance_ohm, homes=setup.homes),
            income_c=np.sum([totals[name] for name in _INCOMES], axis=0) - totals["network_charge_c"],
            network_charge_c=totals["network_charge_c"],
            unserved_cost_c=totals["unserved_cost_c"],
            utility_c=totals["utility_c"],
            fleet=Fleet(**{name: values.copy() for name, values in fleet.during(0, 1, fleet.x0_kwh).arrays().items()}),
            start_kwh=history.round(counted.start - 1).stored_kwh if counted.start else fleet.x0_kwh,
            end_kwh=history.round(counted.stop - 1).stored_kwh,
        )

    @property
    def span(self) -> tuple[float, float]:
        """When the counted steps begin and end, in seconds since 1970."""
        counted, timeline = self.setup.counted_steps, self.setup.timeline
        return timeline.time_of(counted.start).timestamp(), timeline.time_of(counted.stop).timestamp()

    @property
    def homes(self) -> dict[str, int]:
        """The number of homes in each built-in aggregator."""
        guests = set(self.setup.guests)
        return {name: n for name, n in zip(self.setup.aggregators, self.setup.homes, strict=True) if name not in guests}

    @property
    def stored_change_kwh(self) -> Floats:
        """[N]: the stored energy at the end of the counted steps, less that at their start."""
        return self.fleet.by_owner(self.end_kwh - self.start_kwh)

    @property
    def idle_end_kwh(self) -> Floats:
        """[S]: what would be left of `start_kwh` had each storage only leaked."""
        return self.start_kwh * self.fleet.physics.retention ** len(self.setup.counted_steps)

    def money_c(self, stored_c_per_kwh: float) -> Floats:
        """[N]: income, less lost load and missed charge, plus the change in stored energy at this price."""
        return self.income_c - self.unserved_cost_c + stored_c_per_kwh * self.stored_change_kwh

    def benefit_c(self, stored_c_per_kwh: float) -> Floats:
        """[N]: income plus utility, less the utility of leaving every storage idle."""
        in_steps_c = self.utility_c - self.fleet.terminal_utility_c(self.end_kwh) - self._idle_utility_c()
        return self.income_c + in_steps_c + self.end_utility_c(stored_c_per_kwh)

    def end_utility_c(self, stored_c_per_kwh: float) -> Floats:
        """[N]: the part of the benefit that is for ending with other energy than an idle storage would."""
        if self.variant.scenario.fleet.objective == "bill":
            return stored_c_per_kwh * self.fleet.by_owner(self.end_kwh - self.idle_end_kwh)
        return self.fleet.terminal_utility_c(self.end_kwh) - self.fleet.terminal_utility_c(self.idle_end_kwh)

    def _idle_utility_c(self) -> Floats:
        """[N]: the utility in the counted steps of storages that have been idle since the run began.

        It starts from before any warm-up, so that all variants of one fleet have the same zero.
        """
        fleet = self.fleet
        squares = np.zeros_like(fleet.x0_kwh)
        for step in self.setup.counted_steps:
            squares += (fleet.x0_kwh * fleet.physics.retention**step - fleet.target_kwh) ** 2
        return -fleet.by_owner(fleet.state_weight[:, 0] * squares)
