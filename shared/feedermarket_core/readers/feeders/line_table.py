"""Read a feeder from a table with a row for each line, in CSV, Excel or Parquet."""

import math
from pathlib import Path

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.network.circuit import PHASES
from feedermarket_core.network.phased.sequence import WYE
from feedermarket_core.readers.feeders.line_columns import KNOWN_NAMES, LineColumns
from feedermarket_core.readers.feeders.network import (
    PLACEHOLDER_KV,
    ParsedBranch,
    ParsedDevice,
    ParsedNetwork,
    Phases,
    Source,
    ZeroSequence,
    bus_key,
)
from feedermarket_core.readers.feeders.tree import supplied_buses
from feedermarket_core.readers.table import InputTable, TableOptions, name_key, read_table

MOST_BYTES = 10_000_000
_MOST_ROWS = 2 * limits.BUSES
_ROUNDING = 0.02  # by which a load's total may differ from the sum of its phases


_ROOT_NAMES = ("source", "sourcebus", "slack", "root")


def read_line_table(
    path: Path, base_kv: float | None, root: str | None, options: TableOptions, phases: Phases = "balanced"
) -> ParsedNetwork:
    if path.is_file() and path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path}: larger than the limit of {MOST_BYTES / 1e6:g} MB for a table of lines.")
    table = read_table(path, KNOWN_NAMES, options)
    if len(table) > _MOST_ROWS:
        raise InputError(f"{table.source}: {len(table):,} rows, but a feeder has at most {limits.BUSES:,} buses.")
    columns = LineColumns(table)
    by_phase = phases == "each" or (phases == "auto" and columns.has_zero_sequence())
    network = ParsedNetwork("table of lines", [path], notes=[table.note] if table.note else [], by_phase=by_phase)
    spelling: dict[str, str] = {}
    ends = columns.ends(spelling)
    z_ohm = columns.ohms("r") + 1j * columns.ohms("x")
    zero_ohm = columns.zero_ohms() if by_phase else np.zeros(len(table), complex)
    kv = _voltages(network, columns, base_kv)
    limit_kva = np.fmin(columns.size("limit_kva", blank=True), math.sqrt(3) * kv * columns.size("limit_a", blank=True))
    closed = columns.closed()
    for row, (near, far) in enumerate(ends):
        network.kv.setdefault(near, float(kv[row]))
        network.kv[far] = float(kv[row])
        limit = float(limit_kva[row]) if limit_kva[row] > 0 else None
        name = f"{near}-{far} ({table.line_word} {table.lines[row]})"
        z_pu = complex(z_ohm[row] / kv[row] ** 2)
        zero = ZeroSequence(complex(zero_ohm[row] / kv[row] ** 2)) if zero_ohm[row] else None
        network.add(ParsedBranch(name, near, far, z_pu, limit_kva=limit, zero=zero), closed[row], closed[row])
    _add_loads(network, columns, ends)
    zero_rated = np.flatnonzero(limit_kva == 0)
    network.note("Taken as unrated, as their rating is 0", ("-".join(ends[row]) for row in zero_rated))
    _add_positions(network, columns, ends)
    network.sources.append(Source("the root", _root(network, table, spelling, root, ends), 1.0))
    network.note("Columns that are not read", columns.unread())
    return network


def _voltages(network: ParsedNetwork, columns: LineColumns, base_kv: float | None) -> Floats:
    """The kV at which each row's ohms are given."""
    kv = columns.quantity("base_kv")
    columns.refuse("base_kv", (kv < 1e-3) | (kv > 1e3), "is not between 0.001 and 1,000 kV.")
    levels = np.unique(kv[~np.isnan(kv)])
    if len(levels) > 1:
        columns.refuse("base_kv", np.isnan(kv), "is not a number. With several voltage levels, each row needs one.")
        return kv
    if not len(levels) and base_kv is None:
        network.base_kv_known = False
        return np.full(len(kv), PLACEHOLDER_KV)
    return np.full(len(kv), levels[0] if len(levels) else base_kv)


