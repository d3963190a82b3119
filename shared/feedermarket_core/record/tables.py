"""One round's rows of each table. `docs/runs.md` describes the columns."""

from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from feedermarket_core.market.certificate import Certificate
from feedermarket_core.protocol.codec import NOTES
from feedermarket_core.protocol.messages.dnsp import AcCheck
from feedermarket_core.protocol.messages.operator import Discarded, Restarted
from feedermarket_core.record.round import Round

Columns = dict[str, Any]


def tables_of(played: Round) -> dict[str, pa.Table]:
    time = played.setup.timeline.time_of(played.step)
    zone = time.tzinfo.key if isinstance(time.tzinfo, ZoneInfo) else time.isoformat()[-6:]
    tables = {}
    for name, build in _BUILDERS.items():
        columns = {key: _as_arrow(values) for key, values in build(played).items()}
        rows = len(next(iter(columns.values())))
        stamp = _as_arrow(np.full(rows, int(time.timestamp()) * 1000)).view(pa.timestamp("ms", zone))
        tables[name] = pa.table({"step": _as_arrow(np.full(rows, played.step)), "time": stamp, **columns})
    return tables


def _as_arrow(values: Any) -> pa.Array:
    """Lists are text, and so keep their type when empty. Numbers come as arrays or one by one."""
    return pa.array(values, pa.string()) if isinstance(values, list) else pa.array(np.atleast_1d(values))


def _prices(played: Round) -> Columns:
    return {
        "energy_c_per_kwh": played.notice.energy_c_per_kwh[0],
        "reactive_c_per_kvarh": played.notice.reactive_c_per_kvarh[0],
        "upstream_kw": played.settlement.upstream_kw,
        "upstream_kvar": played.settlement.upstream_kvar,
    }


def _utility_c(played: Round) -> Any:
    setup, own = played.setup, played.dispatch
    terms = setup.step_hours, setup.lost_load_c_per_kwh, own.missed_kwh
    utility_c = played.window.fleet.step_utility_c(own.u_kw, own.shed_kw, *terms)[:, 0]
    utility_c[setup.worker_starts] += [state.own_utility_c or 0.0 for state in played.states]
    return utility_c


def _storage_kwh(played: Round) -> Columns:
    """[N] each. With these, the energy of physical storage adds up."""
    fleet, own = played.window.fleet, played.dispatch
    driven_kwh, missed_kwh = fleet.physics.drain_kwh[:, 0], own.missed_kwh[:, 0]
    lost_kwh = fleet.x0_kwh + played.setup.step_hours * own.u_kw[:, 0] + missed_kwh - driven_kwh - played.stored_kwh
    found = {"driven_kwh": driven_kwh, "missed_kwh": missed_kwh, "storage_loss_kwh": lost_kwh * fleet.is_physical}
    return {name: fleet.by_owner(kwh) for name, kwh in found.items()}


def _terminal_utility_c(played: Round) -> Any:
    """Counted once, after the run's last step."""
    utility_c = played.window.fleet.terminal_utility_c(played.stored_kwh)
    return utility_c if played.step == played.setup.steps - 1 else np.zeros_like(utility_c)


def _dumped_kw(played: Round) -> Any:
    """Spill beyond the aggregator's own solar: power that was bought or discharged to be wasted."""
    fleet = played.window.fleet
    beyond_kw = played.dispatch.spill_kw[:, 0] - np.maximum(fleet.net_supply_kw[:, 0] + fleet.sheddable_kw[:, 0], 0)
    return np.maximum(beyond_kw, 0)


def _dispatch(played: Round) -> Columns:
    fleet, dispatch, (lowest_kw, highest_kw) = played.window.fleet, played.dispatch, played.envelope_kw
    return {
        "aggregator": played.setup.aggregators,
        "node": played.setup.nodes,
        "net_supply_kw": fleet.net_supply_kw[:, 0],
        "p_kw": dispatch.p_kw[:, 0],
        "q_kvar": dispatch.q_kvar[:, 0],
        "storage_kw": fleet.by_owner(dispatch.u_kw[:, 0]),
        "shed_kw": dispatch.shed_kw[:, 0],
        "spill_kw": dispatch.spill_kw[:, 0],
        "stored_kwh": fleet.by_owner(played.stored_kwh),
        "energy_income_c": np.array(played.ledger.energy_income_c),
        "reactive_income_c": np.array(played.ledger.reactive_income_c),
        "limit_income_c": np.array(played.ledger.limit_income_c),
        "utility_c": _utility_c(played) + _terminal_utility_c(played),
        "dumped_kw": _dumped_kw(played),
        **_storage_kwh(played),
        "envelope_min_kw": lowest_kw,
        "envelope_max_kw": highest_kw,
        "must_buy_limit": np.isnan(highest_kw),
        "held": played.held,
    }


