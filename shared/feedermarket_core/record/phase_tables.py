"""One round's rows of the tables that only a run with phases has, and the columns that it adds to the others."""

import numpy as np

from feedermarket_core.base.arrays import Floats, sum_by
from feedermarket_core.network.circuit import PHASES
from feedermarket_core.network.phased.nodes import DEAD_PU
from feedermarket_core.record.columns import Columns
from feedermarket_core.record.round import Round


def controls(settled: Round) -> Columns:
    return {
        "element": [control.name for control in settled.context.phased_network.circuit.controls],
        "setting": np.array(settled.grid_state.settings or [], float),
    }


def moved_limits(settled: Round) -> Columns:
    moved = settled.moved_limits
    return {
        "kind": [limit.kind for limit in moved],
        "element": [limit.element for limit in moved],
        "phase": [limit.phase for limit in moved],
        "node": [limit.node for limit in moved],
        "unit": ["kVA" if limit.kind == "thermal" else "pu" for limit in moved],
        "stated": np.array([limit.stated for limit in moved], float),
        "moved_to": np.array([limit.moved_to for limit in moved], float),
        "cause": [limit.cause for limit in moved],
    }


def mean_prices(settled: Round, node_index: dict[str, int]) -> tuple[Floats, Floats]:
    """The energy and the reactive price of these nodes: the mean over all of a node's connections."""
    count = len(node_index)
    customers = settled.context.phased_network.circuit.customers
    node = np.array([node_index.get(customer.bus, count) for customer in customers], np.int64)
    energy, reactive = (sum_by(node, prices, count + 1)[:count] for prices in settled.customer_prices)
    sizes = np.bincount(node)[:count]
    return energy / sizes, reactive / sizes


def dispatch_columns(settled: Round) -> Columns:
    network = settled.context.phased_network
    customers = [network.circuit.customers[at] for at in network.point_customer[network.aggregator_point]]
    return {
        "connection": [customer.name for customer in customers],
        "phases": [customer.all_phases for customer in customers],
    }


def voltage_columns(settled: Round) -> Columns:
    state = settled.grid_state
    if state.phase_v_pu is None or state.unbalance is None:
        by_phase_pu, unbalance = np.full((len(state.v_pu), len(PHASES)), np.nan), np.full(len(state.v_pu), np.nan)
    else:
        by_phase_pu = np.where(state.phase_v_pu > 0, state.phase_v_pu, np.nan)
        unbalance = np.where(np.isnan(by_phase_pu).any(axis=1), np.nan, state.unbalance)
    return {f"v_{phase}_pu": by_phase_pu[:, at] for at, phase in enumerate(PHASES)} | {"unbalance_pct": 100 * unbalance}


def line_columns(settled: Round) -> Columns:
    branches = settled.network.branches
    loading = np.array(settled.grid_state.loading or [np.nan] * len(branches))
    is_unrated = np.array([branch.rating_kva is None for branch in branches]) & (loading == 0)
    return {"loading": np.where(is_unrated, np.nan, loading)}


def metric_columns(settled: Round) -> Columns:
    """The extreme AC voltages, over all phases. `v_ac_pu` has only one phase of each node, and could miss them."""
    state = settled.grid_state
    port_pu = state.port_v_pu or [np.nan]
    phase_pu = np.full(1, np.nan) if state.phase_v_pu is None else state.phase_v_pu[state.phase_v_pu > DEAD_PU]
    return {
        "v_ac_min_pu": phase_pu.min(),
        "v_ac_max_pu": phase_pu.max(),
        "v_customer_min_pu": min(port_pu),
        "v_customer_max_pu": max(port_pu),
    }
