"""Checks that the parts of a case agree with each other."""

from collections import Counter
from collections.abc import Collection, Iterator
from operator import add

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.errors import did_you_mean
from feedermarket_core.base.validation import Checked
from feedermarket_core.formats.case.fields import CaseFields
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW
from feedermarket_core.model.charges import ROUNDING_C_PER_KWH
from feedermarket_core.model.fleet import PHYSICAL
from feedermarket_core.network.base_case import NO_SOLUTION, BaseCase
from feedermarket_core.network.control_settings import Regulator
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.registry import build_network

_MOST_HINTS = 40  # each one searches all of the feeder's nodes


def problems_in(case: CaseFields) -> Iterator[str]:
    """A message for each way in which the parts of a case disagree."""
    steps = case.steps
    for name, count in Counter(aggregator.id for aggregator in case.aggregators).items():
        if count > 1:
            yield f"aggregators: the id {name!r} is used {count} times."
    if case.upstream:
        prices = [("export_c_per_kwh", "import_c_per_kwh")]
        yield from _series_problems("upstream", case.upstream, steps, prices, ROUNDING_C_PER_KWH)
    yield from _charge_problems(case, steps)
    if case.warm_start:
        yield from _series_problems("warm_start", case.warm_start, steps, [])
    yield from _control_problems(case)
    if problems := list(_connection_problems(case)):
        yield from problems[:_MOST_HINTS]
    else:
        yield from _grid_problems(case, steps)
    storages = [storage for aggregator in case.aggregators for storage in aggregator.storages]
    if len({getattr(storage, name) is None for storage in storages for name in PHYSICAL}) > 1:
        yield f"aggregators: either every storage has all of {', '.join(PHYSICAL)}, or none has any."
    if any(storage.discharge_factor and storage.discharge_factor < storage.efficiency for storage in storages):
        yield "aggregators: a storage's discharge_factor is below its efficiency, so cycling it would make energy."
    if len({aggregator.envelope_claim is None for aggregator in case.aggregators}) > 1:
        yield "aggregators: either each has an envelope_claim, or none has."
    if not case.limit_trading and len(case.aggregators) > limits.AGGREGATORS_UNTRADED:
        yield f"aggregators: without limit trading, the limit is {limits.AGGREGATORS_UNTRADED:,}."
    yield from _aggregator_problems(case, steps)


def _aggregator_problems(case: CaseFields, steps: int) -> Iterator[str]:
    nodes = dict.fromkeys(case.feeder.nodes())
    unknown_nodes = 0
    for at, aggregator in enumerate(case.aggregators):
        place = f"aggregators[{at}]"
        if aggregator.node not in nodes:
            unknown_nodes += 1
            hint = did_you_mean(aggregator.node, nodes) if unknown_nodes <= _MOST_HINTS else ""
            yield f"{place}.node: {aggregator.node!r} is not a node of the feeder.{hint}"
        yield from _series_problems(place, aggregator, steps, [("p_min_kw", "p_max_kw"), ("q_min_kvar", "q_max_kvar")])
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


def _charge_problems(case: CaseFields, steps: int) -> Iterator[str]:
    if case.local_charges is None:
        return
    if problems := list(_series_problems("local_charges", case.local_charges, steps, [])):
        yield from problems
        return
    wedge = case.local_charges.rates().wedge_c_per_kwh
    if (crossed := wedge < -ROUNDING_C_PER_KWH).any():
        step = crossed.argmax()
        yield (
            f"local_charges: import_c_per_kwh and export_c_per_kwh add up to {wedge[step]:g} in step {step}. "
            "Buying and selling at once would then pay, so the problem is not convex. Raise their sum to 0."
        )


def _control_problems(case: CaseFields) -> Iterator[str]:
    controls = case.feeder.circuit.controls if case.feeder.circuit else []
    if case.control_settings is None:
        return
    if len(case.control_settings) != len(controls):
        yield f"control_settings: should have {len(controls)} values, one for each of the circuit's controls."
        return
    for at, (control, setting) in enumerate(zip(controls, case.control_settings, strict=True)):
        lowest, highest = (0.5, 1.5) if isinstance(control, Regulator) else (0.0, 1.0)
        if not lowest <= setting <= highest:
            yield f"control_settings[{at}]: should be from {lowest:g} to {highest:g}, not {setting:g}."


def _connection_problems(case: CaseFields) -> Iterator[str]:
    circuit = case.feeder.circuit
    bus_of = {customer.name: customer.bus for customer in circuit.customers} if circuit else {}
    for at, aggregator in enumerate(case.aggregators):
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


def _grid_problems(case: CaseFields, steps: int) -> Iterator[str]:
    if case.feeder.circuit:
        network = case.network
    else:
        network = build_network(case.feeder, [case.feeder.root])
        if problems := list(_base_case_problems(case.feeder)):
            yield from problems
        elif network.bound.min() <= 0:
            name = network.constraints[network.bound.argmin()].name
            yield f"feeder: the limit {name} is already reached without the market."
        for name, bound in case.bounds.items():
            if min(bound, default=1.0) <= 0:
                yield f"bounds.{name}[{bound.index(min(bound))}]: should be greater than 0, not {min(bound):g}."
    yield from _named_series_problems(case, network.constraint_index, steps)


def _named_series_problems(case: CaseFields, limit_names: Collection[str], steps: int) -> Iterator[str]:
    """Each series of a limit or a connection point that the case does not have, or that has the wrong length."""
    limit = limit_names, "a limit of the feeder"
    point = {aggregator.connection or aggregator.node for aggregator in case.aggregators}, "where an aggregator is"
    named = [("bounds", case.bounds, *limit)]
    if start := case.warm_start:
        named += [
            ("warm_start.limit_price", start.limit_price, *limit),
            ("warm_start.point_kw", start.point_kw, *point),
            ("warm_start.point_kvar", start.point_kvar, *point),
        ]
    by_place = {"losses_kw": case.losses_kw}
    for place, by_name, known, meaning in named:
        for name in [name for name in by_name if name not in known][:10]:
            yield f"{place}: {name!r} is not {meaning}.{did_you_mean(name, known)}"
        by_place |= {f"{place}.{name}": series for name, series in by_name.items()}
    for place, series in by_place.items():
        if series is not None and len(series) != steps:
            yield f"{place}: has {len(series)} steps, where the first aggregator's net_supply_kw has {steps}."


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
