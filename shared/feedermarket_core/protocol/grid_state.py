"""The DNSP's report of a settled step. The audit makes it again, to check it."""

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.network.model import RunFlow
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.operator import GridState, Settlement


def settings_after(state: GridState | None) -> Floats | None:
    """Where a step left the controls, which is where the next one finds them."""
    return None if state is None or state.settings is None else np.array(state.settings)


def grid_state_of(context: RunContext, run_flow: RunFlow, settlement: Settlement, settings: Floats | None) -> GridState:
    """The voltages and flows of a settled step. `settings` are the taps and capacitor states before it."""
    step, point_kw, point_kvar = settlement.step, np.array(settlement.node_kw), np.array(settlement.node_kvar)
    ratings_kva = context.ratings_kva(step)[:, :1] if context.setup.events_of("derate") else None
    if settlement.settings is not None:
        settings = np.array(settlement.settings)
    flow = run_flow.executed(step, settings, point_kw, point_kvar, ratings_kva)
    by_phase = {}
    if flow and flow.phases:
        by_phase = {name: values if values.ndim == 2 else values.tolist() for name, values in vars(flow.phases).items()}
    elif circuit := context.setup.feeder.circuit:
        by_phase = {
            "settings": [control.setting for control in circuit.controls] if settings is None else settings.tolist()
        }
    reached = np.array(by_phase["settings"]) if by_phase else None
    return GridState(
        step=step,
        attempt=settlement.attempt,
        v_pu=context.network.voltages_from(step, point_kw[:, None], point_kvar[:, None], reached)[:, 0].tolist(),
        v_ac_pu=flow.v_pu.tolist() if flow else None,
        flow_ac_kva=flow.flow_kva.tolist() if flow else None,
        losses_kw=flow.losses_kw if flow else None,
        **by_phase,
    )
