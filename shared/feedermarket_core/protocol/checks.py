"""Checks that a well-formed message also fits its run: the sizes of its lists, and the names in it."""

import numpy as np

from feedermarket_core.model.fleet import CONNECTION, PER_AGGREGATOR, PER_STEP
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.aggregator import Capability, FleetMessage, State, Trade
from feedermarket_core.protocol.messages.base import Message
from feedermarket_core.protocol.messages.dnsp import CLASS_TRAITS, AcCheck, EnvelopeNotice, Proposal, Request
from feedermarket_core.protocol.messages.iterations import Answer, Signal
from feedermarket_core.protocol.messages.operator import GridState, Ledger, Settlement
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.offers import fleet_fields


def check_message(message: Message, context: RunContext) -> None:
    """Raises ValueError with the first thing that does not fit."""
    setup = context.setup
    if message.step >= setup.steps:
        raise ValueError(f"the run has no step {message.step}")
    steps = setup.window_steps(message.step)
    match message:
        case FleetMessage():
            _check_fleet(message, setup.size_of(message.sender), steps)
        case Capability():
            _expect(message, (setup.size_of(message.sender),), *CONNECTION, "capability_kw")
            if setup.has_phases:
                _expect(message, (setup.size_of(message.sender), steps), "load_kw")
        case Trade():
            _expect(message, (setup.size_of(message.sender),), "p_kw", "q_kvar")
        case State():
            _expect(message, (setup.size_of(message.sender),), "shed_kw", "spill_kw")
            _expect(message, (len(message.storage_kw),), "stored_kwh")
            if message.missed_kwh is not None:
                _expect(message, (len(message.storage_kw),), "missed_kwh")
        case Request():
            _check_request(message, context, steps)
        case EnvelopeNotice():
            _check_envelopes(message, context)
        case Proposal():
            checked = context.checked_steps(message.step)
            _expect(message, (len(context.network.point_names), checked), "node_kw", "node_kvar")
            if setup.inverters:
                _expect(message, (len(setup.aggregators), checked), "solar_kw")
        case AcCheck():
            _check_correction(message, context, context.checked_steps(message.step))
            if setup.inverters:
                _expect(message, (len(setup.aggregators),), "inverter_kvar", "volt_watt_kw", "rating_kw")
        case PriceNotice():
            _check_prices(message, context, steps)
        case Signal():
            _expect(message, (len(message.aggregators), steps), "c_per_kwh", "c_per_kvarh")
            _expect(message, (2, steps), "slope")
        case Answer():
            _expect(message, (len(message.aggregators), steps), "p_kw", "q_kvar")
        case Ledger():
            _expect(message, (len(setup.aggregators),), "energy_income_c", "reactive_income_c", "limit_income_c")
            if message.network_charge_c is not None:
                _expect(message, (len(setup.aggregators),), "network_charge_c")
        case Settlement():
            _expect(message, (len(context.network.point_names),), "node_kw", "node_kvar")
            if message.settings is not None:
                _expect(message, (len(setup.feeder.circuit.controls) if setup.feeder.circuit else 0,), "settings")
        case GridState():
            _check_grid_state(message, context)


def _expect(message: Message, shape: tuple[int, ...], *names: str) -> None:
    """Raises ValueError unless each named field of the message is present and has this shape."""
    for name in names:
        if (value := getattr(message, name)) is None:
            raise ValueError(f"{name} is missing")
        found = (len(value),) if isinstance(value, list) else value.shape
        if found != shape:
            raise ValueError(f"{name} has the shape {list(found)}, not {list(shape)}")


def _check_fleet(offer: FleetMessage, count: int, steps: int) -> None:
    stores = sum(offer.storage_count)
    for name in fleet_fields(offer):
        value, rows = getattr(offer, name), count if name in PER_AGGREGATOR else stores
        if name not in PER_STEP:
            if value is None or len(value) != rows:
                _expect(offer, (rows,), name)
        elif value is None or value.shape not in ((rows, steps), (rows, 1)):
            _expect(offer, (rows, steps), name)
    for low, high in (("p_min_kw", "p_max_kw"), ("q_min_kvar", "q_max_kvar"), ("x_min_kwh", "x_max_kwh")):
        if any(map(float.__gt__, getattr(offer, low), getattr(offer, high))):
            raise ValueError(f"{low} is above {high}")
    if np.count_nonzero(offer.u_min_kw > offer.u_max_kw):
        raise ValueError("u_min_kw is above u_max_kw")
    if np.count_nonzero(offer.sheddable_kw < 0) or np.count_nonzero(offer.state_weight < 0):
        raise ValueError("sheddable_kw or state_weight is negative")
    if offer.clipped_kw is not None and np.count_nonzero(offer.clipped_kw < 0):
        raise ValueError("clipped_kw is negative")
    if offer.inverter_kva is not None:
        rating_kva = np.array(offer.inverter_kva, np.float64)[:, None]  # null becomes NaN, which nothing is above
        if np.count_nonzero(offer.net_supply_kw + offer.sheddable_kw > rating_kva + 1e-6):
            raise ValueError("its solar, net_supply_kw + sheddable_kw, is above inverter_kva")


