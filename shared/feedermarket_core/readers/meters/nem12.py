"""The flows of each meter in NEM12 files. Their clock is UTC+10 all year, and each reading ends its interval."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.meters.context import ROLE_CHOICES, MeterContext
from feedermarket_core.readers.meters.flows import Flow, Quantity, as_stated
from feedermarket_core.readers.meters.nem12_records import Channel, channels_in, dates_of, numbers_in, quality_of
from feedermarket_core.readers.meters.nem12_revisions import ChannelDays, mark_replaced
from feedermarket_core.readers.series.clock import ZoneClock
from feedermarket_core.readers.series.clock_changes import WallTimeConverter
from feedermarket_core.readers.series.names import UNITS, Meaning
from feedermarket_core.readers.series.readings import Readings, check_magnitude, check_step
from feedermarket_core.readers.series.settings import Role
from feedermarket_core.readers.series.zones import MARKET_TIME, tell_difference
from feedermarket_core.readers.table import Rows

_QUALITIES = {
    "E": "Forward estimates (quality E), used as they are",
    "F": "Final substitutes (quality F), used as they are",
    "S": "Substitutes (quality S), used as they are",
    "V": "Readings of unstated quality (V without a 400 record), used as they are",
    "N": "Null readings (quality N), taken as gaps",
}
# NEM12 names flows from the grid's side: E is the grid's export, and so the customer's import.
_ROLES: dict[str, Role] = {"E": "import", "B": "export"}
_CHECK_METERS = ("C", "F")
_MOST_CHANNELS = 200  # of one NMI. Each is compared with every other


def read_nem12(files: Sequence[Rows], context: MeterContext) -> Iterator[list[Flow]]:
    settings, notes = context.settings, context.notes
    describes_a_table = ("header_row", "where", "time_format", "start", "interval_minutes", "cumulative")
    stated = [f"meters.{setting}" for setting in describes_a_table if getattr(settings, setting)]
    if any(column.cumulative for column in context.stated.values()):
        stated.append("cumulative from meters.columns")
    if stated:
        raise InputError(f"{settings.file}: is NEM12, which describes itself. Remove {' and '.join(stated)}.")
    clock = ZoneClock(settings.timezone or MARKET_TIME)
    notes.say(f"NEM12, on the clock of {clock.name}. It has flows at the grid connection, so gross load is unknown.")
    meters: dict[str, list[Channel]] = {}
    spelling: dict[str, str] = {}
    for rows in files:
        for nmi, channel in channels_in(rows, notes):
            meters.setdefault(spelling.setdefault(nmi.upper(), nmi), []).append(channel)
    context.check_stated(str(settings.file), [], sorted({c.suffix for channels in meters.values() for c in channels}))
    context.check_no_other_meters(f"the NMI in {settings.file}")

    converter = WallTimeConverter(clock, context)
    for nmi, channels in meters.items():
        if len({(channel.suffix, channel.serial) for channel in channels}) > _MOST_CHANNELS:
            raise InputError(
                f"{channels[-1].rows.place(channels[-1].header)}: the NMI {nmi} has more than the limit of "
                f"{_MOST_CHANNELS} pairs of a suffix and a meter's serial number."
            )
        used: dict[ChannelDays, Quantity] = {}
        for channel in channels:
            if not channel.days:
                notes.gather("Channels without a day of readings", f"{channel.suffix} of {nmi}")
            elif quantity := _quantity(channel, context):
                used[_days(channel, context)] = quantity
        if not used:
            notes.gather("Meters without a reading, left out", nmi)
            continue
        if not context.first_release:
            mark_replaced(list(used), by_serial=settings.duplicates == "sum")
        flows = []
        for days, quantity in used.items():
            notes.count("Days replaced by a later UpdateDateTime", nmi, int(np.count_nonzero(~days.is_current)))
            if days.is_current.any():
                readings = _readings(nmi, days, quantity, context)
                flows.append(Flow.of(quantity, [converter.from_day_rows(readings, clock_is_known=False)]))
        starts = flows[0].parts[0].starts[:1]
        tell_difference(starts, clock.wall(starts) - starts, context)
        yield _with_circuits(flows, context)


def _with_circuits(flows: list[Flow], context: MeterContext) -> list[Flow]:
    """Assign each flow its circuit. A channel that takes over from another continues that channel's circuit.

    The first import circuit is the main one, and a time without its readings is a gap. Other circuits may begin and end
    at any time.
    """
    spans: dict[str, tuple[int, int]] = {}  # of each suffix
    for flow in flows:
        part = flow.parts[0]
        begin, end = spans.get(flow.quantity.name, (part.starts[0], part.starts[-1]))
        spans[flow.quantity.name] = min(begin, part.starts[0]), max(end, part.starts[-1] + part.step)
    role_of = {flow.quantity.name: flow.quantity.role for flow in flows}
    circuit_of: dict[str, str] = {}
    circuits: dict[str, tuple[int, int]] = {}  # the span of the last channel of each, by its first suffix
    for suffix in sorted(spans, key=lambda suffix: (spans[suffix][0], suffix)):
        begin, end = spans[suffix]
        # Both channels may have a record for the day of the change.
        ended = [
            first
            for first, (last_begin, last_end) in circuits.items()
            if role_of[first] == role_of[suffix] and last_begin < begin and last_end - DAY <= begin and last_end < end
        ]
        circuit_of[suffix] = min(ended) if ended and not context.first_release else suffix
        circuits[circuit_of[suffix]] = spans[suffix]
        if circuit_of[suffix] != suffix:
            context.notes.gather("Channels that take over from another", f"{suffix} of {flows[0].meter}")
    main = {role_of[suffix]: circuit_of[suffix] for suffix in sorted(spans, reverse=True)}
    if "import" in main and not context.first_release:
        main.pop("export", None)
    return [
        replace(flow, circuit=(circuit := circuit_of[flow.quantity.name]), is_secondary=circuit not in main.values())
        for flow in flows
    ]


def _quantity(channel: Channel, context: MeterContext) -> Quantity | None:
    """A channel's role and unit, or None if it is left out."""
    suffix = channel.suffix
    place = channel.rows.place(channel.header)
    stated = context.stated_channel(suffix)
    meaning = as_stated(Meaning(role=_ROLES.get(suffix[0]), unit=UNITS.get(channel.unit.lower())), stated)
    context.notes.roles[suffix] = "ignore"
    if meaning.other or (not meaning.role and (not meaning.unit or suffix[0] in _CHECK_METERS)):
        context.notes.gather("Channels left out (reactive, voltage, check or ignored)", suffix)
        return None
    if not meaning.role:
        doubt = f"{place}: channel {suffix} is in {meaning.unit}, but is neither import (E) nor export (B)."
        context.ask_for_roles("channels", doubt, [suffix], f"In meters.columns, set it to {ROLE_CHOICES}.")
        return None
    if channel.unit and not meaning.unit:
        raise InputError(f"{place}: channel {suffix} is in {channel.unit!r}, not in kWh, Wh, MWh, kW, W or MW.")
    if meaning.role == "net" and not context.settings.sign:
        context.questions.ask_for("sign", f"{place}: nothing says which way {suffix!r} flows.", "Set meters.sign.")
    check_step(channel.step, place)
    context.notes.roles[suffix] = meaning.role
    return Quantity.of(suffix, suffix, meaning, stated, place, context)


