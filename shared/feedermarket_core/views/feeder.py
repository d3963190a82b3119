"""The feeder in one step, and why a node's price is what it is."""

from collections.abc import Iterator

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.network.radial import RadialNetwork
from feedermarket_core.network.tree import Tree
from feedermarket_core.views.blocks import BLUE, RED, Block, Chart, Drawing, Series, Table, Text, adding_up, figure
from feedermarket_core.views.history import Choice, History
from feedermarket_core.views.words import limit_in_words

_NEAR_C_PER_KWH = 2e-3


def feeder(history: History, choice: Choice) -> Iterator[Block]:
    network, step = history.network, choice.step
    nodal, root = history.by_step("nodes", "energy_c_per_kwh"), history.column("prices", "energy_c_per_kwh")
    name = choice.node or network.point_names[np.abs(nodal - root[:, None]).sum(axis=0).argmax()]
    if name not in network.nodes:
        raise InputError(f"{name!r} is not a node of the feeder.{did_you_mean(name, network.nodes)}")
    node = network.nodes.index(name)
    if isinstance(network, RadialNetwork):
        yield _drawing(history, network, choice, node)
    if name in network.point_names:
        point = network.point_names.index(name)
        yield _why(history, step, point)
        series = [Series(f"Node {name}", nodal[:, point], RED), Series("At the root", root, BLUE, "dash")]
        yield Chart("node_price", f"Energy price at node {name}", history.time_axis, "Price (c/kWh)", series)
    else:
        yield Text(f"Nobody trades at node {name}, so it has no price. Pick a node with aggregators.", "note")
    series = [
        Series("AC", history.by_step("voltages", "v_ac_pu")[:, node], RED),
        Series("Linear model", history.by_step("voltages", "v_pu")[:, node], BLUE, "dash"),
    ]
    band = history.setup.feeder.v_min_pu, history.setup.feeder.v_max_pu
    yield Chart("node_voltage", f"Voltage at node {name}", history.time_axis, "Voltage (pu)", series, band)


def _priced(history: History, step: int) -> tuple[list[int], Floats]:
    """The constraints that have a price in a step, as indices, and their prices."""
    now = history.column("limits", "step") == step
    indices = [history.network.constraint_index[name] for name in history.column("limits", "limit")[now]]
    return indices, history.column("limits", "price_c_per_unit")[now]


def _drawing(history: History, network: RadialNetwork, choice: Choice, chosen: int) -> Drawing:
    if choice.colour == "price":
        over_run, label = history.by_step("nodes", "energy_c_per_kwh"), "Price (c/kWh)"
        value = np.full(len(network.nodes), np.nan)
        value[network.point_node] = over_run[choice.step]
        ends = over_run.min(), max(over_run.max(), over_run.min() + 0.01)
    else:
        value, label = history.by_step("voltages", "v_ac_pu")[choice.step], "AC voltage (pu)"
        ends = network.feeder.v_min_pu, network.feeder.v_max_pu
    index = network.tree.node_index
    priced = [network.constraints[at] for at in _priced(history, choice.step)[0]]
    nodes = [index[constraint.element] for constraint in priced if not constraint.is_thermal]
    lines = [index[constraint.element] - 1 for constraint in priced if constraint.is_thermal]
    title = f"The feeder at {history.time_axis.names[choice.step]}"
    x, y = _layout(network.tree)
    return Drawing(
        "feeder", title, network.nodes, x, y, network.tree.parent.tolist(), value, label, ends, nodes, lines, chosen
    )


def _layout(tree: Tree) -> tuple[Floats, Floats]:
    """Each node's x and y: from the feeder's file, or else left to right with the longest branch straight on."""
    positions = {site.node: site.position for site in tree.feeder.sites if site.position}
    if 2 * len(set(positions.values())) > len(tree.nodes):
        placed = np.array([positions.get(name, next(iter(positions.values()))) for name in tree.nodes])
        for line in tree.lines_from_the_root:
            placed[line + 1] = positions.get(tree.nodes[line + 1], placed[tree.parent[line]])
        return placed[:, 0], placed[:, 1]
    order = tree.lines_from_the_root
    x, y, height = np.zeros((3, len(tree.nodes)))
    children: list[list[int]] = [[] for _ in tree.nodes]
    for line in reversed(order):
        height[tree.parent[line]] = max(height[tree.parent[line]], height[line + 1] + 1)
        children[tree.parent[line]].append(line + 1)
    waiting, row = [0], 0
    while waiting:
        node = waiting.pop()
        y[node] = -row
        x[children[node]] = x[node] + 1
        waiting += sorted(children[node], key=lambda child: height[child])
        if not children[node]:
            row += 1
    return x, y


def _why(history: History, step: int, point: int) -> Table:
    """The table that splits a node's price into the price at the root and each constraint's part."""
    network, hours = history.network, history.setup.step_hours
    priced, price_c = _priced(history, step)
    constraints = [network.constraints[at] for at in priced]
    energy, reactive = (
        np.append(history.column("prices", column)[step], -price_c * per_unit[priced, point] / hours)
        for column, per_unit in (("energy_c_per_kwh", network.per_kw), ("reactive_c_per_kvarh", network.per_kvar))
    )
    node = network.point_names[point]
    energy_parts = adding_up(energy, 3)
    lead = f"Energy is worth {energy_parts[0]} c/kWh at the root: {_cause(history, step)}. "
    if np.abs(energy[1:]).max(initial=0) < 5e-4:
        lead += f"No priced limit depends on what node {node} sells, so its price is the same."
    else:
        most = int(np.abs(energy[1:]).argmax())
        effect = "uses up more of {}, which costs {}" if energy[1 + most] < 0 else "relieves {}, which earns {}"
        effect = effect.format(limit_in_words(constraints[most]), energy_parts[1 + most].lstrip("-"))
        lead += f"A kWh sold at node {node} {effect} c. With every limit counted, it earns {energy_parts[-1]} c."
    labels = ["At the root", *(f"T{limit_in_words(constraint)[1:]}" for constraint in constraints), f"At node {node}"]
    table = list(zip(labels, energy_parts, adding_up(reactive, 3), strict=True))
    return Table("why", "Why this price?", ("Part", "Energy (c/kWh)", "Reactive (c/kvarh)"), table, 1, lead)


def _cause(history: History, step: int) -> str:
    """Why energy has its price at the root, in words: what supplies or takes the marginal kWh."""
    setup, price = history.setup, history.column("prices", "energy_c_per_kwh")[step]
    if not history.context.traits.has_prices:
        return "there is no market, and that is the import tariff"
    if setup.upstream:
        bought_kw = history.column("prices", "upstream_kw")[step]
        if bought_kw > 0 and abs(price - setup.upstream.import_c_per_kwh[step]) < _NEAR_C_PER_KWH:
            return f"the feeder imports {figure(bought_kw, 0)} kW at that tariff"
        if bought_kw < 0 and abs(price - setup.upstream.export_c_per_kwh[step]) < _NEAR_C_PER_KWH:
            return f"the feeder exports {figure(-bought_kw, 0)} kW at that tariff"
    if abs(price - setup.lost_load_c_per_kwh) < _NEAR_C_PER_KWH:
        return "there is not enough for all load, and that is the cost of shedding it"
    if abs(price) < _NEAR_C_PER_KWH:
        return "there is more than can be used or stored"
    return "at that price, what storages choose to charge and discharge just balances the feeder"
