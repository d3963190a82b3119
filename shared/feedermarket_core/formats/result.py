"""A result: a case cleared in one process with no bus, as the content of a JSON file."""

from collections.abc import Callable, Coroutine
from typing import Any, NoReturn

import numpy as np

from feedermarket_core.base.errors import InputError
from feedermarket_core.designs.central import Central
from feedermarket_core.designs.design import Result
from feedermarket_core.designs.outcome import WarmStart
from feedermarket_core.designs.traits import Feature
from feedermarket_core.designs.untraded import Untraded
from feedermarket_core.formats.case import Case
from feedermarket_core.market.allocator import Allocator
from feedermarket_core.market.certificate import welfare_c
from feedermarket_core.market.envelopes import Classes, Envelopes, Shares
from feedermarket_core.market.settlement import limit_sold
from feedermarket_core.model.window import Window
from feedermarket_core.network.model import NetworkModel

FORMAT = "feedermarket-result/1"


class _DirectParties:
    """The DNSP of a case, which is called directly. A case holds every offer, and bounds that are already corrected."""

    has_curves = False

    def __init__(self, network: NetworkModel, allocator: Allocator) -> None:
        self.network, self._allocator = network, allocator

    async def compute(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return function(*arguments)

    async def request_envelopes(self, window: Window) -> None:
        classes, self.member_of = Classes.of(window)
        self.issued = self._allocator.allocate(classes, window.bound)

    async def envelopes(self) -> Envelopes:
        return self.issued

    async def _needs_a_run(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError("a case is cleared centrally, and with no AC checks")

    check_ac = plans = agreement_of_nodes = _needs_a_run


def _finish(coroutine: Coroutine[Any, Any, Result]) -> Result:
    """The result of a coroutine that never has to wait, and so needs no event loop."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        return finished.value
    raise RuntimeError("the clearing of a case waited for something")


def clear_case(case: Case, solver: str) -> dict[str, Any]:
    """Clears a case by the same market design as a run's round, and settles every step of its window."""
    design = Central(solver) if case.limit_trading else Untraded(solver)
    if solver == "fast" and Feature.FAST_SOLVER in design.traits.refuses:
        raise InputError("--solver: fast does not clear a case without limit trading.")
    network, window = case.network, case.window()
    parties = _DirectParties(network, Allocator(network, case.export_kept, case.limit_trading))
    start = WarmStart(case.warm_start.guess(network) if case.warm_start else None)
    outcome = _finish(design.clear(window, parties, start))
    posted, prices, dispatch = outcome.posted, outcome.posted.prices, outcome.dispatch
    envelopes, member_of = parties.issued, parties.member_of

    # A circuit has too many constraints to list everyone's share of each, and only those with a price move money.
    rows = np.flatnonzero(prices.limit_c.any(axis=1) | (case.feeder.circuit is None))
    shares = np.stack([envelopes.shares(network, t, rows) for t in range(window.steps)], axis=2)
    sold = np.zeros((len(member_of), len(rows), window.steps))
    income_c = np.zeros(len(member_of))
    for t in range(window.steps):
        traded = Shares(shares[:, :, t], member_of, rows), dispatch.p_kw[:, t], dispatch.q_kvar[:, t]
        if design.traits.trades_limits:
            sold[:, :, t] = limit_sold(window, t, *traded, rows)
        income_c += design.settle(window, prices, t, *traded).total_c()

    class_shares = shares.tolist()
    first = window.fleet.first_storage
    by_storage = {"u_kw": dispatch.u_kw}
    if window.fleet.is_physical:
        by_storage["missed_kwh"] = dispatch.missed_kwh
    by_class = {"envelope_p_kw": envelopes.p_kw, "envelope_q_kvar": envelopes.q_kvar}
    if envelopes.import_limit_kw is not None:
        by_class["envelope_import_kw"] = envelopes.import_limit_kw
    totals = {"income_c": income_c}
    if window.charges is not None:
        totals["network_charge_c"] = window.charges_c(dispatch.p_kw).sum(axis=1)
    settings = np.array(case.control_settings) if case.control_settings else None
    voltages = network.voltages_from(0, window.by_point(dispatch.p_kw), window.by_point(dispatch.q_kvar), settings)
    return {
        "format": FORMAT,
        "solver": posted.solver,
        "failed_solvers": list(posted.failed_solvers),
        "certificate": posted.certificate.known(),
        "welfare_c": welfare_c(window, dispatch, outcome.upstream_kw),
        "energy_price_c_per_kwh": prices.energy_c_per_kwh.tolist(),
        "reactive_price_c_per_kvarh": prices.reactive_c_per_kvarh.tolist(),
        "upstream_kw": outcome.upstream_kw.tolist(),
        "upstream_kvar": outcome.upstream_kvar.tolist(),
        "limit_rows": [network.constraints[at].name for at in rows],
        "limit_price": prices.limit_c[rows].tolist(),
        "voltage_pu": dict(zip(network.nodes, voltages.tolist(), strict=True)),
        "aggregators": [
            {
                "id": aggregator.id,
                "p_kw": dispatch.p_kw[i].tolist(),
                "q_kvar": dispatch.q_kvar[i].tolist(),
                "shed_kw": dispatch.shed_kw[i].tolist(),
                "spill_kw": dispatch.spill_kw[i].tolist(),
                **{name: values[first[i] : first[i + 1]].tolist() for name, values in by_storage.items()},
                **{name: values[member_of[i]].tolist() for name, values in by_class.items()},
                "envelope": class_shares[member_of[i]],
                "limit_trade": sold[i].tolist(),
                **{name: float(values[i]) for name, values in totals.items()},
            }
            for i, aggregator in enumerate(case.aggregators)
        ],
    }
