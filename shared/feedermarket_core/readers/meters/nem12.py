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

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.clock import DAY, ZoneClock
from feedermarket_core.readers.meters.clock_changes import WallTimeConverter
from feedermarket_core.readers.meters.columns import Quantity, check_named, meaning_of, use_of
from feedermarket_core.readers.meters.names import UNITS, Meaning
from feedermarket_core.readers.meters.readings import Notes, Readings, check_span, check_step
from feedermarket_core.readers.meters.settings import MeterSettings, Role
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
    """The 300 and 400 records that one file has for one channel, at one interval length and unit."""

    rows: Rows
    header: int
    suffix: str
    unit: str
    step: int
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


def read_nem12(files: Sequence[Rows], settings: MeterSettings, notes: Notes) -> Iterator[list[Readings]]:
    clock = ZoneClock(settings.timezone or _MARKET_TIME)
    notes.say(f"NEM12, on the clock of {clock.name}. It has flows at the grid connection, so gross load is unknown.")
    meters: dict[str, list[_Channel]] = {}
    for rows in files:
        for nmi, channel in _channels(rows, notes):
            meters.setdefault(nmi, []).append(channel)
    check_named(settings, sorted({c.suffix for channels in meters.values() for c in channels}), str(settings.file))

    converter = WallTimeConverter(clock, notes)
    for nmi, channels in meters.items():
        parts = []
        for channel in channels:
            if not channel.days:
                notes.gather("Channels without a day of readings", f"{channel.suffix} of {nmi}")
            elif quantity := _quantity(channel, settings, notes):
                parts.append(converter.from_day_rows(_readings(nmi, channel, quantity, settings, notes), False))
        if not parts:
            notes.gather("Meters without a reading, left out", nmi)
        # The first channel of each role, such as E1, is the main circuit.
        main = {part.role: part.channel for part in sorted(parts, key=lambda part: part.channel, reverse=True)}
        yield [replace(part, extra=part.channel != main[part.role]) for part in parts]


def _channels(rows: Rows, notes: Notes) -> Iterator[tuple[str, _Channel]]:
    """Group a file's records into channels, each with its NMI."""
    channels: dict[tuple[str, str, str, int], _Channel] = {}
    channel = None
    kind = ""
    first = first_record(rows) or 0
    for row, kind in enumerate(rows.take(np.arange(first, len(rows)), 0).to_pylist(), first):
        if kind == "200":
            _, nmi, _, _, suffix, _, _, unit, minutes = (rows.row(row) + [""] * 9)[:9]
            if not nmi or not suffix or not re.fullmatch(r"[0-9]{1,4}", minutes):
                raise InputError(
                    f"{rows.place(row)}: a 200 record needs an NMI in field 2, a suffix in field 5 and minutes in "
                    f"field 9, not {nmi!r}, {suffix!r} and {minutes!r}."
                )
            if re.fullmatch(r"\d[.,]\d+E\+\d+", nmi):
                raise InputError(f"{rows.place(row)}: a spreadsheet has rounded the NMI to {nmi}. Use the original.")
            key = (nmi, suffix.upper(), unit, int(minutes) * 60)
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
            raise InputError(f"{rows.place(row)}: {kind[:60]!r} does not begin a NEM12 record. Delete the line.")
    if kind != "900":
        notes.say(f"{rows.source} does not end with a 900 record, so it may have been cut short.")
    return ((key[0], channel) for key, channel in channels.items())


def _quantity(channel: _Channel, settings: MeterSettings, notes: Notes) -> Quantity | None:
    """A channel's role and unit, or None if it is left out."""
    suffix = channel.suffix
    place = channel.rows.place(channel.header)
    use = use_of(suffix, settings)
    unit = UNITS.get(channel.unit.lower())
    role = meaning_of(suffix, settings).role if use else _ROLES.get(suffix[0])
    if use == "ignore" or (not role and (not unit or suffix[0] in _CHECK_METERS)):
        notes.gather("Channels left out (reactive, voltage, check or ignored)", suffix)
        return None
    if not role:
        raise InputError(
            f"{place}: channel {suffix} is in {unit}, but is neither import (E) nor export (B). "
            f'Say what it holds, such as with meters.columns = {{ {suffix} = "ignore" }}.'
        )
    if channel.unit and not unit:
        raise InputError(f"{place}: channel {suffix} is in {channel.unit!r}, not in kWh, Wh, MWh, kW, W or MW.")
    check_step(channel.step, place)
    return Quantity.of(suffix, Meaning(role=role, unit=unit), place, settings, notes)


def _readings(nmi: str, channel: _Channel, quantity: Quantity, settings: MeterSettings, notes: Notes) -> Readings:
    rows = channel.rows
    days = np.array(channel.days)
    per_day = DAY // channel.step
    quality = _quality(channel, per_day)
    cells = rows.block(days, 2, per_day)
    values = _numbers(cells, channel, per_day, settings)
    values[quality == b"N"] = np.nan
    for flag, what in _QUALITIES.items():
        notes.count(what, nmi, int(np.count_nonzero(quality == flag.encode())))

    cure = "Set meters.day_first to true or false."
    dates = parse_times(rows.take(days, 1), settings.day_first, lambda day: rows.place(days[day]), cure).wall
    if len(timed := np.flatnonzero(dates % DAY)):
        raise InputError(f"{rows.place(days[timed[0]])}: field 2 should be a date alone, like 20120701.")
    source = f"{rows.source} line"
    check_span(dates, rows.lines[days], source)
    starts = (dates[:, None] + np.arange(0, DAY, channel.step)).ravel()
    kwh = quantity.kwh(values, channel.step, rows.place(channel.header), settings, notes)
    lines = np.repeat(rows.lines[days], per_day)
    return Readings(nmi, channel.suffix, quantity.role, channel.step, starts, kwh, lines, source)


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
                    f"{rows.place(row)}: no quality flag follows {per_day} readings. Is the line cut short?"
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
