"""Translates between the messages of an AC check and the market's arrays."""

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.metering import planned_solar_kw
from feedermarket_core.model.window import Dispatch, Window
from feedermarket_core.network.correction import Correction
from feedermarket_core.network.inverter_curves import InverterOutput
from feedermarket_core.network.model import RunFlow
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.dnsp import AcCheck, Proposal, Request


def proposal_of(context: RunContext, window: Window, dispatch: Dispatch, step: int, attempt: int) -> Proposal:
    """The message that asks the DNSP to check a dispatch in AC."""
    steps = slice(context.checked_steps(step))
    return Proposal(
        step=step,
        attempt=attempt,
        node_kw=window.by_point(dispatch.p_kw[:, steps]),
        node_kvar=window.by_point(dispatch.q_kvar[:, steps]),
        solar_kw=planned_solar_kw(window.fleet, dispatch)[:, steps] if context.setup.inverters else None,
    )


def powers_in(context: RunContext, proposal: Proposal | None) -> Floats | None:
    """[2, K, T]: the kW and kvar of a proposal, where it covers the whole window."""
    if proposal is None or not context.corrects_bounds:
        return None
    return np.array([proposal.node_kw, proposal.node_kvar])


def ac_check_of(run_flow: RunFlow, settings: Floats | None, proposal: Proposal) -> AcCheck:
    """The DNSP's answer to a proposal. `settings` are the controls' before its step."""
    step, point_kw, point_kvar, solar_kw = proposal.step, proposal.node_kw, proposal.node_kvar, proposal.solar_kw
    error, losses_kw, is_carried = run_flow.errors(step, settings, point_kw, point_kvar, solar_kw)
    check = AcCheck(
        step=step, attempt=proposal.attempt, ac_error=error, losses_kw=losses_kw.tolist(), carried=is_carried
    )
    if solar_kw is None:
        return check
    output = run_flow.inverter_output(step, settings, point_kw[:, 0], point_kvar[:, 0], solar_kw[:, 0])
    if output is None:  # with no AC solution the curves have no voltage to follow, and the plan stands
        output = InverterOutput.zero(len(solar_kw))
    return check.model_copy(
        update={
            "inverter_kvar": output.q_kvar.tolist(),
            "volt_watt_kw": output.volt_watt_kw.tolist(),
            "rating_kw": output.rating_kw.tolist(),
            "settings": output.settings.tolist(),
        }
    )


def inverters_in(check: AcCheck | None) -> InverterOutput | None:
    """The effect of the homes' inverter curves that an AC check reports, if any."""
    if check is None or check.inverter_kvar is None:
        return None
    return InverterOutput(
        q_kvar=np.array(check.inverter_kvar),
        volt_watt_kw=np.array(check.volt_watt_kw),
        rating_kw=np.array(check.rating_kw),
        settings=np.array(check.settings or [], float),
    )


def correction_in(message: Request | AcCheck | None) -> Correction | None:
    """The AC correction that a message carries, if any."""
    if message is None or message.ac_error is None:
        return None
    return Correction(message.ac_error, np.array(message.losses_kw))
