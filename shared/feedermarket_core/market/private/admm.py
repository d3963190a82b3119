"""One window by ADMM, as the coordinator sees it. Of the fleet it knows only the limits of each connection."""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket_core.base.arrays import Floats, sum_by
from feedermarket_core.base.errors import RunError
from feedermarket_core.base.receding import a_step_on
from feedermarket_core.market.certificate import Certificate, certify_trades
from feedermarket_core.market.private import balance
from feedermarket_core.market.private.splitting import FIRST_SLOPE, MOST_ITERATIONS, Splitting, range_of
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import TIE_SHARE, LocalPrices, Prices, Window

STRICTNESS = 2.0  # an audit knows the fleet, and may measure the balance against a somewhat smaller capacity

_USUAL_C_PER_KWH = 10.0


@dataclass(frozen=True)
class Signals:
    """What n aggregators are asked in one iteration."""

    price: Floats  # [2, n, T], σ for active and reactive power
    slope: Floats  # [2, T]

    def local_prices(self, window: Window) -> LocalPrices:
        """The signals as prices for problem (4). `window` holds just these aggregators."""
        energy, reactive = self.price
        stiffness = self.slope[:, None] / ranges(window.fleet)[:, :, None]
        tie = TIE_SHARE * _USUAL_C_PER_KWH
        return LocalPrices(energy, reactive, tie, window.step_hours, window.lost_load_c_per_kwh, stiffness)

    def a_step_on(self, steps: int) -> "Signals":
        return Signals(a_step_on(self.price, steps), a_step_on(self.slope, steps))

    @classmethod
    def cold(cls, count: int, steps: int) -> "Signals":
        return cls(np.zeros((2, count, steps)), np.repeat(np.array(FIRST_SLOPE)[:, None], steps, axis=1))


@dataclass(frozen=True)
class Agreement:
    """The last iteration of a window that has cleared."""

    signals: Signals
    plans: Floats  # [2, N, T], the answers to them
    prices: Prices
    upstream: Floats  # [2, T], kW and kvar
    certificate: Certificate
    residuals: Floats  # [iterations, 3]: of the balance, the rows, and the dual


def ranges(fleet: Fleet) -> Floats:
    """[2, N]"""
    return np.array([range_of(fleet.p_min_kw, fleet.p_max_kw), range_of(fleet.q_min_kvar, fleet.q_max_kvar)])


def give_up(certificate: Certificate) -> RunError:
    causes = ", and ".join(certificate.failures(STRICTNESS))
    return RunError(
        f'the market did not converge in {MOST_ITERATIONS:,} iterations: {causes}. Try market.clearing = "central".'
    )


class AdmmIteration:
    def __init__(self, window: Window, start: Signals) -> None:
        self._window, count = window, len(window.fleet)
        signal = start.price.reshape(2 * count, -1)
        self._splitting = Splitting(ranges(window.fleet).ravel(), np.repeat([0, 1], count), signal, start.slope)
        self._residuals: list[list[float]] = []

    @property
    def signals(self) -> Signals:
        return Signals(self._splitting.signal.reshape(2, -1, self._window.steps), self._splitting.slope)

    def step(self, plans: Floats) -> Agreement | None:
        """Takes the answers [2, N, T] to `signals`. Without an agreement, there are new ones to answer."""
        window, signals, points = self._window, self.signals, len(self._window.network.point_names)
        stiffness = self._splitting.stiffness.reshape(plans.shape)
        marginal = signals.price - stiffness * plans
        at_no_price, compliance = (
            np.array([sum_by(window.point, own, points) for own in both])
            for both in (plans - marginal / stiffness, 1 / stiffness)
        )
        prices, upstream = balance.balance(window, at_no_price, compliance)
        posted = np.array(prices.at_points(window.network, window.step_hours))[:, window.point]
        can_move = ranges(window.fleet) > range_of(np.zeros(1), np.zeros(1))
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
