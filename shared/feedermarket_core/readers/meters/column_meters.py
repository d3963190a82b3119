"""Find the meter that each column of readings belongs to, where no column names the meters."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from feedermarket_core.base.counting import listed
from feedermarket_core.readers.meters.context import MeterContext
from feedermarket_core.readers.meters.flows import ONLY_METER
from feedermarket_core.readers.meters.parts import first_values, is_controlled_load, take_turns
from feedermarket_core.readers.meters.value_columns import ValueColumn, ask_about
from feedermarket_core.readers.series.names import Meaning
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.read import SeriesTable
from feedermarket_core.readers.series.settings import UNANSWERED

_MOST_REGISTERS = 4


def with_meters(table: SeriesTable, columns: list[ValueColumn], context: MeterContext) -> list[ValueColumn]:
    """The columns, each with its meter. Asks about any that may count the same energy twice."""
    columns = _assign_meters(table, columns, context)
    _ask_about_double_counts(table, columns, context)
    return columns


def _assign_meters(table: SeriesTable, columns: list[ValueColumn], context: MeterContext) -> list[ValueColumn]:
    unassigned = [each for each in columns if not each.stated_meter]
    unstated = [each for each in unassigned if not each.column.role]
    flows = list({each.flow: each.meaning for each in unassigned}.values())
    is_long = table.labels.meter is not None or (table.labels.is_guess and len(columns) == 1)
    if is_long or _describe_one_meter(flows, is_explained=not unstated):
        joined = {each.stated_meter for each in columns} - {None}
        meter = joined.pop() if len(joined) == 1 else None
        return [replace(each, meter=each.stated_meter or meter or ONLY_METER) for each in columns]
    if len({bool(each.meaning.rest) for each in unstated}) > 1:  # some name a meter, and some do not
        if all(each.meaning.role for each in unstated):
            found = listed(each.column.label for each in unstated)
            doubt = f"{table.cells.source}: cannot tell which meters are meant by {found}."
            _ask_for_meters(doubt, unstated, context, may_repeat=True)
        else:
            ask_about(table, "nothing says what is in", unstated, context, joins=True)
    columns = [replace(each, meter=each.stated_meter or _meter_of(each)) for each in columns]
    if not context.first_release:
        columns = _with_one_spelling(columns, context)
        _ask_about_unlikely_meters(table, columns, context)
    if len(meters := dict.fromkeys(each.meter for each in columns)) > 1:
        context.notes.say(f"The columns hold {len(meters):,} meters: {listed(meters)} (see meters.columns).")
    return columns


def _ask_about_unlikely_meters(table: SeriesTable, columns: list[ValueColumn], context: MeterContext) -> None:
    """Ask about meters that are more likely the parts of one home, such as one that only exports."""
    source = table.cells.source
    not_only_exporting = {each.meter for each in columns if each.meaning.role != "export"}
    unassigned = [each for each in columns if not each.stated_meter]
    if not_only_exporting and (exporting := [each for each in unassigned if each.meter not in not_only_exporting]):
        doubt = f"{source}: by its name, {exporting[0].column.label} is a meter of its own that only exports."
        _ask_for_meters(doubt, columns, context)
    homes = {each.meter for each in columns if each.meaning.role != "solar"}
    generating = [each for each in unassigned if each.meter not in homes and not re.search(r"\d", each.meter)]
    if len(homes) == 1 and generating:
        doubt = f"{source}: {generating[0].column.label} may be a part of meter {homes.pop()}."
        _ask_for_meters(doubt, columns, context)
    drawing = [each for each in unassigned if each.meaning.role in ("load", "import") and not each.part]
    if 1 < len({each.meter for each in drawing}) <= _MOST_REGISTERS:
        values = first_values(table.cells, [each.column.index for each in drawing])
        is_active = values.any(axis=1)
        handovers = np.count_nonzero(np.diff(values[is_active].argmax(axis=1)))
        if handovers >= len(drawing) and is_active.mean() > 0.5 and take_turns(values):
            found = listed(each.column.label for each in drawing)
            _ask_for_meters(f"{source}: {found} take turns, as the registers of one meter do.", columns, context)


def _ask_for_meters(doubt: str, columns: list[ValueColumn], context: MeterContext, may_repeat: bool = False) -> None:
    """Ask which meter each column belongs to. With `may_repeat`, also ask for the role of columns that share one."""
    advice = 'In meters.columns, check the role of each and name its meter, or set it to "ignore".'
    context.questions.ask("meters", doubt, advice)
    counts = Counter(each.meaning.role for each in columns)
    for each in columns:
        role = UNANSWERED if may_repeat and counts[each.meaning.role] > 1 else each.meaning.role or UNANSWERED
        entry = Entry({"role": role, "meter": UNANSWERED}, 'or "ignore". Columns of one meter and role are added up')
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
    """Merge meters whose names differ only in case, unless both have the same role.

    So `North_load` and `NORTH_pv` are one meter, but `a_load` and `A_load` are two.
    """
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
    unstated = [each for each in columns if not each.column.role]
    if table.labels.channel is not None and len(columns) > 1 and not all(each.meaning.role for each in columns):
        ask_about(table, "cannot tell the readings among", columns, context)
    roles = Counter({each.flow: each.meaning.role for each in columns}.values())
    totals = [each for each in unstated if each.meaning.total and roles[each.meaning.role] > 1]
    if totals and len(totals) < len(columns):
        ask_about(table, "other columns may be counted again in", totals, context)
    shared: dict[tuple[str, str], list[ValueColumn]] = {}
    for each in unstated:
        if not is_controlled_load(each.column.name):
            shared.setdefault((each.meter, each.meaning.role or "net"), []).append(each)
    for found in shared.values():
        if len({each.flow for each in found}) > 1 and (found[0].meaning.role or context.settings.sign):
            ask_about(table, "one meter's flow may be given twice in", found, context)
