"""Turn a table whose columns are dates, or the numbered intervals of a day, into one with a row per interval."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.columns import Column
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.settings import ColumnSettings
from feedermarket_core.readers.series.shapes import shape_of
from feedermarket_core.readers.series.time_columns import usual_count
from feedermarket_core.readers.table import InputTable, name_key
from feedermarket_core.readers.table.rows import check_size
from feedermarket_core.readers.table.table import check_widths

_INTERVAL_WORDS = r"(?:h|hr|he|hh|hour|hourending|interval|int|period|p|t|tp|v|val|value|reading|usage|k?wh?)*"
_ROWS_SEARCHED = 50


def unpivoted(cells: InputTable, columns: list[Column], context: Context) -> tuple[InputTable, list[Column]]:
    """The table with a row per interval, and its columns. Any other table is returned as it is."""
    free = [column for column in columns if not column.role]
    dated = [column for column in free if column.name[:1].isalnum() and shape_of(column.name) == "date"]
    top = [cells.row(row) for row in range(min(len(cells), _ROWS_SEARCHED))]
    dates = [row[at] for row in top for at in range(min(len(row), _ROWS_SEARCHED)) if shape_of(row[at]) == "date"]
    has_clock = any(shape_of(cell) == "clock" for cell in top[0])
    if dated and not dates:
        context.notes.say("A table with a column per date.")
        row, at = np.divmod(np.arange(len(cells) * len(dated)), len(dated))
        if has_clock:  # so that time runs on
            at, row = np.divmod(np.arange(len(row)), len(cells))
        return _stacked(cells, columns, {column: column.name for column in dated}, row, at, "date", "")
    if has_clock or not all(re.fullmatch(r"[^:]*|.*[ T]0?0:00(:00)?", date) for date in dates):
        return cells, columns
    if not dates and not any(names.names_time(column.name) for column in columns):
        return cells, columns
    if not (numbered := _intervals_of_a_day(free, context)):
        return cells, columns
    first, *_, last = in_order = list(numbered)
    context.notes.say(f"A table with a row per day, whose intervals are {first.label} to {last.label}.")
    # Further columns, or one number twice, are filled only on the day on which clocks go back.
    per_day = usual_count(len(numbered)) or len(numbered)
    numbers = np.array(list(numbered.values()))
    is_extra = (numbers > per_day) | (np.diff(numbers, prepend=0) == 0)
    check_widths(cells, in_order[np.flatnonzero(~is_extra)[-1]].index, first.index, "readings")
    counts = np.ones((len(cells), len(numbered)), bool)
    for extra in np.flatnonzero(is_extra):
        is_unused = pc.is_in(cells.columns[in_order[extra].index], pa.array(["", "0", "-"]))
        counts[:, extra] = ~is_unused.to_numpy(zero_copy_only=False)
    meaning = names.meaning(first.name)
    times = {column: str(number) for column, number in numbered.items()}
    row, at = np.nonzero(counts)
    return _stacked(cells, columns, times, row, at, "period", " ".join(filter(None, (meaning.role, meaning.unit))))


def _intervals_of_a_day(columns: list[Column], context: Context) -> dict[Column, int]:
    """The columns such as H1 to H24, each with its number from 1.

    With `interval_minutes`, they are any that are named alike and are as many as a day has intervals.
    """
    alike: dict[str, list[Column]] = {}
    for column in columns:
        alike.setdefault(re.sub(r"\d+([ab]$)?", "", name_key(column.name)), []).append(column)
    word, found = max(alike.items(), key=lambda item: len(item[1]), default=("", []))
    per_day = usual_count(len(found))
    numbers = [int(number[0]) if (number := re.search(r"\d{1,4}", column.name)) else -1 for column in found]
    is_numbered = (
        per_day is not None
        and numbers[0] in (0, 1)
        and set(np.diff(numbers)) <= {0, 1}
        and np.ptp(numbers) >= per_day - 1
    )
    if minutes := context.settings.interval_minutes:
        fits = len(found) > 1 and (per_day or len(found)) * minutes * 60 == DAY
    else:
        fits = is_numbered and bool(re.fullmatch(_INTERVAL_WORDS, word[:60]))
    if not fits:
        return {}
    return {column: numbers[at] + 1 - numbers[0] if is_numbered else at + 1 for at, column in enumerate(found)}


def _stacked(
    cells: InputTable, columns: list[Column], times: dict[Column, str], row: Ints, at: Ints, name: str, value_name: str
) -> tuple[InputTable, list[Column]]:
    """The table with one column of values in place of those in `times`, and a column `name` that gives their times.

    For each new row, `row` is the old row, and `at` is the old column's position in `times`.
    """
    kept = [column for column in columns if column not in times and not names.meaning(column.name).total]
    check_size(len(row) * (len(kept) + 2), cells.source)
    values = pa.concat_arrays([cells.columns[column.index] for column in times]).take(at * len(cells) + row)
    new = [replace(column, index=index) for index, column in enumerate(kept)]
    new += [
        Column(len(new), name, "", ColumnSettings(role="time")),
        Column(len(new) + 1, value_name or "readings", "", is_stacked=True),
    ]
    table = replace(
        cells,
        names=tuple(column.name for column in new),
        columns=(
            *(cells.columns[column.index].take(row) for column in kept),
            pa.array(list(times.values())).take(at),
            values,
        ),
        lines=cells.lines[row],
        widths=np.full(len(row), len(new)),
    )
    return table, new
