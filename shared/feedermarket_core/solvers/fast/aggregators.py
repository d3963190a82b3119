"""A fleet as cells, and the compiled loops over it.

Each aggregator's cells lie together, so that a whole pass over one aggregator stays in the processor's first cache.
Work is cut into teams of aggregators. A team adds up its own results, in an order that no thread count can change.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import LocalPrices, Plan
from feedermarket_core.solvers.fast import barrier, chain, physical
from feedermarket_core.solvers.fast.barrier import FIELDS, LIN, MOVE, RESIDUAL, VALUE
from feedermarket_core.solvers.fast.chain import SHED, SPILL, P, U
from feedermarket_core.solvers.fast.jit import inner, kernel

_TEAM_SIZE = 32
_THREADS = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)
_pool = ThreadPoolExecutor(_THREADS, thread_name_prefix="solver")

# Columns of `layout` [N, 3] and of `teams` [teams, 3].
STORES, CELLS_AT, SWEEP_AT = range(3)
FIRST, LAST, POINT = range(3)
START, PREDICT, CORRECT, REACH = range(4)


class FleetCells:
    """Holds the cells of every aggregator, grouped by `point` [N]."""

    def __init__(
        self, fleet: Fleet, point: Ints, step_hours: float, lost_load: Floats | float, stiffness: Floats | None = None
    ) -> None:
        self.fleet, self.step_hours = fleet, step_hours
        stores, steps = fleet.storage_count.astype(np.int64), fleet.steps
        cell_count = ((4 if fleet.is_physical else 2) * stores + 3) * steps
        sizes = np.stack([FIELDS * cell_count, steps * 2 * stores**2], axis=1)
        at = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)
        self.layout = np.column_stack([stores, at])
        self.memory = np.empty(sizes.sum())
        self.pairs = 2 * int(cell_count.sum())
        self.order = np.argsort(point, kind="stable")
        new_point = np.flatnonzero(np.diff(point[self.order], prepend=-1))
        ends = np.append(new_point[1:], len(fleet))
        first = np.concatenate([np.arange(*span, _TEAM_SIZE) for span in zip(new_point, ends, strict=True)])
        self.teams = np.column_stack([first, np.append(first[1:], len(fleet)), point[self.order[first]]])

        own, target = fleet.physics, fleet.target_kwh[:, None]
        left = own.retention[:, None] ** np.arange(1, steps + 1) if fleet.is_physical else np.ones((1, 1))
        self.unit_kwh = unit = fleet.efficiency[:, None] * step_hours * left  # of x, [S, T] or [S, 1]
        self.gains = None
        idle_kwh, wear = fleet.x0_kwh[:, None], 2 * fleet.wear_weight[:, None]
        u_range: Any = fleet.u_min_kw, fleet.u_max_kw
        more: list[tuple[Any, ...]] = []
        if fleet.is_physical:
            self.gains = np.array([1 / left, (own.discharge_factor / fleet.efficiency)[:, None] / left])
            idle_kwh = fleet.stored_kwh(np.zeros_like(fleet.u_min_kw), step_hours)
            more = [
                (0.0, *np.minimum(u_range, 0), wear, 0.0),
                (0.0, 0.0, fleet.most_missed_kwh / unit, 0.0, own.missed_c_per_kwh[:, None] * unit),
            ]
            u_range = np.maximum(u_range, 0)
        x_range = ((x_kwh - target) / unit for x_kwh in (idle_kwh, fleet.floor_kwh, fleet.band_kwh()[1][:, None]))
        kinds = [(0.0, *u_range, wear, 0.0), (*x_range, 2 * fleet.later_state_weight() * unit**2, 0.0), *more]
        storages = np.empty((len(kinds), 5, *fleet.u_min_kw.shape))
        for kind, described in enumerate(kinds):
            for field, values in enumerate(described):
                storages[kind, field] = values
        self.each_team(
            _describe,
            *map(_plain, (fleet.net_supply_kw, fleet.sheddable_kw, fleet.p_min_kw, fleet.p_max_kw)),
            _plain(np.zeros_like(fleet.net_supply_kw) if stiffness is None else step_hours * stiffness),
            _plain(fleet.by_owner(-fleet.u_min_kw)),
            storages,
            fleet.first_storage,
            np.full(steps, step_hours) * lost_load,
        )

    def each_team(self, work: Callable[..., None], *arguments: Any) -> None:
        """Call `work(memory, layout, order, teams, start, stop, *arguments)` so that it covers all teams."""
        threads = max(1, min(_THREADS, len(self.fleet) // _TEAM_SIZE))
        middles = self.teams[:, :2].mean(axis=1)
        cuts = np.unique(np.searchsorted(middles, np.arange(threads + 1) * len(self.fleet) / threads)).tolist()
        shared = (self.memory, self.layout, self.order, self.teams)
        others = [_pool.submit(work, *shared, cuts[at], cuts[at + 1], *arguments) for at in range(1, len(cuts) - 1)]
        work(*shared, cuts[0], cuts[1], *arguments)
        for other in others:
            other.result()


def _plain(values: Floats) -> Floats:
    """One memory layout for every caller, or each would compile its own kernel."""
    return np.require(values, np.float64, ["C", "W"])


def respond(fleet: Fleet, terms: LocalPrices) -> Plan:
    """Problem (4) at each aggregator's own nodal price. No aggregator's answer depends on the others."""
    step_hours = terms.step_hours
    stiffness = None if terms.stiffness is None else terms.stiffness[0]
    cells = FleetCells(fleet, np.zeros(len(fleet), np.int64), step_hours, terms.lost_load_c_per_kwh, stiffness)
    price = _plain(terms.energy_c_per_kwh * step_hours)
    unit_kwh = fleet.efficiency * step_hours
    power = np.abs(fleet.net_supply_kw).max(axis=1) + fleet.by_owner((fleet.u_max_kw - fleet.u_min_kw).max(axis=1)) / 8
    power[power == 0] = 1.0
    wear = np.full(len(fleet), np.inf)
    np.minimum.at(wear, fleet.owner, 2 * fleet.wear_weight)
    filling = 2 * fleet.later_state_weight().sum(axis=1) * np.abs(fleet.target_kwh - fleet.x0_kwh) * unit_kwh
    worth = np.abs(price).max(axis=1) + power * fleet.by_owner(fleet.wear_weight) + fleet.by_owner(filling) / 4
    worth = np.maximum(worth, step_hours * terms.price_unit_c_per_kwh / 10)
    units = np.stack([power, worth, np.minimum(worth, wear * power)], axis=1)

    u_kw, stored_value, missed = found = np.zeros((3, *fleet.u_min_kw.shape))
    supply_value = np.empty(price.shape)
    cells.each_team(_respond, cells.gains, fleet.first_storage, price, units, found, supply_value)
    from_then_on = np.cumsum(stored_value[:, ::-1], axis=1)[:, ::-1]
    u_kw = np.clip(u_kw, fleet.u_min_kw, fleet.u_max_kw)
    missed_kwh = np.clip(missed * cells.unit_kwh, 0, fleet.most_missed_kwh)
    return Plan(u_kw, supply_value / step_hours, from_then_on / cells.unit_kwh, missed_kwh)


@kernel
def _view(memory: Floats, layout: Ints, i: int, steps: int) -> tuple[Floats, Floats, Floats, int]:
    """An aggregator's cells, the same as a table, its sweep and its number of storages."""
    stores, at = layout[i, STORES], layout[i, SWEEP_AT]
    own = memory[layout[i, CELLS_AT] : at]
    kinds = len(own) // (FIELDS * steps)
    sweep = memory[at : at + steps * 2 * stores * stores].reshape(steps, 2 * stores * stores)
    return own.reshape(FIELDS, kinds * steps), own.reshape(FIELDS, kinds, steps), sweep, stores


