"""Tables with a row per interval: wide (a column per meter) or long (a column that names the meter)."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters import names
from feedermarket_core.readers.meters.clock import DAY, ZoneClock
from feedermarket_core.readers.meters.clock_changes import WallTimeConverter
from feedermarket_core.readers.meters.columns import Group, Labels, Quantity, check_widths, group_meaning
from feedermarket_core.readers.meters.readings import Notes, Readings
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.meters.stamps import (
    Stamps,
    check_spacing,
    closing_midnights,
    find_stamp,
    find_step,
    read_stamps,
    usual_distance,
)
from feedermarket_core.readers.meters.value_columns import ValueColumn, value_columns
from feedermarket_core.readers.table import InputTable


def read_interval_rows(
    table: InputTable, settings: MeterSettings, timezone: str, notes: Notes
) -> Iterator[list[Readings]]:
    table = _with_units_row(table)
    labels = Labels.of(table, settings)
    stamps = read_stamps(table, labels.columns, settings, notes)
    columns = value_columns(table, labels, labels.columns | stamps.columns, settings, notes)
    check_widths(table, max(column.index for column in columns), 0, "cells")
    meters = list(labels.by_meter(table))
    groups = [group for meter in meters for group in meter]

    usual = Counter(filter(None, (usual_distance(stamps.seconds[group.rows]) for group in groups)))
    file_step = max(usual, key=lambda step: (usual[step], -step), default=None)
    steps = {group: find_step(table, stamps, group.rows, file_step) for group in groups}
    closing = np.concatenate([g.rows[closing_midnights(stamps.wall[g.rows], steps[g])] for g in groups])
    at_end = (
        find_stamp(table, stamps, min(steps.values()), bool(len(closing)), ZoneClock(timezone), settings, notes)
        == "end"
    )
    if at_end:
        stamps = _with_closing_midnights(table, stamps, closing, groups, settings, notes)
    converter = _converter(stamps, settings, timezone, notes)
    labels.tell_quality(table, notes)

    source = f"{table.source} {table.line_word}"
    indices = [column.index for column in columns]
    numbers = dict(zip(indices, table.matrix(indices).T, strict=True))
    columns_by_meter: dict[str, list[ValueColumn]] = {}
    for column in columns:
        columns_by_meter.setdefault(column.meter, []).append(column)

    def read(meter: str, group: Group, column: ValueColumn) -> Iterator[Readings]:
        rows = group.rows
        step = steps[group]
        place = table.place(rows[0])
        name = " ".join(filter(None, [group.channel, column.name]))
        meaning = group_meaning(group, column.meaning, table, settings)
        if meaning.other:
            notes.gather("Left out, as not active power or energy", repr(f"{group.channel} {group.unit}".strip()))
            return
        values = numbers[column.index][rows]
        present = ~np.isnan(values)
        if meaning.role in ("solar", "export") and not present.any():
            notes.gather(f"Meters whose {meaning.role} is blank throughout, taken to have none", meter)
            return
        quantity = Quantity.of(name, meaning, place, settings, notes)
        check_spacing(table, stamps, rows[present], step, name)
        kwh = quantity.kwh(values, step, place, settings, notes)
        starts = stamps.seconds[rows] - (step if at_end else 0)
        extra = group.channel.upper() == "CL"
        readings = Readings(meter, name, quantity.role, step, starts, kwh, table.lines[rows], source, extra)
        yield converter.from_stamps(readings, at_end) if converter else readings

    for meter in meters:
        for meter_in_header, meter_columns in columns_by_meter.items():
            name = meter_in_header if labels.meter is None else meter[0].meter
            yield [part for group in meter for column in meter_columns for part in read(name, group, column)]


def _with_units_row(table: InputTable) -> InputTable:
    """The table, with a first row of units joined to the column names. Data loggers write such a row."""
    first = table.row(0)
    if len(table) < 2 or any(map(str.isdigit, "".join(first))) or not any(names.meaning(cell).unit for cell in first):
        return table
    units = [names.meaning(cell).unit or cell for cell in first]
    joined = tuple(
        f"{name} {unit}" if names.meaning(unit).unit or names.meaning(unit).other else name
        for name, unit in zip(table.names, units, strict=True)
    )
    return replace(table.select(np.arange(1, len(table))), names=joined)


def _with_closing_midnights(
    table: InputTable, stamps: Stamps, closing: Ints, groups: list[Group], settings: MeterSettings, notes: Notes
) -> Stamps:
    """The times, with 0:00 read as 24:00 where the file or `meters.midnight_ends_date` says that it is."""
    wall = stamps.wall
    chosen = settings.midnight_ends_date
    opens_at_midnight = wall.min() % DAY == 0
    if chosen is None and (len(closing) or (opens_at_midnight and stamps.date_apart)):
        moves = np.sign(np.concatenate([np.diff(wall[group.rows]) for group in groups]))
        if abs(moves.sum()) < 0.8 * np.count_nonzero(moves):
            raise InputError(
                f"{table.place(int(np.argmax(wall % DAY == 0)))}: in unsorted rows, an interval that ends at 0:00 "
                "may be the last of its date or of the date before. Set meters.midnight_ends_date to true or false."
            )
    if chosen or (chosen is None and len(closing)):
        notes.say("An interval that ends at 0:00 is read as the last of the date beside it.")
        return replace(stamps, wall=np.where(wall % DAY == 0, wall + DAY, wall))
    if opens_at_midnight and chosen is None:
        notes.say(
            "An interval that ends at 0:00 is read as the last of the day before (see meters.midnight_ends_date)."
        )
    return stamps


def _converter(stamps: Stamps, settings: MeterSettings, timezone: str, notes: Notes) -> WallTimeConverter | None:
    """The converter from the file's wall clock, or None where every time has a UTC offset."""
    if stamps.offset is not None:
        notes.say(
            "Times carry their own UTC offsets" + (", so meters.timezone is not used." if settings.timezone else ".")
        )
        return None
    clock = ZoneClock(settings.timezone or names.zone_in(stamps.name) or timezone)
    notes.say(f"Times are on the clock of {clock.name}.")
    return WallTimeConverter(clock, notes)
