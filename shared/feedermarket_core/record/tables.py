"""One round's rows of each table. `docs/results.md` describes the columns."""

from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.certificate import Certificate
from feedermarket_core.protocol.codec import NOTES
from feedermarket_core.protocol.messages.dnsp import AcCheck
from feedermarket_core.protocol.messages.operator import Discarded, Restarted
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record import account, breach, connections, energy, open_prices, paid_prices, phase_tables
from feedermarket_core.record.arrow import to_arrow
from feedermarket_core.record.columns import Columns
from feedermarket_core.record.market_nodes import MarketNodes
from feedermarket_core.record.round import Round


def table_names(setup: Setup) -> tuple[str, ...]:
    """The tables that a run has."""
    names = TABLES if setup.is_first_release else (*TABLES, "connections")
    return names + PHASE_TABLES if setup.has_phases else names


def tables_of(settled: Round) -> dict[str, pa.Table]:
    """The round's rows of each table, by the table's name."""
    time = settled.setup.timeline.time_of(settled.step)
    zone = time.tzinfo.key if isinstance(time.tzinfo, ZoneInfo) else time.isoformat()[-6:]
    tables = {}
    for name, found in _columns_of(settled).items():
        columns = {key: to_arrow(values) for key, values in found.items()}
        rows = len(next(iter(columns.values())))
        stamp = to_arrow(np.full(rows, int(time.timestamp()) * 1000)).view(pa.timestamp("ms", zone))
        tables[name] = pa.table({"step": to_arrow(np.full(rows, settled.step)), "time": stamp, **columns})
    return tables


def _columns_of(settled: Round) -> dict[str, Columns]:
    tables = {name: build(settled) for name, build in _BUILDERS.items()}
    if not settled.setup.is_first_release:
        tables["connections"] = connections.connections(settled)
        tables["dispatch"] |= connections.dispatch_columns(settled)
        tables["totals"] |= connections.totals_columns(tables["connections"], settled.setup.step_hours)
    if settled.setup.has_phases:
        for name, build in _PHASE_BUILDERS.items():
            tables[name] = tables.get(name, {}) | build(settled)
    if not settled.setup.is_first_release:
        for topic in (account, paid_prices, energy, breach, open_prices):
            for name, columns in topic.columns(settled).items():
                tables[name] |= columns
    if settled.setup.warm_up_steps:
        tables["totals"]["warm_up"] = settled.step < settled.setup.warm_up_steps
    return tables


def _prices(settled: Round) -> Columns:
    return {
        "energy_c_per_kwh": settled.notice.energy_c_per_kwh[0],
        "reactive_c_per_kvarh": settled.notice.reactive_c_per_kvarh[0],
        "upstream_kw": settled.settlement.upstream_kw,
        "upstream_kvar": settled.settlement.upstream_kvar,
    }


def _utility_c(settled: Round) -> Floats:
    """[N]: each aggregator's utility in the executed step."""
    setup, dispatch = settled.setup, settled.dispatch
    utility_c = settled.window.fleet.step_utility_c(
        dispatch.u_kw, dispatch.shed_kw, setup.step_hours, setup.lost_load_c_per_kwh, dispatch.missed_kwh
    )[:, 0]
    utility_c[setup.worker_starts] += [state.own_utility_c or 0.0 for state in settled.states]
    return utility_c


def _storage_kwh(settled: Round) -> Columns:
    """The energy driven, missed and lost in storage, [N] each. With these, physical storage's energy adds up."""
    fleet, dispatch = settled.window.fleet, settled.dispatch
    driven_kwh, missed_kwh = fleet.physics.drain_kwh[:, 0], dispatch.missed_kwh[:, 0]
    lost_kwh = (
        fleet.x0_kwh + settled.setup.step_hours * dispatch.u_kw[:, 0] + missed_kwh - driven_kwh - settled.stored_kwh
    )
    if not fleet.is_physical:
        lost_kwh = np.zeros_like(lost_kwh)
    found = {"driven_kwh": driven_kwh, "missed_kwh": missed_kwh, "storage_loss_kwh": lost_kwh}
    return {name: fleet.by_owner(kwh) for name, kwh in found.items()}


