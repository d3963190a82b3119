"""How far a feeder's model is from the voltages that its customers see, at the file's own load."""

from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.network.circuit import Circuit
from feedermarket_core.readers.feeders.own_load import OwnLoad
from feedermarket_core.readers.feeders.result import LARGE_ERROR_PU, USE_EACH_PHASE, FeederFile


def checked_against_reference(file: FeederFile) -> FeederFile:
    """A file that was read phase by phase, with its error against its own tool, and a warning if that is large."""
    circuit = file.feeder.circuit
    if circuit is None or not file.reference_port_volts:
        return file
    if (own := OwnLoad.of(file)) is None:
        return _warned(file, f"The feeder has no power flow at its file's own load, though {file.format} finds one.")
    true_volts = np.concatenate([file.reference_port_volts[customer.name] for customer in circuit.customers])
    error_pu, where = _worst(circuit, own.port_volts, true_volts)
    file = replace(file, v_port_error_pu=error_pu)
    if error_pu < LARGE_ERROR_PU:
        return file
    return _warned(
        file,
        f"The model is off by {error_pu:.4f} pu at the worst customer: at the file's load it gives {where} in "
        f"{file.format}. A run's voltages may be as far off.",
    )


def checked_against_phases(file: FeederFile, phased: FeederFile) -> FeederFile:
    """A balanced equivalent, with its error against the same file phase by phase, and a warning if that is large."""
    circuit = phased.feeder.circuit
    if circuit is None or not circuit.customers or (own := OwnLoad.of(file)) is None:
        return file
    if (by_phase := OwnLoad.of(phased)) is None:
        return _warned(file, f"The feeder carries its file's own load only as a balanced equivalent. {USE_EACH_PHASE}")
    node_pu = dict(zip(file.feeder.nodes(), own.node_pu, strict=True))
    volts = [node_pu[customer.bus] * customer.base_volts for customer in circuit.customers for _ in customer.ports]
    error_pu, where = _worst(circuit, np.array(volts), by_phase.port_volts)
    file = replace(file, v_port_error_pu=error_pu)
    if error_pu < LARGE_ERROR_PU:
        return file
    return _warned(
        file,
        f"The balanced equivalent is off by {error_pu:.4f} pu at the worst customer: at the file's load it gives "
        f"{where} phase by phase. {USE_EACH_PHASE}",
    )


def _worst(circuit: Circuit, volts: Floats, true_volts: Floats) -> tuple[float, str]:
    """The largest error in pu between two voltages of the ports [P], and its place and size in words."""
    ports = [(customer, phase) for customer in circuit.customers for phase in customer.phases]
    errors_pu = np.abs(volts - true_volts) / [customer.base_volts for customer, _ in ports]
    at = int(errors_pu.argmax())
    customer, phase = ports[at]
    return float(errors_pu[at]), f"{customer.name} {volts[at]:,.1f} V on phase {phase}, against {true_volts[at]:,.1f} V"


def _warned(file: FeederFile, warning: str) -> FeederFile:
    return replace(file, warnings=[*file.warnings, warning])
