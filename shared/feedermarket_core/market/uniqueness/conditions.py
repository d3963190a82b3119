"""All optimal duals of (6), as linear inequalities on their change from the solver's.

Each variable of (6) has a margin: what one more unit of it would gain at the duals. The dispatch stays optimal so long
as no variable that can rise has a positive margin, and none that can fall a negative one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW
from feedermarket_core.market.uniqueness.binding import ZERO_C_PER_KWH, Binding
from feedermarket_core.market.uniqueness.solution import Solution
from feedermarket_core.model.window import Window


@dataclass(frozen=True)
class Conditions:
    """low ≤ matrix @ change ≤ high, which no change at all satisfies. All changes are in c/kWh."""

    matrix: sp.csr_array
    low: Floats
    high: Floats
    first_prices: Ints  # the unknowns that are the first step's energy price: the root's, then each paid point's


class _Variables(NamedTuple):
    """Variables of (6) of one kind. All arrays broadcast to the shape of `value`."""

    value: Floats
    low: Floats | float
    high: Floats | float
    margin_c_per_kwh: Floats
    terms: list[tuple[Floats | float, Ints]]  # the change of the margin, as factors and the indices of unknowns


class _Unknowns(NamedTuple):
    """The index of each dual's change."""

    energy: Ints  # [T], λ
    reactive: Ints  # [T], γ
    limit: Ints  # [L], β
    point_energy: Ints  # [K, T]
    point_reactive: Ints  # [K, T]
    supply: Ints  # [N, T], the value of energy behind the meter
    stored: Ints  # [S, T], the value of stored energy


def conditions_of(window: Window, solution: Solution, binding: Binding) -> Conditions:
    fleet, steps, points = window.fleet, window.steps, binding.per_kw.shape[1]
    shapes = [
        (steps,),
        (steps,),
        binding.step.shape,
        *((n, steps) for n in (points, points, len(fleet), len(fleet.owner))),
    ]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    at = _Unknowns(
        *(np.arange(end - np.prod(shape), end).reshape(shape) for shape, end in zip(shapes, ends, strict=True))
    )
    count = int(ends[-1])

    at_points = sp.hstack([sp.vstack(binding.price_matrices(steps)), -sp.eye_array(2 * points * steps)], format="csr")
    at_points.resize((at_points.shape[0], count))
    zeros = np.zeros(at_points.shape[0])
    limits = sp.eye_array(count, format="csr")[at.limit], -binding.price_c_per_kwh, np.full(len(at.limit), np.inf)
    variables = [*_traded(window, solution, binding.point, at), *_of_storage(window, solution, at)]
    rows, low, high = zip((at_points, zeros, zeros), limits, *(_rows(each, count) for each in variables), strict=True)
    first_prices = np.append(at.energy[0], at.point_energy[binding.paid_points, 0])
    return Conditions(sp.vstack(rows, format="csr"), np.concatenate(low), np.concatenate(high), first_prices)


def _traded(window: Window, solution: Solution, point: Ints, at: _Unknowns) -> Iterator[_Variables]:
    """The trades of the upstream grid and of the aggregators, and what those spill and shed."""
    fleet, upstream, dispatch, local_prices = window.fleet, window.upstream, solution.dispatch, solution.local_prices
    energy, supply_value = solution.prices.energy_c_per_kwh, solution.plan.supply_value_c_per_kwh
    import_kw, export_kw, reach_kvar = upstream.limits()
    for low_kw, high_kw, tariff in (
        (0.0, import_kw, upstream.import_c_per_kwh),
        (-export_kw, 0.0, upstream.export_c_per_kwh),
    ):
        yield _Variables(solution.upstream_kw, low_kw, high_kw, energy - tariff, [(1.0, at.energy)])
    reactive = solution.prices.reactive_c_per_kvarh
    yield _Variables(solution.upstream_kvar, -reach_kvar, reach_kvar, reactive, [(1.0, at.reactive)])

    for price, low_kw, high_kw in local_prices.trades(fleet):
        terms: list[tuple[Floats | float, Ints]] = [(1.0, at.point_energy[point]), (-1.0, at.supply)]
        yield _Variables(dispatch.p_kw, low_kw, high_kw, price - supply_value, terms)
    reactive = local_prices.reactive_c_per_kvarh
    yield _Variables(dispatch.q_kvar, *fleet.q_range_kvar(), reactive, [(1.0, at.point_reactive[point])])
    yield _Variables(dispatch.spill_kw, 0.0, np.inf, -supply_value, [(-1.0, at.supply)])
    shedding = supply_value - window.lost_load_c_per_kwh
    yield _Variables(dispatch.shed_kw, 0.0, fleet.sheddable_kw, shedding, [(1.0, at.supply)])


