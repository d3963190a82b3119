"""Adds charging losses, leakage and missed energy to the Riccati recursion.

With physical storage, the table has two more variables for each storage and step. U holds charging c. After x come
discharging d, which is negative, and missed energy y. With the `gains` a and b, [2, S, T], the equations are

    x(t) = x(t-1) + a c + b d + y
    p + Σ(c + d) - shed + spill = net supply

Leakage lies in the gains, since x is measured in units that shrink with time.

c, d and y are condensed into one input v = a c + b d + y, which gives the system the form that `riccati` solves. Their
power c + d is `draw` × v, plus a rest that does not move x and so acts like more spill. `condensed` is the table of
that smaller system, and holds `draw` in its field VALUE.

Each public routine is that of `riccati` with the same name. With None for `gains`, as for the paper's storage, it calls
that directly. `first` is the index in `gains` of the aggregator's first storage.
"""

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.jit import inner
from feedermarket_core.solvers.fast import riccati
from feedermarket_core.solvers.fast.barrier import DIRECTION, INV_HESSIAN, RESIDUAL, RHS, VALUE
from feedermarket_core.solvers.fast.riccati import SHED, SPILL, P, U


@inner
def reduce_gradient(table: Floats, gains: Floats | None, first: int, stores: int, price: Floats) -> None:
    if gains is not None:
        residual = table[RESIDUAL]
        for s in range(stores):
            costate = 0.0
            for t in range(len(price) - 1, -1, -1):
                costate += residual[U + stores + s, t]
                residual[U + stores + s, t] = 0.0
                residual[U + s, t] += gains[0, first + s, t] * costate
                residual[U + 2 * stores + s, t] += gains[1, first + s, t] * costate - residual[SPILL, t]
                residual[U + 3 * stores + s, t] += costate
    riccati.reduce_gradient(table, stores, price)


@inner
def factor(table: Floats, gains: Floats | None, first: int, condensed: Floats, factors: Floats, stores: int) -> None:
    if gains is None:
        riccati.factor(table, None, factors, stores)
    else:
        _condense(table, gains, first, condensed, stores)
        riccati.factor(condensed, condensed[VALUE], factors, stores)


@inner
def add_price_response(
    table: Floats,
    gains: Floats | None,
    condensed: Floats,
    factors: Floats,
    stores: int,
    scratch: Floats,
    response: Floats,
) -> None:
    """Call this straight after `factor`, while `condensed` still holds this aggregator."""
    if gains is None:
        riccati.add_price_response(table, None, factors, stores, scratch, response)
    else:
        riccati.add_price_response(condensed, condensed[VALUE], factors, stores, scratch, response)


@inner
def solve(
    table: Floats, gains: Floats | None, first: int, condensed: Floats, factors: Floats, stores: int, d_price: Floats
) -> None:
    if gains is None:
        riccati.solve(table, None, factors, stores, d_price)
    else:
        _condense(table, gains, first, condensed, stores)
        riccati.solve(condensed, condensed[VALUE], factors, stores, d_price)
        _expand(table, gains, first, condensed, stores, d_price)


@inner
def _condense(table: Floats, gains: Floats, first: int, condensed: Floats, stores: int) -> None:
    """Write the condensed system's INV_HESSIAN, RHS and `draw`. Here c, d, y and v are inverse Hessians."""
    inv_h, rhs = table[INV_HESSIAN], table[RHS]
    for t in range(inv_h.shape[1]):
        for kind in range(U + 2 * stores):
            condensed[INV_HESSIAN, kind, t], condensed[RHS, kind, t] = inv_h[kind, t], rhs[kind, t]
        spill = inv_h[SPILL, t]
        spill_rhs = inv_h[SPILL, t] * rhs[SPILL, t]
        for s in range(stores):
            a, b = gains[0, first + s, t], gains[1, first + s, t]
            c, d, y = inv_h[U + s, t], inv_h[U + 2 * stores + s, t], inv_h[U + 3 * stores + s, t]
            rhs_c, rhs_d, rhs_y = rhs[U + s, t], rhs[U + 2 * stores + s, t], rhs[U + 3 * stores + s, t]
            v = a * a * c + b * b * d + y
            condensed[INV_HESSIAN, U + s, t] = v
            condensed[VALUE, s, t] = (a * c + b * d) / v
            condensed[RHS, U + s, t] = (a * c * rhs_c + b * d * rhs_d + y * rhs_y) / v
            spill += (c * d * (b - a) ** 2 + (c + d) * y) / v
            spill_rhs += (
                c * d * (b - a) * (b * rhs_c - a * rhs_d) + c * y * (rhs_c - a * rhs_y) + d * y * (rhs_d - b * rhs_y)
            ) / v
        condensed[INV_HESSIAN, SPILL, t] = spill
        condensed[RHS, SPILL, t] = spill_rhs / spill


@inner
def _expand(table: Floats, gains: Floats, first: int, condensed: Floats, stores: int, d_price: Floats) -> None:
    """Recover the DIRECTION of every variable from that of the condensed system. c, d and y are as in `_condense`."""
    inv_h, rhs, direction = table[INV_HESSIAN], table[RHS], table[DIRECTION]
    for t in range(inv_h.shape[1]):
        spill = condensed[INV_HESSIAN, SPILL, t]
        supply_dual = inv_h[SHED, t] * rhs[SHED, t] - inv_h[P, t] * (rhs[P, t] - d_price[t])
        supply_dual -= spill * condensed[RHS, SPILL, t]
        for s in range(stores):
            supply_dual += condensed[VALUE, s, t] * condensed[DIRECTION, U + s, t]
        supply_dual /= inv_h[P, t] + inv_h[SHED, t] + spill
        drawn = 0.0
        for s in range(stores):
            a, b = gains[0, first + s, t], gains[1, first + s, t]
            d_v = condensed[DIRECTION, U + s, t]
            c, d, y = inv_h[U + s, t], inv_h[U + 2 * stores + s, t], inv_h[U + 3 * stores + s, t]
            rhs_c, rhs_d = rhs[U + s, t] + supply_dual, rhs[U + 2 * stores + s, t] + supply_dual
            rhs_y = rhs[U + 3 * stores + s, t]
            hessian_v = 1.0 / condensed[INV_HESSIAN, U + s, t]
            c_to_d, c_to_y, d_to_y = b * rhs_c - a * rhs_d, rhs_c - a * rhs_y, rhs_d - b * rhs_y
            direction[U + s, t] = c * hessian_v * (a * d_v - b * d * c_to_d - y * c_to_y)
            direction[U + 2 * stores + s, t] = d * hessian_v * (b * d_v + a * c * c_to_d - y * d_to_y)
            direction[U + 3 * stores + s, t] = y * hessian_v * (d_v + a * c * c_to_y + b * d * d_to_y)
            direction[U + stores + s, t] = condensed[DIRECTION, U + stores + s, t]
            drawn += direction[U + s, t] + direction[U + 2 * stores + s, t]
        riccati.solve_supply(inv_h, rhs, direction, t, d_price[t], drawn)
