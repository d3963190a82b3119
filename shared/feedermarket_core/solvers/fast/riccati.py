"""One aggregator's Newton system, solved by a Riccati recursion over time as in linear-quadratic control.

`table` is its bounded variables as [FIELDS, 3 + 2 S, T]: p, shed and spill, then u of each of S storages, then x of
each. Stored energy is measured from its target in units of η Δ kWh, so the equations are

    x(t) = x(t-1) + u(t)               the dynamics
    p + Σ draw u - shed + spill = a    the supply equation

`draw` [S, T] is the power that a unit of u takes. Where it is None it is 1, and the compiler leaves it out.

`factors` is [T, 2 S²]. For each step it holds two S × S matrices: the closed-loop `transition`, which is how much of a
change in x(t-1) remains in x(t), and `cost_to_go`, the Hessian in x(t-1) of the cost from t on.

The inverse Hessian diagonal `inv_h` ranges from nearly zero (at a bound) to nearly infinite (a variable with a linear
cost, between its bounds). So formulas are written as sums over pairs of variables, in which no large terms cancel.

Each routine is compiled twice: for the usual two storages, where its small loops unroll into registers, and for any
other number.
"""

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.jit import inlined, inner, on_stack
from feedermarket_core.base.limits import STORAGES_PER_AGGREGATOR as MOST_STORES
from feedermarket_core.solvers.fast.barrier import DIRECTION, INV_HESSIAN, RESIDUAL, RHS

P, SHED, SPILL, U = range(4)
_SQUARE = MOST_STORES * MOST_STORES


@inner
def reduce_gradient(table: Floats, stores: int, price: Floats) -> None:
    """Turn RESIDUAL into the reduced gradient, in which x and spill are eliminated by the two equations.

    It includes the income from p at `price` [T], in cents per kW and step.
    """
    residual = table[RESIDUAL]
    for s in range(stores):
        costate = 0.0
        u, x = residual[U + s], residual[U + stores + s]
        for t in range(len(price) - 1, -1, -1):
            costate += x[t]
            x[t] = 0.0
            u[t] += costate - residual[SPILL, t]
    for t in range(len(price)):
        residual[P, t] -= price[t] + residual[SPILL, t]
        residual[SHED, t] += residual[SPILL, t]
        residual[SPILL, t] = 0.0


@inner
def factor(table: Floats, draw: Floats | None, factors: Floats, stores: int) -> None:
    """Write `factors` by the backward Riccati recursion."""
    if stores == 2:
        _factor(table[INV_HESSIAN], draw, factors, 2)
    else:
        _factor(table[INV_HESSIAN], draw, factors, stores)


@inner
def solve(table: Floats, draw: Floats | None, factors: Floats, stores: int, d_price: Floats) -> None:
    """Write the DIRECTION for the right-hand side RHS and a change `d_price` [T] of the price."""
    if stores == 2:
        _solve(table[INV_HESSIAN], table[RHS], table[DIRECTION], draw, factors, 2, d_price)
    else:
        _solve(table[INV_HESSIAN], table[RHS], table[DIRECTION], draw, factors, stores, d_price)


@inner
def add_price_response(
    table: Floats, draw: Floats | None, factors: Floats, stores: int, cross_cov: Floats, response: Floats
) -> None:
    """Add ∂p(t)/∂price(τ) to the lower triangle of `response` [T, T]. `cross_cov` [S or more, T] is scratch."""
    if stores == 2:
        _add_price_response(table[INV_HESSIAN], draw, factors, 2, cross_cov, response)
    else:
        _add_price_response(table[INV_HESSIAN], draw, factors, stores, cross_cov, response)


@inlined
def _draw(draw: Floats | None, s: int, t: int) -> float:
    if draw is None:
        return 1.0
    return draw[s, t]