def _terminal_utility_c(settled: Round) -> Floats:
    """[N]: the terminal utility, which is counted only in the run's last step."""
    utility_c = settled.window.fleet.terminal_utility_c(settled.stored_kwh)
    return utility_c if settled.step == settled.setup.steps - 1 else np.zeros_like(utility_c)


def _dumped_kw(settled: Round) -> Floats:
    """Spill beyond the aggregator's own solar: power that was bought or discharged to be wasted."""
    return np.maximum(settled.dispatch.spill_kw[:, 0] - settled.window.fleet.solar_kw()[:, 0], 0)


def _dispatch(settled: Round) -> Columns:
    fleet, dispatch = settled.window.fleet, settled.dispatch
    lowest_kw, highest_kw = settled.allowed.range_at_zero_q_kw
    return {
        "aggregator": settled.setup.aggregators,
        "node": settled.setup.nodes,
        "net_supply_kw": fleet.net_supply_kw[:, 0],
        "p_kw": dispatch.p_kw[:, 0],
        "q_kvar": dispatch.q_kvar[:, 0],
        "storage_kw": fleet.by_owner(dispatch.u_kw[:, 0]),
        "shed_kw": dispatch.shed_kw[:, 0],
        "spill_kw": dispatch.spill_kw[:, 0],
        "stored_kwh": fleet.by_owner(settled.stored_kwh),
        "energy_income_c": np.array(settled.ledger.energy_income_c),
        "reactive_income_c": np.array(settled.ledger.reactive_income_c),
        "limit_income_c": np.array(settled.ledger.limit_income_c),
        "utility_c": _utility_c(settled) + _terminal_utility_c(settled),
        "dumped_kw": _dumped_kw(settled),
        **_storage_kwh(settled),
        "envelope_min_kw": lowest_kw,
        "envelope_max_kw": highest_kw,
        "must_buy_limit": np.isnan(highest_kw),
        "held": settled.held,
    }


def _voltages(settled: Round) -> Columns:
    state = settled.grid_state
    v_ac_pu = np.array(state.v_ac_pu or [np.nan] * len(state.v_pu))
    return {"node": settled.network.nodes, "v_pu": np.array(state.v_pu), "v_ac_pu": v_ac_pu}


def _nodes(settled: Round) -> Columns:
    nodes = MarketNodes(settled.context)
    if settled.setup.has_phases:
        c_per_kwh, c_per_kvarh = phase_tables.mean_prices(settled, nodes.index)
    else:
        c_per_kwh, c_per_kvarh = settled.notice.node_c_per_kwh[:, 0], settled.notice.node_c_per_kvarh[:, 0]
    if settled.context.envelopes_are_limits:
        export_limit_kw = settled.allowed.limits_kw[0]
    else:
        export_limit_kw = np.fmax(settled.allowed.range_at_zero_q_kw[1], 0)
    by_aggregator = {
        "shed_kw": settled.dispatch.shed_kw[:, 0],
        "envelope_kw": export_limit_kw,
        "income_c": settled.incomes.total_c(),
    }
    return {
        "node": nodes.names,
        "energy_c_per_kwh": c_per_kwh,
        "reactive_c_per_kvarh": c_per_kvarh,
        "p_kw": nodes.total(np.array(settled.settlement.node_kw)),
        "q_kvar": nodes.total(np.array(settled.settlement.node_kvar)),
        **{name: nodes.total(settled.window.by_point(values)) for name, values in by_aggregator.items()},
    }


def _lines(settled: Round) -> Columns:
    network = settled.network
    return {
        "from_node": [branch.near for branch in network.branches],
        "to_node": [branch.far for branch in network.branches],
        "flow_ac_kva": np.array(settled.grid_state.flow_ac_kva or [np.nan] * len(network.branches)),
        "limit_kva": settled.context.ratings_kva(settled.step)[:, 0],
    }


def _limits(settled: Round) -> Columns:
    network, price_c = settled.network, settled.prices.limit_c[:, 0]
    priced = np.flatnonzero(price_c)
    return {
        "limit": [network.constraints[at].name for at in priced],
        "unit": [network.constraints[at].unit for at in priced],
        "price_c_per_unit": price_c[priced],
        "usage": network.usage(*settled.traded_at_points)[priced],
        "bound": settled.window.bound[priced, 0],
    }


