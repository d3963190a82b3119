"""Read a meter file of any layout."""

from collections.abc import Iterator

import numpy as np

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.context import MeterContext
from feedermarket_core.readers.meters.flows import Flow
from feedermarket_core.readers.meters.meters import Meters
from feedermarket_core.readers.meters.nem12 import read_nem12
from feedermarket_core.readers.meters.nem12_records import first_record
from feedermarket_core.readers.meters.plausibility import PlausibilityChecks
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.meters.tables import MeterTable
from feedermarket_core.readers.meters.traces import combine
from feedermarket_core.readers.series.notes import natural_order
from feedermarket_core.readers.series.read import open_series
from feedermarket_core.readers.series.readings import MOST_INTERVALS
from feedermarket_core.readers.table import Rows, read_sheets


def read_meters(settings: MeterSettings, timezone: str, first_release: bool = False) -> Meters:
    """Read `settings.file`. `timezone` is the run's, and `Context` explains `first_release`. Raises InputError."""
    context = MeterContext(settings, timezone, first_release)
    traces = []
    intervals_left = MOST_INTERVALS
    with context.questions:
        meters, checks = _open(context)
        for flows in meters:
            if not any((~np.isnan(part.values)).any() for flow in flows for part in flow.parts):
                for flow in flows:
                    context.notes.gather("Meters without a reading, left out", flow.meter)
                continue
            traces.append(combine(flows, context, intervals_left))
            intervals_left -= len(traces[-1].net_kwh)
            if not first_release:
                checks.add(flows, traces[-1])
        checks.check()
    if not traces:
        raise InputError(f"{settings.file}: holds no readings of active power or energy.")
    traces.sort(key=lambda trace: natural_order(trace.meter))
    notes = context.notes
    return Meters(str(settings.file), notes.all(), tuple(notes.warnings.values()), notes.roles, tuple(traces))


def _open(context: MeterContext) -> tuple[Iterator[list[Flow]], PlausibilityChecks]:
    """The flows of each meter in turn, and the checks that suit the file's layout."""
    if (path := context.settings.file) is None:
        raise InputError("meters.file: is missing.")
    sheets = read_sheets(path, context.options)
    if nem12 := [sheet for sheet in sheets if isinstance(sheet, Rows) and first_record(sheet) is not None]:
        for sheet in sheets:
            context.notes.say(sheet.note)
            if sheet not in nem12:
                context.notes.gather("Left out, as not NEM12", sheet.source)
        return read_nem12(nem12, context), PlausibilityChecks(
            str(path), context, is_clock_assumed=False, may_repeat_flows=False
        )
    table = open_series(sheets, context)
    checks = PlausibilityChecks(
        table.cells.source, context, is_clock_assumed=table.is_clock_assumed, may_repeat_flows=True
    )
    return MeterTable(table, context).flows(), checks
