"""Adds a second price to problems (4) and (6): with a retail tariff or network charges, buying costs more than selling.

P is then the sale, and the table has one more variable in each step, in its last row. That is the purchase, which is
negative, and has a linear cost of its own. Both enter the supply equation and the market's equations as p does. So
`merge` condenses them into one p for `riccati`, and `split` recovers their directions. `sale` [2, T] keeps the sale's
own INV_HESSIAN and RHS in between.
"""

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.jit import inner
from feedermarket_core.solvers.fast.barrier import DIRECTION, INV_HESSIAN, RESIDUAL, RHS
from feedermarket_core.solvers.fast.riccati import SPILL, P

PURCHASE = -1


@inner
def reduce_gradient(table: Floats, price: Floats) -> None:
    """The purchase's part of `riccati.reduce_gradient`, which has to follow. It pays `price` [T] beside its cost."""
    for t in range(table.shape[2]):
        table[RESIDUAL, PURCHASE, t] -= price[t] + table[RESIDUAL, SPILL, t]


@inner
def merge(table: Floats, sale: Floats) -> None:
    """Write the INV_HESSIAN and RHS of the sale and the purchase together in the place of the sale's."""
    inv_h, rhs = table[INV_HESSIAN], table[RHS]
    for t in range(table.shape[2]):
        sale[0, t], sale[1, t] = inv_h[P, t], rhs[P, t]
        both = inv_h[P, t] + inv_h[PURCHASE, t]
        rhs[P, t] = (inv_h[P, t] * rhs[P, t] + inv_h[PURCHASE, t] * rhs[PURCHASE, t]) / both
        inv_h[P, t] = both


@inner
def split(table: Floats, sale: Floats) -> None:
    """Undo `merge`, and divide the DIRECTION of p between the sale and the purchase."""
    inv_h, rhs, direction = table[INV_HESSIAN], table[RHS], table[DIRECTION]
    for t in range(table.shape[2]):
        both, d_p = inv_h[P, t], direction[P, t]
        inv_h[P, t], rhs[P, t] = sale[0, t], sale[1, t]
        difference = rhs[P, t] - rhs[PURCHASE, t]
        direction[P, t] = inv_h[P, t] / both * (d_p - inv_h[PURCHASE, t] * difference)
        direction[PURCHASE, t] = inv_h[PURCHASE, t] / both * (d_p + inv_h[P, t] * difference)
