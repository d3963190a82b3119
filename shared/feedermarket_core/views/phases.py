"""The charts and tables that only a run with phases has."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.network.circuit import PHASES
from feedermarket_core.network.phased.nodes import DEAD_PU
from feedermarket_core.views.blocks import (
    BLACK,
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    Axis,
    Block,
    Chart,
    Series,
    Table,
    figure,
    line_look,
)
from feedermarket_core.views.drawing import cells_of
from feedermarket_core.views.history import History
from feedermarket_core.views.voltage_unit import LIMITS_NAME, voltage_unit
from feedermarket_core.views.words import counted, time_spans

_MOST_BANDS = 3
_MOST_TAPS = 12
_MOST_CONNECTIONS = 20
_MOST_IN_FULL = 3_000  # nodes, beyond which those that would be drawn on one spot are drawn as one
_SPOTS = 150, 75
_DISTRIBUTION_KV = 36.0


def band_levels(history: History) -> list[float]:
    """The lower and upper voltage limits, in pu, that most customers have."""
    bands = Counter(map(tuple, history.customers.band_pu.T.round(6).tolist()))
    return sorted({level for band, _ in bands.most_common(_MOST_BANDS) for level in band})


def voltage_profile(history: History, step: int) -> Chart:
    """Each phase's voltage against the distance from the root, with a stroke for each line."""
    tree, distance_ohm = history.tree, _line_distance_ohm(history)
    unit, series = voltage_unit(history.setup, tree.nodes), []
    for phase, colour in zip(PHASES, (BLUE, ORANGE, GREEN), strict=True):
        v_pu = history.by_step("voltages", f"v_{phase}_pu")[step]
        v_pu = np.where(v_pu > DEAD_PU, v_pu, np.nan)
        strokes = np.column_stack([tree.parent, 1 + np.arange(len(tree.parent))])
        strokes = strokes[np.isfinite(v_pu[strokes[:, 1]])]
        if not len(strokes):
            continue
        if len(v_pu) > _MOST_IN_FULL:
            _, first, spot = np.unique(cells_of(distance_ohm, v_pu, *_SPOTS), return_index=True, return_inverse=True)
            strokes = first[spot][strokes]
            strokes = np.unique(strokes[strokes[:, 0] != strokes[:, 1]], axis=0)
        path = np.column_stack([strokes, np.full(len(strokes), -1)]).ravel()  # -1 lifts the pen
        x, y = (np.append(values, np.nan)[path] for values in (distance_ohm, unit.per_pu * v_pu))
        labels = ["" if node < 0 else f"Node {tree.nodes[node]}" for node in path]
        series.append(Series(f"Phase {phase}", y, colour, x=x, labels=labels))
    series += _binding_voltages(history, step, distance_ohm, unit.per_pu)
    title = f"Voltage profile at {history.time_axis.names[step]}"
    axis = Axis("Line impedance from the root (Ω)", [], [])
    label, levels = f"AC voltage ({unit.name})", unit.levels(band_levels(history))
    return Chart("profile", title, axis, label, series, levels, levels_name=LIMITS_NAME)


def _line_distance_ohm(history: History) -> Floats:
    """[nodes]: each line counts at its own voltage level, so that the distance grows with length.

    A transformer adds nothing, and nor does the transmission grid above the customers.
    """
    tree, circuit = history.tree, history.context.phased_network.circuit
    kv_of = {bus.name: bus.base_volts * 3**0.5 / 1e3 for bus in circuit.buses}
    kv = np.array([kv_of[node] for node in tree.nodes])
    highest_kv = max(_DISTRIBUTION_KV, *(kv_of[customer.bus] for customer in circuit.customers))
    counts = np.isclose(kv[tree.parent], kv[1:], rtol=0.02) & (kv[1:] <= highest_kv)
    return tree.along_paths(counts * np.hypot(tree.r_ohm, tree.x_ohm) * (kv[1:] / tree.feeder.base_kv) ** 2)


