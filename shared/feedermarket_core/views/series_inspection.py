"""The part of `feedermarket inspect` that is about meter data and prices."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.base.counting import listed
from feedermarket_core.readers.fleet import is_fleet_header
from feedermarket_core.readers.meters.read import read_meters
from feedermarket_core.readers.meters.traces import Trace
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.clock import ZoneClock
from feedermarket_core.readers.series.shapes import COLUMNS_SEARCHED
from feedermarket_core.readers.table import name_key
from feedermarket_core.readers.tariff import names_a_price, read_tariff
from feedermarket_core.scenario.settings import Scenario

_MOST_COLUMNS_LISTED = 30
_DAY_HEADINGS = {
    "net_import_kw": "Net import, kW",
    "load_kw": "Load, kW",
    "solar_kw": "Solar, kW",
    "import_c_per_kwh": "Import, c/kWh",
    "export_c_per_kwh": "Export, c/kWh",
}


def likely_kinds(path: Path, first_rows: list[list[str]], scenario: Scenario) -> list[str]:
    """The kinds of file to try, in order. The scenario decides if it names the file, and else the first rows do."""
    for kind, settings in (("meters", scenario.meters), ("prices", scenario.tariff)):
        if settings.file == path.resolve():
            return [kind]
    cells = [cell for row in first_rows for cell in row[:COLUMNS_SEARCHED] if not cell[:1].isdigit()]
    has_places = not {"node", "connection"}.isdisjoint(map(name_key, cells))
    if has_places and (any(map(is_fleet_header, first_rows)) or not any(map(names.names_time, cells))):
        return ["fleet", "meters"]
    prices = [cell for cell in cells if names_a_price(cell) or ("tariff" in cell.lower() and names.meaning(cell).other)]
    meanings = [names.meaning(cell) for cell in cells if cell not in prices]
    has_energy_or_power = any(meaning.unit in ("kWh", "Wh", "kW", "W") and not meaning.other for meaning in meanings)
    has_meter_settings = bool(scenario.meters.model_fields_set - {"file", "timezone"})
    has_price_settings = bool(scenario.tariff.model_fields_set - {"file", "timezone"})
    if not has_energy_or_power:
        if has_price_settings and not has_meter_settings:
            return ["prices"]
        if prices and (has_price_settings or not has_meter_settings):
            return ["prices", "meters"]
    return ["meters", "fleet"] if cells else ["meters", "fleet", "prices"]


def inspect_meters(path: Path, scenario: Scenario) -> dict[str, Any]:
    meters = read_meters(scenario.meters.model_copy(update={"file": path}), scenario.time.timezone)
    start, end = (moment.isoformat() for moment in meters.span(scenario.time.timezone))
    return {
        "kind": "meters",
        "format": "meter data",
        "meters": len(meters.ids),
        "step_minutes": meters.step_minutes,
        "start": start,
        "end": end,
        "columns": meters.roles,
        "net_import_kwh": meters.net_import_kwh,
        **_totals_and_day(meters.traces, ZoneClock(scenario.time.timezone)),
        "notes": [*meters.warnings, *meters.notes],
        "warnings": list(meters.warnings),
    }


def _nan_as_none(value: float) -> float | None:
    return None if math.isnan(value) else value + 0.0


def _gross_load_kwh(trace: Trace) -> Floats | None:
    """The gross load in each interval, or None if the meter exports and its solar is unknown."""
    if trace.load_kwh is not None:
        return trace.load_kwh
    if set(trace.metered_kwh) == {"solar"}:
        return 0.0 * trace.net_kwh
    has_export = trace.metered_kwh.get("export", 0) > 0 or (trace.net_kwh < 0).any()
    return None if has_export else trace.net_kwh


def _measured_kwh(trace: Trace) -> tuple[Flags, Floats, Floats]:
    """Which intervals were measured, and the net import and gross load in them. Gaps, even filled ones, count as zero.

    The load is NaN if it is unknown.
    """
    is_measured = ~trace.filled & ~np.isnan(trace.net_kwh)
    load = _gross_load_kwh(trace)
    load = np.full(len(is_measured), np.nan) if load is None else np.where(is_measured & ~np.isnan(load), load, 0.0)
    return is_measured, np.where(is_measured, trace.net_kwh, 0.0), load


def _totals_and_day(traces: tuple[Trace, ...], clock: ZoneClock) -> dict[str, Any]:
    """The total import, export, load and solar of all meters, and a meter's average day.

    A flow that is not metered is derived from the others.
    """
    totals = dict.fromkeys(("import", "export", "load", "solar"), 0.0)
    by_span: dict[tuple[int, int, int], Floats] = {}  # [3, intervals]: meters with a reading, net import and load
    for trace in traces:
        is_measured, net, load = measured = _measured_kwh(trace)
        drawn, net_kwh, load_kwh = np.maximum(net, 0).sum(), net.sum(), load.sum()
        derived = {"import": drawn, "export": drawn - net_kwh, "load": load_kwh, "solar": load_kwh - net_kwh}
        for role, kwh in derived.items():
            totals[role] += trace.metered_kwh.get(role, float(kwh))
        span = trace.first, trace.step, len(is_measured)
        by_span[span] = by_span.get(span, 0.0) + np.array(measured, np.float64)
    return {
        **{f"{role}_kwh": _nan_as_none(kwh) for role, kwh in totals.items()},
        "average_day": _average_day_kw(by_span, clock),
    }


def _average_day_kw(by_span: dict[tuple[int, int, int], Floats], clock: ZoneClock) -> dict[str, list[float | None]]:
    """The mean power of one meter in each hour of the run's day."""
    kwh, hours = np.zeros((2, 24)), np.zeros(24)
    for (first, step, count), (meters, *energies) in by_span.items():
        hour = clock.wall(first + step * np.arange(count)) // 3600 % 24
        hours += np.bincount(hour, meters, 24) * step / 3600
        kwh += [np.bincount(hour, each, 24) for each in energies]
    net_kw, load_kw = kwh / np.where(hours > 0, hours, np.nan)
    day = {"net_import_kw": net_kw, "load_kw": load_kw, "solar_kw": load_kw - net_kw}
    return {key: list(map(_nan_as_none, kw.tolist())) for key, kw in day.items() if not np.isnan(kw).all()}


