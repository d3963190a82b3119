"""The DNSP's AC power flow of a circuit: of a proposed window, and of the step that is executed."""

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.base.errors import RunError
from feedermarket_core.network.model import AcFlow, PhaseFlow, RunFlow
from feedermarket_core.network.phased.states import States

_BACK_OFF = 0.7


class PhasedFlow(RunFlow):
    """The controls of each step settle from `settings`, so a check and the execution of a dispatch agree."""

    def __init__(self, states: States) -> None:
        self._states = states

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
        )
        flow_kva, losses_kw = branches.flow_kva(state.volts, state.settings), states.losses_kw(steps, kva, state)
        return AcFlow(nodes.furthest_pu(by_phase_pu)[:, 0], flow_kva, float(losses_kw[0]), phases)

    def errors(
        self, step: int, settings: Floats | None, point_kw: Floats, point_kvar: Floats
    ) -> tuple[Floats, Floats, bool]:
        """Where the injections have no AC solution, the error comes from a share of them that has one."""
        steps, point_kva = step + np.arange(point_kw.shape[1]), point_kw.astype(complex) + 1j * point_kvar
        error, losses_kw = self._measure(steps, point_kva, settings)
        is_carried, share = not np.isnan(losses_kw[0]), 1.0
        while (unsolved := np.isnan(losses_kw)).any():
            if share <= 0.01:
                raise RunError("the AC power flow has no solution, even with next to no trade.")
            share *= _BACK_OFF
            error[:, unsolved], losses_kw[unsolved] = self._measure(
                steps[unsolved], share * point_kva[:, unsolved], settings, is_backed_off=True
            )
        return error, losses_kw, is_carried

    def _measure(
        self, steps: Ints, point_kva: Phasors, settings: Floats | None, is_backed_off: bool = False
    ) -> tuple[Floats, Floats]:
        states, limits = self._states, self._states.limits
        kva = states.injections_kva(steps, point_kva)
        state = states.settle(steps, kva, settings)
        error = states.error(steps, kva, state)
        if is_backed_off:  # near collapse errors grow fast, so the lowest voltage may fall no further than here
            ports = slice(limits.ports)
            spare_kv2 = states.linear(steps, kva)[ports].real + limits.stated()[limits.ports : 2 * limits.ports]
            spare_pu = (spare_kv2 - error[ports]) / limits.per_pu[limits.ports : 2 * limits.ports, None]
            error[ports] = np.where(spare_pu <= spare_pu.min(axis=0), np.maximum(error[ports], spare_kv2), error[ports])
        return error, states.losses_kw(steps, kva, state)

    def solve(self, point_kw: Floats, point_kvar: Floats) -> AcFlow | None:
        """In the run's first step."""
        return self.executed(0, None, point_kw, point_kvar)

    def linearisation_error(self, point_kw: Floats, point_kvar: Floats) -> tuple[Floats, float]:
        error, losses_kw, _ = self.errors(0, None, point_kw[:, None], point_kvar[:, None])
        return error[:, 0], float(losses_kw[0])