def _voltages(played: Round) -> Columns:
    state = played.grid_state
    v_ac_pu = np.array(state.v_ac_pu or [np.nan] * len(state.v_pu))
    return {"node": played.network.nodes, "v_pu": np.array(state.v_pu), "v_ac_pu": v_ac_pu}


def _nodes(played: Round) -> Columns:
    ledger = played.ledger
    return {
        "node": played.network.point_names,
        "energy_c_per_kwh": played.notice.node_c_per_kwh[:, 0],
        "reactive_c_per_kvarh": played.notice.node_c_per_kvarh[:, 0],
        "p_kw": np.array(played.settlement.node_kw),
        "q_kvar": np.array(played.settlement.node_kvar),
        "shed_kw": played.window.by_point(played.dispatch.shed_kw[:, 0]),
        "envelope_kw": played.window.by_point(np.fmax(played.envelope_kw[1], 0)),
        "income_c": played.window.by_point(
            np.sum([ledger.energy_income_c, ledger.reactive_income_c, ledger.limit_income_c], axis=0)
        ),
    }


def _lines(played: Round) -> Columns:
    network = played.network
    return {
        "from_node": [branch.near for branch in network.branches],
        "to_node": [branch.far for branch in network.branches],
        "flow_ac_kva": np.array(played.grid_state.flow_ac_kva or [np.nan] * len(network.branches)),
        "limit_kva": played.context.ratings_kva(played.step)[:, 0],
    }


def _limits(played: Round) -> Columns:
    network, price_c = played.network, played.prices.limit_c[:, 0]
    priced = np.flatnonzero(price_c)
    return {
        "limit": [network.constraints[at].name for at in priced],
        "unit": [network.constraints[at].unit for at in priced],
        "price_c_per_unit": price_c[priced],
        "usage": network.usage(np.array(played.settlement.node_kw), np.array(played.settlement.node_kvar))[priced],
        "bound": played.window.bound[priced, 0],
    }


def _totals(played: Round) -> Columns:
    hours, dispatch, upstream_kw = played.setup.step_hours, played.dispatch, played.settlement.upstream_kw
    upstream_cost_c = played.window.upstream.cost_c(np.array([upstream_kw]), hours)[0]
    losses_kw = played.grid_state.losses_kw
    return {
        "welfare_c": _utility_c(played).sum() + _terminal_utility_c(played).sum() - upstream_cost_c,
        "upstream_cost_c": upstream_cost_c + 0.0,
        "traded_kwh": hours * (np.maximum(dispatch.p_kw, 0).sum() + max(upstream_kw, 0)),
        "shed_kwh": hours * dispatch.shed_kw.sum(),
        "spill_kwh": hours * dispatch.spill_kw.sum(),
        "dumped_kwh": hours * _dumped_kw(played).sum(),
        "stored_kwh": played.stored_kwh.sum(),
        "losses_kwh": np.nan if losses_kw is None else hours * losses_kw,
        "loss_cost_c": hours * played.prices.energy_c_per_kwh[0] * played.window.bought_losses_kw[0] + 0.0,
        **{name: kwh.sum() for name, kwh in _storage_kwh(played).items()},
        "held_aggregators": played.held.sum(),
    }


def _plans(played: Round) -> Columns:
    return {
        "planned_step": played.step + np.arange(played.window.steps),
        "energy_c_per_kwh": played.prices.energy_c_per_kwh,
        "reactive_c_per_kvarh": played.prices.reactive_c_per_kvarh,
    }


def _metrics(played: Round) -> Columns:
    notice, setup = played.notice, [played.setup.encode()] if played.step == 0 else []
    stored = [entry for entry in played.entries if not isinstance(entry.message, NOTES)]
    posted, traded = (max(own.at for own in stored if own.message.kind == kind) for kind in ("prices", "trade"))
    v_ac_pu = played.grid_state.v_ac_pu or [np.nan]
    return {
        "solver": [notice.solver],
        "fallback": bool(notice.failed_solvers),
        "attempts": notice.attempt + 1,
        "ac_checks": len(played.all(AcCheck)),
        "iterations": notice.iterations,
        **{name: notice.certificate.get(name, np.nan) for name in Certificate.__dataclass_fields__},
        "round_s": max(entry.at for entry in stored) - min(entry.at for entry in stored),
        "solve_s": notice.solve_s,
        "lag_s": traded - posted,
        "messages": len(played.entries) + len(setup),
        "bytes": sum(len(entry.payload) for entry in played.entries) + sum(map(len, setup)),
        "discarded": len(played.all(Discarded)),
        "restarts": len(played.all(Restarted)),
        "energy_c_per_kwh": notice.energy_c_per_kwh[0],
        "reactive_c_per_kvarh": notice.reactive_c_per_kvarh[0],
        "v_ac_min_pu": min(v_ac_pu),
        "v_ac_max_pu": max(v_ac_pu),
        "shed_kwh": played.setup.step_hours * played.dispatch.shed_kw.sum(),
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
TABLES = tuple(_BUILDERS)
