"""The drawing of the feeder in one step."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.network.tree import Tree
from feedermarket_core.record.network_summary import NOTICEABLE_PU
from feedermarket_core.views.blocks import Drawing
from feedermarket_core.views.history import Choice, History
from feedermarket_core.views.voltage_unit import voltage_unit

_MOST_IN_FULL = 5_000  # nodes, beyond which those that would be drawn on one spot are drawn as one
_SPOTS = 100, 50
_LEAST_PRICE_RANGE_C_PER_KWH = 0.1  # of the colour scale, so that rounding errors get no colours of their own


def drawing(history: History, choice: Choice, chosen: int, band_pu: tuple[float, float]) -> Drawing:
    tree = history.tree
    index = tree.node_index
    if choice.colour == "price":
        prices = history.by_step("nodes", "energy_c_per_kwh")[choice.step]
        label = "Price (c/kWh)" if history.context.traits.has_prices else "Import tariff (c/kWh)"
        value = np.full(len(tree.nodes), np.nan)
        value[[index[name] for name in history.market_nodes.names]] = prices
        ends = prices.min(), max(prices.max(), prices.min() + _LEAST_PRICE_RANGE_C_PER_KWH)
    else:
        unit = voltage_unit(history.setup, tree.nodes)
        value = unit.per_pu * history.by_step("voltages", "v_ac_pu")[choice.step]
        label, ends = f"AC voltage ({unit.name})", (unit.per_pu * band_pu[0], unit.per_pu * band_pu[1])
    priced = [history.network.constraints[at] for at in history.priced(choice.step)[0]]
    nodes = [index[constraint.node] for constraint in priced if not constraint.is_thermal]
    # A rated shunt at the root has no line to mark.
    lines = [index[constraint.node] - 1 for constraint in priced if constraint.is_thermal and index[constraint.node]]
    title = f"The feeder at {history.time_axis.names[choice.step]}"
    if history.setup.has_phases and choice.colour != "price":
        title += ", by each node's phase furthest from nominal"
    x, y = _layout(tree)
    whole = Drawing("feeder", title, tree.nodes, x, y, tree.parent.tolist(), value, label, ends, nodes, lines, chosen)
    if not nodes and (outside := _nodes_outside_limits(history, choice.step)):
        whole = replace(whole, marked_nodes=outside, marked_nodes_name="Outside its voltage limits")
    return whole if len(tree.nodes) <= _MOST_IN_FULL else _thinned(whole, tree)


def _nodes_outside_limits(history: History, step: int) -> list[int]:
    """The nodes at which a customer's AC voltage is outside its limits."""
    customers = history.customers
    lowest_pu, highest_pu = customers.voltages_pu(history.steps, history.column)
    is_outside = customers.outside_pu(lowest_pu[step], highest_pu[step])[customers.place] > NOTICEABLE_PU
    return sorted({history.tree.node_index[customers.nodes[at]] for at in np.flatnonzero(is_outside)})


def cells_of(x: Floats, y: Floats, columns: int, rows: int) -> Ints:
    """Each point's cell in a grid over all of them, or -1 where its y is NaN."""
    is_known = np.isfinite(y)
    column, row = (
        np.rint((count - 1) * (along - along.min()) / (np.ptp(along) or 1.0))
        for along, count in ((x[is_known], columns), (y[is_known], rows))
    )
    cells = np.full(len(x), -1)
    cells[is_known] = column * rows + row
    return cells


def _thinned(whole: Drawing, tree: Tree) -> Drawing:
    """Of the nodes that would be drawn on one spot, keeps that nearest the root. Marked and extreme nodes all stay."""
    spot = cells_of(whole.x, whole.y, *_SPOTS)
    staying = [*whole.marked_nodes, *(line + 1 for line in whole.marked_lines), whole.chosen or 0]
    if np.isfinite(whole.value).any():
        staying += [int(np.nanargmin(whole.value)), int(np.nanargmax(whole.value))]
    spot[staying] = -1 - np.array(staying)
    first: dict[int, int] = {}
    for node in (0, *(line + 1 for line in tree.lines_from_the_root)):
        first.setdefault(int(spot[node]), node)
    kept, place_of_spot = np.array(list(first.values())), {each: at for at, each in enumerate(first)}
    place = [place_of_spot[each] for each in spot.tolist()]
    return replace(
        whole,
        title=f"{whole.title}: {len(kept):,} of its {len(spot):,} nodes",
        names=[whole.names[node] for node in kept],
        x=whole.x[kept],
        y=whole.y[kept],
        parent=[place[whole.parent[node - 1]] for node in kept[1:]],
        value=whole.value[kept],
        marked_nodes=[place[node] for node in whole.marked_nodes],
        marked_lines=[place[line + 1] - 1 for line in whole.marked_lines],
        chosen=place[whole.chosen or 0],
    )


@lru_cache(maxsize=1)
def _layout(tree: Tree) -> tuple[Floats, Floats]:
    """Each node's x and y: from the feeder's file, or else left to right with the longest branch straight on."""
    positions = {site.node: site.position for site in tree.feeder.sites if site.position}
    least_share = 0.2 if tree.feeder.circuit else 0.5  # a circuit keeps its service lines, which seldom have positions
    if len(set(positions.values())) > least_share * len(tree.nodes):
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
