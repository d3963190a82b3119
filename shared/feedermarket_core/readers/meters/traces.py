"""Combine a meter's channels into evenly spaced series of net import and gross load."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.clock import DAY, ZoneClock
from feedermarket_core.readers.meters.readings import Notes, Readings
from feedermarket_core.readers.meters.settings import GapRule, MeterSettings

MOST_INTERVALS = 100_000_000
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
    metered_kwh: float  # net import, without filled gaps

    @property
    def end(self) -> int:
        return self.first + self.step * len(self.net_kwh)


def combine(
    parts: Sequence[Readings], settings: MeterSettings, clock: ZoneClock, notes: Notes, intervals_left: int
) -> Trace:
    """Combine the channels of one meter, which are in absolute time, into a trace of at most `intervals_left`."""
    meter = parts[0].meter
    first, last = _extent(parts)
    step = math.gcd(*(_grid(part, first) for part in parts))
    size = (last - first) // step
    if size > intervals_left:
        raise InputError(
            f"{parts[0].place(0)}: meter {meter} runs from {clock.text(first)} to {clock.text(last)}, "
            f"which takes the file past the limit of {MOST_INTERVALS:,} intervals, gaps included. Is a year mistyped?"
        )
    by_role: dict[str, Floats] = {}
    metered: dict[str, float] = {}
    missing = np.zeros(size, bool)
    net_roles = _net_roles(parts)
    for name in sorted({part.channel for part in parts}):
        channel = [part for part in parts if part.channel == name]
        role = channel[0].role
        kwh = _lay_out(channel, first, step, size, settings, clock, notes)
        metered[role] = metered.get(role, 0.0) + float(kwh[~np.isnan(kwh)].sum())
        if channel[0].extra:
            begin, end = ((instant - first) // step for instant in _extent(channel))
            kwh[:begin] = kwh[end:] = 0.0
            notes.count(f"Intervals before {name} begins or after it ends, taken as zero", meter, size - end + begin)
        if (gaps := np.isnan(kwh)).any():
            missing |= gaps & (role in net_roles)
            _fill(kwh, gaps, settings.gaps, step)
        by_role[role] = by_role.get(role, 0.0) + kwh

    if net_roles in (["solar"], ["export"]):
        notes.gather(f"Meters with {net_roles[0]} alone, taken to draw nothing", meter)
    net = np.sum([_DIRECTION[role] * by_role[role] for role in net_roles], axis=0)
    filled = missing & ~np.isnan(net)
    notes.count(f'Missing intervals, filled by meters.gaps = "{settings.gaps}"', meter, int(filled.sum()))
    notes.count("Missing intervals, not filled (see meters.gaps)", meter, int(np.isnan(net).sum()))
    load = by_role.get("load") if net_roles != ["export", "load"] else None
    if load is None and "solar" in by_role and "solar" not in net_roles:
        load = net + by_role["solar"]
    return Trace(meter, first, step, net, load, filled, sum(_DIRECTION[role] * metered[role] for role in net_roles))


def _net_roles(parts: Sequence[Readings]) -> list[str]:
    """The roles that add up to net import. Files with both gross and grid flows must not count energy twice."""
    roles = {part.role for part in parts}
    if "net" in roles:
        return ["net"]
    if roles >= {"import", "export"}:
        return ["export", "import"]
    if roles >= {"load", "solar"}:
        return ["load", "solar"]
    if len(roles) == 1 or roles == {"load", "export"}:  # beside export, what a bill calls consumption is import
        return sorted(roles)
    channels = " and ".join(sorted({f"{part.channel!r} ({part.role})" for part in parts}))
    raise InputError(
        f"{parts[0].place(0)}: {channels} do not give the net flow of meter {parts[0].meter}. That takes load and "
        "solar, or import and export. Say what each holds in meters.columns."
    )


def _lay_out(
    channel: Sequence[Readings],
    first: int,
    step: int,
    size: int,
    settings: MeterSettings,
    clock: ZoneClock,
    notes: Notes,
) -> Floats:
    """One channel's kWh in each interval [size], with duplicates resolved. A longer reading is spread evenly."""
    whole = channel[0]
    if len(channel) == 1 and whole.step == step and len(whole.kwh) == size and (np.diff(whole.starts) == step).all():
        return whole.kwh.copy()
    pieces = [_spread(part, first, step) for part in channel]
    slots, kwh, origin = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    laid = np.full(size, np.nan)
    laid[slots] = kwh
    repeats = len(slots) - int(np.count_nonzero(~np.isnan(laid)))
    if not repeats:
        return laid

    meter = channel[0].meter
    rule = settings.duplicates
    if rule == "sum":
        laid[slots] = np.bincount(slots, kwh, size)[slots]
        notes.count('Repeated readings, added up by meters.duplicates = "sum"', meter, repeats)
        return laid
    order = np.arange(len(slots))[:: -1 if rule == "last" else 1]
    kept = order[np.unique(slots[order], return_index=True)[1]]
    laid[slots[kept]] = kwh[kept]
    differing = np.flatnonzero(~np.isclose(kwh, laid[slots], rtol=1e-12, atol=0))
    if len(differing) and rule == "refuse":
        part_of = np.repeat(np.arange(len(channel)), [len(piece[0]) for piece in pieces])
        late = differing[0]
        early = int(np.argmax(slots == slots[late]))
        raise InputError(
            f"{channel[part_of[late]].place(origin[late])}: meter {meter} has {kwh[late]:g} kWh in "
            f"{channel[0].channel!r} from {clock.text(first + slots[late] * step)}, but "
            f"{channel[part_of[early]].place(origin[early])} has {kwh[early]:g}. Correct the file, or set "
            'meters.duplicates to "first", "last" or "sum". If a column tells the two apart, set it to "meter" or '
            '"channel" in meters.columns.'
        )
    notes.count("Repeated equal readings, counted once", meter, repeats - len(differing))
    notes.count(f'Repeated differing readings, dropped by meters.duplicates = "{rule}"', meter, len(differing))
    return laid


def _spread(part: Readings, first: int, step: int) -> tuple[Ints, Floats, Ints]:
    """Split readings into intervals of `step`: each one's index, its kWh, and the reading that it came from."""
    present = np.flatnonzero(~np.isnan(part.kwh))
    shares = part.step // step
    slots = (part.starts[present] - first) // step
    kwh = part.kwh[present]
    if shares == 1:
        return slots, kwh, present
    return (slots[:, None] + np.arange(shares)).ravel(), np.repeat(kwh / shares, shares), np.repeat(present, shares)


def _grid(part: Readings, first: int) -> int:
    """The longest step from `first` on which all these readings begin and end."""
    distances = np.diff(part.starts)
    return math.gcd(part.step, int(part.starts[0]) - first, int(np.gcd.reduce(distances[distances != part.step])))


def _extent(parts: Sequence[Readings]) -> tuple[int, int]:
    return min(int(part.starts.min()) for part in parts), max(int(part.starts.max()) + part.step for part in parts)


def _fill(kwh: Floats, gaps: Flags, rule: GapRule, step: int) -> None:
    """Fill gaps in place, by the rule of `meters.gaps`. Those that it cannot fill stay NaN."""
    if rule == "zero":
        kwh[gaps] = 0.0
    elif rule == "interpolate" and not gaps.all():
        kwh[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), kwh[~gaps], left=np.nan, right=np.nan)
    elif rule == "previous_day":
        day = DAY // step
        for start in range(day, len(kwh), day):
            today = kwh[start : start + day]
            np.copyto(today, kwh[start - day : start][: len(today)], where=np.isnan(today))
