"""Find the columns of readings in a table with a row per interval, and the meter that each belongs to."""

import re
from collections import Counter
from dataclasses import dataclass

import pyarrow.compute as pc

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.columns import ONLY_METER, Labels, meaning_of, use_of
from feedermarket_core.readers.meters.names import Meaning
from feedermarket_core.readers.meters.readings import Notes, some_of
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.table import InputTable


@dataclass(frozen=True)
class ValueColumn:
    index: int
    name: str
    meaning: Meaning
    meter: str  # used where no column names the meter


def value_columns(
    table: InputTable, labels: Labels, taken: set[int], settings: MeterSettings, notes: Notes
) -> list[ValueColumn]:
    meanings: dict[int, Meaning] = {}
    for column, name in enumerate(table.names):
        if column in taken:
            continue
        meaning = meaning_of(name, settings)
        if meaning.other or not (meaning.role or meaning.unit or _has_numbers(table, column)):
            notes.gather("Columns left out, as holding no active power or energy", repr(name))
        elif name:
            meanings[column] = meaning
        elif column == 0:
            notes.say("The first column has no name, and is taken for row numbers.")
        else:
            raise InputError(f"{table.source}: column {column + 1} holds numbers, but has no name. Give it one.")

    # If some names give a role or a unit, a column whose name does not is too uncertain to read.
    clear = [column for column in meanings if meanings[column].role] or [
        column for column in meanings if meanings[column].unit
    ]
    if clear and (unclear := [table.names[column] for column in meanings if column not in clear]):
        raise _ambiguous(table, unclear, "nothing says what is in")
    if not meanings:
        raise InputError(f"{table.source}: no column holds readings of active power or energy.")

    unsettled = [column for column in meanings if not use_of(table.names[column], settings)]
    one_meter = labels.meter is not None or _describe_one_meter(list(meanings.values()), explained=not unsettled)
    if not one_meter and len({bool(meanings[column].rest) for column in unsettled}) > 1:
        raise _ambiguous(table, [table.names[column] for column in unsettled], "cannot tell which meters are meant by")
    columns = [
        ValueColumn(
            column, table.names[column], meaning, ONLY_METER if one_meter else _meter_of(table, column, meaning)
        )
        for column, meaning in meanings.items()
    ]
    _check_no_double_count(table, columns, labels, settings)
    return columns


def _describe_one_meter(meanings: list[Meaning], explained: bool) -> bool:
    """Whether the columns are different flows of one meter.

    `house_load` and `rooftop_pv` are. `home1_load` and `home2_pv` are two meters, unless `meters.columns` names them.
    """
    roles = [meaning.role for meaning in meanings]
    names = {meaning.rest for meaning in meanings}
    numbered = len({re.sub(r"\d+", "", name) for name in names}) < len(names)
    return None not in roles and len(set(roles)) == len(roles) and len(names) > 1 and (explained or not numbered)


def _has_numbers(table: InputTable, column: int) -> bool:
    cells = table.columns[column]
    return any(pc.match_substring_regex(part, r"^\W*\d").true_count for part in (cells[:10], cells))


def _meter_of(table: InputTable, column: int, meaning: Meaning) -> str:
    return (meaning.rest or ONLY_METER) if meaning.role or meaning.unit else table.names[column]


def _check_no_double_count(
    table: InputTable, columns: list[ValueColumn], labels: Labels, settings: MeterSettings
) -> None:
    """Refuse columns that may hold the same energy twice, such as a total beside its parts."""
    if twice := [name for name, count in Counter(column.name for column in columns).items() if count > 1]:
        raise InputError(f"{table.source}: two columns are named {twice[0]!r}. Keep one, or name them apart.")
    if labels.channel is not None and len(columns) > 1 and not all(column.meaning.role for column in columns):
        raise _ambiguous(table, [column.name for column in columns], "cannot tell the readings among")
    unsettled = [column for column in columns if not use_of(column.name, settings)]
    roles = Counter(column.meaning.role for column in columns)
    totals = [column.name for column in unsettled if column.meaning.total and roles[column.meaning.role] > 1]
    if totals and len(totals) < len(columns):
        raise _ambiguous(table, totals, "other columns may be counted again in")
    shared: dict[tuple[str, str], list[str]] = {}
    for column in unsettled:
        if not re.search(r"(?i)controlled|(?<![a-z])cl(?![a-z])", column.name):  # a separate circuit
            shared.setdefault((column.meter, column.meaning.role or "net"), []).append(column.name)
    for found in shared.values():
        if len(found) > 1:
            raise _ambiguous(table, found, "one meter's flow may be given twice in")


def _ambiguous(table: InputTable, found: list[str], doubt: str) -> InputError:
    """The error that asks the user to explain these columns in `meters.columns`."""
    return InputError(
        f"{table.source}: {doubt} {some_of(map(repr, found))}. In meters.columns, set each to load, solar, import, "
        f'export, net, meter or ignore, like {{ "{found[-1]}" = "ignore" }}.'
    )
