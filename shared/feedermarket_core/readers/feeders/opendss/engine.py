"""Solve a circuit in OpenDSS and describe it. This runs in a subprocess, as OpenDSS can crash on bad input.

It reads a list of commands from the JSON file named first, and writes to the file named second. It imports nothing of
feedermarket. Complex numbers are written as real and imaginary parts in turn.
"""

import json
import sys
from pathlib import Path
from typing import Any

_WINDINGS = ("transformer", "autotrans")
_LOADS = ("load", "generator", "pvsystem", "storage", "indmach012")


def describe(commands: list[str]) -> dict[str, Any]:
    """The solved circuit, or an `error` with the index of the `command` that caused it, if one did."""
    import opendssdirect

    dss = opendssdirect.NewContext()
    for forbid in (dss.Basic.AllowDOScmd, dss.Basic.AllowEditor, dss.Basic.AllowForms, dss.Basic.AllowChangeDir):
        forbid(False)
    at: int | None = None
    try:
        for at in range(len(commands)):
            dss.Text.Command(commands[at])
        at = None
        return _solved(dss)
    except opendssdirect.DSSException as error:
        return {"error": str(error.args[-1]), "command": at}


def _solved(dss: Any) -> dict[str, Any]:
    dss.Solution.MaxIterations(max(dss.Solution.MaxIterations(), 100))
    dss.Solution.MaxControlIterations(max(dss.Solution.MaxControlIterations(), 100))
    dss.Solution.Solve()
    if not dss.Solution.Converged():
        return {"error": "the power flow does not converge at the file's own load", "command": None}
    buses = dict(_bus(dss, at) for at in range(dss.Circuit.NumBuses()))
    elements = []
    for kind in dss.Basic.Classes():
        dss.Circuit.SetActiveClass(kind)
        if dss.ActiveClass.ActiveClassParent() in ("TPDClass", "TPCClass") and dss.ActiveClass.Count():
            elements += [_element(dss, kind.lower(), name) for name in dss.ActiveClass.AllNames()]
    circuit = {"buses": buses, "elements": elements, "load_mult": dss.Solution.LoadMult()}
    circuit |= {"hertz": dss.Solution.Frequency(), "volts": _volts(dss)}
    # A second solution, with the same taps and no load, shows which nodes are phases, and at which angles.
    dss.Text.Command("set controlmode=off")
    for element in elements:
        is_shunt = element["kind"] == "capacitor" and len(set(element.get("buses", ()))) == 1
        if element["kind"] in _LOADS or is_shunt:
            dss.Circuit.SetActiveElement(element["name"])
            dss.CktElement.Enabled(False)
    dss.Solution.Solve()
    return circuit | {"no_load_volts": _volts(dss)}


def _volts(dss: Any) -> dict[str, list[float]]:
    parts = dss.Circuit.AllBusVolts()
    return {node: list(parts[2 * at : 2 * at + 2]) for at, node in enumerate(dss.Circuit.AllNodeNames())}


def _bus(dss: Any, at: int) -> tuple[str, dict[str, Any]]:
    dss.Circuit.SetActiveBusi(at)
    position = [dss.Bus.X(), dss.Bus.Y()] if dss.Bus.Coorddefined() else None
    return dss.Bus.Name(), {"base_kv": dss.Bus.kVBase(), "position": position}


def _element(dss: Any, kind: str, name: str) -> dict[str, Any]:
    dss.Circuit.SetActiveElement(f"{kind}.{name}")
    active = dss.CktElement
    element = {"name": active.Name(), "kind": kind, "enabled": bool(active.Enabled())}
    if not element["enabled"]:
        return element

    def numbers(property_name: str) -> list[float]:
        return [float(word) for word in dss.Properties.Value(property_name).strip("[] ").replace(",", " ").split()]

    phases = active.NumPhases()
    terminals = range(1, active.NumTerminals() + 1)
    element |= {
        "phases": phases,
        "buses": [bus.partition(".")[0] for bus in active.BusNames()][: len(terminals)],
        "nodes": list(active.NodeOrder()),
        "open": [sum(bool(active.IsOpen(end, phase + 1)) for phase in range(phases)) for end in terminals],
    }
    if kind in (*_WINDINGS, "line", "reactor", "capacitor"):
        element["y_siemens"] = list(active.YPrim())
    if kind in _WINDINGS:
        element |= {"kv": numbers("kvs"), "kva": numbers("kvas")[0]}
        element["no_load_percent"] = numbers("%noloadloss") + numbers("%imag")
    elif kind == "line":
        element |= {"amps": [active.NormalAmps(), active.EmergAmps()], "hertz": numbers("basefreq")[0]}
    elif kind == "load":
        dss.Loads.Name(name)
        element |= {"kva": [dss.Loads.kW(), dss.Loads.kvar()], "model": int(dss.Loads.Model())}
        element["scales"] = int(dss.Loads.Status()) == 0
    elif kind in _LOADS:
        powers = active.Powers()
        element["kva"] = [sum(powers[::2]), sum(powers[1::2])]
        element["holds_voltage"] = kind == "generator" and numbers("model") == [3]
    elif kind == "vsource":
        element["kv"] = numbers("basekv")[0]
    return element


if __name__ == "__main__":
    # OpenDSSDirect.py loads pandas if it can, which takes longer than all the rest.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    job, answer = map(Path, sys.argv[1:])
    answer.write_text(json.dumps(describe(json.loads(job.read_text()))))
