"""What the worst use of export and import limits does to each constraint, in the AC power flow."""

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, sum_by
from feedermarket_core.market.kw_limits import SafeFor
from feedermarket_core.network.model import NetworkModel, RunFlow


def worst_excess(
    network: NetworkModel,
    run_flow: RunFlow,
    steps: Ints,
    settings: Floats | None,
    point: Ints,
    size: Ints,
    export_kw: Floats,
    import_kw: Floats,
    bound: Floats,
    safe_for: SafeFor,
) -> Floats:
    """[M, T], in pu or as a share of a rating: how far each constraint is past its bound at the limits' worst use.

    A constraint that is broken with all homes idle is measured from there. With no AC solution, the excess is infinite.
    """
    points, excess = len(network.point_names), np.empty(bound.shape)
    exports = np.array([[True] * points, [False] * points])
    if safe_for == "any_use":
        exports = np.unique(np.vstack([exports, network.sensitivities()[0] > 0]), axis=0)
    for t, step in enumerate(steps):
        high_kw, low_kw = sum_by(point, size * export_kw[:, t], points), -sum_by(point, size * import_kw[:, t], points)
        cases_kw = np.vstack([np.zeros(points), np.where(exports, high_kw, low_kw)]).T
        usage = run_flow.ac_usage(np.full(cases_kw.shape[1], step), settings, cases_kw)
        over = usage[:, 1:].max(axis=1) - np.maximum(bound[:, t], usage[:, 0])
        excess[:, t] = np.where(np.isnan(over), np.inf, over) / network.usage_per_pu(bound[:, t])
    return excess
