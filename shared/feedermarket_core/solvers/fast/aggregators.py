"""A fleet's bounded variables, and problem (4).

Threads share the work in blocks of aggregators that have the same connection point. Each block adds up its results
separately, so the number of threads cannot change the order of a sum.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, contiguous
from feedermarket_core.model.charges import Charges
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import LocalPrices, Plan, Window
from feedermarket_core.solvers.fast import barrier, passes
from feedermarket_core.solvers.fast.barrier import FIELDS, LIN
from feedermarket_core.solvers.fast.threads import MOST_THREADS, share_out

_BLOCK_SIZE = 32
_LEAST_SHARE = 24  # aggregators. Fewer are not worth waking a thread for


class FleetVariables:
    """For problem (6): every aggregator's variables and Riccati factors in one array, cut into blocks for threads."""

    def __init__(self, window: Window) -> None:
        self._window, fleet = window, window.fleet
        self.has_purchase = window.charges is not None
        sizes = _sizes(fleet, self.has_purchase)
        size = sizes.sum(axis=1)
        self.layout, self.memory = _layout(fleet, sizes, np.cumsum(size) - size), _aligned(size.sum())
        self.bound_count = 2 * int(sizes[:, 0].sum()) // FIELDS
        self.gains, _ = _units(fleet, window.step_hours)

        self.order = np.argsort(window.point, kind="stable")
        count, point = len(fleet), window.point[self.order]
        first = np.flatnonzero((np.arange(count) - np.searchsorted(point, point)) % _BLOCK_SIZE == 0)
        self.blocks = np.column_stack([first, np.append(first[1:], count), point[first]])
        middles = self.blocks[:, :2].mean(axis=1)
        self._cuts = sorted(set(np.searchsorted(middles, _cuts(count)).tolist()))

    def each_block(self, work: Callable[..., None], *arguments: Any) -> None:
        """Call `work(memory, layout, order, blocks, start, stop, *arguments)` in threads that share out the blocks."""
        cuts, shared = self._cuts, (self.memory, self.layout, self.order, self.blocks)
        share_out(lambda part: work(*shared, cuts[part], cuts[part + 1], *arguments), len(cuts) - 1)

    def start(self, point_price: Floats, scales: Floats, least_mu: float | None) -> Floats:
        """Set up the first iterate, and return its p [N, T].

        That is each aggregator's central point at `least_mu`, or with None a cold start. `point_price` [K, T] is in
        cents per kW and step, and `scales` is one row of those of `passes`.
        """
        window = self._window
        p_kw = np.empty(window.fleet.net_supply_kw.shape)
        for batch, fleet in window.fleet.batches():
            trades = _market_trades(fleet, window.step_hours, window.charges)
            inputs = _inputs(fleet, window.step_hours, window.lost_load_c_per_kwh, trades)
            prices = contiguous(point_price[window.point[batch]]), np.tile(scales, (len(fleet), 1))
            aim = (0.0, 0) if least_mu is None else (least_mu, barrier.MOST_ITERATIONS)
            by_aggregator = np.empty((2, len(fleet), fleet.steps))
            _solve_each(self.memory, self.layout[batch], *inputs, *prices, *aim, np.zeros((0, 0, 0)), by_aggregator)
            p_kw[batch] = by_aggregator[0]
        return p_kw

    def spill(self, point_kw: Floats, mu: float) -> None:
        """After a warm `start`: the aggregators at each point spill `point_kw` [K, T] more, in equal parts."""
        point = self._window.point
        at_point = np.maximum(np.bincount(point, minlength=len(point_kw)), 1)
        passes.spill(
            self.memory, self.layout, contiguous(point, np.int64), contiguous(point_kw / at_point[:, None]), mu
        )


