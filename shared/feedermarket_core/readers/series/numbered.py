"""Intervals that are numbered within their day, as settlement periods are."""

import re

import numpy as np
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.clock import ZoneClock
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.time_columns import TimeCells, usual_count
from feedermarket_core.readers.table import InputTable


def starts_of_numbered(cells: InputTable, dates: Ints, numbers: TimeCells, clock: ZoneClock, context: Context) -> Ints:
    """Each interval's start in wall time, from its date and its number, which counts from 1 or from 0."""
    is_number = pc.match_substring_regex(numbers.cells, r"^\d{1,4}$").to_numpy(zero_copy_only=False)
    if not is_number.all():
        row = int(is_number.argmin())
        place = cells.place(row, numbers.column.index)
        raise InputError(f"{place}: {numbers.cells[row].as_py()[:60]!r} is not the number of an interval.")
    number = pc.cast(numbers.cells, "int64").to_numpy()
    first = int(number.min() > 0)
    step = _step(cells, numbers, int(number.max()) + 1 - first, context)
    context.notes.say(f"{numbers.column.label} numbers the {step // 60}-minute intervals of each day from {first}.")
    since_midnight = (number - first) * step
    if not first and (context.settings.stamp or names.stamp_in(numbers.name)) == "end":
        since_midnight -= step

    days, day_of = np.unique(dates, return_inverse=True)
    lengths = np.zeros(len(days), np.int64)
    np.maximum.at(lengths, day_of, (number + 1 - first) * step)
    midnights = clock.instants(days)[0]
    if (too_long := lengths > np.maximum(clock.instants(days + DAY)[0] - midnights, DAY)).any():
        place = cells.place(int(np.argmax(too_long[day_of])))
        doubt = f"{place}: this day has more {step // 60}-minute intervals than it has in {clock.name}."
        context.questions.ask_for("timezone", doubt, f"Set {context.section}.timezone to the file's clock.")
    # Where a day has more or fewer numbers than usual, they count the time that has passed and not the wall clock.
    return np.where(lengths[day_of] == DAY, dates + since_midnight, clock.wall(midnights[day_of] + since_midnight))


def _step(cells: InputTable, numbers: TimeCells, count: int, context: Context) -> int:
    """The length of an interval in seconds, where a day has at most `count`."""
    if context.settings.interval_minutes:
        return 60 * context.settings.interval_minutes
    if count <= 25 and re.search(r"(?i)(?<!half)(?<!half.)hour", numbers.name):
        return 3600
    if per_day := usual_count(count):
        return DAY // per_day
    doubt = f"{cells.source}: {numbers.column.label} numbers {count} intervals in a day, of unknown length."
    context.questions.ask_for("interval_minutes", doubt, f"Set {context.section}.interval_minutes.")
    return 60
