"""Describe the elements and the controls of a solved circuit."""

from collections.abc import Iterable, Iterator
from typing import Any

Dss = Any  # an instance of OpenDSS
Element = dict[str, Any]

WINDINGS = ("transformer", "autotrans")
DEVICES = ("load", "generator", "pvsystem", "storage", "indmach012")
DEVICE_CONTROLS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
_CONTROL_PROPERTIES = {
    "regcontrol": """
        transformer winding tapwinding vreg band ptratio remoteptratio ptphase bus ctprim r x ldc_z vlimit delay
        inversetime maxtapchange reversible cogen revneutral revthreshold revvreg revband revr revx rev_z tapdelay
    """,
    "capcontrol": """
        capacitor element terminal type onsetting offsetting ptratio ctratio ptphase ctphase voltoverride vmin vmax vbus
        delay delayoff pctminkvar
    """,
}


def each_of(dss: Dss, kind: str, enabled: bool = False) -> Iterator[int]:
    """Activate each element of a class in turn, and yield its position, counted from 1.

    Positions identify elements, since two may have the same name.
    """
    dss.Circuit.SetActiveClass(kind)
    place = dss.ActiveClass.First()
    while place > 0:
        if not enabled or dss.CktElement.Enabled():
            yield place
        place = dss.ActiveClass.Next()


def disable(dss: Dss, kinds: Iterable[str]) -> None:
    for kind in kinds:
        for _ in each_of(dss, kind, enabled=True):
            dss.CktElement.Enabled(False)


def edit(dss: Dss, properties: str) -> None:
    """Set properties of the active element. The command omits the element's name, which is untrusted text."""
    dss.Text.Command(f"more {properties}")


def classes(dss: Dss, *parents: str) -> list[str]:
    """The classes that derive from any of these."""
    found = []
    for kind in dss.Basic.Classes():
        dss.Circuit.SetActiveClass(kind)
        if dss.ActiveClass.ActiveClassParent() in parents:
            found.append(kind.lower())
    return found


def word(dss: Dss, name: str) -> str:
    """A property of the active element, as lower-case text."""
    return str(dss.Properties.Value(name)).lower()


def words(dss: Dss, name: str) -> list[str]:
    return word(dss, name).strip("[] ").replace(",", " ").split()


def numbers(dss: Dss, name: str) -> list[float]:
    return [float(text) for text in words(dss, name)]


def number(dss: Dss, name: str) -> float:
    return numbers(dss, name)[0]


def buses(dss: Dss) -> list[str]:
    """The bus at each terminal of the active element."""
    return [bus.partition(".")[0] for bus in dss.CktElement.BusNames()][: dss.CktElement.NumTerminals()]


def power_elements(dss: Dss) -> list[Element]:
    """Describe every element that carries, draws or generates power."""
    delivering = classes(dss, "TPDClass")
    kinds = classes(dss, "TPDClass", "TPCClass")
    return [_element(dss, kind, place, kind in delivering) for kind in kinds for place in each_of(dss, kind)]


def controls(dss: Dss) -> list[Element]:
    """Describe every enabled control. Its properties are text."""
    found = [
        {"name": dss.CktElement.Name(), "kind": kind}
        | {name: word(dss, name) for name in _CONTROL_PROPERTIES.get(kind, "").split()}
        for kind in classes(dss, "TControlClass")
        for _ in each_of(dss, kind, enabled=True)
    ]
    return [control | _tap_changer(dss, control) if control["kind"] == "regcontrol" else control for control in found]


def _tap_changer(dss: Dss, control: Element) -> Element:
    """The full name of a regulator's transformer, and the range of its tapped winding."""
    for kind in WINDINGS:
        if dss.Circuit.SetActiveElement(name := f"{kind}.{control['transformer']}") >= 0:
            break
    edit(dss, f"wdg={int(control['tapwinding'])}")
    return {"transformer": name} | {key: word(dss, key) for key in ("mintap", "maxtap", "numtaps")}