def _binding_voltages(history: History, step: int, distance_ohm: Floats, per_pu: float) -> Iterator[Series]:
    limits = [history.network.constraints[at] for at in history.priced(step)[0]]
    if limits := [limit for limit in limits if not limit.is_thermal]:
        v_pu = [
            history.by_step("connections", f"{limit.kind}_pu")[step, history.customer_index[limit.element]]
            for limit in limits
        ]
        x = distance_ohm[[history.tree.node_index[limit.node] for limit in limits]]
        labels = [f"Customer {limit.element}, phase {limit.phase}" for limit in limits]
        yield Series("Limit binds", per_pu * np.array(v_pu), BLACK, "points", x=x, labels=labels)


def unbalance(history: History) -> Iterator[Chart]:
    if history.summary()["unbalance"]:
        worst_pct = np.fmax.reduce(history.by_step("voltages", "unbalance_pct"), axis=1)
        series = [Series("Negative over positive sequence, at the worst node", worst_pct, PURPLE)]
        yield Chart("unbalance", "Voltage unbalance", history.time_axis, "Unbalance (%)", series, names_its_line=True)


def controls(history: History, step: int) -> Iterator[Block]:
    """The taps over time, and a table of all regulators and switched capacitors."""
    circuit, axis = history.context.phased_network.circuit, history.time_axis
    if not circuit.controls:
        return
    settings = history.by_step("controls", "setting").T
    changes = np.count_nonzero(np.diff(settings), axis=1)
    taps = len(circuit.regulators)
    if taps:
        shown = np.sort(np.argsort(-changes[:taps], kind="stable")[:_MOST_TAPS])
        series = [Series(circuit.controls[at].name, settings[at], *line_look(n)) for n, at in enumerate(shown)]
        title = "Regulators' taps" + (f": the {len(shown)} of {taps} that move most" if len(shown) < taps else "")
        yield Chart("taps", title, axis, "Tap (pu)", series, names_its_line=True)
    rows = []
    for at, (control, setting) in enumerate(zip(circuit.controls, settings, strict=True)):
        if at < taps:
            now, over_run = f"{setting[step]:.5f} pu", f"{setting.min():.5f} to {setting.max():.5f} pu"
        else:
            now, steps_on = "on" if setting[step] else "off", np.flatnonzero(setting).tolist()
            over_run = f"on {time_spans(steps_on, history.setup)}" if steps_on else "off throughout"
        rows.append((control.name, now, over_run, str(changes[at])))
    columns = "Element", f"At {axis.names[step]}", "Over the run", "Changes"
    yield Table("controls", "Regulators and switched capacitors", columns, rows, 3)


def connections_at(history: History, step: int, node: str) -> Table:
    """The customers of one node, side by side."""
    customers = history.context.phased_network.circuit.customers
    here = [at for at, customer in enumerate(customers) if customer.bus == node]
    in_market, p_kw, low, high, price = (
        history.by_step("connections", name)[step]
        for name in ("in_market", "p_kw", "v_min_volts", "v_max_volts", "energy_c_per_kwh")
    )
    rows: list[tuple[str, ...]] = [
        (
            customers[at].name,
            customers[at].all_phases,
            "yes" if in_market[at] else "no",
            figure(p_kw[at]),
            " to ".join(dict.fromkeys([figure(low[at], 1), figure(high[at], 1)])),
            figure(price[at], 3),
        )
        for at in here[:_MOST_CONNECTIONS]
    ]
    lead = f"The first {len(rows)} of {counted(len(here), 'customer')}." if len(rows) < len(here) else ""
    columns = ["Customer", "Phases", "In the market", "Export (kW)", "Voltage (V)", "Price (c/kWh)"]
    if not history.context.traits.has_prices:
        columns, rows = ["Customer", "Phases", "Has limits", *columns[3:-1]], [row[:-1] for row in rows]
    return Table("connections", f"Customers at node {node}, {history.time_axis.names[step]}", columns, rows, 3, lead)
