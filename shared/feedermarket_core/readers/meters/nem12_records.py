"""The records of a NEM12 file, the interval data format of Australia's National Electricity Market.

A 200 record opens a channel of a connection point (NMI), each 300 record holds a day of it, and 400 records give the
quality of parts of that day.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.series.notes import Notes
from feedermarket_core.readers.series.readings import check_span
from feedermarket_core.readers.table import Rows
from feedermarket_core.readers.table.numbers import find_decimal, parse_numbers, plain_numbers
from feedermarket_core.readers.table.times import parse_times

_ROWS_SEARCHED = 20
_QUALITY = re.compile(r"[AEFNSV]\d{0,2}", re.IGNORECASE)


@dataclass
class Channel:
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


def channels_in(rows: Rows, notes: Notes) -> Iterator[tuple[str, Channel]]:
    """Group a file's records into channels, each with its NMI."""
    channels: dict[tuple[str, str, str, int, str], Channel] = {}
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
            channel = channels.setdefault(key, Channel(rows, row, *key[1:]))
        elif kind == "300" and channel:
            channel.days.append(row)
        elif kind == "400" and channel and channel.days:
            channel.events.append((len(channel.days) - 1, row))
        elif kind in ("100", "900"):
            channel = None
        elif kind in ("300", "400"):
            raise InputError(f"{rows.place(row)}: a {kind} record with no {int(kind) - 100} record before it.")
        elif kind != "500" and not kind.startswith("#"):
            raise InputError(
                f"{rows.place(row)}: {kind[:60]!r} does not begin a NEM12 record. If a long record has been wrapped, "
                "join this line to the one above. A remark that holds no readings can go."
            )
    if kind != "900":
        notes.say(f"{rows.source} does not end with a 900 record, so it may have been cut short.")
    return ((key[0], channel) for key, channel in channels.items())


def dates_of(channel: Channel, settings: MeterSettings) -> Ints:
    rows, days = channel.rows, np.array(channel.days)
    cure = "Set meters.day_first to true or false."
    dates = parse_times(rows.take(days, 1), settings.day_first, lambda day: rows.place(days[day]), cure).wall
    if len(timed := np.flatnonzero(dates % DAY)):
        raise InputError(f"{rows.place(days[timed[0]])}: field 2 should be a date alone, like 20120701.")
    check_span(dates, rows.lines[days], f"{rows.source} line")
    return dates


def update_times_of(channel: Channel) -> Ints:
    """Each day's UpdateDateTime as a number like 20230801000000, or 0 where it is missing or rounded."""
    cells = channel.rows.take(np.array(channel.days), 5 + DAY // channel.step).to_pylist()
    return np.array([int(cell.ljust(14, "0")) if re.fullmatch("[0-9]{12,14}", cell) else 0 for cell in cells])


def numbers_in(cells: pa.Array, channel: Channel, per_day: int, settings: MeterSettings) -> Floats:
    if settings.decimal != "comma" and (values := plain_numbers(cells)) is not None:
        return values
    # The format has no thousands separators, so a comma inside a cell is a decimal mark.
    decimal = settings.decimal or find_decimal([cells]) or ("comma" if channel.rows.delimiter == ";" else "point")
    cure = 'Set meters.decimal to "point" or "comma".'
    return parse_numbers(
        cells, decimal, bool(settings.decimal), lambda cell: channel.rows.place(channel.days[cell // per_day]), cure
    )


def quality_of(channel: Channel, per_day: int) -> np.ndarray:
    """The quality flags, [days, intervals]. A day's flag follows its readings, so this also checks their number."""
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
    return quality
