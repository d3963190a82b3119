"""Convert each device's power: its value in the file, and the shapes that multiply it to give OpenDSS's time series."""

import math
from collections.abc import Hashable
from typing import Any, Literal, get_args

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.readers.feeders.network import DeviceKind
from feedermarket_core.readers.feeders.opendss.description import Description, Element
from feedermarket_core.readers.feeders.opendss.findings import Findings
from feedermarket_core.readers.feeders.opendss.inverters import LEFT_OUT, InverterControls
from feedermarket_core.readers.feeders.result import Device, Shape, Solar

_KINDS: dict[str, DeviceKind] = {
    "load": "load",
    "indmach012": "load",
    "pvsystem": "solar",
    "generator": "generator",
    "storage": "storage",
}
_LEAST_KW = 1e-6  # replaces a base power of zero, which no shape could scale
_CLIPPED = 1e-5  # of the available solar. OpenDSS's monitors round to less

Part = Literal["p", "q", "available"]


class Powers:
    """Builds each `Device` of a circuit, with its power, its shapes and any inverter."""

    def __init__(self, circuit: Description, findings: Findings) -> None:
        self._circuit, self._findings = circuit, findings
        self._shapes: dict[Hashable, Shape | None] = {}  # devices that are alike share one
        self._controls = InverterControls(circuit, findings)

    def device(self, about: Element, customer: int, share: float, base_volts: float) -> Device:
        """One device. `share` is the part of its power on live phases, and `base_volts` is 1 pu at its customer."""
        kva = self._injected_kva(about)
        kw, kvar, kw_shape, kvar_shape = kva.real, kva.imag, None, None
        if about["shape"] and about["kind"] != "indmach012":
            kw, kw_shape = self._with_shape(about, kw, "p")
            kvar, kvar_shape = self._with_shape(about, kvar, "q")
        self._note(about)
        kind = _KINDS[about["kind"]]
        solar = self._solar(about, share, base_volts) if kind == "solar" else None
        return Device(about["name"].lower(), kind, customer, share * kw, share * kvar, kw_shape, kvar_shape, solar)

    def _solar(self, about: Element, share: float, base_volts: float) -> Solar | None:
        """A PV system's inverter and available solar. None if it has no curves and loses nothing to its rating."""
        if not about["rating_kva"] > 0:
            return None
        unmodelled = list(self._controls.unmodelled(about))
        if self._controls.governs(about):
            self._findings.warn(LEFT_OUT, *(f"{about['name']} ({what})" for what in unmodelled))
        elif not self._is_clipped(about):
            return None
        elif unmodelled:
            self._findings.note("These keep their rating, but the solar that it costs is not reported", about["name"])
            return None
        kw, shape = about["available_kw"], None
        if about["shape"]:
            kw, shape = self._with_shape(about, kw, "available")
        return Solar(self._controls.inverter(about, base_volts).scaled(share), share * kw, shape)

    def _is_clipped(self, about: Element) -> bool:
        output_kw, available_kw = about["nominal_kva"][0], about["available_kw"]
        if about["shape"]:
            output_kw, _, available_kw = self._circuit["outputs"][about["output"]]
        return bool(np.any(np.less(output_kw, (1 - _CLIPPED) * np.array(available_kw) - _LEAST_KW)))

    def _injected_kva(self, about: Element) -> complex:
        if about["kind"] == "load":
            return -complex(*about["kva"]) * (self._circuit["load_mult"] if about["scales"] else 1)
        if about["kind"] == "generator" and not about["is_dispatched"]:
            return complex(*about["nominal_kva"]) * (1 if about["is_fixed"] else self._circuit["gen_mult"])
        if about["kind"] == "pvsystem":
            return complex(*about["nominal_kva"])
        return -complex(*about["kva"])

    def _note(self, about: Element) -> None:
        name, findings = about["name"], self._findings
        if about["kind"] == "indmach012":
            findings.note("Induction machines are kept at their solved power", name)
        elif about["kind"] == "storage" and not about["shape"]:
            findings.note("Storage with no shape is kept at its solved power", name)
        elif about.get("is_dispatched"):
            findings.warn("Generators that are dispatched by price or load level stay on or off, as solved", name)
        if about["duty"] and not about["shape"] and not about.get("is_fixed"):
            findings.note("Duty shapes are not followed", name)
        if about["shape"] and about["daily"] not in ("", about["shape"]):
            findings.note("These have both shapes, and follow the yearly one", name)

    def _with_shape(self, about: Element, power: float, part: Part) -> tuple[float, Shape | None]:
        """One `part` of a device's power (active, reactive or available solar), as a base value and a shape."""
        name = about["shape"]
        shape = self._circuit["shapes"][name]
        period: Literal["daily", "yearly"] = "daily" if name == about["daily"] else "yearly"
        is_absolute = "output" in about or shape["is_actual"]
        if is_absolute:
            key: Hashable = (name, period, part, about["kind"], about.get("output"), about.get("power_factor"), power)
        else:
            key = (name, period, part if shape["q"] else "p")
        if key not in self._shapes:
            values = self._series(about, shape, part)
            if is_absolute:
                values = values / _nonzero_power(power)
            is_unused = is_absolute and not power and not values.any()
            self._shapes[key] = None if is_unused else self._shape(name, period, shape, values)
        found = self._shapes[key]
        return (_nonzero_power(power) if is_absolute and found else power), found

    def _series(self, about: Element, shape: dict[str, Any], part: Part) -> Floats:
        """At each point of the shape: the injected kW or kvar where those are known, and else the multiplier."""
        if "output" in about:
            return np.array(self._circuit["outputs"][about["output"]][get_args(Part).index(part)])
        if not shape["is_actual"]:
            return np.array(shape[part] or shape["p"])
        values = np.array(shape[part] or np.zeros(len(shape["p"])))
        if part == "q" and (factor := about.get("power_factor")):
            by_factor = np.array(shape["p"]) * math.copysign(math.sqrt(max(1 / factor**2 - 1, 0)), factor)
            values = np.where(values == 0, by_factor, values)
        return values * shape.get("kw_per_value", 1.0) * (-1 if about["kind"] == "load" else 1)

    def _shape(self, name: str, period: Literal["daily", "yearly"], shape: dict[str, Any], values: Floats) -> Shape:
        hours = np.array(shape["hours"])
        if len(hours) != len(values) or not np.isfinite([hours, values]).all():
            raise self._findings.refusal(f"LoadShape.{name} needs a time and a finite value for each of its points.")
        if (np.diff(hours, prepend=0) < 0).any() or hours[-1] <= 0:
            raise self._findings.refusal(f"the hours of LoadShape.{name} do not rise from 0.")
        lasts = np.diff(hours, prepend=0) > 0
        return Shape(name, period, hours[lasts], values[lasts])


def _nonzero_power(power: float) -> float:
    return power if abs(power) >= _LEAST_KW else _LEAST_KW
