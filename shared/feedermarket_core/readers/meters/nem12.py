"""NEM12, the interval data format of Australia's National Electricity Market.

A 200 record opens a channel of a connection point (NMI), each 300 record holds a day of it, and 400 records give the
quality of parts of that day. The clock is UTC+10 all year, and each reading ends its interval.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.flows import ROLE_CHOICES, Flow, MeterContext, Quantity, as_stated
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.series.clock import DAY, ZoneClock
from feedermarket_core.readers.series.clock_changes import WallTimeConverter
from feedermarket_core.readers.series.names import UNITS, Meaning
from feedermarket_core.readers.series.notes import Notes
from feedermarket_core.readers.series.readings import Readings, check_span, check_step
from feedermarket_core.readers.series.settings import Role
from feedermarket_core.readers.series.zones import tell_difference
from feedermarket_core.readers.table import Rows
from feedermarket_core.readers.table.numbers import find_decimal, parse_numbers, plain_numbers
from feedermarket_core.readers.table.times import parse_times

_MARKET_TIME = "UTC+10"
_ROWS_SEARCHED = 20
_QUALITY = re.compile(r"[AEFNSV]\d{0,2}", re.IGNORECASE)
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


@dataclass
class _Channel:
    """The 300 and 400 records that one file has for one channel of one physical meter, at one interval and unit."""

    rows: Rows
    header: int
    suffix: str
    unit: str
    step: int
    serial: str  # of the physical meter
    days: list[int] = field(default_factory=list)
    events: list[tuple[int, int]] = field(default_factory=list)  # (index into days, row of the 400 record)


def first_record(sheet: Rows) -> int | None:
    """The row where NEM12 records begin, or None for any other file. Some portals leave the 100 record out."""
    top = [[*sheet.row(row)[:3], "", ""] for row in range(min(len(sheet), _ROWS_SEARCHED))]
    for row, (cells, following) in enumerate(zip(top, [*top[1:], ["", ""]], strict=True)):
        if cells[0] == "100" and cells[1].upper() == "NEM13":
            raise InputError(
                f"{sheet.place(row)}: NEM13 holds meter reads months apart, not intervals. Ask for the NEM12 file."
            )
        opens_day = following[0] == "300" and sheet.reach[row] <= 10 and sheet.reach[row + 1] > 24
        if (cells[0] == "100" and cells[1].upper() == "NEM12") or (cells[0] == "200" and opens_day):
            return row
    return None


def read_nem12(files: Sequence[Rows], context: MeterContext) -> Iterator[list[Flow]]:
    settings, notes = context.settings, context.notes
    describes_a_table = ("header_row", "where", "time_format", "start", "interval_minutes", "cumulative")
    if stated := [f"meters.{setting}" for setting in describes_a_table if getattr(settings, setting)]:
        raise InputError(f"{settings.file}: is NEM12, which describes itself. Remove {' and '.join(stated)}.")
    clock = ZoneClock(settings.timezone or _MARKET_TIME)
    notes.say(f"NEM12, on the clock of {clock.name}. It has flows at the grid connection, so gross load is unknown.")
    meters: dict[str, list[_Channel]] = {}
    spelling: dict[str, str] = {}
    for rows in files:
        for nmi, channel in _channels(rows, notes):
            meters.setdefault(spelling.setdefault(nmi.upper(), nmi), []).append(channel)
    context.check_stated(str(settings.file), [], sorted({c.suffix for channels in meters.values() for c in channels}))

    converter = WallTimeConverter(clock, context)
    for nmi, channels in meters.items():
        used = []
        for channel in channels:
            if not channel.days:
                notes.gather("Channels without a day of readings", f"{channel.suffix} of {nmi}")
            elif quantity := _quantity(channel, context):
                used.append((channel, quantity, _dates(channel, settings)))
        if not used:
            notes.gather("Meters without a reading, left out", nmi)
            continue
        are_current = _current_days([(channel, dates) for channel, _, dates in used], context)
        flows = []
        for (channel, quantity, dates), is_current in zip(used, are_current, strict=True):
            notes.count("Days replaced by a later UpdateDateTime", nmi, int(np.count_nonzero(~is_current)))
            if is_current.any():
                readings = _readings(nmi, channel, dates, is_current, quantity, context)
                flows.append(Flow.of(quantity, [converter.from_day_rows(readings, False)]))
        starts = flows[0].parts[0].starts[:1]
        tell_difference(starts, clock.wall(starts) - starts, context)
        yield _in_circuits(flows, context)


def _current_days(channels: list[tuple[_Channel, Ints]], context: MeterContext) -> list[Flags]:
    """For each channel with its dates, which of its days no record with a later UpdateDateTime replaces."""
    by_register: dict[tuple[str, str], list[int]] = {}
    for at, (channel, _) in enumerate(channels):
        by_register.setdefault((channel.suffix, channel.serial), []).append(at)
    are_current = [np.ones(len(dates), bool) for _, dates in channels]
    for found in by_register.values() if not context.first_release else ():
        days, day_of = np.unique(np.concatenate([channels[at][1] for at in found]), return_inverse=True)
        if len(days) == len(day_of):
            continue
        updates = np.concatenate([_update_times(channels[at][0]) for at in found])
        newest = np.zeros(len(days), np.int64)
        np.maximum.at(newest, day_of, updates)
        ends = np.cumsum([len(channels[at][1]) for at in found])
        for at, flags in zip(found, np.split((updates == newest[day_of]) | (updates == 0), ends[:-1]), strict=True):
            are_current[at] = flags
    return are_current


def _update_times(channel: _Channel) -> Ints:
    """Each day's UpdateDateTime as a number like 20230801000000, or 0 where it is missing or rounded."""
    cells = channel.rows.take(np.array(channel.days), 5 + DAY // channel.step).to_pylist()
    return np.array([int(cell.ljust(14, "0")) if re.fullmatch("[0-9]{12,14}", cell) else 0 for cell in cells])


def _in_circuits(flows: list[Flow], context: MeterContext) -> list[Flow]:
    """The flows, with a channel that takes over from another in the same circuit.

    The first circuit of import is the main one, and where it is absent there is a gap. Any other may come and go.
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
        replace(flow, circuit=(circuit := circuit_of[flow.quantity.name]), is_extra=circuit not in main.values())
        for flow in flows
    ]


def _channels(rows: Rows, notes: Notes) -> Iterator[tuple[str, _Channel]]:
    """Group a file's records into channels, each with its NMI."""
    channels: dict[tuple[str, str, str, int, str], _Channel] = {}
    channel = None
    kind = ""
    first = first_record(rows) or 0
    for row, kind in enumerate(rows.take(np.arange(first, len(rows)), 0).to_pylist(), first):
        if kind == "200":
            _, nmi, _, _, suffix, _, serial, unit, minutes = (rows.row(row) + [""] * 9)[:9]
            if not nmi or not suffix or not re.fullmatch(r"[0-9]{1,4}", minutes):
                raise InputError(
                    f"{rows.place(row)}: a 200 record needs an NMI in field 2, a suffix in field 5 and minutes in "
                    f"field 9, not {nmi!r}, {suffix!r} and {minutes!r}."
                )
            if re.fullmatch(r"\d[.,]\d+E\+\d+", nmi):
                raise InputError(f"{rows.place(row)}: a spreadsheet has rounded the NMI to {nmi}. Use the original.")
            key = (nmi, suffix.upper(), unit, int(minutes) * 60, serial)
            channel = channels.setdefault(key, _Channel(rows, row, *key[1:]))
        elif kind == "300" and channel:
            channel.days.append(row)
        elif kind == "400" and channel and channel.days:
            channel.events.append((len(channel.days) - 1, row))
        elif kind in ("100", "900"):
            channel = None
        elif kind in ("300", "400"):
            raise InputError(f"{rows.place(row)}: a {kind} record with no {int(kind) - 100} record before it.")
        elif kind != "500":
            raise InputError(
                f"{rows.place(row)}: {kind[:60]!r} does not begin a NEM12 record. If a long record has been wrapped, "
                "join this line to the one above. A remark that holds no readings can go."
            )
    if kind != "900":
        notes.say(f"{rows.source} does not end with a 900 record, so it may have been cut short.")
    return ((key[0], channel) for key, channel in channels.items())


def _quantity(channel: _Channel, context: MeterContext) -> Quantity | None:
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


def _dates(channel: _Channel, settings: MeterSettings) -> Ints:
    rows, days = channel.rows, np.array(channel.days)
    cure = "Set meters.day_first to true or false."
    dates = parse_times(rows.take(days, 1), settings.day_first, lambda day: rows.place(days[day]), cure).wall
    if len(timed := np.flatnonzero(dates % DAY)):
        raise InputError(f"{rows.place(days[timed[0]])}: field 2 should be a date alone, like 20120701.")
    check_span(dates, rows.lines[days], f"{rows.source} line")
    return dates


def _readings(
    nmi: str, channel: _Channel, dates: Ints, is_current: Flags, quantity: Quantity, context: MeterContext
) -> Readings:
    rows = channel.rows
    days = np.array(channel.days)
    per_day = DAY // channel.step
    quality = _quality(channel, per_day)
    values = _numbers(rows.block(days, 2, per_day), channel, per_day, context.settings)
    values[quality == b"N"] = np.nan
    if not is_current.all():
        counts = np.repeat(is_current, per_day)
        days, dates, quality, values = days[is_current], dates[is_current], quality[counts], values[counts]
    for flag, what in _QUALITIES.items():
        context.notes.count(what, nmi, int(np.count_nonzero(quality == flag.encode())))
    starts = (dates[:, None] + np.arange(0, DAY, channel.step)).ravel()
    values = quantity.signed(values, rows.place(channel.header), context)
    lines = np.repeat(rows.lines[days], per_day)
    return Readings(nmi, channel.suffix, channel.step, starts, values, lines, f"{rows.source} line")


def _numbers(cells: pa.Array, channel: _Channel, per_day: int, settings: MeterSettings) -> Floats:
    if settings.decimal != "comma" and (values := plain_numbers(cells)) is not None:
        return values
    # The format has no thousands separators, so a comma inside a cell is a decimal mark.
    decimal = settings.decimal or find_decimal([cells]) or ("comma" if channel.rows.delimiter == ";" else "point")
    cure = 'Set meters.decimal to "point" or "comma".'
    return parse_numbers(
        cells, decimal, bool(settings.decimal), lambda cell: channel.rows.place(channel.days[cell // per_day]), cure
    )


def _quality(channel: _Channel, per_day: int) -> np.ndarray:
    """Each reading's quality flag. A day's flag follows its readings, so finding it also checks their number."""
    rows = channel.rows
    flags = rows.take(np.array(channel.days), 2 + per_day).to_pylist()
    for flag in Counter(flags):
        if not _QUALITY.fullmatch(flag):
            row = channel.days[flags.index(flag)]
            cells = rows.row(row)[2:]
            found = next((at for at, cell in enumerate(cells) if _QUALITY.fullmatch(cell)), None)
            if found is None:
                raise InputError(
                    f"{rows.place(row)}: no quality flag follows {per_day} readings. Is the line cut short or wrapped?"
                )
            raise InputError(
                f"{rows.place(row)}: {found} readings, expected {per_day} for the {channel.step // 60}-minute "
                f"intervals of line {rows.lines[channel.header]}."
            )
    quality = np.repeat(np.array([flag[0].upper() for flag in flags], "S1"), per_day).reshape(-1, per_day)
    for day, row in channel.events:
        event = re.fullmatch(r"([0-9]{1,4}),([0-9]{1,4}),([AEFNS])\d*", ",".join(rows.row(row)[1:4]).upper())
        if not event or not 1 <= int(event[1]) <= int(event[2]) <= per_day:
            raise InputError(
                f"{rows.place(row)}: a 400 record needs a first and a last interval from 1 to {per_day} and a quality "
                f"flag, not {', '.join(rows.row(row)[1:4])}."
            )
        quality[day, int(event[1]) - 1 : int(event[2])] = event[3]
    return quality.ravel()
