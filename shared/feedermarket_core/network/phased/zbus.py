"""The implicit Z-bus iteration of one case after another, compiled. `flow.CircuitFlow` prepares its inputs.

A case's result does not depend on the cases that are solved with it. Arrays have the cases first.
"""

from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Phasors
from feedermarket_core.base.jit import inlined, inner, kernel
from feedermarket_core.network import inverter_iteration
from feedermarket_core.network.inverter_iteration import FIRST_SHARE, READ
from feedermarket_core.network.inverter_output import output
from feedermarket_core.network.phased.kernel_inputs import PortImpedance, Rows, Triangles

_TOLERANCE_PU = 1e-9
_COLLAPSED_PU = 0.2  # an iteration that takes a port below this has no solution to find


@kernel
def iterate(
    impedance: PortImpedance, base_volts: Floats, unloaded: Phasors, first: Phasors, port_va: Phasors,
    settings: Any, curves: Floats, inverter_ports: Rows, solar_kw: Floats, most_iterations: int,
) -> tuple[Phasors, Flags, Floats]:  # fmt: skip
    """The ports' currents [X, P], whether each case has a solution, and the voltages that the inverters read [X, I].

    The ports have the voltages `unloaded` with no current, start from `first`, and inject `port_va`, all [X, P].
    `inverter_ports` [I, P] takes the mean over each inverter's ports.
    """
    cases, ports = port_va.shape
    inverters = solar_kw.shape[1]
    amps, is_solved, read_pu = (
        np.zeros((cases, ports), np.complex128),
        np.zeros(cases, np.bool_),
        np.zeros((cases, inverters)),
    )
    volts, va, seen = (
        np.zeros(ports, np.complex128),
        np.zeros(ports, np.complex128),
        np.zeros(impedance.seen, np.complex128),
    )
    scratch = np.zeros(len(impedance.factors.inverse_diagonal) + impedance.seen, np.complex128)
    sums, state, caused_pu = np.zeros((2, impedance.seen)), np.zeros((3, inverters)), np.zeros(inverters)
    for case in range(cases):
        for port in range(ports):
            volts[port] = first[case, port]
        _mean_pu(inverter_ports, volts, base_volts, caused_pu)
        for i in range(inverters):
            state[0, i], state[1, i], state[2, i] = caused_pu[i], 0.0, 0.0
        share = FIRST_SHARE
        for _ in range(most_iterations):
            for port in range(ports):
                va[port] = port_va[case, port]
            for i in range(inverters):
                q_kvar, volt_watt_kw, rating_kw = output(settings, curves, i, state[READ, i], solar_kw[case, i], True)
                for at in range(inverter_ports.start[i], inverter_ports.start[i + 1]):
                    part = 1e3 * inverter_ports.value[at].real
                    va[inverter_ports.column[at]] += complex(-part * (volt_watt_kw + rating_kw), part * q_kvar)
            if not _set_amps(va, volts, base_volts, amps[case]):
                break
            _set_volts(impedance, case, amps[case], seen, sums, scratch)
            is_done = True
            for port in range(ports):
                found = unloaded[case, port] + seen[port]
                is_done &= _square(found - volts[port]) <= (_TOLERANCE_PU * base_volts[port]) ** 2
                volts[port] = found
            if inverters:
                _mean_pu(inverter_ports, volts, base_volts, caused_pu)
                agrees, share = inverter_iteration.advance(state, share, caused_pu, _TOLERANCE_PU)
                is_done &= agrees
            if is_done:
                is_solved[case] = True
                break
        for i in range(inverters):
            read_pu[case, i] = state[READ, i]
    return amps, is_solved, read_pu


@inlined
def _square(volts: complex) -> float:
    return volts.real**2 + volts.imag**2


