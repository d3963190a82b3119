"""Export and import limits that are as large as is safe in the AC power flow."""

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.market.kw_limits import Applicants, Limits, SafeFor, Stage, in_stages
from feedermarket_core.market.worst_use import worst_excess
from feedermarket_core.network.model import NetworkModel, RunFlow


def ac_safe_limits(
    network: NetworkModel,
    run_flow: RunFlow,
    steps: Ints,
    settings: Floats | None,
    applicants: Applicants,
    bound: Floats,
    safe_for: SafeFor,
) -> Limits:
    """The limits [C, T] in these steps of a run [T]. The bounds [M, T] include any allowance, and no AC correction."""

    def is_safe(limits: Limits) -> Flags:
        classes = applicants.point, applicants.size
        return worst_excess(network, run_flow, steps, settings, *classes, *limits, bound, safe_for).max(axis=0) <= 1e-7

    def largest(stage: Stage) -> Floats:
        fits, too_much = np.where(is_safe(stage.limits_at(stage.most)), stage.most, 0.0), stage.most
        for _ in range(14):
            if (fits == too_much).all():
                break
            middle = (fits + too_much) / 2
            holds = is_safe(stage.limits_at(middle))
            fits, too_much = np.where(holds, middle, fits), np.where(holds, too_much, middle)
        return fits

    return in_stages(applicants, safe_for, largest)