def inspect_prices(path: Path, scenario: Scenario) -> dict[str, Any]:
    series = read_tariff(scenario.tariff.model_copy(update={"file": path}), scenario.time.timezone)
    levels, clock = series.levels, ZoneClock(scenario.time.timezone)
    start, end = (None if levels.is_daily else clock.moment(edge).isoformat() for edge in levels.edges[[0, -1]])
    bought, sold = levels.values
    lengths = np.diff(levels.edges)
    day = _average_day(levels.edges, levels.values, ZoneClock("UTC") if levels.is_daily else clock)
    return {
        "kind": "prices",
        "format": "a price series",
        "step_minutes": int(lengths.min()) // 60,
        "start": start,
        "end": end,
        "columns": series.notes.roles,
        "mean_c_per_kwh": float(np.average(bought, weights=lengths)),
        "mean_export_c_per_kwh": float(np.average(sold, weights=lengths)),
        "import_c_per_kwh": [float(bought.min()), float(bought.max())],
        "export_c_per_kwh": [float(sold.min()), float(sold.max())],
        "average_day": dict(zip(("import_c_per_kwh", "export_c_per_kwh"), day, strict=True)),
        "notes": [*series.notes.warnings.values(), *series.notes.all()],
        "warnings": list(series.notes.warnings.values()),
    }


def _average_day(edges: Ints, values: Floats, clock: ZoneClock) -> list[list[float | None]]:
    """The mean of each row of `values` in each hour of the day."""
    quarters = np.arange(-(-edges[0] // 900) * 900, edges[-1], 900)  # every zone's hours begin on one
    fine = np.union1d(edges, quarters)
    hour, lengths = clock.wall(fine[:-1]) // 3600 % 24, np.diff(fine)
    seconds = np.bincount(hour, lengths, 24)
    sums = [np.bincount(hour, row[np.searchsorted(edges, fine[:-1], "right") - 1] * lengths, 24) for row in values]
    return [list(map(_nan_as_none, (each / np.where(seconds > 0, seconds, np.nan)).tolist())) for each in sums]


def roles_text(roles: dict[str, str]) -> list[str]:
    """The lines that give the columns of each role."""
    if not roles:
        return []
    by_role: dict[str, list[str]] = {}
    for name, role in roles.items():
        by_role.setdefault(role, []).append(repr(name))
    join = ", ".join if len(roles) <= _MOST_COLUMNS_LISTED else listed
    return ["  Columns and channels:", *(f"    {role}: {join(found)}" for role, found in by_role.items())]


def average_day_text(day: dict[str, list[float | None]]) -> list[str]:
    """The lines of a table with a column for each three hours."""
    if not day:
        return []
    title = "An average day of one meter" if "net_import_kw" in day else "An average day"
    lines = [f"  {title}:", f"    {'From':<15}" + "".join(f"{f'{hour}:00':>8}" for hour in range(0, 24, 3))]
    for key, hourly in day.items():
        blocks = [[value for value in hourly[hour : hour + 3] if value is not None] for hour in range(0, 24, 3)]
        cells = [f"{round(sum(block) / len(block), 2) + 0.0:.2f}" if block else "-" for block in blocks]
        lines.append(f"    {_DAY_HEADINGS[key]:<15}" + "".join(f" {cell:>7}" for cell in cells))
    return lines
