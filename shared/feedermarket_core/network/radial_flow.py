"""The AC power flow of a balanced radial feeder with the homes' inverters on it, and how far LinDistFlow is from it."""

from typing import TYPE_CHECKING

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.base.errors import RunError
from feedermarket_core.base.sparse import membership
from feedermarket_core.network.ac import BalancedPowerFlow
from feedermarket_core.network.inverter import HomeInverters
from feedermarket_core.network.inverter_curves import HomeCurves, InverterOutput
from feedermarket_core.network.inverter_iteration import CurveIteration
from feedermarket_core.network.model import AcFlow, RunFlow

if TYPE_CHECKING:
    from feedermarket_core.network.radial import RadialNetwork

_MOST_ITERATIONS = 500


class RadialFlow(RunFlow):
    """The feeder is the same in every step, and has no controls."""

    def __init__(self, network: "RadialNetwork", inverters: HomeInverters | None = None) -> None:
        super().__init__(network, self)
        self._radial, self._solver = network, BalancedPowerFlow(network.tree, network.point_node)
        self._homes = HomeCurves(inverters, network.aggregator_point)

    def solve(self, point_kw: Floats, point_kvar: Floats) -> AcFlow | None:
        return self._solver.solve(point_kw, point_kvar)

    def linearisation_error(self, point_kw: Floats, point_kvar: Floats) -> tuple[Floats, float]:
        """Where the injections have no AC solution, the error is scaled up from a share of them that has one."""
        network, feeder, share = self._radial, self._radial.feeder, 1.0
        while (flow := self.solve(share * point_kw, share * point_kvar)) is None:
            if share <= 0.01:
                raise RunError("the AC power flow has no solution, even with next to no trade.")
            share *= 0.7
        state = network.state(share * point_kw[:, None], share * point_kvar[:, None])[:, :, 0]
        error, kv2 = self._error(state, flow.v_pu, flow.flow_kva) / share**2, state[0]
        monitored = network.monitored[0]
        if share < 1:  # near collapse errors grow faster still, so the lowest voltage may fall no further than here
            is_lowest = kv2 <= kv2[monitored[monitored < len(kv2)]].min()
            spare_kv2 = kv2 - (feeder.base_kv * feeder.v_min_pu) ** 2
            error[: len(kv2)] = np.maximum(error[: len(kv2)], np.where(is_lowest, spare_kv2, 0.0))
        return error[monitored], flow.losses_kw / share**2

    def errors(
        self, step: int, settings: Floats | None, point_kw: Floats, point_kvar: Floats, solar_kw: Floats | None = None
    ) -> tuple[Floats, Floats, bool]:
        if solar_kw is None or not self._homes.inverters:
            return super().errors(step, settings, point_kw, point_kvar)
        v_pu, flow_kva, losses_kw, _ = self._on_curves(point_kw + 1j * point_kvar, solar_kw[self._homes.aggregator])
        error = self._error(self._radial.state(point_kw, point_kvar), v_pu, flow_kva)[self._radial.monitored[0]]
        is_unsolved = np.isnan(losses_kw)
        for t in np.flatnonzero(is_unsolved):
            error[:, t], losses_kw[t] = self.linearisation_error(point_kw[:, t], point_kvar[:, t])
        return error, losses_kw, not is_unsolved[0]

    def ac_usage(self, steps: Ints, settings: Floats | None, point_kw: Floats) -> Floats:
        no_solar_kw = np.zeros((len(self._homes.inverters), len(steps)))
        v_pu, flow_kva, _, _ = self._on_curves(point_kw.astype(complex), no_solar_kw)
        return self._radial.usage_in_ac(point_kw, v_pu, flow_kva)

    def inverter_output(
        self, step: int, settings: Floats | None, point_kw: Floats, point_kvar: Floats, solar_kw: Floats
    ) -> InverterOutput | None:
        point_kva = (point_kw + 1j * point_kvar)[:, None]
        _, _, losses_kw, seen_pu = self._on_curves(point_kva, solar_kw[self._homes.aggregator, None])
        return None if np.isnan(losses_kw[0]) else self._homes.output(seen_pu[:, 0], solar_kw)

    def _error(self, state: Floats, v_pu: Floats, flow_kva: Floats) -> Floats:
        """[2 L, ...]: the linear `state` less the AC flow, in each line's v² and then in its kVA."""
        error_kv2 = state[0] - (self._radial.feeder.base_kv * v_pu[1:]) ** 2
        return np.concatenate([error_kv2, np.hypot(state[1], state[2]) - flow_kva])

    def _on_curves(self, point_kva: Phasors, solar_kw: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """`solve_many` of the injections [K, X], which hold the inverters' solar [I, X], with those on their curves.

        The last array is the voltage at which each inverter reads them, [I, X].
        """
        inverters, cases = self._homes.inverters, np.arange(point_kva.shape[1])
        if not inverters:
            return *self._solver.solve_many(point_kva), np.zeros(solar_kw.shape)
        node, to_points = (
            self._radial.point_node[inverters.connection],
            membership(inverters.connection, len(point_kva)),
        )
        iteration = CurveIteration(np.full(solar_kw.shape, self._radial.feeder.v_root_pu))
        nodes = len(self._radial.nodes)
        v_pu, flow_kva, losses_kw = (np.full((*rows, len(cases)), np.nan) for rows in ([nodes], [nodes - 1], []))
        for _ in range(_MOST_ITERATIONS):
            change_kva = inverters.output(iteration.v_pu[:, cases], solar_kw[:, cases]).change_kva
            found = self._solver.solve_many(point_kva[:, cases] + to_points @ change_kva)
            is_done = iteration.advance(cases, found[0][node])
            for result, values in zip((v_pu, flow_kva, losses_kw), found, strict=True):
                result[..., cases[is_done]] = values[..., is_done]
            cases = cases[~is_done & ~np.isnan(found[2])]
            if not len(cases):
                break
        return v_pu, flow_kva, losses_kw, iteration.v_pu
