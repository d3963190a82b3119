"""The feeder in one step, and the price and the voltage of one node or connection."""

from collections.abc import Iterator

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.network.radial import RadialNetwork
from feedermarket_core.views import customer, phases
from feedermarket_core.views.blocks import BLUE, RED, Block, Chart, Series, Text
from feedermarket_core.views.drawing import drawing
from feedermarket_core.views.history import MOST_HINTS, Choice, History
from feedermarket_core.views.voltage_unit import LIMITS_NAME, voltage_unit
from feedermarket_core.views.why import split_price, why

_NO_PRICES = Text("There is no market, so no place has a price of its own: homes pay the upstream tariff.", "note")


def feeder(history: History, choice: Choice) -> Iterator[Block]:
    return _with_phases(history, choice) if history.setup.has_phases else _balanced(history, choice)


def _balanced(history: History, choice: Choice) -> Iterator[Block]:
    network, step = history.network, choice.step
    nodal = history.local_prices()
    if choice.node:
        name = choice.node
    elif _has_no_congestion_price(history):
        name = history.customers.nodes[customer.most_affected(history)[0]]
    else:
        name = network.point_names[_apart_from_root(history, nodal).argmax()]
    node, band = _node_index(history, name), (history.setup.feeder.v_min_pu, history.setup.feeder.v_max_pu)
    if isinstance(network, RadialNetwork):
        yield drawing(history, choice, node, band)
    has_prices, point = history.context.traits.has_prices, network.point_index.get(name)
    if has_prices and point is not None:
        yield why(history, split_price(history, step, point))
        yield _price(history, f"node {name}", nodal[:, point])
    yield _node_voltage(history, f"Voltage at node {name}", node, band)
    if not has_prices:
        yield _NO_PRICES
    elif point is None:
        yield Text(f"Nobody trades at node {name}, so it has no price. Pick a node with aggregators.", "note")


def _with_phases(history: History, choice: Choice) -> Iterator[Block]:
    network, step = history.context.phased_network, choice.step
    customers, prices = network.circuit.customers, history.local_prices()
    at = _chosen_customer(history, choice, _apart_from_root(history, prices))
    name = str(choice.node) if at is None else customers[at].bus
    node, levels = _node_index(history, name), phases.band_levels(history)
    yield drawing(history, choice, node, (levels[0], levels[-1]))
    has_prices = history.context.traits.has_prices
    if at is not None and has_prices:
        yield why(history, split_price(history, step, at))
    yield phases.voltage_profile(history, step)
    if at is not None:
        if has_prices:
            yield _price(history, f"customer {customers[at].name}", prices[:, at])
        seen, title = customer.voltage(history, at), f"Voltage at customer {customers[at].name}"
        axis = history.time_axis
        yield Chart("connection_voltage", title, axis, seen.y_label, seen.series, seen.levels, levels_name=LIMITS_NAME)
    yield _node_voltage(history, f"Voltage at node {name}, on the phase furthest from nominal", node, ())
    if at is None:
        yield Text(f"Node {name} has no customer. Pick a customer, or a node that has one.", "note")
    else:
        yield phases.connections_at(history, step, name)
    if not has_prices:
        yield _NO_PRICES


def _chosen_customer(history: History, choice: Choice, apart_c: Floats) -> int | None:
    """The index of the customer to show, or None where the chosen node has no customer.

    By default it is the one whose price is furthest from the root's, or with no such price the most affected.
    """
    if choice.connection:
        return history.customer_named(choice.connection)
    if not choice.node and _has_no_congestion_price(history):
        return customer.most_affected(history)[0]
    network = history.context.phased_network
    candidates = network.point_customer.tolist()
    if choice.node:
        here = [at for at, node in enumerate(history.customers.nodes) if node == choice.node]
        candidates = sorted(set(here) & set(candidates)) or here
    return max(candidates, key=lambda at: apart_c[at], default=None)


def _has_no_congestion_price(history: History) -> bool:
    """Whether no limit has a price in any step. It is false for the first release, which kept no table of customers."""
    return not history.setup.is_first_release and not len(history.column("limits", "step"))


def _apart_from_root(history: History, prices: Floats) -> Floats:
    """How far each place's energy prices, [steps, places], are from the root's over the run."""
    return np.abs(prices - history.column("prices", "energy_c_per_kwh")[:, None]).sum(axis=0)


def _node_index(history: History, name: str) -> int:
    nodes = history.network.nodes
    if name not in nodes:
        raise InputError(f"{name!r} is not a node of the feeder.{did_you_mean(name, nodes[:MOST_HINTS])}")
    return nodes.index(name)


def _price(history: History, place: str, prices: Floats) -> Chart:
    root = Series("At the root", history.column("prices", "energy_c_per_kwh"), BLUE, "dash")
    series = [Series(place[0].upper() + place[1:], prices, RED), root]
    return Chart("node_price", f"Energy price at {place}", history.time_axis, "Price (c/kWh)", series)


def _node_voltage(history: History, title: str, node: int, band_pu: tuple[float, ...]) -> Chart:
    unit = voltage_unit(history.setup, [history.network.nodes[node]])
    ac, linear = (unit.per_pu * history.by_step("voltages", name)[:, node] for name in ("v_ac_pu", "v_pu"))
    linear_name = "Linear model, before its AC correction" if history.context.corrects_bounds else "Linear model"
    series = [Series("AC power flow", ac, RED), Series(linear_name, linear, BLUE, "dash")]
    label, levels = f"Voltage ({unit.name})", unit.levels(band_pu)
    return Chart("node_voltage", title, history.time_axis, label, series, levels, levels_name=LIMITS_NAME)
