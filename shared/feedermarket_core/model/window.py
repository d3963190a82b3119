"""The input of one clearing (`Window`), and the prices, plans and dispatch that result from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints, first_equal_row, sum_by
from feedermarket_core.base.receding import a_step_on
from feedermarket_core.model.charges import Charges
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.upstream import Upstream
from feedermarket_core.network.correction import Correction
from feedermarket_core.network.model import LinearModel, NetworkModel

TIE_SHARE = 1e-6  # of the window's largest price
_IDLE_KW = 1e-9  # a mean power below this is rounding, and must not be used to scale a window


class SolverError(Exception):
    """A solver gave no answer that could be certified. Another solver may still succeed."""


@dataclass(frozen=True)
class Window:
    """One clearing problem: N aggregators on a network of K connection points and M constraints, over T steps."""

    network: LinearModel
    fleet: Fleet
    point: Ints  # [N], each aggregator's connection point
    upstream: Upstream  # its prices include the network charges that the root pays
    step_hours: float
    lost_load_c_per_kwh: Floats | float  # [T], or the same in every step
    moved_bound: Floats | None = None  # ν, [M, T], where events or AC correction change the network's
    losses_kw: Floats | None = None  # [T], bought in the market by the network operator
    present: Flags | None = None  # [N]; False for an aggregator that has left, which gets no envelope
    claim: Floats | None = None  # [N]; if given, envelopes are in proportion to it, in place of (3)
    executed_steps: int | None = None  # the number of first steps in which ties are broken; by default all
    correction: Correction | None = None  # the AC correction that `moved_bound` and `losses_kw` include
    given_scale: Floats | None = None  # [M, T], where it does not follow from the bounds
    implied: Flags | None = None  # [M, T]: constraints that solvers may leave out. The certificate still checks them
    allowance: Floats | None = None  # [M, T]: how far limits were relaxed for power flows outside the market
    drawable_kw: Floats | None = None  # [K, T]: a load of which any share must stay feasible
    lift: Floats | None = None  # [M, T]: how far corrected bounds were raised to stay feasible, with an allowance
    homes: Floats | None = None  # [N], homes in each aggregator, by which spare imports are shared. Default: one
    charges: Charges | None = None  # the network charges that each aggregator pays on its own p

    @property
    def steps(self) -> int:
        return self.fleet.steps

    @property
    def bound(self) -> Floats:
        """Each constraint's bound ν, [M, T]. It may be zero or negative."""
        bound = self.network.bound[:, None] if self.moved_bound is None else self.moved_bound
        return np.broadcast_to(bound, (len(self.network.constraints), self.steps))

    @cached_property
    def scale(self) -> Floats:
        """[M, T], positive: the scale by which solvers and the certificate divide each constraint's usage."""
        return self.network.scale_at(self.bound) if self.given_scale is None else self.given_scale

    def corrected(self, network: NetworkModel, correction: Correction) -> "Window":
        """The window with AC-corrected bounds. Losses are bought in the steps in which the feeder can import."""
        limits = self.upstream.limits()
        losses_kw = np.where(limits[0] > 0, correction.losses_kw, 0.0) if limits.any() else None
        bound = correction.applied(network, self.bound, self.drawable_kw)
        lift = None if self.allowance is None else bound - (self.bound + network.usage_error(correction.error))
        return replace(self, moved_bound=bound, losses_kw=losses_kw, correction=correction, lift=lift)

    @property
    def bought_losses_kw(self) -> Floats:
        """[T]: the network losses that are bought in the market, which are zero if none are given."""
        return np.zeros(self.steps) if self.losses_kw is None else self.losses_kw

    def charges_c(self, p_kw: Floats) -> Floats:
        """[N, T']: the network charges on each aggregator's `p_kw` in the first T' steps."""
        return np.zeros(p_kw.shape) if self.charges is None else self.charges.cost_c(p_kw, self.step_hours)

    def by_point(self, values: Floats) -> Floats:
        """Adds up values by aggregator, [N] or [N, T], to values by connection point, [K] or [K, T]."""
        return sum_by(self.point, values, len(self.network.point_names))

    @cached_property
    def power_unit_kw(self) -> float:
        """The size of a typical aggregator's power. Solvers scale by it."""
        fleet = self.fleet
        mean_kw = float(np.mean(np.abs(fleet.net_supply_kw) + fleet.by_owner(fleet.u_max_kw - fleet.u_min_kw) / 8))
        return mean_kw if mean_kw > _IDLE_KW else 1.0

    @cached_property
    def price_unit_c_per_kwh(self) -> float:
        """The size of a typical price, estimated before solving.

        It is the larger of a kWh's value to a storage and the upstream price. If both are zero, it is 1% of the value
        of lost load.
        """
        fleet, upstream = self.fleet, self.upstream
        wear = fleet.wear_weight * (fleet.u_max_kw - fleet.u_min_kw).max(axis=1) / (4 * self.step_hours)
        filling = 2 * fleet.efficiency * fleet.later_state_weight().sum(axis=1) * abs(fleet.target_kwh - fleet.x0_kwh)
        storage = float(np.mean(wear + filling + fleet.filled("end_value_c_per_kwh"))) if len(wear) else 0.0
        price = max(storage, float(np.abs(upstream.import_c_per_kwh).mean()))
        if price == 0:
            return float(np.max(self.lost_load_c_per_kwh)) / 100
        return price

    @cached_property
    def first_identical_constraint(self) -> Ints:
        """[M]: for each constraint, the index of the first one with the same sensitivities and bounds.

        Constraints are identical across a line of no impedance, or where nobody trades beyond a node.
        """
        return first_equal_row(np.column_stack([self.network.first_alike, self.bound]))


