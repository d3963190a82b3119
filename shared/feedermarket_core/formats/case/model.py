"""A valid case, and its conversion to the arrays that the market clears."""

from typing import Any, Self

import numpy as np
from pydantic import model_validator

from feedermarket_core.base.arrays import Floats
from feedermarket_core.formats.case.checks import problems_in
from feedermarket_core.formats.case.fields import CaseFields
from feedermarket_core.model.fleet import OPTIONAL, PER_AGGREGATOR, PER_STEP, PHYSICAL, Fleet
from feedermarket_core.model.upstream import Upstream
from feedermarket_core.model.window import Window


class Case(CaseFields):
    """One window with all that is needed to clear it: the feeder, the upstream grid and every aggregator's offer."""

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if problems := list(problems_in(self)):
            raise ValueError("\n".join(problems))
        return self

    def _fleet(self) -> Fleet:
        storages = [storage for aggregator in self.aggregators for storage in aggregator.storages]
        storage_count = np.array([len(aggregator.storages) for aggregator in self.aggregators])
        arrays: dict[str, Any] = {"storage_count": storage_count}
        unused = () if storages and storages[0].retention else PHYSICAL
        for name in Fleet.__dataclass_fields__.keys() - {*arrays, *unused, *OPTIONAL}:
            items = self.aggregators if name in PER_AGGREGATOR else storages
            values = np.array([getattr(item, name) for item in items])
            arrays[name] = values.reshape(-1, self.steps) if name in PER_STEP else values
        for name, items in (("inverter_kva", self.aggregators), ("end_value_c_per_kwh", storages)):
            given = [getattr(item, name) for item in items]
            if any(value is not None for value in given):
                arrays[name] = np.array([OPTIONAL[name] if value is None else value for value in given])
        return Fleet(**arrays)

    def window(self) -> Window:
        """The case as the arrays that the market clears."""
        steps = self.steps
        network = self.network
        upstream = self.upstream.during(0, steps) if self.upstream else Upstream.island(steps)
        claims = [aggregator.envelope_claim for aggregator in self.aggregators]
        lost_load: Floats | float = self.lost_load_c_per_kwh
        if self.later_lost_load_c_per_kwh is not None:
            lost_load = np.append(lost_load, np.full(steps - 1, self.later_lost_load_c_per_kwh))
        bounds = [
            self.bounds.get(name) or feeder_bound
            for name, feeder_bound in zip(network.constraint_index, network.bound_from(0, steps), strict=True)
        ]
        return Window(
            network,
            self._fleet(),
            network.aggregator_point,
            upstream,
            self.step_hours,
            lost_load,
            moved_bound=np.array(bounds),
            losses_kw=None if self.losses_kw is None else np.array(self.losses_kw),
            claim=None if None in claims else np.array(claims),
            charges=self.local_charges.rates() if self.local_charges else None,
        )
