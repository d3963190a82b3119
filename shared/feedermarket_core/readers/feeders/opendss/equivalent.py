"""Read an OpenDSS script as its balanced equivalent, with warnings about what the equivalent leaves out."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from feedermarket_core.network.ac import base_case_flow
from feedermarket_core.readers.feeders.network import ParsedNetwork
from feedermarket_core.readers.feeders.opendss.balanced import balanced_equivalent
from feedermarket_core.readers.feeders.opendss.description import DEFAULT_BASES_KV, Description, port_volts, ports
from feedermarket_core.readers.feeders.opendss.engine.elements import DEVICE_CONTROLS
from feedermarket_core.readers.feeders.opendss.findings import Findings
from feedermarket_core.readers.feeders.opendss.phases import Phases
from feedermarket_core.readers.feeders.opendss.read import solved_script
from feedermarket_core.readers.feeders.reduce import reduce_network
from feedermarket_core.readers.feeders.result import LARGE_ERROR_PU, USE_EACH_PHASE, FeederFile


def read_opendss_balanced(path: Path, base_kv: float | None = None, root: str | None = None) -> FeederFile:
    solved, findings = solved_script(path, by_phase=False)
    network = ParsedNetwork("OpenDSS", findings.files)
    phases = balanced_equivalent(solved, network)
    network.notes += findings.notes()
    file = reduce_network(network, base_kv, root)
    error_pu = _checked_error_pu(solved, phases, file, findings)
    _warn_of_controls(solved, file, findings)
    _warn_of_default_bases(solved, phases, findings)
    return replace(file, warnings=[*file.warnings, *findings.warnings()], v_port_error_pu=error_pu)


def _checked_error_pu(solved: Description, phases: Phases, file: FeederFile, findings: Findings) -> float | None:
    """The equivalent's largest voltage error at any device's port, at the file's load. Warns if it is large."""
    feeder = file.with_loads(file.loads)
    if (flow := base_case_flow(feeder)) is None:
        findings.warn_that(
            f"The balanced equivalent cannot carry the file's own load, though OpenDSS can. {USE_EACH_PHASE}"
        )
        return None
    v_pu = dict(zip(feeder.nodes(), flow.v_pu, strict=True))
    errors = []
    for device in solved["elements"]:
        if "rated_kv" not in device or (bus := device["buses"][0]) not in v_pu:
            continue
        for port in ports(device):
            one, other = (phases.unit.get(bus, {}).get(label, 0) for _, label in port)
            if nominal_volts := 1e3 * phases.base_kv[bus] * abs(one - other):
                true_pu = port_volts(solved["volts"], port) / nominal_volts
                errors.append((abs(true_pu - v_pu[bus]), device["name"], v_pu[bus], true_pu))
    if errors and max(errors)[0] >= LARGE_ERROR_PU:
        error_pu, name, own_pu, true_pu = max(errors)
        findings.warn_that(
            f"The balanced equivalent is off by {error_pu:.4f} pu at the worst customer: at the file's load it gives "
            f"{name} {own_pu:.4f} pu, where OpenDSS gives {true_pu:.4f}. {USE_EACH_PHASE}"
        )
    return float(max(errors)[0]) if errors else None


def _warn_of_default_bases(solved: Description, phases: Phases, findings: Findings) -> None:
    if solved["voltage_bases_kv"] != DEFAULT_BASES_KV:
        return
    for element in solved["elements"]:
        if element["kind"] in ("vsource", "transformer") and element["enabled"] and element["phases"] == 3:
            for bus, rated_kv in zip(element["buses"], np.atleast_1d(element["kv"]), strict=False):
                base_kv = round(math.sqrt(3) * phases.base_kv.get(bus, 0), 9)
                if base_kv in DEFAULT_BASES_KV and not math.isclose(base_kv, rated_kv, rel_tol=LARGE_ERROR_PU):
                    findings.warn(
                        "The file has no Set VoltageBases, so 1 pu is a default of OpenDSS that does not fit it",
                        f"{base_kv:g} kV for a rating of {rated_kv:g} kV",
                    )


def _warn_of_controls(solved: Description, file: FeederFile, findings: Findings) -> None:
    nodes = set(file.feeder.nodes())
    supplied = {element["name"].lower() for element in solved["elements"] if nodes & set(element.get("buses", ()))}
    controlled = [
        control.get("transformer") or f"capacitor.{control['capacitor']}"
        for control in solved["controls"]
        if solved["are_controls_on"] and control["kind"] in ("regcontrol", "capcontrol")
    ]
    findings.warn(
        "In a balanced run, regulators and switched capacitors are frozen at their setting for the file's load, so "
        'voltages at any other load can be far off. With feeder.phases = "each" these follow their controls',
        *(name for name in controlled if name in supplied),
    )
    findings.warn(
        "In a balanced run, devices keep the power that these controls gave them at the file's load. With "
        'feeder.phases = "each", PV systems follow an InvControl',
        *(one["name"] for one in solved["controls"] if solved["are_controls_on"] and one["kind"] in DEVICE_CONTROLS),
    )
