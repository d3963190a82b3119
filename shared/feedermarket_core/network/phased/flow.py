"""The AC power flow of a circuit, for many steps at once. Power is constant, but for the curves of inverters."""

from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Phasors
from feedermarket_core.network.inverter_curves import Inverters
from feedermarket_core.network.inverter_iteration import MOST_CURVE_ITERATIONS, CurveIteration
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
    kva: Phasors  # [customers, T]: what was injected, with the inverters on their curves
    inverter_v_pu: Floats  # [I, T]: the voltage at which each of them reads its curves

    @property
    def is_solved(self) -> Flags:
        """[T]"""
        return ~np.isnan(self.volts[0])


class CircuitFlow:
    """Iterates v = Y⁻¹ (the sources' currents + conj(s / v) at each port), the implicit Z-bus method.

    Injections are [customers, T] in kVA. `source_pu` is [3, T], or None for the sources' own voltage. `solar_kw` [I, T]
    is the part of the injections that is available to the `inverters`, whose curves are solved in the same iteration.
    """

    def __init__(self, admittance: Admittance, inverters: Inverters | None = None) -> None:
        self._admittance, self._controls = admittance, Controls(admittance)
        self.inverters = inverters or Inverters([], [])
        self._mean_of_ports = admittance.mean_of_ports[self.inverters.connection]  # [I, P]
        self._to_ports = self._mean_of_ports.T.tocsr()

    def settle(
        self,
        kva: Phasors,
        source_pu: Floats | None = None,
        settings: Floats | None = None,
        solar_kw: Floats | None = None,
        controls_act: bool = True,
    ) -> State:
        """The state in which no control acts any more. They start from `settings` [C, T], or from the circuit's.

        Without `controls_act`, they stay there.
        """
        if settings is None:
            settings = self._admittance.first_settings[:, None].repeat(kva.shape[1], axis=1)
        solar = np.zeros((len(self.inverters), kva.shape[1])) if solar_kw is None else solar_kw
        settings = settings.copy()
        volts, inverter_v_pu = self._solve(kva, source_pu, settings, solar)

        def solve_again(steps: Flags) -> None:
            source = None if source_pu is None else source_pu[:, steps]
            found = self._solve(kva[:, steps], source, settings[:, steps], solar[:, steps], volts[:, steps])
            volts[:, steps], inverter_v_pu[:, steps] = found

        if len(settings) and controls_act:
            # Load comes on by degrees, so a feeder that needs its regulators' help gets it before it collapses.
            collapsed = np.isnan(volts[0])
            if np.abs(kva[:, collapsed]).max(initial=0.0) > 1.0:
                source = None if source_pu is None else source_pu[:, collapsed]
                lighter = self.settle(
                    0.7 * kva[:, collapsed], source, settings[:, collapsed], 0.7 * solar[:, collapsed]
                )
                settings[:, collapsed] = lighter.settings
                solve_again(collapsed)

            moving, hunting = ~np.isnan(volts[0]), Hunting(settings)
            for _ in range(_MOST_CONTROL_ACTIONS):
                if not moving.any():
                    break
                acted = self._controls.acted(volts[:, moving], settings[:, moving], hunting.held[:, moving])
                has_acted = (acted != settings[:, moving]).any(axis=0)
                moving[moving] = has_acted
                settings[:, moving] = hunting.ended(acted[:, has_acted], np.flatnonzero(moving))
                if moving.any():
                    solve_again(moving)
                    moving &= ~np.isnan(volts[0])
        if self.inverters:
            kva = kva.copy()
            np.add.at(kva, self.inverters.connection, self.inverters.output(inverter_v_pu, solar).change_kva)
        return State(volts, settings, kva, inverter_v_pu)

    def _solve(
        self, kva: Phasors, source_pu: Floats | None, settings: Floats, solar_kw: Floats, guess: Phasors | None = None
    ) -> tuple[Phasors, Floats]:
        """The voltages [n, T] with the controls held at `settings` [C, T], and those that the inverters read [I, T].

        The first are NaN in a step that has no solution, or whose inverters do not come to rest.
        """
        admittance, active = self._admittance, np.arange(kva.shape[1])
        impedance, ports = Impedance(admittance, settings), admittance.ports
        base_volts = admittance.port_base_volts[:, None]
        source_amps = np.broadcast_to(admittance.source_amps(source_pu), (admittance.size, len(active)))
        port_va = admittance.port_va(kva)

        # Only the change from no load is iterated, so the rounding of a stiff source's large currents stays fixed.
        unloaded = impedance.volts(np.array(source_amps), active)
        unloaded_ports = ports @ unloaded
        port_volts = unloaded_ports if guess is None else ports @ np.where(np.isnan(guess), unloaded, guess)
        curves = CurveIteration(self._mean_of_ports @ (np.abs(port_volts) / base_volts))
        port_amps, is_solved = np.zeros_like(unloaded_ports), np.zeros(len(active), bool)
        for _ in range(MOST_CURVE_ITERATIONS if self.inverters else _MOST_ITERATIONS):
            va = port_va[:, active]
            if self.inverters:
                output = self.inverters.output(curves.v_pu[:, active], solar_kw[:, active])
                va += self._to_ports @ (1e3 * output.change_kva)
            is_loaded = va != 0
            is_alive = ~(is_loaded & ~(np.abs(port_volts) > _COLLAPSED_PU * base_volts)).any(axis=0)
            amps = (va / np.where(is_loaded & is_alive, port_volts, 1.0)).conj()
            before, port_volts = port_volts, unloaded_ports[:, active] + impedance.port_volts(amps, active)
            is_done = is_alive & (np.abs(port_volts - before) <= _TOLERANCE_PU * base_volts).all(axis=0)
            if self.inverters:
                is_done &= curves.advance(active, self._mean_of_ports @ (np.abs(port_volts) / base_volts))
            goes_on = is_alive & ~is_done
            port_amps[:, active[is_done]], is_solved[active[is_done]] = amps[:, is_done], True
            active, port_volts = active[goes_on], port_volts[:, goes_on]
            if not len(active):
                break
        volts = unloaded + impedance.volts(ports.T @ port_amps, np.arange(len(is_solved)))
        return np.where(is_solved, volts, np.nan), curves.v_pu
