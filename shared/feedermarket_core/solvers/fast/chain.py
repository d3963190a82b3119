"""One aggregator's Newton system, solved by a Riccati sweep over time.

`table` is its cells as [FIELDS, 3 + 2 S, T]: p, shed and spill, then u of each of S storages, then x of each. Stored
energy is measured from its target in units of η Δ kWh, so the relations are x(t) = x(t-1) + u(t) and
p + Σu - shed + spill = a.

Compliances range from nearly zero (at a bound) to nearly infinite (a linear cell between its bounds). So formulas
are written as sums over pairs of cells, in which no two large terms cancel.

`sweep` is [T, 2 S²]. For each step it holds two matrices: the carry, how much of a change in x(t-1) remains in x(t),
and the curve, the curvature in x(t-1) of the cost from t on.

With `draw` [S, T], the supply relation has draw × u in place of u. Where it is None, the compiler leaves it out.

Each routine is compiled twice: for the usual two storages, where its small loops unroll into registers, and for any
other number.
"""

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.limits import STORAGES_PER_AGGREGATOR as MOST
from feedermarket_core.solvers.fast.barrier import COMPLIANCE, FORCE, MOVE, RESIDUAL
from feedermarket_core.solvers.fast.jit import inlined, inner, on_stack

P, SHED, SPILL, U = range(4)
_SQUARE = MOST * MOST


@inner
def reduce_gradient(table: Floats, stores: int, price: Floats) -> None:
    """Move the gradients of x and spill onto the cells that decide them. `price` [T] is in cents per kW and step."""
    residual = table[RESIDUAL]
    for s in range(stores):
        later, u, x = 0.0, residual[U + s], residual[U + stores + s]
        for t in range(len(price) - 1, -1, -1):
            later += x[t]
            x[t] = 0.0
            u[t] += later - residual[SPILL, t]
    for t in range(len(price)):
        residual[P, t] -= price[t] + residual[SPILL, t]
        residual[SHED, t] += residual[SPILL, t]
        residual[SPILL, t] = 0.0


@inner
def factor(table: Floats, draw: Floats | None, sweep: Floats, stores: int) -> None:
    if stores == 2:
        _factor(table[COMPLIANCE], draw, sweep, 2)
    else:
        _factor(table[COMPLIANCE], draw, sweep, stores)


@inner
def solve(table: Floats, draw: Floats | None, sweep: Floats, stores: int, price_move: Floats) -> None:
    """Write the MOVE that answers FORCE and a move of the price [T]."""
    if stores == 2:
        _solve(table[COMPLIANCE], table[FORCE], table[MOVE], draw, sweep, 2, price_move)
    else:
        _solve(table[COMPLIANCE], table[FORCE], table[MOVE], draw, sweep, stores, price_move)


@inner
def add_price_response(
    table: Floats, draw: Floats | None, sweep: Floats, stores: int, trail: Floats, response: Floats
) -> None:
    """Add ∂p(t)/∂price(τ) to the lower triangle of `response` [T, T]. `trail` [S or more, T] is scratch."""
    if stores == 2:
        _add_price_response(table[COMPLIANCE], draw, sweep, 2, trail, response)
    else:
        _add_price_response(table[COMPLIANCE], draw, sweep, stores, trail, response)


@inlined
def _draw(draw: Floats | None, s: int, t: int) -> float:
    if draw is None:
        return 1.0
    return draw[s, t]


@inlined
def _factor(soft: Floats, draw: Floats | None, sweep: Floats, stores: int) -> None:
    curve, carry = on_stack(_SQUARE), on_stack(_SQUARE)
    square, steps = stores * stores, len(sweep)
    for at in range(square):
        curve[at] = 0.0
    for back in range(steps):
        t = max(steps - 1 - back, 0)  # tells the compiler that the index never wraps
        outside = total = soft[P, t] + soft[SHED, t] + soft[SPILL, t]
        for s in range(stores):
            total += _draw(draw, s, t) ** 2 * soft[U + s, t]
            curve[s * stores + s] += 1.0 / soft[U + stores + s, t]
        for s in range(stores):  # I + W × curve, where W is the compliance of u under the supply relation
            for k in range(stores):
                pull = outside * curve[s * stores + k]
                for j in range(stores):
                    if j != s:
                        own, other = _draw(draw, s, t), _draw(draw, j, t)
                        pull += other * soft[U + j, t] * (other * curve[s * stores + k] - own * curve[j * stores + k])
                carry[s * stores + k] = soft[U + s, t] / total * pull
            carry[s * stores + s] += 1.0
        for s in range(stores):  # inverted in place; no pivot is below one
            pivot = 1.0 / carry[s * stores + s]
            carry[s * stores + s] = 1.0
            for k in range(stores):
                carry[s * stores + k] *= pivot
            for j in range(stores):
                if j != s:
                    scale = carry[j * stores + s]
                    carry[j * stores + s] = 0.0
                    for k in range(stores):
                        carry[j * stores + k] -= scale * carry[s * stores + k]
        for s in range(stores):
            for k in range(s + 1):
                product = 0.0
                for j in range(stores):
                    product += curve[s * stores + j] * carry[j * stores + k]
                sweep[t, square + s * stores + k] = sweep[t, square + k * stores + s] = product
        for at in range(square):
            sweep[t, at], curve[at] = carry[at], sweep[t, square + at]


