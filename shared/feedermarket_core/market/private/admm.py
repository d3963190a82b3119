"""One window by ADMM, as the coordinator sees it. Of the fleet it knows only the limits of each connection."""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import RunError
from feedermarket_core.base.receding import a_step_on
from feedermarket_core.market.certificate import Certificate, certify_trades
from feedermarket_core.market.private import balance
from feedermarket_core.market.private.splitting import FIRST_SLOPE, MOST_ITERATIONS, SMALLEST_RANGE, Splitting, range_of
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import TIE_SHARE, LocalPrices, Prices, Window

# The certificate's tolerances are divided by this. An audit knows the fleet, and may measure the balance against a
# somewhat smaller capacity.
STRICTNESS = 2.0

_TYPICAL_C_PER_KWH = 10.0


@dataclass(frozen=True)
class Signals:
    """What n aggregators are sent in one iteration. `splitting` has the equations."""

    price: Floats  # [2, n, T], σ for active and reactive power
    slope: Floats  # [2, T], the penalty ρ times an aggregator's range

    def local_prices(self, window: Window) -> LocalPrices:
        """The signals as prices for problem (4), after the network charges. `window` holds just these aggregators."""
        energy, reactive = self.price
        penalty = self.slope[:, None] / ranges(window.fleet)[:, :, None]
        tie = TIE_SHARE * _TYPICAL_C_PER_KWH
        prices = LocalPrices(energy, reactive, tie, window.step_hours, window.lost_load_c_per_kwh, penalty)
        return prices.after(window.charges)

    def a_step_on(self, steps: int) -> "Signals":
        """The warm start of the next window, which has `steps` steps and begins one step later."""
        return Signals(a_step_on(self.price, steps), a_step_on(self.slope, steps))

    @classmethod
    def cold(cls, count: int, steps: int) -> "Signals":
        """The signals of a cold start."""
        return cls(np.zeros((2, count, steps)), np.repeat(np.array(FIRST_SLOPE)[:, None], steps, axis=1))


@dataclass(frozen=True)
class Agreement:
    """The result of private clearing: the iteration in which it converged."""

    signals: Signals
    plans: Floats  # [2, N, T], the answers to them
    prices: Prices
    upstream: Floats  # [2, T], kW and kvar
    certificate: Certificate
    residuals: Floats  # [iterations, 3]: of the balance, of the constraints, and the dual residual


def ranges(fleet: Fleet) -> Floats:
    """[2, N]: the width of each aggregator's range of p in kW, and of q in kvar."""
    return np.array([range_of(fleet.p_min_kw, fleet.p_max_kw), range_of(fleet.q_min_kvar, fleet.q_max_kvar)])


def give_up(certificate: Certificate) -> RunError:
    """The error to raise where the iteration ends with this failing certificate."""
    causes = ", and ".join(certificate.failures(STRICTNESS))
    return RunError(
        f'the market did not converge in {MOST_ITERATIONS:,} iterations: {causes}. Try market.clearing = "central".'
    )


class AdmmIteration:
    """The coordinator's side of ADMM for one window: send `signals`, and pass the answers to `step`."""

    def __init__(self, window: Window, start: Signals) -> None:
        self._window = window
        count = len(window.fleet)
        signal = start.price.reshape(2 * count, -1)
        self._splitting = Splitting(ranges(window.fleet).ravel(), np.repeat([0, 1], count), signal, start.slope)
        self._residuals: list[list[float]] = []

    @property
    def signals(self) -> Signals:
        return Signals(self._splitting.signal.reshape(2, -1, self._window.steps), self._splitting.slope)

    def step(self, plans: Floats) -> Agreement | None:
        """Take the answers [2, N, T] to `signals`. Returns the agreement, or None after making new signals."""
        window = self._window
        signals = self.signals
        penalty = self._splitting.penalty.reshape(plans.shape)
        marginal = signals.price - penalty * plans
        at_no_price = np.array([window.by_point(values) for values in plans - marginal / penalty])
        per_price = np.array([window.by_point(values) for values in 1 / penalty])
        prices, upstream = balance.balance(window, at_no_price, per_price)
        posted = np.array(prices.at_points(window.network, window.step_hours))[:, window.point]
        can_move = ranges(window.fleet) > SMALLEST_RANGE
        dual = float(np.abs(posted - marginal)[can_move].max(initial=0))
        certificate = replace(certify_trades(window, plans[0], plans[1], upstream[0], upstream[1]), dual_c_per_kwh=dual)
        self._residuals.append([certificate.balance_share, certificate.row_share, dual])
        if not any(certificate.failures(STRICTNESS)):
            return Agreement(signals, plans, prices, upstream, certificate, np.array(self._residuals))
        if len(self._residuals) >= MOST_ITERATIONS or not np.isfinite(self._residuals[-1]).all():
            raise give_up(certificate)
        flat = (-1, window.steps)
        self._splitting.advance(self._splitting.observe(plans.reshape(flat), posted.reshape(flat)))
        return None
