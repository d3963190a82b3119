"""Translate RegControl and CapControl into a circuit's regulators and switched capacitors."""

from typing import Any

from feedermarket_core.base import limits
from feedermarket_core.network.control_settings import Regulator, SwitchedCapacitor
from feedermarket_core.readers.feeders.opendss.description import ROOT_3, Description, Element, Node
from feedermarket_core.readers.feeders.opendss.findings import Findings
from feedermarket_core.readers.feeders.opendss.parts import Part
from feedermarket_core.readers.feeders.opendss.wiring import Wiring

_MEASURES = {"voltage": "volts", "current": "amps", "kvar": "kvar", "powerfactor": "power_factor", "pf": "power_factor"}
_PICKS = {"max": "highest", "min": "lowest", "avg": "mean"}


class _UnsupportedControlError(Exception):
    """A control cannot be modelled. The argument is the reason, which completes a warning."""


def switched_capacitors(circuit: Description) -> set[str]:
    """The names of the capacitors that have a CapControl and can be modelled: shunts whose steps are equal."""
    named = {f"capacitor.{control['capacitor']}" for control in circuit["controls"] if control["kind"] == "capcontrol"}
    return {
        element["name"].lower()
        for element in circuit["elements"]
        if element["enabled"] and element["name"].lower() in named and _is_switchable(element)
    }


def _is_switchable(capacitor: Element) -> bool:
    each = len(capacitor["nodes"]) // len(capacitor["buses"])
    far_nodes = capacitor["nodes"][each:]
    has_star_point = each > 1 and len(set(far_nodes)) == 1
    is_shunt = len(set(capacitor["buses"])) == 1 or has_star_point or not any(far_nodes)
    is_whole = len(capacitor["open"][0]) in (0, capacitor["phases"]) and not any(capacitor["open"][1:])
    return is_shunt and is_whole and len(set(capacitor["step_kvar"])) == 1


def translate_controls(
    circuit: Description, wiring: Wiring, findings: Findings
) -> tuple[list[Regulator], list[SwitchedCapacitor]]:
    """The regulators and the switched capacitors, at the settings that OpenDSS solved."""
    translator = _Translator(wiring)
    switched = switched_capacitors(circuit)
    regulators: dict[str, Regulator] = {}
    capacitors: dict[str, SwitchedCapacitor] = {}
    findings.warn("Controls that are not followed, so their devices act as if they were absent", *circuit["unfollowed"])
    for control in circuit["controls"]:
        if control["kind"] not in ("regcontrol", "capcontrol"):
            findings.note("Switches and protection stay as OpenDSS solved them", control["name"])
            continue
        name = control.get("transformer") or f"capacitor.{control['capacitor']}"
        if name not in translator.places:
            continue
        try:
            if name in regulators or name in capacitors:
                raise _UnsupportedControlError("an earlier control acts on the same element")
            if not circuit["are_controls_on"]:
                findings.note("The file sets ControlMode=OFF, so these keep their setting", name)
            elif control["kind"] == "capcontrol":
                if name not in switched:
                    raise _UnsupportedControlError("the capacitor is in series, partly open or has unequal steps")
                capacitors[name] = translator.capacitor(name, control)
            elif int(control["maxtapchange"]) > 0:
                regulators[name] = translator.regulator(name, control)
            else:
                findings.note("Regulators with maxtapchange=0 keep their tap", name)
        except _UnsupportedControlError as error:
            findings.warn(f"Controls that are not followed, and keep their solved setting, as {error}", control["name"])
    for name in sorted(switched & set(translator.places) - set(capacitors)):
        capacitors[name] = SwitchedCapacitor(**translator.fixed_capacitor(name))
    if (count := len(regulators) + len(capacitors)) > limits.CONTROLS:
        raise findings.refusal(f"has {count:,} regulators and switched capacitors. The limit is {limits.CONTROLS}.")
    return list(regulators.values()), list(capacitors.values())


