"""The AC power flow of a circuit, for many steps at once. Injections are at constant power, except inverter curves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints, Phasors, contiguous
from feedermarket_core.network.inverter_curves import MOST_CURVE_ITERATIONS, Inverters
from feedermarket_core.network.phased.admittance import Admittance, Impedance
from feedermarket_core.network.phased.controls import Controls, Hunting
from feedermarket_core.network.phased.kernel_inputs import Rows

_MOST_ITERATIONS = 300
_MOST_CONTROL_ACTIONS = 500
_LIGHTER_SHARE = 0.7  # of a load that has no solution, at which the controls settle first


@dataclass(frozen=True)
class State:
    """A circuit's solution in T steps."""

    volts: Phasors  # [n, T], NaN in a step that has no solution
    settings: Floats  # [C, T]
    kva: Phasors  # [customers, T]: what was injected, with the inverters on their curves
    inverter_v_pu: Floats  # [I, T]: the voltage at which each of them reads its curves

    @property
    def is_solved(self) -> Flags:
        """[T]: whether each step has a solution."""
        return ~np.isnan(self.volts[0])


class CircuitFlow:
    """Iterates v = Y⁻¹ (the sources' currents + conj(s / v) at each port), the implicit Z-bus method.

    Injections are [customers, T] in kVA. `source_pu` is [3, T], or None for the sources' own voltage. `solar_kw` [I, T]
    is the part of the injections that is available to the `inverters`, whose curves are solved in the same iteration.
    """

    def __init__(self, admittance: Admittance, inverters: Inverters | None = None) -> None:
        self._admittance, self._controls = admittance, Controls(admittance)
        self.inverters = inverters or Inverters([], [])
        self._inverter_ports = Rows.of(admittance.mean_of_ports[self.inverters.connection])  # [I, P]

    def settle(
        self,
        kva: Phasors,
        source_pu: Floats | None = None,
        settings: Floats | None = None,
        solar_kw: Floats | None = None,
        controls_act: bool = True,
        only: Ints | None = None,
    ) -> State:
        """Solve the power flow, and let the controls act until they have settled.

        The controls start from `settings` [C, T], or from the circuit's own. They stay there if `controls_act` is
        false. If `only` some conductors are wanted, the others may be left at 0 V.
        """
        if settings is None:
            settings = self._admittance.first_settings[:, None].repeat(kva.shape[1], axis=1)
        solar = np.zeros((len(self.inverters), kva.shape[1])) if solar_kw is None else solar_kw
        settings = settings.copy()
        volts, inverter_v_pu = self._solve(kva, source_pu, settings, solar, only=None if len(settings) else only)

        def solve_again(steps: Flags) -> None:
            found = self._solve(
                kva[:, steps], _in_steps(source_pu, steps), settings[:, steps], solar[:, steps], volts[:, steps]
            )
            volts[:, steps], inverter_v_pu[:, steps] = found

        if len(settings) and controls_act:
            # A feeder may need its regulators to carry its load. So where the voltage has collapsed, let the controls
            # settle at a lighter load, and start again from those settings.
            collapsed = np.isnan(volts[0])
            if np.abs(kva[:, collapsed]).max(initial=0.0) > 1.0:
                lighter = self.settle(
                    _LIGHTER_SHARE * kva[:, collapsed],
                    _in_steps(source_pu, collapsed),
                    settings[:, collapsed],
                    _LIGHTER_SHARE * solar[:, collapsed],
                )
                settings[:, collapsed] = lighter.settings
                solve_again(collapsed)
            self._run_controls(volts, settings, solve_again)
        if self.inverters:
            kva = kva.copy()
            np.add.at(kva, self.inverters.connection, self.inverters.output(inverter_v_pu, solar).change_kva)
        return State(volts, settings, kva, inverter_v_pu)

    def _run_controls(self, volts: Phasors, settings: Floats, solve_again: Callable[[Flags], None]) -> None:
        """Let the controls act until none does, and update `settings` in place.

        After each action, `solve_again` updates `volts` in the steps whose settings changed.
        """
        moving, hunting = ~np.isnan(volts[0]), Hunting(settings)
        for _ in range(_MOST_CONTROL_ACTIONS):
            if not moving.any():
                break
            acted = self._controls.next_settings(volts[:, moving], settings[:, moving], hunting.held[:, moving])
            has_acted = (acted != settings[:, moving]).any(axis=0)
            moving[moving] = has_acted
            settings[:, moving] = hunting.break_cycles(acted[:, has_acted], np.flatnonzero(moving))
            if moving.any():
                solve_again(moving)
                moving &= ~np.isnan(volts[0])

    def _solve(
        self,
        kva: Phasors,
        source_pu: Floats | None,
        settings: Floats,
        solar_kw: Floats,
        guess: Phasors | None = None,
        only: Ints | None = None,
    ) -> tuple[Phasors, Floats]:
        """One power flow with the controls fixed at `settings` [C, T].

        Returns the conductors' voltages [n, T] and the voltages that the inverters read [I, T]. The former are NaN in a
        step that has no solution, or in which the inverters' curves do not converge.
        """
        from feedermarket_core.network.phased import zbus  # slow to import

        admittance, inverters = self._admittance, self.inverters
        impedance, emf_volts = Impedance(admittance, settings), admittance.emf_volts(source_pu)
        # Only the change from no load is iterated, so the rounding of a stiff source's large currents stays fixed.
        first = unloaded = impedance.unloaded_ports(emf_volts)
        if guess is not None:
            first = np.where(np.isnan(guess[0]), unloaded, admittance.ports @ guess)
        unloaded, first, port_va = (contiguous(part.T, complex) for part in (unloaded, first, admittance.port_va(kva)))
        of_inverters = inverters.settings, inverters.curves, self._inverter_ports, contiguous(solar_kw.T)
        most_iterations = MOST_CURVE_ITERATIONS if inverters else _MOST_ITERATIONS
        amps, is_solved, inverter_v_pu = zbus.iterate(
            impedance.at_ports(), admittance.port_base_volts, unloaded, first, port_va, *of_inverters, most_iterations
        )
        amps[~is_solved] = 0.0
        volts = impedance.corrected(admittance.volts(emf_volts, amps.T, only), np.arange(len(is_solved)))
        volts[:, ~is_solved] = np.nan
        return volts, inverter_v_pu.T


def _in_steps(source_pu: Floats | None, steps: Flags) -> Floats | None:
    return None if source_pu is None else source_pu[:, steps]
