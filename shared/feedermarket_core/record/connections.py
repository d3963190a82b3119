"""One round's rows of the table `connections`, and the columns on limits and solar that other tables take from it.

With phases, a connection is a customer of the circuit. In a balanced run it is an aggregator.
"""

import numpy as np

from feedermarket_core.base.arrays import Floats, sum_by
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW
from feedermarket_core.record import paid_prices
from feedermarket_core.record.columns import Columns
from feedermarket_core.record.round import Round

_ONLY_IN_THE_MARKET = ("export_limit_kw", "import_limit_kw", "uncontrolled_import_kw")
_STREETS_SOLAR = ("solar_available_kw", "solar_kw", "solar_kvar", "solar_spilled_kw", "volt_watt_kw", "rating_kw")
_SOLAR_TOTALS = {
    "solar_available_kwh": "solar_available_kw",
    "solar_kwh": "solar_kw",
    "solar_spilled_kwh": "solar_spilled_kw",
    "volt_watt_kwh": "volt_watt_kw",
    "rating_kwh": "rating_kw",
}


def connections(settled: Round) -> Columns:
    return _with_phases(settled) if settled.setup.has_phases else _balanced(settled)


def dispatch_columns(settled: Round) -> Columns:
    """The columns of `dispatch` on each aggregator's limits."""
    export_kw, import_kw = settled.allowed.limits_kw
    lowest_kw, highest_kw = settled.allowed.range_at_traded_q_kw
    p_kw = settled.dispatch.p_kw[:, 0]
    return {
        "export_limit_kw": export_kw,
        "import_limit_kw": import_kw,
        "allowed_min_kw": lowest_kw,
        "allowed_max_kw": highest_kw,
        "inside_envelope": (lowest_kw - DEVICE_LIMIT_KW <= p_kw) & (p_kw <= highest_kw + DEVICE_LIMIT_KW),
    }


def totals_columns(rows: Columns, step_hours: float) -> Columns:
    """The columns of `totals` that add up the round's `rows` of `connections`."""
    short_kw = import_short_kw(rows["uncontrolled_import_kw"], rows["import_limit_kw"])
    totals = {total: step_hours * rows[name].sum() for total, name in _SOLAR_TOTALS.items()}
    return totals | {"import_short_kwh": step_hours * short_kw.sum()}


def import_short_kw(uncontrolled_kw: Floats, limit_kw: Floats) -> Floats:
    """How far each import limit is below the uncontrolled import. Rounding, and a blank limit, count as zero."""
    short_kw = uncontrolled_kw - limit_kw
    return np.where(short_kw > DEVICE_LIMIT_KW, short_kw, 0.0)


def _of_aggregators(settled: Round) -> dict[str, Floats]:
    """Each aggregator's contribution [N] to the columns that are summed over a connection."""
    solar, q_kvar = settled.solar, settled.dispatch.q_kvar[:, 0]
    export_kw, import_kw = settled.allowed.limits_kw
    of_homes = {
        "uncontrolled_import_kw": settled.window.fleet.uncontrolled_import_kw()[:, 0] + 0.0,
        "solar_available_kw": solar.available_kw,
        "solar_kw": solar.output_kw,
        "solar_kvar": q_kvar,
        "solar_spilled_kw": solar.spilled_kw,
        "volt_watt_kw": solar.volt_watt_kw,
        "rating_kw": solar.rating_kw,
    }
    return {
        "market_p_kw": settled.dispatch.p_kw[:, 0],
        "market_q_kvar": q_kvar,
        "export_limit_kw": export_kw,
        "import_limit_kw": import_kw,
        **{name: np.where(settled.is_home, values, 0.0) for name, values in of_homes.items()},
    }


def _balanced(settled: Round) -> Columns:
    setup, network, point = settled.setup, settled.network, settled.context.point
    own = _of_aggregators(settled)
    node_pu = np.array(settled.grid_state.v_ac_pu or [np.nan] * len(network.nodes))
    v_pu = node_pu[network.node_of_points][point]
    return {
        "connection": setup.aggregators,
        "node": setup.nodes,
        "in_market": np.ones(len(point), bool),
        "p_kw": own["market_p_kw"],
        "q_kvar": own["market_q_kvar"],
        "v_min_pu": v_pu,
        "v_max_pu": v_pu,
        "energy_c_per_kwh": paid_prices.of_aggregators(settled),
        "reactive_c_per_kvarh": settled.notice.node_c_per_kvarh[point, 0],
        **own,
    }


def _with_phases(settled: Round) -> Columns:
    network = settled.context.phased_network
    customers, port_customer = network.circuit.customers, network.admittance.port_customer
    in_market = np.isin(np.arange(len(customers)), network.point_customer)
    customer = network.point_customer[network.aggregator_point]
    behind = {name: sum_by(customer, values, len(customers)) for name, values in _of_aggregators(settled).items()}
    for name in _ONLY_IN_THE_MARKET:
        behind[name][~in_market] = np.nan
    street = settled.street
    for name in _STREETS_SOLAR:
        behind[name] += getattr(street, name)

    port_pu = np.array(settled.grid_state.port_v_pu or [np.nan] * len(port_customer))
    first_ports = np.searchsorted(port_customer, np.arange(len(customers)))
    lowest_pu, highest_pu = np.minimum.reduceat(port_pu, first_ports), np.maximum.reduceat(port_pu, first_ports)
    base_volts = network.admittance.port_base_volts[first_ports]
    energy, reactive = settled.customer_prices
    p_kw = behind["market_p_kw"] + street.kva.real
    return {
        "connection": [customer.name for customer in customers],
        "node": [customer.bus for customer in customers],
        "phases": [customer.all_phases for customer in customers],
        "in_market": in_market,
        "p_kw": p_kw,
        "q_kvar": behind["market_q_kvar"] + street.kva.imag,
        "v_min_volts": base_volts * lowest_pu,
        "v_max_volts": base_volts * highest_pu,
        "v_min_pu": lowest_pu,
        "v_max_pu": highest_pu,
        "energy_c_per_kwh": paid_prices.of_flows(settled, energy, np.where(in_market, behind["market_p_kw"], p_kw)),
        "reactive_c_per_kvarh": reactive,
        **behind,
    }
