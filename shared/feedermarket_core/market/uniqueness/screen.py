"""A quick proof that the first step's energy prices are unique.

A trader is marginal if it could trade both more and less at the same marginal cost, which fixes the price at its
connection point. Each such point gives one equation in λ, γ and the prices of the binding limits. The prices are unique
if these equations leave no energy price free.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.market.response import respond
from feedermarket_core.market.uniqueness.binding import Binding
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Dispatch, LocalPrices, Window

_SAMPLES = (32, 512)  # how many aggregators' storage is planned, at the first try and at the second
_MOST_COEFFICIENTS = 4_000_000  # of equations that are solved as a dense matrix
_ROUNDING = 1e-7


def is_proven_unique(
    window: Window,
    local_prices: LocalPrices,
    first: Dispatch,
    upstream: tuple[float, float],
    binding: Binding,
    margin_kw: float,
    modelled: Flags,
) -> bool:
    """Whether the `first` step's dispatch, with the `upstream` grid's kW and kvar, fixes all its energy prices.

    A quantity within `margin_kw`, or as many kWh, of a limit counts as at it. Aggregators that are not
    `modelled` [N] by the window's fleet prove nothing.
    """
    fleet, (energy, reactive) = window.fleet, binding.price_matrices(1)
    root = sp.eye_array(2, energy.shape[1], format="csr")
    import_kw, export_kw, reach_kvar = window.upstream.limits()[:, 0]
    root_is_marginal = [
        margin_kw < upstream[0] < import_kw - margin_kw or margin_kw < -upstream[0] < export_kw - margin_kw,
        abs(upstream[1]) < reach_kvar - margin_kw,
    ]
    if root_is_marginal[0] and not (binding.is_paid and len(binding.step)):
        return True
    has_free_q = modelled & _is_inside(first.q_kvar, *fleet.q_range_kvar(), margin_kw)[:, 0]
    known = [root[np.flatnonzero(root_is_marginal)], reactive[np.unique(binding.point[has_free_q])]]
    wanted = sp.vstack([root[[0]], energy[binding.paid_points]], format="csr")
    return any(
        _determines(sp.vstack([*known, energy[np.unique(binding.point[marginal])]], format="csr"), wanted)
        for marginal in _marginal_aggregators(window, local_prices, first, margin_kw, modelled)
    )


def _is_inside(values: Floats, low: Floats | float, high: Floats | float, margin: float) -> Flags:
    """[n, T']: whether `values` are more than `margin` inside their range, which may cover further steps."""
    low, high = (end if isinstance(end, float) else end[:, : values.shape[1]] for end in (low, high))
    return (low + margin < values) & (values < high - margin)


def _marginal_aggregators(
    window: Window, local_prices: LocalPrices, first: Dispatch, margin_kw: float, modelled: Flags
) -> Iterator[Flags]:
    """Growing sets [N] of aggregators that are marginal in energy. Each set takes longer to find than the last."""
    fleet = window.fleet
    may_trade = modelled & _is_inside(first.p_kw, *fleet.p_range_kw(), margin_kw)[:, 0]
    if window.charges is not None and window.charges.wedge_c_per_kwh[0] > 0:
        may_trade &= np.abs(first.p_kw[:, 0]) > margin_kw
    sheds_some = _is_inside(first.shed_kw, 0.0, fleet.sheddable_kw, margin_kw)[:, 0]
    marginal = may_trade & (sheds_some | (first.spill_kw[:, 0] > margin_kw))
    yield marginal

    candidates = np.flatnonzero(may_trade & ~marginal & _owns_any(fleet, _has_free_power(fleet, first.u_kw, margin_kw)))
    candidates = candidates[np.argsort(window.point[candidates], kind="stable")]
    for size in _SAMPLES:
        if not len(candidates):
            return
        spread = np.unique(np.linspace(0, len(candidates) - 1, size).astype(np.int64))
        marginal[candidates[spread]] = _has_marginal_storage(window, local_prices, candidates[spread], margin_kw)
        candidates = np.delete(candidates, spread)
        yield marginal


def _owns_any(fleet: Fleet, storages: Flags) -> Flags:
    return fleet.by_owner(storages.astype(float)) > 0


def _has_free_power(fleet: Fleet, u_kw: Floats, margin_kw: float) -> Flags:
    """[S]: whether the first step's storage power could rise and fall. Physical storage has a kink at zero."""
    is_free = _is_inside(u_kw[:, :1], fleet.u_min_kw, fleet.u_max_kw, margin_kw)[:, 0]
    return is_free & (np.abs(u_kw[:, 0]) > margin_kw) if fleet.is_physical else is_free


def _has_marginal_storage(window: Window, local_prices: LocalPrices, chosen: Ints, margin_kw: float) -> Flags:
    """Whether each `chosen` aggregator has a storage that is at no power limit now, and never at an energy limit.

    Such a storage could keep one more kWh to the window's end, so its utility fixes the value of that kWh.
    """
    some, their_prices = window.fleet.some(chosen), local_prices.some(chosen).after(window.charges)
    plan, hours = respond(some, their_prices), local_prices.step_hours
    stored_kwh = some.stored_kwh(plan.u_kw, hours, plan.missed_kwh)
    stays_inside = _is_inside(stored_kwh, some.floor_kwh, some.band_kwh()[1][:, None], margin_kw).all(axis=1)
    return _owns_any(some, stays_inside & _has_free_power(some, plan.u_kw, margin_kw))


def forced_to_zero(equations: sp.csr_array) -> Flags:
    """The unknowns that `equations` @ x = 0 force to zero one by one: each is the last that is left in some row."""
    has_term = (equations != 0).astype(np.float64)
    is_zero = np.zeros(equations.shape[1], bool)
    while (has_one_left := has_term @ ~is_zero == 1).any():
        is_zero[has_term[np.flatnonzero(has_one_left)].indices] = True
    return is_zero


def _determines(equations: sp.csr_array, wanted: sp.csr_array) -> bool:
    """Whether `equations` @ x = 0 implies `wanted` @ x = 0."""
    left = np.flatnonzero(~forced_to_zero(equations))
    equations, wanted = equations[:, left], wanted[:, left]
    if not wanted.count_nonzero():
        return True
    if not 0 < equations.shape[0] * len(left) <= _MOST_COEFFICIENTS:
        return False
    _, sizes, directions = np.linalg.svd(equations.toarray(), full_matrices=False)
    fixed, rows = directions[sizes > _ROUNDING], wanted.toarray()
    return bool(np.abs(rows - rows @ fixed.T @ fixed).max() < _ROUNDING)
