"""The report of `feedermarket inspect`: what a user's file holds, read as it would be for a run."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from feedermarket_core.base.errors import InputError
from feedermarket_core.network.ac import base_case_flow
from feedermarket_core.readers.feeders.read import is_feeder_file
from feedermarket_core.readers.fleet import read_fleet
from feedermarket_core.readers.meters.clock import ZoneClock
from feedermarket_core.readers.meters.read import read_meters
from feedermarket_core.readers.tariff import read_tariff
from feedermarket_core.scenario.feeder import read_file
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.views.words import printable

Found = dict[str, Any]

_LINES = {
    "nodes": "Nodes: {:,}",
    "root": "Root: {}",
    "base_kv": "Nominal voltage: {:g} kV",
    "v_root_pu": "Voltage at the root: {:.4f} pu",
    "rated_lines": "Lines with a rating: {:,}",
    "loads": "Loads: {:,}",
    "load_kw": "Their power: {:,.1f} kW",
    "v_ac_min_pu": "Lowest AC voltage at that load: {:.4f} pu",
    "v_ac_max_pu": "Highest: {:.4f} pu",
    "v_error_pu": "Furthest from the mean of a bus's phases in the file's own tool: {:.4f} pu",
    "v_phase_error_pu": "Furthest from a single phase: {:.4f} pu",
    "meters": "Meters: {:,}",
    "rows": "Rows: {:,}",
    "aggregators": "Aggregators: {:,}",
    "stated": "Stated: {}",
    "step_minutes": "Shortest interval: {} minutes",
    "start": "From: {}",
    "end": "To: {}",
    "net_import_kwh": "Net import: {:,.3f} kWh",
    "import_c_per_kwh": "Import price: {0[0]:.2f} to {0[1]:.2f} c/kWh",
    "export_c_per_kwh": "Export price: {0[0]:.2f} to {0[1]:.2f} c/kWh",
}


def inspection(path: Path, scenario: Scenario) -> Found:
    """Detect whether a file holds a feeder, meter data, a fleet or prices, and summarise it."""
    if is_feeder_file(path):
        return _feeder(path, scenario)
    header = _header_words(path)
    readers: list[Callable[[Path, Scenario], Found]] = [_meters, _fleet]
    if any(word in header for word in ("price", "rrp", "tariff", "per_kwh", "per_mwh", "/kwh", "/mwh")):
        readers = [_prices, _meters]
    errors = []
    for read in readers:
        try:
            return read(path, scenario)
        except InputError as error:
            errors.append(error)
    meant_as_fleet = _fleet in readers and "node" in header
    raise errors[-1] if meant_as_fleet else errors[0]


def inspection_text(path: Path, found: Found) -> str:
    lines = [f"{path}: {found['format']}"]
    lines += ["  " + line.format(found[key]) for key, line in _LINES.items() if found.get(key) is not None]
    return "\n".join(map(printable, [*lines, *(f"Note: {note}" for note in found["notes"])]))


def _header_words(path: Path) -> str:
    """The start of the file in lower case, to guess its kind from. Empty if it cannot be read."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(300).replace(b"\0", b"").decode("latin-1").lower()
    return ""


def _feeder(path: Path, scenario: Scenario) -> Found:
    file = read_file(path, scenario.feeder)
    feeder = file.feeder
    notes = list(file.notes)
    flow = base_case_flow(file.with_loads(file.loads)) if file.base_kv_known else None
    if flow is None:
        cause = (
            "The feeder cannot carry its loads." if file.base_kv_known else "Set feeder.base_kv, which the file lacks."
        )
        notes.append(f"There are no voltages. {cause}")
    found = {
        "kind": "feeder",
        "format": file.format,
        "nodes": len(feeder.lines) + 1,
        "root": feeder.root,
        "base_kv": feeder.base_kv if file.base_kv_known else None,
        "v_root_pu": feeder.v_root_pu,
        "rated_lines": sum(line.limit_kva is not None for line in feeder.lines),
        "loads": len(file.loads),
        "load_kw": float(sum(load.kw for load in file.loads)),
        "v_ac_min_pu": float(flow.v_pu.min()) if flow else None,
        "v_ac_max_pu": float(flow.v_pu.max()) if flow else None,
    }
    if flow and file.reference_v_pu:
        errors_pu = [
            np.array(file.reference_v_pu[node]) - v_pu
            for node, v_pu in zip(feeder.nodes(), flow.v_pu, strict=True)
            if file.reference_v_pu.get(node)
        ]
        found["v_error_pu"] = float(max(abs(by_phase.mean()) for by_phase in errors_pu))
        found["v_phase_error_pu"] = float(max(np.abs(by_phase).max() for by_phase in errors_pu))
    return found | {"notes": notes}


def _meters(path: Path, scenario: Scenario) -> Found:
    meters = read_meters(scenario.meters.model_copy(update={"file": path}), scenario.time.timezone)
    start, end = (moment.isoformat() for moment in meters.span(scenario.time.timezone))
    found = {"meters": len(meters.ids), "step_minutes": meters.step_minutes, "net_import_kwh": meters.net_import_kwh}
    return {"kind": "meters", "format": "meter data", **found, "start": start, "end": end, "notes": list(meters.notes)}


def _fleet(path: Path, scenario: Scenario) -> Found:
    file = read_fleet(path, None)
    text_columns = ["node", "meter"] if any(file.meter) else ["node"]
    found = {
        "rows": len(file.node),
        "aggregators": len(set(file.aggregator) - {""}) or len(file.node),
        "stated": ", ".join([*text_columns, *file.numbers]),
    }
    return {"kind": "fleet", "format": "a fleet", **found, "notes": [file.table.note] if file.table.note else []}


def _prices(path: Path, scenario: Scenario) -> Found:
    series = read_tariff(scenario.tariff.model_copy(update={"file": path}), scenario.time.timezone)
    start, end = (ZoneClock(scenario.time.timezone).moment(edge).isoformat() for edge in series.edges[[0, -1]])
    bought, sold = ([float(prices.min()), float(prices.max())] for prices in series.c_per_kwh)
    found = {"step_minutes": int(series.edges[1] - series.edges[0]) // 60, "start": start, "end": end}
    found |= {"import_c_per_kwh": bought, "export_c_per_kwh": sold}
    return {"kind": "prices", "format": "a price series", **found, "notes": list(series.notes)}
