"""A fleet's bounded variables, the compiled loops over them, and problem (4).

Each aggregator's variables lie together, so that a whole pass over one aggregator stays in the processor's first cache.
Threads share the work in blocks of aggregators that have the same connection point. Each block adds up its results
separately, so the number of threads cannot change the order of a sum.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, contiguous
from feedermarket_core.base.jit import inner, kernel
from feedermarket_core.model.charges import Charges
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import LocalPrices, Plan
from feedermarket_core.solvers.fast import barrier, physical, riccati, tariff
from feedermarket_core.solvers.fast.barrier import DIRECTION, FIELDS, LIN, RESIDUAL, VALUE
from feedermarket_core.solvers.fast.riccati import SHED, SPILL, P, U

_BLOCK_SIZE = 32
# The tolerance on a response's μ is divided by this. Where a bound holds with no multiplier, power is off by about √μ,
# and one home alone may fill a constraint that is certified to 1e-4 kW.
_STRICTNESS = 1e3
_THREADS = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)
_pool = ThreadPoolExecutor(_THREADS, thread_name_prefix="solver")

# Columns of `layout` [N, 3]: an aggregator's number of storages, and where its two arrays start in `memory`.
STORES, VARIABLES_AT, FACTORS_AT = range(3)
# Columns of `blocks` [B, 3]: a block is the aggregators order[FIRST:STOP], which stand at POINT.
FIRST, STOP, POINT = range(3)
# The phases of `run_phase`.
START, PREDICT, CORRECT, RATIO_TEST = range(4)


class FleetVariables:
    """The variables and Riccati factors of every aggregator in one array, and the blocks that threads work on.

    `point` [N] is each aggregator's connection point, and `lost_load` is in c/kWh. `trades` comes from
    `market_trades` for problem (6), and from `_own_trades` for problem (4).
    """

    def __init__(self, fleet: Fleet, point: Ints, step_hours: float, lost_load: Floats | float, trades: Floats) -> None:
        self.fleet = fleet
        self.has_purchase = len(trades) > 1
        steps = fleet.steps
        stores = fleet.storage_count.astype(np.int64)
        variable_count = ((4 if fleet.is_physical else 2) * stores + 2 + len(trades)) * steps
        sizes = np.stack([FIELDS * variable_count, steps * 2 * stores**2], axis=1)
        offsets = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)
        self.layout = np.column_stack([stores, offsets])
        self.memory = np.empty(sizes.sum())
        self.bound_count = 2 * int(variable_count.sum())

        self.order = np.argsort(point, kind="stable")
        new_point = np.flatnonzero(np.diff(point[self.order], prepend=-1))
        ends = np.append(new_point[1:], len(fleet))
        first = np.concatenate([np.arange(*span, _BLOCK_SIZE) for span in zip(new_point, ends, strict=True)])
        self.blocks = np.column_stack([first, np.append(first[1:], len(fleet)), point[self.order[first]]])

        retained = np.ones((1, 1))
        self.gains = None  # see `physical`
        if fleet.is_physical:
            retained = fleet.physics.retention[:, None] ** np.arange(1, steps + 1)
            discharge_gain = fleet.physics.discharge_factor / fleet.efficiency
            self.gains = np.array([1 / retained, discharge_gain[:, None] / retained])
        self.unit_kwh = fleet.efficiency[:, None] * step_hours * retained  # of x, [S, T] or [S, 1]
        self.each_block(
            _initialise,
            *map(contiguous, (fleet.net_supply_kw, fleet.sheddable_kw, fleet.p_min_kw)),
            trades,
            contiguous(fleet.by_owner(-fleet.u_min_kw)),
            _storage_variables(fleet, step_hours, self.unit_kwh),
            fleet.first_storage,
            np.full(steps, step_hours) * lost_load,
        )

    def each_block(self, work: Callable[..., None], *arguments: Any) -> None:
        """Call `work(memory, layout, order, blocks, start, stop, *arguments)` in threads that share out the blocks."""
        threads = max(1, min(_THREADS, len(self.fleet) // _BLOCK_SIZE))
        middles = self.blocks[:, :2].mean(axis=1)
        cuts = np.unique(np.searchsorted(middles, np.arange(threads + 1) * len(self.fleet) / threads)).tolist()
        shared = (self.memory, self.layout, self.order, self.blocks)
        others = [_pool.submit(work, *shared, cuts[at], cuts[at + 1], *arguments) for at in range(1, len(cuts) - 1)]
        work(*shared, cuts[0], cuts[1], *arguments)
        for other in others:
            other.result()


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
    """As `market_trades`, for (4). The purchase has its whole price as its cost.

    A stiffness applies to the sale and to the purchase apart. That is exact, since one of them is then zero.
    """
    step_hours, stiffness = local_prices.step_hours, local_prices.stiffness
    (_, *p_range), *purchases = local_prices.trades(fleet)
    quad = 0.0 if stiffness is None else step_hours * stiffness[0]
    kinds = [(0.0, *p_range, quad, 0.0)]
    kinds += [(0.0, low_kw, high_kw, quad, -step_hours * price) for price, low_kw, high_kw in purchases]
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
    variables = FleetVariables(fleet, one_point, step_hours, local_prices.lost_load_c_per_kwh, trades)
    price = contiguous(local_prices.energy_c_per_kwh * step_hours)
    scales = _scales(fleet, local_prices, price)

    solution = np.zeros((3, *fleet.u_min_kw.shape))
    supply_value = np.empty(price.shape)
    inputs = variables.gains, fleet.first_storage, variables.has_purchase, price, scales
    variables.each_block(_respond, *inputs, solution, supply_value)
    u_kw, stored_value, missed = solution
    from_then_on = np.cumsum(stored_value[:, ::-1], axis=1)[:, ::-1]
    u_kw = np.clip(u_kw, fleet.u_min_kw, fleet.u_max_kw)
    missed_kwh = np.clip(missed * variables.unit_kwh, 0, fleet.most_missed_kwh)
    return Plan(u_kw, supply_value / step_hours, from_then_on / variables.unit_kwh, missed_kwh)


def _scales(fleet: Fleet, local_prices: LocalPrices, price: Floats) -> Floats:
    """[N, 3]: each aggregator's power, price and wear scale (see `barrier`). `price` is in cents per kW and step."""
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
    return np.stack([power, price_scale, np.minimum(price_scale, least_wear * power)], axis=1)


