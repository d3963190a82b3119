"""The compiled loops over a fleet: one pass of problem (6), and Mehrotra's method for each aggregator alone.

Each aggregator's variables lie together, so that a whole pass over one aggregator stays in the processor's first cache.
"""

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.jit import borrowed, inner, kernel, prefetch
from feedermarket_core.solvers.fast import barrier, physical, riccati, tariff
from feedermarket_core.solvers.fast.barrier import DIRECTION, FIELDS, LIN, RESIDUAL, VALUE
from feedermarket_core.solvers.fast.riccati import SHED, SPILL, P, U

# The tolerance on a response's μ is divided by this. Where a bound holds with no multiplier, power is off by about √μ,
# and one home alone may fill a constraint that is certified to 1e-4 kW.
_STRICTNESS = 1e3
_CENTRED = 1.5  # a μ within this factor of the one that is aimed at counts as reached
_CACHED_FLOATS = 4_000_000  # as many as a processor's last cache holds

# Columns of `layout` [N, 3]: an aggregator's number of storages, and where its two arrays start in `memory`.
STORES, VARIABLES_AT, FACTORS_AT = range(3)
# Columns of `blocks` [B, 3]: a block is the aggregators order[FIRST:STOP], which stand at POINT.
FIRST, STOP, POINT = range(3)
# Columns of `scales` [N, 5]: the three scales of `barrier`, and the first slack and dual of each bound.
POWER, PRICE, WEAR, FIRST_SLACK, FIRST_DUAL = range(5)
# The phases of `run_phase`.
PREDICT, CORRECT, RATIO_TEST = range(3)


@kernel
def _view(memory: Floats, layout: Ints, i: int, steps: int) -> tuple[Floats, Floats, Floats, int]:
    """Aggregator i's variables [FIELDS, n], the same as a table [FIELDS, kinds, T], its Riccati factors, and its S."""
    stores = layout[i, STORES]
    at = layout[i, FACTORS_AT]
    flat = memory[layout[i, VARIABLES_AT] : at]
    kinds = len(flat) // (FIELDS * steps)
    factors = memory[at : at + steps * 2 * stores * stores].reshape(steps, 2 * stores * stores)
    return flat.reshape(FIELDS, kinds * steps), flat.reshape(FIELDS, kinds, steps), factors, stores


@inner
def _initialise(
    table: Floats,
    i: int,
    first: int,
    stores: int,
    of_steps: Floats,
    trades: Floats,
    storages: Floats,
    lost_load: Floats,
) -> None:
    """Write aggregator i's bounds and costs, and first values that satisfy the equations.

    `of_steps` [3, N, T] is the net supply, the load that can be shed, and more than can be spilled. `trades` and
    `storages` are [kinds, 5, N or S, T], with the first five fields of each kind of variable.
    """
    steps = len(lost_load)
    for kind in range(len(storages)):
        for field in range(5):
            for s in range(stores):
                for t in range(steps):
                    table[field, U + kind * stores + s, t] = storages[kind, field, first + s, t]
    for kind in range(len(trades)):
        for field in range(5):
            for t in range(steps):
                table[field, tariff.PURCHASE if kind else P, t] = trades[kind, field, i, t]
    for t in range(steps):
        _set(table, np.int64(SHED), t, (0.0, 0.0, of_steps[1, i, t], 0.0, lost_load[t]))
        _set(table, np.int64(SPILL), t, (of_steps[0, i, t], 0.0, of_steps[2, i, t], 0.0, 0.0))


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
def spill(memory: Floats, layout: Ints, point: Ints, each_kw: Floats, mu: float) -> None:
    """Each aggregator exports its point's `each_kw` [K, T] less, and spills that much more."""
    steps = each_kw.shape[1]
    for i in range(len(layout)):
        variables, _, _, _ = _view(memory, layout, i, steps)
        for t in range(steps):
            moved_kw = each_kw[point[i], t]
            if moved_kw > 0:
                barrier.shift(variables, P * steps + t, -moved_kw, mu)
                barrier.shift(variables, SPILL * steps + t, moved_kw, mu)