@kernel
def _describe(
    memory: Floats, layout: Ints, order: Ints, teams: Ints, start: int, stop: int,
    supply: Floats, sheddable: Floats, p_min: Floats, p_max: Floats, p_quad: Floats, discharge: Floats,
    storages: Floats, first_storage: Ints, lost_load: Floats,
) -> None:  # fmt: skip
    """Bounds, costs, and a first value that satisfies the relations. `storages` is [kinds, 5 fields, S, T]."""
    for at in range(teams[start, FIRST], teams[stop - 1, LAST]):
        i = order[at]
        _, table, _, stores = _view(memory, layout, i, supply.shape[1])
        for kind in range(len(storages)):
            for field in range(5):
                for s in range(stores):
                    for t in range(supply.shape[1]):
                        table[field, U + kind * stores + s, t] = storages[kind, field, first_storage[i] + s, t]
        for t in range(supply.shape[1]):
            most = supply[i, t] + sheddable[i, t] - p_min[i] + discharge[i, t]
            _set(table, np.int64(P), t, (0.0, p_min[i], p_max[i], p_quad[i, t], 0.0))
            _set(table, np.int64(SHED), t, (0.0, 0.0, sheddable[i, t], 0.0, lost_load[t]))
            _set(table, np.int64(SPILL), t, (supply[i, t], 0.0, 2 * abs(most) + 1.0, 0.0, 0.0))  # a top beyond reach


@inner
def _set(table: Floats, kind: int | np.int64, t: int, value_low_high_quad_lin: tuple[float, ...]) -> None:
    for field in range(5):
        table[field, kind, t] = value_low_high_quad_lin[field]


@inner
def _start(cells: Floats, table: Floats, price: Floats, power: float, worth: float) -> None:
    """Start at products of `power` × `worth`, with the duals of shed and spill already near the price's."""
    barrier.start(cells, power, power * worth)
    for t in range(len(price)):
        for kind in range(SHED, SPILL + 1):
            dual = price[t] if kind == SPILL else table[LIN, SHED, t] - price[t]
            if dual > table[barrier.DUAL_LOW, kind, t]:
                table[barrier.DUAL_LOW, kind, t], table[barrier.SLACK_LOW, kind, t] = dual, power * worth / dual


