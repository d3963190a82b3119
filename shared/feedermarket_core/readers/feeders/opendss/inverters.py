"""Translate a PV system's inverter, with the curves that an InvControl gives it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.validation import validate
from feedermarket_core.network.inverter import MOST_POINTS, Inverter
from feedermarket_core.readers.feeders.opendss.description import ROOT_3, Description, Element
from feedermarket_core.readers.feeders.opendss.findings import Findings

Points = list[tuple[float, float]]

_CURVES_OF_MODE = {"voltvar": ["vvc_curve1"], "voltwatt": ["voltwatt_curve"], "vv_vw": ["vvc_curve1", "voltwatt_curve"]}
_LEAST_SHARE = {"vvc_curve1": -1.0, "voltwatt_curve": 0.0}
_ONLY_AT_DEFAULT = {
    "hysteresis_offset": "0",
    "voltage_curvex_ref": "rated",
    "rateofchangemode": "inactive",
    "monbus": "",
}
_RANGE_PU = 0.1, 3.0  # over which a curve is extrapolated
_MOST_POINTS = MOST_POINTS - 4  # extrapolation adds the others

LEFT_OUT = "These are followed as if they did not have this property"


class _Control(NamedTuple):
    """An InvControl's properties, and its curves in pu of each PV system's own kV. One that is off has no points."""

    about: Element
    volt_var: Points
    volt_watt: Points


_NO_CONTROL = _Control({}, [], [])


class InverterControls:
    """A circuit's InvControls, from which the inverter of each PV system is built."""

    def __init__(self, circuit: Description, findings: Findings) -> None:
        self._circuit, self._findings = circuit, findings
        self._governing: dict[str, _Control] = {}  # by PV system
        for control in circuit["inverter_controls"]:
            if circuit["are_controls_on"]:
                self._add(control)
            else:
                findings.note("The file sets ControlMode=OFF, so these are not followed", control["name"])

    def _add(self, control: Element) -> None:
        name, mode, warn = control["name"], control["combimode"] or control["mode"], self._findings.warn
        if mode not in _CURVES_OF_MODE:
            warn(
                "InvControls are followed only in VOLTVAR, VOLTWATT and VV_VW, so not", f"{name} ({mode or 'no mode'})"
            )
            return
        left_out = [key for key, default in _ONLY_AT_DEFAULT.items() if control[key] != default]
        if control["combimode"] and control["mode"]:
            left_out.append("mode")
        warn(LEFT_OUT, *(f"{name} ({key}={control[key]})" for key in left_out))
        curves = [self._points(control, key) if key in _CURVES_OF_MODE[mode] else [] for key in _LEAST_SHARE]
        for device in control["devices"]:
            if not device.startswith("pvsystem."):
                warn("An InvControl is followed only by PV systems, so not by", device)
            elif device in self._governing:
                warn("These follow only their first InvControl. For both curves, use combimode=VV_VW", device)
            elif any(curves):
                self._governing[device] = _Control(control, *curves)

    def _points(self, control: Element, key: str) -> Points:
        """One of a control's curves, or no points where it cannot be followed."""
        place = f"{control['name']} ({key})"
        v_pu, share = np.array(control[key] or [[], []])
        is_sound = 0 < len(v_pu) <= _MOST_POINTS and np.isfinite([v_pu, share]).all()
        if not is_sound or (np.diff(v_pu) <= 0).any() or (np.diff(share) > 0).any():
            self._findings.warn(
                f"A curve is followed only if it has 1 to {_MOST_POINTS} points, its voltages rise, and its "
                "power never does, so not",
                place,
            )
            return []
        points, lowest = _extrapolated(v_pu, share, _LEAST_SHARE[key])
        if key == "voltwatt_curve" and lowest < 0:
            self._findings.warn(
                "Volt-Watt stops at no output. In OpenDSS, where a curve goes on along its last slope, PV systems "
                "draw power at the highest voltages under",
                control["name"],
            )
        return points

    def governs(self, system: Element) -> bool:
        """Whether a PV system follows the curves of an InvControl."""
        return system["name"].lower() in self._governing

    def unmodelled(self, system: Element) -> Iterator[str]:
        """The properties of a PV system that `inverter` leaves out."""
        about, control = system["inverter"], self._governing.get(system["name"].lower(), _NO_CONTROL)
        yield from (name for name in ("%pminnovars", "%pminkvarmax") if about[name] > 0)
        if about["pfpriority"] and not control.volt_var:
            at_rating_kvar = system["rating_kva"] * math.sqrt(max(1 - about["pf"] ** 2, 0))
            if system["stated_kvar"] or at_rating_kvar > system["most_kvar"][about["pf"] > 0]:
                yield "pfpriority, with kvar or a limit on it"
        if control.volt_watt and control.about["voltwattyaxis"] == "pavailablepu":
            sun = self._circuit["shapes"][system["shape"]]["p"] if system["shape"] else [1.0]
            if 100 * about["irradiance"] * max(sun) > about["%pmpp"]:
                yield "the solar beyond %pmpp, as a base of PAVAILABLEPU"
        if system["phases"] > 1 and control.about.get("monvoltagecalc", "avg") != "avg":
            yield "monvoltagecalc"

    def inverter(self, system: Element, base_volts: float) -> Inverter:
        """The inverter of a PV system, at a connection where `base_volts` is 1 pu."""
        about, name = system["inverter"], system["name"]
        control = self._governing.get(name.lower(), _NO_CONTROL)
        is_across_port = system["phases"] == 1 or system["conn"] == "delta"
        rated_volts = 1e3 * system["rated_kv"] / (1 if is_across_port else ROOT_3)
        fields: dict[str, Any] = {
            "kva": system["rating_kva"],
            "base_volts": base_volts,
            "most_kvar": system["most_kvar"],
            "priority": "active" if about["wattpriority"] else "reactive",
            "is_off_without_sun": about["varfollowinverter"] and about["%cutout"] > 0,
        }
        if control.volt_var:
            fields["volt_var"] = [(rated_volts * v_pu, share) for v_pu, share in control.volt_var]
            fields["volt_var_of"] = "most" if control.about["refreactivepower"] == "varmax" else "spare"
        else:
            fields["kvar"] = system["stated_kvar"]
            fields["kvar_per_kw"] = math.copysign(math.sqrt(max(1 / (about["pf"] or 1) ** 2 - 1, 0)), about["pf"])
            if about["pfpriority"]:
                fields["priority"] = "power_factor"
        if control.volt_watt:
            fields["volt_watt"] = [(rated_volts * v_pu, share) for v_pu, share in control.volt_watt]
            fields["volt_watt_of"] = {
                "pmpppu": system["pmpp_kw"],
                "pctpmpppu": system["pmpp_kw"] * about["%pmpp"] / 100,
                "pavailablepu": "available",
                "kvaratingpu": "rating",
            }[control.about["voltwattyaxis"]] or "available"  # which is none, with a Pmpp of 0
        if self.governs(system) and (system["nodes"][-1] or system["conn"] == "delta"):
            self._findings.warn(
                "These read their curves at the voltage across their ports, where OpenDSS takes that to the earth", name
            )
        return validate(Inverter, fields, f"{self._findings.files[0]}: {name}")


def _extrapolated(v_pu: Floats, share: Floats, least: float) -> tuple[Points, float]:
    """Extend a falling curve along its end slopes, as OpenDSS does, and clip it to between `least` and 1.

    Returns the points, and the curve's lowest value before clipping.
    """
    if len(v_pu) > 1:
        first_slope, last_slope = (np.diff(share) / np.diff(v_pu))[[0, -1]]
        reach_pu = _RANGE_PU[1] + np.abs(v_pu).max()
        share = np.array([share[0] - first_slope * reach_pu, *share, share[-1] + last_slope * reach_pu])
        v_pu = np.array([v_pu[0] - reach_pu, *v_pu, v_pu[-1] + reach_pu])
    at_bounds = [np.interp(-bound, -share, v_pu) for bound in (least, 1.0) if share[-1] < bound < share[0]]
    corners = np.unique(np.clip([*v_pu, *at_bounds], *_RANGE_PU).round(12))
    shares = np.minimum.accumulate(np.interp(corners, v_pu, share).round(12))
    return list(zip(corners.tolist(), np.clip(shares, least, 1.0).tolist(), strict=True)), float(shares[-1])