def _add_loads(network: ParsedNetwork, columns: LineColumns, ends: list[tuple[str, str]]) -> None:
    """Add each row's load at its `to` bus. A row may give a total, a power for each phase, or both if they agree."""
    table, total_kva = columns.table, columns.load_kva("load")
    phase_kva = np.column_stack([columns.load_kva(f"load_{phase}") for phase in PHASES])
    is_split, sum_kva = np.abs(phase_kva).sum(axis=1) > 0, phase_kva.sum(axis=1)
    differs = is_split & (total_kva != 0) & ~np.isclose(total_kva, sum_kva, rtol=_ROUNDING)
    if network.by_phase and differs.any():
        place = table.place(int(differs.argmax()))
        raise InputError(f"{place}: the load's kW and kvar are not the sums of those on its phases. Give one of them.")
    total_kva = np.where(total_kva != 0, total_kva, sum_kva)
    is_loaded = is_split | (total_kva != 0)
    _check_loads_once(table, ends, is_loaded)
    whole = np.flatnonzero(is_loaded & ~is_split).tolist()
    ports = dict(zip(whole, columns.phases(whole), strict=True)) if network.by_phase else {}
    for row in np.flatnonzero(is_loaded).tolist():
        bus = ends[row][1]
        load = ParsedDevice(f"load {bus}", "load", bus, complex(total_kva[row]), ports.get(row, WYE))
        parts = load.by_port(phase_kva[row].tolist()) if is_split[row] else [load]
        network.add_device(load, [part for part in parts if part.kva])
    network.may_be_unbalanced = columns.has_phases() or bool(is_split.any())


def _check_loads_once(table: InputTable, ends: list[tuple[str, str]], loaded: Flags) -> None:
    """Refuse a bus with a load on two rows: repeated on a parallel line or a tie, it may be one load or two."""
    first: dict[str, int] = {}
    for row in np.flatnonzero(loaded).tolist():
        if (before := first.setdefault(ends[row][1], row)) != row:
            raise InputError(
                f"{table.place(row)}: bus {ends[row][1]!r} already has a load on {table.line_word} "
                f"{table.lines[before]}. A row's load stands at its 'to' bus: give each bus's load once."
            )


def _add_positions(network: ParsedNetwork, columns: LineColumns, ends: list[tuple[str, str]]) -> None:
    if columns.has_positions():
        for (_, far), x, y in zip(ends, columns.quantity("x").tolist(), columns.quantity("y").tolist(), strict=True):
            if math.isfinite(x + y):
                network.positions.setdefault(far, (x, y))


def _root(
    network: ParsedNetwork, table: InputTable, spelling: dict[str, str], root: str | None, ends: list[tuple[str, str]]
) -> str:
    """The root bus: the one that the user names, or else the only plausible one."""
    if root is not None:
        if bus_key(root) not in spelling:
            hint = did_you_mean(root, spelling.values())
            raise InputError(f"{table.source}: feeder.root is {root!r}, which is on no line.{hint}")
        return spelling[bus_key(root)]
    candidates, why = _possible_roots(network, ends)
    if len(candidates) > 1:
        raise InputError(
            f"{table.source}: any of the buses {listed(candidates)} could be the root. Correct a misspelt name, "
            "write each line from the root's side, or set feeder.root."
        )
    network.notes.append(f"The root is taken to be bus {candidates[0]}, {why}. feeder.root chooses another.")
    return candidates[0]


def _possible_roots(network: ParsedNetwork, ends: list[tuple[str, str]]) -> tuple[list[str], str]:
    """The buses that could be the root, and the reason in words for a note."""
    pairs: dict[frozenset[str], ParsedBranch] = {}
    for branch in network.branches:
        pairs.setdefault(frozenset((branch.near, branch.far)), branch)
    fed = {branch.far for branch in pairs.values()}
    heads = list(dict.fromkeys(branch.near for branch in pairs.values() if branch.near not in fed))
    # A bus that an open line leads to starts an unsupplied section. It is no root, unless most buses would be lost.
    ever_fed = {far for _, far in ends}
    unfed = [bus for bus in heads if bus not in ever_fed]
    if len(unfed) == 1 and 2 * len(supplied_buses(unfed[0], network.branches)) >= len(network.kv):
        heads = unfed
    named = [bus for bus in network.kv if name_key(bus) in _ROOT_NAMES]
    if len(named) == 1 and named != heads:
        if len(heads) != 1:
            return named, "by its name"
        heads += [bus for bus in named if all(near != bus for near, _ in ends)]
    return heads or [ends[0][0]], "as no line leads to it"
