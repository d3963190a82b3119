"""The keys of a case file, and their types."""

from functools import cached_property

import numpy as np
from pydantic import Field

from feedermarket_core.base import limits
from feedermarket_core.base.validation import Checked, Name, Number, Positive, Size
from feedermarket_core.market.allocator import EXPORT_KEPT
from feedermarket_core.model.charges import CaseCharges
from feedermarket_core.model.upstream import CaseUpstream
from feedermarket_core.model.window import Guess, Prices
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.merging import implied_nodes
from feedermarket_core.network.model import NetworkModel
from feedermarket_core.network.registry import build_network

FORMAT = "feedermarket-case/1"


class CaseStorage(Checked):
    """One storage of an aggregator. `Fleet` explains the fields."""

    x0_kwh: Number
    x_min_kwh: Number
    x_max_kwh: Number
    target_kwh: Number
    efficiency: float = Field(strict=True, ge=0.01, le=1)
    u_min_kw: list[Number]
    u_max_kw: list[Number]
    wear_weight: Positive
    state_weight: list[Size]
    terminal_weight: Size
    discharge_factor: Positive | None = None
    retention: float | None = Field(default=None, strict=True, ge=0.01, le=1)
    missed_c_per_kwh: Size | None = None
    drain_kwh: list[Size] | None = None
    reserve_kwh: list[Size] | None = None
    end_value_c_per_kwh: Size | None = None


class CaseAggregator(Checked):
    """One aggregator, with its node and its storages. `Fleet` explains the series and the limits."""

    id: Name
    node: Name
    connection: Name | None = None
    """Its customer, where the feeder has a circuit."""
    net_supply_kw: list[Number] = Field(min_length=1, max_length=limits.HORIZON)
    sheddable_kw: list[Size]
    p_min_kw: Number
    p_max_kw: Size
    q_min_kvar: Number
    q_max_kvar: Number
    storages: list[CaseStorage] = Field(max_length=limits.STORAGES_PER_AGGREGATOR)
    envelope_claim: Size | None = None
    inverter_kva: Size | None = None


class CaseWarmStart(Checked):
    """The guess from which a round's solver started. Where prices are not unique, it decides which are found."""

    energy_c_per_kwh: list[Number]
    reactive_c_per_kvarh: list[Number] | None = None
    limit_price: dict[str, list[Size]] = Field(default_factory=dict)  # by the name of each limit that had one
    point_kw: dict[str, list[Number]] = Field(default_factory=dict)  # by connection point; 0 where one is missing
    point_kvar: dict[str, list[Number]] = Field(default_factory=dict)

    def guess(self, network: NetworkModel) -> Guess:
        if not (self.point_kw or self.point_kvar):
            return Guess(self._prices(network))
        idle = [0.0] * len(self.energy_c_per_kwh)
        powers = [[part.get(name, idle) for name in network.point_names] for part in (self.point_kw, self.point_kvar)]
        return Guess(self._prices(network), np.array(powers, float))

    def _prices(self, network: NetworkModel) -> Prices:
        energy = np.array(self.energy_c_per_kwh)
        limit_c = np.zeros((len(network.constraints), len(energy)))
        for name, series in self.limit_price.items():
            if name in network.constraint_index:  # or else it is of a node that was merged into its neighbours
                limit_c[network.constraint_index[name]] = series
        return Prices(energy, np.array(self.reactive_c_per_kvarh or 0 * energy), limit_c)


class CaseFields(Checked):
    """The keys of a case file, each valid by itself. `Case` also checks that they agree."""

    format: str
    step_hours: float = Field(strict=True, ge=1 / 3600, le=24)
    lost_load_c_per_kwh: Positive
    later_lost_load_c_per_kwh: Positive | None = None
    """The cost of shed load from the second step on, where it differs from the first step's."""
    feeder: Feeder
    upstream: CaseUpstream | None = None
    """Its prices include any network charges that the root pays."""
    local_charges: CaseCharges | None = None
    """The network charges that each aggregator pays on its own import and export."""
    aggregators: list[CaseAggregator] = Field(min_length=1, max_length=limits.AGGREGATORS)
    export_kept: float = Field(default=EXPORT_KEPT, strict=True, ge=0, le=1)
    limit_trading: bool = True
    bounds: dict[str, list[Number]] = Field(default_factory=dict)
    """The bound ν of a constraint in each step, by the constraint's name, where it differs from the feeder's.
    Only a circuit's may be zero or negative."""
    losses_kw: list[Size] | None = None
    warm_start: CaseWarmStart | None = None
    control_settings: list[Size] | None = None
    """Where the circuit's regulators and then its capacitors stand before the window, if not as it has them."""

    @property
    def steps(self) -> int:
        """T, the length that every series must have."""
        return len(self.aggregators[0].net_supply_kw)

    @cached_property
    def network(self) -> NetworkModel:
        nodes = [aggregator.connection or aggregator.node for aggregator in self.aggregators]
        if self.feeder.circuit:
            return build_network(self.feeder, nodes)
        # A node that is listed as merged keeps its constraints unless its neighbours' really imply them.
        implied = set(implied_nodes(self.feeder, nodes)) if self.feeder.merged else set()
        feeder = self.feeder.model_copy(update={"merged": [node for node in self.feeder.merged if node in implied]})
        return build_network(feeder, nodes)
