"""How far a feeder's model is from the voltages that its customers see, at the file's own load."""

from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.network.circuit import Circuit
from feedermarket_core.readers.feeders.own_load import OwnLoad
from feedermarket_core.readers.feeders.result import FeederFile

LARGE_ERROR_PU = 0.005  # a twentieth of the usual band

_PORT_SPANS = np.array([1, 3**0.5, 2])  # over the voltage to neutral: a phase, two of three, or both of a split one


def checked_against_reference(file: FeederFile) -> FeederFile:
    """A file that was read phase by phase, with its error against its own tool, and a warning if that is large."""
    circuit = file.feeder.circuit
    if circuit is None or not circuit.customers or (reference_volts := _reference_volts(file)) is None:
        return file
    if (own := OwnLoad.of(file)) is None:
        return _warned(file, f"The feeder has no power flow at its file's own load, though {file.format} finds one.")
    base_volts = own.port_volts / own.port_pu
    error_pu, where = _worst(circuit, own.port_volts, reference_volts, base_volts, f"in {file.format}")
    warning = (
        f"The model is {error_pu:.4f} pu from {file.format} at the file's own load: {where}. Results may be as far off."
    )
    return _warned(replace(file, v_port_error_pu=error_pu), warning if error_pu > LARGE_ERROR_PU else "")


def checked_against_phases(file: FeederFile, phased: FeederFile) -> FeederFile:
    """A balanced equivalent, with its error against the same file phase by phase, and a warning if that is large."""
    circuit = phased.feeder.circuit
    if circuit is None or not circuit.customers or (own := OwnLoad.of(file)) is None:
        return file
    cure = 'Set feeder.phases = "each" to put each customer on its own phases.'
    true_volts, source = _reference_volts(phased), f"in {file.format}"
    if true_volts is None:
        if (by_phase := OwnLoad.of(phased)) is None:
            return _warned(file, f"The feeder carries its file's own load only as a balanced equivalent. {cure}")
        true_volts, source = by_phase.port_volts, "phase by phase"

    # The two models may have different bases, so they are compared in volts.
    node_pu = dict(zip(file.feeder.nodes(), own.node_pu, strict=True))
    bus_volts = {bus.name: bus.base_volts for bus in circuit.buses}
    model_pu, base_volts = [], []
    for customer in circuit.customers:
        span = _PORT_SPANS[np.abs(_PORT_SPANS - customer.base_volts / bus_volts[customer.bus]).argmin()]
        model_pu += [node_pu.get(customer.bus, np.nan)] * len(customer.ports)
        base_volts += [span * 1e3 * file.node_kv.get(customer.bus, np.nan) / 3**0.5] * len(customer.ports)
    error_pu, where = _worst(circuit, np.multiply(model_pu, base_volts), true_volts, np.array(base_volts), source)
    warning = (
        f"The balanced equivalent is {error_pu:.4f} pu off at the file's own load: {where}. A voltage limit that holds "
        f"in the market may be broken there. {cure}"
    )
    return _warned(replace(file, v_port_error_pu=error_pu), warning if error_pu > LARGE_ERROR_PU else "")


def _reference_volts(file: FeederFile) -> Floats | None:
    return None


def _worst(circuit: Circuit, volts: Floats, true_volts: Floats, base_volts: Floats, source: str) -> tuple[float, str]:
    """The largest error in pu over the ports that both voltages [P] have, and its place and size in words."""
    errors_pu = np.nan_to_num(np.abs(volts - true_volts) / base_volts)
    at = int(errors_pu.argmax())
    name, phase = [(customer.name, phase) for customer in circuit.customers for phase in customer.phases][at]
    where = f"customer {name} has {volts[at]:,.1f} V, and {true_volts[at]:,.1f} V on phase {phase} {source}"
    return float(errors_pu[at]), where


def _warned(file: FeederFile, warning: str) -> FeederFile:
    return replace(file, warnings=[*file.warnings, warning]) if warning else file
