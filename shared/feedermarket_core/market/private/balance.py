"""The network's half of an iteration: the prices at which the connection points' totals fit the grid."""

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.model.window import Prices, Window
from feedermarket_core.solvers import qp


def balance(window: Window, at_no_price: Floats, compliance: Floats) -> tuple[Prices, Floats]:
    """With the upstream grid's kW and kvar, [2, T]. Each point injects `at_no_price` + `compliance` × its price.

    Both are [2, K, T]. Steps are independent, and one in which no row binds has a closed form.
    """
    upstream, (import_kw, export_kw, reach_kvar) = window.upstream, window.upstream.limits()
    (lacking_kw, lacking_kvar), (per_kw, per_kvar) = -at_no_price.sum(axis=1), compliance.sum(axis=1)
    lacking_kw = lacking_kw + window.bought_losses_kw
    bought_kw = np.clip(lacking_kw - per_kw * upstream.import_c_per_kwh, 0, import_kw)
    bought_kw += np.clip(lacking_kw - per_kw * upstream.export_c_per_kwh, -export_kw, 0)
    bought = np.array([bought_kw, np.clip(lacking_kvar, -reach_kvar, reach_kvar)])
    at_root = ([lacking_kw, lacking_kvar] - bought) / [per_kw, per_kvar]
    limit_c = np.zeros(window.bound.shape)
    broken = window.network.usage(*(at_no_price + compliance * at_root[:, None])) > window.bound
    for t in np.flatnonzero(broken.any(axis=0)).tolist():
        at_root[:, t], limit_c[:, t], bought[:, t] = _congested(
            window, t, at_no_price[:, :, t], compliance[:, :, t], broken[:, t]
        )
    return Prices(at_root[0], at_root[1], limit_c), bought


def _congested(
    window: Window, t: int, at_no_price: Floats, compliance: Floats, watched: Flags
) -> tuple[Floats, Floats, Floats]:
    """The variables are each point's price times the root of its compliance, then bought, sold and reactive power."""
    network, upstream, spread = window.network, window.upstream, np.sqrt(compliance)
    unit, (import_kw, export_kw, reach_kvar) = np.sqrt(compliance[0].sum()), window.upstream.limits()[:, t]
    count, room = spread.size, window.bound[:, t] - network.usage(*at_no_price)
    balances = np.zeros((2, count + 3))
    balances[0, : count // 2], balances[1, count // 2 : count] = spread
    balances[[0, 0, 1], [count, count + 1, count + 2]] = unit
    lacking = [window.bought_losses_kw[t], 0] - at_no_price.sum(axis=1)
    lowest = np.append(np.full(count, -np.inf), np.array([0, -export_kw, -reach_kvar]) / unit)
    highest = np.append(np.full(count, np.inf), np.array([import_kw, 0, reach_kvar]) / unit)
    linear = np.append(np.zeros(count), [unit * upstream.import_c_per_kwh[t], unit * upstream.export_c_per_kwh[t], 0])
    free = highest > lowest
    watched = watched.copy()
    while True:
        rows = np.hstack(
            [network.per_kw[watched] * spread[0], network.per_kvar[watched] * spread[1], np.zeros((watched.sum(), 3))]
        )
        rows = np.vstack([balances, rows])[:, free]
        scale = np.abs(rows).max(axis=1)
        top = np.append(lacking, room[watched]) / scale
        x = np.zeros(count + 3)
        x[free], duals = qp.minimise_with_duals(
            np.append(np.ones(count), np.zeros(3))[free],
            linear[free],
            (lowest[free], highest[free]),
            rows / scale[:, None],
            (np.append(top[:2], np.full(len(top) - 2, -np.inf)), top),
        )
        broken = ~watched & (network.usage(*(spread * x[:count].reshape(2, -1))) > room + 1e-9 * window.scale[:, t])
        if not broken.any():
            break
        watched |= broken
    duals, limit_c = duals / scale, np.zeros(len(room))
    limit_c[watched] = window.step_hours * duals[2:] * (duals[2:] * network.largest_sensitivity[watched] > 1e-6)
    return -duals[:2], limit_c, unit * np.array([x[count] + x[count + 1], x[count + 2]])