def add_switched_on(dss: Dss, elements: list[Element], controls: list[Element]) -> None:
    """Give each capacitor that has a control its admittance with all steps on, as `on_siemens`."""
    switched = {f"capacitor.{control['capacitor']}" for control in controls if control["kind"] == "capcontrol"}
    capacitors = {one["place"]: one for one in elements if one["enabled"] and one["name"].lower() in switched}
    if not capacitors:
        return
    for place in each_of(dss, "capacitor"):
        if place in capacitors:
            dss.CktElement.Close(1, 0)
            edit(dss, f"states=[{'1 ' * len(capacitors[place]['states'])}]")
    dss.Solution.BuildYMatrix(2, False)
    for place in each_of(dss, "capacitor"):
        if place in capacitors:
            capacitors[place]["on_siemens"] = list(dss.CktElement.YPrim())


def _element(dss: Dss, kind: str, place: int, is_delivering: bool) -> Element:
    active = dss.CktElement
    element = {"name": active.Name(), "kind": kind, "place": place, "enabled": bool(active.Enabled())}
    if not element["enabled"]:
        return element
    phases = active.NumPhases()
    open_phases = [
        [phase for phase in range(phases) if active.IsOpen(end, phase + 1)] if active.IsOpen(end, 0) else []
        for end in range(1, active.NumTerminals() + 1)
    ]
    element |= {"phases": phases, "buses": buses(dss), "nodes": list(active.NodeOrder()), "open": open_phases}
    if is_delivering:
        element["y_siemens"] = list(active.YPrim())
    if kind in WINDINGS:
        element |= _windings(dss)
    elif kind == "line":
        element |= {"amps": [active.NormalAmps(), active.EmergAmps()], "hertz": number(dss, "basefreq")}
    elif kind == "capacitor":
        element |= {"states": numbers(dss, "states"), "step_kvar": numbers(dss, "kvar"), "conn": word(dss, "conn")}
    elif kind in DEVICES:
        element |= _device(dss, kind, place)
    elif kind in ("vsource", "isource"):
        element |= {"currents": list(active.Currents()), "shape": word(dss, "yearly") or word(dss, "daily")}
    if kind == "vsource":
        element |= {"kv": number(dss, "basekv"), "pu": number(dss, "pu"), "source_siemens": list(active.YPrim())}
    return element


def _windings(dss: Dss) -> Element:
    about: Element = {"kv": numbers(dss, "kvs"), "kva": number(dss, "kvas"), "taps": numbers(dss, "taps")}
    about |= {"connections": words(dss, "conns"), "leads": word(dss, "leadlag") in ("lead", "euro")}
    about["no_load_percent"] = [number(dss, "%noloadloss"), number(dss, "%imag")]
    return about


def _device(dss: Dss, kind: str, place: int) -> Element:
    """Describe the active load, generator, PV system or storage.

    `kva` is drawn power: nominal for a load, and as solved for any other device. `nominal_kva` is injected power.
    """
    about: Element = {name: word(dss, name) for name in ("conn", "daily", "yearly", "duty")}
    about["rated_kv"] = number(dss, "kv")
    if kind == "load":
        about["earthing_ohm"] = [number(dss, "rneut"), number(dss, "xneut")]
        dss.Loads.Idx(place)
        about |= {"kva": [dss.Loads.kW(), dss.Loads.kvar()], "model": int(dss.Loads.Model())}
        return about | {"scales": int(dss.Loads.Status()) == 0, "is_fixed": int(dss.Loads.Status()) == 1}
    powers = dss.CktElement.Powers()
    share = 1 / 3 if int(dss.Settings.CktModel()) == 1 else 1.0  # OpenDSS then reports three times the power
    about["kva"] = [share * sum(powers[::2]), share * sum(powers[1::2])]
    if kind == "generator":
        about |= {"holds_voltage": number(dss, "model") == 3, "is_fixed": word(dss, "status") == "fixed"}
        about["is_dispatched"] = word(dss, "dispmode") != "default" and number(dss, "dispvalue") > 0
        about["nominal_kva"] = [number(dss, "kw"), number(dss, "kvar")]
    elif kind == "pvsystem":
        dss.PVsystems.Idx(place)
        about["nominal_kva"] = [dss.PVsystems.kW(), dss.PVsystems.kvar()]
    return about
