"""Read a meter file of any layout."""

from collections.abc import Iterator

import numpy as np

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.clock import ZoneClock
from feedermarket_core.readers.meters.day_rows import has_day_rows, read_day_rows
from feedermarket_core.readers.meters.interval_rows import read_interval_rows
from feedermarket_core.readers.meters.meters import Meters, MeterSeries
from feedermarket_core.readers.meters.names import is_header_word
from feedermarket_core.readers.meters.nem12 import first_record, read_nem12
from feedermarket_core.readers.meters.readings import Notes, Readings, natural_order
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.meters.traces import MOST_INTERVALS, combine
from feedermarket_core.readers.table import Rows, TableOptions, choose_table, read_sheets

__all__ = ["MeterSeries", "Meters", "read_meters"]


def read_meters(settings: MeterSettings, timezone: str) -> Meters:
    """Read `settings.file`. `timezone` is the clock of a file that does not state its own. Raises InputError."""
    clock = ZoneClock(timezone)
    notes = Notes()
    traces = []
    intervals_left = MOST_INTERVALS
    for parts in _read_layout(settings, timezone, notes):
        if not any((~np.isnan(part.kwh)).any() for part in parts):
            for part in parts:
                notes.gather("Meters without a reading, left out", part.meter)
            continue
        traces.append(combine(parts, settings, clock, notes, intervals_left))
        intervals_left -= len(traces[-1].net_kwh)
    if not traces:
        raise InputError(f"{settings.file}: holds no readings of active power or energy.")
    traces.sort(key=lambda trace: natural_order(trace.meter))
    step_minutes = min(trace.step for trace in traces) // 60
    return Meters(str(settings.file), tuple(trace.meter for trace in traces), step_minutes, notes.all(), tuple(traces))


def _read_layout(settings: MeterSettings, timezone: str, notes: Notes) -> Iterator[list[Readings]]:
    """Detect the layout, and read one meter at a time, so that a large file is never held in two forms."""
    if settings.file is None:
        raise InputError("meters.file: is missing.")
    options = TableOptions(settings.sheet, settings.decimal, settings.day_first, "meters")
    sheets = read_sheets(settings.file, options)
    for sheet in sheets:
        notes.say(sheet.note)
    if nem12 := [sheet for sheet in sheets if isinstance(sheet, Rows) and first_record(sheet) is not None]:
        for sheet in sheets:
            if sheet not in nem12:
                notes.gather("Left out, as not NEM12", sheet.source)
        return read_nem12(nem12, settings, notes)
    table = choose_table(sheets, is_header_word, options)
    if len(sheets) > 1:
        notes.say(f"Of {len(sheets)} sheets or files, {table.source} is read (see meters.sheet).")
    return (read_day_rows if has_day_rows(table) else read_interval_rows)(table, settings, timezone, notes)
