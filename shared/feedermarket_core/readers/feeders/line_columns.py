"""The columns of a table of lines: the names that each may have, and its values in a standard unit."""

import re

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Flags, Floats, Phasors
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError
from feedermarket_core.network.circuit import PHASES
from feedermarket_core.network.phased.sequence import WYE
from feedermarket_core.readers.feeders.load_phases import load_phases
from feedermarket_core.readers.feeders.network import (
    bus_key,
)
from feedermarket_core.readers.table import InputTable, name_key


def _names(stems: str, endings: str) -> tuple[str, ...]:
    """Column names: every combination of a stem and an ending. The ending "-" gives the bare stem."""
    return tuple(f"{stem}_{ending}".rstrip("_-") for stem in stems.split() for ending in endings.split())


def _scaled(stems: str, **scales: float) -> dict[str, float]:
    """Column names of every stem in every unit, each with its unit's conversion factor."""
    return {name: scale for unit, scale in scales.items() for name in _names(stems, unit)}


def _of_phase(stems: str, phase: str, **scales: float) -> dict[str, float]:
    """As `_scaled`, with the phase before or after the unit, as in `load_a_kw`, `p_l1_kw` and `load_kw_a`."""
    marks = f"{phase} l{PHASES.index(phase) + 1}"
    last = {name: scale for stem, scale in _scaled(stems, **scales).items() for name in _names(stem, marks)}
    return _scaled(" ".join(_names(stems, marks)), **scales) | last


_FROM = (*_names("from", "- bus node"), "bus_from", "node_from", "f_bus", "bus1", "node1", "parent", "sending_bus")
_TO = (*_names("to", "- bus node"), "bus_to", "node_to", "t_bus", "bus2", "node2", "child", "receiving_bus")
_OHMS = {
    "r": "r resistance r1 r_pos r_positive positive_sequence_resistance",
    "x": "x reactance x1 x_pos x_positive positive_sequence_reactance",
    "r0": "r0 ro r_zero resistance_0 resistance_zero zero_sequence_resistance zero_sequence_r zero_seq_r",
    "x0": "x0 xo x_zero reactance_0 reactance_zero zero_sequence_reactance zero_sequence_x zero_seq_x",
}
_ZERO = ("r0_ohm", "r0_ohm_per_km", "x0_ohm", "x0_ohm_per_km")
_LIKE_ZERO = re.compile(r"[rz](0|zero)|zeroseq|[rz]o(pu)?$|[rz]ohms?(perkm|km)?(0|zero)")  # an x0 may be a position
_PHASE = ("phase", "phases", "phasing", "ph")
_LOAD_PHASE = ("load_phase", "load_phases", "phase_load", "customer_phase")  # preferred to the line's own phases
_PER_KM = "ohm_per_km ohms_per_km ohm_km ohms_km Ω_km"
_RATING = "limit rating rated max capacity s_max"
_QUANTITIES = {  # for each quantity, its columns' names, with the factors that convert them to the quantity's unit
    **{f"{part}_ohm": _scaled(stems, ohm=1, ohms=1, Ω=1) for part, stems in _OHMS.items()},
    **{f"{part}_ohm_per_km": dict.fromkeys(_names(stems, _PER_KM), 1.0) for part, stems in _OHMS.items()},
    "length_km": _scaled("length", km=1, m=1e-3),
    "limit_kva": _scaled(_RATING, kva=1, mva=1e3),
    "limit_a": _scaled(f"{_RATING} i_max max_i ampacity", a=1, amps=1, ka=1e3) | {"ampacity": 1, "normamps": 1},
    "load_kw": _scaled("load p p_load demand", kw=1, mw=1e3, w=1e-3),
    "load_kvar": _scaled("load q q_load demand", kvar=1, mvar=1e3, var=1e-3),
    **{f"load_{phase}_kw": _of_phase("load p", phase, kw=1, mw=1e3, w=1e-3) for phase in PHASES},
    **{f"load_{phase}_kvar": _of_phase("load q", phase, kvar=1, mvar=1e3, var=1e-3) for phase in PHASES},
    "base_kv": _scaled("base vn voltage nominal", kv=1) | {"kv": 1},
    "x": dict.fromkeys(("x", "x_coord", "to_x", "easting", "longitude", "lon"), 1.0),
    "y": dict.fromkeys(("y", "y_coord", "to_y", "northing", "latitude", "lat"), 1.0),
}
_OPEN, _CLOSED = ("open", "is_open", "normally_open"), ("closed", "status", "state", "in_service", "enabled")
_YES, _NO = ("1", "1.0", "true", "yes", "y", "wahr", "vrai"), ("0", "0.0", "false", "no", "n", "falsch", "faux")
_UNITLESS = {  # names with no unit, and what to write. They are refused, as ignoring them would change the result
    **dict.fromkeys(("load", "p", "pd", "demand", "kw", "loadkva"), "load_kw"),
    **dict.fromkeys(("q", "qd", "kvar"), "load_kvar"),
    **dict.fromkeys(("rating", "limit", "capacity", "kva"), "limit_kva or limit_a"),
}
KNOWN_NAMES = (
    *_FROM,
    *_TO,
    *_LOAD_PHASE,
    *_OPEN,
    *_CLOSED,
    *(name for names in _QUANTITIES.values() for name in names),
)
_IMPEDANCES = ("r", "r_pu", "resistance", *_QUANTITIES["r_ohm"], *_QUANTITIES["r_ohm_per_km"], *_QUANTITIES["x_ohm"])
_HEADER_KEYS = [set(map(name_key, names)) for names in (_FROM, _TO, _IMPEDANCES)]


