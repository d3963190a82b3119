"""Translates between the coordinator's and the DNSP's messages and the market's arrays."""

from collections.abc import Iterable

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.designs.outcome import Outcome, Posted
from feedermarket_core.market.certificate import Certificate
from feedermarket_core.market.envelopes import Classes, Envelopes
from feedermarket_core.market.kw_limits import Limits
from feedermarket_core.market.metering import made_up_upstream, metered, planned_solar_kw
from feedermarket_core.market.settlement import Incomes
from feedermarket_core.model.window import Dispatch, Prices, Window
from feedermarket_core.network.correction import Correction
from feedermarket_core.network.inverter_curves import InverterOutput
from feedermarket_core.network.model import LinearModel
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.dnsp import CLASS_TRAITS, AcCheck, EnvelopeNotice, Proposal, Request
from feedermarket_core.protocol.messages.operator import Ledger, Settlement
from feedermarket_core.protocol.messages.prices import PriceNotice


def request_for(context: RunContext, classes: Classes, window: Window, step: int, attempt: int) -> Request:
    correction, steps = window.correction, classes.capability_kw.shape[1]
    for_limits = {}
    if context.issues_kw_limits:
        applicants = classes.applicants()
        for_limits = {
            "load_kw": applicants.load_kw,
            "import_max_kw": applicants.most_import_kw[:, 0].tolist(),
            "homes": applicants.homes.tolist(),
        }
    return Request(
        step=step,
        attempt=attempt,
        node=[context.network.point_names[point] for point in classes.point],
        capability_kw=classes.capability_kw,
        claim=None if classes.claim is None else classes.claim.tolist(),
        ac_error=correction.error if correction else None,
        losses_kw=correction.losses_kw.tolist() if correction else None,
        bound=window.bound[:, :steps] if context.network.needs_kw_limits else None,
        **for_limits,
        **{name: getattr(classes, name).tolist() for name in CLASS_TRAITS},
    )


def classes_in(request: Request, network: LinearModel) -> Classes:
    size, p_max_kw, q_min_kvar, q_max_kvar = (np.array(getattr(request, name)) for name in CLASS_TRAITS)
    claim, import_max_kw, homes = map(_array, (request.claim, request.import_max_kw, request.homes))
    limits = p_max_kw, q_min_kvar, q_max_kvar, request.capability_kw
    return Classes(network.point_of(request.node), size, *limits, claim, request.load_kw, import_max_kw, homes)


def _array(values: list[float] | None) -> Floats | None:
    return None if values is None else np.array(values)


def proposal_of(context: RunContext, window: Window, dispatch: Dispatch, step: int, attempt: int) -> Proposal:
    steps = slice(context.checked_steps(step))
    return Proposal(
        step=step,
        attempt=attempt,
        node_kw=window.by_point(dispatch.p_kw[:, steps]),
        node_kvar=window.by_point(dispatch.q_kvar[:, steps]),
        solar_kw=planned_solar_kw(window.fleet, dispatch)[:, steps] if context.setup.inverters else None,
    )


def inverters_in(check: AcCheck | None) -> InverterOutput | None:
    if check is None or check.inverter_kvar is None:
        return None
    return InverterOutput(
        q_kvar=np.array(check.inverter_kvar),
        volt_watt_kw=np.array(check.volt_watt_kw),
        rating_kw=np.array(check.rating_kw),
        settings=np.array(check.settings or [], float),
    )


def correction_in(message: Request | AcCheck | None) -> Correction | None:
    if message is None or message.ac_error is None:
        return None
    return Correction(message.ac_error, np.array(message.losses_kw))


def envelope_notice(request: Request, envelopes: Envelopes, limits_kw: Limits | None = None) -> EnvelopeNotice:
    export_limit_kw, import_limit_kw = limits_kw or (None, None)
    return EnvelopeNotice(
        **request.model_dump(include={"step", "attempt", "node", *CLASS_TRAITS}),
        p_kw=envelopes.p_kw,
        q_kvar=envelopes.q_kvar,
        level=envelopes.level[:, :1],
        import_kw=None if envelopes.import_kw is None else envelopes.import_kw[0],
        export_limit_kw=export_limit_kw,
        import_limit_kw=import_limit_kw,
    )


def executed_envelopes(notice: EnvelopeNotice, context: RunContext) -> Envelopes:
    """Those of the window's first step."""
    import_kw = None if notice.import_kw is None else np.array([notice.import_kw])
    import_limit_kw = np.asarray(notice.import_limit_kw)[:, :1] if context.envelopes_are_limits else None
    point = context.network.point_of(notice.node)
    return Envelopes(point, notice.p_kw[:, :1], notice.q_kvar[:, :1], notice.level, import_kw, import_limit_kw)


def price_notice(outcome: Outcome, step: int, attempt: int, held: Iterable[str], solve_s: float) -> PriceNotice:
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
    limit_c = np.zeros((len(network.constraints), len(notice.energy_c_per_kwh)))
    limit_c[[network.constraint_index[name] for name in notice.priced_limits]] = notice.limit_c
    errors = {name: error for name, error in notice.certificate.items() if name in Certificate.__dataclass_fields__}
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
        limits_kw=None
        if notice.export_limit_kw is None
        else np.array([notice.export_limit_kw, notice.import_limit_kw]),
        withheld_kw=_array(notice.withheld_kw),
    )


def ledger_of(incomes: Incomes, step: int, attempt: int) -> Ledger:
    return Ledger(
        step=step,
        attempt=attempt,
        energy_income_c=incomes.energy_c.tolist(),
        reactive_income_c=incomes.reactive_c.tolist(),
        limit_income_c=incomes.limit_c.tolist(),
    )


def incomes_in(ledger: Ledger) -> Incomes:
    return Incomes(
        np.array(ledger.energy_income_c), np.array(ledger.reactive_income_c), np.array(ledger.limit_income_c)
    )


def settlement_of(outcome: Outcome, p_kw: Floats, q_kvar: Floats, step: int, attempt: int) -> Settlement:
    """Of the trades [N], as they flow once the homes' inverters have followed their curves."""
    window, inverters = outcome.window, outcome.inverters
    p_kw, q_kvar = metered(p_kw, q_kvar, inverters)
    more_kw, more_kvar = made_up_upstream(window, inverters)
    return Settlement(
        step=step,
        attempt=attempt,
        node_kw=window.by_point(p_kw).tolist(),
        node_kvar=window.by_point(q_kvar).tolist(),
        upstream_kw=outcome.upstream_kw[0] + more_kw,
        upstream_kvar=outcome.upstream_kvar[0] + more_kvar,
        settings=inverters.settings.tolist() if inverters and len(inverters.settings) else None,
    )