@inlined
def _solve(
    soft: Floats, force: Floats, move: Floats, draw: Floats | None, sweep: Floats, stores: int, price_move: Floats
) -> None:
    later, earlier, work = on_stack(MOST), on_stack(MOST), on_stack(MOST)
    square, steps = stores * stores, len(sweep)
    for s in range(stores):
        later[s] = earlier[s] = 0.0
    for back in range(steps):
        t = max(steps - 1 - back, 0)
        outside = total = soft[P, t] + soft[SHED, t] + soft[SPILL, t]
        freed = soft[P, t] * (force[P, t] - price_move[t]) - soft[SHED, t] * force[SHED, t]
        freed += soft[SPILL, t] * force[SPILL, t]
        for s in range(stores):
            total += _draw(draw, s, t) ** 2 * soft[U + s, t]
            later[s] += force[U + stores + s, t]
            work[s] = later[s] + force[U + s, t]
        for s in range(stores):
            own = _draw(draw, s, t)
            pull = outside * work[s] - own * freed
            for j in range(stores):
                if j != s:
                    other = _draw(draw, j, t)
                    pull += other * soft[U + j, t] * (other * work[s] - own * work[j])
            pull *= -soft[U + s, t] / total
            move[U + s, t] = pull
            for k in range(stores):
                later[k] += sweep[t, square + s * stores + k] * pull
    for t in range(steps):
        for s in range(stores):
            work[s] = earlier[s] + move[U + s, t]
        drawn = 0.0
        for s in range(stores):
            stored = 0.0
            for k in range(stores):
                stored += sweep[t, s * stores + k] * work[k]
            move[U + stores + s, t], move[U + s, t] = stored, stored - earlier[s]
            drawn += _draw(draw, s, t) * (stored - earlier[s])
            earlier[s] = stored
        balance(soft, force, move, t, price_move[t], drawn)


@inlined
def balance(soft: Floats, force: Floats, move: Floats, t: int, price_move: float, drawn: float) -> None:
    """The moves of p, shed and spill that make up for what the storages draw."""
    p, shed, spill = soft[P, t], soft[SHED, t], soft[SPILL, t]
    on_p, on_shed, on_spill = force[P, t] - price_move, -force[SHED, t], force[SPILL, t]
    stiff = 1.0 / (p + shed + spill)
    move[P, t] = -p * stiff * (drawn + shed * (on_p - on_shed) + spill * (on_p - on_spill))
    move[SHED, t] = shed * stiff * (drawn + p * (on_shed - on_p) + spill * (on_shed - on_spill))
    move[SPILL, t] = -spill * stiff * (drawn + p * (on_spill - on_p) + shed * (on_spill - on_shed))


@inlined
def _add_price_response(
    soft: Floats, draw: Floats | None, sweep: Floats, stores: int, trail: Floats, response: Floats
) -> None:
    """Read as a Gaussian chain, this is the covariance of Σu over time, and `spread` is that of x(t-1).

    `trail` carries the covariance of x with each earlier Σu forwards, so the long loop runs over τ and vectorises.
    """
    spread, carry, carried = on_stack(_SQUARE), on_stack(_SQUARE), on_stack(_SQUARE)
    share, pull, fresh, old = on_stack(MOST), on_stack(MOST), on_stack(MOST), on_stack(MOST)
    square = stores * stores
    for at in range(square):
        spread[at] = 0.0
    for t in range(len(sweep)):
        outside = total = soft[P, t] + soft[SHED, t] + soft[SPILL, t]
        passed = soft[P, t] / outside  # the part of a price move that reaches the storages
        own = passed * (soft[SHED, t] + soft[SPILL, t])
        for s in range(stores):
            total += _draw(draw, s, t) ** 2 * soft[U + s, t]
        for s in range(stores):
            share[s] = _draw(draw, s, t) * soft[U + s, t] / total
        for s in range(stores):
            pull[s] = 0.0
            for k in range(stores):
                carry[s * stores + k] = sweep[t, s * stores + k]
                pull[s] -= sweep[t, square + s * stores + k] * share[k] * soft[P, t]
        for past in range(t):
            across = 0.0
            for s in range(stores):
                old[s] = trail[s, past]
                across += pull[s] * old[s]
            response[t, past] += across
            for s in range(stores):
                kept = 1e-150  # not zero: repeated damping would end in subnormal numbers, which are slow
                for k in range(stores):
                    kept += carry[s * stores + k] * old[k]
                trail[s, past] = kept
        for s in range(stores):
            fresh[s] = 0.0
            for k in range(stores):
                fresh[s] += spread[s * stores + k] * pull[k]
                carried[s * stores + k] = -share[s] * _draw(draw, k, t) * soft[U + k, t]
            own += pull[s] * fresh[s]
            rest = outside
            for k in range(stores):
                if k != s:
                    rest += _draw(draw, k, t) ** 2 * soft[U + k, t]
            carried[s * stores + s] = soft[U + s, t] / total * rest
            for k in range(stores):
                for j in range(stores):
                    carried[s * stores + k] += spread[s * stores + j] * carry[k * stores + j]
        for s in range(stores):  # spread = carry (spread carryᵀ + W)
            newest = 0.0
            for k in range(stores):
                newest += carry[s * stores + k] * (fresh[k] + share[k] * soft[P, t])
                own += passed * _draw(draw, s, t) * carry[s * stores + k] * share[k] * soft[P, t]
                spread[s * stores + k] = 0.0
                for j in range(stores):
                    spread[s * stores + k] += carry[s * stores + j] * carried[j * stores + k]
            trail[s, t] = newest
        response[t, t] += own
