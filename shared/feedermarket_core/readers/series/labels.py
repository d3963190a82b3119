"""The columns that give a row its meter, channel, unit and quality, and the groups into which they split a table."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.columns import Column, without_zero_decimal
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.readings import rows_by_code
from feedermarket_core.readers.table import InputTable, name_key


@dataclass(frozen=True, eq=False)
class Group:
    """The rows that share a meter, a channel and a unit. Each is blank if no column gives it."""

    meter: str
    channel: str
    unit: str
    rows: Ints


@dataclass(frozen=True)
class Labels:
    """The columns that give a row's meter, channel, unit and quality flag."""

    meter: Column | None = None
    channel: Column | None = None
    unit: Column | None = None
    quality: Column | None = None
    is_guess: bool = False  # the channel's column is known only by what is in it

    @classmethod
    def by_name(cls, cells: InputTable, columns: list[Column], context: Context) -> "Labels":
        """The label columns that the user states, or whose names are known."""
        by_key: dict[str, list[Column]] = {}
        for column in columns:
            by_key.setdefault(f"={column.role}" if column.role else name_key(column.name), []).append(column)

        def find(role: str, known: tuple[str, ...]) -> Column | None:
            if len(stated := by_key.get(f"={role}", [])) > 1:
                both = " and ".join(column.label for column in stated[:2])
                raise InputError(f'{context.section}.columns: {both} both have the role "{role}". Keep one.')
            named = (by_key[name][0] for name in known if len(by_key.get(name, ())) == 1)
            return stated[0] if stated else next((column for column in named if _may_label(cells, column)), None)

        has_meters = not context.kind.is_level  # beside a price, a type or a name only describes the row
        return cls(
            find("meter", names.METER_NAMES if has_meters else ()),
            find("channel", names.CHANNEL_NAMES if has_meters else ()),
            find("unit", names.UNIT_NAMES),
            find("quality", names.QUALITY_NAMES if has_meters else ()),
        )

    @property
    def columns(self) -> dict[int, str]:
        """The role of each label column, by its position."""
        roles = {"meter": self.meter, "channel": self.channel, "unit": self.unit, "quality": self.quality}
        return {column.index: role for role, column in roles.items() if column is not None}

    def groups(self, cells: InputTable, times: Ints | None, context: Context) -> list[Group]:
        """The table's series, in the order in which their meters come. `times` is each row's, if it has any."""
        channels, channel_of = _folded(cells, self.channel)
        units, unit_of = _folded(cells, self.unit)
        meters, meter_of = [""], np.zeros(len(cells), np.int64)
        if self.meter is not None:
            meters, meter_of = _meters(cells, self.meter, channel_of, times, context)
        code = (meter_of * len(channels) + channel_of) * len(units) + unit_of
        return [
            Group(meters[meter_of[rows[0]]], channels[channel_of[rows[0]]], units[unit_of[rows[0]]], rows)
            for rows in rows_by_code(code)
        ]

    def tell_quality(self, cells: InputTable, context: Context) -> None:
        """Add a note that counts the rows with each quality flag."""
        if self.quality is not None:
            flags, index = cells.labels(self.quality.index)
            counts = sorted(zip(flags, np.bincount(index), strict=True))
            if told := listed(f"{flag!r} on {count:,}" for flag, count in counts if flag):
                context.notes.say(f"Rows with a flag in {self.quality.label} are used as they are: {told}.")


def _may_label(cells: InputTable, column: Column) -> bool:
    """Whether a column's content suits a label.

    A column "house" full of fractions has that house's readings, and an "id" that never repeats only numbers the rows.
    """
    top = cells.columns[column.index][:1000]
    if pc.match_substring_regex(top, r"^-?\d*[.,]\d*[1-9]").true_count:
        return False
    is_row_number = name_key(column.name) == "id" and len(cells.names) < 12 and len(top) > 1
    return not (is_row_number and len(pc.unique(cells.columns[column.index])) == len(cells))


def _folded(cells: InputTable, column: Column | None) -> tuple[list[str], Ints]:
    """A column's texts, and each row's index into them. "gc" and "GC" are one channel, and are not added up as two."""
    if column is None:
        return [""], np.zeros(len(cells), np.int64)
    texts, index = cells.labels(column.index)
    folded = {text.casefold(): at for at, text in enumerate(texts)}
    return texts, np.array([folded[text.casefold()] for text in texts])[index]


def _meters(
    cells: InputTable, column: Column, channel_of: Ints, times: Ints | None, context: Context
) -> tuple[list[str], Ints]:
    """The meters, and each row's index into them.

    Ids that differ only in letter case are one meter, in its commonest spelling, unless they have the same times.
    """
    texts, index = cells.labels(column.index)
    if "" in texts:
        raise InputError(f"{cells.place(int(np.argmax(index == texts.index(''))), column.index)}: names no meter.")
    texts = [without_zero_decimal(text) for text in texts]
    counts = Counter(text.casefold() for text in texts)
    if len(counts) == len(texts):
        return texts, index
    rows_of = rows_by_code(index)
    keys = np.arange(len(cells)) if times is None else times * (channel_of.max() + 1) + channel_of
    merged = np.arange(len(texts))
    commonest: dict[str, int] = {}
    for at in sorted(range(len(texts)), key=lambda at: -len(rows_of[at])):
        main = commonest.setdefault(texts[at].casefold(), at)
        if texts[main] == texts[at]:
            merged[at] = main
        elif context.first_release or np.isin(keys[rows_of[at]], keys[rows_of[main]]).sum() > len(rows_of[at]) / 2 + 1:
            context.notes.gather("Read as two meters, as both have readings at the same times", _both(texts, main, at))
        else:
            merged[at] = main
            context.notes.gather("Read as one meter, spelled in two ways", _both(texts, main, at))
    return texts, merged[index]


def _both(texts: list[str], one: int, other: int) -> str:
    return f"{texts[one]!r} and {texts[other]!r}"
