"""The flows of each meter in a table, of any layout."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import get_args

import numpy as np

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.flows import (
    ONLY_METER,
    ROLE_CHOICES,
    Flow,
    MeterContext,
    Quantity,
    as_stated,
    channel_meaning,
)
from feedermarket_core.readers.meters.parts import is_controlled_load, part_in
from feedermarket_core.readers.meters.running_totals import RunningTotals
from feedermarket_core.readers.meters.value_columns import JOINING, ValueColumn, value_columns
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.day_rows import Days
from feedermarket_core.readers.series.labels import Group
from feedermarket_core.readers.series.layout import Series
from feedermarket_core.readers.series.names import Meaning
from feedermarket_core.readers.series.notes import some_of
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.read import SeriesTable
from feedermarket_core.readers.series.settings import Unit
from feedermarket_core.readers.series.totals import amounts_from_totals
from feedermarket_core.readers.table.numbers import MISSING

_MOST_COLUMNS_OF_A_HOME = 12  # more columns without a role are many meters of one kind
_MOST_KW = 100.0  # of a home. A running total that jumps by far more has been replaced
_NOT_OF_READINGS = r"(?i)size|capacity|contract|max|nominal|rated|rating|installed|peak"


class MeterTable:
    def __init__(self, table: SeriesTable, context: MeterContext) -> None:
        self._table, self._context = table, context
        self._columns = value_columns(table, context)
        self._channels = {name: self._channel_meaning(name) for name in {group.channel for group in table.groups}}
        self._groups = [group for group in table.groups if self._counts(group)]
        if not self._groups:
            raise InputError(f"{table.cells.source}: holds no readings of active power or energy.")
        self._has_channels = len({group.channel for group in self._groups}) > 1
        self._remarked_unit = None if context.settings.unit else _unit_in_remarks(table.remarks)
        self._ask_about_channels()
        self._layout = table.read([each.column for each in self._columns], self._groups)
        self._totals = RunningTotals(context)
        self._roleless: dict[str, tuple[str, str]] = {}  # the place and name of each, by its key in the settings

    def flows(self) -> Iterator[list[Flow]]:
        """One meter at a time, so that a large file is never held in two forms."""
        sources: dict[str, list[tuple[Group, ValueColumn]]] = {}
        for group in self._groups:
            stated = self._context.stated_channel(group.channel)
            for each in self._columns:
                sources.setdefault(group.meter or (stated and stated.meter) or each.meter, []).append((group, each))
        for meter, found in sources.items():
            yield [flow for group, each in found if (flow := self._flow(meter or ONLY_METER, group, each))]
        self._ask_about_roleless()
        self._totals.finish()

    def _channel_meaning(self, name: str) -> Meaning:
        meaning = channel_meaning(name)
        stated = self._context.stated_channel(name)
        if meaning.role and meaning.other and not stated and re.search(r"(?i)(?<![a-z])(tariff|rate)", name):
            doubt = f"{self._table.cells.source}: {name!r} may be energy or a price."
            self._context.ask_for_roles(
                "tariff", doubt, [name], f'Set it to "{meaning.role}" or "ignore" in meters.columns.'
            )
        return as_stated(meaning, stated)

    def _counts(self, group: Group) -> bool:
        """Whether a group's rows hold active power or energy."""
        cell = names.meaning(group.unit)
        if group.channel:
            self._context.notes.roles.setdefault(group.channel, "ignore")
        if cell.other or self._channels[group.channel].other:
            self._context.notes.gather(
                "Left out, as not active power or energy", repr(f"{group.channel} {group.unit}".strip())
            )
            return False
        if group.unit.lower() not in MISSING and not cell.unit:
            units, column = ", ".join(get_args(Unit)), self._table.labels.unit
            doubt = f"{self._table.cells.place(group.rows[0])}: {group.unit!r} is not one of {units}."
            advice = 'Choose the rows that count in meters.where, or set the column to "ignore" and give meters.unit.'
            self._context.questions.ask("unit cells", doubt, advice)
            if column is not None:
                self._context.questions.offer_in("where", column.key, Entry(comment="the unit of the rows that count"))
            return False
        return True

    def _ask_about_channels(self) -> None:
        """Ask about channels that would be added up, or left out, on the strength of their names alone."""
        context, source = self._context, self._table.cells.source
        used = {group.channel: self._channels[group.channel] for group in self._groups}
        unstated = {name: meaning for name, meaning in used.items() if not context.stated_channel(name)}
        if not self._has_channels or context.first_release or len(self._columns) > 1:
            return
        has_roles = any(meaning.role for meaning in used.values())
        unclear = [name for name, meaning in unstated.items() if has_roles and meaning.inside]
        if self._table.labels.is_guess:
            unclear += [name for name, meaning in unstated.items() if not meaning.role]
        if unclear:
            context.ask_for_roles(
                "channels", f"{source}: nothing says what is in {some_of(map(repr, unclear))}.", unclear
            )
        by_role: dict[str | None, list[str]] = {}
        for name, meaning in unstated.items():
            if meaning.role and not (part_in(name) or is_controlled_load(name) or meaning.inside):
                by_role.setdefault(meaning.role, []).append(name)
        for found in by_role.values():
            if len(found) > 1 and (self._table.labels.is_guess or any(unstated[name].total for name in found)):
                doubt = f"{source}: one flow may be given twice, or several meters, in {some_of(map(repr, found))}."
                advice = (
                    f"In meters.columns, set each to {ROLE_CHOICES}. Channels of one role are added up, unless each "
                    'names its own meter, like { role = "load", meter = "north" }.'
                )
                context.ask_for_roles("twice in channels", doubt, found, advice)

    def _flow(self, meter: str, group: Group, each: ValueColumn) -> Flow | None:
        context, column = self._context, each.column
        place = self._table.cells.place(group.rows[0])
        by_channel = self._goes_by_channel(group, each)
        meaning = self._meaning(group, each, by_channel, place)
        name = " ".join(filter(None, [group.channel, column.name])) or column.key or "readings"
        if column.name and column.key.startswith("#"):
            name = f"{name} ({column.key})"
        key = group.channel if by_channel else column.key
        values = self._layout.values(group, column)
        if np.isnan(values).all() and (meaning.role in ("solar", "export") or group.unit.lower() in MISSING[1:]):
            if meaning.role in ("solar", "export"):
                context.notes.gather(f"Meters whose {meaning.role} is blank throughout, taken to have none", meter)
            return None
        stated = context.stated_channel(group.channel) if by_channel else column.stated
        quantity = Quantity.of(name, key, meaning, stated, place, context)
        if quantity.role == "net" and not (meaning.sign or context.settings.sign):
            lacks_only_sign = meaning.role and not (by_channel and self._has_channels)
            self._roleless.setdefault("" if lacks_only_sign else key, (place, repr(name)))
        for role_key in filter(None, (key, column.key if self._has_channels or by_channel else "")):
            context.notes.roles[role_key] = quantity.role if role_key == key else "readings"
        if group.channel and not by_channel:
            context.notes.roles.pop(group.channel, None)

        if self._totals.is_total(quantity, meaning, self._layout.in_time_order(group, values), place):
            quantity = replace(quantity, is_total=True)
            log, phase = self._layout.totals(group, Series(meter, name, -values if quantity.flipped else values))
            most = _MOST_KW / 3600 / quantity.to_kwh(3600)
            parts = [amounts_from_totals(log, phase, quantity.role == "net", most, context)]
        else:
            series = Series(meter, name, quantity.signed(values, place, context))
            parts = self._layout.readings(
                group, series, is_mean=not quantity.is_energy or context.questions.is_open("unit")
            )
        part = each.part or (None if context.first_release else part_in(group.channel))
        circuit = ""
        if part and part.kind != "phase":
            circuit = f"{quantity.role} {column.key if each.part is None else each.flow}"
        return Flow.of(quantity, parts, circuit, is_extra=group.channel.upper() == "CL")

    def _goes_by_channel(self, group: Group, each: ValueColumn) -> bool:
        """Whether a series has the role of its channel, and not that of its column.

        A channel that is the same on every row, such as `Electric usage`, says less than a column `EXPORT (kWh)`.
        """
        role, channel = each.meaning.role, self._channels[group.channel]
        if not group.channel or role is None:
            return bool(group.channel) and (bool(channel.role) or self._has_channels or not each.column.key)
        if not channel.role or role == "net" or len({other.meaning.role for other in self._columns}) > 1:
            return False
        is_stated = bool(self._context.stated_channel(group.channel))
        return is_stated or self._has_channels or (role == "load" and not each.column.role)

    def _meaning(self, group: Group, each: ValueColumn, by_channel: bool, place: str) -> Meaning:
        """What a series holds, from its channel and unit cells, its column's name and the remarks around the table."""
        context, channel = self._context, self._channels[group.channel]
        stated = (context.stated_channel(group.channel), each.column.stated)
        units: set[Unit | None] = {channel.unit if stated[0] and stated[0].unit else None}
        units |= {each.meaning.unit if stated[1] and stated[1].unit else None}
        units = units - {None} or {names.meaning(group.unit).unit, channel.unit, each.meaning.unit} - {None}
        if len(units) > 1:
            doubt = f"{place}: the unit is given as {' and '.join(sorted(map(str, units)))}."
            context.questions.ask("two units", doubt, "Give the right one in meters.columns.")
            role = (channel if by_channel else each.meaning).role or "?"
            context.questions.offer_in("columns", group.channel or each.column.key, Entry({"role": role, "unit": "?"}))
        meaning = replace(
            channel if by_channel else each.meaning,
            unit=min(units, key=str) if units else self._remarked_unit,
            cumulative=channel.cumulative or each.meaning.cumulative,
        )
        if not units and self._remarked_unit:
            context.notes.say(f"The unit {self._remarked_unit} is from the text around the table (see meters.unit).")
        if isinstance(days := self._table.times, Days) and days.is_ausgrid:
            if not meaning.unit and not context.settings.unit:
                meaning = replace(meaning, unit="kWh")
            if not group.channel and not context.settings.sign:
                meaning = replace(meaning, sign="import")
        return meaning

    def _ask_about_roleless(self) -> None:
        """Ask which way the series without a role flow. One sign would be wrong for the different flows of a home."""
        context, roleless = self._context, self._roleless
        if not roleless:
            return
        place = next(iter(roleless.values()))[0]
        doubt = f"{place}: nothing says which way {some_of(name for _, name in roleless.values())} flows."
        by_sign = 'meters.sign to "import" if power drawn from the grid is positive, or to "export" if it is negative'
        keys = list(filter(None, roleless))
        if not keys or (len(keys) > _MOST_COLUMNS_OF_A_HOME and not self._has_channels):
            context.questions.ask_for("sign", doubt, f"Set {by_sign}, or say what it holds in meters.columns.")
            return
        advice = f'In meters.columns, set each to {ROLE_CHOICES}. For "net", also set {by_sign}.'
        context.ask_for_roles("roles", doubt, keys, f"{advice} {JOINING}" if len(self._columns) > 1 else advice)
        if "" in roleless:
            context.questions.offer("sign")


def _unit_in_remarks(remarks: list[list[str]]) -> Unit | None:
    """The one unit that the text around a table names. In a title, "5 kW" is the size of a solar system."""
    units = set()
    for row in remarks:
        for cell in row[:50]:
            text = re.sub(r"(?i)\d\s*-?[km]?wh?\b|(?<![(\[])(?<!in )\bW\b(?=.*\w)", "", cell)  # 12 W Main Street
            if not re.search(_NOT_OF_READINGS, cell):
                units.add(names.meaning(text).unit)
    units.discard(None)
    return units.pop() if len(units) == 1 else None