def _check_request(request: Request, context: RunContext, steps: int) -> None:
    _check_classes(request, context, "capability_kw")
    if context.issues_kw_limits:
        _expect(request, request.capability_kw.shape, "load_kw")
        _expect(request, (len(request.node),), "import_max_kw", "homes")
    if context.setup.has_phases:
        _expect(request, (len(context.network.constraints), context.envelope_steps(request.step)), "bound")
    if context.setup.claims is not None:
        _expect(request, (len(request.node),), "claim")
    if context.corrects_bounds or request.ac_error is not None:
        _check_correction(request, context, steps)


def _check_envelopes(notice: EnvelopeNotice, context: RunContext) -> None:
    _check_classes(notice, context, "p_kw", "q_kvar")
    if context.issues_kw_limits:
        shape = notice.p_kw.shape if context.envelopes_are_limits else (len(notice.node), 1)
        _expect(notice, shape, "export_limit_kw", "import_limit_kw")
    _expect(notice, (len(context.network.constraints), 1), "level")


def _check_classes(message: Request | EnvelopeNotice, context: RunContext, *series: str) -> None:
    _expect(message, (len(message.node),), *CLASS_TRAITS)
    known = context.network.point_index.keys() >= set(message.node)
    if not (known and 0 < sum(message.size) <= len(context.setup.aggregators)):
        raise ValueError("its classes are not this run's fleet")
    _expect(message, (len(message.node), context.envelope_steps(message.step)), *series)


def _check_correction(message: Request | AcCheck, context: RunContext, steps: int) -> None:
    _expect(message, (context.network.monitored_count, steps), "ac_error")
    _expect(message, (steps,), "losses_kw")


def _check_prices(notice: PriceNotice, context: RunContext, steps: int) -> None:
    traits, points, count = context.traits, len(context.network.point_names), len(context.setup.aggregators)
    _expect(notice, (steps,), "energy_c_per_kwh", "reactive_c_per_kvarh")
    _expect(notice, (len(notice.priced_limits), steps), "limit_c")
    _expect(notice, (points, steps), "node_c_per_kwh", "node_c_per_kvarh")
    levels = {"by point": points, "by aggregator": count, None: 0}[traits.tie_break]
    _expect(notice, (levels,), "p_level", "q_level")
    individual = notice.own_c_per_kwh is not None or notice.own_c_per_kvarh is not None
    if individual or traits.is_private or not traits.trades_limits:
        _expect(notice, (count, steps), "own_c_per_kwh", "own_c_per_kvarh")
    if traits.is_private:
        _expect(notice, (2, steps), "slope")
        _expect(notice, (notice.iterations, 3), "residuals")
    if traits.has_envelopes and not traits.has_prices:
        _expect(notice, (count, steps), "export_limit_kw", "import_limit_kw")
    if notice.withheld_kw is not None:
        _expect(notice, (count,), "withheld_kw")
    if not context.network.constraint_index.keys() >= set(notice.priced_limits):
        raise ValueError("it prices a limit that this feeder does not have")


def _check_grid_state(state: GridState, context: RunContext) -> None:
    _expect(state, (len(context.network.nodes),), "v_pu")
    if (state.v_ac_pu, state.flow_ac_kva, state.losses_kw).count(None) not in (0, 3):
        raise ValueError("only some of its AC fields are null")
    if state.v_ac_pu is not None:
        _expect(state, (len(context.network.nodes),), "v_ac_pu")
        _expect(state, (len(context.network.branches),), "flow_ac_kva")
    if (circuit := context.setup.feeder.circuit) is None:
        return
    _expect(state, (len(circuit.controls),), "settings")
    if state.v_ac_pu is not None:
        _expect(state, (sum(len(customer.ports) for customer in circuit.customers),), "port_v_pu")
        _expect(state, (len(context.network.nodes), 3), "phase_v_pu")
        _expect(state, (len(context.network.nodes),), "unbalance")
        _expect(state, (len(context.network.branches),), "loading")
        on_curves = sum(bool(one.inverter and one.inverter.has_curves) for one in circuit.street.injections)
        if on_curves or state.street_inverters is not None:
            _expect(state, (on_curves, 3), "street_inverters")
