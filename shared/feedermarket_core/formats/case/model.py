"""The data model of a case, and the checks that its parts agree."""

from collections import Counter
from collections.abc import Collection, Iterator
from functools import cached_property
from operator import add
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import did_you_mean
from feedermarket_core.base.validation import Checked, Name, Number, Positive, Size
from feedermarket_core.market.allocator import EXPORT_KEPT
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW
from feedermarket_core.model.charges import ROUNDING_C_PER_KWH, CaseCharges
from feedermarket_core.model.fleet import OPTIONAL, PER_AGGREGATOR, PER_STEP, PHYSICAL, Fleet
from feedermarket_core.model.upstream import CaseUpstream, Upstream
from feedermarket_core.model.window import Guess, Prices, Window
from feedermarket_core.network.base_case import NO_SOLUTION, BaseCase
from feedermarket_core.network.control_settings import Regulator
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.merging import implied_nodes
from feedermarket_core.network.model import NetworkModel
from feedermarket_core.network.registry import build_network

FORMAT = "feedermarket-case/1"

_MOST_HINTS = 40  # each one searches all of the feeder's nodes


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


class Case(Checked):
    """One window with all that is needed to clear it: the feeder, the upstream grid and every aggregator's offer."""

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

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if problems := list(self._problems()):
            raise ValueError("\n".join(problems))
        return self

    def _steps(self) -> int:
        return len(self.aggregators[0].net_supply_kw)

    def _problems(self) -> Iterator[str]:
        steps = self._steps()
        for name, count in Counter(aggregator.id for aggregator in self.aggregators).items():
            if count > 1:
                yield f"aggregators: the id {name!r} is used {count} times."
        if self.upstream:
            prices = [("export_c_per_kwh", "import_c_per_kwh")]
            yield from _series_problems("upstream", self.upstream, steps, prices, ROUNDING_C_PER_KWH)
        yield from self._charge_problems(steps)
        if self.warm_start:
            yield from _series_problems("warm_start", self.warm_start, steps, [])
        yield from self._control_problems()
        if problems := list(self._connection_problems()):
            yield from problems[:_MOST_HINTS]
        else:
            yield from self._grid_problems(steps)
        storages = [storage for aggregator in self.aggregators for storage in aggregator.storages]
        if len({getattr(storage, name) is None for storage in storages for name in PHYSICAL}) > 1:
            yield f"aggregators: either every storage has all of {', '.join(PHYSICAL)}, or none has any."
        if any(storage.discharge_factor and storage.discharge_factor < storage.efficiency for storage in storages):
            yield "aggregators: a storage's discharge_factor is below its efficiency, so cycling it would make energy."
        if len({aggregator.envelope_claim is None for aggregator in self.aggregators}) > 1:
            yield "aggregators: either each has an envelope_claim, or none has."
        if not self.limit_trading and len(self.aggregators) > limits.AGGREGATORS_UNTRADED:
            yield f"aggregators: without limit trading, the limit is {limits.AGGREGATORS_UNTRADED:,}."
        yield from self._aggregator_problems(steps)

    def _aggregator_problems(self, steps: int) -> Iterator[str]:
        nodes = dict.fromkeys(self.feeder.nodes())
        unknown_nodes = 0
        for at, aggregator in enumerate(self.aggregators):
            place = f"aggregators[{at}]"
            if aggregator.node not in nodes:
                unknown_nodes += 1
                hint = did_you_mean(aggregator.node, nodes) if unknown_nodes <= _MOST_HINTS else ""
                yield f"{place}.node: {aggregator.node!r} is not a node of the feeder.{hint}"
            yield from _series_problems(
                place, aggregator, steps, [("p_min_kw", "p_max_kw"), ("q_min_kvar", "q_max_kvar")]
            )
            if aggregator.inverter_kva is not None:
                solar_kw = list(map(add, aggregator.net_supply_kw, aggregator.sheddable_kw))
                if (most_kw := max(solar_kw, default=0.0)) > aggregator.inverter_kva + DEVICE_LIMIT_KW:
                    yield (
                        f"{place}.inverter_kva: is {aggregator.inverter_kva:g}, below the {most_kw:g} kW of solar "
                        f"(net_supply_kw + sheddable_kw) in step {solar_kw.index(most_kw)}. Clip the solar."
                    )
            for index, storage in enumerate(aggregator.storages):
                ranges = [("x_min_kwh", "x_max_kwh"), ("u_min_kw", "u_max_kw")]
                yield from _series_problems(f"{place}.storages[{index}]", storage, steps, ranges)

    def _charge_problems(self, steps: int) -> Iterator[str]:
        if self.local_charges is None:
            return
        if problems := list(_series_problems("local_charges", self.local_charges, steps, [])):
            yield from problems
            return
        wedge = self.local_charges.rates().wedge_c_per_kwh
        if (crossed := wedge < -ROUNDING_C_PER_KWH).any():
            step = crossed.argmax()
            yield (
                f"local_charges: import_c_per_kwh and export_c_per_kwh add up to {wedge[step]:g} in step {step}. "
                "Buying and selling at once would then pay, so the problem is not convex. Raise their sum to 0."
            )

    def _control_problems(self) -> Iterator[str]:
        controls = self.feeder.circuit.controls if self.feeder.circuit else []
        if self.control_settings is None:
            return
        if len(self.control_settings) != len(controls):
            yield f"control_settings: should have {len(controls)} values, one for each of the circuit's controls."
            return
        for at, (control, setting) in enumerate(zip(controls, self.control_settings, strict=True)):
            lowest, highest = (0.5, 1.5) if isinstance(control, Regulator) else (0.0, 1.0)
            if not lowest <= setting <= highest:
                yield f"control_settings[{at}]: should be from {lowest:g} to {highest:g}, not {setting:g}."

    def _connection_problems(self) -> Iterator[str]:
        circuit = self.feeder.circuit
        bus_of = {customer.name: customer.bus for customer in circuit.customers} if circuit else {}
        for at, aggregator in enumerate(self.aggregators):
            place, name = f"aggregators[{at}].connection", aggregator.connection
            if name is None:
                if circuit:
                    yield f"{place}: is missing. The feeder has a circuit, so each aggregator needs a customer."
            elif not circuit:
                yield f"{place}: needs a feeder that has a circuit."
            elif name not in bus_of:
                hint = did_you_mean(name, bus_of) if at < _MOST_HINTS else ""
                yield f"{place}: {name!r} is not a customer of the circuit.{hint}"
            elif bus_of[name] != aggregator.node:
                yield f"{place}: {name!r} is at node {bus_of[name]!r}, not {aggregator.node!r}."

    def _grid_problems(self, steps: int) -> Iterator[str]:
        if self.feeder.circuit:
            network = self.network
        else:
            network = build_network(self.feeder, [self.feeder.root])
            if problems := list(_base_case_problems(self.feeder)):
                yield from problems
            elif network.bound.min() <= 0:
                name = network.constraints[network.bound.argmin()].name
                yield f"feeder: the limit {name} is already reached without the market."
            for name, bound in self.bounds.items():
                if min(bound, default=1.0) <= 0:
                    yield f"bounds.{name}[{bound.index(min(bound))}]: should be greater than 0, not {min(bound):g}."
        yield from self._named_series_problems(network.constraint_index, steps)

    def _named_series_problems(self, limit_names: Collection[str], steps: int) -> Iterator[str]:
        """Each series of a limit or a connection point that the case does not have, or that has the wrong length."""
        limit = limit_names, "a limit of the feeder"
        point = {aggregator.connection or aggregator.node for aggregator in self.aggregators}, "where an aggregator is"
        named = [("bounds", self.bounds, *limit)]
        if start := self.warm_start:
            named += [
                ("warm_start.limit_price", start.limit_price, *limit),
                ("warm_start.point_kw", start.point_kw, *point),
                ("warm_start.point_kvar", start.point_kvar, *point),
            ]
        by_place = {"losses_kw": self.losses_kw}
        for place, by_name, known, meaning in named:
            for name in [name for name in by_name if name not in known][:10]:
                yield f"{place}: {name!r} is not {meaning}.{did_you_mean(name, known)}"
            by_place |= {f"{place}.{name}": series for name, series in by_name.items()}
        for place, series in by_place.items():
            if series is not None and len(series) != steps:
                yield f"{place}: has {len(series)} steps, where the first aggregator's net_supply_kw has {steps}."

    @cached_property
    def network(self) -> NetworkModel:
        nodes = [aggregator.connection or aggregator.node for aggregator in self.aggregators]
        if self.feeder.circuit:
            return build_network(self.feeder, nodes)
        # A node that is listed as merged keeps its constraints unless its neighbours' really imply them.
        implied = set(implied_nodes(self.feeder, nodes)) if self.feeder.merged else set()
        feeder = self.feeder.model_copy(update={"merged": [node for node in self.feeder.merged if node in implied]})
        return build_network(feeder, nodes)

    def _fleet(self) -> Fleet:
        storages = [storage for aggregator in self.aggregators for storage in aggregator.storages]
        storage_count = np.array([len(aggregator.storages) for aggregator in self.aggregators])
        arrays: dict[str, Any] = {"storage_count": storage_count}
        unused = () if storages and storages[0].retention else PHYSICAL
        for name in Fleet.__dataclass_fields__.keys() - {*arrays, *unused, *OPTIONAL}:
            items = self.aggregators if name in PER_AGGREGATOR else storages
            values = np.array([getattr(item, name) for item in items])
            arrays[name] = values.reshape(-1, self._steps()) if name in PER_STEP else values
        for name, items in (("inverter_kva", self.aggregators), ("end_value_c_per_kwh", storages)):
            given = [getattr(item, name) for item in items]
            if any(value is not None for value in given):
                arrays[name] = np.array([OPTIONAL[name] if value is None else value for value in given])
        return Fleet(**arrays)

    def window(self) -> Window:
        """The case as the arrays that the market clears."""
        steps = self._steps()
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


