"""The AC power flow of a balanced radial feeder, by power-grid-model. The root is the slack bus."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array
from power_grid_model.errors import IterationDiverge, SparseMatrixError

from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.inverter_curves import MOST_CURVE_ITERATIONS, Inverters
from feedermarket_core.network.model import AcFlow
from feedermarket_core.network.tree import Tree

_START_TOLERANCE_PU = 1e-3


@dataclass(frozen=True)
class Flows:
    """The AC power flows of X independent cases. The first three are NaN in a case that has no solution."""

    v_pu: Floats  # [nodes, X]
    flow_kva: Floats  # [lines, X]
    losses_kw: Floats  # [X]
    inverter_v_pu: Floats  # [I, X]: the voltage at which each inverter reads its curves


class BalancedPowerFlow:
    """An AC power flow solver for one balanced feeder.

    A single-phase feeder has the same per-unit solution as a balanced one with `base_kv` between its phases.
    """

    def __init__(self, tree: Tree, point_node: Ints) -> None:
        """Power is injected at the nodes `point_node` [K]."""
        nodes, lines, points = len(tree.nodes), len(tree.parent), len(point_node)
        base_ohm = tree.feeder.base_kv**2  # on 1 MVA
        ids = iter(np.split(np.arange(3 * nodes + lines + points + 1), np.cumsum([nodes, lines, nodes, nodes, points])))
        load_kw, load_kvar, shunt_kw, shunt_kvar = tree.drawn_kva
        siemens_per_kw = 1e-3 / tree.feeder.base_kv**2
        # An admittance must be finite.
        x_ohm = np.where(np.hypot(tree.r_ohm, tree.x_ohm) < 1e-8 * base_ohm, 1e-8 * base_ohm, tree.x_ohm)
        everywhere, constant = {"node": np.arange(nodes), "status": 1}, {"type": LoadGenType.const_power}
        parts: dict[ComponentType, dict[str, Any]] = {
            ComponentType.node: {"u_rated": 1e3 * tree.feeder.base_kv},
            ComponentType.generic_branch: {"from_node": tree.parent, "to_node": 1 + np.arange(lines)}
            | {"from_status": 1, "to_status": 1, "r1": tree.r_ohm, "x1": x_ohm, "g1": 0, "b1": 0}
            | {"k": 1 / tree.ratio, "theta": 0, "sn": 1e6},
            ComponentType.shunt: everywhere | {"g1": siemens_per_kw * shunt_kw, "b1": -siemens_per_kw * shunt_kvar},
            ComponentType.sym_load: everywhere
            | constant
            | {"p_specified": 1e3 * load_kw, "q_specified": 1e3 * load_kvar},
            ComponentType.sym_gen: {"node": point_node, "status": 1, "p_specified": 0, "q_specified": 0} | constant,
            ComponentType.source: {"node": 0, "status": 1, "sk": 1e20, "u_ref": tree.feeder.v_root_pu},
        }
        arrays = {kind: _components(DatasetType.input, kind, next(ids), **fields) for kind, fields in parts.items()}
        self._injection_ids = arrays[ComponentType.sym_gen]["id"]
        self._model, self._tree, self._point_node = PowerGridModel(arrays), tree, point_node

    def solve(self, point_kw: Floats, point_kvar: Floats) -> AcFlow | None:
        """The flow of injections [K], or None where the feeder cannot carry them at any voltage."""
        update = _components(DatasetType.update, ComponentType.sym_gen, self._injection_ids)
        update["p_specified"], update["q_specified"] = 1e3 * point_kw, 1e3 * point_kvar
        self._model.update(update_data={ComponentType.sym_gen: update})
        try:
            flow = self._model.calculate_power_flow(max_iterations=50)
        except (IterationDiverge, SparseMatrixError):
            return None
        line = flow[ComponentType.generic_branch]
        flow_kva = np.maximum(line["s_from"], line["s_to"]) / 1e3
        losses_kw = float((line["p_from"] + line["p_to"]).sum() / 1e3)
        return AcFlow(flow[ComponentType.node]["u_pu"].copy(), flow_kva, losses_kw)

    def solve_many(self, point_kva: Phasors, inverters: Inverters, solar_kw: Floats) -> Flows:
        """The power flows of X cases of injections [K, X], with the inverters following their curves.

        `solar_kw` [I, X] is the inverters' available solar, which is already part of the injections.
        """
        if not inverters:
            return Flows(*self._at_constant_power(point_kva), solar_kw)
        from feedermarket_core.network.inverter_iteration import CurveIteration  # slow to import

        tree, cases, node = self._tree, np.arange(point_kva.shape[1]), self._point_node[inverters.connection]

        def injected_kva(v_pu: Floats, cases: Ints) -> Phasors:
            kva = point_kva[:, cases]
            np.add.at(kva, inverters.connection, inverters.output(v_pu[:, cases], solar_kw[:, cases]).change_kva)
            return kva

        # Solve the curves in LinDistFlow first. From a poor first guess, the AC power flow may have no solution.
        start, moving = CurveIteration(np.ones(solar_kw.shape), _START_TOLERANCE_PU), cases
        for _ in range(MOST_CURVE_ITERATIONS):
            moving = moving[~start.advance(moving, self._linear_pu(injected_kva(start.v_pu, moving))[node])]
            if not len(moving):
                break

        curves, lines = CurveIteration(start.v_pu), len(tree.lines)
        v_pu = np.full((lines + 1, len(cases)), np.nan)
        flow_kva = np.full((lines, len(cases)), np.nan)
        losses_kw = np.full(len(cases), np.nan)
        for _ in range(MOST_CURVE_ITERATIONS):
            found_pu, found_kva, found_kw = self._at_constant_power(injected_kva(curves.v_pu, cases))
            is_done = curves.advance(cases, found_pu[node])
            done = cases[is_done]
            v_pu[:, done], flow_kva[:, done] = found_pu[:, is_done], found_kva[:, is_done]
            losses_kw[done] = found_kw[is_done]
            cases = cases[~is_done & ~np.isnan(found_kw)]
            if not len(cases):
                break
        return Flows(v_pu, flow_kva, losses_kw, curves.v_pu)

    def _linear_pu(self, point_kva: Phasors) -> Floats:
        """[nodes, X]: LinDistFlow's voltages."""
        tree, feeder = self._tree, self._tree.feeder
        at_nodes = np.zeros((len(tree.nodes), point_kva.shape[1]), complex)
        at_nodes[self._point_node] = point_kva
        kv2 = tree.base_state[0][:, None] + tree.squared_voltages(tree.flows(at_nodes.real), tree.flows(at_nodes.imag))
        return np.vstack([np.full(kv2.shape[1], feeder.v_root_pu), np.sqrt(np.maximum(kv2, 0)) / feeder.base_kv])

    def _at_constant_power(self, point_kva: Phasors) -> tuple[Floats, Floats, Floats]:
        """The voltages, flows and losses of the injections [K, X], as in `Flows`, with no inverter curves."""
        update = initialize_array(DatasetType.update, ComponentType.sym_gen, point_kva.T.shape)
        update["id"] = self._injection_ids
        update["p_specified"], update["q_specified"] = 1e3 * point_kva.real.T, 1e3 * point_kva.imag.T
        flow = self._model.calculate_power_flow(
            max_iterations=50,
            update_data={ComponentType.sym_gen: update},
            output_component_types=[ComponentType.node, ComponentType.generic_branch],
            continue_on_batch_error=True,
        )
        line = flow[ComponentType.generic_branch].T
        v_pu, flow_kva = flow[ComponentType.node]["u_pu"].T.copy(), np.maximum(line["s_from"], line["s_to"]) / 1e3
        losses_kw = (line["p_from"] + line["p_to"]).sum(axis=0) / 1e3
        if error := self._model.batch_error:
            failed = error.failed_scenarios
            v_pu[:, failed], flow_kva[:, failed], losses_kw[failed] = np.nan, np.nan, np.nan
        return v_pu, flow_kva, losses_kw


def _components(dataset: DatasetType, kind: ComponentType, ids: Any, **fields: Any) -> Any:
    array = initialize_array(dataset, kind, len(ids))
    for name, value in {"id": ids, **fields}.items():
        array[name] = value
    return array


def base_case_flow(feeder: Feeder) -> AcFlow | None:
    """The power flow without the market."""
    return BalancedPowerFlow(Tree(feeder), np.zeros(1, np.int64)).solve(np.zeros(1), np.zeros(1))