@kernel
def run_phase(
    memory: Floats, layout: Ints, order: Ints, blocks: Ints, start: int, stop: int,
    gains: Floats | None, first_storage: Ints, has_purchase: bool, phase: int, scalars: tuple[float, float, float],
    dual_reg: float, price: Floats, d_price: Floats, stride: int, sums: Floats, totals: Floats, response: Floats,
) -> None:  # fmt: skip
    """One pass of problem (6) over the fleet. The phases share a kernel, so the recursions are compiled only once.

    | phase      | writes, for each block                                                  |
    |------------|-------------------------------------------------------------------------|
    | PREDICT    | complementarity and squared residuals in `sums`, `totals`, `response`   |
    | CORRECT    | `totals`                                                                |
    | RATIO_TEST | `barrier.ratio_test` in `sums`                                          |

    `price` and its direction `d_price` are [K, T]. The variables' direction follows from the latter. With a `stride`
    above 1, the ratio test is of a sample of the blocks, so the next phase has to find that direction again.

    `sums` is [B, 3]. `totals` [B, 2, T] is Σp and its direction at unchanged prices. `response` [B, T, T] is the lower
    triangle of ∂Σp/∂price.
    """
    memory, price, d_price, response = borrowed(memory), borrowed(price), borrowed(d_price), borrowed(response)
    steps = price.shape[1]
    no_change = np.zeros(steps)
    scratch = np.zeros((riccati.MOST_STORES, steps))
    condensed = np.zeros((FIELDS, U + 2 * riccati.MOST_STORES, steps))
    sale = np.zeros((2, steps))
    for block in range(start, stop):
        if phase == RATIO_TEST and block % stride:
            continue
        point = blocks[block, POINT]
        point_price = price[point]
        for at in range(blocks[block, FIRST], blocks[block, STOP]):
            variables, table, factors, stores = _view(memory, layout, order[at], steps)
            first = first_storage[order[at]]
            if len(memory) > _CACHED_FLOATS and at + 1 < len(order):  # the processor does not foresee its short rows
                for place in range(layout[order[at + 1], VARIABLES_AT], layout[order[at + 1], FACTORS_AT], 8):
                    prefetch(memory, place)
            if phase == RATIO_TEST or stride > 1:
                if has_purchase:
                    tariff.merge(table, sale)
                physical.solve(table, gains, first, condensed, factors, stores, d_price[point])
                if has_purchase:
                    tariff.split(table, sale)
            if phase == RATIO_TEST:
                inverse_step, linear, square = barrier.ratio_test(variables, dual_reg)
                sums[block, 0] = max(sums[block, 0], inverse_step)
                sums[block, 1] += linear
                sums[block, 2] += square
                continue
            if phase == PREDICT:
                step, kept, primal_reg = scalars
                if step > 0:
                    barrier.advance(variables, step, kept, dual_reg)
                complementarity, primal_squares = barrier.gradient(variables)
                if has_purchase:
                    tariff.reduce_gradient(table, point_price)
                physical.reduce_gradient(table, gains, first, stores, point_price)
                sums[block, 0] += complementarity
                sums[block, 1] += primal_squares
                sums[block, 2] += barrier.predict(variables, dual_reg, primal_reg)
            else:
                target_mu, weight, _ = scalars
                barrier.correct(variables, target_mu, weight, dual_reg)
            if has_purchase:
                tariff.merge(table, sale)
            if phase == PREDICT:
                physical.factor(table, gains, first, condensed, factors, stores)
                physical.add_price_response(table, gains, condensed, factors, stores, scratch, response[block])
            physical.solve(table, gains, first, condensed, factors, stores, no_change)
            if has_purchase:
                tariff.split(table, sale)
            for t in range(steps):
                totals[block, 0, t] += table[VALUE, P, t]
                totals[block, 1, t] += table[DIRECTION, P, t]
            if has_purchase:
                for t in range(steps):
                    totals[block, 0, t] += table[VALUE, tariff.PURCHASE, t]
                    totals[block, 1, t] += table[DIRECTION, tariff.PURCHASE, t]


