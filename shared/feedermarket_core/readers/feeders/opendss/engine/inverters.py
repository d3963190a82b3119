"""Describe PV systems' inverters, and the InvControls that govern them."""

import json

import numpy as np
from numpy.typing import ArrayLike

from feedermarket_core.base.arrays import Floats
from feedermarket_core.readers.feeders.opendss.engine.elements import Dss, Element, each_of, edit, number, word, words

_CONTROL_PROPERTIES = """
    mode combimode refreactivepower voltwattyaxis hysteresis_offset voltage_curvex_ref rateofchangemode monbus
    monvoltagecalc
"""
_FLAGS = ("varfollowinverter", "wattpriority", "pfpriority")
_NUMBERS = ("pf", "irradiance", "%pmpp", "%cutin", "%cutout", "%pminnovars", "%pminkvarmax")
_NO_OUTPUT = 1e-5  # of the rating


def inverter_controls(dss: Dss) -> list[Element]:
    """Describe every enabled InvControl. Its properties are text, and each curve is [x values, y values] or None."""
    found = [
        {"name": dss.CktElement.Name(), "devices": words(dss, "derlist")}
        | {name: word(dss, name) for name in (*_CONTROL_PROPERTIES.split(), "vvc_curve1", "voltwatt_curve")}
        for _ in each_of(dss, "invcontrol", enabled=True)
    ]
    return [one | {name: _curve(dss, one[name]) for name in ("vvc_curve1", "voltwatt_curve")} for one in found]


def _curve(dss: Dss, name: str) -> list[list[float]] | None:
    """The x and y values of an XYCurve. Its shift and scale are left out, since an InvControl ignores them."""
    if not name:
        return None
    dss.XYCurves.Name(name)
    count = dss.XYCurves.Npts()
    return [list(dss.XYCurves.XArray())[:count], list(dss.XYCurves.YArray())[:count]]


def add_inverters(dss: Dss, described: list[Element]) -> None:
    """Give each PV system its ratings, its `available_kw` as the file stands, and other properties as `inverter`."""
    systems = {one["place"]: one for one in described if one["kind"] == "pvsystem" and one["enabled"]}
    for place in each_of(dss, "pvsystem", enabled=True):
        about: Element = {name: word(dss, name).startswith(("y", "t")) for name in _FLAGS}
        about |= {name: number(dss, name) for name in _NUMBERS}
        system = systems[place]
        system |= {"inverter": about, "rating_kva": number(dss, "kva"), "pmpp_kw": number(dss, "pmpp")}
        system["most_kvar"] = [number(dss, "kvarmaxabs"), number(dss, "kvarmax")]
        system["available_kw"] = float(available_kw(system, panel_output_kw(dss, place), system["nominal_kva"][0]))
        system["stated_kvar"] = 0.0
        if "kvar" in json.loads(dss.Element.ToJSON()):  # which has only the later of kvar and PF
            system["stated_kvar"], about["pf"] = _stated_kvar(dss), 1.0


def _stated_kvar(dss: Dss) -> float:
    """The kvar that the script gives the active PV system.

    OpenDSS reports only the present kvar, so the properties that may reduce it are switched off while it is read.
    """
    flags = " ".join(f"{name}={word(dss, name)}" for name in _FLAGS)
    edit(dss, " ".join(f"{name}=no" for name in _FLAGS))
    kvar = number(dss, "kvar")
    edit(dss, flags)
    return kvar


def panel_output_kw(dss: Dss, place: int) -> float:
    """A PV system's panel power in the present solution, times its inverter's efficiency."""
    dss.PVsystems.Idx(place)
    _, panel_kw, _, efficiency, *_ = dss.CktElement.AllVariableValues()
    return float(panel_kw * efficiency)


def available_kw(system: Element, panel_kw: ArrayLike, output_kw: ArrayLike) -> Floats:
    """A PV system's output if it had no kVA rating, at one time or many. It is zero while the inverter is cut out."""
    about, rating_kva = system["inverter"], system["rating_kva"]
    is_on = np.greater(output_kw, _NO_OUTPUT * rating_kva) | np.greater(panel_kw, rating_kva * about["%cutin"] / 100)
    return np.where(is_on, np.clip(panel_kw, 0, system["pmpp_kw"] * about["%pmpp"] / 100), 0.0)