@kernel
def _view(memory: Floats, layout: Ints, i: int, steps: int) -> tuple[Floats, Floats, Floats, int]:
    """Aggregator i's variables [FIELDS, n], the same as a table [FIELDS, kinds, T], its Riccati factors, and its S."""
    stores = layout[i, STORES]
    at = layout[i, FACTORS_AT]
    flat = memory[layout[i, VARIABLES_AT] : at]
    kinds = len(flat) // (FIELDS * steps)
    factors = memory[at : at + steps * 2 * stores * stores].reshape(steps, 2 * stores * stores)
    return flat.reshape(FIELDS, kinds * steps), flat.reshape(FIELDS, kinds, steps), factors, stores


@kernel
def _initialise(
    memory: Floats, layout: Ints, order: Ints, blocks: Ints, start: int, stop: int,
    supply: Floats, sheddable: Floats, p_min: Floats, trades: Floats, discharge: Floats,
    storages: Floats, first_storage: Ints, lost_load: Floats,
) -> None:  # fmt: skip
    """Write the bounds, the costs, and first values that satisfy the equations.

    `trades` is as `market_trades`, and `storages` is `_storage_variables`.
    """
    for at in range(blocks[start, FIRST], blocks[stop - 1, STOP]):
        i = order[at]
        _, table, _, stores = _view(memory, layout, i, supply.shape[1])
        for kind in range(len(storages)):
            for field in range(5):
                for s in range(stores):
                    for t in range(supply.shape[1]):
                        table[field, U + kind * stores + s, t] = storages[kind, field, first_storage[i] + s, t]
        for kind in range(len(trades)):
            for field in range(5):
                for t in range(supply.shape[1]):
                    table[field, tariff.PURCHASE if kind else P, t] = trades[kind, field, i, t]
        for t in range(supply.shape[1]):
            most_spill = supply[i, t] + sheddable[i, t] - p_min[i] + discharge[i, t]
            _set(table, np.int64(SHED), t, (0.0, 0.0, sheddable[i, t], 0.0, lost_load[t]))
            # Every variable needs two bounds, so spill gets an upper one that cannot bind.
            _set(table, np.int64(SPILL), t, (supply[i, t], 0.0, 2 * abs(most_spill) + 1.0, 0.0, 0.0))


