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
from feedermarket_core.model.window import LocalPrices, Plan
from feedermarket_core.solvers.fast import barrier, passes
from feedermarket_core.solvers.fast.barrier import FIELDS, LIN
from feedermarket_core.solvers.fast.threads import MOST_THREADS, share_out

_BLOCK_SIZE = 32
_LEAST_SHARE = 24  # aggregators. Fewer are not worth waking a thread for


class FleetVariables:
    """The variables and Riccati factors of every aggregator in one array, and the blocks that threads work on.

    `point` [N] is each aggregator's connection point, and `lost_load` is in c/kWh. `trades` comes from
    `market_trades` for problem (6), and from `_own_trades` for problem (4). There each aggregator is finished before
    the next begins, so with `keeps_all` false those of one thread share their memory.
    """

    def __init__(
        self,
        fleet: Fleet,
        point: Ints,
        step_hours: float,
        lost_load: Floats | float,
        trades: Floats,
        keeps_all: bool = True,
    ) -> None:
        self.fleet, self._step_hours, self._trades = fleet, step_hours, trades
        self._lost_load = np.full(fleet.steps, step_hours) * lost_load
        self.has_purchase = len(trades) > 1
        self._divide(point)

        steps, stores = fleet.steps, fleet.storage_count.astype(np.int64)
        variable_count = ((4 if fleet.is_physical else 2) * stores + 2 + len(trades)) * steps
        sizes = np.stack([FIELDS * variable_count, steps * 2 * stores**2], axis=1)
        size = sizes.sum(axis=1)
        if keeps_all:
            offset = np.cumsum(size) - size
        else:
            offset, ends = np.empty(len(fleet), np.int64), self.blocks[np.array(self._cuts[1:]) - 1, passes.STOP]
            offset[self.order] = size.max() * np.searchsorted(ends, np.arange(len(fleet)), side="right")
        self.layout = np.column_stack([stores, offset, offset + sizes[:, 0]])
        self.memory = _aligned((offset + size).max())
        self.bound_count = 2 * int(variable_count.sum())

        retained = np.ones((1, 1))
        self.gains = None  # see `physical`
        if fleet.is_physical:
            retained = fleet.physics.retention[:, None] ** np.arange(1, steps + 1)
            discharge_gain = fleet.physics.discharge_factor / fleet.efficiency
            self.gains = np.array([1 / retained, discharge_gain[:, None] / retained])
        self.unit_kwh = fleet.efficiency[:, None] * step_hours * retained  # of x, [S, T] or [S, 1]

    def _divide(self, point: Ints) -> None:
        """Sort the aggregators into blocks, and cut the blocks into a run for each thread."""
        count = len(point)
        self.order = np.argsort(point, kind="stable")
        sorted_point = point[self.order]
        place_at_point = np.arange(count) - np.searchsorted(sorted_point, sorted_point)
        first = np.flatnonzero(place_at_point % _BLOCK_SIZE == 0)
        self.blocks = np.column_stack([first, np.append(first[1:], count), sorted_point[first]])
        threads = max(1, min(MOST_THREADS, count // _LEAST_SHARE))
        middles = self.blocks[:, :2].mean(axis=1)
        self._cuts = sorted(set(np.searchsorted(middles, np.arange(threads + 1) * count / threads).tolist()))

    def each_block(self, work: Callable[..., None], *arguments: Any) -> None:
        """Call `work(memory, layout, order, blocks, start, stop, *arguments)` in threads that share out the blocks."""
        cuts, shared = self._cuts, (self.memory, self.layout, self.order, self.blocks)
        share_out(lambda part: work(*shared, cuts[part], cuts[part + 1], *arguments), len(cuts) - 1)

    def start(self, price: Floats, scales: Floats, least_mu: float | None) -> Floats:
        """Set up the first iterate of (6), and return its p [N, T].

        That is each aggregator's central point at `least_mu`, or with None a cold start. `price` [N, T] is in cents
        per kW and step, and `scales` is as in `passes`.
        """
        most_iterations, by_aggregator = 0 if least_mu is None else barrier.MOST_ITERATIONS, np.empty((2, *price.shape))
        self._solve_each(
            contiguous(price), scales, least_mu or 0.0, most_iterations, np.zeros((0, 0, 0)), by_aggregator
        )
        return by_aggregator[0]

    def solve(self, price: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """Solve (4). Returns `passes.solve_each`'s results by storage, and the dual of the supply equation [N, T]."""
        by_storage, by_aggregator = np.zeros((3, *self.fleet.u_min_kw.shape)), np.empty((2, *price.shape))
        self._solve_each(price, scales, 0.0, barrier.MOST_ITERATIONS, by_storage, by_aggregator)
        return by_storage, by_aggregator[1]

    def _solve_each(self, *arguments: Any) -> None:
        fleet = self.fleet
        most_spill = fleet.net_supply_kw + fleet.sheddable_kw - fleet.p_min_kw[:, None] - fleet.by_owner(fleet.u_min_kw)
        # Every variable needs two bounds, so spill gets an upper one that cannot bind.
        of_steps = np.array([fleet.net_supply_kw, fleet.sheddable_kw, 2 * np.abs(most_spill) + 1], float)
        data = of_steps, self._trades, _storage_variables(fleet, self._step_hours, self.unit_kwh), self._lost_load
        self.each_block(passes.solve_each, self.gains, fleet.first_storage, *data, *arguments)


def _aligned(size: int) -> Floats:
    """An empty array that starts at a cache line, so that no vector load has to read two."""
    memory = np.empty(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size]


def market_trades(fleet: Fleet, step_hours: float, charges: Charges | None) -> Floats:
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
    """As `market_trades`, for (4). The purchase's cost is what its price adds to that of a sale.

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
    one_point = np.zeros(len(fleet), np.int64)
    trades = _own_trades(fleet, local_prices)
    variables = FleetVariables(fleet, one_point, step_hours, local_prices.lost_load_c_per_kwh, trades, keeps_all=False)
    price = contiguous(local_prices.energy_c_per_kwh * step_hours)
    (u_kw, stored_value, missed), supply_value = variables.solve(price, _scales(fleet, local_prices, price))
    from_then_on = np.cumsum(stored_value[:, ::-1], axis=1)[:, ::-1]
    u_kw = np.clip(u_kw, fleet.u_min_kw, fleet.u_max_kw)
    missed_kwh = np.clip(missed * variables.unit_kwh, 0, fleet.most_missed_kwh)
    return Plan(u_kw, supply_value / step_hours, from_then_on / variables.unit_kwh, missed_kwh)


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
