"""The report of `feedermarket inspect`: what a user's file holds, read as it would be for a run."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.network.circuit import Circuit
from feedermarket_core.readers.feeders.own_load import OwnLoad
from feedermarket_core.readers.feeders.read import is_feeder_file
from feedermarket_core.readers.feeders.result import FeederFile
from feedermarket_core.readers.fleet import read_fleet
from feedermarket_core.readers.table.files import first_rows
from feedermarket_core.scenario.feeder import read_file
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.views.series_inspection import (
    average_day_text,
    inspect_meters,
    inspect_prices,
    likely_kinds,
    roles_text,
)
from feedermarket_core.views.words import printable

Found = dict[str, Any]

_LINES = {
    "phases": "Model: {}",
    "nodes": "Nodes: {:,}",
    "root": "Root: {}",
    "base_kv": "Nominal voltage: {:g} kV",
    "v_root_pu": "Voltage at the root: {:.4f} pu",
    "rated_lines": "Lines with a rating: {:,}",
    "loads": "Loads: {:,}",
    "load_kw": "Their power: {:,.1f} kW",
    "customers_by_phase": "Customers by phase: {}",
    "regulators": "Regulators, at their taps: {}",
    "capacitors": "Switched capacitors: {}",
    "v_ac_min_pu": "Lowest AC voltage at that load: {:.4f} pu",
    "v_ac_max_pu": "Highest: {:.4f} pu",
    "v_min_volts": "Lowest at a customer: {:,.1f} V",
    "v_max_volts": "Highest at a customer: {:,.1f} V",
    "v_min_pu": "Lowest at a customer, on its own base: {:.4f} pu",
    "v_max_pu": "Highest at a customer, on its own base: {:.4f} pu",
    "v_error_pu": "Furthest from the mean of a bus's phases in the file's own tool: {:.4f} pu",
    "v_phase_error_pu": "Furthest from a single phase: {:.4f} pu",
    "v_port_error_pu": "Error at the worst customer: {:.4f} pu",
    "meters": "Meters: {:,}",
    "rows": "Rows: {:,}",
    "aggregators": "Aggregators: {:,}",
    "stated": "Stated: {}",
    "step_minutes": "Shortest interval: {} minutes",
    "start": "From: {}",
    "end": "To: {}",
    "import_kwh": "Import: {:,.3f} kWh",
    "export_kwh": "Export: {:,.3f} kWh",
    "net_import_kwh": "Net import: {:,.3f} kWh",
    "load_kwh": "Load: {:,.3f} kWh",
    "solar_kwh": "Solar: {:,.3f} kWh",
    "mean_c_per_kwh": "Mean import price: {:.2f} c/kWh",
    "mean_export_c_per_kwh": "Mean export price: {:.2f} c/kWh",
    "import_c_per_kwh": "Import price: {0[0]:.2f} to {0[1]:.2f} c/kWh",
    "export_c_per_kwh": "Export price: {0[0]:.2f} to {0[1]:.2f} c/kWh",
}
_IN_WORDS: dict[str, Callable[[Any], str]] = {
    "phases": {"each": "each customer on its own phases", "balanced": "balanced"}.__getitem__,
    "customers_by_phase": lambda counts: ", ".join(f"{count:,} on {phases}" for phases, count in counts.items()),
    "regulators": lambda taps: listed(name if tap is None else f"{name} {tap:.4f} pu" for name, tap in taps.items()),
    "capacitors": lambda shares: listed(_capacitor_in_words(name, share) for name, share in shares.items()),
}
_NODE_ERRORS = ("v_error_pu", "v_phase_error_pu")  # of a balanced model. With phases they repeat v_port_error_pu


def inspection(path: Path, scenario: Scenario, kind: str | None = None) -> Found:
    """Summarise a file. Without its `kind`, detect whether it holds a feeder, meter data, a fleet or prices."""
    readers = {"feeder": _feeder, "meters": inspect_meters, "fleet": _fleet, "prices": inspect_prices}
    if kind in readers:
        return readers[kind](path, scenario)
    if kind is not None:
        raise InputError(f"--kind: {kind!r} is not one of {', '.join(readers)}.{did_you_mean(kind, readers)}")
    rows = first_rows(path)
    kinds = ["feeder"] if is_feeder_file(path, rows) else likely_kinds(path, rows, scenario)
    errors = []
    for likely in kinds:
        try:
            return readers[likely](path, scenario)
        except InputError as error:
            errors.append(error)
    if rows:
        errors[0].add_note(f"The file was read as --kind {kinds[0]}. The kinds are {', '.join(readers)}.")
    raise errors[0]


def inspection_text(path: Path, found: Found) -> str:
    """The result of `inspection` as lines for the terminal."""
    lines = [f"{path}: {found['format']}"]
    repeated = _NODE_ERRORS if found.get("phases") == "each" else ()
    for key, line in _LINES.items():
        if (value := found.get(key)) not in (None, {}) and key not in repeated:
            lines.append("  " + line.format(_IN_WORDS[key](value) if key in _IN_WORDS else value))
    lines += roles_text(found.get("columns", {}))
    lines += average_day_text(found.get("average_day", {}))
    warnings = found.get("warnings", [])
    lines += [f"Note: {note}" for note in found["notes"] if note not in warnings]
    lines += [f"Warning: {warning}" for warning in warnings]
    return "\n".join(map(printable, lines))


def _capacitor_in_words(name: str, share_on: float | None) -> str:
    """`share_on` is the share of the capacitor's steps that is switched on, or None if that is not known."""
    if share_on is None:
        return name
    if 0 < share_on < 1:
        return f"{name} {share_on:.0%} on"
    return f"{name} {'on' if share_on else 'off'}"