@inlined
def _mean_pu(inverter_ports: Rows, volts: Phasors, base_volts: Floats, mean_pu: Floats) -> None:
    for i in range(len(mean_pu)):
        total = 0.0
        for at in range(inverter_ports.start[i], inverter_ports.start[i + 1]):
            port = inverter_ports.column[at]
            total += inverter_ports.value[at].real * np.sqrt(_square(volts[port])) / base_volts[port]
        mean_pu[i] = total


@inlined
def _set_amps(va: Phasors, volts: Phasors, base_volts: Floats, amps: Phasors) -> bool:
    """Write conj(s / v). Returns False if the voltage of a port that has any power has collapsed."""
    is_alive = True
    for port in range(len(va)):
        square = _square(volts[port])
        is_live = square > (_COLLAPSED_PU * base_volts[port]) ** 2
        is_alive &= is_live | (va[port] == 0)
        scale = 1.0 / square if is_live else 0.0
        product = va[port].conjugate() * volts[port]
        amps[port] = complex(scale * product.real, scale * product.imag)
    return is_alive


@inner
def _set_volts(
    impedance: PortImpedance, case: int, amps: Phasors, seen: Phasors, sums: Floats, scratch: Phasors
) -> None:
    """Write the voltages that the ports' currents give across the ports, and then at the controlled ends, to `seen`."""
    ports, ohm = len(amps), impedance.dense
    if len(ohm):
        for row in range(len(seen)):
            sums[0, row] = sums[1, row] = 0.0
        for port in range(ports):
            real, imag = amps[port].real, amps[port].imag
            for row in range(len(seen)):
                sums[0, row] += ohm[port, 0, row] * real - ohm[port, 1, row] * imag
                sums[1, row] += ohm[port, 0, row] * imag + ohm[port, 1, row] * real
        for row in range(len(seen)):
            seen[row] = complex(sums[0, row], sums[1, row])
    else:
        _multiply(impedance.injected_at, amps, scratch)
        _substitute(impedance.factors, scratch)
        _multiply(impedance.seen_at, scratch, seen)

    ends, gain = len(seen) - ports, impedance.gain[impedance.gain_of_case[case]]
    for end in range(ends):  # Woodbury's correction for the controls
        drawn = 0j
        for other in range(ends):
            drawn += gain[end, other] * seen[ports + other]
        for port in range(ports):
            seen[port] -= impedance.of_ends[end, port] * drawn


@inlined
def _row_times(rows: Rows, row: int, vector: Phasors) -> complex:
    total = 0j
    for at in range(rows.start[row], rows.start[row + 1]):
        total += rows.value[at] * vector[rows.column[at]]
    return total


@inner
def _multiply(rows: Rows, vector: Phasors, product: Phasors) -> None:
    for row in range(len(rows.start) - 1):
        product[row] = _row_times(rows, row, vector)


@inner
def _substitute(factors: Triangles, vector: Phasors) -> None:
    """Solve L U x = `vector` in place."""
    size = len(factors.inverse_diagonal)
    for row in range(size):
        vector[row] -= _row_times(factors.lower, row, vector)
    for row in range(size - 1, -1, -1):
        vector[row] = (vector[row] - _row_times(factors.upper, row, vector)) * factors.inverse_diagonal[row]


@kernel
def solve_columns(factors: Triangles, columns: Phasors) -> None:
    """Solve L U X = `columns` [n, m] in place. It is several times quicker than SuperLU's own solve of many columns."""
    size = len(factors.inverse_diagonal)
    for row in range(size):
        _subtract_row(factors.lower, row, columns)
    for row in range(size - 1, -1, -1):
        _subtract_row(factors.upper, row, columns)
        scale = factors.inverse_diagonal[row]
        for m in range(columns.shape[1]):
            columns[row, m] *= scale


@inlined
def _subtract_row(rows: Rows, row: int, columns: Phasors) -> None:
    for at in range(rows.start[row], rows.start[row + 1]):
        value, target, source = rows.value[at], columns[row], columns[rows.column[at]]
        for m in range(len(target)):
            target[m] -= value * source[m]
