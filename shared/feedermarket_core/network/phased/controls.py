"""The rules by which regulators and switched capacitors act, which are those of OpenDSS's static control mode.

Each control proposes a setting and a delay. Those with the shortest delay act, and the flow is solved again.
"""

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints, Phasors
from feedermarket_core.network.control_settings import Pick, Regulator, Sensor, SwitchedCapacitor, Target
from feedermarket_core.network.phased.admittance import Admittance, Ends

_DECIMALS = 12  # a setting that is reached twice must compare equal
_SHARE_OF_THE_WAY = 0.7  # that a tap moves in one action, so that regulators in series do not overshoot


class Controls:
    """The switching logic of a circuit's C regulators and capacitors."""

    def __init__(self, admittance: Admittance) -> None:
        self._circuit = circuit = admittance.circuit
        measured = {regulator.element for regulator in circuit.regulators}
        measured |= {capacitor.switching.element for capacitor in circuit.capacitors if capacitor.switching}
        self._ends = Ends(circuit, sorted(measured))

    def next_settings(self, volts: Phasors, settings: Floats, held: Flags | None = None) -> Floats:
        """The settings [C, T] after one action at the voltages [n, T]. Controls that are `held` [C, T] do not act."""
        amps = self._ends.amps(volts, settings)
        at_ends = self._ends.volts(volts)

        def flow_into(element: int, terminal: int) -> tuple[Phasors, Phasors]:
            """The currents [conductors, T] and the kVA [T] into a terminal.

            Currents are summed by conductor, since an autotransformer's two windings share conductors.
            """
            own = self._ends.of_terminal(element, terminal)
            every = self._ends.first[element] + np.arange(len(self._circuit.elements[element].y))
            currents = (self._ends.conductor[own, None] == self._ends.conductor[every]) @ amps[every]
            return currents, (at_ends[own] * currents.conj()).sum(axis=0) / 1e3

        proposed, delays = settings.copy(), np.zeros(settings.shape)
        for at, control in enumerate(self._circuit.controls):
            if isinstance(control, Regulator):
                proposed[at], delays[at] = _next_tap(
                    control, settings[at], volts, *flow_into(control.element, control.winding)
                )
            elif rule := control.switching:
                proposed[at], delays[at] = _next_capacitor_setting(
                    control, settings[at], volts, *flow_into(rule.element, rule.terminal)
                )
        would_act = np.abs(proposed - settings) > 10.0**-_DECIMALS
        if held is not None:
            would_act &= ~held
        shortest = delays.min(axis=0, where=would_act, initial=np.inf)
        return np.where(would_act & (delays <= shortest), proposed.round(_DECIMALS), settings)


class Hunting:
    """Detects and stops hunting, in which a control cycles because its band is too narrow for its step.

    When a time step's settings repeat, each control that moved in the cycle is held at its lowest setting in the cycle.
    That does not depend on where the cycle was entered, so the next round ends at the same settings.
    """

    def __init__(self, settings: Floats) -> None:
        self.held = np.zeros(settings.shape, bool)  # [C, T]
        self._visited = [[column.round(_DECIMALS)] for column in settings.T]

    def break_cycles(self, acted: Floats, steps: Ints) -> Floats:
        """The settings [C, m] to continue with, given the new settings `acted` [C, m] in the m `steps`."""
        acted = acted.copy()
        for column, step in zip(acted.T, steps, strict=True):
            visited = np.array(self._visited[step])
            same = np.flatnonzero((visited == column.round(_DECIMALS)).all(axis=1))
            if len(same):
                cycle = visited[same[0] :]
                is_hunting = np.ptp(cycle, axis=0) > 0
                column[is_hunting] = cycle.min(axis=0)[is_hunting]
                self.held[:, step] |= is_hunting
                self._visited[step] = []
            self._visited[step].append(column.round(_DECIMALS))
        return acted