class _Translator:
    """Builds regulators and switched capacitors from the properties of OpenDSS's controls."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self.places = {part.name: at for at, part in enumerate(wiring.parts)}

    def regulator(self, name: str, control: Element) -> Regulator:
        part = self._wiring.parts[self.places[name]]
        about, winding, tapped = part.about, int(control["winding"]) - 1, int(control["tapwinding"]) - 1
        if len(part.terminals) < len(about["buses"]) or not {winding, tapped} <= set(part.terminals):
            raise _UnsupportedControlError("a winding is open or missing")
        numbers = _numeric_properties(control)
        if not (numbers["numtaps"] > 0 and 0 < numbers["mintap"] < numbers["maxtap"]):
            raise _UnsupportedControlError("the winding has no range of taps")
        if min(numbers[key] for key in ("ptratio", "remoteptratio", "ctprim")) <= 0:
            raise _UnsupportedControlError("a PT or CT ratio is not above zero")
        is_delta = about["connections"][winding] == "delta"
        across = _winding_ports(part, winding)
        phases, pick = _measured_phases(control["ptphase"], about["phases"])
        sensor = self._sensor([across[phase] for phase in phases], pick, numbers["ptratio"])
        remote = None
        if control["bus"]:
            first, second = _named_nodes(control["bus"], [1, 0])
            remote = self._sensor([(first, second if is_delta else (first[0], 0))], "mean", numbers["remoteptratio"])
            sensor, phases = self._sensor(across[:1], "mean", numbers["ptratio"]), [0]
        reverse = None
        if not remote and "yes" in (control["reversible"], control["cogen"]):
            mode = "source"
            if control["revneutral"] == "yes":
                mode = "neutral"
            elif control["cogen"] == "yes":
                mode = "cogen"
            reverse = {"mode": mode, "threshold_kw": abs(numbers["revthreshold"])}
            reverse["target"] = _target(numbers, "revvreg", "revband", "revr", "revx", "rev_z")
        forward = _target(numbers, "vreg", "band", "r", "x", "ldc_z")
        if reverse and not any(numbers[key] for key in ("r", "x", "ldc_z")):  # only these turn compensation on
            reverse["target"] = {"volts": numbers["revvreg"], "band_volts": abs(numbers["revband"])}
        settings = {
            "name": name,
            "element": self.places[name],
            "terminal": tapped,
            "setting": about["taps"][tapped],
            "tap_range": (numbers["mintap"], numbers["maxtap"]),
            "tap_step": (numbers["maxtap"] - numbers["mintap"]) / numbers["numtaps"],
            "most_steps": int(control["maxtapchange"]),
            "winding": winding,
            "winding_volts": 1e3 * about["kv"][winding] / (ROOT_3 if about["phases"] > 1 and not is_delta else 1),
            "sensor": sensor,
            "remote_sensor": remote,
            "phases": phases,
            "ct_amps": numbers["ctprim"],
            "target": forward,
            "reverse": reverse,
            "limit_volts": numbers["vlimit"] if numbers["vlimit"] > 0 else None,
            "delay_seconds": max(numbers["delay"], 0.0),
            "is_inverse_time": control["inversetime"] == "yes",
        }
        return Regulator.model_validate(settings)

    def fixed_capacitor(self, name: str) -> dict[str, Any]:
        """The fields of a `SwitchedCapacitor` that stays at its solved setting."""
        about = self._wiring.parts[self.places[name]].about
        steps = len(about["states"])
        setting = 0.0 if about["open"][0] else sum(map(bool, about["states"])) / steps
        return {"name": name, "element": self.places[name], "setting": setting, "steps": steps}

    def capacitor(self, name: str, control: Element) -> SwitchedCapacitor:
        if control["type"] not in _MEASURES:
            raise _UnsupportedControlError("they go by the time or by a signal")
        numbers, terminal = _numeric_properties(control), int(control["terminal"]) - 1
        monitored = self._wiring.parts[self.places[control["element"]]] if control["element"] in self.places else None
        if monitored is None or terminal not in monitored.terminals:
            raise _UnsupportedControlError("they do not measure at a closed line, transformer, reactor or capacitor")
        if min(numbers["ptratio"], numbers["ctratio"]) <= 0:
            raise _UnsupportedControlError("a PT or CT ratio is not above zero")
        about, nodes = self._wiring.parts[self.places[name]].about, monitored.terminals[terminal]
        measure = _MEASURES[control["type"]]
        on, off = numbers["onsetting"], numbers["offsetting"]
        if measure == "power_factor":  # a leading one is negative in the file
            on, off = (2 + value if value < 0 else value for value in (on, off))
        has_override = control["voltoverride"] == "yes" and measure != "volts"
        count = monitored.about.get("phases", 1)
        if has_override and control["vbus"]:
            bus = control["vbus"].partition(".")[0]
            nodes = [(bus, label) for label in self._wiring.labels.get(bus, [1])]
        phases, pick = _measured_phases(control["ptphase"], min(count, len(nodes)))
        if about["conn"] == "delta" and control["ptphase"] not in _PICKS and len(nodes) > 1:
            ports = [(nodes[phases[0]], nodes[(phases[0] + 1) % max(min(about["phases"], len(nodes)), 2)])]
        else:
            ports = [(nodes[phase], (nodes[phase][0], 0)) for phase in phases]
        ct_phases, ct_pick = _measured_phases(control["ctphase"], min(about["phases"], count))
        switching = {
            "measure": measure,
            "on": on,
            "off": off,
            "element": self.places[control["element"]],
            "terminal": list(monitored.terminals).index(terminal),
            "sensor": self._sensor(ports, pick, numbers["ptratio"]),
            "ct_phases": ct_phases,
            "ct_pick": ct_pick,
            "ct_ratio": numbers["ctratio"],
            "override_volts": (numbers["vmin"], numbers["vmax"]) if has_override else None,
            "least_kvar": sum(about["step_kvar"]) * numbers["pctminkvar"] / 100,
            "step_kvar": about["step_kvar"][0],
            "on_delay_seconds": max(numbers["delay"], 0.0),
            "off_delay_seconds": max(numbers["delayoff"], 0.0),
        }
        return SwitchedCapacitor.model_validate(self.fixed_capacitor(name) | {"switching": switching})

    def _sensor(self, ports: list[tuple[Node, Node]], pick: str, ratio: float) -> dict[str, Any]:
        if not all(self._wiring.has(node) for port in ports for node in port):
            raise _UnsupportedControlError("they measure at a bus or a phase that is not supplied")
        return {"ports": [tuple(map(self._wiring.place, port)) for port in ports], "pick": pick, "ratio": ratio}


def _numeric_properties(control: Element) -> dict[str, float]:
    numbers = {}
    for key, text in control.items():
        try:
            numbers[key] = float(text)
        except ValueError:
            continue
    return numbers


def _target(numbers: dict[str, float], volts: str, band: str, r: str, x: str, z: str) -> dict[str, float]:
    drops = {"r_volts": numbers[r], "x_volts": numbers[x], "z_volts": numbers[z]}
    return {"volts": numbers[volts], "band_volts": abs(numbers[band]), **drops}


def _measured_phases(written: str, count: int) -> tuple[list[int], str]:
    """The phases that a `PTPhase` or `CTPhase` selects, counted from 0, and how their values are combined."""
    if written in _PICKS:
        return list(range(count)), _PICKS[written]
    return [int(written) - 1 if 1 <= int(written) <= count else 0], "mean"


def _named_nodes(written: str, defaults: list[int]) -> list[Node]:
    """The nodes of a bus that is written like `end.2`. Labels that are left out come from `defaults`."""
    bus, *labels = written.split(".")
    given = [int(label) for label in labels if label.isdecimal()]
    return [(bus, label) for label in [*given, *defaults[len(given) :]][: len(defaults)]]


def _winding_ports(part: Part, winding: int) -> list[tuple[Node, Node]]:
    """The two ends of each phase of a winding."""
    about, nodes = part.about, part.terminals[winding]
    count, connections = about["phases"], about["connections"]
    if about["kind"] == "autotrans":  # each phase has two conductors, and a series winding is measured to the earth
        return [(nodes[at], nodes[at + count] if winding else (nodes[at][0], 0)) for at in range(count)]
    if count == 1 or connections[winding] != "delta":
        return [(nodes[phase], nodes[-1]) for phase in range(count)]
    turn = 1  # which way a delta goes round follows from the transformer's phase shift
    if connections[0] != connections[1]:
        is_high_delta = connections[0 if about["kv"][0] >= about["kv"][1] else 1] == "delta"
        turn = 1 if is_high_delta == about["leads"] else -1
    return [(nodes[phase], nodes[(phase + turn) % max(count, 3)]) for phase in range(count)]
