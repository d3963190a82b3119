"""The common form that every layout of meter data is read into, and the notes for the user."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.clock import DAY, wall_text
from feedermarket_core.readers.meters.settings import Role

MOST_YEARS = 30
_YEARS = np.array(["1900", "2200"], "datetime64[s]").astype(np.int64)
_NAMES_SHOWN = 5


@dataclass(frozen=True, eq=False)
class Readings:
    """The readings of one channel of one meter, all of one interval length, in the file's order."""

    meter: str
    channel: str
    role: Role
    step: int  # seconds
    starts: Ints  # [n] seconds since 1970
    kwh: Floats  # [n] NaN where missing; a net reading is positive for import
    lines: Ints  # [n]
    source: str  # the start of a place in a message, such as "meters.csv line"
    extra: bool = False  # a circuit that may be added or removed, such as controlled load

    def place(self, index: int) -> str:
        return f"{self.source} {self.lines[index]}"


@dataclass
class Notes:
    """Sentences on how a file was read. What happens to many meters is told once, with a count."""

    sentences: list[str] = field(default_factory=list)
    _lists: dict[str, set[str]] = field(default_factory=dict)
    _counts: dict[str, Counter[str]] = field(default_factory=dict)

    def say(self, sentence: str) -> None:
        """Add a sentence, once."""
        if sentence and sentence not in self.sentences:
            self.sentences.append(sentence)

    def gather(self, what: str, name: str) -> None:
        """Add a name to the note "`what`: names"."""
        self._lists.setdefault(what, set()).add(name)

    def count(self, what: str, meter: str, number: int) -> None:
        """Add to the note "`what`: total, of these meters"."""
        if number:
            self._counts.setdefault(what, Counter())[meter] += int(number)

    def all(self) -> tuple[str, ...]:
        counted = [f"{what}: {count.total():,}, of {name_meters(count)}." for what, count in self._counts.items()]
        listed = [f"{what}: {some_of(sorted(names, key=natural_order))}." for what, names in self._lists.items()]
        return (*self.sentences, *sorted(listed), *sorted(counted))


def natural_order(name: str) -> tuple[list[str], str]:
    """A sort key that puts meter 2 before meter 10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", name.casefold())], name


def some_of(names: Iterable[str]) -> str:
    """The first few names with commas between, and how many more there are."""
    listed = list(names)
    hidden = len(listed) - _NAMES_SHOWN
    return ", ".join(listed[:_NAMES_SHOWN]) + (f" and {hidden:,} more" if hidden > 0 else "")


def name_meters(ids: Iterable[str]) -> str:
    ordered = sorted(ids, key=natural_order)
    noun = "meters" if len(ordered) > 1 else "meter"
    return f"{noun} {some_of(ordered)}"


def check_span(wall: Ints, lines: Ints, source: str) -> None:
    """Refuse dates that suggest a mistyped year, before memory is allocated for the time between them."""
    first, last = int(wall.argmin()), int(wall.argmax())
    if wall[last] - wall[first] > MOST_YEARS * 366 * DAY:
        raise InputError(
            f"{source} {lines[first]} has {wall_text(wall[first])}, and {source.split()[-1]} {lines[last]} has "
            f"{wall_text(wall[last])}: more than the limit of {MOST_YEARS} years apart. Is a year mistyped?"
        )
    if wall[first] < _YEARS[0] or wall[last] > _YEARS[1]:
        raise InputError(f"{source} {lines[first]}: {wall_text(wall[first])} is not in the years 1900 to 2199.")


def check_step(step: int, place: str) -> None:
    if step <= 0 or step % 60 or 3600 % step:
        raise InputError(
            f"{place}: readings are {step / 60:g} minutes apart. They must be a whole number of minutes that divides "
            "an hour, such as 5, 15, 30 or 60."
        )


def groups(codes: Ints) -> list[Ints]:
    """The rows of each distinct code, in the file's order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