def _feeder(path: Path, scenario: Scenario) -> Found:
    file = read_file(path, scenario.feeder)
    feeder, own = file.feeder, OwnLoad.of(file)
    notes = list(file.notes)
    if own is None:
        cause = (
            "The feeder cannot carry its loads." if file.base_kv_known else "Set feeder.base_kv, which the file lacks."
        )
        notes.append(f"There are no voltages. {cause}")
    elif scenario.feeder.v_root_pu or scenario.feeder.source_file:
        setting = "feeder.source_file" if scenario.feeder.source_file else "feeder.v_root_pu"
        notes.append(f"These voltages are with the source as the file has it. A run takes its voltage from {setting}.")
    found = {
        "kind": "feeder",
        "format": file.format,
        "phases": "balanced" if feeder.circuit is None else "each",
        "nodes": len(feeder.lines) + 1,
        "root": feeder.root,
        "base_kv": feeder.base_kv if file.base_kv_known else None,
        "v_root_pu": feeder.v_root_pu,
        "rated_lines": sum(line.limit_kva is not None for line in feeder.lines),
        "loads": len(file.loads),
        "load_kw": float(sum(load.kw for load in file.loads)),
        **_extremes("v_ac_{}_pu", own.node_pu if own else None),
        **_extremes("v_{}_volts", own.port_volts if own else None),
        **_extremes("v_{}_pu", own.port_pu if own else None),
    }
    if feeder.circuit is not None:
        found |= _circuit(feeder.circuit, own)
    if own is not None:
        found |= _voltage_errors(file, own)
    return found | {"notes": notes, "warnings": list(file.warnings)}


def _extremes(key: str, values: Floats | None) -> Found:
    if values is None or not len(values):
        return dict.fromkeys((key.format("min"), key.format("max")))
    return {key.format("min"): float(values.min()), key.format("max"): float(values.max())}


def _circuit(circuit: Circuit, own: OwnLoad | None) -> Found:
    """The customers by phase, and each control's setting at the file's own load."""
    settings = [None] * len(circuit.controls) if own is None else own.settings.tolist()
    setting_of = {control.name: setting for control, setting in zip(circuit.controls, settings, strict=True)}
    counts = Counter(customer.all_phases for customer in circuit.customers)
    return {
        "customers": len(circuit.customers),
        "customers_by_phase": {phases: counts[phases] for phases in sorted(counts, key=lambda key: (len(key), key))},
        "regulators": {control.name: setting_of[control.name] for control in circuit.regulators},
        "capacitors": {control.name: setting_of[control.name] for control in circuit.capacitors},
    }


def _voltage_errors(file: FeederFile, own: OwnLoad) -> Found:
    """The model's voltage errors against the file's own tool, at the file's load, as far as they are known."""
    found = {} if file.v_port_error_pu is None else {"v_port_error_pu": file.v_port_error_pu}
    if file.feeder.circuit is not None:
        if file.v_port_error_pu is not None:
            found |= dict.fromkeys(_NODE_ERRORS, file.v_port_error_pu)
        return found
    errors_pu = [
        np.array(file.reference_v_pu[node]) - v_pu
        for node, v_pu in zip(file.feeder.nodes(), own.node_pu, strict=True)
        if file.reference_v_pu.get(node)
    ]
    if errors_pu:
        found["v_error_pu"] = float(max(abs(by_phase.mean()) for by_phase in errors_pu))
        found["v_phase_error_pu"] = float(max(np.abs(by_phase).max() for by_phase in errors_pu))
    return found


def _fleet(path: Path, scenario: Scenario) -> Found:
    file = read_fleet(path, None)
    text_columns = [name for name in ("node", "connection", "phase", "meter") if any(getattr(file, name))]
    found = {
        "rows": len(file.node),
        "aggregators": len(set(file.aggregator) - {""}) or len(file.node),
        "stated": ", ".join([*text_columns, *file.numbers]),
    }
    return {"kind": "fleet", "format": "a fleet", **found, "notes": [file.table.note] if file.table.note else []}
