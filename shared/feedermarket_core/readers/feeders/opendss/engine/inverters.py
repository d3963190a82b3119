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
    """Those that are enabled. Their properties are text, and a curve is its x and its y, or null."""
    found = [
        {"name": dss.CktElement.Name(), "devices": words(dss, "derlist")}
        | {name: word(dss, name) for name in (*_CONTROL_PROPERTIES.split(), "vvc_curve1", "voltwatt_curve")}
        for _ in each_of(dss, "invcontrol", enabled=True)
    ]
    return [one | {name: _curve(dss, one[name]) for name in ("vvc_curve1", "voltwatt_curve")} for one in found]


def _curve(dss: Dss, name: str) -> list[list[float]] | None:
    """An InvControl takes no notice of a curve's shift and scale."""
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
    """Of the active PV system. OpenDSS tells only its present kvar, so whatever lowers that is off for a moment."""
    flags = " ".join(f"{name}={word(dss, name)}" for name in _FLAGS)
    edit(dss, " ".join(f"{name}=no" for name in _FLAGS))
    kvar = number(dss, "kvar")
    edit(dss, flags)
    return kvar


def panel_output_kw(dss: Dss, place: int) -> float:
    """What a PV system's panels give in the present solution, after its inverter's efficiency."""
    dss.PVsystems.Idx(place)
    _, panel_kw, _, efficiency, *_ = dss.CktElement.AllVariableValues()
    return float(panel_kw * efficiency)


def available_kw(system: Element, panel_kw: ArrayLike, output_kw: ArrayLike) -> Floats:
    """What a PV system would give with no kVA rating, at one time or many. Below its cut-in, it may be off."""
    about, rating_kva = system["inverter"], system["rating_kva"]
    is_on = np.greater(output_kw, _NO_OUTPUT * rating_kva) | np.greater(panel_kw, rating_kva * about["%cutin"] / 100)
    return np.where(is_on, np.clip(panel_kw, 0, system["pmpp_kw"] * about["%pmpp"] / 100), 0.0)
