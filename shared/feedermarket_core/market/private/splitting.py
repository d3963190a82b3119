"""The iteration that private clearing shares, over n quantities and T steps.

Each quantity's owner is sent a signal σ, and answers with the x that maximises its payoff σx - ½ stiffness x². Its own
marginal price is then σ - stiffness x. The network's side finds the prices at which the quantities would balance if
each moved by (price - marginal price) / stiffness. The next signal is that price + stiffness x.

All that the quantities must share is a few sums, so they may be spread over many agents.
"""

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, sum_by

FIRST_SLOPE = 40.0, 10.0  # c/kWh, and c/kvarh, over a whole range of active or reactive power
MOST_ITERATIONS = 3000

_SMALLEST_RANGE = 1e-6
_MEMORY = 20
_ADAPT_EVERY = 10
_UNEVEN = 5.0
_SLOPES = 1e-2, 1e6
_SETBACK = 2.0


def range_of(low: Floats, high: Floats) -> Floats:
    """What a quantity's stiffness is the slope divided by."""
    return np.maximum(high - low, _SMALLEST_RANGE)


class Splitting:
    _last: tuple[Floats, Floats] | None  # the gap and the plain step of the iteration before
    _kept: int  # moves since the memory was cleared
    _error: float

    def __init__(self, size: Floats, kind: Ints, signal: Floats, slope: Floats) -> None:
        """`size` [n] is each quantity's range, and `kind` [n] its row of `slope` [2, T]."""
        self.size, self.kind, self.signal, self.slope = size[:, None], kind, signal, slope
        self.iterations = 0
        self._gaps, self._moves = np.zeros((2, _MEMORY, signal.size))
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._earlier: tuple[Floats, Floats] | None = None
        self._forget()

    @property
    def stiffness(self) -> Floats:
        return self.slope[self.kind] / self.size

    def observe(self, x: Floats, price: Floats) -> Floats:
        """This agent's part of the sums that `advance` needs."""
        stiffness = self.stiffness
        self._x, self._price, self._plain = x, price, price + stiffness * x
        self._gap = ((self._plain - self.signal) / np.sqrt(stiffness)).ravel()
        if self._last is not None:
            self._gaps[self._kept % _MEMORY] = self._gap - self._last[0]
            self._moves[self._kept % _MEMORY] = (self._plain - self._last[1]).ravel()
        earlier_x, earlier_price = self._earlier or (x, price)
        shifts = [
            sum_by(self.kind, own, 2)
            for own in ((price - earlier_price) ** 2 / stiffness, (x - earlier_x) ** 2 * stiffness)
        ]
        products = self._gaps @ np.column_stack([self._gap, self._gaps[self._kept % _MEMORY]])
        return np.concatenate([np.atleast_1d(self._gap @ self._gap), products.T.ravel(), np.ravel(shifts)])

    def advance(self, sums: Floats) -> None:
        """Make the next signal, from the `sums` of all agents."""
        self.iterations += 1
        (error,), towards, newest, shifts = np.split(sums, np.cumsum([1, _MEMORY, _MEMORY]))
        if self._kept and self._last is not None and error > _SETBACK**2 * self._error:
            self.signal = self._last[1]  # the acceleration overshot, so take the plain step that it replaced
            return self._forget()
        if self.iterations % _ADAPT_EVERY == 1:
            self._earlier = self._x, self._price
            if self._adapt(*shifts.reshape(2, *self.slope.shape)):
                self.signal = self._price + self.stiffness * self._x
                return self._forget()
        self.signal = self._plain
        if self._last is not None:
            self._gram[self._kept % _MEMORY] = self._gram[:, self._kept % _MEMORY] = newest
            self._kept += 1
            self.signal = self._plain - (self._anderson(towards, error) @ self._moves).reshape(self.signal.shape)
        self._last, self._error = (self._gap, self._plain), error
        return None

    def _anderson(self, towards: Floats, error: float) -> Floats:
        """The mix of the last moves that would have left the smallest gap."""
        used, mix = min(self._kept, _MEMORY), np.zeros(_MEMORY)
        gram = self._gram[:used, :used]
        mix[:used] = np.linalg.solve(gram + np.diag(1e-8 * gram.diagonal() + 1e-5 * error + 1e-300), towards[:used])
        return mix

    def _adapt(self, prices_moved: Floats, plans_moved: Floats) -> bool:
        """Stiffen a step whose prices move while its plans do not, and soften one where it is the other way round."""
        counts = prices_moved + plans_moved > 1e-3 * (prices_moved + plans_moved).max()
        ratio = np.sqrt((prices_moved + 1e-300) / (plans_moved + 1e-300))
        uneven = counts & ((ratio > _UNEVEN) | (ratio < 1 / _UNEVEN))
        slope = np.clip(self.slope * np.where(uneven, np.clip(np.sqrt(ratio), 0.1, 10), 1), *_SLOPES)
        changed, self.slope = bool((slope != self.slope).any()), slope
        return changed

    def _forget(self) -> None:
        self._last = None
        self._kept, self._error = 0, np.inf
