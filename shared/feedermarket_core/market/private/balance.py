"""The network's half of an ADMM iteration: the prices at which the points' injections balance and fit the grid."""

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.model.window import Prices, Window
from feedermarket_core.solvers import qp


def balance(window: Window, at_no_price: Floats, per_price: Floats) -> tuple[Prices, Floats]:
    """The prices that clear linear supply curves, and the upstream grid's kW and kvar [2, T] at those prices.

    Each point injects `at_no_price` + `per_price` × its nodal price. Both are [2, K, T], for p and q. Steps are
    independent, and one in which no constraint binds has a closed form.
    """
    upstream = window.upstream
    import_kw, export_kw, most_kvar = upstream.limits()
    lacking_kw, lacking_kvar = -at_no_price.sum(axis=1)
    kw_per_price, kvar_per_price = per_price.sum(axis=1)
    lacking_kw = lacking_kw + window.bought_losses_kw
    bought_kw = np.clip(lacking_kw - kw_per_price * upstream.import_c_per_kwh, 0, import_kw)
    bought_kw += np.clip(lacking_kw - kw_per_price * upstream.export_c_per_kwh, -export_kw, 0)
    bought = np.array([bought_kw, np.clip(lacking_kvar, -most_kvar, most_kvar)])
    at_root = ([lacking_kw, lacking_kvar] - bought) / [kw_per_price, kvar_per_price]
    limit_c = np.zeros(window.bound.shape)
    violated = window.network.usage(*(at_no_price + per_price * at_root[:, None])) > window.bound
    for t in np.flatnonzero(violated.any(axis=0)).tolist():
        at_root[:, t], limit_c[:, t], bought[:, t] = _congested(
            window, t, at_no_price[:, :, t], per_price[:, :, t], violated[:, t]
        )
    return Prices(at_root[0], at_root[1], limit_c), bought


def _congested(
    window: Window, t: int, at_no_price: Floats, per_price: Floats, working_set: Flags
) -> tuple[Floats, Floats, Floats]:
    """Step t as a quadratic programme. Returns λ and γ [2], β [M], and the upstream grid's kW and kvar [2].

    The variables are each point's two prices times √`per_price`, then the upstream import, export and reactive power.
    It starts with the constraints in `working_set` [M], and adds any other that turns out to be violated.
    """
    network, upstream = window.network, window.upstream
    import_kw, export_kw, most_kvar = upstream.limits()[:, t]
    column_scale = np.sqrt(per_price)
    unit = np.sqrt(per_price[0].sum())  # of the upstream grid's variables
    count = column_scale.size
    headroom = window.bound[:, t] - network.usage(*at_no_price)
    balances = np.zeros((2, count + 3))
    balances[0, : count // 2], balances[1, count // 2 : count] = column_scale
    balances[[0, 0, 1], [count, count + 1, count + 2]] = unit
    lacking = [window.bought_losses_kw[t], 0] - at_no_price.sum(axis=1)
    lowest = np.append(np.full(count, -np.inf), np.array([0, -export_kw, -most_kvar]) / unit)
    highest = np.append(np.full(count, np.inf), np.array([import_kw, 0, most_kvar]) / unit)
    linear = np.append(np.zeros(count), [unit * upstream.import_c_per_kwh[t], unit * upstream.export_c_per_kwh[t], 0])
    free = highest > lowest
    working_set = working_set.copy()
    while True:
        on_p, on_q = np.array(network.sensitivities(np.flatnonzero(working_set))) * column_scale[:, None]
        rows = np.hstack([on_p, on_q, np.zeros((working_set.sum(), 3))])
        rows = np.vstack([balances, rows])[:, free]
        scale = np.abs(rows).max(axis=1)
        upper = np.append(lacking, headroom[working_set]) / scale
        x = np.zeros(count + 3)
        x[free], duals = qp.minimise_with_duals(
            np.append(np.ones(count), np.zeros(3))[free],
            linear[free],
            (lowest[free], highest[free]),
            rows / scale[:, None],
            (np.append(upper[:2], np.full(len(upper) - 2, -np.inf)), upper),
        )
        added_usage = network.usage(*(column_scale * x[:count].reshape(2, -1)))
        violated = ~working_set & (added_usage > headroom + 1e-9 * window.scale[:, t])
        if not violated.any():
            break
        working_set |= violated
    duals = duals / scale
    is_noise = duals[2:] * network.largest_sensitivity[working_set] <= 1e-6
    limit_c = np.zeros(len(headroom))
    limit_c[working_set] = np.where(is_noise, 0.0, window.step_hours * duals[2:])
    return -duals[:2], limit_c, unit * np.array([x[count] + x[count + 1], x[count + 2]])