@inner
def _set(table: Floats, kind: int | np.int64, t: int, value_low_high_quad_lin: tuple[float, ...]) -> None:
    for field in range(5):
        table[field, kind, t] = value_low_high_quad_lin[field]


@inner
def _start(variables: Floats, table: Floats, price: Floats, power_scale: float, price_scale: float) -> None:
    """Start at μ = `power_scale` × `price_scale`, with the duals of shed and spill close to what the price implies."""
    barrier.start(variables, power_scale, power_scale * price_scale)
    for t in range(len(price)):
        for kind in range(SHED, SPILL + 1):
            dual = price[t] if kind == SPILL else table[LIN, SHED, t] - price[t]
            if dual > table[barrier.DUAL_LOW, kind, t]:
                table[barrier.DUAL_LOW, kind, t] = dual
                table[barrier.SLACK_LOW, kind, t] = power_scale * price_scale / dual


@kernel
def run_phase(
    memory: Floats, layout: Ints, order: Ints, blocks: Ints, start: int, stop: int,
    gains: Floats | None, first_storage: Ints, has_purchase: bool, phase: int, scalars: tuple[float, float],
    dual_reg: float, price: Floats, sums: Floats, totals: Floats, response: Floats,
) -> None:  # fmt: skip
    """One pass of problem (6) over the fleet. The phases share a kernel, so the recursions are compiled only once.

    | phase      | price [K, T]  | writes, for each block                                                  |
    |------------|---------------|-------------------------------------------------------------------------|
    | START      | the price     |                                                                         |
    | PREDICT    | the price     | complementarity and squared residuals in `sums`, `totals`, `response`   |
    | CORRECT    | unused        | `totals`                                                                |
    | RATIO_TEST | its direction | `barrier.ratio_test` in `sums`                                          |

    `sums` is [B, 3]. `totals` [B, 2, T] is Σp and its direction at unchanged prices. `response` [B, T, T] is the lower
    triangle of ∂Σp/∂price.
    """
    steps = price.shape[1]
    no_change = np.zeros(steps)
    scratch = np.zeros((riccati.MOST_STORES, steps))
    condensed = np.zeros((FIELDS, U + 2 * riccati.MOST_STORES, steps))
    sale = np.zeros((2, steps))
    for block in range(start, stop):
        point_price = price[blocks[block, POINT]]
        for at in range(blocks[block, FIRST], blocks[block, STOP]):
            variables, table, factors, stores = _view(memory, layout, order[at], steps)
            first = first_storage[order[at]]
            if phase == START:
                power_scale, price_scale = scalars
                _start(variables, table, point_price, power_scale, price_scale)
                continue
            if phase == PREDICT:
                step, primal_reg = scalars
                if step > 0:
                    barrier.advance(variables, step, dual_reg)
                complementarity, primal_squares = barrier.gradient(variables)
                if has_purchase:
                    tariff.reduce_gradient(table, point_price)
                physical.reduce_gradient(table, gains, first, stores, point_price)
                sums[block, 0] += complementarity
                sums[block, 1] += primal_squares
                sums[block, 2] += barrier.predict(variables, dual_reg, primal_reg)
            elif phase == CORRECT:
                target_mu, weight = scalars
                barrier.correct(variables, target_mu, weight, dual_reg)
            if has_purchase:
                tariff.merge(table, sale)
            if phase == PREDICT:
                physical.factor(table, gains, first, condensed, factors, stores)
                physical.add_price_response(table, gains, condensed, factors, stores, scratch, response[block])
            d_price = point_price if phase == RATIO_TEST else no_change
            physical.solve(table, gains, first, condensed, factors, stores, d_price)
            if has_purchase:
                tariff.split(table, sale)
            if phase == RATIO_TEST:
                inverse_step, linear, square = barrier.ratio_test(variables, dual_reg)
                sums[block, 0] = max(sums[block, 0], inverse_step)
                sums[block, 1] += linear
                sums[block, 2] += square
            else:
                for t in range(steps):
                    totals[block, 0, t] += table[VALUE, P, t]
                    totals[block, 1, t] += table[DIRECTION, P, t]
                if has_purchase:
                    for t in range(steps):
                        totals[block, 0, t] += table[VALUE, tariff.PURCHASE, t]
                        totals[block, 1, t] += table[DIRECTION, tariff.PURCHASE, t]