@dataclass(frozen=True)
class Prices:
    """The market's prices over a window, which are the duals of (6)."""

    energy_c_per_kwh: Floats  # [T], λ
    reactive_c_per_kvarh: Floats  # [T], γ
    limit_c: Floats  # [M, T], β in cents per unit of the constraint, for a step

    def at_points(self, network: LinearModel, step_hours: float) -> tuple[Floats, Floats]:
        """The locational prices of energy and of reactive power at each connection point, [K, T] each.

        They are the feeder-wide prices less the cost of the constraints that an injection there loads.
        """
        c_per_kw, c_per_kvar = network.limit_cost(self.limit_c)
        return self.energy_c_per_kwh - c_per_kw / step_hours, self.reactive_c_per_kvarh - c_per_kvar / step_hours


@dataclass(frozen=True)
class Guess:
    """An estimate of the solution of (6), for a solver's warm start.

    Where a price is zero, it does not determine the spilled solar or the reactive power, so the powers help too.
    """

    prices: Prices
    point_powers: Floats | None = None  # [2, K, T], the kW and the kvar at each connection point

    def a_step_on(self, steps: int) -> "Guess":
        """The guess shifted by one step, for the next window of `steps` steps."""
        prices = Prices(*(a_step_on(series, steps) for series in vars(self.prices).values()))
        return Guess(prices, None if self.point_powers is None else a_step_on(self.point_powers, steps))


@dataclass(frozen=True)
class Optimum:
    """A solver's answer to (6): its duals, and one of the optimal dispatches as totals. Nothing is certified yet."""

    prices: Prices
    point_kw: Floats  # [K, T]
    point_kvar: Floats  # [K, T]
    upstream_kw: Floats  # [T], into the feeder
    upstream_kvar: Floats  # [T]
    iterations: int


@dataclass(frozen=True)
class Plan:
    """A solver's answer to (4): storage power, and the multipliers that prove it optimal."""

    u_kw: Floats  # [S, T]
    supply_value_c_per_kwh: Floats  # [N, T], on p ≤ a - h(u) + shed
    stored_value_c_per_kwh: Floats  # [S, T], on equation (1)
    missed_kwh: Floats  # [S, T]