def _totals(settled: Round) -> Columns:
    hours, dispatch, upstream_kw = settled.setup.step_hours, settled.dispatch, settled.settlement.upstream_kw
    upstream_cost_c = settled.tariff_cost_c(upstream_kw)
    charges_c = settled.incomes.charges_c().sum() + settled.root_charge_c(upstream_kw)
    counts_as_trade = settled.context.traits.has_prices or settled.setup.is_first_release
    losses_kw = settled.grid_state.losses_kw
    return {
        "welfare_c": _utility_c(settled).sum() + _terminal_utility_c(settled).sum() - upstream_cost_c - charges_c,
        "upstream_cost_c": upstream_cost_c + 0.0,
        "traded_kwh": hours * (np.maximum(dispatch.p_kw, 0).sum() + max(upstream_kw, 0)) if counts_as_trade else 0.0,
        "shed_kwh": hours * dispatch.shed_kw.sum(),
        "spill_kwh": hours * dispatch.spill_kw.sum(),
        "dumped_kwh": hours * _dumped_kw(settled).sum(),
        "stored_kwh": settled.stored_kwh.sum(),
        "losses_kwh": np.nan if losses_kw is None else hours * losses_kw,
        "loss_cost_c": hours * settled.prices.energy_c_per_kwh[0] * settled.window.bought_losses_kw[0] + 0.0,
        **{name: kwh.sum() for name, kwh in _storage_kwh(settled).items()},
        "held_aggregators": settled.held.sum(),
    }


def _plans(settled: Round) -> Columns:
    return {
        "planned_step": settled.step + np.arange(settled.window.steps),
        "energy_c_per_kwh": settled.prices.energy_c_per_kwh,
        "reactive_c_per_kvarh": settled.prices.reactive_c_per_kvarh,
    }


def _metrics(settled: Round) -> Columns:
    notice = settled.notice
    sizes = [len(entry.payload) for entry in settled.entries]
    if settled.step == 0:  # the setup counts as traffic of the first round
        sizes.append(len(settled.setup.encode()))
    stored = [entry for entry in settled.entries if not isinstance(entry.message, NOTES)]
    posted_at, traded_at = (
        max(entry.at for entry in stored if entry.message.kind == kind) for kind in ("prices", "trade")
    )
    v_ac_pu = settled.grid_state.v_ac_pu or [np.nan]
    return {
        "solver": [notice.solver],
        "fallback": bool(notice.failed_solvers),
        "attempts": notice.attempt + 1,
        "ac_checks": len(settled.all(AcCheck)),
        "iterations": notice.iterations,
        **{name: notice.certificate.get(name, np.nan) for name in Certificate.__dataclass_fields__},
        "round_s": max(entry.at for entry in stored) - min(entry.at for entry in stored),
        "solve_s": notice.solve_s,
        "lag_s": traded_at - posted_at,
        "messages": len(sizes),
        "bytes": sum(sizes),
        "discarded": len(settled.all(Discarded)),
        "restarts": len(settled.all(Restarted)),
        "energy_c_per_kwh": notice.energy_c_per_kwh[0],
        "reactive_c_per_kvarh": notice.reactive_c_per_kvarh[0],
        "v_ac_min_pu": min(v_ac_pu),
        "v_ac_max_pu": max(v_ac_pu),
        "shed_kwh": settled.setup.step_hours * settled.dispatch.shed_kw.sum(),
    }


_BUILDERS = {
    "prices": _prices,
    "dispatch": _dispatch,
    "voltages": _voltages,
    "nodes": _nodes,
    "lines": _lines,
    "limits": _limits,
    "totals": _totals,
    "plans": _plans,
    "metrics": _metrics,
}
_PHASE_BUILDERS = {
    "dispatch": phase_tables.dispatch_columns,
    "voltages": phase_tables.voltage_columns,
    "lines": phase_tables.line_columns,
    "metrics": phase_tables.metric_columns,
    "controls": phase_tables.controls,
    "moved_limits": phase_tables.moved_limits,
}
TABLES = tuple(_BUILDERS)  # of every run
PHASE_TABLES = tuple(name for name in _PHASE_BUILDERS if name not in _BUILDERS)
