"""Choose the columns of readings in a table, and find those that are the parts of one flow."""

import re
from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.context import ROLE_CHOICES, MeterContext
from feedermarket_core.readers.meters.flows import ONLY_METER, as_stated
from feedermarket_core.readers.meters.parts import Part, add_up_to, first_values, part_in, take_turns
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.columns import Column, has_numbers
from feedermarket_core.readers.series.names import Meaning
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.read import SeriesTable
from feedermarket_core.readers.series.stamps import Stamps

_FURTHER_MARK = r"(?i)(?<![a-z0-9])(l[ _]?4|[tr][ _]?5)(?!\d)"  # shows that L1 or T1 numbers a meter
JOINING = 'To add columns up as one meter, give each like { role = "import", meter = "home" }.'


@dataclass(frozen=True)
class ValueColumn:
    """A column of readings, with what is known of its meaning and its meter."""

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
    """The table's columns that hold active power or energy. Unclear ones are asked about."""
    columns = []
    for column in table.columns:
        meaning = _meaning(column, context)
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
    return columns


def _meaning(column: Column, context: MeterContext) -> Meaning:
    meaning, legend = names.meaning(column.name, context.first_release), names.meaning(column.legend)
    if column.legend and not meaning.other:
        role = meaning.role or (legend.role if legend.unit else None)
        meaning = replace(meaning, role=role, unit=meaning.unit or legend.unit, other=legend.other)
    return as_stated(meaning, column.stated)


def ask_about(
    table: SeriesTable, doubt: str, columns: list[ValueColumn], context: MeterContext, joins: bool = False
) -> None:
    """Ask for the roles of these columns. With `joins`, the advice also shows how to add columns up as one meter."""
    found = listed(each.column.label for each in columns)
    advice = f"In meters.columns, set each to {ROLE_CHOICES}.{f' {JOINING}' if joins else ''}"
    keys, choices = [each.column.key for each in columns], ""
    if len({group.channel for group in table.groups}) > 1 and not any(each.meaning.role for each in columns):
        choices = '"readings" or "ignore"'
        advice = (
            'In meters.columns, set the one to which the channels give a role to "readings", the others to "ignore".'
        )
    context.ask_for_roles(doubt, f"{table.cells.source}: {doubt} {found}.", keys, advice, choices)


def _without_blanks(table: SeriesTable, columns: list[ValueColumn], context: MeterContext) -> list[ValueColumn]:
    """Drop empty columns, such as an unused `Demand (kW)`, if another column has the load or the import."""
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
    """Drop, and ask about, each Q column that has a P column of the same name. Beside `qload`, `pload` is load."""
    all_names = {column.name.lower() for column in table.columns}

    def has_sibling(name: str, old: str, new: str) -> bool:
        other = re.sub(rf"(?<![a-z]){old}(?=load|gen|[^a-z]|$)", new, name.lower())
        return other != name.lower() and other in all_names

    kept, doubtful = [], []
    for each in columns:
        name = "" if each.column.role else each.column.name
        # Beside O or R, Q is a letter like any other.
        if has_sibling(name, "q", "p") and not has_sibling(name, "q", "o") and not has_sibling(name, "q", "r"):
            doubtful.append(each)
        elif "pload" in name.lower() and has_sibling(name, "p", "q"):
            kept.append(replace(each, meaning=names.meaning(re.sub("(?i)pload", "load", name))))
        else:
            kept.append(each)
    if doubtful:
        ask_about(table, "reactive power may be in", doubtful, context)
    return kept


