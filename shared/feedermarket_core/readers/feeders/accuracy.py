"""Measure the error of a feeder's model in its customers' voltages at the file's own load, and warn if it is large."""

from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.network.circuit import Circuit
from feedermarket_core.readers.feeders.own_load import OwnLoad
from feedermarket_core.readers.feeders.result import LARGE_ERROR_PU, USE_EACH_PHASE, FeederFile


def checked_against_reference(file: FeederFile) -> FeederFile:
    """Add to a file that was read phase by phase its error against OpenDSS, and a warning if that is large."""
    circuit = file.feeder.circuit
    if circuit is None or not file.reference_port_volts:
        return file
    if (own := OwnLoad.of(file)) is None:
        return _with_warning(
            file, f"The feeder has no power flow at its file's own load, though {file.format} finds one."
        )
    true_volts = np.concatenate([file.reference_port_volts[customer.name] for customer in circuit.customers])
    error_pu, where = _worst_error(circuit, own.port_volts, true_volts)
    file = replace(file, v_port_error_pu=error_pu)
    if error_pu < LARGE_ERROR_PU:
        return file
    return _with_warning(
        file,
        f"The model is off by {error_pu:.4f} pu at the worst customer: at the file's load it gives {where} in "
        f"{file.format}. A run's voltages may be as far off.",
    )


def checked_against_phases(file: FeederFile, phased: FeederFile) -> FeederFile:
    """Add to a balanced equivalent its error against the same file phase by phase, and a warning if that is large."""
    circuit = phased.feeder.circuit
    if circuit is None or not circuit.customers or (own := OwnLoad.of(file)) is None:
        return file
    if (by_phase := OwnLoad.of(phased)) is None:
        return _with_warning(
            file, f"The feeder carries its file's own load only as a balanced equivalent. {USE_EACH_PHASE}"
        )
    node_pu = dict(zip(file.feeder.nodes(), own.node_pu, strict=True))
    volts = [node_pu[customer.bus] * customer.base_volts for customer in circuit.customers for _ in customer.ports]
    error_pu, where = _worst_error(circuit, np.array(volts), by_phase.port_volts)
    file = replace(file, v_port_error_pu=error_pu)
    if error_pu < LARGE_ERROR_PU:
        return file
    return _with_warning(
        file,
        f"The balanced equivalent is off by {error_pu:.4f} pu at the worst customer: at the file's load it gives "
        f"{where} phase by phase. {USE_EACH_PHASE}",
    )


def _worst_error(circuit: Circuit, volts: Floats, true_volts: Floats) -> tuple[float, str]:
    """The largest difference in pu between two sets of port voltages [P], and a phrase that says where it is."""
    ports = [(customer, phase) for customer in circuit.customers for phase in customer.phases]
    errors_pu = np.abs(volts - true_volts) / [customer.base_volts for customer, _ in ports]
    at = int(errors_pu.argmax())
    customer, phase = ports[at]
    return float(errors_pu[at]), f"{customer.name} {volts[at]:,.1f} V on phase {phase}, against {true_volts[at]:,.1f} V"


def _with_warning(file: FeederFile, warning: str) -> FeederFile:
    return replace(file, warnings=[*file.warnings, warning])
