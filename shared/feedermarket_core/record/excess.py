"""How far an executed step is past each limit in AC, beyond the violation that the background load causes alone.

The rule is the same under every design, so it reads none of the bounds that were cleared. `docs/phases.md` states it.
"""

from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import RunError
from feedermarket_core.network.phased.allowance import drawable_kw
from feedermarket_core.network.phased.flow import State
from feedermarket_core.record.round import Round
from feedermarket_core.record.tolerances import AC_BEYOND_PU, AC_BEYOND_RATING, ac_tolerances

Excess = dict[str, float]  # by the name of each limit that is breached


def excess_in(settled: Round) -> tuple[Excess, Excess]:
    """The excess of voltages in pu, and of flows as a share of their ratings. The step must have an AC solution."""
    voltages, flows = _voltages_past_band(settled), _flows_past_ratings(settled)
    # A balanced feeder that breaks a limit by itself is refused before the run, so there every violation counts.
    if not settled.setup.has_phases or not (voltages or flows):
        return voltages, flows
    if (excess := _past_moved_limits(settled)) is None:
        return voltages, flows
    voltages, flows = {}, {}
    for at in np.flatnonzero(excess):
        constraint = replace(settled.network.constraints[at], side=None)
        (flows if constraint.is_thermal else voltages)[constraint.name] = float(excess[at])
    return voltages, flows


def _voltages_past_band(settled: Round) -> Excess:
    feeder, network, state = settled.setup.feeder, settled.network, settled.grid_state
    if settled.setup.has_phases:
        v_pu, (low_pu, high_pu) = np.array(state.port_v_pu), settled.context.phased_network.limits.band_pu
        past_pu = np.append(v_pu - high_pu, low_pu - v_pu)  # in the order of the constraints
        return {network.constraints[at].name: float(past_pu[at]) for at in np.flatnonzero(past_pu > AC_BEYOND_PU)}
    v_pu, merged = np.array(state.v_ac_pu), set(feeder.merged)
    return {
        f"{kind}:{network.nodes[at]}": float(past_pu[at])
        for kind, past_pu in (("v_max", v_pu - feeder.v_max_pu), ("v_min", feeder.v_min_pu - v_pu))
        for at in np.flatnonzero(past_pu > AC_BEYOND_PU)
        if network.nodes[at] not in merged
    }


def _flows_past_ratings(settled: Round) -> Excess:
    state, branches = settled.grid_state, settled.network.branches
    if settled.setup.has_phases:
        loading, merged = np.array(state.loading or []), set()
    else:
        loading = np.array(state.flow_ac_kva) / settled.context.ratings_kva(settled.step)[:, 0]
        merged = set(settled.setup.feeder.merged)
    return {
        f"thermal:{branches[at].far}": float(loading[at] - 1)
        for at in np.flatnonzero(loading > 1 + AC_BEYOND_RATING)
        if branches[at].far not in merged
    }


def _past_moved_limits(settled: Round) -> Floats | None:
    """[M]: each constraint's breach in pu or as a share of its rating, or 0 where it has none.

    Returns None where the step is so near voltage collapse that its power flow cannot be solved again with the controls
    fixed at their final settings.
    """
    context, step, network = settled.context, settled.step, settled.context.phased_network
    states, limits, steps = network.states, network.limits, np.array([step])
    ratings_kva = context.changed_ratings_kva(step, 1)
    stated = limits.stated(None if ratings_kva is None else limits.meters.ratings_at(ratings_kva))
    bound, window = network.bound_from(step, 1, ratings_kva), settled.public_window
    load_kw = window.by_point(window.fleet.uncontrolled_import_kw()[:, :1])
    try:
        allowance = network.allowances.of_steps(steps, bound, load_kw, in_ac=True)
    except RunError:  # the background load alone has no AC solution, so nothing counts as a breach
        return np.zeros(len(bound))

    settings, settlement = np.array(settled.grid_state.settings or []), settled.settlement
    metered_kva = np.array(settlement.node_kw) + 1j * np.array(settlement.node_kvar)
    executed = states.settle(steps, states.injections_kva(steps, metered_kva[:, None]), settings, controls_act=False)
    if not executed.is_solved[0]:
        return None
    idle = network.run_flow(context.inverters(step)).idle(step, settings)
    excused = np.fmax(stated + allowance, limits.ac_usage(idle.volts, idle.settings))
    excess = limits.difference(limits.ac_usage(executed.volts, executed.settings)[:, 0], excused[:, 0], stated[:, 0])
    past_ac_safe = _past_ac_safe_bounds(settled, executed, bound + allowance, load_kw)
    return np.where(np.minimum(excess, past_ac_safe) > ac_tolerances(network), excess, 0.0)


def _past_ac_safe_bounds(settled: Round, executed: State, moved_bound: Floats, load_kw: Floats) -> Floats:
    """[M]: how far the trades are past the bounds that an AC-safe market would give them, as its audit measures it.

    Those bounds move further where controls or curves leave homes no way to comply. That move differs between markets
    with and without limit trading, and the larger counts.
    """
    network, steps = settled.context.phased_network, np.array([settled.step])
    point_kw, point_kvar = np.array(settled.traded_at_points)[:, :, None]
    error = network.states.error(steps, network.states.injections_kva(steps, point_kw + 1j * point_kvar), executed)
    drawn_kw = drawable_kw(load_kw, settled.context.upstream(settled.step).limits()[0, :1])
    bound = np.maximum(*(network.corrected_bound(moved_bound, error, kw) for kw in (None, drawn_kw)))
    beyond = network.limits.worst_side(network.usage(point_kw, point_kvar) - bound)
    return beyond[:, 0] / network.usage_per_pu(moved_bound[:, 0])