@kernel
def run_phase(
    memory: Floats, layout: Ints, order: Ints, teams: Ints, start: int, stop: int,
    gains: Floats | None, first_storage: Ints, phase: int, first: float, second: float, give: float,
    price: Floats, sums: Floats, totals: Floats, response: Floats,
) -> None:  # fmt: skip
    """One pass of the clearing over the fleet. The phases share a kernel, so the sweeps are compiled only once.

    | phase   | first, second | price [K, T] | writes, for each team                                        |
    |---------|---------------|--------------|--------------------------------------------------------------|
    | START   | power, worth  | the price    |                                                              |
    | PREDICT | step, drag    | the price    | three error `sums`, `totals` of p and its move, `response`   |
    | CORRECT | centre, trust | unused       | `totals` of p and its move at unchanged prices               |
    | REACH   | unused        | its move     | `barrier.reach` in `sums`                                    |
    """
    steps = price.shape[1]
    unmoved, trail = np.zeros(steps), np.zeros((chain.MOST, steps))
    folded = np.zeros((FIELDS, U + 2 * chain.MOST, steps))
    for team in range(start, stop):
        own_price = price[teams[team, POINT]]
        for at in range(teams[team, FIRST], teams[team, LAST]):
            cells, table, sweep, stores = _view(memory, layout, order[at], steps)
            own = first_storage[order[at]]
            if phase == START:
                _start(cells, table, own_price, first, second)
                continue
            if phase == PREDICT:
                if first > 0:
                    barrier.advance(cells, first, give)
                products, slack_errors = barrier.gradient(cells)
                physical.reduce_gradient(table, gains, own, stores, own_price)
                sums[team, 0] += products
                sums[team, 1] += slack_errors
                sums[team, 2] += barrier.predict(cells, give, second)
                physical.factor(table, gains, own, folded, sweep, stores)
                physical.add_price_response(table, gains, folded, sweep, stores, trail, response[team])
            elif phase == CORRECT:
                barrier.correct(cells, first, second, give)
            physical.solve(table, gains, own, folded, sweep, stores, own_price if phase == REACH else unmoved)
            if phase == REACH:
                steepest, linear, square = barrier.reach(cells, give)
                sums[team, 0] = max(sums[team, 0], steepest)
                sums[team, 1] += linear
                sums[team, 2] += square
            else:
                for t in range(steps):
                    totals[team, 0, t] += table[VALUE, P, t]
                    totals[team, 1, t] += table[MOVE, P, t]


@kernel
def _respond(
    memory: Floats, layout: Ints, order: Ints, teams: Ints, start: int, stop: int,
    gains: Floats | None, first_storage: Ints, price: Floats, units: Floats, found: Floats, supply_value: Floats,
) -> None:  # fmt: skip
    """Mehrotra's method for each aggregator alone. `found` is [3, S, T]: u, the value of x, and missed energy."""
    steps = price.shape[1]
    unmoved, folded = np.zeros(steps), np.zeros((FIELDS, U + 2 * chain.MOST, steps))
    for at in range(teams[start, FIRST], teams[stop - 1, LAST]):
        i = order[at]
        cells, table, sweep, stores = _view(memory, layout, i, steps)
        own = first_storage[i]
        power, worth, fine, pairs = units[i, 0], units[i, 1], units[i, 2], 2 * cells.shape[1]
        give, drag = barrier.proximal_terms(power, worth, fine)
        _start(cells, table, price[i], power, worth)
        for _ in range(barrier.MOST_ITERATIONS):
            products, slack_errors = barrier.gradient(cells)
            physical.reduce_gradient(table, gains, own, stores, price[i])
            residuals = barrier.predict(cells, give, drag)
            if not barrier.distance(products / pairs, slack_errors, residuals, power, worth, fine) > 1:
                break
            physical.factor(table, gains, own, folded, sweep, stores)
            physical.solve(table, gains, own, folded, sweep, stores, unmoved)
            share, trust = barrier.centring(products, *barrier.reach(cells, give))
            barrier.correct(cells, share * products / pairs, trust, give)
            physical.solve(table, gains, own, folded, sweep, stores, unmoved)
            barrier.advance(cells, barrier.step_length(barrier.reach(cells, give)[0], share), give)
        barrier.gradient(cells)
        for t in range(steps):
            supply_value[i, t] = -table[RESIDUAL, SPILL, t]
            for s in range(stores):
                found[0, own + s, t], found[1, own + s, t] = table[VALUE, U + s, t], -table[RESIDUAL, U + stores + s, t]
                if gains is not None:
                    found[0, own + s, t] += table[VALUE, U + 2 * stores + s, t]
                    found[2, own + s, t] = table[VALUE, U + 3 * stores + s, t]
