"""The prices of a round."""

from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.market.private.admm import Signals
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import LocalPrices, Prices
from feedermarket_core.protocol.messages.base import Matrix, Message
from feedermarket_core.protocol.messages.setup import Setup


class PriceNotice(Message):
    """The duals of (6), and the tie-break of the step that is executed."""

    rare = ("own_c_per_kwh", "own_c_per_kvarh", "slope", "residuals")

    kind: Literal["prices"] = "prices"
    sender: Literal["coordinator"] = "coordinator"
    energy_c_per_kwh: list[float]
    """[T], λ. With no market, the import tariff."""
    reactive_c_per_kvarh: list[float]
    """[T], γ."""
    priced_limits: list[str]
    """The rows that have a price in any step."""
    limit_c: Matrix
    """[priced limits, T], β in cents per row unit and step."""
    node_c_per_kwh: Matrix
    """[K, T]: what a kWh earns at each connection point, once the limit that it uses is paid."""
    node_c_per_kvarh: Matrix
    """[K, T]"""
    tie_c_per_kwh: float
    """Prices that are this close count as equal."""
    p_level: list[float]
    """[K]: of its optimal range, an aggregator takes the point nearest to level × (p_max - p_min). Where envelopes
    cannot be traded it is [N], and where there are no ties to break it is empty."""
    q_level: list[float]
    own_c_per_kwh: Matrix | None = None
    """[N, T]: each aggregator's price, net of its own limits where those cannot be traded; or its last signal."""
    own_c_per_kvarh: Matrix | None = None
    slope: Matrix | None = None
    """[2, T], of the last signal in private clearing."""
    residuals: Matrix | None = None
    """[iterations, 3], in private clearing: of the balance, of the rows, and the dual residual."""
    held: list[str]
    """The workers that are held at a default in this attempt."""
    solver: str
    failed_solvers: list[str]
    """Each solver that was tried before, with its cause."""
    iterations: int
    solve_s: float
    certificate: dict[str, float]

    def prices(self, setup: Setup) -> Prices:
        limit_c = np.zeros((len(setup.grid.rows), len(self.energy_c_per_kwh)))
        limit_c[[setup.grid.constraint_index[name] for name in self.priced_limits]] = self.limit_c
        return Prices(np.array(self.energy_c_per_kwh), np.array(self.reactive_c_per_kvarh), limit_c)

    def guess_for_next(self, steps: int) -> Floats:
        """The warm start of the next round: these energy prices, a step on."""
        return np.array([*self.energy_c_per_kwh[1:], self.energy_c_per_kwh[-1]][:steps])

    def terms(self, setup: Setup, own: Ints | slice) -> LocalPrices:
        """The prices that the aggregators with these indices face."""
        energy, reactive = self.node_c_per_kwh[setup.point[own]], self.node_c_per_kvarh[setup.point[own]]
        if not setup.limit_trading:
            energy, reactive = self.signals(own).price
        return LocalPrices(energy, reactive, self.tie_c_per_kwh, setup.step_hours, setup.lost_load_in(self.step))

    def signals(self, own: Ints | slice = slice(None)) -> Signals:
        return Signals(
            np.array([np.asarray(price)[own] for price in (self.own_c_per_kwh, self.own_c_per_kvarh)]),
            np.asarray(self.slope),
        )

    def to_answer(self, setup: Setup, fleet: Fleet, own: Ints | slice) -> LocalPrices:
        """In private clearing, the trade is the answer to the last signal."""
        if setup.is_private:
            return self.signals(own).terms(fleet, setup.step_hours, setup.lost_load_in(self.step))
        return self.terms(setup, own)

    def check(self, setup: Setup) -> None:
        steps, points, count = setup.window_steps(self.step), len(setup.grid.points), len(setup.aggregators)
        self._expect((steps,), "energy_c_per_kwh", "reactive_c_per_kvarh")
        self._expect((len(self.priced_limits), steps), "limit_c")
        self._expect((points, steps), "node_c_per_kwh", "node_c_per_kvarh")
        self._expect(
            ((points if setup.limit_trading else count) * (setup.clearing == "central"),), "p_level", "q_level"
        )
        if setup.is_private or not setup.limit_trading:
            self._expect((count, steps), "own_c_per_kwh", "own_c_per_kvarh")
        if setup.is_private:
            self._expect((2, steps), "slope")
            self._expect((self.iterations, 3), "residuals")
        if not setup.grid.constraint_index.keys() >= set(self.priced_limits):
            raise ValueError("it prices a limit that this feeder does not have")
