"""The metered power of the executed step, where inverters on Volt-VAr and Volt-Watt curves depart from the plan."""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Dispatch, Window
from feedermarket_core.network.inverter_curves import InverterOutput


@dataclass(frozen=True)
class SolarUse:
    """What became of each aggregator's solar in one step, [N] each. The last four add up to the first."""

    available_kw: Floats
    output_kw: Floats
    volt_watt_kw: Floats
    rating_kw: Floats
    spilled_kw: Floats  # given up by choice, or for an export limit


def planned_solar_kw(fleet: Fleet, dispatch: Dispatch) -> Floats:
    """[N, T']: the solar that each aggregator has and does not spill."""
    return np.maximum(fleet.solar_kw()[:, : dispatch.spill_kw.shape[1]] - dispatch.spill_kw, 0)


def metered(p_kw: Floats, q_kvar: Floats, output: InverterOutput | None) -> tuple[Floats, Floats]:
    """The trades [N] as the meters see them."""
    if output is None:
        return p_kw, q_kvar
    return p_kw - output.cut_kw, q_kvar + output.q_kvar


def metered_dispatch(traded: Dispatch, output: InverterOutput | None) -> Dispatch:
    """The dispatch of one step, in which the solar that was cut counts as spilled. Storage keeps to its plan."""
    if output is None:
        return traded
    p_kw, q_kvar = metered(traded.p_kw[:, 0], traded.q_kvar[:, 0], output)
    spill_kw = traded.spill_kw + output.cut_kw[:, None]
    return replace(traded, p_kw=p_kw[:, None], q_kvar=q_kvar[:, None], spill_kw=spill_kw)


def extra_from_upstream(window: Window, output: InverterOutput | None) -> tuple[float, float]:
    """The kW and kvar that the upstream grid supplies because inverters depart from the plan.

    On an island both are zero, and the slack bus makes up the difference, as it does the losses.
    """
    if output is None or not window.upstream.limits()[0, 0]:
        return 0.0, 0.0
    return float(output.cut_kw.sum()), -float(output.q_kvar.sum())
