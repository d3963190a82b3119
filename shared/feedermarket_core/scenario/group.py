"""A group of built-in aggregators, with their places and devices."""

from dataclasses import dataclass
from itertools import compress

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.model.fleet import PER_AGGREGATOR, Fleet


@dataclass(frozen=True)
class Group:
    """N built-in aggregators: all of a scenario's, or those that join its market, or those that do not."""

    ids: list[str]
    nodes: list[str]
    connections: list[str] | None
    homes: Ints  # [N]
    solar_kwp: Floats  # [N]
    fixed_export_kw: Floats  # [N], the limit of those that have no envelope
    fleet: Fleet
    forecast_input: Floats | None  # as `Forecast.method_input`

    def only(self, chosen: Flags) -> "Group":
        """The group of the `chosen` aggregators, [N]."""
        if chosen.all():
            return self
        of_storage = chosen[self.fleet.owner]
        arrays = self.fleet.arrays()
        return Group(
            list(compress(self.ids, chosen)),
            list(compress(self.nodes, chosen)),
            self.connections and list(compress(self.connections, chosen)),
            self.homes[chosen],
            self.solar_kwp[chosen],
            self.fixed_export_kw[chosen],
            Fleet(**{name: arrays[name][chosen if name in PER_AGGREGATOR else of_storage] for name in arrays}),
            None if self.forecast_input is None else self.forecast_input[:, chosen],
        )