def _days(channel: Channel, context: MeterContext) -> ChannelDays:
    rows, days, per_day = channel.rows, np.array(channel.days), DAY // channel.step
    quality = quality_of(channel, per_day)
    values = numbers_in(rows.block(days, 2, per_day), channel, per_day, context.settings).reshape(-1, per_day)
    values[quality == b"N"] = np.nan
    check_magnitude(values, lambda at: rows.place(days[at // per_day]))
    return ChannelDays(channel, dates_of(channel, context.settings), values, quality, np.ones(len(days), bool))


def _readings(nmi: str, days: ChannelDays, quantity: Quantity, context: MeterContext) -> Readings:
    channel, rows = days.channel, days.channel.rows
    kept = slice(None) if days.is_current.all() else days.is_current
    for flag, what in _QUALITIES.items():
        context.notes.count(what, nmi, int(np.count_nonzero(days.quality[kept] == flag.encode())))
    starts = (days.dates[kept, None] + np.arange(0, DAY, channel.step)).ravel()
    values = quantity.signed(days.values[kept].ravel(), rows.place(channel.header), context)
    lines = np.repeat(rows.lines[channel.days][kept], DAY // channel.step)
    return Readings(nmi, channel.suffix, channel.step, starts, values, lines, f"{rows.source} line")
