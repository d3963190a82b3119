"""Decide what each channel of a meter table measures, and which groups of rows are used."""

import re
from typing import get_args

from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.context import ROLE_CHOICES, MeterContext, channel_meaning
from feedermarket_core.readers.meters.flows import as_stated
from feedermarket_core.readers.meters.parts import is_controlled_load, part_in
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.labels import Group
from feedermarket_core.readers.series.names import Meaning
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.read import SeriesTable
from feedermarket_core.readers.series.settings import Unit
from feedermarket_core.readers.table.numbers import MISSING


class Channels:
    """The meaning of each channel of a table, and the groups of rows that hold active power or energy."""

    def __init__(self, table: SeriesTable, context: MeterContext) -> None:
        self._table, self._context = table, context
        self.meanings = {name: self._meaning(name) for name in dict.fromkeys(group.channel for group in table.groups)}
        self.groups = [group for group in table.groups if self._is_active_energy(group)]
        if not self.groups:
            raise InputError(f"{table.cells.source}: holds no readings of active power or energy.")
        self._used = {group.channel: self.meanings[group.channel] for group in self.groups}
        self.are_several = len(self._used) > 1
        pairs = {(group.meter, group.channel) for group in self.groups}
        self.is_one_per_meter = table.labels.meter is not None and len(pairs) == len({meter for meter, _ in pairs})

    def ask_if_they_describe_homes(self) -> None:
        """Ask about a column such as `category`, in which `Solar` may be a kind of home and not what is metered."""
        column, context = self._table.labels.channel, self._context
        solar = [name for name, meaning in self._used.items() if meaning.role == "solar"]
        if column and self.is_one_per_meter and solar and not (column.role or context.stated_channel(solar[0])):
            doubt = (
                f"{self._table.cells.source}: {solar[0]!r} in {column.label} may be a kind of home, or what is metered."
            )
            advice = 'In meters.columns, set the column to "ignore" for the first, or to "channel" for the second.'
            context.ask_for_roles("kind of home", doubt, [column.key], advice, '"ignore" or "channel"')

    def ask_about_doubts(self) -> None:
        """Ask about channels whose names are unclear, or that may hold one flow twice."""
        context, source, is_guess = self._context, self._table.cells.source, self._table.labels.is_guess
        unstated = {name: meaning for name, meaning in self._used.items() if not context.stated_channel(name)}
        has_roles = any(meaning.role for meaning in self._used.values())
        unclear = [
            name for name, each in unstated.items() if (has_roles and each.is_doubtful) or (is_guess and not each.role)
        ]
        if unclear:
            doubt = f"{source}: nothing says what is in {listed(map(repr, unclear))}."
            context.ask_for_roles("channels", doubt, unclear)
        by_role: dict[str, list[str]] = {}
        for name, meaning in unstated.items():
            is_circuit = part_in(name) or is_controlled_load(name) or meaning != names.meaning(name)  # as E2 is
            if meaning.role and not is_circuit and not meaning.is_doubtful:
                by_role.setdefault(meaning.role, []).append(name)
        for found in by_role.values():
            if len(found) > 1 and (is_guess or any(unstated[name].total for name in found)):
                doubt = f"{source}: one flow may be given twice, or several meters, in {listed(map(repr, found))}."
                advice = (
                    f"In meters.columns, set each to {ROLE_CHOICES}. Channels of one role are added up, unless each "
                    'names its own meter, like { role = "load", meter = "north" }.'
                )
                context.ask_for_roles("twice in channels", doubt, found, advice)

    def _meaning(self, name: str) -> Meaning:
        meaning, stated = channel_meaning(name, self._context.first_release), self._context.stated_channel(name)
        may_be_a_price = (
            meaning.role and (meaning.other or meaning.is_doubtful) and re.search(r"(?i)(?<![a-z])(tariff|rate)", name)
        )
        if may_be_a_price and not stated:
            doubt = f"{self._table.cells.source}: {name!r} may be energy or a price."
            advice = f'Set it to "{meaning.role}" or "ignore" in meters.columns.'
            self._context.ask_for_roles("tariff", doubt, [name], advice)
        return as_stated(meaning, stated)

    def _is_active_energy(self, group: Group) -> bool:
        """Whether a group's rows hold active power or energy."""
        context, cell = self._context, names.meaning(f"[{group.unit}]")
        if group.channel:
            context.notes.roles.setdefault(group.channel, "ignore")
        if group.meter.casefold() == "gas" and not context.first_release:
            context.notes.gather("Left out, as not active power or energy", repr(group.meter))
            return False
        if cell.other or self.meanings[group.channel].other:
            context.notes.gather(
                "Left out, as not active power or energy", repr(f"{group.channel} {group.unit}".strip())
            )
            return False
        if group.unit.lower() not in MISSING and not cell.unit and (column := self._table.labels.unit):
            doubt = (
                f"{self._table.cells.place(group.rows[0])}: {group.unit!r} is not one of {', '.join(get_args(Unit))}."
            )
            advice = 'Choose the rows that count in meters.where, or set the column to "ignore" and give meters.unit.'
            context.questions.ask("unit cells", doubt, advice)
            context.questions.offer_in("where", column.key, Entry(comment="the unit of the rows that count"))
            return False
        return True
