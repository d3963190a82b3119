"""Physical storage, folded into the chain.

Its table has two more cells for each storage and step. U holds charging c. After x come discharging d, which is
negative, and missed energy y. With the `gains` a and b, [2, S, T], the relations are x(t) = x(t-1) + a c + b d + y and
p + Σ(c + d) - shed + spill = supply. Leakage lies in the gains, since x is measured in units that shrink with time.

The three act on the chain as one cell v = a c + b d + y. What they draw is `draw` × v, and a rest that does not move x
and so acts like more spill. `folded` is a plain table for that, and holds `draw` in its field VALUE.

Each routine takes None for `gains`, and then passes the paper's storage straight to the chain.
"""

from feedermarket_core.base.arrays import Floats
from feedermarket_core.solvers.fast import chain
from feedermarket_core.solvers.fast.barrier import COMPLIANCE, FORCE, MOVE, RESIDUAL, VALUE
from feedermarket_core.solvers.fast.chain import SHED, SPILL, P, U
from feedermarket_core.solvers.fast.jit import inner


@inner
def reduce_gradient(table: Floats, gains: Floats | None, first: int, stores: int, price: Floats) -> None:
    """`first` is the aggregator's first storage in `gains`."""
    if gains is not None:
        residual = table[RESIDUAL]
        for s in range(stores):
            later = 0.0
            for t in range(len(price) - 1, -1, -1):
                later += residual[U + stores + s, t]
                residual[U + stores + s, t] = 0.0
                residual[U + s, t] += gains[0, first + s, t] * later
                residual[U + 2 * stores + s, t] += gains[1, first + s, t] * later - residual[SPILL, t]
                residual[U + 3 * stores + s, t] += later
    chain.reduce_gradient(table, stores, price)


@inner
def factor(table: Floats, gains: Floats | None, first: int, folded: Floats, sweep: Floats, stores: int) -> None:
    if gains is None:
        chain.factor(table, None, sweep, stores)
    else:
        _fold(table, gains, first, folded, stores)
        chain.factor(folded, folded[VALUE], sweep, stores)


@inner
def add_price_response(
    table: Floats, gains: Floats | None, folded: Floats, sweep: Floats, stores: int, trail: Floats, response: Floats
) -> None:
    """Straight after `factor`."""
    if gains is None:
        chain.add_price_response(table, None, sweep, stores, trail, response)
    else:
        chain.add_price_response(folded, folded[VALUE], sweep, stores, trail, response)


@inner
def solve(
    table: Floats, gains: Floats | None, first: int, folded: Floats, sweep: Floats, stores: int, price_move: Floats
) -> None:
    if gains is None:
        chain.solve(table, None, sweep, stores, price_move)
    else:
        _fold(table, gains, first, folded, stores)
        chain.solve(folded, folded[VALUE], sweep, stores, price_move)
        _unfold(table, gains, first, folded, stores, price_move)


@inner
def _fold(table: Floats, gains: Floats, first: int, folded: Floats, stores: int) -> None:
    soft, force = table[COMPLIANCE], table[FORCE]
    for t in range(soft.shape[1]):
        for kind in range(U + 2 * stores):
            folded[COMPLIANCE, kind, t], folded[FORCE, kind, t] = soft[kind, t], force[kind, t]
        spill, pushed = soft[SPILL, t], soft[SPILL, t] * force[SPILL, t]
        for s in range(stores):
            a, b = gains[0, first + s, t], gains[1, first + s, t]
            c, d, y = soft[U + s, t], soft[U + 2 * stores + s, t], soft[U + 3 * stores + s, t]
            on_c, on_d, on_y = force[U + s, t], force[U + 2 * stores + s, t], force[U + 3 * stores + s, t]
            v = a * a * c + b * b * d + y
            folded[COMPLIANCE, U + s, t], folded[VALUE, s, t] = v, (a * c + b * d) / v
            folded[FORCE, U + s, t] = (a * c * on_c + b * d * on_d + y * on_y) / v
            spill += (c * d * (b - a) ** 2 + (c + d) * y) / v
            pushed += (
                c * d * (b - a) * (b * on_c - a * on_d) + c * y * (on_c - a * on_y) + d * y * (on_d - b * on_y)
            ) / v
        folded[COMPLIANCE, SPILL, t], folded[FORCE, SPILL, t] = spill, pushed / spill


@inner
def _unfold(table: Floats, gains: Floats, first: int, folded: Floats, stores: int, price_move: Floats) -> None:
    soft, force, move = table[COMPLIANCE], table[FORCE], table[MOVE]
    for t in range(soft.shape[1]):
        spill = folded[COMPLIANCE, SPILL, t]
        supply = soft[SHED, t] * force[SHED, t] - soft[P, t] * (force[P, t] - price_move[t])
        supply -= spill * folded[FORCE, SPILL, t]
        for s in range(stores):
            supply += folded[VALUE, s, t] * folded[MOVE, U + s, t]
        supply /= soft[P, t] + soft[SHED, t] + spill  # the multiplier of the supply relation
        drawn = 0.0
        for s in range(stores):
            a, b, moved = gains[0, first + s, t], gains[1, first + s, t], folded[MOVE, U + s, t]
            c, d, y = soft[U + s, t], soft[U + 2 * stores + s, t], soft[U + 3 * stores + s, t]
            on_c, on_d = force[U + s, t] + supply, force[U + 2 * stores + s, t] + supply
            on_y, per = force[U + 3 * stores + s, t], 1.0 / folded[COMPLIANCE, U + s, t]
            c_to_d, c_to_y, d_to_y = b * on_c - a * on_d, on_c - a * on_y, on_d - b * on_y
            move[U + s, t] = c * per * (a * moved - b * d * c_to_d - y * c_to_y)
            move[U + 2 * stores + s, t] = d * per * (b * moved + a * c * c_to_d - y * d_to_y)
            move[U + 3 * stores + s, t] = y * per * (moved + a * c * c_to_y + b * d * d_to_y)
            move[U + stores + s, t] = folded[MOVE, U + stores + s, t]
            drawn += move[U + s, t] + move[U + 2 * stores + s, t]
        chain.balance(soft, force, move, t, price_move[t], drawn)