def is_header(cells: list[str]) -> bool:
    """Whether this is the header of a table of lines. Meter files have `from` and `to` too, but no impedance."""
    near, far, impedance = (not keys.isdisjoint(map(name_key, cells)) for keys in _HEADER_KEYS)
    return impedance and (near or far)


class LineColumns:
    """The columns of a table of lines, looked up by quantity. It remembers which of them were read."""

    def __init__(self, table: InputTable) -> None:
        self.table = table
        self._read: set[int] = set()

    def find(self, *names: str) -> int | None:
        found = sorted({column for name in names if (column := self.table.find(name)) is not None})
        if len(found) > 1:
            both = " and ".join(repr(self.table.names[column]) for column in found[:2])
            raise InputError(f"{self.table.source}: the columns {both} mean the same. Keep one.")
        self._read.update(found)
        return found[0] if found else None

    def has(self, quantity: str) -> bool:
        return self.find(*_QUANTITIES[quantity]) is not None

    def quantity(self, quantity: str) -> Floats:
        """A quantity's values in its standard unit. NaN where a cell is blank or the column is missing."""
        scales = {name_key(name): scale for name, scale in _QUANTITIES[quantity].items()}
        if (column := self.find(*_QUANTITIES[quantity])) is None:
            return np.full(len(self.table), np.nan)
        name = self.table.names[column]
        if re.search(r"(?<![A-Za-z])m(W|VA)", name):
            raise InputError(f"{self.table.source}: is the column {name!r} in milli or mega? Give it as {quantity}.")
        values = self.table.numbers(column)
        self.refuse(quantity, np.abs(values) > limits.MAGNITUDE, "is too large.")
        return values * scales[name_key(name)]

    def size(self, quantity: str, blank: bool = False) -> Floats:
        """As `quantity`, but negative values are refused, and so are blanks unless `blank` allows them."""
        values = self.quantity(quantity)
        self.refuse(quantity, values < 0, "is negative.")
        if not blank:
            self.refuse(quantity, np.isnan(values), "is not a number. Write 0 if there is none.")
        return values

    def refuse(self, quantity: str, wrong: Flags, fault: str) -> None:
        """Raise an InputError that names every cell flagged in `wrong`, if there is one."""
        if wrong.any() and (column := self.find(*_QUANTITIES[quantity])) is not None:
            cells = self.table.texts(column)
            rows = np.flatnonzero(wrong).tolist()
            raise InputError(*(f"{self.table.place(row, column)}: {cells[row][:60]!r} {fault}" for row in rows))

    def ohms(self, part: str, blank: bool = False) -> Floats:
        """Each line's `part` of the impedance ("r", "x", "r0" or "x0"), given in ohms or per km."""
        if self.has(f"{part}_ohm"):
            return self.size(f"{part}_ohm", blank)
        if not self.has(f"{part}_ohm_per_km"):
            raise self._missing(f"{part}_ohm")
        if not self.has("length_km"):
            raise InputError(f"{self.table.source}: impedances per km need a column 'length_km' or 'length_m'.")
        return self.size(f"{part}_ohm_per_km", blank) * self.size("length_km")

    def has_phases(self) -> bool:
        """Whether a column gives the phases of the lines or of their loads."""
        return any(self.table.find(name) is not None for name in (*_PHASE, *_LOAD_PHASE))

    def has_positions(self) -> bool:
        """Whether there are coordinates. It looks for y, since a column x alone may be a reactance."""
        return self.table.find(*_QUANTITIES["y"]) is not None

    def has_zero_sequence(self) -> bool:
        """Whether any line has a zero-sequence impedance."""
        return bool(self.zero_ohms().any())

    def zero_ohms(self) -> Phasors:
        """Each line's zero-sequence impedance, or 0 where it is not given."""
        given = [quantity for quantity in _ZERO if self.has(quantity)]
        for column, name in enumerate(self.table.names):
            if column not in self._read and _LIKE_ZERO.match(name_key(name)) and not given:
                better = "r0_ohm and x0_ohm, or r0_ohm_per_km and x0_ohm_per_km"
                raise InputError(
                    f"{self.table.source}: the column {name!r} is not clear. Give the zero sequence as {better}."
                )
        if not given:
            return np.zeros(len(self.table), complex)
        for part in ("r0", "x0"):
            if not any(quantity.startswith(part) for quantity in given):
                raise InputError(f"{self.table.source}: has {given[0]}, but no column {part + given[0][2:]!r}.")
        r_ohm, x_ohm = self.ohms("r0", blank=True), self.ohms("x0", blank=True)
        for quantity in given:
            own, other = (r_ohm, x_ohm) if quantity.startswith("r0") else (x_ohm, r_ohm)
            self.refuse(quantity, np.isnan(own) & ~np.isnan(other), "is not a number. Give both r0 and x0, or neither.")
        return np.nan_to_num(r_ohm) + 1j * np.nan_to_num(x_ohm)

    def load_kva(self, stem: str) -> Phasors:
        """The power in the columns `stem`_kw and `stem`_kvar, or 0 where it is not given."""
        return np.nan_to_num(self.quantity(f"{stem}_kw")) + 1j * np.nan_to_num(self.quantity(f"{stem}_kvar"))

    def phases(self, rows: list[int]) -> list[tuple[str, ...]]:
        """The ports of the loads on these rows."""
        if (column := self.find(*_LOAD_PHASE)) is None and (column := self.find(*_PHASE)) is None:
            return [WYE] * len(rows)
        return load_phases(self.table, column, rows)

    def ends(self, spelling: dict[str, str]) -> list[tuple[str, str]]:
        """Each row's two buses. Each bus gets its first spelling, which is recorded in `spelling` by `bus_key`."""
        columns, ends = [], []
        for aliases in (_FROM, _TO):
            if (column := self.find(*aliases)) is None:
                raise self._missing(aliases[0])
            columns.append(column)
        for row, names in enumerate(zip(*map(self.table.texts, columns), strict=True)):
            if "" in names:
                raise InputError(f"{self.table.place(row, columns[names.index('')])}: the name of the bus is missing.")
            near, far = (spelling.setdefault(bus_key(name), name) for name in names)
            if near == far:
                raise InputError(f"{self.table.place(row)}: the line starts and ends at bus {near!r}.")
            ends.append((near, far))
        return ends

    def closed(self) -> list[bool]:
        """Whether each line is closed. With no column for it, all are."""
        if (column := self.find(*_OPEN, *_CLOSED)) is None:
            return [True] * len(self.table)
        yes_is_closed = name_key(self.table.names[column]) not in map(name_key, _OPEN)
        words = dict.fromkeys(_YES, yes_is_closed) | dict.fromkeys(_NO, not yes_is_closed)
        words |= {"": True, "closed": True, "open": False}
        cells = [cell.casefold() for cell in self.table.texts(column)]
        if yes_is_closed and set(cells) & set(_YES) and not set(cells) & {*_NO, "open"}:
            del words[""]  # where only some rows are marked as closed, a blank may well mean open
        for row, cell in enumerate(cells):
            if cell not in words:
                raise InputError(f"{self.table.place(row, column)}: {cell[:60]!r} is not yes, no, open or closed.")
        return [words[cell] for cell in cells]

    def unread(self) -> list[str]:
        """The names of the columns that were not read. One that looks like a load or a rating is refused."""
        names = [name for column, name in enumerate(self.table.names) if name and column not in self._read]
        for name in names:
            if better := _UNITLESS.get(name_key(name)):
                raise InputError(f"{self.table.source}: the column {name!r} is not clear. Name it {better}.")
        return names

    def _missing(self, name: str) -> InputError:
        return InputError(
            f"{self.table.source}: no column {name!r}. A table of lines needs from, to, r_ohm and x_ohm, with the unit "
            f"in the name. Its columns are {listed(self.table.names, 20)}."
        )
