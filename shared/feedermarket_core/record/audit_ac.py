"""The audit of a round against the AC power flow: its state, its safety, its limits in kW and its inverters."""

from collections.abc import Iterator

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW
from feedermarket_core.market.metering import planned_solar_kw
from feedermarket_core.market.worst_use import worst_excess
from feedermarket_core.network.model import NetworkModel
from feedermarket_core.protocol.grid_state import grid_state_of, output_on_curves, settings_after
from feedermarket_core.protocol.issuing import bound_for_limits
from feedermarket_core.protocol.messages.dnsp import EnvelopeNotice
from feedermarket_core.protocol.messages.operator import GridState
from feedermarket_core.record.round import Round
from feedermarket_core.record.tolerances import AC_ROUNDING, ac_tolerances, differ


def check_ac_state(settled: Round, previous: Round | None) -> Iterator[str]:
    """With phases, checks the logged AC state by solving the power flow of the trades again."""
    if not settled.setup.has_phases or _is_previous_lost(settled, previous):
        return
    settings = _settings_before(previous)
    logged = settled.grid_state
    due = grid_state_of(settled.context, settled.context.run_flow(settled.step), settled.settlement, settings)
    for name in (*GridState.optional, "v_ac_pu", "flow_ac_kva", "losses_kw"):
        stated, expected = getattr(logged, name), getattr(due, name)
        if stated is None and expected is None:
            continue
        if (
            stated is None
            or expected is None
            or differ(stated, expected, AC_ROUNDING * np.abs(expected).max(initial=1))
        ):
            yield f"{name} in the grid's state is not what an AC power flow of the trades gives"
            return


def check_ac_safety(settled: Round, previous: Round | None) -> Iterator[str]:
    """With phases and AC-safe limits, checks that the trades meet every limit in AC, after any relaxation."""
    if not (settled.setup.has_phases and settled.context.corrects_bounds) or _is_previous_lost(settled, previous):
        return
    network, window = settled.network, settled.checked_window
    injected = np.array(settled.traded_at_points)[:, :, None]
    solar_kw = planned_solar_kw(window.fleet, settled.traded) if settled.inverters else None
    run_flow, settings = settled.context.run_flow(settled.step), _settings_before(previous)
    error, _, is_carried = run_flow.errors(settled.step, settings, injected[0], injected[1], solar_kw)
    if not is_carried:
        yield "the limits are AC-safe, but the trades have no AC solution"
        return
    unexpected = error - window.correction.error[:, :1] if window.correction else error
    moved_bound = settled.context.bound(settled.step) + (0.0 if window.allowance is None else window.allowance)
    usage = (network.usage(*injected) - network.usage_error(unexpected))[:, 0]
    beyond = (usage - window.bound[:, 0]) / network.usage_per_pu(moved_bound[:, 0])
    if excess := _most_exceeded(network, beyond):
        yield f"the limits are AC-safe, but {excess}"


def check_kw_limits(settled: Round, issued: EnvelopeNotice, previous: Round | None) -> Iterator[str]:
    """Checks that the export and import limits are safe in AC, and that trades obey them where they are binding."""
    context, classes, step = settled.context, settled.classes[0], settled.step
    limits_kw = np.array([issued.export_limit_kw, issued.import_limit_kw])[:, :, :1]
    if limits_kw.min() < 0:
        yield "an export or import limit is negative"
    if context.envelopes_are_limits and differ(issued.p_kw, issued.export_limit_kw):
        yield "the shares do not follow from the export limits"
    if not context.traits.has_limit_market:
        p_kw = (settled.traded if context.traits.has_prices else settled.dispatch).p_kw[:, 0]
        export_kw, import_kw = settled.allowed.limits_kw
        beyond_kw = np.maximum(p_kw - export_kw, -p_kw - import_kw)
        if beyond_kw.max() > DEVICE_LIMIT_KW:
            yield f"{settled.setup.aggregators[beyond_kw.argmax()]} is outside its limits, by {beyond_kw.max():.4g} kW"
    if _is_previous_lost(settled, previous):
        return
    settings = _settings_before(previous)
    beyond = worst_excess(
        context.network,
        context.run_flow(step),
        np.array([step]),
        settings,
        classes.point,
        classes.size,
        limits_kw[0],
        limits_kw[1],
        bound_for_limits(context, step, classes)[:, :1],
        context.safe_for,
    )[:, 0]
    if excess := _most_exceeded(context.network, beyond):
        yield f"the export and import limits are not safe at {context.safe_for.replace('_', ' ')}: {excess}"


def check_inverters(settled: Round, previous: Round | None) -> Iterator[str]:
    """Checks the inverters' output against their curves at the logged voltages, and the taps that result."""
    if (output := settled.inverters) is None or settled.grid_state.v_ac_pu is None:
        return
    planned_kw = planned_solar_kw(settled.window.fleet, settled.traded)[:, 0]
    due = output_on_curves(settled.context, settled.grid_state, planned_kw)
    error = np.abs([getattr(output, name) - getattr(due, name) for name in ("q_kvar", "volt_watt_kw", "rating_kw")])
    if (error > DEVICE_LIMIT_KW * np.array(settled.setup.homes)).any():
        yield f"the inverter of {settled.setup.aggregators[error.max(axis=0).argmax()]} is not on its curves"
    if settled.settlement.settings is not None and not _is_previous_lost(settled, previous):
        run_flow, settings = settled.context.run_flow(settled.step), _settings_before(previous)
        solved = run_flow.inverter_output(settled.step, settings, *settled.traded_at_points, planned_kw)
        if solved is None or differ(settled.settlement.settings, solved.settings):
            yield "the settlement's controls are not where the trades take them"


def _is_previous_lost(settled: Round, previous: Round | None) -> bool:
    """Whether the round before is damaged, so that the controls' starting settings are unknown."""
    return settled.step > 0 and previous is None


def _settings_before(previous: Round | None) -> Floats | None:
    return settings_after(previous.grid_state) if previous else None


def _most_exceeded(network: NetworkModel, beyond: Floats) -> str | None:
    """Describes the constraint that is furthest past its tolerance, if any is. `beyond` [M] is each one's excess."""
    allowed = ac_tolerances(network)
    at = (beyond / allowed).argmax()
    if beyond[at] <= allowed[at]:
        return None
    return f"{network.constraints[at].name} is exceeded in AC, by {beyond[at]:.4f} pu"
