"""A device's power as the file stands, and the shapes whose product with it is OpenDSS's power through the day."""

import math
from collections.abc import Hashable
from typing import Any, Literal

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.readers.feeders.opendss.description import Description, Element
from feedermarket_core.readers.feeders.opendss.findings import Findings
from feedermarket_core.readers.feeders.result import Device, Shape

_KINDS: dict[str, Literal["load", "solar", "generator", "storage"]] = {
    "load": "load",
    "indmach012": "load",
    "pvsystem": "solar",
    "generator": "generator",
    "storage": "storage",
}
_LEAST_KW = 1e-6  # in place of no power, which no shape could multiply


class Powers:
    def __init__(self, circuit: Description, findings: Findings) -> None:
        self._circuit, self._findings = circuit, findings
        self._shapes: dict[Hashable, Shape | None] = {}  # devices that are alike share one

    def device(self, about: Element, customer: int, share: float) -> Device:
        """`share` is the part of its power that is on live phases."""
        kva = self._injected_kva(about)
        kw, kvar, kw_shape, kvar_shape = kva.real, kva.imag, None, None
        if about["shape"] and about["kind"] != "indmach012":
            kw, kw_shape = self._shaped(about, kw, "p")
            kvar, kvar_shape = self._shaped(about, kvar, "q")
        self._note(about)
        kind = _KINDS[about["kind"]]
        return Device(about["name"].lower(), kind, customer, share * kw, share * kvar, kw_shape, kvar_shape)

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

    def _shaped(self, about: Element, power: float, part: Literal["p", "q"]) -> tuple[float, Shape | None]:
        """The active or the reactive power, and its shape."""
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
                values = values / _base(power)
            is_unused = is_absolute and not power and not values.any()
            self._shapes[key] = None if is_unused else self._shape(name, period, shape, values)
        found = self._shapes[key]
        return (_base(power) if is_absolute and found else power), found

    def _series(self, about: Element, shape: dict[str, Any], part: Literal["p", "q"]) -> Floats:
        """At each point of the shape: the injected kW or kvar where those are known, and else the multiplier."""
        if "output" in about:
            return np.array(self._circuit["outputs"][about["output"]]["pq".index(part)])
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


def _base(power: float) -> float:
    return power if abs(power) >= _LEAST_KW else _LEAST_KW