def _with_parts(table: SeriesTable, columns: list[ValueColumn], context: MeterContext) -> list[ValueColumn]:
    """The columns, with the phases or the tariff registers of one meter marked as parts of one flow."""
    if not (sets := _sets_of_parts(columns)):
        return columns
    by_index = {each.column.index: each for each in columns}
    wholes: dict[str, list[ValueColumn]] = {}
    for each in columns:
        if not part_in(each.column.name):
            wholes.setdefault(names.meaning(re.sub(names.PHASE, " ", each.column.name)).rest, []).append(each)
    samples = {key: first_values(table.cells, [each.column.index for each in parts]) for key, parts in sets.items()}
    # T1 and T2 are registers only if each such set takes turns, and one has readings in every column. A home
    # with solar beside one without would otherwise pass for two registers.
    uncertain = [values for (_, _, kind), values in samples.items() if kind == "uncertain register"]
    are_registers = all(map(take_turns, uncertain)) and any(values.any(axis=0).all() for values in uncertain)
    for (role, rest, kind), parts in sets.items():
        values = samples[role, rest, kind]
        found = listed(each.column.label for each in parts)
        totals = [whole.column.index for whole in wholes.get(rest, [])[:8] if role in (None, whole.meaning.role)]
        has_total = any(add_up_to(values, first_values(table.cells, [total])[:, 0]) for total in totals)
        if kind == "phase":
            are_parts = len(parts) == 3
        elif kind == "register":
            are_parts = take_turns(values)
        else:
            are_parts = are_registers
        if has_total and not all(each.column.role for each in parts):
            context.notes.gather("Columns left out, as another holds their sum", found)
            for each in parts:
                del by_index[each.column.index]
        elif are_parts:
            context.notes.gather(f"Added up as the {kind.split()[-1]}s of one meter (see meters.columns)", found)
            by_index |= {each.column.index: each for each in parts}
        elif kind != "uncertain register" and not all(each.column.role for each in parts):
            ask_about(table, "the parts of one meter, or several meters, may be in", parts, context, joins=True)
    return list(by_index.values())


def _sets_of_parts(columns: list[ValueColumn]) -> dict[tuple[str | None, str, str], list[ValueColumn]]:
    """The columns whose names differ only by the mark of a part, by their role, their meter and the kind of part."""
    marked = [(each, part) for each in columns if not each.stated_meter and (part := part_in(each.column.name))]
    registers = [(each.meaning.role, part.mark) for each, part in marked if part.kind == "register"]
    is_one_meter = len(set(registers)) == len(registers)  # so that a digit in a name can only number the register
    if marked and any(re.search(_FURTHER_MARK, each.column.name) for each in columns):
        marked = [(each, part) for each, part in marked if part.kind == "register"]
    sets: dict[tuple[str | None, str, str], list[ValueColumn]] = {}
    for each, part in marked:
        rest = names.meaning(part.whole).rest
        if part.kind == "register" and is_one_meter:
            rest = "_".join(word for word in rest.split("_") if not word.isdigit())
        each = replace(each, part=part, meaning=replace(each.meaning, rest=rest))
        sets.setdefault((each.meaning.role, rest, part.kind), []).append(each)
    return {
        key: parts
        for key, parts in sets.items()
        if len({each.part.mark for each in parts if each.part}) == len(parts) > 1
    }


def _without_unclear(table: SeriesTable, columns: list[ValueColumn], context: MeterContext) -> list[ValueColumn]:
    """Keep the columns that clearly hold readings, as by a role or a unit in their names, and ask about the others."""
    clear = [each for each in columns if each.meaning.role or each.column.role]
    clear = clear or [each for each in columns if each.meaning.unit]
    if not clear and any(table.cells.names):
        clear = [each for each in columns if each.column.name or each.column.index < 0]
    elif not clear:  # without a header, whole numbers beside fractions may be a meter's number or a time's
        values = first_values(table.cells, [each.column.index for each in columns]) if columns else np.zeros((1, 0))
        clear = [each for each, some in zip(columns, values.T, strict=True) if (some % 1).any() or not some.any()]
    if isinstance(table.times, Stamps) and not table.times.name and len(clear) > 1:
        steps = np.diff(first_values(table.cells, [clear[0].column.index])[:, 0])
        if len(steps) > 1 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.01) and not clear[0].meaning.role:
            clear = clear[1:]  # the time since the start, or the row's number
    if not context.first_release:
        clear = [each for each in clear if not each.meaning.is_doubtful] or clear
    known = {each.column.index for each in clear}
    if clear and (unclear := [each for each in columns if each.column.index not in known]):
        ask_about(table, "nothing says what is in", unclear, context, joins=True)
        if lacking := [each for each in unclear if not each.meaning.unit and not context.settings.unit]:
            context.questions.offer("unit", Entry(comment=f"if {lacking[0].column.label} counts", is_optional=True))
        return clear
    return columns
