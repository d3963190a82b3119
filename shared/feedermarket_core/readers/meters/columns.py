"""The columns that label a row of meter data, and the unit and sign of its readings, in either layout of table."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast, get_args

import numpy as np
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.readers.meters import names
from feedermarket_core.readers.meters.names import Meaning
from feedermarket_core.readers.meters.readings import Notes, groups, some_of
from feedermarket_core.readers.meters.settings import MeterSettings, Role, Unit, Use
from feedermarket_core.readers.table import InputTable, name_key

ONLY_METER = "1"
_KILO = {"k": 1.0, "W": 1e-3, "M": 1e3}


def to_kwh(unit: Unit, step: int) -> float:
    """The factor that converts a reading over `step` seconds to kWh."""
    return _KILO[unit[0]] * (1.0 if unit.endswith("h") else step / 3600)


def use_of(name: str, settings: MeterSettings) -> Use | None:
    """What `meters.columns` says that a column or channel holds, if it names it."""
    return next((use for key, use in settings.columns.items() if name_key(key) == name_key(name)), None)


def meaning_of(name: str, settings: MeterSettings, is_channel: bool = False) -> Meaning:
    """What a column or channel holds, judged by its name unless `meters.columns` says otherwise."""
    meaning = names.meaning(name)
    use = use_of(name, settings)
    if use in get_args(Role):
        return Meaning(role=cast(Role, use), unit=meaning.unit, rest=meaning.rest)
    if is_channel and re.fullmatch(r"(?i)[ebqk]\d", name):  # the suffixes of NEM12
        meaning = Meaning(role="import" if name[0] in "Ee" else "export", other=name[0] in "QqKk")
    return replace(meaning, other=True) if use == "ignore" else meaning


def check_named(settings: MeterSettings, known: list[str], source: str) -> None:
    """Refuse a name in `meters.columns` that is not one of the file's columns or channels."""
    keys = {name_key(name) for name in known}
    if unknown := [name for name in settings.columns if name_key(name) not in keys]:
        raise InputError(
            *(f"meters.columns: {source} has no column or channel {n!r}.{did_you_mean(n, known)}" for n in unknown)
        )


@dataclass(frozen=True, eq=False)
class Group:
    """The rows of one meter that share a channel and a unit."""

    meter: str
    channel: str
    unit: str
    rows: Ints


@dataclass(frozen=True)
class Labels:
    """The positions of the columns that give a row's meter, channel, unit and quality flag."""

    meter: int | None
    channel: int | None
    unit: int | None
    quality: int | None

    @classmethod
    def of(cls, table: InputTable, settings: MeterSettings) -> "Labels":
        uses = [use_of(name, settings) for name in table.names]
        keys = {name_key(name) for name, use in zip(table.names, uses, strict=True) if not use}

        def find(use: str, known: tuple[str, ...]) -> int | None:
            if use in uses:
                return uses.index(cast(Use, use))
            columns = (table.require(name) for name in known if name in keys)
            # A column "house" full of fractions is that house's readings.
            return next((column for column in columns if not _has_fractions(table, column)), None)

        found = cls(
            find("meter", names.METER_NAMES),
            find("channel", names.CHANNEL_NAMES),
            find("unit", names.UNIT_NAMES),
            find("quality", names.QUALITY_NAMES),
        )
        channels = [] if found.channel is None else table.labels(found.channel)[0]
        check_named(settings, [*table.names, *channels], table.source)
        return found

    @property
    def columns(self) -> set[int]:
        return {column for column in (self.meter, self.channel, self.unit, self.quality) if column is not None}

    def by_meter(self, table: InputTable) -> Iterator[list[Group]]:
        """For each meter, its rows grouped by channel and unit."""
        labels = []
        code = np.zeros(len(table), np.int64)  # the same for the rows of one group
        for column, default in ((self.meter, ONLY_METER), (self.channel, ""), (self.unit, "")):
            texts, index = ([default], np.zeros_like(code)) if column is None else table.labels(column)
            if column is not None and column == self.meter and "" in texts:
                raise InputError(f"{table.place(int(np.argmax(index == texts.index(''))), column)}: names no meter.")
            if column == self.meter:  # whole numbers that have passed through a column of floats
                texts = [re.sub(r"^(\d+)\.0$", r"\1", text) for text in texts]
            else:  # "gc" and "GC" are one channel, and must not be added up as two
                folded = {text.casefold(): at for at, text in enumerate(texts)}
                index = np.array([folded[text.casefold()] for text in texts])[index]
            labels.append((texts, index))
            code = code * len(texts) + index
        meters: dict[str, list[Group]] = {}
        for rows in groups(code):
            meter, channel, unit = (texts[index[rows[0]]] for texts, index in labels)
            meters.setdefault(meter, []).append(Group(meter, channel, unit, rows))
        yield from meters.values()

    def tell_quality(self, table: InputTable, notes: Notes) -> None:
        if self.quality is not None:
            flags, index = table.labels(self.quality)
            counts = sorted(zip(flags, np.bincount(index), strict=True))
            if told := some_of(f"{flag!r} on {count:,}" for flag, count in counts if flag):
                notes.say(f"Rows with a flag in {table.names[self.quality]!r} are used as they are: {told}.")


def _has_fractions(table: InputTable, column: int) -> bool:
    return pc.match_substring_regex(table.columns[column][:1000], r"^-?\d*[.,]\d*[1-9]").true_count > 0


