"""Read a fleet file, which has a row for each aggregator or home."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.readers.phase_names import PHASE_ADVICE, phases_in
from feedermarket_core.readers.table import InputTable, name_key, read_table

_SMALLEST = 1e-9
SIZES = (  # of the whole row
    *("solar_kwp", "added_solar_kwp", "inverter_kva", "ev_kwh", "battery_kwh", "charger_kw", "ev_charger_kw"),
    *("connection_kw", "reactive_kvar"),
)
_RANGES = dict.fromkeys((*SIZES, "ev_weight", "battery_weight", "terminal_weight"), (0.0, limits.MAGNITUDE)) | {
    "homes": (1, limits.HOMES_PER_AGGREGATOR),
    "connection_kw": (_SMALLEST, limits.MAGNITUDE),
    "wear_weight": (_SMALLEST, limits.MAGNITUDE),
    "initial_charge": (0.0, 1.0),
    "efficiency": (0.01, 1.0),
}
_TEXTS = {
    "aggregator": ("aggregator", "aggregator_id"),
    "node": ("node", "bus"),
    "connection": ("connection",),
    "phase": ("phase",),
    "meter": ("meter", "meter_id", "nmi"),
}
_LABELS = ("id", "home", "name")  # they name the aggregator, where nothing else does
_IGNORED = ("note", "notes", "comment", "comments", "remarks", "address")
_KNOWN = (*_RANGES, *(name for names in _TEXTS.values() for name in names), *_LABELS, *_IGNORED)
_KNOWN_KEYS = set(map(name_key, _KNOWN))


@dataclass(frozen=True)
class FleetFile:
    """The columns of a fleet file. A blank text or NaN means that the scenario's setting applies."""

    table: InputTable
    aggregator: list[str]
    node: list[str]  # as the feeder spells it; blank only beside a connection
    connection: list[str]  # as written
    phase: list[str]  # such as "b" or "abc"
    meter: list[str]
    numbers: dict[str, Floats]


def is_fleet_header(cells: list[str]) -> bool:
    """Whether a row names several of a fleet file's columns and nothing else, with a node or connection among them."""
    keys = {name_key(cell) for cell in cells if cell}
    return len(keys) > 1 and keys <= _KNOWN_KEYS and not keys.isdisjoint(("node", "connection"))


def read_fleet(path: Path, nodes: Sequence[str] | None) -> FleetFile:
    """Read and check a fleet file. If the feeder's `nodes` are given, each node must be one of them."""
    table = read_table(path, _KNOWN)
    problems = [
        f"{table.source}: the column {name or column + 1!r} is unknown."
        + (did_you_mean(name, _KNOWN) or f" The columns are {', '.join(_KNOWN)}.")
        for column, name in enumerate(table.names)
        if name_key(name) not in _KNOWN_KEYS and (name or any(table.texts(column)))
    ]
    if problems:
        raise InputError(*problems)
    if len(table) > limits.HOMES:
        raise InputError(f"{table.source}: has {len(table):,} rows. The limit is {limits.HOMES:,}.")
    columns = {key: table.find(*names, *(_LABELS if key == "aggregator" else ())) for key, names in _TEXTS.items()}
    if columns["connection"] is None:
        table.require(*_TEXTS["node"])
    texts = {key: [""] * len(table) if column is None else table.texts(column) for key, column in columns.items()}
    _check_names(table, columns, texts)
    numbers = {name: _numbers(table, name, at) for name in _RANGES if (at := table.find(name)) is not None}
    spelled = texts["node"] if nodes is None else _matching_nodes(table, texts["node"], nodes)
    aggregators, phases = _aggregator_names(table, texts["aggregator"]), _phases(table, columns["phase"])
    return FleetFile(table, aggregators, spelled, texts["connection"], phases, texts["meter"], numbers)


def _check_names(table: InputTable, columns: dict[str, int | None], texts: dict[str, list[str]]) -> None:
    """Refuses a name that is too long, a blank aggregator, and a row with neither a node nor a connection."""
    for key, instead in (("aggregator", "aggregator"), ("node", "connection"), ("connection", "node")):
        if columns[key] is None:
            continue
        for row, text in enumerate(texts[key]):
            if len(text) > limits.NAME_CHARACTERS or not (text or texts[instead][row]):
                cause = f"is longer than {limits.NAME_CHARACTERS} characters" if text else "is blank"
                raise InputError(f"{table.place(row, columns[key])}: {cause}.")


def _phases(table: InputTable, column: int | None) -> list[str]:
    if column is None:
        return [""] * len(table)
    written, of_row = table.labels(column)
    phases = [phases_in(text) for text in written]
    for at, text in enumerate(written):
        if text and not phases[at]:
            row = int(np.argmax(of_row == at))
            raise InputError(f"{table.place(row, column)}: {text[:60]!r} is not a phase. {PHASE_ADVICE}")
    return [phases[at] for at in of_row]


def _numbers(table: InputTable, name: str, column: int) -> Floats:
    values = table.numbers(column)
    low, high = _RANGES[name]
    bad = (values < low) | (values > high)
    wanted = "above 0" if low == _SMALLEST else f"from {low:g} to {high:g}"
    if name == "homes":
        bad |= values % 1 > 0
        wanted = f"a whole number {wanted}"
    if bad.any():
        row = int(bad.argmax())
        raise InputError(f"{table.place(row, column)}: should be {wanted}, not {values[row]:g}.")
    return values


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _aggregator_names(table: InputTable, written: list[str]) -> list[str]:
    """The aggregators' names. Two that differ only in case or Unicode form are refused as a likely typo."""
    names = [unicodedata.normalize("NFC", name) for name in written]
    first: dict[str, str] = {}
    for row, name in enumerate(names):
        if (earlier := first.setdefault(_folded(name), name)) != name:
            raise InputError(
                f"{table.place(row)}: is {name!r} the aggregator {earlier!r}? Spell it alike, or rename it."
            )
    return names


def _matching_nodes(table: InputTable, written: list[str], nodes: Sequence[str]) -> list[str]:
    """Match each row's node to one of the feeder's, ignoring case. An unknown node is refused."""
    spelling = {_folded(node): node for node in nodes} | {node: node for node in nodes}
    found = [spelling.get(node) or spelling.get(_folded(node), "") for node in written]
    unknown = [row for row, node in enumerate(found) if written[row] and not node][:10]
    if unknown:
        raise InputError(
            *(
                f"{table.place(row)}: {written[row]!r} is not a node of the feeder.{did_you_mean(written[row], nodes)}"
                for row in unknown
            )
        )
    return found
