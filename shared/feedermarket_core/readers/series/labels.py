"""The columns that give a row its meter, channel, unit and quality, and the groups into which they split a table."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.columns import Column, filled_texts, without_zero_decimal
from feedermarket_core.readers.series.context import OTHER, Context
from feedermarket_core.readers.series.notes import some_of
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.readings import rows_by_code
from feedermarket_core.readers.table import InputTable, name_key

_SHARE_OF_REPEATS = 0.1  # of the rows. Fewer repeated times come from a clock change or an overlap
_MOST_CHANNELS = 200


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
        """The role of each, by its position."""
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
        if self.quality is not None:
            flags, index = cells.labels(self.quality.index)
            counts = sorted(zip(flags, np.bincount(index), strict=True))
            if told := some_of(f"{flag!r} on {count:,}" for flag, count in counts if flag):
                context.notes.say(f"Rows with a flag in {self.quality.label} are used as they are: {told}.")


def _may_label(cells: InputTable, column: Column) -> bool:
    """A column "house" full of fractions is that house's readings, and an "id" that never repeats counts the rows."""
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


def with_channel_by_content(
    labels: Labels,
    groups: list[Group],
    cells: InputTable,
    spare: list[Column],
    values: list[Column],
    times: Ints,
    context: Context,
) -> Labels:
    """The labels, with any column that tells apart the rows of one time, or that alone says what the `values` are.

    `spare` is the columns that could. One whose texts name no flow is asked about.
    """
    if (meter := labels.meter) and not (meter.role or labels.channel or context.first_release):
        found = {context.kind.role_of(group.meter) for group in groups[:_MOST_CHANNELS]}
        if found & {"load", "import"} and found & {"solar", "export"} and name_key(meter.name) in ("name", "id"):
            return replace(labels, meter=None, channel=meter, is_guess=True)
    if not spare:
        return labels
    code = np.zeros(len(cells), np.int64)
    for number, group in enumerate(groups):
        code[group.rows] = number
    keys = code * (np.ptp(times) + 1) + (times - times.min())
    repeats = 0 if _rises(keys) else len(keys) - len(np.unique(keys))
    may_replace = labels.channel is None or (len({group.channel for group in groups}) == 1 and not labels.channel.role)
    if repeats > _SHARE_OF_REPEATS * len(keys):
        if not (separating := _separating(cells, spare, keys, repeats)):
            return labels
        for column in separating:
            texts = filled_texts(cells, column)
            if may_replace and len(texts) <= _MOST_CHANNELS and _names_flows(texts, context):
                return replace(labels, channel=column, is_guess=True)
        if getattr(context.settings, "duplicates", "refuse") == "refuse" and _differ(cells, values, keys):
            _ask_about(cells, separating[0], context)
            return (
                replace(labels, meter=separating[0]) if labels.meter is None else replace(labels, channel=separating[0])
            )
    elif labels.channel is None and not context.kind.is_level and len(values) <= 1:
        return _with_description(labels, cells, spare, values, context)
    return labels


def _names_flows(texts: list[str], context: Context) -> bool:
    roles = set(map(context.kind.role_of, texts))
    return roles >= {"import", "export"} if context.kind.is_level else roles not in ({None}, {OTHER})


def _rises(keys: Ints) -> bool:
    return bool((np.diff(keys) > 0).all())


def _separating(cells: InputTable, spare: list[Column], keys: Ints, repeats: int) -> list[Column]:
    """The columns that tell most rows of one key apart, with the fewest texts first. A row's number does not count."""
    key_of = np.unique(keys, return_inverse=True)[1]
    found = []
    for column in spare[:_MOST_CHANNELS]:
        texts, index = cells.labels(column.index)
        if 1 < len(texts) <= max(len(cells) // 2, 3):
            left = len(keys) - len(np.unique(key_of * len(texts) + index))
            if left <= 0.6 * repeats:
                found.append((left, len(texts), column.index, column))
    return [column for *_, column in sorted(found)]


def _differ(cells: InputTable, values: list[Column], keys: Ints) -> bool:
    """Whether rows of one key have different values. Two downloads that overlap do not."""
    order = np.argsort(keys, kind="stable")
    same_key = np.diff(keys[order]) == 0
    by_column = (cells.labels(column.index)[1][order] for column in values[:_MOST_CHANNELS])
    return not values or any((np.diff(index)[same_key] != 0).any() for index in by_column)


def _ask_about(cells: InputTable, column: Column, context: Context) -> None:
    section, questions = context.section, context.questions
    texts = some_of(map(repr, filled_texts(cells, column)))
    doubt = f"{cells.source}: rows of the same time differ in {column.label}, which has {texts}."
    if context.kind.is_level:
        questions.ask("label", doubt, f"Choose the rows that count in {section}.where.")
        questions.offer_in("where", column.key, Entry(comment=f"one of {texts}"))
        return
    advice = (
        f'In {section}.columns, set it to "meter" if these are homes, to "channel" if they are flows of a home, or to '
        f'"time" if they number the intervals of a day. If only some rows count, choose them in {section}.where.'
    )
    questions.ask("label", doubt, advice)
    questions.offer_in("columns", column.key, Entry(comment='"meter", "channel" or "time"'))


def _with_description(
    labels: Labels, cells: InputTable, spare: list[Column], values: list[Column], context: Context
) -> Labels:
    """The labels, with a column such as `Read Type` as the channel if nothing else says what the values are."""
    is_known = any(column.role or context.kind.role_of(column.name) for column in values)
    is_known |= bool(getattr(context.settings, "sign", None))
    for column in spare:
        texts = filled_texts(cells, column)
        if len(texts) > _MOST_CHANNELS or context.first_release:
            continue
        roles = set(map(context.kind.role_of, texts))
        is_two_way = "export" in roles and bool(roles & {"import", "load"})
        if is_two_way or (len(texts) == 1 and not is_known and roles - {None, OTHER}):
            return replace(labels, channel=column, is_guess=True)
    return labels