@dataclass(frozen=True)
class Quantity:
    """A channel whose role, unit and sign are all known."""

    name: str
    role: Role
    unit: Unit
    flipped: bool  # the file has export positive

    @classmethod
    def of(cls, name: str, meaning: Meaning, place: str, settings: MeterSettings, notes: Notes) -> "Quantity":
        if meaning.cumulative:
            raise _cumulative(place, name)
        problems = []
        for setting, stated, chosen in (("unit", meaning.unit, settings.unit), ("sign", meaning.sign, settings.sign)):
            if stated and chosen and stated != chosen:
                problems.append(
                    f"{place}: the file gives the {setting} of {name!r} as {stated}, but meters.{setting} is "
                    f"{chosen!r}. Remove the setting, or correct the file."
                )
        role = meaning.role or "net"
        unit = meaning.unit or settings.unit
        sign = meaning.sign or settings.sign
        if not unit:
            problems.append(f"{place}: nothing gives the unit of {name!r}. Set meters.unit, such as to kWh or kW.")
        if role == "net" and not sign:
            problems.append(
                f'{place}: nothing says which way {name!r} flows. Set meters.sign to "import" if power drawn from the '
                'grid is positive or to "export" if it is negative, or say what it holds in meters.columns.'
            )
        if problems or not unit:
            raise InputError(*problems)
        what = f"net flow with {sign} positive" if role == "net" else role
        notes.gather(f"Read as {what}, in {unit}", repr(name))
        return cls(name, role, unit, role == "net" and sign == "export")

    def kwh(self, values: Floats, step: int, place: str, settings: MeterSettings, notes: Notes) -> Floats:
        """Convert `values` to kWh, with the sign that the role implies. Refuses values that contradict the role."""
        if self.unit.endswith("h") and _only_rises(present := values[~np.isnan(values)]):
            if present[0] > 100 * np.diff(present).mean():
                raise _cumulative(place, self.name)
            notes.gather("Never falling, as a running total would, but read as energy per interval", repr(self.name))
        flipped = self.flipped
        if self.role != "net" and (values < 0).any():
            positive, negative = values[values > 0].sum(), -values[values < 0].sum()
            outward = self.role in ("solar", "export")
            expected = "import" if outward else "export"
            if settings.sign == expected and positive < 0.05 * negative:
                flipped = True
                notes.gather(f'Turned positive, as meters.sign is "{expected}"', repr(self.name))
            elif negative > (0.05 if outward else 20) * positive:  # a small night draw by an inverter is usual
                raise InputError(
                    f"{place}: {self.name!r} is read as {self.role}, but goes down to {np.nanmin(values):g}. If "
                    f'{self.role} is negative in this file, set meters.sign = "{expected}". If it is a net flow, say '
                    "so in meters.columns."
                )
        return values * (to_kwh(self.unit, step) * (-1 if flipped else 1))


def _only_rises(values: Floats) -> bool:
    earlier, later = values[:-1], values[1:]
    return len(values) > 24 and not (later < earlier).any() and bool(np.mean(later > earlier) > 0.25)


def _cumulative(place: str, name: str) -> InputError:
    """The error for a channel that is a running total."""
    return InputError(
        f"{place}: {name!r} is a running total, like a meter's dial. Give the energy of each interval instead, "
        'or set it to "ignore" in meters.columns.'
    )


def group_meaning(group: Group, column: Meaning, table: InputTable, settings: MeterSettings) -> Meaning:
    """What a group of rows holds, from its channel and unit cells, its column's name and the table's title."""
    channel = meaning_of(group.channel, settings, is_channel=True)
    cell = names.meaning(group.unit)
    if (
        channel.role
        and re.search(r"(?i)(?<![a-z])(tariff|rate)", group.channel)
        and not use_of(group.channel, settings)
    ):
        raise InputError(
            f"{table.place(group.rows[0])}: {group.channel!r} may be energy or a price. "
            f'Set it to "{channel.role}" or "ignore" in meters.columns.'
        )
    if group.unit and not cell.unit and not cell.other and not channel.other:
        raise InputError(f"{table.place(group.rows[0])}: {group.unit!r} is not one of {', '.join(get_args(Unit))}.")
    units = {unit for unit in (cell.unit, channel.unit, column.unit) if unit}
    if len(units) > 1:
        raise InputError(f"{table.place(group.rows[0])}: the unit is given as {' and '.join(sorted(units))}. Keep one.")
    # In a title, "5 kW" is the size of a solar system.
    unit_in_title = names.meaning(re.sub(r"(?i)\d\s*-?[km]?wh?", "", table.title)).unit if not settings.unit else None
    return replace(
        channel if channel.role and column.role != "net" else column,
        unit=units.pop() if units else unit_in_title,
        other=cell.other or channel.other,
        cumulative=channel.cumulative or column.cumulative,
    )


def check_widths(table: InputTable, last: int, first: int, what: str) -> None:
    """Refuse a row that lacks a cell. It would pass for a gap, with its later readings in the wrong columns."""
    short = table.widths <= last
    if last < len(table.names) - 1:
        blank = pc.equal(table.columns[last], "").to_numpy(zero_copy_only=False)
        short |= blank & (table.widths < len(table.names))
    if short.any():
        row = int(np.argmax(short))
        expected = last + 1 - first
        found = max(0, min(int(table.widths[row]) - first, expected - 1))
        raise InputError(f"{table.place(row)}: {found} {what}, expected {expected}. Is a column missing?")
