"""Algorithm 1 on one window with no bus, as the content of a result file."""

from typing import Any

import numpy as np

from feedermarket_core.base.errors import InputError
from feedermarket_core.formats.case import Case
from feedermarket_core.market.certificate import welfare_c
from feedermarket_core.market.clearing import clear
from feedermarket_core.market.envelopes import Allocator, Classes
from feedermarket_core.market.settlement import limit_sold, settle
from feedermarket_core.market.untraded import clear_within

FORMAT = "feedermarket-result/1"


def clear_case(case: Case, solver: str) -> dict[str, Any]:
    window, ids = case.window(), [aggregator.id for aggregator in case.aggregators]
    guess_c_per_kwh = np.array(case.warm_start.energy_c_per_kwh) if case.warm_start else None
    grid, first = window.grid, window.fleet.first_storage
    classes, member_of = Classes.of(window)
    envelopes = Allocator(grid, case.export_kept, case.limit_trading).allocate(classes, window.bound)
    if case.limit_trading:
        cleared = clear(window, solver, guess_c_per_kwh=guess_c_per_kwh)
    elif solver == "fast":
        raise InputError("--solver: fast does not clear a case without limit trading.")
    else:
        cleared = clear_within(window, envelopes, solver)
    prices, dispatch = cleared.prices, cleared.dispatch

    shares = np.stack([envelopes.shares(grid, t) for t in range(window.steps)], axis=2)
    sold, income_c = np.empty((len(ids), *window.bound.shape)), np.zeros(len(ids))
    for t in range(window.steps):
        traded = shares[:, :, t], member_of, dispatch.p_kw[:, t], dispatch.q_kvar[:, t]
        sold[:, :, t] = limit_sold(window, t, *traded, np.arange(len(grid.rows))) * case.limit_trading
        incomes = settle(window, prices, t, *traded)
        income_c += incomes.energy_c + incomes.reactive_c + incomes.limit_c

    voltages = grid.voltages_pu(window.by_point(dispatch.p_kw), window.by_point(dispatch.q_kvar))
    class_shares = shares.tolist()
    return {
        "format": FORMAT,
        "solver": cleared.solver,
        "failed_solvers": list(cleared.failed),
        "certificate": cleared.certificate.known(),
        "welfare_c": welfare_c(window, dispatch, cleared.upstream_kw),
        "energy_price_c_per_kwh": prices.energy_c_per_kwh.tolist(),
        "reactive_price_c_per_kvarh": prices.reactive_c_per_kvarh.tolist(),
        "upstream_kw": cleared.upstream_kw.tolist(),
        "upstream_kvar": cleared.upstream_kvar.tolist(),
        "limit_rows": list(grid.rows),
        "limit_price": prices.limit_c.tolist(),
        "voltage_pu": dict(zip(grid.nodes, voltages.tolist(), strict=True)),
        "aggregators": [
            {
                "id": name,
                "p_kw": dispatch.p_kw[i].tolist(),
                "q_kvar": dispatch.q_kvar[i].tolist(),
                "shed_kw": dispatch.shed_kw[i].tolist(),
                "spill_kw": dispatch.spill_kw[i].tolist(),
                "u_kw": dispatch.u_kw[first[i] : first[i + 1]].tolist(),
                **(
                    {"missed_kwh": dispatch.missed_kwh[first[i] : first[i + 1]].tolist()}
                    if window.fleet.is_physical
                    else {}
                ),
                "envelope_p_kw": envelopes.p_kw[member_of[i]].tolist(),
                "envelope_q_kvar": envelopes.q_kvar[member_of[i]].tolist(),
                "envelope": class_shares[member_of[i]],
                "limit_trade": sold[i].tolist(),
                "income_c": float(income_c[i]),
            }
            for i, name in enumerate(ids)
        ],
    }