def _of_storage(window: Window, solution: Solution, at: _Unknowns) -> Iterator[_Variables]:
    """Storage power, missed charge and stored energy."""
    fleet, hours, physics = window.fleet, window.step_hours, window.fleet.physics
    u_kw, missed_kwh = solution.dispatch.u_kw, solution.dispatch.missed_kwh
    stored_value = solution.plan.stored_value_c_per_kwh
    u_range = np.array([fleet.u_min_kw, fleet.u_max_kw])
    flows = [(fleet.efficiency, u_range)]
    if fleet.is_physical:
        flows = [(fleet.efficiency, np.maximum(u_range, 0)), (physics.discharge_factor, np.minimum(u_range, 0))]
        missing = stored_value - physics.missed_c_per_kwh[:, None]
        yield _Variables(missed_kwh, 0.0, fleet.most_missed_kwh, missing, [(1.0, at.stored)])
    for gain, (low_kw, high_kw) in flows:
        wear = 2 * fleet.wear_weight[:, None] * np.clip(u_kw, low_kw, high_kw) / hours
        margin = gain[:, None] * stored_value - solution.plan.supply_value_c_per_kwh[fleet.owner] - wear
        yield _Variables(u_kw, low_kw, high_kw, margin, [(gain[:, None], at.stored), (-1.0, at.supply[fleet.owner])])

    stored_kwh = fleet.stored_kwh(u_kw, hours, missed_kwh)
    kept = physics.retention[:, None] * (np.arange(window.steps) < window.steps - 1)  # for the next step, if any
    margin = kept * np.roll(stored_value, -1, axis=1) - stored_value
    margin -= 2 * fleet.later_state_weight() * (stored_kwh - fleet.target_kwh[:, None])
    margin[:, -1] += fleet.filled("end_value_c_per_kwh")
    terms: list[tuple[Floats | float, Ints]] = [(kept, np.roll(at.stored, -1, axis=1)), (-1.0, at.stored)]
    yield _Variables(stored_kwh, fleet.floor_kwh, fleet.band_kwh()[1][:, None], margin, terms)


def _rows(variables: _Variables, unknowns: int) -> tuple[sp.csr_array, Floats, Floats]:
    """A row for each variable that can move, with the least and the most by which its margin may change."""
    value, low, high, margin, terms = variables
    has_range = np.asarray(high - low) > DEVICE_LIMIT_KW
    is_marginal = np.abs(margin) <= ZERO_C_PER_KWH
    can_fall = has_range & np.where(is_marginal, value > low + DEVICE_LIMIT_KW, margin > 0)
    can_rise = has_range & np.where(is_marginal, value < high - DEVICE_LIMIT_KW, margin < 0)
    moves = can_fall | can_rise
    factors = np.concatenate([np.broadcast_to(factor, value.shape)[moves] for factor, _ in terms])
    place = np.tile(np.arange(moves.sum()), len(terms)), np.concatenate([index[moves] for _, index in terms])
    least = np.where(can_fall, np.where(can_rise, 0.0, -np.maximum(margin, 0)), -np.inf)
    most = np.where(can_rise, np.where(can_fall, 0.0, np.maximum(-margin, 0)), np.inf)
    return sp.csr_array((factors, place), shape=(moves.sum(), unknowns)), least[moves], most[moves]
