"""The AC power flow of one step, with the root as slack."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array
from power_grid_model.errors import IterationDiverge, SparseMatrixError

from feedermarket_core.arrays import Floats
from feedermarket_core.grid.linear import Grid


@dataclass(frozen=True)
class AcFlow:
    v_pu: Floats  # [L + 1]
    flow_kva: Floats  # [L], at the line's more loaded end
    losses_kw: float


class AcModel:
    """A single-phase feeder has the same per-unit solution as a balanced one with `base_kv` between its phases."""

    def __init__(self, grid: Grid) -> None:
        nodes, lines, points = len(grid.nodes), len(grid.parent), len(grid.points)
        base_ohm = grid.feeder.base_kv**2  # on 1 MVA
        self._injection_ids = nodes + lines + 1 + np.arange(points)
        line = _components(DatasetType.input, ComponentType.line, nodes + np.arange(lines), from_status=1, to_status=1)
        line["from_node"], line["to_node"] = grid.parent, 1 + np.arange(lines)
        line["r1"], line["x1"], line["c1"], line["tan1"] = grid.r_ohm, grid.x_ohm, 0, 0
        line["x1"][np.hypot(grid.r_ohm, grid.x_ohm) < 1e-8 * base_ohm] = 1e-8 * base_ohm  # admittance must be finite
        node = _components(DatasetType.input, ComponentType.node, np.arange(nodes), u_rated=1e3 * grid.feeder.base_kv)
        source = _components(DatasetType.input, ComponentType.source, [nodes + lines], node=0, status=1, sk=1e20)
        source["u_ref"] = grid.feeder.v_root_pu
        injection = _components(
            DatasetType.input, ComponentType.sym_gen, self._injection_ids, node=grid.points, status=1
        )
        injection["type"], injection["p_specified"], injection["q_specified"] = LoadGenType.const_power, 0, 0
        self._model = PowerGridModel(
            {
                ComponentType.node: node,
                ComponentType.line: line,
                ComponentType.source: source,
                ComponentType.sym_gen: injection,
            }
        )

    def solve(self, point_kw: Floats, point_kvar: Floats) -> AcFlow | None:
        """The flow of injections [K], or None where the feeder cannot carry them at any voltage."""
        update = _components(DatasetType.update, ComponentType.sym_gen, self._injection_ids)
        update["p_specified"], update["q_specified"] = 1e3 * point_kw, 1e3 * point_kvar
        self._model.update(update_data={ComponentType.sym_gen: update})
        try:
            flow = self._model.calculate_power_flow(max_iterations=50)
        except (IterationDiverge, SparseMatrixError):
            return None
        line = flow[ComponentType.line]
        losses_kw = float((line["p_from"] + line["p_to"]).sum() / 1e3)
        return AcFlow(
            flow[ComponentType.node]["u_pu"].copy(), np.maximum(line["s_from"], line["s_to"]) / 1e3, losses_kw
        )


def _components(dataset: DatasetType, kind: ComponentType, ids: Any, **fields: Any) -> Any:
    array = initialize_array(dataset, kind, len(ids))
    for name, value in {"id": ids, **fields}.items():
        array[name] = value
    return array
