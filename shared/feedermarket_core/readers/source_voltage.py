"""Read a table of the source's voltage over time."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.readers.series.context import Context, Kind
from feedermarket_core.readers.series.levels import candidates_in, read_levels
from feedermarket_core.readers.series.read import SeriesTable, open_series
from feedermarket_core.readers.series.settings import SeriesSettings
from feedermarket_core.readers.table import name_key, read_sheets

_ALL_PHASES = "v_pu"
_EACH_PHASE = ["v_a_pu", "v_b_pu", "v_c_pu"]
_ROLES = {name_key(name): name for name in (_ALL_PHASES, *_EACH_PHASE)}
_PLAUSIBLE_PU = 0.5, 1.5
_VOLTAGES = Kind(
    "",
    "source voltage",
    lambda name: _ROLES.get(name_key(name)),
    is_level=True,
    example="feeder.source_file has no settings. Give it evenly spaced times like 2012-07-01 13:30, or times of day.",
    usual_stamp="start",
)


def read_source_voltage(path: Path, timeline: Timeline) -> tuple[Floats, list[str]]:
    """The mean voltage of the phases a, b and c in each step, [3, steps] in pu, and notes for the user."""
    context = Context(_VOLTAGES, SeriesSettings(), timeline.timezone)
    with context.questions:
        table = _with_decimal_mark(open_series(read_sheets(path), context))
        chosen = sorted(
            (each for each in candidates_in(table, _ALL_PHASES) if each.role), key=lambda each: each.role or ""
        )
        if [each.role for each in chosen] not in ([_ALL_PHASES], _EACH_PHASE):
            raise InputError(
                f"{table.cells.source}: needs either the column v_pu, or all of v_a_pu, v_b_pu and v_c_pu. Its columns "
                f"are {', '.join(table.cells.names[:20])}."
            )
        levels = read_levels(table, chosen)
    low, high = _PLAUSIBLE_PU
    if (implausible := (levels.values < low) | (levels.values > high)).any():
        phase, at = np.argwhere(implausible)[0]
        raise InputError(
            f"{levels.place(phase, at)}, column {chosen[phase].column.label}: is {levels.values[phase, at]:g}. "
            f"Give a voltage in pu, from {low:g} to {high:g}."
        )
    v_pu, notes = levels.means_by_step(timeline)
    return np.broadcast_to(v_pu, (len(_EACH_PHASE), timeline.steps)).copy(), [*context.notes.all(), *notes]


def _with_decimal_mark(table: SeriesTable) -> SeriesTable:
    """The table with its decimal mark set. No voltage in pu has thousands, so 1.000 and 1,000 are both one."""
    cells = table.cells
    columns = [column for column in table.columns if _VOLTAGES.role_of(column.name)] or table.columns
    has_commas = any("," in text for column in columns for text in cells.labels(column.index)[0])
    return replace(
        table, cells=replace(cells, options=replace(cells.options, decimal="comma" if has_commas else "point"))
    )