@dataclass(frozen=True)
class LocalPrices:
    """The prices that each of N aggregators faces at its node."""

    energy_c_per_kwh: Floats  # [N, T]
    reactive_c_per_kvarh: Floats  # [N, T]
    tie_c_per_kwh: float  # two prices that are this close count as equal
    step_hours: float
    lost_load_c_per_kwh: Floats | float  # [T], or the same in every step
    stiffness: Floats | None = None  # [2, N, T] in c/kWh per kW: each price falls by half of this times what is sold
    # [N, T], with a retail tariff or network charges: the price of buying. The energy price, which is then that of
    # selling, is not above it.
    import_c_per_kwh: Floats | None = None

    @property
    def price_unit_c_per_kwh(self) -> float:
        """The size of the whole window's prices. It is a usable scale even where those at one node are nearly zero."""
        return self.tie_c_per_kwh / TIE_SHARE

    def after(self, charges: Charges | None) -> "LocalPrices":
        """The prices net of these network charges."""
        if charges is None:
            return self
        buying = self.energy_c_per_kwh if self.import_c_per_kwh is None else self.import_c_per_kwh
        selling = self.energy_c_per_kwh - charges.export_c_per_kwh
        return replace(self, energy_c_per_kwh=selling, import_c_per_kwh=buying + charges.import_c_per_kwh)

    def trades(self, fleet: Fleet) -> list[tuple[Floats, Floats, Floats]]:
        """The parts that add up to the injection p, each as (price, lowest power, highest power), all [N, T].

        With one price, the only part is p itself. With two prices, the parts are the sale and the purchase, which is
        negative.
        """
        low_kw, high_kw = fleet.p_range_kw()
        if self.import_c_per_kwh is None:
            return [(self.energy_c_per_kwh, low_kw, high_kw)]
        return [
            (self.energy_c_per_kwh, np.maximum(low_kw, 0), np.maximum(high_kw, 0)),
            (self.import_c_per_kwh, np.minimum(low_kw, 0), np.minimum(high_kw, 0)),
        ]

    def income_c(self, p_kw: Floats) -> Floats:
        """[N, T]: what selling `p_kw` earns."""
        price = self.energy_c_per_kwh
        if self.import_c_per_kwh is not None:
            price = np.where(p_kw < 0, self.import_c_per_kwh, price)
        if self.stiffness is not None:
            price = price - self.stiffness[0] * p_kw / 2
        return self.step_hours * price * p_kw

    def part(self, start: int, stop: int) -> "LocalPrices":
        """The prices of the aggregators from `start` up to `stop`."""
        return self.some(slice(start, stop))

    def some(self, aggregators: Ints | slice) -> "LocalPrices":
        """The prices of the aggregators with these indices."""
        return replace(
            self,
            energy_c_per_kwh=self.energy_c_per_kwh[aggregators],
            reactive_c_per_kvarh=self.reactive_c_per_kvarh[aggregators],
            stiffness=None if self.stiffness is None else self.stiffness[:, aggregators],
            import_c_per_kwh=None if self.import_c_per_kwh is None else self.import_c_per_kwh[aggregators],
        )


@dataclass(frozen=True)
class Dispatch:
    """What aggregators do in the first T' steps of a window."""

    p_kw: Floats  # [N, T']
    q_kvar: Floats  # [N, T']
    shed_kw: Floats  # [N, T']
    spill_kw: Floats  # [N, T']
    u_kw: Floats  # [S, T']
    missed_kwh: Floats  # [S, T']

    def part(self, fleet: Fleet, start: int, stop: int) -> "Dispatch":
        """The dispatch of the `fleet`'s aggregators from `start` up to `stop`."""
        storages = slice(fleet.first_storage[start], fleet.first_storage[stop])
        return Dispatch(
            p_kw=self.p_kw[start:stop],
            q_kvar=self.q_kvar[start:stop],
            shed_kw=self.shed_kw[start:stop],
            spill_kw=self.spill_kw[start:stop],
            u_kw=self.u_kw[storages],
            missed_kwh=self.missed_kwh[storages],
        )
