"""The AC power flow of a circuit with its customers at constant power, for many steps at once."""

from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Phasors
from feedermarket_core.network.phased.admittance import Admittance, Impedance
from feedermarket_core.network.phased.controls import Controls, Hunting

_TOLERANCE_PU = 1e-9
_MOST_ITERATIONS = 300
_COLLAPSED_PU = 0.2  # an iteration that takes a port below this has no solution to find
_MOST_CONTROL_ACTIONS = 500


@dataclass(frozen=True)
class State:
    """A circuit's solution in T steps."""

    volts: Phasors  # [n, T], NaN in a step that has no solution
    settings: Floats  # [C, T]

    @property
    def is_solved(self) -> Flags:
        """[T]"""
        return ~np.isnan(self.volts[0])


class CircuitFlow:
    """Iterates v = Y⁻¹ (the sources' currents + conj(s / v) at each port), the implicit Z-bus method.

    Injections are [customers, T] in kVA. `source_pu` is [3, T], or None for the sources' own voltage.
    """

    def __init__(self, admittance: Admittance) -> None:
        self._admittance, self._controls = admittance, Controls(admittance)

    def settle(self, kva: Phasors, source_pu: Floats | None = None, settings: Floats | None = None) -> State:
        """The state in which no control acts any more. They start from `settings` [C, T], or from the circuit's."""
        if settings is None:
            settings = self._admittance.first_settings[:, None].repeat(kva.shape[1], axis=1)
        settings = settings.copy()
        volts = self.solve(kva, source_pu, settings)
        if not len(settings):
            return State(volts, settings)

        def solve_at(steps: Flags, share: float = 1.0) -> Phasors:
            source = None if source_pu is None else source_pu[:, steps]
            return self.solve(share * kva[:, steps], source, settings[:, steps], volts[:, steps])

        # Load comes on by degrees, so a feeder that needs its regulators' help gets it before it collapses.
        if (collapsed := np.isnan(volts[0])).any():
            source = None if source_pu is None else source_pu[:, collapsed]
            if np.abs(kva[:, collapsed]).max(initial=0.0) > 1.0:
                settings[:, collapsed] = self.settle(0.7 * kva[:, collapsed], source, settings[:, collapsed]).settings
                volts[:, collapsed] = solve_at(collapsed)

        moving, hunting = ~np.isnan(volts[0]), Hunting(settings)
        for _ in range(_MOST_CONTROL_ACTIONS):
            if not moving.any():
                break
            acted = self._controls.acted(volts[:, moving], settings[:, moving], hunting.held[:, moving])
            has_acted = (acted != settings[:, moving]).any(axis=0)
            moving[moving] = has_acted
            settings[:, moving] = hunting.ended(acted[:, has_acted], np.flatnonzero(moving))
            if moving.any():
                volts[:, moving] = solve_at(moving)
                moving &= ~np.isnan(volts[0])
        return State(volts, settings)

    def solve(self, kva: Phasors, source_pu: Floats | None, settings: Floats, guess: Phasors | None = None) -> Phasors:
        """The voltages [n, T] with the controls held at `settings` [C, T]. NaN in a step that has no solution."""
        admittance, active = self._admittance, np.arange(kva.shape[1])
        impedance, ports, base_volts = Impedance(admittance, settings), admittance.ports, admittance.port_base_volts
        source_amps = np.broadcast_to(admittance.source_amps(source_pu), (admittance.size, len(active)))
        port_va = admittance.port_va(kva)
        is_loaded = port_va != 0

        # Only the change from no load is iterated, so the rounding of a stiff source's large currents stays fixed.
        unloaded = impedance.volts(np.array(source_amps), active)
        port_volts = ports @ (unloaded if guess is None else np.where(np.isnan(guess), unloaded, guess))
        solution = np.full_like(unloaded, np.nan)
        for _ in range(_MOST_ITERATIONS):
            is_alive = ~(is_loaded[:, active] & ~(np.abs(port_volts) > _COLLAPSED_PU * base_volts[:, None])).any(axis=0)
            active, port_volts = active[is_alive], port_volts[:, is_alive]
            if not len(active):
                break
            amps = (port_va[:, active] / np.where(is_loaded[:, active], port_volts, 1.0)).conj()
            volts = unloaded[:, active] + impedance.volts(ports.T @ amps, active)
            before, port_volts = port_volts, ports @ volts
            is_done = (np.abs(port_volts - before) <= _TOLERANCE_PU * base_volts[:, None]).all(axis=0)
            solution[:, active[is_done]] = volts[:, is_done]
            active, port_volts = active[~is_done], port_volts[:, ~is_done]
        return solution
