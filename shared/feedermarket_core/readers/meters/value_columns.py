"""Choose the columns of readings in a table, and find the meter that each belongs to."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.flows import ONLY_METER, ROLE_CHOICES, MeterContext, as_stated
from feedermarket_core.readers.meters.parts import (
    Part,
    add_up_to,
    first_values,
    is_controlled_load,
    part_in,
    take_turns,
)
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.columns import Column, has_numbers
from feedermarket_core.readers.series.names import Meaning
from feedermarket_core.readers.series.notes import some_of
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.read import SeriesTable

JOINING = 'To add columns up as one meter, give each like { role = "import", meter = "home" }.'


@dataclass(frozen=True)
class ValueColumn:
    column: Column
    meaning: Meaning
    meter: str = ONLY_METER  # used where no column names the meter
    part: Part | None = None  # if it is added to other parts of one flow

    @property
    def stated_meter(self) -> str | None:
        return self.column.stated.meter if self.column.stated else None

    @property
    def flow(self) -> str:
        """A name that the parts of one flow share, and no other column."""
        return f"{self.meaning.role} {self.meaning.rest} {self.part.kind}" if self.part else self.column.key


def value_columns(table: SeriesTable, context: MeterContext) -> list[ValueColumn]:
    columns = []
    for column in table.columns:
        meaning = _meaning(column)
        if meaning.other:
            context.notes.gather("Columns left out, as holding no active power or energy", column.label)
        elif column.index == 0 and not column.name and not column.role and any(table.cells.names):
            context.notes.say("The first column has no name, and is taken for row numbers.")
        else:
            columns.append(ValueColumn(column, meaning))
    if not context.first_release:
        columns = _without_blanks(table, columns, context)
        columns = _with_parts(table, _without_reactive(table, columns, context), context)
    columns = _without_unclear(table, columns, context)
    if not columns:
        raise InputError(f"{table.cells.source}: no column holds readings of active power or energy.")
    columns = _with_meters(table, columns, context)
    _ask_about_double_counts(table, columns, context)
    return columns


def _meaning(column: Column) -> Meaning:
    meaning, legend = names.meaning(column.name), names.meaning(column.legend)
    if column.legend and not meaning.other:
        meaning = replace(
            meaning, role=meaning.role or legend.role, unit=meaning.unit or legend.unit, other=legend.other
        )
    return as_stated(meaning, column.stated)


def _ask(
    table: SeriesTable, doubt: str, columns: list[ValueColumn], context: MeterContext, joins: bool = False
) -> None:
    found = some_of(each.column.label for each in columns)
    advice = f"In meters.columns, set each to {ROLE_CHOICES}.{f' {JOINING}' if joins else ''}"
    keys, choices = [each.column.key for each in columns], ""
    if len({group.channel for group in table.groups}) > 1 and not any(each.meaning.role for each in columns):
        choices = '"readings" or "ignore"'
        advice = (
            'In meters.columns, set the one to which the channels give a role to "readings", the others to "ignore".'
        )
    context.ask_for_roles(doubt, f"{table.cells.source}: {doubt} {found}.", keys, advice, choices)


def _without_blanks(table: SeriesTable, columns: list[ValueColumn], context: MeterContext) -> list[ValueColumn]:
    """The columns, without an empty one such as `Demand (kW)` beside another that gives what is drawn."""
    cells = table.cells
    is_blank = {each: each.column.index >= 0 and not has_numbers(cells, each.column, loosely=True) for each in columns}
    if not any(each.meaning.role in ("load", "import", "net") and not is_blank[each] for each in columns):
        return columns
    sending = {each.meaning.rest for each in columns if each.meaning.role in ("solar", "export")}
    kept = []
    for each in columns:
        if is_blank[each] and each.meaning.rest not in sending and not each.column.role:
            context.notes.gather("Columns left out, as they are empty", each.column.label)
        else:
            kept.append(each)
    return kept


def _without_reactive(table: SeriesTable, columns: list[ValueColumn], context: MeterContext) -> list[ValueColumn]:
    """The columns, without each Q that has a P of the same name. Beside `qload`, `pload` is known to be load."""
    all_names = {column.name.lower() for column in table.columns}

    def swapped(name: str, old: str, new: str) -> str:
        other = re.sub(rf"(?<![a-z]){old}(?=load|gen|[^a-z]|$)", new, name.lower())
        return other if other != name.lower() else "\0"

    kept, doubtful = [], []
    for each in columns:
        name = each.column.name
        if each.column.role:
            kept.append(each)
        elif swapped(name, "q", "p") in all_names and swapped(name, "q", "o") not in all_names:
            doubtful.append(each)
        elif "pload" in name.lower() and swapped(name, "p", "q") in all_names:
            kept.append(replace(each, meaning=names.meaning(re.sub("(?i)pload", "load", name))))
        else:
            kept.append(each)
    if doubtful:
        _ask(table, "reactive power may be in", doubtful, context)
    return kept


def _with_parts(table: SeriesTable, columns: list[ValueColumn], context: MeterContext) -> list[ValueColumn]:
    """The columns, with the phases or the tariff registers of one meter marked as parts of one flow."""
    marked = [(each, part) for each in columns if not each.stated_meter and (part := part_in(each.column.name))]
    if not marked:
        return columns
    has_more_lines = any(
        re.search(r"(?i)(?<![a-z0-9])[lt][ _]?[5-9](?!\d)|(?<![a-z0-9])l[ _]?4", each.column.name) for each in columns
    )
    registers = [(each.meaning.role, part.mark) for each, part in marked if part.kind == "register"]
    is_one_meter = len(set(registers)) == len(registers)  # so that a digit in a name can only number the register
    alike: dict[tuple[str | None, str, str], list[ValueColumn]] = {}
    for each, part in marked:
        rest = names.meaning(part.whole).rest
        if part.kind == "register" and is_one_meter:
            rest = "_".join(word for word in rest.split("_") if not word.isdigit())
        each = replace(each, part=part, meaning=replace(each.meaning, rest=rest))
        alike.setdefault((each.meaning.role, rest, part.kind), []).append(each)

    by_index = {each.column.index: each for each in columns}
    wholes: dict[str, list[ValueColumn]] = {}
    for each in columns:
        if not part_in(each.column.name):
            wholes.setdefault(each.meaning.rest, []).append(each)
    for (role, rest, kind), parts in alike.items():
        marks = {each.part.mark for each in parts if each.part}
        if len(marks) < max(len(parts), 2) or (has_more_lines and kind != "register"):
            continue
        values = first_values(table.cells, [each.column.index for each in parts])
        found = some_of(each.column.label for each in parts)
        is_stated = all(each.column.role for each in parts)
        for whole in wholes.get(rest, [])[:4] if not is_stated else ():
            if role in (None, whole.meaning.role) and add_up_to(
                values, first_values(table.cells, [whole.column.index])[:, 0]
            ):
                context.notes.gather("Columns left out, as another holds their sum", found)
                for each in parts:
                    del by_index[each.column.index]
                break
        else:
            if len(parts) == 3 if kind == "phase" else take_turns(values):
                context.notes.gather(f"Added up as the {kind.split()[-1]}s of one meter (see meters.columns)", found)
                by_index |= {each.column.index: each for each in parts}
            elif kind != "weak register":
                _ask(table, "the parts of one meter, or several meters, may be in", parts, context, joins=True)
    return list(by_index.values())


def _without_unclear(table: SeriesTable, columns: list[ValueColumn], context: MeterContext) -> list[ValueColumn]:
    """If some names give a role or a unit, a column whose name does not is too uncertain to read."""
    clear = [each for each in columns if each.meaning.role or each.column.role]
    clear = clear or [each for each in columns if each.meaning.unit]
    if not clear and any(table.cells.names):
        clear = [each for each in columns if each.column.name or each.column.index < 0]
    elif not clear:  # without a header, whole numbers beside fractions may be a meter's number or a time's
        values = first_values(table.cells, [each.column.index for each in columns]) if columns else np.zeros((1, 0))
        clear = [each for each, some in zip(columns, values.T, strict=True) if (some % 1).any() or not some.any()]
    if not context.first_release:
        clear = [each for each in clear if not (each.meaning.inside and each.meaning.role)] or clear
    known = {each.column.index for each in clear}
    if clear and (unclear := [each for each in columns if each.column.index not in known]):
        _ask(table, "nothing says what is in", unclear, context, joins=True)
        if lacking := [each for each in unclear if not each.meaning.unit and not context.settings.unit]:
            context.questions.offer("unit", Entry(comment=f"if {lacking[0].column.label} counts", is_optional=True))
        return clear
    return columns


def _with_meters(table: SeriesTable, columns: list[ValueColumn], context: MeterContext) -> list[ValueColumn]:
    free = [each for each in columns if not each.stated_meter]
    unsettled = [each for each in free if not each.column.role]
    flows = list({each.flow: each.meaning for each in free}.values())
    is_long = table.labels.meter is not None or (table.labels.is_guess and len(columns) == 1)
    if is_long or _describe_one_meter(flows, is_explained=not unsettled):
        joined = {each.stated_meter for each in columns} - {None}
        meter = joined.pop() if len(joined) == 1 else None
        return [replace(each, meter=each.stated_meter or meter or ONLY_METER) for each in columns]
    if len({bool(each.meaning.rest) for each in unsettled}) > 1 and all(each.meaning.role for each in unsettled):
        found = some_of(each.column.label for each in unsettled)
        _ask_for_meters(f"{table.cells.source}: cannot tell which meters are meant by {found}.", unsettled, context)
    elif len({bool(each.meaning.rest) for each in unsettled}) > 1:
        _ask(table, "nothing says what is in", unsettled, context, joins=True)
    columns = [replace(each, meter=each.stated_meter or _meter_of(each)) for each in columns]
    if not context.first_release:
        columns = _with_one_spelling(columns, context)
    roles: dict[str, set[str | None]] = {}
    for each in columns:
        roles.setdefault(each.meter, set()).add(each.meaning.role)
    if len(roles) > 1:
        context.notes.say(f"The columns hold {len(roles):,} meters: {some_of(roles)} (see meters.columns).")
    exporting = [each for each in columns if roles[each.meter] == {"export"} and not each.stated_meter]
    if exporting and any(role != {"export"} for role in roles.values()) and not context.first_release:
        doubt = (
            f"{table.cells.source}: by its name, {exporting[0].column.label} is a meter of its own that only exports."
        )
        _ask_for_meters(doubt, columns, context)
    return columns


def _ask_for_meters(doubt: str, columns: list[ValueColumn], context: MeterContext) -> None:
    advice = 'In meters.columns, check the role of each and name its meter, or set it to "ignore".'
    context.questions.ask("meters", doubt, advice)
    for each in columns:
        entry = Entry({"role": each.meaning.role or "?", "meter": "?"}, "columns of one meter and role are added up")
        context.questions.offer_in("columns", each.column.key, entry)


def _describe_one_meter(meanings: list[Meaning], is_explained: bool) -> bool:
    """Whether the columns are different flows of one meter.

    `house_load` and `rooftop_pv` are. `home1_load` and `home2_pv` are two meters, unless `meters.columns` names them.
    """
    roles = [meaning.role for meaning in meanings]
    rests = {meaning.rest for meaning in meanings}
    numbered = len({re.sub(r"\d+", "", rest) for rest in rests}) < len(rests)
    are_different = None not in roles and len(set(roles)) == len(roles)
    return are_different and (len(rests) > 1 or rests == {""}) and (is_explained or not numbered)


def _meter_of(each: ValueColumn) -> str:
    if each.part or (each.column.name and (each.meaning.role or each.meaning.unit)):
        return each.meaning.rest or ONLY_METER
    return each.column.name or each.column.key.removeprefix("#") or ONLY_METER


def _with_one_spelling(columns: list[ValueColumn], context: MeterContext) -> list[ValueColumn]:
    """`North_load` and `NORTH_pv` are one meter. `a_load` and `A_load` are two."""
    flows = Counter((each.meter.casefold(), each.meaning.role) for each in columns if not each.part)
    apart = {meter for (meter, _), count in flows.items() if count > 1}
    spelling: dict[str, str] = {}
    respelled = []
    for each in columns:
        first = spelling.setdefault(each.meter.casefold(), each.meter)
        if first != each.meter and first.casefold() not in apart and not each.stated_meter:
            context.notes.gather("Read as one meter, spelled in two ways", f"{first!r} and {each.meter!r}")
            each = replace(each, meter=first)
        respelled.append(each)
    return respelled


def _ask_about_double_counts(table: SeriesTable, columns: list[ValueColumn], context: MeterContext) -> None:
    """Ask about columns that may hold the same energy twice, such as a total beside its parts."""
    unsettled = [each for each in columns if not each.column.role]
    if table.labels.channel is not None and len(columns) > 1 and not all(each.meaning.role for each in columns):
        _ask(table, "cannot tell the readings among", columns, context)
    roles = Counter({each.flow: each.meaning.role for each in columns}.values())
    totals = [each for each in unsettled if each.meaning.total and roles[each.meaning.role] > 1]
    if totals and len(totals) < len(columns):
        _ask(table, "other columns may be counted again in", totals, context)
    shared: dict[tuple[str, str], list[ValueColumn]] = {}
    for each in unsettled:
        if not is_controlled_load(each.column.name):
            shared.setdefault((each.meter, each.meaning.role or "net"), []).append(each)
    for found in shared.values():
        if len({each.flow for each in found}) > 1 and (found[0].meaning.role or context.settings.sign):
            _ask(table, "one meter's flow may be given twice in", found, context)
