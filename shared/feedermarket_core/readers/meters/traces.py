"""Combine a meter's flows into evenly spaced series of net import and gross load."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.context import MeterContext
from feedermarket_core.readers.meters.flows import Flow
from feedermarket_core.readers.meters.gaps import fill, zero_missing_nights, zero_the_idle_direction
from feedermarket_core.readers.meters.net_flow import corrected_roles, roles_of_the_net_flow
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.readings import MOST_INTERVALS, Readings

_DIRECTION = {"net": 1, "import": 1, "load": 1, "export": -1, "solar": -1}


@dataclass(frozen=True, eq=False)
class Trace:
    """One meter's energy in equal intervals, from its first reading to its last."""

    meter: str
    first: int  # seconds since 1970
    step: int  # seconds
    net_kwh: Floats  # [intervals] import is positive; NaN in a gap
    load_kwh: Floats | None  # [intervals] gross, where the file has it
    filled: Flags  # [intervals] where `meters.gaps` supplied a value
    metered_kwh: dict[str, float]  # the total of each role that the file has, without filled gaps
    net_import_kwh: float  # without filled gaps

    @property
    def end(self) -> int:
        return self.first + self.step * len(self.net_kwh)


@dataclass
class _Sum:
    """The circuits of one role, added up."""

    kwh: Floats  # [intervals]
    missing: Flags  # [intervals] before any filling
    metered_kwh: float


def combine(flows: Sequence[Flow], context: MeterContext, intervals_left: int) -> Trace:
    """Combine the flows of one meter into a trace of at most `intervals_left`."""
    meter, notes, clock, rule = flows[0].meter, context.notes, context.run_clock, context.settings.gaps
    parts = [part for flow in flows for part in flow.parts if len(part.starts)]
    first, last = _extent(parts)
    step = math.gcd(*(_common_step(part, first) for part in parts))
    size = (last - first) // step
    if size > intervals_left:
        raise InputError(
            f"{parts[0].place(0)}: meter {meter} runs from {clock.text(first)} to {clock.text(last)}, "
            f"which takes the file past the limit of {MOST_INTERVALS:,} intervals, gaps included. Is a year mistyped?"
        )
    channels = len({(flow.circuit, flow.quantity.name) for flow in flows})
    context.filling_gaps.reserve(size * channels, sum(len(part.starts) for part in parts), parts[0].place(0))
    circuits: dict[str, list[Flow]] = {}
    for flow in flows:
        circuits.setdefault(flow.circuit, []).append(flow)
    by_role: dict[str, list[Floats]] = {}
    for _, circuit in sorted(circuits.items()):
        by_role.setdefault(circuit[0].quantity.role, []).append(_circuit_kwh(circuit, first, step, size, context))
    for role, laid in by_role.items():
        if len(laid) > 1:
            found = sorted({flow.quantity.name for flow in flows if flow.quantity.role == role})
            notes.gather(f"Added up as {role}", " + ".join(map(repr, found)))
    if len(by_role) == 2 and "export" in by_role and not context.first_release:
        idle = zero_the_idle_direction(*(laid[0] for laid in by_role.values()))
        notes.count("Intervals with a row for only one direction, taken as zero in the other", meter, idle)
    sums = {role: _sum_circuits(laid, step, context) for role, laid in by_role.items()}
    renamed = corrected_roles(flows, {role: total.kwh for role, total in sums.items()}, context)
    sums = {renamed.get(role, role): total for role, total in sums.items()}
    net_roles = roles_of_the_net_flow(flows, {role: total.kwh for role, total in sums.items()}, context)
    if net_roles in (["solar"], ["export"]):
        notes.gather(f"Meters with {net_roles[0]} alone, taken to draw nothing", meter)
    net = np.sum([_DIRECTION[role] * sums[role].kwh for role in net_roles], axis=0)
    filled = np.any([sums[role].missing for role in net_roles], axis=0) & ~np.isnan(net)
    notes.count(f'Missing intervals, filled by meters.gaps = "{rule}"', meter, int(filled.sum()))
    notes.count("Missing intervals, not filled (see meters.gaps)", meter, int(np.isnan(net).sum()))
    load = sums["load"].kwh if "load" in sums else None
    if load is None and "solar" in sums and "solar" not in net_roles:
        load = net + sums["solar"].kwh
    metered = {role: total.metered_kwh for role, total in sums.items()}
    return Trace(meter, first, step, net, load, filled, metered, sum(_DIRECTION[r] * metered[r] for r in net_roles))


def _sum_circuits(circuits: list[Floats], step: int, context: MeterContext) -> _Sum:
    """Add up the circuits of one role, each with its gaps filled. Circuits that never overlap are merged first."""
    gaps = [np.isnan(kwh) for kwh in circuits]
    if len(circuits) > 1 and all(each.any() for each in gaps) and not context.first_release:
        readings = np.sum(np.logical_not(gaps), axis=0)
        if readings.max() == 1 and not any(each.all() for each in gaps):
            circuits, gaps = [_merge_alternating(circuits)], [readings == 0]
    metered_kwh = 0.0
    for kwh, is_gap in zip(circuits, gaps, strict=True):
        has_gaps = is_gap.any()
        metered_kwh += float((kwh[~is_gap] if has_gaps else kwh).sum())
        if has_gaps:
            fill(kwh, is_gap, context.settings.gaps, step)
    return _Sum(reduce(np.add, circuits, np.zeros(1)), reduce(np.logical_or, gaps), metered_kwh)


