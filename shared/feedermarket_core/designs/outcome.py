"""The inputs and results of clearing a window: its warm start, what is posted, and the outcome."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.certificate import Certificate
from feedermarket_core.market.clearing import Clearing
from feedermarket_core.market.private.admm import Signals
from feedermarket_core.model.window import Dispatch, Guess, Prices, Window
from feedermarket_core.network.correction import Correction
from feedermarket_core.network.inverter_curves import InverterOutput


@dataclass(frozen=True)
class Posted:
    """All that the coordinator posts for a window. An aggregator finds its trade from this and its own data."""

    prices: Prices
    nodal: Floats  # [2, K, T], per kWh and per kvarh at each connection point, once limits are paid
    certificate: Certificate
    solver: str
    iterations: int = 0
    failed_solvers: tuple[str, ...] = ()  # each that was tried before, with its cause
    tie_c_per_kwh: float = 0.0
    levels: Floats = field(default_factory=lambda: np.zeros((2, 0)))  # [2, K or N]: the first step's tie-break in p, q
    individual: Floats | None = None  # [2, N, T]: each aggregator's own prices, or its last signal
    slope: Floats | None = None  # [2, T], of the last signal
    residuals: Floats | None = None  # [iterations, 3], of private clearing
    limits_kw: Floats | None = None  # [2, N, T]: with dynamic envelopes and no market, the export and import limits
    withheld_kw: Floats | None = None  # [N]: with no market, the first step's solar that inverters would not deliver

    @classmethod
    def of(cls, window: Window, prices: Prices, certificate: Certificate, solver: str, **more: Any) -> "Posted":
        """What is posted for these `prices`, with the nodal prices that follow from them."""
        return cls(prices, np.array(prices.at_points(window.network, window.step_hours)), certificate, solver, **more)

    @property
    def signals(self) -> Signals | None:
        """In private clearing, the signals of the last iteration."""
        return None if self.individual is None or self.slope is None else Signals(self.individual, self.slope)


@dataclass(frozen=True)
class Outcome:
    """A cleared window."""

    window: Window  # as it was cleared, with any AC correction
    posted: Posted
    dispatch: Dispatch  # what the trades have to be. Private clearing knows only its p and q
    upstream_kw: Floats  # [T], into the feeder
    upstream_kvar: Floats  # [T]
    inverters: InverterOutput | None = None  # what the homes' curves do to the first step, where any follows them

    @classmethod
    def of(cls, window: Window, cleared: Clearing, individual: Floats | None = None) -> "Outcome":
        """The outcome of a solver's certified answer to (6)."""
        posted = Posted.of(
            window,
            cleared.prices,
            cleared.certificate,
            cleared.solver,
            iterations=cleared.iterations,
            failed_solvers=cleared.failed,
            tie_c_per_kwh=cleared.tie_c_per_kwh,
            levels=np.array([cleared.p_level[:, 0], cleared.q_level[:, 0]]),
            individual=individual,
        )
        return cls(window, posted, cleared.dispatch, cleared.upstream_kw, cleared.upstream_kvar)


class AcResult(NamedTuple):
    """The DNSP's AC check of a dispatch."""

    correction: Correction  # the linear model's error at it
    is_carried: bool  # whether the first step has an AC solution at all
    inverters: InverterOutput | None  # as in `Outcome`


@dataclass(frozen=True)
class WarmStart:
    """Where a window's iterations begin. It comes from the log, so that a restart changes no result."""

    guess: Guess | None = None
    signals: Signals | None = None
    correction: Correction | None = None

    @classmethod
    def after(
        cls, posted: Posted, point_powers: Floats | None, correction: Correction | None, steps: int
    ) -> "WarmStart":
        """The warm start of a window of `steps`, from the last round's prices, last proposal and last AC check."""
        return cls(
            Guess(posted.prices, point_powers).a_step_on(steps),
            posted.signals.a_step_on(steps) if posted.signals else None,
            correction.a_step_on(steps) if correction else None,
        )
