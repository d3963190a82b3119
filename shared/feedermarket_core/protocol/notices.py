"""Translates between the coordinator's prices, ledger and settlement and the market's arrays."""

from collections.abc import Iterable

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.designs.outcome import Outcome, Posted
from feedermarket_core.market.certificate import Certificate
from feedermarket_core.market.metering import extra_from_upstream, metered
from feedermarket_core.market.settlement import Incomes
from feedermarket_core.model.window import Prices
from feedermarket_core.network.model import LinearModel
from feedermarket_core.protocol.messages.operator import Ledger, Settlement
from feedermarket_core.protocol.messages.prices import PriceNotice


def price_notice(outcome: Outcome, step: int, attempt: int, held: Iterable[str], solve_s: float) -> PriceNotice:
    """The message that posts a cleared window's prices. `held` are the workers that got a default offer."""
    posted, prices = outcome.posted, outcome.posted.prices
    priced = np.flatnonzero(prices.limit_c.any(axis=1))
    individual = (None, None) if posted.individual is None else posted.individual
    limits_kw = (None, None) if posted.limits_kw is None else posted.limits_kw
    return PriceNotice(
        step=step,
        attempt=attempt,
        energy_c_per_kwh=prices.energy_c_per_kwh.tolist(),
        reactive_c_per_kvarh=prices.reactive_c_per_kvarh.tolist(),
        priced_limits=[outcome.window.network.constraints[at].name for at in priced],
        limit_c=prices.limit_c[priced],
        node_c_per_kwh=posted.nodal[0],
        node_c_per_kvarh=posted.nodal[1],
        tie_c_per_kwh=posted.tie_c_per_kwh,
        p_level=posted.levels[0].tolist(),
        q_level=posted.levels[1].tolist(),
        own_c_per_kwh=individual[0],
        own_c_per_kvarh=individual[1],
        slope=posted.slope,
        residuals=posted.residuals,
        export_limit_kw=limits_kw[0],
        import_limit_kw=limits_kw[1],
        withheld_kw=None if posted.withheld_kw is None else posted.withheld_kw.tolist(),
        held=sorted(held),
        solver=posted.solver,
        failed_solvers=list(posted.failed_solvers),
        iterations=posted.iterations,
        solve_s=round(solve_s, 4),
        certificate=posted.certificate.known(),
    )


def posted_in(notice: PriceNotice, network: LinearModel) -> Posted:
    """The inverse of `price_notice`: what the message posts, as arrays."""
    limit_c = np.zeros((len(network.constraints), len(notice.energy_c_per_kwh)))
    limit_c[[network.constraint_index[name] for name in notice.priced_limits]] = notice.limit_c
    errors = {name: error for name, error in notice.certificate.items() if name in Certificate.__dataclass_fields__}
    has_limits = notice.export_limit_kw is not None
    return Posted(
        Prices(np.array(notice.energy_c_per_kwh), np.array(notice.reactive_c_per_kvarh), limit_c),
        nodal=np.array([notice.node_c_per_kwh, notice.node_c_per_kvarh]),
        certificate=Certificate(**errors),
        solver=notice.solver,
        iterations=notice.iterations,
        failed_solvers=tuple(notice.failed_solvers),
        tie_c_per_kwh=notice.tie_c_per_kwh,
        levels=np.array([notice.p_level, notice.q_level]),
        individual=None if notice.own_c_per_kwh is None else np.array([notice.own_c_per_kwh, notice.own_c_per_kvarh]),
        slope=notice.slope,
        residuals=notice.residuals,
        limits_kw=np.array([notice.export_limit_kw, notice.import_limit_kw]) if has_limits else None,
        withheld_kw=None if notice.withheld_kw is None else np.array(notice.withheld_kw),
    )


def ledger_of(incomes: Incomes, step: int, attempt: int) -> Ledger:
    return Ledger(
        step=step,
        attempt=attempt,
        energy_income_c=incomes.energy_c.tolist(),
        reactive_income_c=incomes.reactive_c.tolist(),
        limit_income_c=incomes.limit_c.tolist(),
        network_charge_c=None if incomes.charge_c is None else incomes.charge_c.tolist(),
    )


def incomes_in(ledger: Ledger) -> Incomes:
    return Incomes(
        np.array(ledger.energy_income_c),
        np.array(ledger.reactive_income_c),
        np.array(ledger.limit_income_c),
        None if ledger.network_charge_c is None else np.array(ledger.network_charge_c),
    )


def settlement_of(outcome: Outcome, p_kw: Floats, q_kvar: Floats, step: int, attempt: int) -> Settlement:
    """The settlement of the trades [N], as they flow once the homes' inverters have followed their curves."""
    window, inverters = outcome.window, outcome.inverters
    p_kw, q_kvar = metered(p_kw, q_kvar, inverters)
    more_kw, more_kvar = extra_from_upstream(window, inverters)
    return Settlement(
        step=step,
        attempt=attempt,
        node_kw=window.by_point(p_kw).tolist(),
        node_kvar=window.by_point(q_kvar).tolist(),
        upstream_kw=outcome.upstream_kw[0] + more_kw,
        upstream_kvar=outcome.upstream_kvar[0] + more_kvar,
        settings=inverters.settings.tolist() if inverters and len(inverters.settings) else None,
    )
