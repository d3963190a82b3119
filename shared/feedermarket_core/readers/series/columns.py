"""The columns of a time series' table, with what the file and the user say about each, and the row filter `where`."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.column_finder import ColumnFinder
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.header import HeadedTable
from feedermarket_core.readers.series.settings import ColumnSettings
from feedermarket_core.readers.series.shapes import GUARDED
from feedermarket_core.readers.table import InputTable, name_key
from feedermarket_core.readers.table.numbers import MISSING, NUMBER

_MOST_COLUMNS_IN_A_LEGEND = 200
_WITH_UNIT = r"(?P<sign>-?)(?P<before>[$€£]?) ?(?P<number>-?[\d.,]*\d) ?(?P<after>[^\d\s.,]\S{0,9})?"


@dataclass(frozen=True, eq=False)
class Column:
    index: int
    name: str  # with its unit, where the file gives that apart; may be blank
    key: str  # how the settings name it: by its name, or as "#3" if the name is blank or repeated
    stated: ColumnSettings | None = None
    legend: str = ""  # what the remarks around the table say about it
    first: str = ""  # its first cell
    is_stacked: bool = False  # it holds all the values of a table that had a column per date or time

    @property
    def role(self) -> str | None:
        """The role that the user gave it."""
        return self.stated.role if self.stated else None

    @property
    def label(self) -> str:
        """How a message names it."""
        if not self.name:
            return f"column {self.key}"
        return f"{self.name!r} (column {self.key})" if re.fullmatch(r"#\d+", self.key) else repr(self.name)


def read_columns(table: HeadedTable, context: Context) -> tuple[InputTable, list[Column]]:
    """The table reduced to the rows that the setting `where` selects, and its columns."""
    aliases: list[tuple[str, ...]] = list(zip(table.plain_names, table.cells.names, strict=True))
    finder = ColumnFinder(aliases, table.skipped_columns + 1)
    cells = _with_plain_cells(_filter_rows(table.cells, finder, context))
    counts = Counter(table.plain_names)
    remarks = [", ".join(filter(None, row)) for row in table.remarks]
    if len(aliases) > _MOST_COLUMNS_IN_A_LEGEND:
        remarks = []
    stated, first = context.stated_columns(finder), cells.row(0)
    columns = []
    for at, plain in enumerate(table.plain_names):
        key = plain if plain and counts[plain] == 1 else f"#{table.skipped_columns + at + 1}"
        columns.append(Column(at, cells.names[at], key, stated[at], _legend(plain, remarks), first[at]))
    return cells, columns


def has_numbers(cells: InputTable, column: Column, loosely: bool = False) -> bool:
    """Whether any cell of a column is a number, or with `loosely`, starts like one."""
    if re.fullmatch(r"-?[0-9]+([.,][0-9]+)?", column.first):
        return True
    return pc.match_substring_regex(cells.columns[column.index], r"^\W*\d" if loosely else NUMBER).true_count > 0


def filled_texts(cells: InputTable, column: Column) -> list[str]:
    """A column's distinct texts, without blanks and markers of missing values."""
    return [text for text in cells.labels(column.index)[0] if text.lower() not in MISSING]


def _legend(name: str, remarks: list[str]) -> str:
    """What a remark such as `P: PV power (W)` or `time in UTC` says about a column."""
    if not name or len(name) > 60:
        return ""
    pattern = rf"(?:^|[,;:#] *){re.escape(name)}(?: *[:=]| in) +([^,;]{{1,80}})"
    return next((found[1] for remark in remarks if (found := re.search(pattern, remark[:2000]))), "")


def _filter_rows(cells: InputTable, finder: ColumnFinder, context: Context) -> InputTable:
    for key, wanted in context.settings.where.items():
        setting = f"{context.section}.where"
        if len(found := finder.find(key)) != 1:
            if found:
                cause = f'{len(found)} columns {key!r}. Name one by its position, as "#3".'
            else:
                cause = f"no column {key!r}.{did_you_mean(key, cells.names)}"
            raise InputError(f"{setting}: {cells.source} has {cause}")
        texts, index = cells.labels(found[0])
        plain = [_comparable(text) for text in texts]
        is_kept = np.zeros(len(texts), bool)
        for text in [wanted] if isinstance(wanted, str) else wanted:
            if _comparable(text) not in plain:
                hint = did_you_mean(text, texts[:1000]) or f" It has {listed(map(repr, texts))}."
                raise InputError(f"{setting}: no row of {cells.source} has {text!r} in {key!r}.{hint}")
            is_kept |= np.array([_comparable(text) == each for each in plain])
        rows = np.flatnonzero(is_kept[index])
        context.notes.say(f"{len(rows):,} of {len(cells):,} rows count, by their {key!r} ({setting}).")
        cells = cells.select(rows)
    return cells


def _comparable(text: str) -> str:
    return without_zero_decimal(re.sub(GUARDED, r"\1", text.strip().casefold()))


def without_zero_decimal(text: str) -> str:
    """Turn `12.0` back into `12`, as for an id that was saved from a column of floats."""
    return re.sub(r"^(\d+)\.0$", r"\1", text)


def _with_plain_cells(cells: InputTable) -> InputTable:
    """The table without the guards in `="00:15"`, and with a unit as in `0.5 kWh` or `$0.20` moved to the name."""
    all_names, changed = list(cells.names), {}
    for column, cell in enumerate(cells.row(0)):
        parts = re.fullmatch(_WITH_UNIT, cell[:60])
        unit = parts["before"] + (parts["after"] or "") if parts else ""
        if name_key(all_names[column]) in names.METER_NAMES:
            continue
        if re.match(GUARDED, cell):
            changed[column] = pc.replace_substring_regex(cells.columns[column], GUARDED, r"\1")
        elif parts and unit and names.unit_alone(unit) and (names.meaning(unit).unit or names.meaning(unit).other):
            pattern = f"^(-?){re.escape(parts['before'])} ?(-?[\\d.,]*\\d) ?{re.escape(parts['after'] or '')}$"
            changed[column] = pc.replace_substring_regex(cells.columns[column], pattern, r"\1\2")
            all_names[column] = f"{all_names[column]} {unit}".strip()
    if not changed:
        return cells
    columns = tuple(changed[at] if at in changed else cells.columns[at] for at in range(len(all_names)))
    return replace(cells, names=tuple(all_names), columns=columns)
