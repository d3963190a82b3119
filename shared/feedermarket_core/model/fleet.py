"""The fleet: the aggregators' net supply, limits, storage and preferences over one window."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, sum_by

STEP_LIMITS = ("export_limit_kw", "import_limit_kw")
_SERIES = ("net_supply_kw", "sheddable_kw", "clipped_kw", *STEP_LIMITS)
# Groups of the fields of `Fleet`. A field that is not PER_AGGREGATOR has a row for each storage.
CONNECTION = ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar")
PER_AGGREGATOR = (*_SERIES, *CONNECTION, "storage_count", "inverter_kva", "is_net_metered")
PER_STEP = (*_SERIES, "u_min_kw", "u_max_kw", "state_weight", "drain_kwh", "reserve_kwh")
PHYSICAL = ("discharge_factor", "retention", "missed_c_per_kwh", "drain_kwh", "reserve_kwh")
# The fields that may be set one by one, each with the value that has the same effect as leaving it out.
OPTIONAL = {"inverter_kva": np.inf, "clipped_kw": 0.0, "end_value_c_per_kwh": 0.0} | dict.fromkeys(STEP_LIMITS, np.inf)
LABELS = {"is_car": np.nan, "is_net_metered": 0.0}  # optional fields that only the result tables read
OPTIONAL |= LABELS

_BATCH = 1000  # aggregators in each part of `Fleet.batches`
_FULL_SHARE = 1 - 1e-12  # solar above this share of an inverter's rating counts as filling it, despite rounding


class Physics(NamedTuple):
    """The parameters of physical storage. `Fleet` gives their shapes and meanings."""

    discharge_factor: Floats
    retention: Floats
    missed_c_per_kwh: Floats
    drain_kwh: Floats
    reserve_kwh: Floats


@dataclass(frozen=True)
class Fleet:
    """The data of N aggregators and their S storages over T steps. Storages are listed in the order of their owners.

    In the paper's equation (1), stored energy x follows x' = x + Δ η u, where u is the charging power, Δ the length of
    a step and η the efficiency. "Physical" storage adds discharge losses, leakage and cars' trips. It has all five
    fields of `Physics`, and follows x' = retention x + Δ (η max(u, 0) + discharge_factor min(u, 0)) - drain + missed,
    where "missed" is charge that a car lacks and buys on the road.
    """

    net_supply_kw: Floats  # [N, T], solar less uncontrolled load: the paper's a
    sheddable_kw: Floats  # [N, T]
    p_min_kw: Floats  # [N]
    p_max_kw: Floats  # [N]
    q_min_kvar: Floats  # [N]
    q_max_kvar: Floats  # [N]
    storage_count: Ints  # [N]
    x0_kwh: Floats  # [S]
    x_min_kwh: Floats  # [S]
    x_max_kwh: Floats  # [S]
    target_kwh: Floats  # [S]
    efficiency: Floats  # [S], η
    u_min_kw: Floats  # [S, T]
    u_max_kw: Floats  # [S, T]
    wear_weight: Floats  # [S], ϑ1 in c/kW²
    state_weight: Floats  # [S, T], ϑ2 or ϑ3 in c/kWh², on x(0) to x(T-1)
    terminal_weight: Floats  # [S], ϑ4 in c/kWh², on x(T)
    discharge_factor: Floats | None = None  # [S], kWh taken out for each that is delivered; at least η
    retention: Floats | None = None  # [S], the share that is left after a step
    missed_c_per_kwh: Floats | None = None  # [S], the cost of charge that a car lacks, and buys on the road
    drain_kwh: Floats | None = None  # [S, T], used on the road
    reserve_kwh: Floats | None = None  # [S, T], the least energy wanted at the step's end; zero where none is
    inverter_kva: Floats | None = None  # [N], the rating of the solar inverter; infinite where none is stated
    clipped_kw: Floats | None = None  # [N, T], solar beyond the rating, which is not in `net_supply_kw`
    end_value_c_per_kwh: Floats | None = None  # [S], the terminal utility of each kWh of x(T) - target
    export_limit_kw: Floats | None = None  # [N, T], not negative: a limit on p, beside the connection's
    import_limit_kw: Floats | None = None  # [N, T], not negative: a limit on -p
    is_car: Floats | None = None  # [S], 1 for cars, 0 for batteries, and NaN where it is not stated
    is_net_metered: Floats | None = None  # [N], 1 where the load and solar are only a meter's imports and exports

    def __len__(self) -> int:
        return len(self.p_max_kw)

    @property
    def steps(self) -> int:
        return self.net_supply_kw.shape[1]

    @cached_property
    def owner(self) -> Ints:
        """[S]: the index of each storage's aggregator."""
        return np.repeat(np.arange(len(self)), self.storage_count)

    @cached_property
    def first_storage(self) -> Ints:
        """[N + 1]: aggregator i owns the storages from `first_storage[i]` up to `first_storage[i + 1]`."""
        return np.concatenate([[0], np.cumsum(self.storage_count)])

    def by_owner(self, values: Floats) -> Floats:
        """Adds up values by storage, [S] or [S, T], to values by aggregator, [N] or [N, T]."""
        if self._storages_each and values.ndim == 2:  # the same sums, several times quicker
            return sum((values[at :: self._storages_each] for at in range(self._storages_each)), np.zeros(1))
        return sum_by(self.owner, values, len(self))

    @cached_property
    def _storages_each(self) -> int:
        """The number of storages that every aggregator has, or zero if they differ."""
        counts = self.storage_count
        return int(counts[0]) if len(counts) and (counts == counts[0]).all() else 0

    def filled(self, name: str) -> Floats:
        """One of the `OPTIONAL` fields. If it is not set, an array of its neutral value."""
        values: Floats | None = getattr(self, name)
        if values is not None:
            return values
        rows = len(self) if name in PER_AGGREGATOR else len(self.owner)
        return np.full((rows, self.steps) if name in PER_STEP else rows, OPTIONAL[name])

    def solar_kw(self) -> Floats:
        """[N, T]: the solar generation that is included in `net_supply_kw`."""
        return np.maximum(self.net_supply_kw + self.sheddable_kw, 0)

    def with_solar_clipped(self) -> "Fleet":
        """The fleet with the solar beyond each inverter's rating moved from `net_supply_kw` to `clipped_kw`."""
        if self.inverter_kva is None:
            return self
        beyond_kw = np.maximum(self.solar_kw() - self.inverter_kva[:, None], 0)
        return replace(
            self, net_supply_kw=self.net_supply_kw - beyond_kw, clipped_kw=self.filled("clipped_kw") + beyond_kw
        )

    def p_range_kw(self) -> tuple[Floats, Floats]:
        """The lowest and highest active power p, [N, T] each, by the connection and any export and import limits.

        An aggregator with a rated inverter also cannot draw more than its load and its chargers can use. Otherwise it
        would be paid to waste power when its neighbours' solar has to be curtailed.
        """
        low, high = self._in_each_step(self.p_min_kw), self._in_each_step(self.p_max_kw)
        if self.inverter_kva is not None:
            usable_kw = self.sheddable_kw + self.by_owner(np.maximum(self.u_max_kw, 0))
            low = np.where(np.isfinite(self.inverter_kva)[:, None], np.maximum(low, 0.0 - usable_kw), low)
        if self.import_limit_kw is not None:
            low = np.maximum(low, 0.0 - self.import_limit_kw)
        if self.export_limit_kw is not None:
            high = np.minimum(high, self.export_limit_kw)
        return low, high

    def q_range_kvar(self) -> tuple[Floats, Floats]:
        """The lowest and highest reactive power q, [N, T] each. An inverter's rating S limits it to ±√(S² - solar²)."""
        low, high = self._in_each_step(self.q_min_kvar), self._in_each_step(self.q_max_kvar)
        if self.inverter_kva is None:
            return low, high
        rating_kva, solar_kw = self.inverter_kva[:, None], self.solar_kw()
        left_kvar = np.sqrt(np.where(solar_kw < _FULL_SHARE * rating_kva, rating_kva**2 - solar_kw**2, 0.0))
        return np.clip(low, -left_kvar, left_kvar) + 0.0, np.clip(high, -left_kvar, left_kvar) + 0.0  # no -0.0

    def _in_each_step(self, values: Floats) -> Floats:
        return np.broadcast_to(values[:, None], self.net_supply_kw.shape)

    def band_kwh(self) -> tuple[Floats, Floats]:
        """The limits on stored energy, [S] each.

        They are widened to include the initial energy, so idling is feasible.
        """
        return np.minimum(self.x_min_kwh, self.x0_kwh), np.maximum(self.x_max_kwh, self.x0_kwh)

    @cached_property
    def physics(self) -> "Physics":
        """The parameters of physical storage. The paper's storage is the special case with no leakage and no trips."""
        if self.retention is not None:
            return Physics(*(getattr(self, name) for name in PHYSICAL))
        no_kwh = np.zeros_like(self.u_min_kw)
        return Physics(self.efficiency, np.ones(len(self.owner)), np.zeros(len(self.owner)), no_kwh, no_kwh)

    @property
    def is_physical(self) -> bool:
        return self.retention is not None

    @cached_property
    def floor_kwh(self) -> Floats:
        """[S, T]: the lower limit on stored energy after each step.

        It is lowered where idle storage would leak below it, and raised where a car needs a reserve for a trip.
        """
        low, high = (end[:, None] for end in self.band_kwh())
        if not self.is_physical:
            return np.broadcast_to(low, self.u_min_kw.shape)
        physics = self.physics
        low = np.minimum(low, self.x0_kwh[:, None] * physics.retention[:, None] ** np.arange(1, self.steps + 1))
        return np.where(physics.reserve_kwh > 0, np.clip(physics.reserve_kwh, low, high), low)

    @cached_property
    def most_missed_kwh(self) -> Floats:
        """[S, T]: the upper limit on missed charge, which is energy that a car has to get elsewhere.

        The limit covers what storage would miss if it stayed idle, so that idling is always feasible. It also covers a
        car that is still empty when it has to leave.
        """
        missed_kwh = np.zeros_like(self.u_min_kw)
        if not self.is_physical:
            return missed_kwh
        physics = self.physics
        x_kwh = self.x0_kwh
        for t in range(self.steps):
            x_kwh = physics.retention * x_kwh - physics.drain_kwh[:, t]
            missed_kwh[:, t] = np.maximum(self.floor_kwh[:, t] - x_kwh, 0)
            x_kwh = x_kwh + missed_kwh[:, t]
        rise_kwh = (
            self.floor_kwh[:, 1:] - physics.retention[:, None] * self.floor_kwh[:, :-1] + physics.drain_kwh[:, 1:]
        )
        missed_kwh[:, 1:] = np.maximum(missed_kwh[:, 1:], np.where(physics.reserve_kwh[:, 1:] > 0, rise_kwh, 0.0))
        return np.where(missed_kwh > 1e-12 * self.x_max_kwh[:, None], missed_kwh, 0.0)

    def stored_kwh(self, u_kw: Floats, step_hours: float, missed_kwh: Floats | float = 0.0) -> Floats:
        """The stored energy after each step, x(1) onwards, by equation (1). It has the shape of `u_kw`."""
        if not self.is_physical:
            return self.x0_kwh[:, None] + (self.efficiency[:, None] * step_hours * u_kw).cumsum(axis=1)
        physics = self.physics
        steps = u_kw.shape[1]
        gain = np.where(u_kw > 0, self.efficiency[:, None], physics.discharge_factor[:, None])
        stored_kwh = step_hours * gain * u_kw - physics.drain_kwh[:, :steps] + missed_kwh  # so far, each step's change
        x_kwh = self.x0_kwh
        for t in range(steps):
            x_kwh = stored_kwh[:, t] = physics.retention * x_kwh + stored_kwh[:, t]
        return stored_kwh

    def later_state_weight(self) -> Floats:
        """[S, T]: the weights on x(1) to x(T), of which the last is the terminal weight."""
        return np.hstack([self.state_weight[:, 1:], self.terminal_weight[:, None]])

    def step_utility_c(
        self,
        u_kw: Floats,
        shed_kw: Floats,
        step_hours: float,
        lost_load: Floats | float,
        missed_kwh: Floats | float = 0.0,
    ) -> Floats:
        """The utility f less the cost of lost load and of missed charge: [N, T'] for the first T' steps.

        `lost_load` is in c/kWh.
        """
        before_kwh = np.hstack([self.x0_kwh[:, None], self.stored_kwh(u_kw, step_hours, missed_kwh)[:, :-1]])
        loss = self.wear_weight[:, None] * u_kw**2
        loss += self.state_weight[:, : u_kw.shape[1]] * (before_kwh - self.target_kwh[:, None]) ** 2
        if self.missed_c_per_kwh is not None:
            loss += self.missed_c_per_kwh[:, None] * missed_kwh
        return -self.by_owner(loss) - lost_load * step_hours * shed_kw

    def terminal_utility_c(self, stored_kwh: Floats) -> Floats:
        """The terminal utility φ, [N], of ending the window with `stored_kwh` [S]."""
        above_kwh = stored_kwh - self.target_kwh
        loss = self.terminal_weight * above_kwh**2
        if self.end_value_c_per_kwh is not None:
            loss -= self.end_value_c_per_kwh * above_kwh
        return -self.by_owner(loss)

    def utility_c(
        self,
        u_kw: Floats,
        shed_kw: Floats,
        step_hours: float,
        lost_load: Floats | float,
        missed_kwh: Floats | float = 0.0,
    ) -> Floats:
        """Each aggregator's utility over the whole window, Σf + φ: [N]."""
        steps = self.step_utility_c(u_kw, shed_kw, step_hours, lost_load, missed_kwh)
        return steps.sum(axis=1) + self.terminal_utility_c(self.stored_kwh(u_kw, step_hours, missed_kwh)[:, -1])

    def export_capability_kw(self) -> Floats:
        """[N, T]: the most that each aggregator could sell in a step, with its storage discharging at full power."""
        return np.clip(self.net_supply_kw - self.by_owner(self.u_min_kw), 0, self.p_max_kw[:, None])

    def uncontrolled_import_kw(self) -> Floats:
        """[N, T]: what each aggregator has to buy to meet its load, with its storage idle."""
        return np.clip(-self.net_supply_kw, 0, np.maximum(-self.p_min_kw, 0)[:, None])

    def reach_kva(self) -> Floats:
        """[N]: the largest apparent power that each aggregator's connection allows."""
        return np.hypot(np.maximum(self.p_max_kw, -self.p_min_kw), np.maximum(self.q_max_kvar, -self.q_min_kvar))

    def arrays(self) -> dict[str, Any]:
        """The fields that are set, by name."""
        return {name: values for name in self.__dataclass_fields__ if (values := getattr(self, name)) is not None}

    def part(self, start: int, stop: int) -> "Fleet":
        """The aggregators from `start` up to `stop`."""
        return self._rows(slice(start, stop), slice(self.first_storage[start], self.first_storage[stop]))

    def batches(self) -> Iterator[tuple[slice, "Fleet"]]:
        """The fleet in parts whose arrays stay in the processor's cache, each with the indices of its aggregators."""
        if len(self) <= _BATCH:
            yield slice(0, len(self)), self
            return
        for start in range(0, len(self), _BATCH):
            stop = min(start + _BATCH, len(self))
            yield slice(start, stop), self.part(start, stop)

    def some(self, aggregators: Ints) -> "Fleet":
        """The aggregators with these indices, in that order."""
        counts = self.storage_count[aggregators]
        offset = self.first_storage[aggregators] - (np.cumsum(counts) - counts)
        return self._rows(aggregators, np.repeat(offset, counts) + np.arange(counts.sum()))

    def _rows(self, aggregators: Ints | slice, storages: Ints | slice) -> "Fleet":
        return Fleet(
            **{
                name: values[aggregators if name in PER_AGGREGATOR else storages]
                for name, values in self.arrays().items()
            }
        )

    def during(self, start: int, stop: int, x0_kwh: Floats) -> "Fleet":
        """The fleet in the steps from `start` up to `stop`, with the initial stored energy `x0_kwh`."""
        return self.at_steps(slice(start, stop), x0_kwh)

    def at_steps(self, steps: Ints | slice, x0_kwh: Floats) -> "Fleet":
        """The fleet in the given steps only, with the initial stored energy `x0_kwh`."""
        series = {name: values[:, steps] for name in PER_STEP if (values := getattr(self, name)) is not None}
        return replace(self, x0_kwh=x0_kwh, **series)

    @staticmethod
    def empty(count: int, steps: int, physical: bool = False) -> "Fleet":
        """A fleet of `count` aggregators with no load, solar or storage, and no capacity to trade."""
        rows = {
            name: count if name in PER_AGGREGATOR else 0
            for name in Fleet.__dataclass_fields__
            if name not in OPTIONAL and (physical or name not in PHYSICAL)
        }
        arrays: dict[str, Any] = {
            name: np.zeros((size, steps) if name in PER_STEP else size) for name, size in rows.items()
        }
        arrays["storage_count"] = np.zeros(count, np.int64)
        return Fleet(**arrays)

    @staticmethod
    def join(parts: Sequence["Fleet"]) -> "Fleet":
        """One fleet of all the parts, in their order. It has every field that any part has."""
        physical = any(part.is_physical for part in parts)
        arrays = [part.arrays() | (part.physics._asdict() if physical else {}) for part in parts]
        for name in OPTIONAL.keys() & set().union(*arrays):
            for part, of_part in zip(parts, arrays, strict=True):
                of_part[name] = part.filled(name)
        return Fleet(**{name: np.concatenate([of_part[name] for of_part in arrays]) for name in arrays[0]})
