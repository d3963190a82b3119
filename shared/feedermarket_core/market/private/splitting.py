"""ADMM as Douglas-Rachford splitting with Anderson acceleration, over n quantities and T steps.

A quantity is, for example, an aggregator's p or q. Its penalty ρ is a slope divided by its range. One iteration is:

1. Each quantity's owner is sent a signal σ, and answers with the x that maximises its utility + σ x - ½ ρ x². Its
   marginal price is then σ - ρ x.
2. The network's side finds the prices at which the quantities would balance if each moved by
   (price - marginal price) / ρ.
3. The fixed-point map gives the next signal, F(σ) = price + ρ x. Anderson acceleration extrapolates from the last
   values of F and of the residual (F(σ) - σ) / √ρ.

The quantities share only a few sums, so they may be spread over many agents.
"""

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, sum_by

FIRST_SLOPE = 40.0, 10.0  # c/kWh, and c/kvarh, over a whole range of active or reactive power
MOST_ITERATIONS = 3000
SMALLEST_RANGE = 1e-6  # that of a quantity that cannot move

_MEMORY = 20  # iterations that Anderson acceleration looks back
_SAFEGUARD = 2.0  # an accelerated step is undone if the residual's norm grows by more than this factor
_ADAPT_EVERY = 10  # iterations
_IMBALANCE = 5.0  # the ratio between the changes of prices and of quantities at which a slope adapts
_SLOPE_RANGE = 1e-2, 1e6


def range_of(low: Floats, high: Floats) -> Floats:
    """The width of each quantity's range, kept positive so that its penalty is finite."""
    return np.maximum(high - low, SMALLEST_RANGE)


class Splitting:
    """One agent's state of the iteration. In each iteration, call `observe` and then `advance`.

    `size` [n] is each quantity's range, `kind` [n] its row of `slope` [2, T], and `signal` [n, T] the first σ.
    """

    _previous: tuple[Floats, Floats] | None  # the residual and F(σ) of the iteration before
    _previous_error: float  # the squared norm of that residual, over all agents
    _stored: int  # differences stored since the last restart

    def __init__(self, size: Floats, kind: Ints, signal: Floats, slope: Floats) -> None:
        self.size = size[:, None]
        self.kind = kind
        self.signal = signal
        self.slope = slope
        self.iterations = 0
        # Ring buffers of the differences between successive residuals, and between successive F(σ).
        self._d_residuals, self._d_mapped = np.zeros((2, _MEMORY, signal.size))
        self._gram = np.zeros((_MEMORY, _MEMORY))  # of `_d_residuals`, over all agents
        self._at_last_adaptation: tuple[Floats, Floats] | None = None  # x and the price
        self._restart()

    @property
    def penalty(self) -> Floats:
        """ρ, [n, T]."""
        return self.slope[self.kind] / self.size

    def observe(self, x: Floats, price: Floats) -> Floats:
        """Take the answers and the network's prices, [n, T]. Returns this agent's part of the sums for `advance`.

        They are the squared residual, the products of the stored differences with the residual and with the newest
        difference, and the squared changes of prices and of quantities since the last adaptation.
        """
        penalty = self.penalty
        self._x, self._price = x, price
        self._mapped = price + penalty * x
        self._residual = ((self._mapped - self.signal) / np.sqrt(penalty)).ravel()
        newest = self._stored % _MEMORY
        if self._previous is not None:
            previous_residual, previous_mapped = self._previous
            self._d_residuals[newest] = self._residual - previous_residual
            self._d_mapped[newest] = (self._mapped - previous_mapped).ravel()
        earlier_x, earlier_price = self._at_last_adaptation or (x, price)
        changes = [
            sum_by(self.kind, (price - earlier_price) ** 2 / penalty, 2),
            sum_by(self.kind, (x - earlier_x) ** 2 * penalty, 2),
        ]
        products = self._d_residuals @ np.column_stack([self._residual, self._d_residuals[newest]])
        return np.concatenate([np.atleast_1d(self._residual @ self._residual), products.T.ravel(), np.ravel(changes)])

    def advance(self, sums: Floats) -> None:
        """Make the next signal, from the `sums` of all agents."""
        self.iterations += 1
        (error,), with_residual, with_newest, changes = np.split(sums, np.cumsum([1, _MEMORY, _MEMORY]))
        if self._stored and self._previous is not None and error > _SAFEGUARD**2 * self._previous_error:
            self.signal = self._previous[1]  # the acceleration overshot, so take the plain step that it replaced
            self._restart()
            return
        if self.iterations % _ADAPT_EVERY == 1:
            self._at_last_adaptation = self._x, self._price
            if self._adapt_slopes(*changes.reshape(2, *self.slope.shape)):
                self.signal = self._price + self.penalty * self._x
                self._restart()
                return
        self.signal = self._mapped
        if self._previous is not None:
            self._gram[self._stored % _MEMORY] = self._gram[:, self._stored % _MEMORY] = with_newest
            self._stored += 1
            weights = self._anderson_weights(with_residual, error)
            self.signal = self._mapped - (weights @ self._d_mapped).reshape(self.signal.shape)
        self._previous = self._residual, self._mapped
        self._previous_error = error

    def _anderson_weights(self, with_residual: Floats, error: float) -> Floats:
        """The weights w that minimise ‖residual - w @ `_d_residuals`‖, by regularised normal equations."""
        used = min(self._stored, _MEMORY)
        gram = self._gram[:used, :used]
        regularisation = np.diag(1e-8 * gram.diagonal() + 1e-5 * error + 1e-300)
        weights = np.zeros(_MEMORY)
        weights[:used] = np.linalg.solve(gram + regularisation, with_residual[:used])
        return weights

    def _adapt_slopes(self, price_change: Floats, quantity_change: Floats) -> bool:
        """Residual balancing: raise a slope where prices move and quantities do not, and lower it in the opposite case.

        The squared changes are [2, T]. Returns whether any slope changed.
        """
        significant = price_change + quantity_change > 1e-3 * (price_change + quantity_change).max()
        ratio = np.sqrt((price_change + 1e-300) / (quantity_change + 1e-300))
        unbalanced = significant & ((ratio > _IMBALANCE) | (ratio < 1 / _IMBALANCE))
        slope = np.clip(self.slope * np.where(unbalanced, np.clip(np.sqrt(ratio), 0.1, 10), 1), *_SLOPE_RANGE)
        changed = bool((slope != self.slope).any())
        self.slope = slope
        return changed

    def _restart(self) -> None:
        """Clear the memory of Anderson acceleration."""
        self._previous = None
        self._previous_error = np.inf
        self._stored = 0
