"""The flows of each meter in a table, of any layout."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from feedermarket_core.base.counting import listed
from feedermarket_core.readers.meters.channels import Channels
from feedermarket_core.readers.meters.column_meters import with_meters
from feedermarket_core.readers.meters.context import ROLE_CHOICES, MeterContext
from feedermarket_core.readers.meters.flows import MOST_FLOWS_OF_A_HOME, Flow, Quantity
from feedermarket_core.readers.meters.parts import part_in
from feedermarket_core.readers.meters.running_totals import RunningTotals, is_net_total
from feedermarket_core.readers.meters.value_columns import JOINING, ValueColumn, value_columns
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.columns import Column
from feedermarket_core.readers.series.day_rows import Days
from feedermarket_core.readers.series.labels import Group
from feedermarket_core.readers.series.layout import Series
from feedermarket_core.readers.series.names import Meaning
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.read import SeriesTable
from feedermarket_core.readers.series.settings import UNANSWERED, Unit
from feedermarket_core.readers.series.totals import amounts_from_totals

_LEAST_JUMP_KW = 30.0  # more than a car's charger draws
_NOT_OF_READINGS = r"(?i)size|capacity|contract|max|nominal|rated|rating|installed|peak"


class MeterTable:
    """Converts a table of time series into flows, by giving each series its meter, role and unit."""

    def __init__(self, table: SeriesTable, context: MeterContext) -> None:
        self._table, self._context = table, context
        self._columns = with_meters(table, value_columns(table, context), context)
        self._has_column_roles = len({each.meaning.role for each in self._columns}) > 1
        self._channels = Channels(table, context)
        if self._channels.are_several and len(self._columns) == 1 and not context.first_release:
            self._channels.ask_about_doubts()
        draws = [each for each in self._columns if each.meaning.role in ("load", "import") and not each.column.role]
        if len(draws) == len(self._columns) and not context.first_release:
            self._channels.ask_if_they_describe_homes()
        if table.labels.meter is not None:
            context.check_no_other_meters(f"{table.labels.meter.label} of {table.cells.source}")
        self._remarked_unit = None if context.settings.unit else _unit_in_remarks(table.remarks)
        self._layout = table.read([each.column for each in self._columns], self._channels.groups)
        self._totals = RunningTotals(context)
        # The place and name of each series without a role, by its key. The key "" stands for any that lack only a sign.
        self._roleless: dict[str, tuple[str, str]] = {}

    def flows(self) -> Iterator[list[Flow]]:
        """The flows of one meter at a time, so that a large file is never held in two forms."""
        sources: dict[str, list[tuple[Group, ValueColumn]]] = {}
        for group in self._channels.groups:
            stated = self._context.stated_channel(group.channel)
            for each in self._columns:
                sources.setdefault(group.meter or (stated and stated.meter) or each.meter, []).append((group, each))
        for meter, found in sources.items():
            yield [flow for group, each in found if (flow := self._flow(meter, group, each))]
        self._ask_about_roleless()
        self._totals.finish()

    def _flow(self, meter: str, group: Group, each: ValueColumn) -> Flow | None:
        context, layout = self._context, self._layout
        place = self._table.cells.place(group.rows[0])
        by_channel = self._takes_role_from_channel(group, each)
        meaning = self._meaning(group, each, by_channel, place)
        values = layout.values(group, each.column)
        if meaning.role in ("solar", "export") and np.isnan(values).all():
            context.notes.gather(f"Meters whose {meaning.role} is blank throughout, taken to have none", meter)
            return None
        if group.unit and not meaning.unit and np.isnan(values).all():  # rows that have a dash for both
            return None
        quantity = self._quantity(group, each.column, meaning, by_channel, place)

        counts_down = quantity.flipped if quantity.role == "net" else np.fmax.reduce(values) <= 0
        register = -values if counts_down else values
        if self._totals.is_total(quantity, meaning, layout.in_time_order(group, register), place):
            quantity = replace(quantity, is_total=True)
            log, phase = layout.totals(group, Series(meter, quantity.name, register))
            most_per_second = _LEAST_JUMP_KW / 3600 / quantity.to_kwh(3600)
            may_fall = quantity.role == "net" or is_net_total(quantity, log.values)
            parts = [amounts_from_totals(log, phase, may_fall, most_per_second, context)]
        else:
            is_mean = not quantity.is_energy or context.questions.is_open("unit")  # which leads to fewer questions
            parts = layout.readings(
                group, Series(meter, quantity.name, quantity.signed(values, place, context)), is_mean
            )
        part = each.part or (None if context.first_release else part_in(group.channel))
        circuit = f"{quantity.role} {each.flow}" if part and part.kind != "phase" else ""
        return Flow.of(quantity, parts, circuit, is_secondary=group.channel.upper() == "CL")

    def _takes_role_from_channel(self, group: Group, each: ValueColumn) -> bool:
        """Whether a series has the role of its channel, and not that of its column.

        A channel that is the same on every row, such as `Electric usage`, says less than a column `EXPORT (kWh)`.
        """
        if not group.channel:
            return False
        of_column, of_channel = each.meaning.role, self._channels.meanings[group.channel].role
        if of_column is None:
            return bool(of_channel) or self._channels.are_several or each.column.is_stacked
        if of_channel is None or of_column == "net":
            return False
        if self._context.first_release:
            return True
        is_stated = bool(self._context.stated_channel(group.channel))
        if each.column.role and self._channels.is_one_per_meter and not is_stated:
            return False
        is_vague = of_column == "load" and not each.column.role  # as `Usage` is
        return not self._has_column_roles and (is_stated or self._channels.are_several or is_vague)

    def _meaning(self, group: Group, each: ValueColumn, by_channel: bool, place: str) -> Meaning:
        """What a series holds, from its channel and unit cells, its column's name and the remarks around the table."""
        context, channel = self._context, self._channels.meanings[group.channel]
        meaning = channel if by_channel else each.meaning
        stated = filter(None, (context.stated_channel(group.channel), each.column.stated))
        units = {cast(Unit, own.unit) for own in stated if own.unit}
        units = units or {unit for unit in (names.meaning(group.unit).unit, channel.unit, each.meaning.unit) if unit}
        if len(units) > 1:
            doubt = f"{place}: the unit is given as {' and '.join(sorted(units))}."
            context.questions.ask("two units", doubt, "Give the right one in meters.columns.")
            entry = Entry({"role": meaning.role or UNANSWERED, "unit": UNANSWERED})
            context.questions.offer_in("columns", group.channel or each.column.key, entry)
        if not units and self._remarked_unit:
            context.notes.say(f"The unit {self._remarked_unit} is from the text around the table (see meters.unit).")
        unit = min(units) if units else self._remarked_unit
        meaning = replace(meaning, unit=unit, cumulative=channel.cumulative or each.meaning.cumulative)
        if isinstance(days := self._table.times, Days) and days.is_ausgrid:
            if not meaning.unit and not context.settings.unit:
                meaning = replace(meaning, unit="kWh")
            if not group.channel and not context.settings.sign:
                meaning = replace(meaning, sign="import")
        return meaning

    def _quantity(self, group: Group, column: Column, meaning: Meaning, by_channel: bool, place: str) -> Quantity:
        """The quantity of one series. Its role goes into the notes, and a missing one is asked about at the end."""
        context, roles = self._context, self._context.notes.roles
        name = " ".join(filter(None, [group.channel, column.name])) or column.key or "readings"
        if column.name and column.key.startswith("#"):
            name = f"{name} ({column.key})"
        stated = context.stated_channel(group.channel) if by_channel else column.stated
        # Only its channel can give one of several series in a column another role.
        is_keyed_by_channel = by_channel or (
            self._channels.are_several and len(self._columns) == 1 and bool(group.channel)
        )
        key = group.channel if is_keyed_by_channel else column.key
        quantity = Quantity.of(name, key, meaning, stated, place, context)
        if quantity.role == "net" and not (meaning.sign or context.settings.sign):
            lacks_only_sign = meaning.role and not (by_channel and self._channels.are_several)
            self._roleless.setdefault("" if lacks_only_sign else key, (place, repr(name)))
        if not is_keyed_by_channel:
            roles.pop(group.channel, None)
        elif column.key:
            roles[column.key] = "readings"
        if key:
            roles[key] = quantity.role
        return quantity

    def _ask_about_roleless(self) -> None:
        """Ask which way the series without a role flow. One sign would be wrong for the different flows of a home."""
        context, roleless = self._context, self._roleless
        if not roleless:
            return
        place = next(iter(roleless.values()))[0]
        doubt = f"{place}: nothing says which way {listed(name for _, name in roleless.values())} flows."
        by_sign = 'meters.sign to "import" if power drawn from the grid is positive, or to "export" if it is negative'
        keys = list(filter(None, roleless))
        if not keys or (len(keys) > MOST_FLOWS_OF_A_HOME and not self._channels.are_several):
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
