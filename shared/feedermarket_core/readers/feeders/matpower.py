"""Read a MATPOWER case file, of version 1 or 2."""

from pathlib import Path

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.text import read_text
from feedermarket_core.readers.feeders.matlab import MatlabScript
from feedermarket_core.readers.feeders.network import (
    PLACEHOLDER_KV,
    ParsedBranch,
    ParsedDevice,
    ParsedNetwork,
    Source,
    shunt_kva,
)

_MOST_BYTES = 3_000_000
_MOST_ROWS = 4 * limits.BUSES


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


_TYPES = _numbered("PQ PV REF NONE")
_COLUMNS = {  # in the order in which MATPOWER's functions return them
    "idx_bus": _TYPES
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_READ = {
    "bus": ("idx_bus", "BUS_I BUS_TYPE PD QD GS BS BASE_KV"),
    "gen": ("idx_gen", "GEN_BUS PG QG VG GEN_STATUS"),
    "branch": ("idx_brch", "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS"),
}


def read_matpower(path: Path, base_kv: float | None, by_phase: bool = False) -> ParsedNetwork:
    script = MatlabScript(read_text(path, _MOST_BYTES), str(path), _COLUMNS)
    struct = script.outputs[0] if script.outputs else "mpc"
    prefix = "" if len(script.outputs) > 1 else f"{struct}."  # version 1 returns each matrix by itself
    case = {name.removeprefix(prefix): value for name, value in script.values.items() if name.startswith(prefix)}
    matrices = {name: value for name, value in case.items() if isinstance(value, np.ndarray)}
    for name in ("baseMVA", *_READ):
        if name not in matrices or not matrices[name].size:
            raise InputError(f"{path}: sets no {prefix}{name}. Is it a whole MATPOWER case?")
    if matrices["baseMVA"].size != 1 or not 0 < (base_mva := matrices["baseMVA"].item(0)) < np.inf:
        raise InputError(f"{path}: {prefix}baseMVA must be one number above zero.")
    if "dcline" in matrices and matrices["dcline"][:, 2:3].any():
        raise InputError(f"{path}: {prefix}dcline has a DC line in service. DC lines are not modelled.")
    buses, generators, branches = (_rows(matrices[name], name, f"{path}: {prefix}{name}") for name in _READ)
    network = ParsedNetwork("MATPOWER", [path], by_phase=by_phase)
    types = _add_buses(network, buses, base_kv)
    _add_generators(network, generators, types)
    for number, row in enumerate(branches, 1):
        near, far = (_bus(network, row[end], f"branch {number}") for end in ("F_BUS", "T_BUS"))
        tap = row["TAP"] or 1.0
        charging = shunt_kva(0.5j * row["BR_B"] * base_mva)
        branch = ParsedBranch(
            f"branch {near}-{far}",
            near,
            far,
            z_pu=complex(row["BR_R"], row["BR_X"]) / base_mva,
            ratio=1 / tap,
            limit_kva=1e3 * row["RATE_A"] or None,
            near_shunt_kva=charging / tap**2,
            far_shunt_kva=charging,
            shift_degrees=row["SHIFT"],
        )
        closed = row["BR_STATUS"] != 0 and _TYPES["NONE"] not in (types[near], types[far])
        network.add(branch, closed, closed)
    unread = [name for name in case if prefix and name not in ("version", "baseMVA", *_READ)]
    network.note("Not read", ["the buses' voltage limits", *(prefix + name for name in unread)])
    return network


def _rows(matrix: Floats, name: str, place: str) -> list[dict[str, float]]:
    """The rows of a bus, gen or branch matrix, each with the columns that are read, by name."""
    table, names = _READ[name]
    columns = {column: _COLUMNS[table][column] for column in names.split()}
    if matrix.shape[1] < max(columns.values()):
        raise InputError(f"{place} has {matrix.shape[1]} columns, and needs at least {max(columns.values())}.")
    if len(matrix) > _MOST_ROWS:
        raise InputError(f"{place} has {len(matrix):,} rows. The limit is {_MOST_ROWS:,}.")
    for column, number in columns.items():
        values = matrix[:, number - 1]
        if len(wrong := np.flatnonzero(np.isnan(values) if column == "RATE_A" else ~np.isfinite(values))):
            raise InputError(f"{place} row {wrong[0] + 1}: {column} is {values[wrong[0]]}, not a finite number.")
    read = matrix[:, [number - 1 for number in columns.values()]]
    return [dict(zip(columns, row, strict=True)) for row in read.tolist()]


def _bus(network: ParsedNetwork, number: float, element: str) -> str:
    if (bus := f"{number:.15g}") not in network.kv:
        raise InputError(f"{network.files[0]}: {element} is at bus {bus}, which is not among the buses.")
    return bus


def _add_buses(network: ParsedNetwork, rows: list[dict[str, float]], base_kv: float | None) -> dict[str, float]:
    """Add the buses with their loads and shunts, and return each bus's type."""
    types: dict[str, float] = {}
    default_kv = max(row["BASE_KV"] for row in rows) or base_kv or PLACEHOLDER_KV
    for row in rows:
        bus = f"{row['BUS_I']:.15g}"
        if bus in types:
            raise InputError(f"{network.files[0]}: two buses have the number {bus}.")
        if row["BUS_TYPE"] not in _TYPES.values():
            raise InputError(f"{network.files[0]}: bus {bus} has the type {row['BUS_TYPE']:g}, not 1, 2, 3 or 4.")
        types[bus] = row["BUS_TYPE"]
        network.kv[bus] = row["BASE_KV"] or default_kv
        if row["PD"] or row["QD"]:
            network.add_device(ParsedDevice(f"load {bus}", "load", bus, 1e3 * complex(row["PD"], row["QD"])))
        network.shunts.append((bus, 1e3 * complex(row["GS"], -row["BS"])))
    unknown = (bus for bus, row in zip(types, rows, strict=True) if not row["BASE_KV"])
    network.note(f"Buses with no baseKV are given {default_kv:g} kV, which changes no voltage in pu", unknown)
    return types


def _add_generators(network: ParsedNetwork, rows: list[dict[str, float]], types: dict[str, float]) -> None:
    fixed, out_of_service = [], []
    for number, row in enumerate(rows, 1):
        name = f"generator {number}"
        bus = _bus(network, row["GEN_BUS"], name)
        if row["GEN_STATUS"] <= 0:
            out_of_service.append(name)
        elif types[bus] == _TYPES["REF"]:
            network.sources.append(Source(name, bus, row["VG"]))
        elif types[bus] == _TYPES["PV"]:
            fault = f"{name} holds the voltage of bus {bus}, and so is a second source."
            network.unsupported.append((bus, f"{fault} Give the bus type 1 to keep its output fixed."))
        else:
            network.add_device(ParsedDevice(name, "generator", bus, -1e3 * complex(row["PG"], row["QG"])))
            fixed.append(f"{name} at bus {bus}")
    network.opened += out_of_service
    network.note("Generation that is kept constant", fixed)