@inlined
def _factor(inv_h: Floats, draw: Floats | None, factors: Floats, stores: int) -> None:
    cost_to_go, transition = on_stack(_SQUARE), on_stack(_SQUARE)
    square = stores * stores
    steps = len(factors)
    for at in range(square):
        cost_to_go[at] = 0.0
    for back in range(steps):
        t = max(steps - 1 - back, 0)  # tells the compiler that the index never wraps
        non_storage = total = inv_h[P, t] + inv_h[SHED, t] + inv_h[SPILL, t]
        for s in range(stores):
            total += _draw(draw, s, t) ** 2 * inv_h[U + s, t]
            cost_to_go[s * stores + s] += 1.0 / inv_h[U + stores + s, t]
        for s in range(stores):  # I + W × cost_to_go, where W is u's inverse Hessian under the supply equation
            for k in range(stores):
                entry = non_storage * cost_to_go[s * stores + k]
                for j in range(stores):
                    if j != s:
                        draw_s, draw_j = _draw(draw, s, t), _draw(draw, j, t)
                        entry += (
                            draw_j
                            * inv_h[U + j, t]
                            * (draw_j * cost_to_go[s * stores + k] - draw_s * cost_to_go[j * stores + k])
                        )
                transition[s * stores + k] = inv_h[U + s, t] / total * entry
            transition[s * stores + s] += 1.0
        for s in range(stores):  # inverted in place by Gauss-Jordan elimination; no pivot is below one
            pivot = 1.0 / transition[s * stores + s]
            transition[s * stores + s] = 1.0
            for k in range(stores):
                transition[s * stores + k] *= pivot
            for j in range(stores):
                if j != s:
                    scale = transition[j * stores + s]
                    transition[j * stores + s] = 0.0
                    for k in range(stores):
                        transition[j * stores + k] -= scale * transition[s * stores + k]
        for s in range(stores):
            for k in range(s + 1):
                product = 0.0
                for j in range(stores):
                    product += cost_to_go[s * stores + j] * transition[j * stores + k]
                factors[t, square + s * stores + k] = factors[t, square + k * stores + s] = product
        for at in range(square):
            factors[t, at] = transition[at]
            cost_to_go[at] = factors[t, square + at]


@inlined
def _solve(
    inv_h: Floats, rhs: Floats, direction: Floats, draw: Floats | None, factors: Floats, stores: int, d_price: Floats
) -> None:
    """A backward pass for the costate and the feedforward term of u, then a forward pass for x and u."""
    costate, d_x_before, work = on_stack(MOST_STORES), on_stack(MOST_STORES), on_stack(MOST_STORES)
    square = stores * stores
    steps = len(factors)
    for s in range(stores):
        costate[s] = d_x_before[s] = 0.0
    for back in range(steps):
        t = max(steps - 1 - back, 0)
        non_storage = total = inv_h[P, t] + inv_h[SHED, t] + inv_h[SPILL, t]
        supply_rhs = inv_h[P, t] * (rhs[P, t] - d_price[t]) - inv_h[SHED, t] * rhs[SHED, t]
        supply_rhs += inv_h[SPILL, t] * rhs[SPILL, t]
        for s in range(stores):
            total += _draw(draw, s, t) ** 2 * inv_h[U + s, t]
            costate[s] += rhs[U + stores + s, t]
            work[s] = costate[s] + rhs[U + s, t]
        for s in range(stores):
            draw_s = _draw(draw, s, t)
            feedforward = non_storage * work[s] - draw_s * supply_rhs
            for j in range(stores):
                if j != s:
                    draw_j = _draw(draw, j, t)
                    feedforward += draw_j * inv_h[U + j, t] * (draw_j * work[s] - draw_s * work[j])
            feedforward *= -inv_h[U + s, t] / total
            direction[U + s, t] = feedforward
            for k in range(stores):
                costate[k] += factors[t, square + s * stores + k] * feedforward
    for t in range(steps):
        for s in range(stores):
            work[s] = d_x_before[s] + direction[U + s, t]
        drawn = 0.0
        for s in range(stores):
            d_x = 0.0
            for k in range(stores):
                d_x += factors[t, s * stores + k] * work[k]
            direction[U + stores + s, t] = d_x
            direction[U + s, t] = d_x - d_x_before[s]
            drawn += _draw(draw, s, t) * (d_x - d_x_before[s])
            d_x_before[s] = d_x
        solve_supply(inv_h, rhs, direction, t, d_price[t], drawn)