@kernel
def _respond(
    memory: Floats, layout: Ints, order: Ints, blocks: Ints, start: int, stop: int,
    gains: Floats | None, first_storage: Ints, has_purchase: bool, price: Floats, scales: Floats,
    solution: Floats, supply_value: Floats,
) -> None:  # fmt: skip
    """Mehrotra's method for each aggregator alone: a compiled loop, because `mehrotra.solve` needs the interpreter.

    It writes `solution` [3, S, T], which is u, the marginal value of x and missed energy, and `supply_value` [N, T],
    the dual of the supply equation.
    """
    steps = price.shape[1]
    no_change = np.zeros(steps)
    condensed = np.zeros((FIELDS, U + 2 * riccati.MOST_STORES, steps))
    sale = np.zeros((2, steps))
    for at in range(blocks[start, FIRST], blocks[stop - 1, STOP]):
        i = order[at]
        variables, table, factors, stores = _view(memory, layout, i, steps)
        first = first_storage[i]
        power_scale, price_scale, wear_scale = scales[i, 0], scales[i, 1], scales[i, 2]
        bound_count = 2 * variables.shape[1]
        dual_reg, primal_reg = barrier.regularisation(power_scale, price_scale, wear_scale)
        _start(variables, table, price[i], power_scale, price_scale)
        for _ in range(barrier.MOST_ITERATIONS):
            complementarity, primal_squares = barrier.gradient(variables)
            if has_purchase:
                tariff.reduce_gradient(table, no_change)
            physical.reduce_gradient(table, gains, first, stores, price[i])
            dual_squares = barrier.predict(variables, dual_reg, primal_reg)
            mu = _STRICTNESS * complementarity / bound_count
            if not barrier.scaled_error(mu, primal_squares, dual_squares, power_scale, price_scale, wear_scale) > 1:
                break
            if has_purchase:
                tariff.merge(table, sale)
            physical.factor(table, gains, first, condensed, factors, stores)
            physical.solve(table, gains, first, condensed, factors, stores, no_change)  # the predictor
            if has_purchase:
                tariff.split(table, sale)
            sigma, weight = barrier.centring(complementarity, *barrier.ratio_test(variables, dual_reg))
            barrier.correct(variables, sigma * complementarity / bound_count, weight, dual_reg)
            if has_purchase:
                tariff.merge(table, sale)
            physical.solve(table, gains, first, condensed, factors, stores, no_change)  # the corrector
            if has_purchase:
                tariff.split(table, sale)
            step = barrier.step_length(barrier.ratio_test(variables, dual_reg)[0], sigma)
            barrier.advance(variables, step, dual_reg)
        barrier.gradient(variables)
        for t in range(steps):
            supply_value[i, t] = -table[RESIDUAL, SPILL, t]
            for s in range(stores):
                solution[0, first + s, t] = table[VALUE, U + s, t]
                solution[1, first + s, t] = -table[RESIDUAL, U + stores + s, t]
                if gains is not None:
                    solution[0, first + s, t] += table[VALUE, U + 2 * stores + s, t]
                    solution[2, first + s, t] = table[VALUE, U + 3 * stores + s, t]