def _cuts(count: int) -> Ints:
    """Where each thread's share of so many aggregators begins, and where the last ends."""
    threads = max(1, min(MOST_THREADS, count // _LEAST_SHARE))
    return np.arange(threads + 1) * count // threads


def _solve_each(memory: Floats, layout: Ints, *arguments: Any) -> None:
    cuts = _cuts(len(layout)).tolist()
    share_out(lambda part: passes.solve_each(memory, layout, cuts[part], cuts[part + 1], *arguments), len(cuts) - 1)


def _sizes(fleet: Fleet, has_purchase: bool) -> Ints:
    """[N, 2]: the floats of each aggregator's variables, and of its Riccati factors."""
    stores = fleet.storage_count.astype(np.int64)
    kinds = (4 if fleet.is_physical else 2) * stores + 3 + has_purchase
    return fleet.steps * np.column_stack([FIELDS * kinds, 2 * stores**2])


def _layout(fleet: Fleet, sizes: Ints, offset: Ints) -> Ints:
    return np.column_stack([fleet.storage_count.astype(np.int64), offset, offset + sizes[:, 0]])


def _aligned(size: int) -> Floats:
    """An empty array that starts at a cache line, so that no vector load has to read two."""
    memory = np.empty(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size]


def _units(fleet: Fleet, step_hours: float) -> tuple[Floats | None, Floats]:
    """The `gains` of `physical`, and the kWh in a unit of x, [S, T] or [S, 1]."""
    if not fleet.is_physical:
        return None, fleet.efficiency[:, None] * step_hours
    retained = fleet.physics.retention[:, None] ** np.arange(1, fleet.steps + 1)
    discharge_gain = fleet.physics.discharge_factor / fleet.efficiency
    gains = np.array([1 / retained, discharge_gain[:, None] / retained])
    return gains, fleet.efficiency[:, None] * step_hours * retained


def _inputs(fleet: Fleet, step_hours: float, lost_load_c_per_kwh: Floats | float, trades: Floats) -> tuple[Any, ...]:
    """The fleet as `passes.solve_each` takes it."""
    gains, unit_kwh = _units(fleet, step_hours)
    most_spill = fleet.net_supply_kw + fleet.sheddable_kw - fleet.p_min_kw[:, None] - fleet.by_owner(fleet.u_min_kw)
    # Every variable needs two bounds, so spill gets an upper one that cannot bind.
    of_steps = np.array([fleet.net_supply_kw, fleet.sheddable_kw, 2 * np.abs(most_spill) + 1], float, order="C")
    lost_load = np.full(fleet.steps, step_hours) * lost_load_c_per_kwh
    return gains, fleet.first_storage, of_steps, trades, _storage_variables(fleet, step_hours, unit_kwh), lost_load


def _market_trades(fleet: Fleet, step_hours: float, charges: Charges | None) -> Floats:
    """[kinds, 5, N, T]: VALUE, LOW, HIGH, QUAD and LIN of p in (6), or with charges of the sale and the purchase."""
    p_range = fleet.p_range_kw()
    kinds: list[tuple[Any, ...]] = [(0.0, *p_range, 0.0, 0.0)]
    if charges is not None:
        kinds = [
            (0.0, *np.maximum(p_range, 0), 0.0, step_hours * charges.export_c_per_kwh),
            (0.0, *np.minimum(p_range, 0), 0.0, -step_hours * charges.import_c_per_kwh),
        ]
    return _stacked(kinds, fleet.net_supply_kw.shape)


def _own_trades(fleet: Fleet, local_prices: LocalPrices) -> Floats:
    """As `_market_trades`, for (4). The purchase's cost is what its price adds to that of a sale.

    A stiffness applies to the sale and to the purchase apart. That is exact, since one of them is then zero.
    """
    step_hours, stiffness = local_prices.step_hours, local_prices.stiffness
    (sale_price, *p_range), *purchases = local_prices.trades(fleet)
    quad = 0.0 if stiffness is None else step_hours * stiffness[0]
    kinds = [(0.0, *p_range, quad, 0.0)]
    kinds += [(0.0, low_kw, high_kw, quad, step_hours * (sale_price - price)) for price, low_kw, high_kw in purchases]
    return _stacked(kinds, fleet.net_supply_kw.shape)


def _storage_variables(fleet: Fleet, step_hours: float, unit_kwh: Floats) -> Floats:
    """[kinds, 5, S, T]: VALUE, LOW, HIGH, QUAD and LIN of u and x, and for physical storage of discharge and missed."""
    wear = 2 * fleet.wear_weight[:, None]
    u_range: Any = fleet.u_min_kw, fleet.u_max_kw
    idle_kwh = fleet.x0_kwh[:, None]
    physical_kinds: list[tuple[Any, ...]] = []
    if fleet.is_physical:
        idle_kwh = fleet.stored_kwh(np.zeros_like(fleet.u_min_kw), step_hours)
        physical_kinds = [
            (0.0, *np.minimum(u_range, 0), wear, 0.0),
            (0.0, 0.0, fleet.most_missed_kwh / unit_kwh, 0.0, fleet.physics.missed_c_per_kwh[:, None] * unit_kwh),
        ]
        u_range = np.maximum(u_range, 0)
    x_idle, x_min, x_max = (
        (x_kwh - fleet.target_kwh[:, None]) / unit_kwh
        for x_kwh in (idle_kwh, fleet.floor_kwh, fleet.band_kwh()[1][:, None])
    )
    kinds = [
        (0.0, *u_range, wear, 0.0),
        (x_idle, x_min, x_max, 2 * fleet.later_state_weight() * unit_kwh**2, 0.0),
        *physical_kinds,
    ]
    storages = _stacked(kinds, fleet.u_min_kw.shape)
    storages[1, LIN, :, -1] -= fleet.filled("end_value_c_per_kwh") * unit_kwh[:, -1]
    return storages


def _stacked(kinds: Sequence[tuple[Any, ...]], shape: tuple[int, ...]) -> Floats:
    """[kinds, 5, *shape], from the five fields of each kind, which are broadcast."""
    stacked = np.empty((len(kinds), 5, *shape))
    for kind, fields in enumerate(kinds):
        for field, values in enumerate(fields):
            stacked[kind, field] = values
    return stacked


def respond(fleet: Fleet, local_prices: LocalPrices) -> Plan:
    """Solve problem (4) for each aggregator at its nodal price. No aggregator's answer depends on the others."""
    step_hours = local_prices.step_hours
    inputs = _inputs(fleet, step_hours, local_prices.lost_load_c_per_kwh, _own_trades(fleet, local_prices))
    price = contiguous(local_prices.energy_c_per_kwh * step_hours)
    # Each aggregator is finished before the next begins, so those of one thread share their memory.
    sizes, cuts = _sizes(fleet, local_prices.import_c_per_kwh is not None), _cuts(len(fleet))
    size, thread = sizes.sum(axis=1).max(), np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
    memory, layout = _aligned(size * (len(cuts) - 1)), _layout(fleet, sizes, size * thread)
    by_storage, by_aggregator = np.zeros((3, *fleet.u_min_kw.shape)), np.empty((2, *price.shape))
    aim = _scales(fleet, local_prices, price), 0.0, barrier.MOST_ITERATIONS
    _solve_each(memory, layout, *inputs, price, *aim, by_storage, by_aggregator)

    (u_kw, stored_value, missed), (_, unit_kwh) = by_storage, _units(fleet, step_hours)
    from_then_on = np.cumsum(stored_value[:, ::-1], axis=1)[:, ::-1]
    u_kw = np.clip(u_kw, fleet.u_min_kw, fleet.u_max_kw)
    missed_kwh = np.clip(missed * unit_kwh, 0, fleet.most_missed_kwh)
    return Plan(u_kw, by_aggregator[1] / step_hours, from_then_on / unit_kwh, missed_kwh)


def _scales(fleet: Fleet, local_prices: LocalPrices, price: Floats) -> Floats:
    """[N, 5]: each aggregator's scales, as in `passes`. `price` is in cents per kW and step."""
    step_hours = local_prices.step_hours
    power = np.abs(fleet.net_supply_kw).max(axis=1) + fleet.by_owner((fleet.u_max_kw - fleet.u_min_kw).max(axis=1)) / 8
    power[power == 0] = 1.0
    least_wear = np.full(len(fleet), np.inf)
    np.minimum.at(least_wear, fleet.owner, 2 * fleet.wear_weight)
    unit_kwh = fleet.efficiency * step_hours
    charge_value = 2 * fleet.later_state_weight().sum(axis=1) * np.abs(fleet.target_kwh - fleet.x0_kwh) * unit_kwh
    charge_value += fleet.filled("end_value_c_per_kwh") * unit_kwh
    largest_price = np.abs(price).max(axis=1)
    if local_prices.import_c_per_kwh is not None:
        largest_price = np.maximum(largest_price, step_hours * local_prices.import_c_per_kwh.max(axis=1))
    price_scale = largest_price + power * fleet.by_owner(fleet.wear_weight) + fleet.by_owner(charge_value) / 4
    price_scale = np.maximum(price_scale, step_hours * local_prices.price_unit_c_per_kwh / 10)
    return np.stack([power, price_scale, np.minimum(price_scale, least_wear * power), power, price_scale], axis=1)