def _merge_alternating(series: list[Floats]) -> Floats:
    """The sum of series that alternate, as tariff registers do. It is NaN only where all of them are."""
    return series[0] if len(series) == 1 else np.where(np.isnan(series).all(axis=0), np.nan, np.nansum(series, axis=0))


def _circuit_kwh(flows: list[Flow], first: int, step: int, size: int, context: MeterContext) -> Floats:
    """One circuit's kWh in each interval [size], with NaN in its gaps."""
    by_name: dict[str, list[Readings]] = {}
    for flow in flows:
        by_name.setdefault(flow.quantity.name, []).extend(part for part in flow.parts if len(part.starts))
    laid = [_on_grid(parts, first, step, size, context) for _, parts in sorted(by_name.items()) if parts]
    if not laid:
        return np.full(size, np.nan)
    kwh = _merge_alternating(laid)
    meter, name = flows[0].meter, min(by_name)
    if flows[0].is_secondary:
        begin, end = (
            (instant - first) // step for instant in _extent([part for parts in by_name.values() for part in parts])
        )
        kwh[:begin] = kwh[end:] = 0.0
        context.notes.count(
            f"Intervals before {name} begins or after it ends, taken as zero", meter, size - end + begin
        )
    if flows[0].quantity.role == "solar" and not context.first_release:
        asleep = zero_missing_nights(kwh, step)
        context.notes.count("Nights without readings of solar, taken as zero", meter, asleep)
    return kwh


def _on_grid(channel: Sequence[Readings], first: int, step: int, size: int, context: MeterContext) -> Floats:
    """One channel's kWh in each interval [size], with duplicates resolved. A longer reading is spread evenly."""
    whole = channel[0]
    if len(channel) == 1 and whole.step == step and len(whole.values) == size and (np.diff(whole.starts) == step).all():
        return whole.values.copy()
    pieces = [_spread(part, first, step) for part in channel]
    slots, kwh, origin = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    laid = np.full(size, np.nan)
    laid[slots] = kwh
    repeats = len(slots) - int(np.count_nonzero(~np.isnan(laid)))
    if not repeats:
        return laid

    meter, notes, rule = channel[0].meter, context.notes, context.settings.duplicates
    if rule == "sum":
        laid[slots] = np.bincount(slots, kwh, size)[slots]
        notes.count('Repeated readings, added up by meters.duplicates = "sum"', meter, repeats)
        return laid
    order = np.arange(len(slots))
    if rule == "last":
        order = order[::-1]
    kept = order[np.unique(slots[order], return_index=True)[1]]
    laid[slots[kept]] = kwh[kept]
    differing = np.flatnonzero(~np.isclose(kwh, laid[slots], rtol=1e-12, atol=0))
    if len(differing) and rule == "refuse" and not context.questions.is_open("day_first", "time_format", "timezone"):
        part_of = np.repeat(np.arange(len(channel)), [len(piece[0]) for piece in pieces])
        late = differing[0]
        early = int(np.argmax(slots == slots[late]))
        doubt = (
            f"{channel[part_of[late]].place(origin[late])}: meter {meter} has {kwh[late]:g} kWh in "
            f"{channel[0].name!r} from {context.run_clock.text(first + slots[late] * step)}, but "
            f"{channel[part_of[early]].place(origin[early])} has {kwh[early]:g}."
        )
        advice = (
            'If one corrects the other, set meters.duplicates to "first" or "last". If they are different meters or '
            'flows, set the column that tells them apart to "meter" or "channel" in meters.columns.'
        )
        context.questions.ask_for(
            "duplicates", doubt, advice, Entry(comment='"first" or "last", if one corrects the other')
        )
    notes.count("Repeated equal readings, counted once", meter, repeats - len(differing))
    notes.count(f'Repeated differing readings, dropped by meters.duplicates = "{rule}"', meter, len(differing))
    return laid


def _spread(part: Readings, first: int, step: int) -> tuple[Ints, Floats, Ints]:
    """Split readings into intervals of `step`: each one's index, its kWh, and the reading that it came from."""
    present = np.flatnonzero(~np.isnan(part.values))
    shares = part.step // step
    slots = (part.starts[present] - first) // step
    kwh = part.values[present]
    if shares == 1:
        return slots, kwh, present
    return (slots[:, None] + np.arange(shares)).ravel(), np.repeat(kwh / shares, shares), np.repeat(present, shares)


def _common_step(part: Readings, first: int) -> int:
    """The longest step such that all these readings begin and end a whole number of steps after `first`."""
    distances = np.diff(part.starts)
    return math.gcd(part.step, int(part.starts[0]) - first, int(np.gcd.reduce(distances[distances != part.step])))


def _extent(parts: Sequence[Readings]) -> tuple[int, int]:
    return min(int(part.starts.min()) for part in parts), max(int(part.starts.max()) + part.step for part in parts)