@kernel
def solve_each(
    memory: Floats, layout: Ints, start: int, stop: int,
    gains: Floats | None, first_storage: Ints, of_steps: Floats, trades: Floats, storages: Floats, lost_load: Floats,
    price: Floats, scales: Floats, least_mu: float, most_iterations: int, by_storage: Floats, by_aggregator: Floats,
) -> None:  # fmt: skip
    """Set up each aggregator's variables, and follow its central path at its own `price` [N, T] down to `least_mu`.

    That is Mehrotra's method as a compiled loop, because `mehrotra.solve` needs the interpreter. A `least_mu` of zero
    solves (4). It writes `by_aggregator` [2, N, T], which is p and the dual of the supply equation. Unless it is empty,
    it also writes `by_storage` [3, S, T], which is u, the marginal value of x and missed energy.
    """
    memory, price = borrowed(memory), borrowed(price)
    steps, has_purchase = price.shape[1], len(trades) > 1
    no_change = np.zeros(steps)
    condensed = np.zeros((FIELDS, U + 2 * riccati.MOST_STORES, steps))
    sale = np.zeros((2, steps))
    for i in range(start, stop):
        variables, table, factors, stores = _view(memory, layout, i, steps)
        first = first_storage[i]
        _initialise(table, i, first, stores, of_steps, trades, storages, lost_load)
        power_scale, price_scale, wear_scale = scales[i, POWER], scales[i, PRICE], scales[i, WEAR]
        bound_count = 2 * variables.shape[1]
        dual_reg, primal_reg = barrier.regularisation(power_scale, price_scale, wear_scale)
        _start(variables, table, price[i], scales[i, FIRST_SLACK], scales[i, FIRST_DUAL])
        for iteration in range(most_iterations):
            complementarity, primal_squares = barrier.gradient(variables)
            mu = complementarity / bound_count
            if mu < _CENTRED * least_mu:
                break
            if has_purchase:
                tariff.reduce_gradient(table, price[i])
            physical.reduce_gradient(table, gains, first, stores, price[i])
            dual_squares = barrier.predict(variables, dual_reg, primal_reg)
            error = barrier.scaled_error(
                _STRICTNESS * mu, primal_squares, dual_squares, power_scale, price_scale, wear_scale
            )
            if not error > 1:
                break
            if has_purchase:
                tariff.merge(table, sale)
            physical.factor(table, gains, first, condensed, factors, stores)
            physical.solve(table, gains, first, condensed, factors, stores, no_change)  # the predictor
            if has_purchase:
                tariff.split(table, sale)
            is_long = least_mu == 0 and iteration < barrier.MOST_LONG_STEPS // 2  # long steps leave the path
            inverse_step, linear, square = barrier.ratio_test(variables, dual_reg)
            sigma, weight = barrier.centring(complementarity, inverse_step, linear, square, is_long)
            barrier.correct(variables, max(sigma * mu, least_mu), weight, dual_reg)
            if has_purchase:
                tariff.merge(table, sale)
            physical.solve(table, gains, first, condensed, factors, stores, no_change)  # the corrector
            if has_purchase:
                tariff.split(table, sale)
            step, kept = barrier.step_length(barrier.ratio_test(variables, dual_reg)[0], sigma, is_long)
            barrier.advance(variables, step, kept, dual_reg)
        barrier.gradient(variables)
        for t in range(steps):
            by_aggregator[0, i, t] = table[VALUE, P, t] + (table[VALUE, tariff.PURCHASE, t] if has_purchase else 0.0)
            by_aggregator[1, i, t] = -table[RESIDUAL, SPILL, t]
            for s in range(stores if len(by_storage) else 0):
                by_storage[0, first + s, t] = table[VALUE, U + s, t]
                by_storage[1, first + s, t] = -table[RESIDUAL, U + stores + s, t]
                if gains is not None:
                    by_storage[0, first + s, t] += table[VALUE, U + 2 * stores + s, t]
                    by_storage[2, first + s, t] = table[VALUE, U + 3 * stores + s, t]
