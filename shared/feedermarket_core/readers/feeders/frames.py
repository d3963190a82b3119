"""Parse the DataFrames in a pandapower JSON file. pandapower's loader is not used: it imports what a file names."""

import json
import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.text import read_text
from feedermarket_core.base.validation import pasting_hint

_MOST_BYTES = 200_000_000  # files may carry a year of profiles
_MOST_ROWS = 4 * limits.BUSES
_REFERRED_TO = ("bus", "line", "trafo")
_RESAVE = "Load it in pandapower 2 or later, and write it with to_json."


@dataclass(frozen=True)
class Row:
    """One element of a pandapower table, with checked access to its cells."""

    path: Path
    table: str
    index: str
    cells: dict[str, Any]

    @property
    def name(self) -> str:
        return f"{self.table} {self.index}"

    def fail(self, fault: str) -> NoReturn:
        raise InputError(f"{self.path}: {self.name}: {fault}")

    def get(self, column: str) -> Any:
        """A cell's value, or None where it is empty."""
        value = self.cells.get(column)
        return None if isinstance(value, float) and math.isnan(value) else value

    def number(self, column: str, default: float | None = None) -> float:
        if (value := self.get(column)) is None:
            if default is None:
                self.fail(f"{column} is empty." if column in self.cells else f"no column {column}. {_RESAVE}")
            return default
        if not isinstance(value, int | float) or not math.isfinite(value):
            self.fail(f"{column} is {repr(value)[:60]}, not a finite number.")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) <= 0:
            self.fail(f"{column} is {value:g}, which is not above zero.")
        return value

    def size(self, column: str, default: float | None = None) -> float:
        """A cell's number, which must not be negative."""
        if (value := self.number(column, default)) < 0:
            self.fail(f"{column} is {value:g}, which is negative.")
        return value

    def text(self, column: str) -> str:
        """A name or a type. Empty where the cell holds neither text nor a number."""
        value = self.get(column)
        return _index(value).strip() if isinstance(value, str | int | float) else ""

    def power_kva(self, active: str, reactive: str) -> complex:
        """kW + j kvar, from columns in MW and Mvar."""
        return 1e3 * complex(self.number(active), self.number(reactive))

    def flag(self, column: str, default: bool = False) -> bool:
        if (value := self.get(column)) not in (None, True, False):
            self.fail(f"{column} is {repr(value)[:60]}, not true or false.")
        return default if value is None else bool(value)

    def reference(self, column: str) -> str:
        """The index of a row in another table."""
        return _index(self.number(column))


class Frames:
    """The tables and settings of a pandapower network."""

    def __init__(self, path: Path) -> None:
        self.path = path
        net = self._parse(read_text(path, _MOST_BYTES))
        if isinstance(net, dict) and net.get("_class") == "pandapowerNet":
            net = net.get("_object")
        if isinstance(net, str):
            net = self._parse(net)
        if not isinstance(net, dict) or not _is_frame(net.get("bus")):
            raise InputError(f"{path}: not a network as pandapower's to_json writes it: it has no table of buses.")
        self._net: dict[str, Any] = net
        self.tables = [name for name, value in net.items() if _is_frame(value)]

    def setting(self, name: str) -> Any:
        value = self._net.get(name)
        return value.get("_object", value) if isinstance(value, dict) else value

    def rows(self, table: str) -> list[Row]:
        if table not in self._net:
            return []
        frame = self.setting(table)
        try:
            index, records = _records(self._parse(frame, table) if isinstance(frame, str) else frame)
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(f"{self.path}: the table {table!r} is damaged. {_RESAVE}") from None
        if len(index) > _MOST_ROWS:
            raise InputError(f"{self.path}: the table {table!r} has more than the limit of {_MOST_ROWS:,} rows.")
        labels = [_index(label) for label in index]
        if table in _REFERRED_TO and (twice := [label for label, count in Counter(labels).items() if count > 1]):
            raise InputError(f"{self.path}: two rows of the table {table!r} have the index {twice[0]}.")
        return [Row(self.path, table, label, cells) for label, cells in zip(labels, records, strict=True)]

    def _parse(self, text: str, table: str = "") -> Any:
        place = f"{self.path}, table {table!r}," if table else str(self.path)
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            hint = pasting_hint(text.split("\n")[error.lineno - 1], error.colno)
            raise InputError(f"{place} line {error.lineno}: not valid JSON: {error.msg}.{hint}") from None
        except (RecursionError, ValueError):
            raise InputError(f"{place}: the JSON is nested too deeply, or has too long a number.") from None


def _is_frame(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame")


def _records(frame: Any) -> tuple[list[Any], list[dict[str, Any]]]:
    """A table's index and rows, from pandas' `split` or `columns` layout, or from GeoJSON."""
    if "features" in frame:
        features = frame["features"]
        return [item["id"] for item in features], [{**item["properties"], "geo": item["geometry"]} for item in features]
    if "data" in frame:
        pairs = list(zip(frame["index"], frame["data"], strict=True))
        return [label for label, _ in pairs], [dict(zip(frame["columns"], row, strict=True)) for _, row in pairs]
    index = list(next(iter(frame.values()), {}))
    return index, [{column: cells[label] for column, cells in frame.items()} for label in index]


def _index(label: Any) -> str:
    """A row's index as text, so that 3 and 3.0 are the same."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