@inlined
def solve_supply(inv_h: Floats, rhs: Floats, direction: Floats, t: int, d_price: float, drawn: float) -> None:
    """Write the directions of p, shed and spill in step t that supply the change `drawn` in the storages' power."""
    p, shed, spill = inv_h[P, t], inv_h[SHED, t], inv_h[SPILL, t]
    rhs_p, rhs_shed, rhs_spill = rhs[P, t] - d_price, -rhs[SHED, t], rhs[SPILL, t]
    scale = 1.0 / (p + shed + spill)
    direction[P, t] = -p * scale * (drawn + shed * (rhs_p - rhs_shed) + spill * (rhs_p - rhs_spill))
    direction[SHED, t] = shed * scale * (drawn + p * (rhs_shed - rhs_p) + spill * (rhs_shed - rhs_spill))
    direction[SPILL, t] = -spill * scale * (drawn + p * (rhs_spill - rhs_p) + shed * (rhs_spill - rhs_shed))


@inlined
def _add_price_response(
    inv_h: Floats, draw: Floats | None, factors: Floats, stores: int, cross_cov: Floats, response: Floats
) -> None:
    """The response is a block of the inverse Hessian, and so a covariance if the cost is read as a Gaussian's exponent.

    The forward pass propagates the `covariance` of x(t-1), and in `cross_cov` the covariance of x with each earlier p.
    The long loop thus runs over the earlier steps, and vectorises.
    """
    covariance, transition, propagated = on_stack(_SQUARE), on_stack(_SQUARE), on_stack(_SQUARE)
    share, gain, cov_gain, old = (
        on_stack(MOST_STORES),
        on_stack(MOST_STORES),
        on_stack(MOST_STORES),
        on_stack(MOST_STORES),
    )
    square = stores * stores
    for at in range(square):
        covariance[at] = 0.0
    for t in range(len(factors)):
        non_storage = total = inv_h[P, t] + inv_h[SHED, t] + inv_h[SPILL, t]
        passed = inv_h[P, t] / non_storage  # the part of a change of price that reaches the storages
        variance = passed * (inv_h[SHED, t] + inv_h[SPILL, t])
        for s in range(stores):
            total += _draw(draw, s, t) ** 2 * inv_h[U + s, t]
        for s in range(stores):
            share[s] = _draw(draw, s, t) * inv_h[U + s, t] / total
        for s in range(stores):
            gain[s] = 0.0
            for k in range(stores):
                transition[s * stores + k] = factors[t, s * stores + k]
                gain[s] -= factors[t, square + s * stores + k] * share[k] * inv_h[P, t]
        for past in range(t):
            lagged = 0.0
            for s in range(stores):
                old[s] = cross_cov[s, past]
                lagged += gain[s] * old[s]
            response[t, past] += lagged
            for s in range(stores):
                kept = 1e-150  # not zero: repeated damping would end in subnormal numbers, which are slow
                for k in range(stores):
                    kept += transition[s * stores + k] * old[k]
                cross_cov[s, past] = kept
        for s in range(stores):
            cov_gain[s] = 0.0
            for k in range(stores):
                cov_gain[s] += covariance[s * stores + k] * gain[k]
                propagated[s * stores + k] = -share[s] * _draw(draw, k, t) * inv_h[U + k, t]
            variance += gain[s] * cov_gain[s]
            rest = non_storage
            for k in range(stores):
                if k != s:
                    rest += _draw(draw, k, t) ** 2 * inv_h[U + k, t]
            propagated[s * stores + s] = inv_h[U + s, t] / total * rest
            for k in range(stores):
                for j in range(stores):
                    propagated[s * stores + k] += covariance[s * stores + j] * transition[k * stores + j]
        for s in range(stores):  # covariance = transition (covariance transitionᵀ + W)
            newest = 0.0
            for k in range(stores):
                newest += transition[s * stores + k] * (cov_gain[k] + share[k] * inv_h[P, t])
                variance += passed * _draw(draw, s, t) * transition[s * stores + k] * share[k] * inv_h[P, t]
                covariance[s * stores + k] = 0.0
                for j in range(stores):
                    covariance[s * stores + k] += transition[s * stores + j] * propagated[j * stores + k]
            cross_cov[s, t] = newest
        response[t, t] += variance