def _base_case_problems(feeder: Feeder) -> Iterator[str]:
    """Each voltage or line rating that leaves the market no room."""
    base_case = BaseCase.of(feeder)
    if base_case is None:
        yield f"feeder: {NO_SOLUTION} Check feeder.base_kv."
        return
    for problem in base_case.band_problems(feeder.v_min_pu, feeder.v_max_pu):
        yield f"{problem} Widen the band."
    for at, line in enumerate(feeder.lines):
        if line.limit_kva and line.limit_kva <= base_case.flow_kva[at]:
            yield (
                f"feeder.lines[{at}].limit_kva: is {line.limit_kva:g}, and the line carries "
                f"{base_case.flow_kva[at]:.4g} kVA without the market."
            )


def _series_problems(
    place: str, part: Checked, steps: int, ranges: list[tuple[str, str]], slack: float = 0.0
) -> Iterator[str]:
    """Each series of `part` with the wrong length, and each (low, high) of `ranges` that is crossed beyond `slack`."""
    uneven = {
        name: len(series)
        for name, series in part
        if isinstance(series, list) and name != "storages" and len(series) != steps
    }
    for name, length in uneven.items():
        yield f"{place}.{name}: has {length} steps, where the first aggregator's net_supply_kw has {steps}."
    for low, high in ranges:
        if not {low, high} & uneven.keys():
            crossed = np.subtract(getattr(part, low), getattr(part, high)) > slack
            if crossed.any():
                yield f"{place}.{low}: is above {high}" + (f" in step {crossed.argmax()}." if crossed.ndim else ".")
