"""The DNSP's report of a settled step. The audit makes it again, to check it."""

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.network.inverter_curves import HomeCurves, InverterOutput
from feedermarket_core.network.model import RunFlow
from feedermarket_core.network.phased.street import StreetPower
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.operator import GridState, Settlement


def settings_after(state: GridState | None) -> Floats | None:
    """The regulators' taps and the capacitors' states after a step, from which the next step starts."""
    return None if state is None or state.settings is None else np.array(state.settings)


def _settings_to_execute(settlement: Settlement, before: Floats | None) -> Floats | None:
    """The controls' settings from which a settled step's power flow starts.

    With inverter curves, that is where the AC check left them, since the metered power alone could lead from `before`
    to other taps.
    """
    return before if settlement.settings is None else np.array(settlement.settings)


def grid_state_of(context: RunContext, run_flow: RunFlow, settlement: Settlement, settings: Floats | None) -> GridState:
    """The voltages and flows of a settled step. `settings` are the taps and capacitor states before it."""
    step, point_kw, point_kvar = settlement.step, np.array(settlement.node_kw), np.array(settlement.node_kvar)
    ratings_kva = context.changed_ratings_kva(step, 1)
    settings = _settings_to_execute(settlement, settings)
    flow = run_flow.executed(step, settings, point_kw, point_kvar, ratings_kva)
    by_phase = {}
    if flow and flow.phases:
        found = {name: values for name, values in vars(flow.phases).items() if values is not None}
        by_phase = {name: values if values.ndim == 2 else values.tolist() for name, values in found.items()}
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


def output_on_curves(context: RunContext, state: GridState, solar_kw: Floats) -> InverterOutput:
    """[N] each: what the homes' curves give at a step's AC voltages, with each aggregator's planned solar [N].

    It is zero for a home that follows no curve, and for all in a step with no AC solution.
    """
    network = context.network
    if state.v_ac_pu is None:
        return InverterOutput.zero(len(solar_kw))
    homes = HomeCurves(context.inverters(state.step), network.aggregator_point)
    v_pu = network.point_v_pu(np.array(state.v_ac_pu), None if state.port_v_pu is None else np.array(state.port_v_pu))
    return homes.output(v_pu[homes.inverters.connection], solar_kw)


def street_power(context: RunContext, state: GridState) -> StreetPower:
    """What the street injected in a step of a run with phases. With no AC solution, its curves count as off."""
    on_curves = None if state.street_inverters is None else InverterOutput(*np.hsplit(state.street_inverters, 3))
    return context.phased_network.states.street.power(state.step, on_curves)
