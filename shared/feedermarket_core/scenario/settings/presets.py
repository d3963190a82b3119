"""Presets: named sets of defaults. `docs/homes.md` says where each value comes from."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import BaseModel

Preset = Literal["none", "australia"]

PRESETS: dict[str, dict[str, Any]] = {
    "none": {},
    "australia": {
        "feeder.v_min_volts": 216.0,
        "feeder.v_max_volts": 253.0,
        "fleet.objective": "bill",
        "fleet.daily_load_kwh": 15.0,
        "fleet.solar_share": 0.6,
        "fleet.solar_kwp": (5.0, 11.0),
        "fleet.battery_share": 0.2,
        "fleet.battery_kwh": (11.0, 28.0),
        "fleet.charger_kw": 5.0,
        "fleet.ev_share": 0.2,
        "fleet.ev_kwh": (40.0, 80.0),
        "fleet.ev_charger_kw": 7.0,
        "fleet.initial_charge": (0.4, 0.6),
        "fleet.charge_band": (0.1, 1.0),
        "fleet.efficiency": 0.95,
        "fleet.wear_weight": 0.005,
        "fleet.reactive_kvar": 15.0,
        "storage.model": "physical",
        "storage.ev_discharges": False,
        "inverters.kva_per_kwp": 1.0,
        "inverters.curves": "australia_a",
        "upstream.connected": True,
        "upstream.import_c_per_kwh": {"00:00": 25.0, "15:00": 45.0, "21:00": 25.0},
        "upstream.export_c_per_kwh": {"00:00": 5.0},
    },
}
PRESET_KEYS = {"preset", *(key for values in PRESETS.values() for key in values)}

# Pairs of settings for the same thing. A preset does not set the first where the scenario states the second.
_GIVES_WAY = {
    "feeder.v_min_volts": "feeder.v_min_pu",
    "feeder.v_max_volts": "feeder.v_max_pu",
    "fleet.ev_charger_kw": "fleet.charger_kw",
}


def with_preset(content: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario's content, with its preset's value for each setting that it leaves unset.

    Content that has been through here comes back unchanged, so a scenario that is written out reads back the same.
    """
    preset = content.get("preset")
    if not isinstance(preset, str) or not PRESETS.get(preset):
        return dict(content)
    filled = {name: _as_table(part) for name, part in content.items()}

    def stated(key: str) -> Any:
        section, _, name = key.partition(".")
        table = filled.get(section)
        return table.get(name) if isinstance(table, dict) else None

    values = {key: value for key, value in PRESETS[preset].items() if stated(_GIVES_WAY.get(key, key)) is None}
    if stated("storage.model") == "paper":  # in which a car has no leaving charge
        values.pop("fleet.objective", None)
    if stated("fleet.aggregators") and not (stated("feeder.file") or stated("feeder.lines")):
        values["fleet.homes_per_aggregator"] = 1  # each connection of the built-in street is one home
    for key, value in values.items():
        section, _, name = key.partition(".")
        if stated(key) is None and isinstance(table := filled.setdefault(section, {}), dict):
            table[name] = value
    return filled


def _as_table(part: Any) -> Any:
    """A copy of a section's stated settings. Anything else is returned as it is."""
    if isinstance(part, BaseModel):
        return {name: getattr(part, name) for name in part.model_fields_set}
    return dict(part) if isinstance(part, dict) else part
