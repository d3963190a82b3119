"""Read the load shapes that devices follow, and simulate the output of PV systems and storage along theirs.

An inverter's output depends on its curves and limits, and a battery's on its charge. So OpenDSS steps each of them
through its shape, alone on a source of its own.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from feedermarket_core.readers.feeders.opendss.engine import elements
from feedermarket_core.readers.feeders.opendss.engine.elements import DEVICES, Dss, Element
from feedermarket_core.readers.feeders.opendss.engine.inverters import available_kw, panel_output_kw

INVERTERS = ("pvsystem", "storage")
_SHORTEST_HOURS = 5 / 60
_MOST_POINTS = 8760
_NOT_ITS_OUTPUT = ("bus1", "like")


def load_shapes(dss: Dss, described: list[Element]) -> dict[str, dict[str, Any]]:
    """The shapes in use, by name. Each device gets its `shape`: the yearly one, or else the daily one."""
    shapes = {}
    for device in described:
        if device["kind"] not in DEVICES or not device["enabled"]:
            continue
        name = device["shape"] = "" if device.get("is_fixed") else device["yearly"] or device["daily"]
        if name and name not in shapes:
            shapes[name] = _load_shape(dss, name)
        if name and not shapes[name]["p"]:
            device["shape"] = ""
        elif name and shapes[name]["is_actual"] and device["kind"] == "load":
            dss.Loads.Idx(device["place"])
            if "PF" in json.loads(dss.Element.ToJSON()):
                device["power_factor"] = dss.Loads.PF()
    return shapes


def _load_shape(dss: Dss, name: str) -> dict[str, Any]:
    """Describe one LoadShape. `hours` are the times at which its values end."""
    shape = dss.LoadShape
    shape.Name(name)
    count, interval = shape.Npts(), shape.HrInterval()
    reactive = list(shape.QMult())  # a lone 0 if there are none
    values = {"p": list(shape.PMult())[:count], "q": reactive[:count] if reactive not in ([], [0]) else None}
    about = {"is_actual": bool(shape.UseActual())}
    if interval > 0:
        return about | values | {"hours": [interval * (at + 1) for at in range(count)]}
    hours = list(shape.TimeArray())[:count]
    is_sound = count > 1 and len(hours) == count and hours == sorted(hours) and 0 <= hours[0] < hours[-1] < math.inf
    if not is_sound:
        return about | values | {"hours": hours}
    dss.Circuit.SetActiveClass("loadshape")
    dss.ActiveClass.Name(name)
    return about | _interpolated(hours, values, elements.word(dss, "interpolation") == "edge")


def _interpolated(hours: list[float], values: dict[str, Any], is_stepped: bool) -> dict[str, Any]:
    """Sample a shape with uneven hours at short intervals.

    As in OpenDSS, its points are joined by lines from (0, 0).
    """
    interval = max(_SHORTEST_HOURS, hours[-1] / _MOST_POINTS)
    ends = np.union1d(np.arange(interval, hours[-1], interval).round(9), hours)
    ends = ends[ends > 0]
    sampled = {"hours": ends.tolist(), "q": None}
    for part in (part for part in "pq" if values[part]):
        points = np.array([0.0, *values[part]])
        if is_stepped:
            sampled[part] = points[np.searchsorted(hours, ends, side="left")].tolist()
        else:
            sampled[part] = np.interp(ends, [0.0, *hours], points).tolist()
    return sampled


def simulate_outputs(dss: Dss, described: list[Element], shapes: dict[str, dict[str, Any]]) -> list[list[list[float]]]:
    """Simulate the kW and kvar that each PV system and storage injects at each point of its shape.

    A PV system has its available kW as a third series. Each device gets the index of its result as `output`, and
    identical devices share one. The simulation dismantles the circuit, so it must come last.
    """
    alike: dict[tuple[str, ...], list[Element]] = defaultdict(list)
    for device in _each_active(dss, [one for one in described if one["kind"] in INVERTERS and one.get("shape")]):
        names = [name for name in dss.Element.AllPropertyNames() if name.lower() not in _NOT_ITS_OUTPUT]
        alike[tuple(elements.word(dss, name) for name in names)].append(device)
    if not alike:
        return []
    elements.disable(dss, elements.classes(dss, "TPDClass", "TPCClass", "TControlClass", "TMeterClass"))
    by_clock = defaultdict(list)
    for output, devices in enumerate(alike.values()):
        for device in devices:
            device["output"] = output
        first = devices[0]
        mode = "daily" if first["shape"] == first["daily"] else "yearly"
        by_clock[mode, tuple(shapes[first["shape"]]["hours"])].append(first)
    outputs: dict[int, list[list[float]]] = {}
    for (mode, hours), devices in by_clock.items():
        outputs |= _simulate(dss, devices, mode, hours)
    return [outputs[output] for output in range(len(alike))]


def _each_active(dss: Dss, inverters: list[Element]) -> Iterator[Element]:
    for kind in INVERTERS:
        by_place = {inverter["place"]: inverter for inverter in inverters if inverter["kind"] == kind}
        yield from (by_place[place] for place in elements.each_of(dss, kind) if place in by_place)


def _simulate(dss: Dss, devices: list[Element], mode: str, hours: tuple[float, ...]) -> dict[int, list[list[float]]]:
    for device in _each_active(dss, devices):
        elements.edit(dss, f"phases=3 conn=wye bus1=alone-{device['output']} enabled=yes")
    for device in devices:
        name, kv = f"alone-{device['output']}", device["rated_kv"]
        dss.Text.Command(f"new vsource.{name} bus1={name} basekv={kv} mvasc3=1e6 mvasc1=1e6")
        dss.Text.Command(f"new monitor.{name} element=vsource.{name} mode=1 ppolar=no")
    unclipped_kw: dict[int, list[float]] = {one["place"]: [] for one in devices if one["kind"] == "pvsystem"}
    dss.Text.Command(f"set mode={mode} number=1 controlmode=off tolerance=1e-7")
    for start, end in zip((0.0, *hours), hours, strict=False):
        dss.Solution.StepSize(3600 * (end - start))
        dss.Solution.DblHour(start)
        dss.Solution.Solve()
        for place, series in unclipped_kw.items():
            series.append(panel_output_kw(dss, place))
    outputs = {}
    for device in devices:
        dss.Monitors.Name(f"alone-{device['output']}")
        powers = np.array(dss.Monitors.AsMatrix(), float)[:, 2:]  # after the hour and the second
        outputs[device["output"]] = [powers[:, part:6:2].sum(axis=1).round(6).tolist() for part in (0, 1)]
        if device["kind"] == "pvsystem":
            output = outputs[device["output"]]
            output.append(available_kw(device, unclipped_kw[device["place"]], output[0]).round(6).tolist())
    elements.disable(dss, ("vsource", "monitor", *INVERTERS))
    return outputs
