"""The DNSP's AC power flow of a circuit: of a proposed window, and of the step that is executed."""

from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.base.errors import RunError
from feedermarket_core.network.inverter_curves import HomeCurves, InverterOutput
from feedermarket_core.network.model import AcFlow, PhaseFlow, RunFlow
from feedermarket_core.network.phased.flow import State
from feedermarket_core.network.phased.states import States

_BACK_OFF = 0.7


class PhasedFlow(RunFlow):
    """A run's AC power flow phase by phase.

    In every step the controls settle from the same `settings`, so the check of a dispatch agrees with its execution.
    """

    def __init__(self, states: States, homes: HomeCurves) -> None:
        self._states, self._homes = states, homes
        self.has_curves = bool(homes.inverters)
        self._with_homes = states.flow_with(homes.inverters) if homes.inverters else None

    def executed(
        self,
        step: int,
        settings: Floats | None,
        point_kw: Floats,
        point_kvar: Floats,
        ratings_kva: Floats | None = None,
    ) -> AcFlow | None:
        states, steps = self._states, np.array([step])
        kva = states.injections_kva(steps, (point_kw + 1j * point_kvar)[:, None])
        state = states.settle(steps, kva, settings)
        if not state.is_solved[0]:
            return None
        nodes, branches, admittance = states.node_voltages, states.branch_flows, states.admittance
        by_phase_pu = nodes.by_phase_pu(np.abs(nodes.across @ state.volts))
        phases = PhaseFlow(
            np.abs(admittance.ports @ state.volts[:, 0]) / admittance.port_base_volts,
            by_phase_pu[:, :, 0],
            nodes.unbalance(state.volts[:, 0]),
            branches.loading(state.volts, state.settings, ratings_kva),
            state.settings[:, 0],
            self._street_inverters(steps, state),
        )
        flow_kva, losses_kw = branches.flow_kva(state.volts, state.settings), states.losses_kw(steps, state)
        return AcFlow(nodes.furthest_pu(by_phase_pu)[:, 0], flow_kva, float(losses_kw[0]), phases)

    def errors(
        self, step: int, settings: Floats | None, point_kw: Floats, point_kvar: Floats, solar_kw: Floats | None = None
    ) -> tuple[Floats, Floats, bool]:
        """As `RunFlow.errors`. A step with no AC solution is measured at a share of its injections that has one."""
        steps, point_kva = step + np.arange(point_kw.shape[1]), point_kw.astype(complex) + 1j * point_kvar
        error, losses_kw = self._measure(steps, point_kva, settings, solar_kw)
        is_carried, share = not np.isnan(losses_kw[0]), 1.0
        while (unsolved := np.isnan(losses_kw)).any():
            if share <= 0.01:
                raise RunError("the AC power flow has no solution, even with next to no trade.")
            share *= _BACK_OFF
            less_solar_kw = None if solar_kw is None else share * solar_kw[:, unsolved]
            error[:, unsolved], losses_kw[unsolved] = self._measure(
                steps[unsolved], share * point_kva[:, unsolved], settings, less_solar_kw, is_backed_off=True
            )
        return error, losses_kw, is_carried

    def ac_usage(self, steps: Ints, settings: Floats | None, point_kw: Floats) -> Floats:
        states, limits = self._states, self._states.limits
        kva = states.injections_kva(steps, point_kw.astype(complex))
        state = self._settle(steps, kva, settings, np.zeros((self._homes.count, len(steps))))
        linear = states.linear(steps, kva)
        error = limits.error(linear, state.volts, state.settings)
        distinct, of_case = np.unique(steps, return_inverse=True)
        of_street = states.linear(distinct, states.injections_kva(distinct))[:, of_case]
        return limits.usage(linear - of_street) - limits.usage_error(error)

    def inverter_output(
        self, step: int, settings: Floats | None, point_kw: Floats, point_kvar: Floats, solar_kw: Floats
    ) -> InverterOutput | None:
        states, steps = self._states, np.array([step])
        kva = states.injections_kva(steps, (point_kw + 1j * point_kvar)[:, None])
        state = self._settle(steps, kva, settings, solar_kw[:, None])
        if not state.is_solved[0]:
            return None
        output = self._homes.output(state.inverter_v_pu[len(states.street.inverters) :, 0], solar_kw)
        return replace(output, settings=state.settings[:, 0])

    def idle(self, step: int, settings: Floats) -> State:
        """The state with the controls held at `settings`, and homes at p = 0 on any Volt-VAr curve."""
        steps, no_solar_kw = np.array([step]), np.zeros((self._homes.count, 1))
        return self._settle(steps, self._states.injections_kva(steps), settings, no_solar_kw, is_idle=True)

    def _settle(
        self, steps: Ints, kva: Phasors, settings: Floats | None, solar_kw: Floats | None, is_idle: bool = False
    ) -> State:
        """The AC state at the injections `kva`. If the planned `solar_kw` [N, T] is given, homes follow their curves.

        If `is_idle`, the controls stay fixed and every conductor's voltage is computed. Otherwise only the monitored
        ones are.
        """
        homes = None
        if solar_kw is not None and self._with_homes is not None:
            homes = self._with_homes, solar_kw[self._homes.aggregator]
        return self._states.settle(steps, kva, settings, homes, controls_act=not is_idle, everywhere=is_idle)

    def _street_inverters(self, steps: Ints, state: State) -> Floats | None:
        street = self._states.street
        if not street.inverters:
            return None
        output = street.inverters.output(state.inverter_v_pu, street.behind_curves(steps)[0])
        return np.hstack([output.q_kvar, output.volt_watt_kw, output.rating_kw])

    def _measure(
        self,
        steps: Ints,
        point_kva: Phasors,
        settings: Floats | None,
        solar_kw: Floats | None,
        is_backed_off: bool = False,
    ) -> tuple[Floats, Floats]:
        """The linear model's errors [G, T] and the losses in kW [T]. Both are NaN in a step with no AC solution."""
        states, limits = self._states, self._states.limits
        kva = states.injections_kva(steps, point_kva)
        state = self._settle(steps, kva, settings, solar_kw)
        error = states.error(steps, kva, state)
        if is_backed_off:  # near collapse errors grow fast, so the lowest voltage may fall no further than here
            ports = slice(limits.ports)
            spare_kv2 = states.linear(steps, kva)[ports].real + limits.stated()[limits.ports : 2 * limits.ports]
            spare_pu = (spare_kv2 - error[ports]) / limits.per_pu[limits.ports : 2 * limits.ports, None]
            error[ports] = np.where(spare_pu <= spare_pu.min(axis=0), np.maximum(error[ports], spare_kv2), error[ports])
        return error, states.losses_kw(steps, state)

    def solve(self, point_kw: Floats, point_kvar: Floats) -> AcFlow | None:
        """The AC solution at these injections in the run's first step."""
        return self.executed(0, None, point_kw, point_kvar)

    def linearisation_error(self, point_kw: Floats, point_kvar: Floats) -> tuple[Floats, float]:
        error, losses_kw, _ = self.errors(0, None, point_kw[:, None], point_kvar[:, None])
        return error[:, 0], float(losses_kw[0])
