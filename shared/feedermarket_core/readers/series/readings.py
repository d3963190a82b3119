"""The common form that every layout is read into, and the limits on its times."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.series.clock import wall_text

MOST_YEARS = 30
MOST_INTERVALS = 100_000_000
_LARGEST = 1e30
_YEARS = np.array(["1900", "2200"], "datetime64[s]").astype(np.int64)


@dataclass(frozen=True, eq=False)
class Readings:
    """The values of one series in intervals of one length. Running totals have become amounts."""

    meter: str  # empty for a series that is no meter's
    name: str
    step: int  # seconds
    starts: Ints  # [n] seconds since 1970
    values: Floats  # [n] NaN where missing
    lines: Ints  # [n]
    source: str  # the start of a place in a message, such as "meters.csv line"

    def place(self, index: int) -> str:
        return f"{self.source} {self.lines[index]}"


def check_span(wall: Ints, lines: Ints, source: str) -> None:
    """Refuse dates that suggest a mistyped year, before memory is allocated for the time between them."""
    first, last = int(wall.argmin()), int(wall.argmax())
    if wall[last] - wall[first] > MOST_YEARS * 366 * DAY:
        raise InputError(
            f"{source} {lines[first]} has {wall_text(wall[first])}, and {source.split()[-1]} {lines[last]} has "
            f"{wall_text(wall[last])}: more than the limit of {MOST_YEARS} years apart. Is a year mistyped?"
        )
    if wall[first] < _YEARS[0] or wall[last] > _YEARS[1]:
        outside = first if wall[first] < _YEARS[0] else last
        raise InputError(f"{source} {lines[outside]}: {wall_text(wall[outside])} is not in the years 1900 to 2199.")


def check_magnitude(values: Floats, place: Callable[[int], str]) -> None:
    """Refuse a value that no sum could hold, such as a logger's mark for a fault. `place` takes its flat index."""
    if values.size and max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None)) > _LARGEST:
        at = int(np.argmax(np.abs(values) > _LARGEST))
        raise InputError(f"{place(at)}: {values.flat[at]:g} is too large. Correct it, or leave the cell empty.")


def is_valid_step(step: int, is_level: bool) -> bool:
    return step > 0 and step % 60 == 0 and (step <= DAY if is_level else 3600 % step == 0)


def check_step(step: int, place: str, is_level: bool = False) -> None:
    if not is_valid_step(step, is_level):
        rule = "up to a day" if is_level else "that divides an hour, such as 5, 15, 30 or 60"
        raise InputError(
            f"{place}: readings are {step / 60:g} minutes apart. They must be a whole number of minutes {rule}."
        )


def rows_by_code(codes: Ints) -> list[Ints]:
    """The rows of each distinct code, in the file's order."""
    keys = codes.astype(np.uint16) if codes.max() < 1 << 16 else codes  # NumPy sorts 16 bits by radix, far faster
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