def _next_tap(regulator: Regulator, tap: Floats, volts: Phasors, amps: Phasors, kva: Phasors) -> tuple[Floats, Floats]:
    """A regulator's next tap and its delay, each [T]. `amps` [conductors, T] and `kva` [T] flow into its winding."""
    sensor, reverse, step = regulator.sensor, regulator.reverse, regulator.tap_step
    across = _sensor_volts(sensor, volts)
    phase = (np.argmin if sensor.pick == "lowest" else np.argmax)(np.abs(across), axis=0)
    columns = np.arange(len(tap))
    local, current = across[phase, columns], amps[regulator.phases][phase, columns] / regulator.ct_amps

    def compensated(target: Target) -> Floats:
        if regulator.remote_sensor:
            return _sensed_volts(regulator.remote_sensor, volts)
        if target.z_volts:
            return np.abs(np.abs(local) - target.z_volts * np.abs(current))
        return np.abs(local + complex(target.r_volts, target.x_volts) * current)

    def steps_needed(target: Target, actual: Floats) -> Floats:
        boost = np.where(np.abs(target.volts - actual) > target.band_volts / 2, target.volts - actual, 0.0)
        if regulator.limit_volts:
            boost = np.where(np.abs(local) > regulator.limit_volts, regulator.limit_volts - np.abs(local), boost)
        return np.round(boost * sensor.ratio / regulator.winding_volts / step)

    actual = compensated(regulator.target)
    direction = 1 if regulator.terminal == regulator.winding else -1
    steps = direction * steps_needed(regulator.target, actual)
    if reverse:
        if reverse.mode == "neutral":
            backwards = np.round((1 - tap) / step)
        elif reverse.mode == "cogen":
            backwards = direction * steps_needed(reverse.target, compensated(reverse.target))
        else:
            backwards = -steps_needed(reverse.target, compensated(reverse.target) / tap)
        steps = np.where(kva.real > reverse.threshold_kw, backwards, steps)
    made = np.clip(np.floor(_SHARE_OF_THE_WAY * np.abs(steps * step) / step), 1, regulator.most_steps)
    moved = np.clip(tap + np.sign(steps) * made * step, *regulator.tap_range)
    delay = np.full(len(tap), regulator.delay_seconds)
    if regulator.is_inverse_time and regulator.target.band_volts:
        delay /= np.clip(2 * np.abs(regulator.target.volts - actual) / regulator.target.band_volts, 1e-9, 10)
    return np.where((moved - tap) * steps > 0, moved, tap), delay


def _next_capacitor_setting(
    capacitor: SwitchedCapacitor, setting: Floats, volts: Phasors, amps: Phasors, kva: Phasors
) -> tuple[Floats, Floats]:
    """A capacitor's next setting and its delay, each [T]. `amps` and `kva` flow into the terminal that it measures."""
    rule = capacitor.switching
    assert rule is not None
    sensed, is_on = _sensed_volts(rule.sensor, volts), setting > 0
    if rule.measure == "volts":
        goes_on, goes_off = sensed < rule.on, sensed > rule.off
    elif rule.measure == "power_factor":
        factor = np.divide(np.abs(kva.real), np.abs(kva), out=np.ones(len(kva)), where=kva != 0)
        factor = np.where(kva.imag < 0, 2 - factor, factor)
        goes_on = (factor < rule.on) & (kva.imag > np.where(is_on, rule.step_kvar / 2, rule.least_kvar))
        goes_off = factor > rule.off
    else:
        flow = (
            kva.imag if rule.measure == "kvar" else _pick_magnitude(rule.ct_pick, amps[rule.ct_phases]) / rule.ct_ratio
        )
        goes_on, goes_off = flow > rule.on, flow < rule.off
    if rule.override_volts:
        goes_on |= ~is_on & (sensed < rule.override_volts[0])
        goes_off |= sensed > rule.override_volts[1]
    change = np.where(is_on & goes_off, -1, goes_on)
    proposed = np.clip(np.round(setting * capacitor.steps) + change, 0, capacitor.steps) / capacitor.steps
    return np.where(change == 0, setting, proposed), np.where(change < 0, rule.off_delay_seconds, rule.on_delay_seconds)


def _sensor_volts(sensor: Sensor, volts: Phasors) -> Phasors:
    """[ports, T]: the voltage across each port of a sensor, behind its voltage transformer."""
    conductors = np.array(sensor.ports)
    at_ends = np.where(conductors[:, :, None] < 0, 0, volts[conductors])
    return (at_ends[:, 0] - at_ends[:, 1]) / sensor.ratio


def _sensed_volts(sensor: Sensor, volts: Phasors) -> Floats:
    return _pick_magnitude(sensor.pick, _sensor_volts(sensor, volts))


def _pick_magnitude(pick: Pick, values: Phasors) -> Floats:
    """[T]: the highest, the lowest or the mean of the magnitudes of [phases, T]."""
    magnitudes = np.abs(values)
    if pick == "mean":
        return magnitudes.mean(axis=0)
    return magnitudes.max(axis=0) if pick == "highest" else magnitudes.min(axis=0)
